"""Finds, as a function runs, what JAX passes over: indexes out of range, and wrong integers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from eqsolve._jax.jaxprs import Atom, is_users, kind_of, made_within, piece, scan_layout

_UNCHECKED = "eqsolve_unchecked"
_ARITHMETIC: dict[str, Callable[..., jax.Array]] = {
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, **_: a * b,
    "square": lambda a, **_: a * a,
    "integer_pow": lambda a, y, **_: a**y,
    "reduce_sum": lambda a, axes, **_: a.sum(axes),
    "reduce_prod": lambda a, axes, **_: a.prod(axes),
    "cumprod": lambda a, axis, **_: a.cumprod(axis),
    "dot_general": lambda a, b, dimension_numbers, **_: jax.lax.dot_general(a, b, dimension_numbers),
}


class Fault(IntEnum):
    """Positions in the flags. A fixed index depends on none of the function's arguments."""

    FIXED_INDEX = 0
    VARYING_INDEX = 1
    OVERFLOW = 2
    NEGATIVE_POWER = 3


class _Check(NamedTuple):
    """`flags` is a function of the values of `inputs`."""

    inputs: Sequence[Atom]
    flags: Callable[..., jax.Array]


def unchecked() -> AbstractContextManager[None]:
    """For the engine's own indexing, which is in range by construction."""
    return jax.named_scope(_UNCHECKED)


def with_faults(closed: core.ClosedJaxpr) -> core.ClosedJaxpr | None:
    """The function with one more result, a flag for each `Fault`; None if it can have none."""
    jaxpr = closed.jaxpr
    if not (checks := _checks(jaxpr, [True] * len(jaxpr.invars))):
        return None
    run = _running(closed, checks)
    return jax.make_jaxpr(lambda *arguments: run(*arguments))(*closed.in_avals)


def _running(closed: core.ClosedJaxpr, checks: list[_Check]) -> Callable[..., list[jax.Array]]:
    jaxpr, consts = closed.jaxpr, getattr(closed, "consts", [])
    outputs = [*jaxpr.outvars, *(atom for check in checks for atom in check.inputs)]
    run = piece(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, outputs)

    def function(*arguments: jax.Array) -> list[jax.Array]:
        values, flags = iter(run(*consts, *arguments)), jnp.zeros(len(Fault), bool)
        results = [next(values) for _ in jaxpr.outvars]
        for check in checks:
            flags |= check.flags(*(next(values) for _ in check.inputs))
        return [*results, flags]

    return function


def _flag(fault: Fault, found: jax.Array) -> jax.Array:
    return jnp.any(found) & (np.arange(len(Fault)) == fault)


def _checks(jaxpr: core.Jaxpr, inputs_vary: Sequence[bool], *, within_jax: bool = False) -> list[_Check]:
    varying = {variable for variable, varies in zip(jaxpr.invars, inputs_vary, strict=True) if varies}
    checks: list[_Check] = []
    base: Atom | None = None
    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, equation.invars
        vary = [isinstance(atom, core.Var) and atom in varying for atom in inputs]
        if any(vary):
            varying.update(equation.outvars)
        if _UNCHECKED in str(equation.source_info.name_stack):
            continue
        on_integers = all(kind_of(atom) == "i" for atom in inputs)
        if on_integers and name in ("eq", "ne", "mul") and made_within(equation, ["power"]):
            # A varying power squares its base more often than needed. Its first tests show its arguments.
            if name == "ne" and base is not None:
                checks.append(_overflow_check([base, inputs[0]], jnp.power, {}))
                checks.append(_Check([base, inputs[0]], _negative_power))
            base = inputs[0] if name == "eq" else None
        elif on_integers and any(vary) and name in _ARITHMETIC and not _is_a_shift(equation):
            checks.append(_overflow_check(inputs, _ARITHMETIC[name], equation.params))
        elif not (within_jax and name.startswith("scatter")):
            checks += [*_index_checks(equation, vary), *_checks_within(equation, vary, within_jax)]
    return checks


def _negative_power(base: jax.Array, exponent: jax.Array) -> jax.Array:
    return _flag(Fault.NEGATIVE_POWER, (exponent < 0) & (jnp.abs(base) != 1))


def _is_a_shift(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name in ("add", "sub") and any(
        isinstance(v, core.Literal) for v in equation.invars
    )


def _overflow_check(
    inputs: Sequence[Atom], in_floats: Callable[..., jax.Array], params: Mapping[str, object]
) -> _Check:
    def flags(*values: jax.Array) -> jax.Array:
        largest = float(jnp.iinfo(jnp.result_type(*values)).max)
        return _flag(
            Fault.OVERFLOW, jnp.abs(in_floats(*(jnp.asarray(v, float) for v in values), **params)) >= largest
        )

    return _Check(inputs, flags)


def _index_checks(equation: core.JaxprEqn, vary: Sequence[bool]) -> Iterator[_Check]:
    name, params, modes = equation.primitive.name, equation.params, jax.lax.GatherScatterMode
    shape = (
        np.array(getattr(equation.invars[0].aval, "shape", ()), int) if equation.invars else np.zeros(0, int)
    )

    def check(position: int, last: np.ndarray) -> _Check:
        fault = Fault.VARYING_INDEX if vary[position] else Fault.FIXED_INDEX
        return _Check([equation.invars[position]], lambda index: _flag(fault, (index < 0) | (index > last)))

    if name == "dynamic_slice":
        for axis, last in enumerate(shape - params["slice_sizes"]):
            if last or not isinstance(equation.invars[axis + 1], core.Literal):
                yield check(axis + 1, last)
    elif name == "gather":
        # Under vmap a slice becomes a gather that clips, though its author never asked for that.
        clips = params["mode"] == modes.CLIP and not made_within(equation, ["dynamic_slice"])
        if not clips and params["fill_value"] is None:
            yield check(1, (shape - params["slice_sizes"])[list(params["dimension_numbers"].start_index_map)])
    elif name.startswith("scatter") and params["mode"] != modes.CLIP:
        yield check(1, shape[list(params["dimension_numbers"].scatter_dims_to_operand_dims)] - 1)


def _checks_within(equation: core.JaxprEqn, vary: Sequence[bool], within_jax: bool) -> Iterator[_Check]:
    """Calls, branches and loops are run again for their flags. XLA merges or drops what that repeats."""
    name, params, inputs = equation.primitive.name, equation.params, equation.invars
    if name in ("jit", "custom_jvp_call", "remat2", "checkpoint"):
        closed = params["call_jaxpr" if name == "custom_jvp_call" else "jaxpr"]
        closed = closed if hasattr(closed, "consts") else core.ClosedJaxpr(closed, [])
        if checks := _checks(closed.jaxpr, vary, within_jax=not is_users(closed.jaxpr)):
            run = _running(closed, checks)
            yield _Check(inputs, lambda *values: run(*values)[-1])
    elif name in ("cond", "scan", "while") and not within_jax:
        bodies = (
            params["branches"] if name == "cond" else [params["jaxpr" if name == "scan" else "body_jaxpr"]]
        )
        found = [_checks(body.jaxpr, [True] * len(body.jaxpr.invars)) for body in bodies]
        if any(found):
            runs = [_running(body, checks) for body, checks in zip(bodies, found, strict=True)]
            control = {"cond": _branching, "scan": _scanning, "while": _looping}[name]
            yield _Check(inputs, control(equation, runs))


_Run = Callable[..., list[jax.Array]]


def _branching(equation: core.JaxprEqn, runs: list[_Run]) -> Callable[..., jax.Array]:
    return lambda index, *operands: jax.lax.switch(index, runs, *operands)[-1]


def _scanning(equation: core.JaxprEqn, runs: list[_Run]) -> Callable[..., jax.Array]:
    constants, carried = scan_layout(equation)
    fixed = constants + carried

    def flags(*values: jax.Array) -> jax.Array:
        def step(carry: list[jax.Array], each: Sequence[jax.Array]) -> tuple[list[jax.Array], jax.Array]:
            results = runs[0](*values[:constants], *carry, *each)
            return results[:carried], results[-1]

        start, length, reverse = (
            list(values[constants:fixed]),
            *map(equation.params.get, ("length", "reverse")),
        )
        return jax.lax.scan(step, start, values[fixed:], length, bool(reverse))[1].any(axis=0)

    return flags


def _looping(equation: core.JaxprEqn, runs: list[_Run]) -> Callable[..., jax.Array]:
    test, first = core.jaxpr_as_fun(equation.params["cond_jaxpr"]), equation.params["cond_nconsts"]
    fixed = first + equation.params["body_nconsts"]

    def flags(*values: jax.Array) -> jax.Array:
        def step(state: list[jax.Array]) -> list[jax.Array]:
            *carry, found = runs[0](*values[first:fixed], *state[:-1])
            return [*carry, found | state[-1]]

        # Flags have no derivative, and a loop that tried to carry one could not be reversed.
        values = jax.lax.stop_gradient(values)
        start = [*values[fixed:], jnp.zeros(len(Fault), bool)]
        return jax.lax.while_loop(lambda state: test(*values[:first], *state[:-1])[0].any(), step, start)[-1]

    return flags

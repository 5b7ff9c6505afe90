"""A function as it behaves now, and a digest of that which any edit that matters will change."""

from __future__ import annotations

import hashlib
import itertools
import re
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from eqsolve._jax.jaxprs import Atom, has_own_derivative, is_users, kind_of, nested, piece

_ADDRESS = re.compile(r"0x[0-9a-f]+")
_afresh, _serial = jax.make_user_context(0), itertools.count(1)


class Recording:
    """`function`, traced on `arguments`. Calling it is immune to later edits of whatever it refers to.

    The function may be run twice, so it must not keep state from one run to the next.
    """

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        def traced() -> tuple[core.ClosedJaxpr, object]:
            return jax.make_jaxpr(lambda *each: function(*each), return_shape=True)(*arguments)

        closed, shapes = traced()
        if _may_be_stale(closed.jaxpr):
            with _afresh(next(_serial)):
                closed, shapes = traced()
        constants = [np.array(each) if isinstance(each, np.ndarray) else each for each in closed.consts]
        self.closed, self._tree = core.ClosedJaxpr(closed.jaxpr, constants), jax.tree.structure(shapes)

    def __call__(self, *arguments: object) -> Any:
        return jax.tree.unflatten(self._tree, core.jaxpr_as_fun(self.closed)(*jax.tree.leaves(arguments)))

    @cached_property
    def digest(self) -> str:
        return _Digester(exact=True).of(self.closed) + str(self._tree)

    @cached_property
    def portable_digest(self) -> str:
        """The same in another process, or on a processor that rounds the constants differently."""
        return _Digester(exact=False).of(self.closed)


def _may_be_stale(jaxpr: core.Jaxpr) -> bool:
    """JAX reuses its first trace of a jitted helper or a loop's body, whatever was edited since."""
    for outer in jaxpr.eqns:
        for equation in nested(outer):
            bodies = core.jaxprs_in_params(equation.params)
            if equation.primitive.name != "custom_jvp_call" and any(map(is_users, bodies)):
                return True
    return False


class _Digester:
    """It follows the user's derivative rules to this `order`. A likelihood's Jacobian needs the second."""

    def __init__(self, *, exact: bool, order: int = 2) -> None:
        self.exact, self.order = exact, order
        self._done: dict[int, tuple[object, str]] = {}

    def of(self, closed: core.ClosedJaxpr | core.Jaxpr) -> str:
        if id(closed) not in self._done:
            text = "\n".join(self._lines(getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())))
            self._done[id(closed)] = closed, hashlib.sha256(text.encode()).hexdigest()
        return self._done[id(closed)][1]

    def _lines(self, jaxpr: core.Jaxpr, constants: object) -> Iterator[str]:
        numbers: dict[Atom, int] = {}

        def named(atom: Atom) -> str:
            if isinstance(atom, core.Literal):
                return self._numbers(atom.val)
            return (
                str(numbers[atom])
                if atom in numbers
                else f"{numbers.setdefault(atom, len(numbers))}:{atom.aval}"
            )

        yield " ".join(map(named, [*jaxpr.constvars, *jaxpr.invars])) + self._described(constants)
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            params = [equation.params["jaxpr"]] if name == "jit" else sorted(equation.params.items())
            if name == "custom_jvp_call":
                params = [equation.params["call_jaxpr"]]
            yield " ".join(
                [name, *map(named, [*equation.invars, *equation.outvars]), self._described(params)]
            )
            if self.order and has_own_derivative(equation):
                yield self._derivative_rule(jaxpr, equation)
        yield " ".join(map(named, jaxpr.outvars))

    def _derivative_rule(self, jaxpr: core.Jaxpr, equation: core.JaxprEqn) -> str:
        inputs = [core.Var(atom.aval) for atom in equation.invars]
        call = piece(jaxpr, inputs, [equation.replace(invars=[*inputs])], equation.outvars)
        moving = [
            at
            for at, atom in enumerate(inputs)
            if kind_of(atom) == "f" and at >= equation.params["num_consts"]
        ]

        def slope(*values: jax.Array) -> object:
            def moved(*floats: jax.Array) -> list[jax.Array]:
                return call(*{**dict(enumerate(values)), **dict(zip(moving, floats, strict=True))}.values())

            point = [jnp.asarray(values[at]) for at in moving]
            return jax.jvp(moved, point, point)

        try:
            rule = jax.make_jaxpr(slope)(*(atom.aval for atom in inputs))
        except Exception:  # a faulty rule is reported where a derivative is needed
            return "no rule"
        return _Digester(exact=self.exact, order=self.order - 1).of(rule)

    def _described(self, value: object) -> str:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return self.of(value)
        if isinstance(value, list | tuple):
            return f"({','.join(map(self._described, value))})"
        if hasattr(value, "shape") and hasattr(value, "dtype") and hasattr(value, "__array__"):
            return self._numbers(value)
        # A callback is told apart by its address, which stays its own for as long as the trace is kept.
        return repr(value) if self.exact else _ADDRESS.sub("", repr(value))

    def _numbers(self, value: object) -> str:
        return array_digest(value, exact=self.exact)


def array_digest(value: Any, *, exact: bool = True) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if not exact and array.dtype.kind == "f":
        fraction, exponent = np.frexp(array)
        array = np.ldexp(np.round(fraction * 2.0**30), exponent - 30)
    return f"{array.dtype}{array.shape}{hashlib.sha1(array.tobytes()).hexdigest()}"

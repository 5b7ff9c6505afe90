"""What the rest of this folder needs to know about a jaxpr and where its equations came from."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
from jax.extend import core

Atom: TypeAlias = core.Var | core.Literal
# What an equation of a jaxpr is to become.
Change: TypeAlias = Callable[[core.JaxprEqn, core.Jaxpr], core.JaxprEqn]


_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_ENGINE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
# Where JAX keeps its own numerical functions, as opposed to its transformations.
_JAX_NUMERICS = tuple(
    os.path.join(_JAX_FOLDER, "_src", each) for each in ("lax", "nn", "numpy", "ops", "scipy", "third_party")
)
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
}


def nested(equation: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    yield equation
    for jaxpr in core.jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            yield from nested(inner)


def in_primitives(traced: jax.stages.Traced) -> core.ClosedJaxpr:
    """The jaxpr, with composite steps such as `searchsorted` written out in primitives."""
    return traced.lojax.jaxpr


def called(equation: core.JaxprEqn) -> core.ClosedJaxpr | core.Jaxpr | None:
    """The function that `equation` calls once with its own operands, if it is such a call."""
    return equation.params.get(_CALLS.get(equation.primitive.name, ""))


def scan_layout(equation: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many after those are carried."""
    body = equation.params["jaxpr"].jaxpr

    def same_rank(outer: Sequence[Atom], inner: Sequence[Atom]) -> int:
        ranks = [[getattr(atom.aval, "ndim", 0) for atom in atoms] for atoms in (outer, inner)]
        return sum(a == b for a, b in zip(*ranks, strict=True))

    # What is scanned over has one more axis outside the loop than inside it.
    carried = same_rank(equation.outvars, body.outvars)
    return same_rank(equation.invars, body.invars) - carried, carried


def depending_on(jaxpr: core.Jaxpr, sources: Iterable[core.Var]) -> set[core.Var]:
    """The `sources`, and every variable that is computed from any of them."""
    found = set(sources)
    for equation in jaxpr.eqns:
        if any(isinstance(atom, core.Var) and atom in found for atom in equation.invars):
            found.update(equation.outvars)
    return found


def shape_of(atom: Atom) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def size_of(atom: Atom) -> int:
    return math.prod(shape_of(atom))


def dtype_of(atom: Atom) -> object:
    return getattr(atom.aval, "dtype", None)


def kind_of(variable: Atom) -> str:
    return getattr(dtype_of(variable), "kind", "O")


def _file_of(traced: Any) -> str:
    return (traced.debug_info.func_src_info or "").partition(" at ")[2].rpartition(":")[0]


def has_own_derivative(equation: core.JaxprEqn) -> bool:
    """Whether the step has a derivative rule that may be the user's.

    A user can give a rule to one of JAX's own functions, so a library's rule must be in its function's file.
    """
    if equation.primitive.name != "custom_jvp_call":
        return False
    body = equation.params["call_jaxpr"].jaxpr
    return is_users(body) or _file_of(body) != _file_of(equation.params["jvp_jaxpr_fun"])


def is_users(jaxpr: core.Jaxpr) -> bool:
    """Whether this was traced from a function that is neither JAX's nor the engine's."""
    return not _file_of(jaxpr).startswith((_JAX_FOLDER, _ENGINE_FOLDER))


def is_users_stop(equation: core.JaxprEqn) -> bool:
    """Whether it is the user's `stop_gradient`. Those of JAX and of this library change no derivative."""
    if equation.primitive.name != "stop_gradient":
        return False
    frames = getattr(equation.source_info.traceback, "frames", ())
    stops = [at for at, frame in enumerate(frames[:-1]) if frame.function_name == "stop_gradient"]
    # In a checkout, the models are beside the engine's folder rather than in it.
    models = (each + os.sep for each in getattr(sys.modules.get("eqsolve.models"), "__path__", ()))
    trusted = (*_JAX_NUMERICS, _ENGINE_FOLDER, *models)
    return bool(stops) and not frames[stops[-1] + 1].file_name.startswith(trusted)


def library_function(equation: core.JaxprEqn) -> str | None:
    """The name of the JAX or engine function that `equation` calls, if that has a derivative rule of its own.

    The name of a jitted call is no guide, because `vmap`, `grad` and `partial` keep it.
    """
    if equation.primitive.name != "custom_jvp_call" or has_own_derivative(equation):
        return None
    return equation.params["call_jaxpr"].jaxpr.debug_info.func_src_info.partition(" at ")[0]


def made_within(equation: core.JaxprEqn, names: Collection[str]) -> bool:
    """Whether one of JAX's functions of these names was running when `equation` was traced."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    return any(frame.function_name in names and frame.file_name.startswith(_JAX_FOLDER) for frame in frames)


def unnamed(jaxpr: core.Jaxpr) -> core.DebugInfo:
    """Its debug information, for a copy that has other arguments or results."""
    return jaxpr.debug_info._replace(arg_names=None, result_paths=None)


def piece(
    jaxpr: core.Jaxpr, inputs: Sequence[core.Var], equations: Sequence[core.JaxprEqn], outputs: Sequence[Atom]
) -> Callable[..., list[jax.Array]]:
    """Some of the equations, as a function."""
    part = core.Jaxpr([], list(inputs), list(outputs), list(equations), jaxpr.effects, unnamed(jaxpr))
    return core.jaxpr_as_fun(core.ClosedJaxpr(part, []))


def bytes_of(closed: core.ClosedJaxpr) -> int:
    """Roughly the memory that a traced function holds: its constants, and Python's objects for each step."""
    steps = [inner for equation in closed.jaxpr.eqns for inner in nested(equation)]
    literals = [atom.val for each in steps for atom in each.invars if isinstance(atom, core.Literal)]
    return 3000 * len(steps) + sum(getattr(each, "nbytes", 0) for each in (*closed.consts, *literals))


def with_equations(value: Any, change: Change) -> Any:
    """A jaxpr with `change` applied to its equations at every depth, or the same one if none changes."""
    seen: dict[int, Any] = {}

    def changed(equation: core.JaxprEqn, within: core.Jaxpr) -> core.JaxprEqn:
        if (new := change(equation, within)) is not equation:
            return new
        params = {name: visit(each) for name, each in equation.params.items()}
        is_same = all(params[name] is each for name, each in equation.params.items())
        return equation if is_same else equation.replace(params=params)

    def visit(value: Any) -> Any:
        if isinstance(value, tuple):
            parts = list(map(visit, value))
            if all(new is old for new, old in zip(parts, value, strict=True)):
                return value
            return getattr(type(value), "_make", tuple)(parts)
        if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return value
        if id(value) not in seen:
            jaxpr = getattr(value, "jaxpr", value)
            equations = [changed(each, jaxpr) for each in jaxpr.eqns]
            seen[id(value)] = value
            if any(new is not old for new, old in zip(equations, jaxpr.eqns, strict=True)):
                new = jaxpr.replace(eqns=equations)
                seen[id(value)] = new if jaxpr is value else core.ClosedJaxpr(new, value.consts)
        return seen[id(value)]

    return visit(value)


def replaced(
    equation: core.JaxprEqn, function: Callable[..., object], inputs: Sequence[Atom]
) -> core.JaxprEqn:
    """`equation` computed by `function` of `inputs`. The function must trace to one call."""
    types = (jax.ShapeDtypeStruct(shape_of(each), dtype_of(each)) for each in inputs)
    (call,) = jax.make_jaxpr(function)(*types).eqns
    assert list(map(shape_of, call.outvars)) == list(map(shape_of, equation.outvars))
    return equation.replace(primitive=call.primitive, invars=list(inputs), params=call.params)


def retraced(traced: jax.stages.Traced, arguments: tuple[object, ...], change: Change) -> jax.stages.Traced:
    """A whole program, with its derivatives already taken, once `change` is applied to its equations."""
    closed = traced.jaxpr
    if (changed := with_equations(closed, change)) is closed:
        return traced
    tree = jax.tree.structure(traced.out_info)

    def function(*arguments: object) -> object:
        return jax.tree.unflatten(tree, core.jaxpr_as_fun(changed)(*jax.tree.leaves(arguments)))

    function.__name__ = traced.fun_name
    return jax.jit(function).trace(*arguments)

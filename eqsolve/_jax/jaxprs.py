"""What the rest of this folder needs to know about a jaxpr and where its equations came from."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import TypeAlias

import jax
from jax.extend import core

Atom: TypeAlias = core.Var | core.Literal


_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_ENGINE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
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
    """With steps such as `searchsorted`, which later releases of JAX trace as one, spelt out."""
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


def has_own_derivative(equation: core.JaxprEqn) -> bool:
    """Whether the user supplied this step's derivative."""
    return equation.primitive.name == "custom_jvp_call" and is_users(equation.params["call_jaxpr"].jaxpr)


def is_users(jaxpr: core.Jaxpr) -> bool:
    """Whether this was traced from a function that is neither JAX's nor the engine's."""
    place = (jaxpr.debug_info.func_src_info or "").partition(" at ")[2]
    return not place.startswith((_JAX_FOLDER, _ENGINE_FOLDER))


def library_function(equation: core.JaxprEqn) -> str | None:
    """The name of the JAX or engine function that `equation` calls, if it is a call of one."""
    body = equation.params.get(
        {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}.get(equation.primitive.name, "")
    )
    if body is None or is_users(body.jaxpr):
        return None
    return body.jaxpr.debug_info.func_src_info.partition(" at ")[0]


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

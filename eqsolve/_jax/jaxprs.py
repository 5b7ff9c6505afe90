"""Reads the traced form of a per-subject function."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, TypeAlias

import jax
from jax.extend import core

Atom: TypeAlias = core.Var | core.Literal

THETA, ROW, SAMPLE, JUMP, KINK = "theta", "row", "sample", "jump", "kink"
Marks = frozenset[str]

_JUMPS = {"lt", "le", "gt", "ge", "eq", "ne", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
_KINKS = {"abs", "max", "min", "clamp", "sort", "reduce_max", "reduce_min", "cummax", "cummin"}
# JAX functions that compare or take maxima inside, but are smooth as a whole.
_SMOOTH = {
    "logaddexp",
    "logsumexp",
    "ndtr",
    "log_ndtr",
    "ndtri",
    "xlogy",
    "xlog1py",
    "solve",
    "inv",
    "invert",
    "det",
    "slogdet",
}
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_ENGINE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep


def trace_marks(jaxpr: core.Jaxpr, inputs: Sequence[Marks]) -> tuple[list[Marks], list[tuple[Marks, int]]]:
    """What each output depends on, and the marks and size of every intermediate array.

    Marks spread from the inputs. JUMP and KINK are added where an operation that is not smooth acts on θ.
    """
    marks: dict[Any, Marks] = dict(zip(jaxpr.invars, inputs, strict=True))
    arrays: list[tuple[Marks, int]] = []

    def read(variable: Any) -> Marks:
        return frozenset() if isinstance(variable, core.Literal) else marks.get(variable, frozenset())

    for equation in jaxpr.eqns:
        incoming = [read(variable) for variable in equation.invars]
        name = equation.primitive.name
        if name == "jit" and library_function(equation) not in _SMOOTH:
            outgoing, within = trace_marks(equation.params["jaxpr"].jaxpr, incoming)
            arrays += within
        else:
            combined = frozenset().union(*incoming)
            if name == "stop_gradient":
                combined -= {THETA, KINK}
            elif THETA in combined:
                combined |= _roughness(equation)
            outgoing = [combined] * len(equation.outvars)
            arrays += [(combined, _size(v)) for inner in nested(equation) for v in inner.outvars]
        marks.update(zip(equation.outvars, outgoing, strict=True))
    return [read(variable) for variable in jaxpr.outvars], arrays


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def nested(equation: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    yield equation
    for jaxpr in core.jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            yield from nested(inner)


def _roughness(equation: core.JaxprEqn) -> Marks:
    if library_function(equation) in _SMOOTH:
        return frozenset()
    found = set()
    for inner in nested(equation):
        name = inner.primitive.name
        if name in _JUMPS or _makes_whole_numbers(inner) or has_own_derivative(inner):
            found.add(JUMP)
        elif name in _KINKS:
            found.add(KINK)
    return frozenset(() if found and made_within(equation, _SMOOTH) else found)


def _makes_whole_numbers(equation: core.JaxprEqn) -> bool:
    """Whatever the operation is called in this release of JAX, such a step cannot be continuous."""
    is_call = next(iter(core.jaxprs_in_params(equation.params)), None) is not None
    if is_call or equation.primitive.name == "is_finite":
        return False
    return "f" in map(kind_of, equation.invars) and any(kind_of(v) in "iub" for v in equation.outvars)


def kind_of(variable: Atom) -> str:
    return getattr(getattr(variable.aval, "dtype", None), "kind", "O")


def has_own_derivative(equation: core.JaxprEqn) -> bool:
    """Whether the user supplied this step's derivative."""
    return equation.primitive.name == "custom_jvp_call" and is_users(equation.params["call_jaxpr"].jaxpr)


def is_users(jaxpr: core.Jaxpr) -> bool:
    """Whether this was traced from a function that is neither JAX's nor the engine's."""
    place = (jaxpr.debug_info.func_src_info or "").partition(" at ")[2]
    return not place.startswith((_JAX_FOLDER, _ENGINE_FOLDER))


def library_function(equation: core.JaxprEqn) -> str | None:
    """The name of the JAX or engine function that `equation` calls, if it is a call of one."""
    called = equation.params.get(
        {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}.get(equation.primitive.name, "")
    )
    if called is None or is_users(called.jaxpr):
        return None
    return called.jaxpr.debug_info.func_src_info.partition(" at ")[0]


def made_within(equation: core.JaxprEqn, names: Collection[str]) -> bool:
    """Whether one of JAX's functions of these names was running when `equation` was traced."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    return any(frame.function_name in names and frame.file_name.startswith(_JAX_FOLDER) for frame in frames)


def piece(
    jaxpr: core.Jaxpr, inputs: Sequence[core.Var], equations: Sequence[core.JaxprEqn], outputs: Sequence[Atom]
) -> Callable[..., list[jax.Array]]:
    """Some of the equations, as a function."""
    unnamed = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    part = core.Jaxpr([], list(inputs), list(outputs), list(equations), jaxpr.effects, unnamed)
    return core.jaxpr_as_fun(core.ClosedJaxpr(part, []))

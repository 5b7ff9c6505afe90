"""Reads the traced form of a per-subject function."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

from eqsolve._equations import elimination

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
            outgoing, inner = trace_marks(equation.params["jaxpr"].jaxpr, incoming)
            arrays += inner
        else:
            combined = frozenset().union(*incoming)
            if name == "stop_gradient":
                combined -= {THETA, JUMP, KINK}
            elif THETA in combined:
                combined |= _roughness(equation)
            outgoing = [combined] * len(equation.outvars)
            arrays += [(combined, _size(v)) for nested in _nested(equation) for v in nested.outvars]
        marks.update(zip(equation.outvars, outgoing, strict=True))
    return [read(variable) for variable in jaxpr.outvars], arrays


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _nested(equation: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    yield equation
    for jaxpr in core.jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            yield from _nested(inner)


def _roughness(equation: core.JaxprEqn) -> Marks:
    if library_function(equation) in _SMOOTH:
        return frozenset()
    found = set()
    for inner in _nested(equation):
        name = inner.primitive.name
        truncates = name == "convert_element_type" and inner.params["new_dtype"].kind in "iub"
        if name in _JUMPS or truncates:
            found.add(JUMP)
        elif name in _KINKS:
            found.add(KINK)
    return frozenset(() if found and _is_part_of_smooth_function(equation) else found)


def library_function(equation: core.JaxprEqn) -> str | None:
    """The name of the JAX or engine function that `equation` calls, if it is a call of one."""
    called = equation.params.get(
        {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}.get(equation.primitive.name, "")
    )
    name, _, place = ((called and called.jaxpr.debug_info.func_src_info) or "").partition(" at ")
    return name if place.startswith((_JAX_FOLDER, elimination.__file__)) else None


def _is_part_of_smooth_function(equation: core.JaxprEqn) -> bool:
    frames = getattr(equation.source_info.traceback, "frames", ())
    return any(frame.function_name in _SMOOTH and frame.file_name.startswith(_JAX_FOLDER) for frame in frames)


def index_reads(jaxpr: core.Jaxpr) -> Iterator[tuple[Any, int]]:
    """Each scalar index that the function uses, with its largest valid value.

    JAX clamps the others quietly.
    """
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dynamic_slice":
            shape, starts = getattr(equation.invars[0].aval, "shape", ()), equation.invars[1:]
            for start, length, size in zip(starts, shape, equation.params["slice_sizes"], strict=True):
                if size < length or not isinstance(start, core.Literal):
                    yield start, length - size

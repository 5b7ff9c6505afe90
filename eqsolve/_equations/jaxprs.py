"""Reads and tunes the traced form of a per-subject function."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

THETA, ROW, SAMPLE, JUMP, KINK = "theta", "row", "sample", "jump", "kink"
Marks = frozenset[str]

_JUMPS = {"lt", "le", "gt", "ge", "eq", "ne", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
_KINKS = {"abs", "max", "min", "clamp", "sort", "reduce_max", "reduce_min", "cummax", "cummin"}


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
        if name == "jit":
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
    if _is_logaddexp(equation):
        return frozenset()
    found = set()
    for inner in _nested(equation):
        name = inner.primitive.name
        truncates = name == "convert_element_type" and inner.params["new_dtype"].kind in "iub"
        if name in _JUMPS or truncates:
            found.add(JUMP)
        elif name in _KINKS:
            found.add(KINK)
    return frozenset(found)


def _is_logaddexp(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name != "custom_jvp_call":
        return False
    source = equation.params["call_jaxpr"].jaxpr.debug_info.func_src_info or ""
    return source.startswith(("logaddexp at", "_log1pexp at")) and ("jax" in source or __file__ in source)


@jax.custom_jvp
def _log1pexp(x: jax.Array) -> jax.Array:
    return jnp.logaddexp(0.0, x)


_log1pexp.defjvp(lambda primals, tangents: (_log1pexp(primals[0]), jax.nn.sigmoid(primals[0]) * tangents[0]))


def with_fast_derivatives(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Give `log(1 + exp(x))`, in any of its spellings, the logistic function as its derivative.

    JAX's own rule for `logaddexp` costs two exponentials and a logarithm, which is most of a logistic fit.
    """
    equations = []
    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            closed = equation.params["jaxpr"]
            tuned = core.ClosedJaxpr(with_fast_derivatives(closed.jaxpr), closed.consts)
            equation = equation.replace(params={**equation.params, "jaxpr": tuned})
        elif _is_logaddexp(equation):
            others = [v for v in equation.invars if not (isinstance(v, core.Literal) and v.val == 0)]
            if len(others) == 1 and _size(others[0]) == _size(equation.outvars[0]):
                example = jax.ShapeDtypeStruct(others[0].aval.shape, others[0].aval.dtype)
                (model,) = jax.make_jaxpr(_log1pexp)(example).eqns
                equation = equation.replace(invars=others, params=model.params)
        equations.append(equation)
    return jaxpr.replace(eqns=equations)


def index_reads(jaxpr: core.Jaxpr) -> Iterator[tuple[Any, int]]:
    """Each scalar index that the function uses, with its largest valid value. JAX clamps the others quietly."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dynamic_slice":
            operand, *starts = equation.invars
            for start, length, size in zip(
                starts, operand.aval.shape, equation.params["slice_sizes"], strict=True
            ):
                if size < length or not isinstance(start, core.Literal):
                    yield start, length - size

"""What each result of a traced function depends on, and whether smoothly."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from enum import Flag, auto
from typing import NamedTuple

from jax.extend import core

from eqsolve._jax.jaxprs import (
    Atom,
    has_own_derivative,
    is_users_stop,
    kind_of,
    library_function,
    made_within,
    nested,
)

_JUMPS = {"lt", "le", "gt", "ge", "eq", "ne", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
_KINKS = {"abs", "max", "min", "clamp", "sort", "reduce_max", "reduce_min", "cummax", "cummin"}
# JAX functions that compare or take maxima inside, but are smooth as a whole.
_SMOOTH = {
    *("logaddexp", "logsumexp", "softmax", "log_softmax", "ndtr", "log_ndtr", "ndtri", "xlogy", "xlog1py"),
    *("solve", "inv", "invert", "slogdet", "_sharp_step", "_sharp_step_slope"),
}


class Mark(Flag):
    """JUMP and KINK are added where an operation that is not smooth acts on θ, and PENALTY if on θ alone."""

    THETA = auto()
    ROW = auto()
    SAMPLE = auto()
    WEIGHTS = auto()
    JUMP = auto()
    KINK = auto()
    PENALTY = auto()


class Dependence(NamedTuple):
    """The marks of each result, and the size of the largest intermediate array that has each set of marks.

    `stops` has the `id` of each of the user's calls of `stop_gradient` that hides θ.
    """

    results: list[Mark]
    largest: dict[Mark, int]
    stops: set[int]


def dependence(closed: core.ClosedJaxpr, inputs: Sequence[Mark]) -> Dependence:
    found = Dependence([], {}, set())
    return found._replace(results=_spread(closed.jaxpr, inputs, found))


def _spread(jaxpr: core.Jaxpr, inputs: Sequence[Mark], found: Dependence) -> list[Mark]:
    marks: dict[Atom, Mark] = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Atom) -> Mark:
        return Mark(0) if isinstance(atom, core.Literal) else marks.get(atom, Mark(0))

    for equation in jaxpr.eqns:
        incoming, name = [read(atom) for atom in equation.invars], equation.primitive.name
        if name == "jit":
            outgoing = _spread(equation.params["jaxpr"].jaxpr, incoming, found)
        else:
            combined = functools.reduce(Mark.__or__, incoming, Mark(0))
            if name == "stop_gradient" and not is_users_stop(equation):
                combined &= ~(Mark.THETA | Mark.KINK | Mark.PENALTY)
            elif Mark.THETA in combined:
                found.stops.update(id(inner) for inner in nested(equation) if is_users_stop(inner))
                breaks = _jumps_and_kinks(equation)
                is_penalty = breaks and not combined & (Mark.ROW | Mark.SAMPLE)
                combined |= breaks | Mark.PENALTY if is_penalty else breaks
            outgoing = [combined] * len(equation.outvars)
            sizes = [
                math.prod(getattr(v.aval, "shape", ())) for inner in nested(equation) for v in inner.outvars
            ]
            found.largest[combined] = max([found.largest.get(combined, 0), *sizes])
        marks.update(zip(equation.outvars, outgoing, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _jumps_and_kinks(equation: core.JaxprEqn) -> Mark:
    found = Mark(0)
    if library_function(equation) in _SMOOTH:
        return found
    for inner in nested(equation):
        if has_own_derivative(inner) or is_users_stop(inner):
            return Mark.JUMP
        if _tests_for_nan(inner):
            continue
        if inner.primitive.name in _JUMPS or _makes_whole_numbers(inner):
            found |= Mark.JUMP
        elif inner.primitive.name in _KINKS:
            found |= Mark.KINK
    return Mark(0) if found and made_within(equation, _SMOOTH) else found


def _tests_for_nan(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name == "ne" and equation.invars[0] is equation.invars[1]


def _makes_whole_numbers(equation: core.JaxprEqn) -> bool:
    """Whatever the operation is called in this release of JAX, such a step cannot be continuous."""
    is_call = next(iter(core.jaxprs_in_params(equation.params)), None) is not None
    if is_call or equation.primitive.name == "is_finite":
        return False
    return "f" in map(kind_of, equation.invars) and any(kind_of(v) in "iub" for v in equation.outvars)

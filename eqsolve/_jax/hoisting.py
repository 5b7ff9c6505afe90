"""Takes the work that is the same every time out of a loop, which XLA does not do for a CPU."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.extend import core

from eqsolve._jax.jaxprs import depending_on, piece
from eqsolve._jax.runtime import is_plain

_Result = TypeVar("_Result")


def hoisted(function: Callable[[jax.Array], _Result], example: jax.Array) -> Callable[[jax.Array], _Result]:
    """`function`, with everything that its argument cannot affect computed here, once.

    Averages and their slopes are then not computed again for every block of rows.
    """
    if is_plain():
        return function
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    jaxpr = closed.jaxpr
    varying = depending_on(jaxpr, jaxpr.invars)
    inside = [each for each in jaxpr.eqns if varying.intersection(each.outvars)]
    before = [each for each in jaxpr.eqns if not varying.intersection(each.outvars)]
    used = [*(atom for equation in inside for atom in equation.invars), *jaxpr.outvars]
    passed = list(dict.fromkeys(v for v in used if isinstance(v, core.Var) and v not in varying))
    ready = piece(jaxpr, jaxpr.constvars, before, passed)(*closed.consts)
    rest = piece(jaxpr, [*passed, *jaxpr.invars], inside, jaxpr.outvars)
    return lambda x: jax.tree.unflatten(jax.tree.structure(shapes), rest(*ready, x))

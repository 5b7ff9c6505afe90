"""Takes the work that does not depend on θ out of a solver's loop, which XLA does not do for a CPU."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.extend import core

from eqsolve._jax.jaxprs import piece, size_of
from eqsolve._jax.runtime import is_plain

_Result = TypeVar("_Result")
_ARITHMETIC = {"neg", "add", "sub", "mul", "ne"}


def hoisted(function: Callable[[jax.Array], _Result], example: jax.Array) -> Callable[[jax.Array], _Result]:
    """`function`, with everything that its argument cannot affect computed here, once.

    Cell frequencies and the offsets made from them are then not redone at every step.
    """
    if is_plain():
        return function
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    jaxpr = closed.jaxpr
    varying, before, inside = set(jaxpr.invars), [], []
    for equation in jaxpr.eqns:
        if any(isinstance(v, core.Var) and v in varying for v in equation.invars):
            varying.update(equation.outvars)
            inside.append(equation)
        else:
            before.append(equation)
    used = [v for equation in inside for v in equation.invars] + list(jaxpr.outvars)
    repeats = _cheaper_to_repeat(before)
    remade = {v for equation in repeats for v in equation.outvars}
    used += [v for equation in repeats for v in equation.invars]
    passed = list(
        dict.fromkeys(v for v in used if isinstance(v, core.Var) and v not in varying and v not in remade)
    )

    ready = piece(jaxpr, jaxpr.constvars, before, passed)(*closed.consts)
    rest = piece(jaxpr, [*passed, *jaxpr.invars], repeats + inside, jaxpr.outvars)
    return lambda x: jax.tree.unflatten(jax.tree.structure(shapes), rest(*ready, x))


def _cheaper_to_repeat(equations: list[core.JaxprEqn]) -> list[core.JaxprEqn]:
    """Repeating a few numbers, or simple arithmetic on one large array, costs less than another read."""
    repeats: list[core.JaxprEqn] = []
    small: set[core.Var] = set()
    for equation in equations:
        name = equation.primitive.name
        if name in ("broadcast_in_dim", "iota"):
            small.update(equation.outvars)
            repeats.append(equation)
        elif name in _ARITHMETIC:
            large = [v for v in equation.invars if isinstance(v, core.Var) and v not in small]
            if sum(size_of(v) == size_of(equation.outvars[0]) for v in large) == 1:
                repeats.append(equation)
    return repeats

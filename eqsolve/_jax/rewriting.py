"""Prepares a traced function for differentiating and batching, without changing what it computes."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core.primitives import copy_p

from eqsolve._jax import special
from eqsolve._jax.elimination import determinant_factors
from eqsolve._jax.faults import with_faults
from eqsolve._jax.jaxprs import (
    Atom,
    called,
    depending_on,
    dtype_of,
    is_users_stop,
    library_function,
    replaced,
    shape_of,
    with_equations,
)
from eqsolve._jax.runtime import is_plain

_Unary: TypeAlias = Callable[[jax.Array], jax.Array]

_FASTER_PRIMITIVES = {"erf": special.erf, "lgamma": special.lgamma, "digamma": special.digamma}
_FASTER_CALLS: list[tuple[_Unary, _Unary]] = [
    (lambda x: jnp.logaddexp(x, 0.0), special.log1pexp),
    (lambda x: jnp.logaddexp(0.0, x), special.log1pexp),
    (lambda x: jax.scipy.special.log_ndtr(x), special.log_ndtr),
]


def without_stops(closed: core.ClosedJaxpr, kept: Collection[int] = ()) -> core.ClosedJaxpr:
    """Without the user's `stop_gradient`, but for the equations whose `id` is `kept`.

    A variance needs to know how the function's values really change.
    """

    def opened(equation: core.JaxprEqn, _: core.Jaxpr) -> core.JaxprEqn:
        is_opened = id(equation) not in kept and is_users_stop(equation)
        return equation.replace(primitive=copy_p, params={}) if is_opened else equation

    return with_equations(closed, opened)


def checked_and_simplified(closed: core.ClosedJaxpr) -> tuple[core.ClosedJaxpr, bool]:
    """The function, and whether it has gained one more result: a flag for each `Fault`."""
    closed = with_equations(closed, _with_singular_slopes)
    if is_plain():
        checked = with_faults(closed)
        return checked or closed, checked is not None
    checked = with_faults(closed := with_equations(closed, _faster))
    closed = checked or closed
    return core.ClosedJaxpr(_parameters_first(simplified(closed.jaxpr)), closed.consts), checked is not None


def _with_singular_slopes(equation: core.JaxprEqn, _: core.Jaxpr) -> core.JaxprEqn:
    """JAX's derivative of a determinant is wrong at some singular matrices."""
    if library_function(equation) != "_det" or len(shape := shape_of(equation.invars[0])) != 2:
        return equation
    if not _is_call_of(jnp.linalg.det, equation, equation.invars[0], shape):
        return equation
    return replaced(equation, jax.jit(lambda matrix: determinant_factors(matrix).prod()), equation.invars)


def _faster(equation: core.JaxprEqn, _: core.Jaxpr) -> core.JaxprEqn:
    """A special function in a form whose derivatives cost less. A call is known by its body, not its name."""
    name = equation.primitive.name
    if name not in _FASTER_PRIMITIVES and library_function(equation) is None:
        return equation
    inputs: list[Atom] = [each for each in equation.invars if isinstance(each, core.Var)]
    types = [(shape_of(each), dtype_of(each)) for each in (*inputs, *equation.outvars)]
    if len(inputs) != 1 or types != [(types[0][0], jnp.float64)] * 2:
        return equation
    if name in _FASTER_PRIMITIVES:
        return replaced(equation, _FASTER_PRIMITIVES[name], inputs)
    faster = next((new for old, new in _FASTER_CALLS if _is_call_of(old, equation, inputs[0], ())), None)
    return replaced(equation, faster, inputs) if faster else equation


def _is_call_of(function: _Unary, equation: core.JaxprEqn, x: Atom, shape: tuple[int, ...]) -> bool:
    """Whether the equation's body equals a fresh trace of `function`, on one array of this shape."""
    return _formula([equation], {x: "x"}, equation.outvars) == _formula_of(function, shape)


@functools.cache
def _formula_of(function: _Unary, shape: tuple[int, ...]) -> list[Hashable]:
    jaxpr = jax.make_jaxpr(function)(jax.ShapeDtypeStruct(shape, jnp.float64)).jaxpr
    return _formula(jaxpr.eqns, {jaxpr.invars[0]: "x"}, jaxpr.outvars)


def _formula(
    equations: Sequence[core.JaxprEqn], known: dict[Atom, Hashable], results: Sequence[Atom]
) -> list[Hashable]:
    """A digest of each result that ignores shapes, so that `vmap` of an elementwise function keeps it."""

    def read(atom: Atom) -> Hashable:
        return np.asarray(atom.val).tobytes() if isinstance(atom, core.Literal) else known.get(atom, object())

    for equation in equations:
        found, name = list(map(read, equation.invars)), equation.primitive.name
        keeps_values = name == "broadcast_in_dim" or (
            name == "convert_element_type" and equation.params["new_dtype"] == dtype_of(equation.invars[0])
        )
        if (body := called(equation)) is not None:
            inner = getattr(body, "jaxpr", body)
            found = _formula(inner.eqns, dict(zip(inner.invars, found, strict=True)), inner.outvars)
        elif not keeps_values:
            step = name, repr(equation.params), *found
            found = [hash((step, at)) for at in range(len(equation.outvars))]
        known.update(zip(equation.outvars, found, strict=True))
    return list(map(read, results))


def _parameters_first(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Rewrite x'θ as θ'x, so that the replicates of a batch stay on the first axis."""
    moving, equations = depending_on(jaxpr, jaxpr.invars[:1]), []
    for equation in jaxpr.eqns:
        moves = [isinstance(atom, core.Var) and atom in moving for atom in equation.invars]
        if equation.primitive.name == "dot_general" and moves == [False, True]:
            summed, batch = equation.params["dimension_numbers"]
            if not batch[0] and len(summed[1]) == len(shape_of(equation.invars[1])):
                params = {**equation.params, "dimension_numbers": (summed[::-1], batch)}
                equation = equation.replace(invars=equation.invars[::-1], params=params)
        equations.append(equation)
    return jaxpr.replace(eqns=equations)


def simplified(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """With calls inlined, and repeated or unused operations dropped.

    A function that asks for the same average twice is then differentiated and batched only once, and work
    that does not depend on θ can be told apart from the rest.
    """
    equations: list[core.JaxprEqn] = []
    computed: dict[Hashable, list[Atom]] = {}

    def inline(inner: core.Jaxpr, names: dict[Atom, Atom]) -> list[Atom]:
        def read(variable: Atom) -> Atom:
            return variable if isinstance(variable, core.Literal) else names[variable]

        for equation in inner.eqns:
            inputs = [read(variable) for variable in equation.invars]
            if equation.primitive.name == "jit" and not equation.params["jaxpr"].consts:
                called = equation.params["jaxpr"].jaxpr
                outputs = inline(called, dict(zip(called.invars, inputs, strict=True)))
            elif (outputs := computed.get(key := _identity(equation, inputs), [])) == []:
                fresh = [core.Var(variable.aval) for variable in equation.outvars]
                outputs = computed[key] = [*fresh]
                equations.append(equation.replace(invars=inputs, outvars=fresh))
            names.update(zip(equation.outvars, outputs, strict=True))
        return [read(variable) for variable in inner.outvars]

    outputs = inline(jaxpr, {variable: variable for variable in (*jaxpr.constvars, *jaxpr.invars)})
    needed, kept = set(map(id, outputs)), []
    for equation in reversed(equations):
        if equation.effects or any(id(variable) in needed for variable in equation.outvars):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    return jaxpr.replace(eqns=kept[::-1], outvars=outputs)


def _identity(equation: core.JaxprEqn, inputs: list[Atom]) -> Hashable:
    """A key that is equal only for operations that certainly give the same result."""
    operands = [(v.aval, np.asarray(v.val).tobytes()) if isinstance(v, core.Literal) else v for v in inputs]
    key = (equation.primitive, *operands, *equation.params.items())
    try:
        hash(key)
    except TypeError:
        return object()
    return object() if equation.effects else key

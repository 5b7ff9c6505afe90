"""Swaps some operations in a traced function for equal ones that are faster, or safe, in batched code."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from eqsolve._jax import special
from eqsolve._jax.elimination import cholesky, determinant_factors, invert
from eqsolve._jax.faults import with_faults
from eqsolve._jax.jaxprs import Atom, depending_on, library_function
from eqsolve._jax.recording import Recording

_SPECIAL = {"erf": special.erf, "lgamma": special.lgamma, "digamma": special.digamma}


def _slogdet(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    pivots = determinant_factors(matrix)
    return jnp.sign(pivots).prod(), jnp.log(jnp.abs(pivots)).sum()


def _triangular_solve(matrix: jax.Array, target: jax.Array, options: Mapping[str, object]) -> jax.Array:
    triangle = jnp.tril(matrix) if options["lower"] else jnp.triu(matrix)
    if options["unit_diagonal"]:
        triangle = jnp.where(jnp.eye(len(matrix), dtype=bool), 1.0, triangle)
    inverse = invert(triangle.T if options["transpose_a"] else triangle)
    return inverse @ target if options["left_side"] else target @ inverse


_WITHOUT_LAPACK: dict[str, Callable[..., object]] = {
    "solve": lambda matrix, target: invert(matrix) @ target,
    "inv": invert,
    "det": lambda matrix: determinant_factors(matrix).prod(),
    "slogdet": _slogdet,
}


def checked_and_simplified(recording: Recording) -> tuple[core.ClosedJaxpr, bool]:
    """The recorded function, and whether it has gained one more result: a flag for each `Fault`."""
    closed = core.ClosedJaxpr(rewritten(recording.closed.jaxpr), recording.closed.consts)
    checked = with_faults(closed)
    closed = checked or closed
    return core.ClosedJaxpr(_parameters_first(simplified(closed.jaxpr)), closed.consts), checked is not None


def rewritten(jaxpr: core.Jaxpr) -> core.Jaxpr:
    return jaxpr.replace(eqns=[_rewrite(equation) for equation in jaxpr.eqns])


def _rewrite(equation: core.JaxprEqn) -> core.JaxprEqn:
    name, function, inputs = equation.primitive.name, library_function(equation), equation.invars
    if function == "logaddexp":
        others = [v for v in inputs if not (isinstance(v, core.Literal) and v.val == 0)]
        return replaced(equation, special.log1pexp, others) if len(others) == 1 else equation
    if (
        len(inputs) == 1
        and _aval(inputs[0]).dtype == jnp.float64
        and (name in _SPECIAL or function == "log_ndtr")
    ):
        return replaced(equation, _SPECIAL.get(name, special.log_ndtr), inputs)
    if inputs and getattr(inputs[0].aval, "ndim", 0) == 2 and _aval(inputs[0]).dtype == jnp.float64:
        if name == "jit" and function in _WITHOUT_LAPACK and "linalg" in _source(equation):
            return replaced(equation, jax.jit(_WITHOUT_LAPACK[function]), inputs)
        if name == "cholesky":
            return replaced(equation, jax.jit(cholesky), inputs)
        if name == "triangular_solve":
            return replaced(equation, jax.jit(lambda a, b: _triangular_solve(a, b, equation.params)), inputs)
    if name == "jit":
        closed = equation.params["jaxpr"]
        inner = core.ClosedJaxpr(rewritten(closed.jaxpr), closed.consts)
        return equation.replace(params={**equation.params, "jaxpr": inner})
    return equation


def _source(equation: core.JaxprEqn) -> str:
    return equation.params["jaxpr"].jaxpr.debug_info.func_src_info


def _aval(variable: Atom) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(getattr(variable.aval, "shape", ()), getattr(variable.aval, "dtype", None))


def replaced(equation: core.JaxprEqn, function: Callable[..., object], inputs: list[Atom]) -> core.JaxprEqn:
    """`equation` computed by `function`, which traces to one call, unless their results differ in shape."""
    try:
        (call,) = jax.make_jaxpr(function)(*map(_aval, inputs)).eqns
    except (TypeError, ValueError):
        return equation
    if list(map(_aval, call.outvars)) != list(map(_aval, equation.outvars)) or len(call.invars) != len(
        inputs
    ):
        return equation
    return equation.replace(primitive=call.primitive, invars=list(inputs), params=call.params)


def _parameters_first(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """With θ'x for x'θ, where θ is the first argument. Replicates then stay on the first axis of a batch."""
    moving, equations = depending_on(jaxpr, jaxpr.invars[:1]), []
    for equation in jaxpr.eqns:
        moves = [isinstance(atom, core.Var) and atom in moving for atom in equation.invars]
        if equation.primitive.name == "dot_general" and moves == [False, True]:
            summed, batch = equation.params["dimension_numbers"]
            if not batch[0] and len(summed[1]) == len(_aval(equation.invars[1]).shape):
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
    """Equal only for operations that certainly give the same result."""
    operands = [(v.aval, np.asarray(v.val).tobytes()) if isinstance(v, core.Literal) else v for v in inputs]
    key = (equation.primitive, *operands, *equation.params.items())
    try:
        hash(key)
    except TypeError:
        return object()
    return object() if equation.effects else key

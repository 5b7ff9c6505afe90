"""Swaps some operations in a traced function for equal ones that are faster, or safe, in batched code."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from eqsolve._equations.elimination import cholesky, eliminate, invert
from eqsolve._equations.jaxprs import library_function


@jax.custom_jvp
def _log1pexp(x: jax.Array) -> jax.Array:
    return jnp.logaddexp(0.0, x)


# JAX's own rule for `logaddexp` costs two exponentials and a logarithm, which is most of a logistic fit.
_log1pexp.defjvp(lambda primals, tangents: (_log1pexp(primals[0]), jax.nn.sigmoid(primals[0]) * tangents[0]))


def _slogdet(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    pivots = eliminate(matrix)[1]
    return jnp.sign(pivots).prod(), jnp.log(jnp.abs(pivots)).sum()


def _triangular_solve(matrix: jax.Array, target: jax.Array, options: dict[str, Any]) -> jax.Array:
    triangle = jnp.tril(matrix) if options["lower"] else jnp.triu(matrix)
    if options["unit_diagonal"]:
        triangle = jnp.where(jnp.eye(len(matrix), dtype=bool), 1.0, triangle)
    inverse = invert(triangle.T if options["transpose_a"] else triangle)
    return inverse @ target if options["left_side"] else target @ inverse


_WITHOUT_LAPACK: dict[str, Callable[..., Any]] = {
    "solve": lambda matrix, target: invert(matrix) @ target,
    "inv": invert,
    "det": lambda matrix: eliminate(matrix)[1].prod(),
    "slogdet": _slogdet,
}


def rewritten(jaxpr: core.Jaxpr) -> core.Jaxpr:
    return jaxpr.replace(eqns=[_rewrite(equation) for equation in jaxpr.eqns])


def _rewrite(equation: core.JaxprEqn) -> core.JaxprEqn:
    name, function, inputs = equation.primitive.name, library_function(equation), equation.invars
    if function == "logaddexp":
        others = [v for v in inputs if not (isinstance(v, core.Literal) and v.val == 0)]
        return _replaced(equation, _log1pexp, others) if len(others) == 1 else equation
    if inputs and getattr(inputs[0].aval, "ndim", 0) == 2 and _aval(inputs[0]).dtype == jnp.float64:
        if name == "jit" and function in _WITHOUT_LAPACK and "linalg" in _source(equation):
            return _replaced(equation, jax.jit(_WITHOUT_LAPACK[function]), inputs)
        if name == "cholesky":
            return _replaced(equation, jax.jit(cholesky), inputs)
        if name == "triangular_solve":
            return _replaced(equation, jax.jit(lambda a, b: _triangular_solve(a, b, equation.params)), inputs)
    if name == "jit":
        closed = equation.params["jaxpr"]
        inner = core.ClosedJaxpr(rewritten(closed.jaxpr), closed.consts)
        return equation.replace(params={**equation.params, "jaxpr": inner})
    return equation


def _source(equation: core.JaxprEqn) -> str:
    return equation.params["jaxpr"].jaxpr.debug_info.func_src_info


def _aval(variable: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype)


def _replaced(equation: core.JaxprEqn, function: Callable[..., Any], inputs: list[Any]) -> core.JaxprEqn:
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

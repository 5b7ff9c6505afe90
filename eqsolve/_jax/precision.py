"""A function in single precision, for steps that only bring a solver near its root."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from eqsolve._jax.jaxprs import Atom, called, kind_of, piece, scan_layout

_Result = TypeVar("_Result")


def in_float32(
    function: Callable[[jax.Array], _Result], example: jax.Array
) -> Callable[[jax.Array], _Result]:
    """Its argument and results keep their types."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)

    def narrowed(x: jax.Array) -> _Result:
        found = jax.tree.unflatten(jax.tree.structure(shapes), _evaluated(closed, [x]))
        return jax.tree.map(lambda each, shape: jnp.asarray(each, shape.dtype), found, shapes)

    return narrowed


def _narrowed(value: Any) -> Any:
    if isinstance(value, np.dtype):
        return np.dtype(np.float32) if value == np.float64 else value
    with np.errstate(over="ignore"):
        return jnp.asarray(value, np.float32) if jax.typeof(value).dtype == np.float64 else value


def _evaluated(closed: core.ClosedJaxpr | core.Jaxpr, inputs: Sequence[object]) -> list[Any]:
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], map(_narrowed, [*constants, *inputs]), strict=True))

    def read(atom: Atom) -> object:
        return _narrowed(atom.val) if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = _applied(equation, jaxpr, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, map(_narrowed, results), strict=True))
    return list(map(read, jaxpr.outvars))


def _applied(equation: core.JaxprEqn, within: core.Jaxpr, inputs: list[Any]) -> Sequence[object]:
    primitive, params = equation.primitive, equation.params
    if (body := called(equation)) is not None:
        return _evaluated(body, inputs)
    if primitive.name == "scan":
        constants, carried = scan_layout(equation)

        def step(carry: list[Any], sliced: list[Any]) -> tuple[list[Any], list[Any]]:
            results = _evaluated(params["jaxpr"], [*inputs[:constants], *carry, *sliced])
            return results[:carried], results[carried:]

        first = constants + carried
        carry, stacked = jax.lax.scan(
            step, inputs[constants:first], inputs[first:], params["length"], params["reverse"]
        )
        return [*carry, *stacked]
    if _has_fixed_types(equation):
        inputs = [
            each.astype(float) if getattr(atom.aval, "dtype", None) == np.float64 else each
            for each, atom in zip(inputs, equation.invars, strict=True)
        ]
        variables = [core.Var(atom.aval) for atom in equation.invars]
        return piece(within, variables, [equation.replace(invars=[*variables])], equation.outvars)(*inputs)
    narrow = {name: _narrowed(each) if isinstance(each, np.dtype) else each for name, each in params.items()}
    if primitive.name == "dot_general":
        # By default a recent NVIDIA card keeps only 10 bits of each factor.
        narrow["precision"] = (jax.lax.Precision.HIGHEST,) * 2
    results = primitive.bind(*inputs, **narrow)
    return results if primitive.multiple_results else [results]


def _has_fixed_types(equation: core.JaxprEqn) -> bool:
    """Loops, branches, callbacks and the like stay in double precision."""
    return (
        equation.primitive.name == "bitcast_convert_type"
        or any(kind_of(atom) == "c" for atom in (*equation.invars, *equation.outvars))
        or any(True for _ in core.jaxprs_in_params(equation.params))
        or any(map(callable, equation.params.values()))
    )

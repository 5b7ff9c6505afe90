"""Adds a function's vector over the subjects without forming it for each of them.

An estimating function mostly ends in a scalar times a vector, as in (y − μ) x. With the scalar moved into the
weights the sum is a matrix product, and its Jacobian needs no array of subjects × equations × parameters.
If the vector marks the subject's group, the sum takes one addition a subject.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from eqsolve._jax.arrays import by_row
from eqsolve._jax.jaxprs import Atom, depending_on, dtype_of, kind_of, piece, shape_of, size_of, unnamed
from eqsolve._jax.rewriting import simplified
from eqsolve._jax.runtime import is_plain

_LINEAR = {"add", "sub", "neg", "concatenate", "stack", "reshape", "squeeze", "transpose", "broadcast_in_dim"}
_RELABELLING = {"broadcast_in_dim", "reshape", "squeeze"}
# Up to so many groups, a batch of resamples multiplies by indicators faster than it scatters.
_FEW_GROUPS = 40


class _Weights(NamedTuple):
    """`selected` marks the subjects that a `where` keeps, and `present` those with any weight."""

    values: jax.Array
    selected: jax.Array | None
    present: jax.Array | None


_Values = Mapping[core.Var, jax.Array]
_Total = Callable[[_Values, _Weights], jax.Array]


class Summation:
    """The sum of a jaxpr's first result. `of_row` are the arguments that hold one subject's data.

    `factors` is the function with more results, from which `total` makes the sum.
    """

    def __init__(self, closed: core.ClosedJaxpr, of_row: Collection[int]) -> None:
        self._jaxpr = jaxpr = closed.jaxpr
        self._makers = {variable: equation for equation in jaxpr.eqns for variable in equation.outvars}
        own = {jaxpr.invars[at] for at in of_row}
        self._of_row, self._moving = depending_on(jaxpr, own), depending_on(jaxpr, set(jaxpr.invars) - own)
        self._needed: dict[core.Var, None] = {}
        self._total = self._sum(jaxpr.outvars[0])
        inputs, outputs = [*jaxpr.constvars, *jaxpr.invars], [*jaxpr.outvars, *self._needed]
        self._run, self._constants = piece(jaxpr, inputs, jaxpr.eqns, outputs), closed.consts

    @property
    def of_factors(self) -> core.ClosedJaxpr:
        """The part of the function that the sum needs."""
        return core.ClosedJaxpr(
            simplified(self._jaxpr.replace(outvars=[*self._needed], debug_info=unnamed(self._jaxpr))),
            self._constants,
        )

    def factors(self, *arguments: object) -> tuple[list[jax.Array], list[jax.Array]]:
        results, count = self._run(*self._constants, *arguments), len(self._jaxpr.outvars)
        return results[:count], results[count:]

    def total(self, factors: list[jax.Array], weights: jax.Array, *, masked: bool) -> jax.Array:
        """The weighted sum.

        If `masked`, it leaves out subjects without weight, whose terms may be undefined.
        """
        values = dict(zip(self._needed, factors, strict=True))
        return self._total(values, _Weights(weights, None, weights != 0 if masked else None))

    def _is_factored(self, atom: Atom) -> bool:
        if (equation := self._maker(atom)) is None or size_of(atom) < 2 or kind_of(atom) != "f" or is_plain():
            return False
        name = equation.primitive.name
        if self._position(equation) is not None:
            return True
        if _is_linear(equation) or (name == "select_n" and self._is_choice(equation)):
            return any(map(self._is_factored, equation.invars))
        return self._scaling(equation) is not None or self._is_product(equation)

    def _maker(self, atom: Atom) -> core.JaxprEqn | None:
        return self._makers.get(atom) if isinstance(atom, core.Var) else None

    def _scalar(self, atom: Atom) -> Atom | None:
        """The one number that `atom` is, or repeats."""
        if size_of(atom) == 1:
            return atom
        equation = self._maker(atom)
        return (
            self._scalar(equation.invars[0]) if equation and equation.primitive.name in _RELABELLING else None
        )

    def _scaling(self, equation: core.JaxprEqn) -> tuple[Atom, Atom] | None:
        """The scalar and the vector of a product or a quotient."""
        orders = {"mul": (1, 0), "div": (1,)}.get(equation.primitive.name, ())
        for at in orders:
            scalar, vector = self._scalar(equation.invars[at]), equation.invars[1 - at]
            if scalar is not None and shape_of(vector) == shape_of(equation.outvars[0]):
                return scalar, vector
        return None

    def _position(self, equation: core.JaxprEqn) -> Atom | None:
        """Where the 1 is, if this makes a long vector of indicators from `code == arange(count)`."""
        if equation.primitive.name != "convert_element_type" or size_of(equation.outvars[0]) <= _FEW_GROUPS:
            return None
        test = self._maker(equation.invars[0])
        if test is None or test.primitive.name != "eq" or len(shape_of(test.outvars[0])) != 1:
            return None
        for code, codes in test.invars, test.invars[::-1]:
            counting = self._maker(codes)
            if counting and counting.primitive.name == "iota" and dtype_of(codes) in ("int32", "int64"):
                return self._scalar(code)
        return None

    def _is_choice(self, equation: core.JaxprEqn) -> bool:
        which = equation.invars[0]
        return len(equation.invars) == 3 and kind_of(which) == "b" and self._scalar(which) is not None

    def _is_product(self, equation: core.JaxprEqn) -> bool:
        """Whether it multiplies two arrays that are each smaller than the result, or of which one is data."""
        if any(kind_of(atom) != "f" for atom in equation.invars):
            return False
        if equation.primitive.name == "dot_general":
            return not equation.params["dimension_numbers"][1][0]
        shapes = [shape_of(atom) for atom in (*equation.invars, *equation.outvars)]
        return equation.primitive.name == "mul" and len(set(shapes)) == 3 and all(shapes)

    def _read(self, atom: Atom) -> Callable[[_Values, _Weights], jax.Array]:
        """The atom for each subject, with 0 for those left out."""
        if isinstance(atom, core.Literal):
            return lambda values, weights: jnp.broadcast_to(atom.val, (len(weights.values), *shape_of(atom)))
        self._needed[atom] = None

        def read(values: _Values, weights: _Weights) -> jax.Array:
            # Data are finite for absent subjects too, and unmasked they are shared by a batch of resamples.
            masks = weights.selected, weights.present if atom in self._moving else None
            return _masked(values[atom], *masks)

        return read

    def _sum(self, atom: Atom) -> _Total:
        if isinstance(atom, core.Var) and atom not in self._of_row and size_of(atom) > 1:
            return self._sum_of_shared(atom)
        if not self._is_factored(atom):
            read = self._read(atom)
            return lambda values, weights: jnp.tensordot(_used(weights), read(values, weights), 1)
        equation = self._maker(atom)
        assert equation is not None
        if (position := self._position(equation)) is not None:
            code = self._read(position)
            return lambda values, weights: jax.ops.segment_sum(
                _used(weights), code(values, _unmasked(weights)).ravel(), size_of(atom)
            )
        if _is_linear(equation):
            inputs = [core.Var(each.aval.update(weak_type=False)) for each in equation.invars]
            step = piece(self._jaxpr, inputs, [equation.replace(invars=[*inputs])], equation.outvars)
            parts = [self._sum(each) for each in equation.invars]
            return lambda values, weights: step(*(part(values, weights) for part in parts))[0]
        if equation.primitive.name == "select_n":
            return self._sum_of_choice(equation)
        if (scaling := self._scaling(equation)) is None:
            return self._sum_of_product(equation)
        scalar, vector = self._read(scaling[0]), self._sum(scaling[1])
        apply = jnp.divide if equation.primitive.name == "div" else jnp.multiply

        def scaled(values: _Values, weights: _Weights) -> jax.Array:
            factors = scalar(values, _unmasked(weights)).ravel()
            return vector(values, weights._replace(values=apply(weights.values, factors)))

        return scaled

    def _sum_of_shared(self, variable: core.Var) -> _Total:
        self._needed[variable] = None

        def total(values: _Values, weights: _Weights) -> jax.Array:
            used = _used(weights)
            is_unused = False if weights.selected is None else ~weights.selected.any()
            return used.sum() * jnp.where(is_unused, 0.0, values[variable][0])

        return total

    def _sum_of_choice(self, equation: core.JaxprEqn) -> _Total:
        scalar = self._scalar(equation.invars[0])
        assert scalar is not None
        which, cases = self._read(scalar), [self._sum(case) for case in equation.invars[1:]]

        def total(values: _Values, weights: _Weights) -> jax.Array:
            chosen = which(values, _unmasked(weights)).ravel()
            within = True if weights.selected is None else weights.selected
            no, yes = (weights._replace(selected=each & within) for each in (~chosen, chosen))
            return cases[0](values, no) + cases[1](values, yes)

        return total

    def _sum_of_product(self, equation: core.JaxprEqn) -> _Total:
        first, second = map(self._read, equation.invars)

        def total(values: _Values, weights: _Weights) -> jax.Array:
            pair = [first(values, weights), second(values, weights)]
            smaller = int(pair[1].size < pair[0].size)
            pair[smaller] = pair[smaller] * by_row(_used(weights), pair[smaller])
            if equation.primitive.name == "mul":
                return jnp.einsum("n...,n...->...", *pair)
            summed = [(0, *(axis + 1 for axis in axes)) for axes in equation.params["dimension_numbers"][0]]
            return jnp.tensordot(pair[0], pair[1], summed)

        return total


def _is_linear(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name == "convert_element_type":
        return equation.params["new_dtype"] == dtype_of(equation.invars[0])
    return equation.primitive.name in _LINEAR


def _masked(values: jax.Array, *masks: jax.Array | None) -> jax.Array:
    for mask in masks:
        values = values if mask is None else jnp.where(by_row(mask, values), values, 0.0)
    return values


def _unmasked(weights: _Weights) -> _Weights:
    return _Weights(weights.values, None, None)


def _used(weights: _Weights) -> jax.Array:
    return _masked(weights.values, weights.selected, weights.present)

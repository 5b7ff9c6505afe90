"""A formula's linear predictor as a function of the missing values.

Each column of the design is a product of its factors' columns.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, reduce
from operator import mul
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._missing_data.columns import Filled
from eqsolve.models._missing_data.factors import Coded, Numbers
from eqsolve.models._missing_data.formulas import terms_of
from eqsolve.models._missing_data.variables import Variable


class _Piece(NamedTuple):
    """One column of one factor."""

    coded: Coded
    position: int


class Terms:
    """`reads` are the incomplete variables in the formula, and `normals` the normal ones among them.

    It `is_linear` if, given the rest, the predictor is linear in `normals`.
    """

    def __init__(
        self, formula: str, incomplete: Sequence[Variable], data: pd.DataFrame, key: str | None = None
    ) -> None:
        self.design = design = eq.Design(formula, data)
        self.key, matrix = key or f"the terms of {design.response}", design.values(data)
        gappy = np.isnan(matrix).any(axis=0)
        self._complete = 1.0 - gappy
        self._products = _products(formula, np.flatnonzero(gappy), incomplete, data)
        factors = list(dict.fromkeys(each.coded for pieces in self._products.values() for each in pieces))
        self.reads = list(dict.fromkeys(each for coded in factors for each in coded.reads))
        self.normals = list(dict.fromkeys(each for coded in factors for each in coded.normals))
        self._normal_pieces = {
            at: found
            for at, pieces in self._products.items()
            if (found := [each for each in pieces if each.coded.normals])
        }
        self.is_linear = all(
            len(pieces) == 1 and pieces[0].coded.is_variable for pieces in self._normal_pieces.values()
        )
        self.columns: dict[str, eq.Column] = {self.key: Filled(design, gappy)}
        self.columns |= {each.key: each.design for each in factors if not each.is_variable}

    def values(self, row: eq.Row, numbers: Numbers) -> Array:
        """The subject's row of the design."""
        places = np.eye(len(self._complete))[list(self._products)]
        return (
            self._complete * row[self.key] + _multiplied(list(self._products.values()), row, numbers) @ places
        )

    def at_means(self, coefficients: Array, row: eq.Row) -> Array:
        """The predictor with each column's mean in its gaps."""
        return coefficients @ row[self.key]

    def without_normals(self, coefficients: Array, row: eq.Row, numbers: Numbers) -> Array:
        """The sum of the terms that have no incomplete normal variable."""
        grouped = {at: pieces for at, pieces in self._products.items() if at not in self._normal_pieces}
        complete = coefficients @ (self._complete * row[self.key])
        return complete + self._sum(grouped, coefficients, row, numbers) if grouped else complete

    def predictor(self, coefficients: Array, row: eq.Row, numbers: Numbers) -> Array:
        rest = self.without_normals(coefficients, row, numbers)
        products = {at: self._products[at] for at in self._normal_pieces}
        return rest + self._sum(products, coefficients, row, numbers) if products else rest

    def slopes(self, coefficients: Array, row: eq.Row, numbers: Numbers, order: Sequence[Variable]) -> Array:
        """What multiplies each of these normal variables, if the predictor `is_linear`."""
        places = np.zeros((len(self._complete), len(order)))
        for at, (piece,) in self._normal_pieces.items():
            places[at, order.index(piece.coded.reads[0])] = 1.0
        partners = {
            at: [each for each in self._products[at] if not each.coded.normals] for at in self._normal_pieces
        }
        if not any(partners.values()):
            return coefficients @ places
        factors = _multiplied(list(partners.values()), row, numbers)
        return (self._chosen(coefficients, list(partners)) * factors) @ places[list(partners)]

    def _chosen(self, coefficients: Array, positions: list[int]) -> Array:
        return coefficients @ np.eye(len(self._complete))[:, positions]

    def _sum(
        self, products: Mapping[int, Sequence[_Piece]], coefficients: Array, row: eq.Row, numbers: Numbers
    ) -> Array:
        return self._chosen(coefficients, list(products)) @ _multiplied(list(products.values()), row, numbers)


def _multiplied(products: Sequence[Sequence[_Piece]], row: eq.Row, numbers: Numbers) -> Array:
    factors = dict.fromkeys(each.coded for pieces in products for each in pieces)
    values = {coded: coded.values(row, numbers) for coded in factors}
    columns = [[values[coded][at : at + 1] for coded, at in pieces] or [jnp.ones(1)] for pieces in products]
    return jnp.concatenate([reduce(mul, each) for each in columns])


def _products(
    formula: str, positions: np.ndarray, incomplete: Sequence[Variable], data: pd.DataFrame
) -> dict[int, list[_Piece]]:
    """The pieces of the design's columns at these positions."""
    design = eq.Design(formula, data)
    factors = {factor.text: factor for term in terms_of(formula, data) for factor in term}

    @cache
    def coding(label: str, every_level: bool) -> Coded:
        return Coded(factors[label], factors[label].design(data, every_level=every_level), incomplete, data)

    every_product = design.products
    products = {
        at: [_Piece(coding(label, every_level), own) for label, own, every_level in every_product[at]]
        for at in positions.tolist()
    }
    for at, product in products.items():
        values = np.prod([coded.design.values(data)[:, each] for coded, each in product], axis=0)
        if not np.allclose(values, design.values(data)[:, at], rtol=1e-9, atol=0, equal_nan=True):
            raise eq.DataError(
                f"The term {design.labels[at]!r} has gaps and is not a plain product of its factors, so they "
                "cannot be integrated out. Write it as one, or store it as a column."
            )
    return products

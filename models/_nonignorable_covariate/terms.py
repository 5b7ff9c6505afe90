"""A formula's terms, split into the instrument's, the incomplete covariates' and the rest.

The pseudo-likelihood pairs one subject's covariates with another's instrument, so it needs them apart.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq


class _Part(eq.Column):
    """Some columns of a design matrix."""

    def __init__(self, design: eq.Design, positions: np.ndarray) -> None:
        self.variables = tuple(name for name in design.variables if design.involves([name])[positions].any())
        self._design, self._positions, self.stateful = design, positions, design.stateful

    def values(self, data: pd.DataFrame) -> np.ndarray:
        return self._design.values(data)[:, self._positions]

    def traced(self, data: Mapping[str, Array]) -> Array:
        return self._design.traced(data)[:, self._positions]


class Terms:
    """A linear predictor: coefficients × (complete terms, incomplete covariates, instrument terms).

    Coefficients follow `labels`, which is that order. `u` is the vector of all incomplete covariates.
    """

    def __init__(self, design: eq.Design, instruments: Sequence[str], incomplete: Sequence[str]) -> None:
        labels = np.array(design.labels, dtype=object)
        of_instrument, of_incomplete = design.involves(instruments), design.involves(design.incomplete)
        others = [name for name in design.variables if name not in instruments]
        if (mixed := of_instrument & design.involves(others)).any():
            raise eq.DataError(
                f"The term {labels[mixed][0]!r} combines the instrument with another covariate, and the "
                "method needs them to enter separately. Remove the interaction."
            )
        if odd := [label for label in labels[of_incomplete] if label not in incomplete]:
            raise eq.DataError(
                f"The term {odd[0]!r} is computed from an incomplete covariate, which must enter linearly "
                f"and as its covariate_model names it ({', '.join(incomplete)}). Remove the term, or model "
                "it instead."
            )
        self.complete_labels = list(labels[~of_instrument & ~of_incomplete])
        self.incomplete_labels = list(labels[of_incomplete])
        self.instrument_labels = list(labels[of_instrument])
        self.labels = self.complete_labels + self.incomplete_labels + self.instrument_labels
        self._used, self._size = (
            [incomplete.index(label) for label in self.incomplete_labels],
            len(incomplete),
        )
        self._complete, self._instrument = f"{design.response}: complete", f"{design.response}: instrument"
        parts = {self._complete: ~of_instrument & ~of_incomplete, self._instrument: of_instrument}
        self.columns = {key: _Part(design, np.flatnonzero(kept)) for key, kept in parts.items() if kept.any()}

    def complete(self, row: eq.Row) -> Array:
        return row[self._complete] if self.complete_labels else jnp.zeros(0)

    def instrument(self, row: eq.Row) -> Array:
        return row[self._instrument] if self.instrument_labels else jnp.zeros(0)

    def instrument_values(self, data: pd.DataFrame) -> np.ndarray:
        return self.columns[self._instrument].values(data)

    def regressors(self, row: eq.Row, u: Array) -> Array:
        """The terms other than the instrument's."""
        return jnp.hstack([self.complete(row), *(u[at] for at in self._used)])

    def split(self, coefficients: Array) -> tuple[Array, Array]:
        """The coefficients of `regressors`, and those of `instrument`."""
        at = len(self.labels) - len(self.instrument_labels)
        return coefficients[:at], coefficients[at:]

    def slopes(self, coefficients: Array) -> Array:
        """The coefficient of each entry of `u`."""
        slopes = {at: coefficients[k] for k, at in enumerate(self._used, len(self.complete_labels))}
        return jnp.array([slopes.get(at, 0.0) for at in range(self._size)])

    def parts(self, coefficients: Array, row: eq.Row, u: Array, other: eq.Row) -> tuple[Array, Array]:
        """The part from this subject's covariates, and the part from the instrument of `other`."""
        alpha, beta = self.split(coefficients)
        return dot(self.regressors(row, u), alpha), dot(self.instrument(other), beta)

    def predictor(self, coefficients: Array, row: eq.Row, u: Array) -> Array:
        return jnp.add(*self.parts(coefficients, row, u, row))


def dot(first: Array, second: Array) -> Array:
    """XLA fuses this with its neighbours, unlike a matrix product, which matters in a sum over pairs."""
    return first[0] * second[0] if len(first) == 1 else (first * second).sum()

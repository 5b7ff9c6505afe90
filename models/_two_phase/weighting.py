"""Weights that let validated records stand for everybody (Deville and Särndal, 1992; Breslow et al., 2009).

δ marks a validated record, π is its chance of being one, and A holds auxiliary variables that everybody has.
The inverse probability weight is δ/π. Raking multiplies it by exp(λ'A), so that the weighted totals of A and
of the strata are the whole sample's.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import labelled
from eqsolve.models._two_phase.columns import Auxiliary, KnownByLevel, SelectionTerms
from eqsolve.models._two_phase.selection import Source, is_positive, modelled_rate, selection_model

# The weighted estimator reads the data beside these, so they have names that no ordinary column has.
VALIDATED, _CELL, _RATE, _AUXILIARY = (f"two-phase {name}" for name in ("δ", "cell", "π", "A"))
_NO_WEIGHTS = (
    "No weights for the validated records give the whole sample's totals, for {parameters}: those records "
    "are too few, or too unlike the others. Rake to fewer terms with calibrate=, or use method='ipw'."
)


@dataclass(frozen=True)
class Weights:
    """One subject's functions. With cell frequencies, scaling the weights to fill each cell supplies 1/π.

    Inside an average, they must be a copy that `requires` nothing.
    """

    source: Source
    cell: str | None
    fills_cells: bool
    rakes: bool
    requires: bool = True

    def rate(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """π."""
        if self.source is Source.CELL_FREQUENCIES:
            return sample.mean(lambda other: other[VALIDATED], by=self.cell, empty=0.0)
        return self._given_rate(theta, row)

    def inverse_rate(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """δ/π, with no raking and no requirement."""
        return row[VALIDATED] / jnp.where(row[VALIDATED], self.rate(theta, row, sample), 1.0)

    def _given_rate(self, theta: eq.Theta, row: eq.Row) -> Array:
        given = row[_RATE]
        if self.source is Source.KNOWN_BY_LEVEL:
            return given[1:] @ (given[0] == jnp.arange(len(given) - 1))
        return modelled_rate(theta, given) if self.source is Source.LOGISTIC_MODEL else given

    def _unscaled(self, theta: eq.Theta, row: eq.Row) -> Array:
        if self.source is Source.CELL_FREQUENCIES:
            return row[VALIDATED]
        return row[VALIDATED] / jnp.where(row[VALIDATED], self._given_rate(theta, row), 1.0)

    def _scale(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        mean = sample.mean(lambda other: self._unscaled(theta, other), by=self.cell, empty=0.0)
        if self.requires:
            row.require(
                mean > 0,
                "A cell has nobody validated, so inverse probability weights are not defined. Merge strata "
                "with strata=, or model the selection with selection=.",
                cell=self.cell,
            )
        return jnp.where(is_positive(mean), mean, 1.0)

    def tilt(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """A function whose sum is concave in λ, and greatest where the totals match."""
        self._scale(theta, row, sample)
        return self._log_factor(theta, row, sample)

    def _log_factor(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        return row[_AUXILIARY] @ theta["raking"] - sample.log_mean_exp(
            lambda other: other[_AUXILIARY] @ theta["raking"],
            by=self.cell,
            weight=lambda other: self._unscaled(theta, other),
            empty=0.0,
        )

    def two_phase(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """The weight."""
        weight = self._unscaled(theta, row)
        if self.fills_cells:
            weight /= self._scale(theta, row, sample)
        if self.rakes:
            weight *= jnp.exp(jnp.where(row[VALIDATED], self._log_factor(theta, row, sample), 0.0))
        return weight


@dataclass(frozen=True)
class Weighting:
    """The columns behind the weights. `rates` are known, or a model's terms; None takes the `cells`' own."""

    validated: eq.Column
    cells: eq.Column
    rates: eq.Column | None = None
    auxiliary: Auxiliary | None = None

    @classmethod
    def of(cls, fit: eq.Fit) -> Weighting | None:
        """A fit's weighting, or None if it has none."""
        columns: Mapping[str, Any] = fit.derived_columns
        return cls(*map(columns.get, (VALIDATED, _CELL, _RATE, _AUXILIARY))) if VALIDATED in columns else None  # type: ignore[arg-type]

    @classmethod
    def unraked(cls, fit: eq.Fit) -> Weighting | None:
        return (weighting := cls.of(fit)) and replace(weighting, auxiliary=None)

    @property
    def weights(self) -> Weights:
        rakes, cell = bool(self.auxiliary and self.auxiliary.labels), _CELL if self.cells.variables else None
        if self.rates is None:
            return Weights(Source.CELL_FREQUENCIES, cell, True, rakes)
        sources = {SelectionTerms: Source.LOGISTIC_MODEL, KnownByLevel: Source.KNOWN_BY_LEVEL}
        return Weights(sources.get(type(self.rates), Source.KNOWN), cell, self.auxiliary is not None, rakes)

    def before(self, estimator: eq.Estimator, report: list[str] | None = None) -> eq.Estimator:
        """The estimator in a stack, after the steps that the weights need."""
        steps = (
            [selection_model(self.rates, self.validated)] if isinstance(self.rates, SelectionTerms) else []
        )
        if self.auxiliary and self.auxiliary.labels:
            init = {"raking": labelled("raking", self.auxiliary.labels)}
            steps.append(eq.Likelihood(self.weights.tilt, init, pseudo=True, failure=_NO_WEIGHTS))
        return eq.stack(*steps, estimator, report=report or estimator, columns=self.columns)

    @property
    def columns(self) -> dict[str, eq.Column]:
        given = {VALIDATED: self.validated, _CELL: self.cells, _RATE: self.rates, _AUXILIARY: self.auxiliary}
        return {name: column for name, column in given.items() if column}

    def applied_where_defined(self, estimator: eq.Estimator) -> eq.Estimator:
        """For one that leaves out the cells with nobody validated."""
        return self.before(estimator.weighted_by(self.weights.inverse_rate))

    def applied(self, estimator: eq.Estimator, report: list[str] | None = None) -> eq.Estimator:
        return self.before(estimator.weighted_by(self.weights.two_phase), report)

"""Selection into the validation set: π(y, V) from cell frequencies, a logistic model or known values.

δ marks a validated record, one with every incomplete variable. V is its stratum, and y the level of the
always-observed outcome (or of its surrogate), which functions read as `row["phase_one"]`.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

import eqsolve as eq
from eqsolve.models._common.arguments import labelled
from eqsolve.models._common.families import bernoulli
from eqsolve.models._two_phase.columns import SelectionTerms

_NO_ESTIMATE = (
    "The model of being validated has no estimate for {parameters}: some group has nobody validated, or "
    "everybody, or the term repeats others. Merge rare categories, or give strata= or a simpler selection=."
)


def validated(row: eq.Row) -> Array:
    return row["validated"]


def selection_loglik(theta: eq.Theta, row: eq.Row) -> Array:
    """The logistic regression of δ on what is always observed."""
    terms = row["selection_terms"]
    # NaN sends a simulated data set to a fit of its own, if it has a gap in a group that the first had whole.
    counted = jnp.where(terms[-1] > validated(row), jnp.nan, 1 - terms[-1])
    return counted * bernoulli(validated(row), terms[:-1] @ theta["selection"])


def selection_model(
    terms: SelectionTerms, chosen: eq.Column, prefix: str | None = "selection"
) -> eq.Estimator:
    columns = {"selection_terms": terms, "validated": chosen}
    init = {"selection": labelled(prefix, terms.labels)}
    return eq.Likelihood(selection_loglik, init, columns=columns, failure=_NO_ESTIMATE)


def modelled_rate(theta: eq.Theta, terms: Array) -> Array:
    return jnp.where(terms[..., -1] == 1, 1.0, jax.nn.sigmoid(terms[..., :-1] @ theta["selection"]))


class Source(Enum):
    """Where π comes from."""

    CELL_FREQUENCIES = auto()
    LOGISTIC_MODEL = auto()
    # One column with each subject's own probability, or one for each level of the outcome.
    KNOWN = auto()
    KNOWN_BY_LEVEL = auto()


@dataclass(frozen=True)
class Selection:
    """π for an outcome with `levels` levels."""

    source: Source
    levels: int

    def level(self, row: eq.Row) -> Array:
        """The subject's level, as indicators."""
        return 1.0 * (row["phase_one"] == jnp.arange(self.levels))

    def counts(self, sample: eq.Sample) -> Array:
        """The weighted numbers of subjects, and of validated subjects, at each level in this stratum."""
        return sample.total(
            lambda other: jnp.outer(jnp.array([1.0, validated(other)]), self.level(other)), by="V"
        )

    def rates(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """π(y, V) at each level y. A cell with nobody in it gets the overall rate of its stratum."""
        if self.source is Source.LOGISTIC_MODEL:
            return modelled_rate(theta, row["selection_at_levels"])
        if self.source is Source.KNOWN_BY_LEVEL:
            return row[[f"known_{level}" for level in range(self.levels)]]
        subjects, chosen = self.counts(sample)
        if self.source is Source.KNOWN:
            chosen = sample.total(lambda other: self.level(other) * other["known_0"], by="V")
        occupied = subjects > 0
        return jnp.where(occupied, chosen, chosen.sum()) / jnp.where(
            occupied, subjects, subjects.sum() + ~occupied.any()
        )

    def own_rate(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """π at the subject's own level."""
        if self.source is Source.LOGISTIC_MODEL:
            return modelled_rate(theta, row["selection_terms"])
        return (
            row["known_0"]
            if self.source is Source.KNOWN
            else self.rates(theta, row, sample) @ self.level(row)
        )

    def warn_of_lost_strata(
        self, theta: eq.Theta, row: eq.Row, sample: eq.Sample, unless: ArrayLike = False
    ) -> None:
        row.warn_unless(
            (self.own_rate(theta, row, sample) > 0) | unless,
            "A cell has nobody validated, so its stratum's terms are left out of the fit. Merge strata with "
            "strata= to keep them.",
            cell=["phase_one", "V"] if self.source is Source.CELL_FREQUENCIES else None,
        )


def is_positive(rates: Array) -> Array:
    """A rate is 0 whatever the parameters are, so the engine need not look for a jump here."""
    return jax.lax.stop_gradient(rates) > 0


def log_ratio(rates: Array) -> tuple[Array, Array]:
    """log(rates[1] / rates[0]), and whether it is finite. Where it is not, the value is 0."""
    finite = is_positive(rates).all()
    safe = jnp.where(finite, rates, 1.0)
    return jnp.log(safe[1] / safe[0]), finite

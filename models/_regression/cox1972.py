"""Cox's (1972) partial likelihood, and Breslow's cumulative hazard.

S is the sum of the risks exp(x'β) of those at risk at a subject's time, and D that of the d events then. An
event's term is x'β − log S with Breslow's ties, and x'β − Σₖ log(S − kD/d) / d with Efron's, for k < d.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import eqsolve as eq
from eqsolve.models._regression.ties import mean_inverse_remaining, mean_log_remaining


class _RiskSet(NamedTuple):
    """S, with risks relative to exp(`centre`); D/S; and d."""

    centre: Array
    everyone: Array
    share: Array
    events: Array


@dataclass(frozen=True)
class PartialLikelihood:
    """`strata` names the columns of the strata, and `at_risk` those of the times.

    Any `origin` of the covariates cancels. One near them keeps rounding small.
    """

    strata: tuple[str, ...]
    at_risk: tuple[str, ...]
    is_efron: bool
    origin: np.ndarray

    def log_risk(self, theta: eq.Theta, row: eq.Row) -> Array:
        return (row["X"] - self.origin) @ theta["beta"]

    def _centre(self, theta: eq.Theta, sample: eq.Sample) -> Array:
        """This cancels too, and keeps the risks within range."""
        return jax.lax.stop_gradient((sample.mean(lambda other: other["X"]) - self.origin) @ theta["beta"])

    def _risk_set(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> _RiskSet:
        centre = self._centre(theta, sample)

        def risk(other: eq.Row) -> Array:
            return jnp.exp(self.log_risk(theta, other) - centre)

        def is_event(other: eq.Row) -> Array:
            return other["event"]

        everyone = sample.total(risk, self.strata, at_risk=self.at_risk)
        tied = sample.total(risk, self.strata, is_event, tied_in="time") if self.is_efron else everyone
        events = sample.count(self.strata, is_event, tied_in="time") if self.is_efron else row["event"]
        # A row that is censored, or left out of a resample, may have nobody at risk.
        has_events = events * row["event"] * jax.lax.stop_gradient(everyone) != 0
        everyone, tied, events = (jnp.where(has_events, each, 1.0) for each in (everyone, tied, events))
        return _RiskSet(centre, everyone, tied / everyone, events)

    def loglik(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        centre, everyone, share, events = self._risk_set(theta, row, sample)
        ties = mean_log_remaining(share, events) if self.is_efron else 0.0
        return row["event"] * (self.log_risk(theta, row) - centre - jnp.log(everyone) - ties)

    def hazard(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample, reference: np.ndarray) -> Array:
        """The subject's part in the cumulative hazard at covariates `reference`, times the total weight."""
        centre, everyone, share, events = self._risk_set(theta, row, sample)
        ties = mean_inverse_remaining(share, events) if self.is_efron else 1.0
        total = sample.total(lambda other: 1.0)
        return (
            row["event"]
            * total
            * ties
            / everyone
            * jnp.exp((reference - self.origin) @ theta["beta"] - centre)
        )

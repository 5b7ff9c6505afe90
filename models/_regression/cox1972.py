"""Cox's (1972) partial likelihood, and Breslow's cumulative hazard.

S is the sum of the risks exp(x'β) of those at risk at a subject's time, and D that of the d events then. An
event's term is x'β − log S with Breslow's ties, and x'β − Σₖ log(S − kD/d) / d with Efron's, for k < d.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import eqsolve as eq
from eqsolve.models._regression.ties import mean_inverse_remaining, mean_log_remaining
from eqsolve.models._survival.kaplan1958 import ProductLimit


class _RiskSet(NamedTuple):
    """S, with risks relative to exp(`centre`); D/S; and d."""

    centre: Array
    everyone: Array
    share: Array
    events: Array


def _is_event(row: eq.Row) -> Array:
    return row["event"]


def _powers(x: Array | float) -> Array:
    return jnp.array([1.0, x, x**2, x**3, x**4])


@dataclass(frozen=True)
class PartialLikelihood:
    """`strata` names the columns of the strata, and `at_risk` those of the times.

    Any `origin` of the covariates cancels. One near them keeps rounding small. With a `drift`, the
    coefficients are β + γ g(t) for that transform g of time, to fourth order in γ, which is all that a score
    test needs, even with Firth's penalty.
    """

    strata: tuple[str, ...]
    at_risk: tuple[str, ...]
    is_efron: bool
    origin: np.ndarray
    drift: str | None = None

    def log_risk(self, theta: eq.Theta, row: eq.Row) -> Array:
        return (row["X"] - self.origin) @ theta["beta"]

    def _centre(self, theta: eq.Theta, sample: eq.Sample) -> Array:
        """This cancels too, and keeps the risks within range."""
        return jax.lax.stop_gradient((sample.mean(lambda other: other["X"]) - self.origin) @ theta["beta"])

    def _sums(
        self, theta: eq.Theta, sample: eq.Sample, factor: Callable[[eq.Row], Array | float]
    ) -> tuple[Array, Array]:
        """Of the risks times a factor: over those at risk, and over the tied events."""
        centre = self._centre(theta, sample)

        def risk(other: eq.Row) -> Array:
            return jnp.exp(self.log_risk(theta, other) - centre) * factor(other)

        everyone = sample.total(risk, self.strata, at_risk=self.at_risk)
        return everyone, sample.total(
            risk, self.strata, _is_event, tied_in="time"
        ) if self.is_efron else everyone

    def _drifting(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """x'γ."""
        return (row["X"] - jax.lax.stop_gradient(sample.mean(lambda other: other["X"]))) @ theta["drift"]

    def _clock(self, row: eq.Row, sample: eq.Sample) -> Array:
        """g(t), less its mean over the events."""

        def transformed(other: eq.Row) -> Array:
            if self.drift == "km":
                return 1 - ProductLimit((), self.at_risk).just_before(other, sample.at(other))[0]
            return (
                other["time"]
                if self.drift == "identity"
                else jnp.log(jnp.where(other["event"], other["time"], 1.0))
            )

        return jax.lax.stop_gradient(transformed(row) - sample.mean(transformed, where=_is_event))

    def _risk_set(
        self, theta: eq.Theta, row: eq.Row, sample: eq.Sample, clock: Array | float = 0.0
    ) -> _RiskSet:
        centre = self._centre(theta, sample)
        if self.drift:
            series = _powers(clock) / np.array([1, 1, 2, 6, 24])
            sums = self._sums(theta, sample, lambda other: _powers(self._drifting(theta, other, sample)))
            everyone, tied = (each @ series for each in sums)
        else:
            everyone, tied = self._sums(theta, sample, lambda other: 1.0)
        events = sample.count(self.strata, _is_event, tied_in="time") if self.is_efron else row["event"]
        # A row that is censored, or left out of a resample, may have nobody at risk.
        has_events = events * row["event"] * jax.lax.stop_gradient(everyone) != 0
        everyone, tied, events = (jnp.where(has_events, each, 1.0) for each in (everyone, tied, events))
        return _RiskSet(centre, everyone, tied / everyone, events)

    def loglik(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        clock = self._clock(row, sample) if self.drift else 0.0
        centre, everyone, share, events = self._risk_set(theta, row, sample, clock)
        ties = mean_log_remaining(share, events) if self.is_efron else 0.0
        drift = clock * self._drifting(theta, row, sample) if self.drift else 0.0
        return row["event"] * (self.log_risk(theta, row) + drift - centre - jnp.log(everyone) - ties)

    def schoenfeld(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """An event's covariates, less their mean over its risk set."""
        _, everyone, share, events = self._risk_set(theta, row, sample)
        at_risk, tied = self._sums(theta, sample, lambda other: other["X"] - self.origin)
        ties = mean_inverse_remaining(share, events) if self.is_efron else 1.0
        return row["X"] - self.origin - (at_risk * ties - tied * (ties - 1) / share) / everyone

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

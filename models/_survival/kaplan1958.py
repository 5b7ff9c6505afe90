"""The product-limit estimator (Kaplan and Meier, 1958), which gives cumulative incidence too (Aalen and
Johansen, 1978).

R(t) is the weight at risk at t, and D(t) that of the events then. S(t) is the product of 1 − D/R up to t. An
event at t puts the mass S(t−)/R(t) there, for each unit of its weight. Survival, incidence and restricted
means are all sums over those masses.
"""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

import eqsolve as eq

# A share of the risk set below this is rounding, so everybody has had the event.
_NOBODY = 1e-10


@dataclass(frozen=True)
class ProductLimit:
    """`groups` names the columns of the groups, and `at_risk` those of the times."""

    groups: tuple[str, ...]
    at_risk: tuple[str, ...]

    def _sets(self, row: eq.Row, sample: eq.Sample) -> tuple[Array, Array, Array]:
        """Whether the row has an event that counts, and then R and D."""
        everyone = sample.total(lambda other: 1.0, self.groups, at_risk=self.at_risk)
        events = sample.total(lambda other: other["event"] > 0, self.groups, tied_in="time")
        # A row that is left out of a resample may have nobody at risk.
        counts = (row["event"] > 0) & (jax.lax.stop_gradient(events) != 0)
        return counts, jnp.where(counts, everyone, 2.0), jnp.where(counts, events, 1.0)

    def _factor(self, row: eq.Row, sample: eq.Sample) -> Array:
        """The row's share in log(1 − D/R) at its time, and in the number of times at which D = R."""
        counts, everyone, events = self._sets(row, sample)
        ends = jax.lax.stop_gradient(1 - events / everyone) < _NOBODY
        return counts * jnp.array([jnp.log1p(-jnp.where(ends, 0.0, events / everyone)), ends]) / events

    def just_before(self, row: eq.Row, sample: eq.Sample) -> tuple[Array, Array]:
        """S(t−) at the row's own time, and whether its group's curve ever reaches 0."""

        def factor(other: eq.Row) -> Array:
            return self._factor(other, sample.at(other))

        whole = sample.total(factor, self.groups)
        log_share, ends = whole - sample.total(factor, self.groups, at_risk="time")
        has_ended, will_end = jax.lax.stop_gradient(jnp.array([ends, whole[1]])) > 0.5
        return jnp.where(has_ended, 0.0, jnp.exp(log_share)), will_end

    def mass(self, row: eq.Row, sample: eq.Sample) -> tuple[Array, Array]:
        """The row's mass, and whether its curve reaches 0.

        The mass is multiplied by the total weight, so that a sum of masses is a mean over everybody.
        """
        (counts, everyone, _), (share, will_end) = self._sets(row, sample), self.just_before(row, sample)
        return counts * share / everyone * sample.total(lambda other: 1.0), will_end

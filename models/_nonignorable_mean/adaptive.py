"""The adaptive estimators of Morikawa & Kim, with which Liu, Li & Qin compare theirs.

With O = exp(α* + x'β + γY), e = 1 − D(1 + O) and E₁ the respondents' mean given x, they solve

    e E₁[O (1, x, Y)] / E₁[O(1 + O)] = 0   and   D(1 + O)Y + e E₁[O(1 + O)Y] / E₁[O(1 + O)] = μ.

e has mean 0 given x, so a wrong E₁ costs efficiency but not consistency.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.nn import sigmoid

import eqsolve as eq
from eqsolve.models._nonignorable_mean.liu2022 import Shares, responded
from eqsolve.models._nonignorable_mean.response import Response

# A subject with no respondent nearby gets the average of all respondents.
_LEAST_KERNEL_WEIGHT = 1e-12


class Moments(NamedTuple):
    """log(E₁[exp(2γY)] / E₁[exp(γY)]), E₁[OY] / E₁[O] and E₁[O²Y] / E₁[O²]."""

    log_ratio: Array
    tilted_mean: Array
    twice_tilted_mean: Array


class _Parts(NamedTuple):
    """O (for respondents), e, and E₁[O] / E₁[O(1 + O)]."""

    odds: Array
    residual: Array
    share: Array
    moments: Moments


class Adaptive:
    """E₁ comes from the respondents' model."""

    def __init__(self, response: Response) -> None:
        self.response = response
        self.columns = response.columns

    def moments(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Moments:
        respondent, tilt = self.response.respondent(theta, row), theta["tilt"]
        self.response.require_accuracy(theta, row, 2 * tilt)
        log_ratio = respondent.cumulant(2 * tilt) - respondent.cumulant(tilt)
        return Moments(log_ratio, respondent.tilted_mean(tilt), respondent.tilted_mean(2 * tilt))

    def missingness_equations(self, held_tilt: float | None) -> eq.Estimator:
        def equations(theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
            _, residual, share, moments = self._parts(theta, row, sample)
            return residual * share * jnp.append(moments.tilted_mean, row["M"])

        def start(theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
            # A gamma response has no E₁[O²] at large tilts.
            twice = sample.mean(
                lambda other: self.response.respondent(theta, other).cumulant(2 * theta["tilt"])
            )
            return {"tilt": jnp.where(jnp.isfinite(twice), theta["tilt"], 0.0)}

        init, pilot = self.response.missingness_init(), self.response.full_likelihood()
        if held_tilt is not None:
            pilot = pilot.using(fixed={"tilt": held_tilt})
        return eq.Equations(equations, init, columns=self.columns, start=start, pilot=pilot)

    def expected_response(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample, shares: Shares) -> Array:
        """The left side of the equation for μ."""
        odds, residual, share, moments = self._parts(theta, row, sample)
        predicted = (
            shares.respondents * share * moments.tilted_mean
            + shares.nonrespondents * (1 - share) * moments.twice_tilted_mean
        )
        return (
            responded(row) * (shares.respondents + shares.nonrespondents * odds) * row["y"]
            + residual * predicted
        )

    def _parts(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> _Parts:
        baseline, moments = self.response.baseline(theta, row), self.moments(theta, row, sample)
        odds = jnp.exp(responded(row) * (baseline + theta["tilt"] * row["y"]))
        return _Parts(odds, 1 - responded(row) * (1 + odds), sigmoid(-baseline - moments.log_ratio), moments)


class KernelAdaptive(Adaptive):
    """E₁ is an average of the respondents, with a normal product kernel and Scott's bandwidth."""

    def __init__(self, response: Response, data: pd.DataFrame, bandwidth: float) -> None:
        super().__init__(response)
        if not response.variables:
            raise eq.DataError("The kernel average needs a covariate. Add one, or use method='adaptive'.")
        covariates = eq.Design("0 + " + " + ".join(map(eq.Design.quote, response.variables)), data)
        self.columns = response.columns | {"K": covariates}
        continuous = sum(len(np.unique(column)) > 2 for column in covariates.values(data).T)
        self._power, self._bandwidth = -1 / (4 + continuous), bandwidth

    def moments(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Moments:
        def average(f: Callable[[eq.Row], Array]) -> Array:
            return sample.mean(f, where=responded)

        centre, level = average(lambda other: other["K"]), average(lambda other: other["y"])
        spread = jnp.sqrt(average(lambda other: (other["K"] - centre) ** 2))
        scale = 1 / (self._bandwidth * spread * sample.total(responded) ** self._power)

        def kernel(other: eq.Row) -> Array:
            return jnp.exp(-jnp.sum((other["K"] * scale - row["K"] * scale) ** 2) / 2) + _LEAST_KERNEL_WEIGHT

        def powers(other: eq.Row) -> Array:
            factor = jnp.exp(theta["tilt"] * (other["y"] - level))
            return jnp.array([factor, factor * other["y"], factor**2, factor**2 * other["y"]])

        once, once_y, twice, twice_y = sample.mean(powers, where=responded, weight=kernel)
        return Moments(jnp.log(twice / once) + theta["tilt"] * level, once_y / once, twice_y / twice)

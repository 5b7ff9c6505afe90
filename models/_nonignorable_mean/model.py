"""`NonignorableMean`: its arguments, and the estimator that it makes of `liu2022`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from math import inf, isfinite, log
from numbers import Real
from typing import Any

import pandas as pd
from jax import Array
from jax.scipy.special import logit

import eqsolve as eq
from eqsolve.models._common.arguments import choose, outcome_column
from eqsolve.models._nonignorable_mean.adaptive import Adaptive, KernelAdaptive
from eqsolve.models._nonignorable_mean.density import RespondentDensity
from eqsolve.models._nonignorable_mean.fit import NonignorableMeanFit
from eqsolve.models._nonignorable_mean.liu2022 import Shares, responded
from eqsolve.models._nonignorable_mean.response import Response

_LINKS = {"gaussian": ("identity", "log"), "binomial": ("logit",), "poisson": ("log",), "gamma": ("log",)}


class NonignorableMean(eq.Model):
    """The mean of a response whose own value affects whether it is missing (Liu, Li and Qin, 2022).

    The log-odds that the response Y is missing are α* + x'β + γY. `params` holds the `mean`, the `tilt` γ,
    and α* and β. A tilt of 0 means that Y is missing at random.

    Args:
        formula: The mean of the response among respondents, such as "y ~ u + z".
        missingness: The covariates x of the missingness model, such as "~ u". A covariate of `formula`
            that is left out here is an instrument.
        variance: The respondents' log-variance (gaussian) or log-dispersion (gamma).
        method: "el" maximises the empirical likelihood. "adaptive" solves estimating equations that need
            only the missingness model to be right, and "adaptive_kernel" uses kernel averages in them.
            "cc" is the respondents' mean.
        family: "gaussian", "binomial", "poisson", "gamma" or a `RespondentDensity`.
        link: "identity" or "log" for a gaussian response, and also "logit" for a `RespondentDensity`.
        tilt: Hold γ at this value, which needs no instrument.
        response_rate: The population's share of respondents, if the two groups were sampled separately.
        bandwidth: Multiplies the bandwidth of "adaptive_kernel".
        event: Which of a binomial response's two values is the event; by default 1, True or the later one.

    Raises:
        IdentificationError: When it is fitted, if no instrument or non-linear term identifies the tilt.

    >>> import numpy as np
    >>> import eqsolve as eq
    >>> rng = np.random.default_rng(0)
    >>> u, z, noise, luck = rng.normal(size=(4, 500))
    >>> data = {"u": u, "z": z, "y": np.where(luck + 1 > (u + z + noise) / 3, u + z + noise, np.nan)}
    >>> fit = eq.models.NonignorableMean("y ~ u + z", missingness="~ u").fit(data)
    >>> fit.labels[:2]
    ('mean', 'tilt')
    """

    fit_class = NonignorableMeanFit

    def __init__(
        self,
        formula: str,
        *,
        missingness: str | None = None,
        variance: str = "~ 1",
        method: str = "el",
        family: str | RespondentDensity = "gaussian",
        link: str | None = None,
        tilt: float | None = None,
        response_rate: float | None = None,
        bandwidth: float | None = None,
        event: Hashable = None,
    ) -> None:
        own_density = isinstance(family, RespondentDensity)
        links = ("identity", "log", "logit") if own_density else _LINKS[choose("family", family, _LINKS)]  # type: ignore[arg-type]
        self.formula, self.missingness, self.variance = formula, missingness, variance
        self.method = choose("method", method, ("el", "adaptive", "adaptive_kernel", "cc"))
        self.family, self.link = family, choose("link for this family", link or links[0], links)
        self.tilt, self.response_rate, self.bandwidth, self.event = tilt, response_rate, bandwidth, event
        if not isinstance(missingness, str) and method != "cc":
            raise eq.DataError(
                'Name the covariates that responding depends on, as in missingness="~ age", or "~ 1" if it '
                "depends on the response alone."
            )
        if not isinstance(variance, str) or (
            family not in ("gaussian", "gamma") and variance.replace(" ", "") != "~1"
        ):
            raise eq.DataError(
                'variance= takes a formula such as "~ age", for the gaussian and gamma families only.'
            )
        if tilt is not None and not (isinstance(tilt, Real) and isfinite(tilt)):
            raise eq.DataError(f"tilt= must be a finite number, not {tilt!r}. Leave it out to estimate it.")
        if response_rate is not None and not (isinstance(response_rate, Real) and 0 < response_rate < 1):
            raise eq.DataError(f"response_rate= is a share strictly between 0 and 1, not {response_rate!r}.")
        if bandwidth is not None and not (
            method == "adaptive_kernel" and isinstance(bandwidth, Real) and 0 < bandwidth < inf
        ):
            raise eq.DataError("bandwidth= takes a positive number, for method='adaptive_kernel' only.")

    def remedy_for(self, error: eq.EqsolveError) -> str | None:
        if self.family != "gamma" or not isinstance(error, eq.ConvergenceError):
            return None
        return (
            "A gamma model allows only tilts below 1 / scale for every "
            "subject (half that for 'adaptive'), and the data may ask for more; model the logarithm of the "
            "response as gaussian instead."
        )

    def build(self, data: pd.DataFrame, fixed: Mapping[str, Any] | None = None) -> eq.Estimator:
        if self.method == "cc":
            columns = {
                "y": outcome_column(eq.Design(self.formula, data), data, str(self.family), self.event, None)
            }
            return eq.Equations(_respondent_mean, {"mean": 0.0}, columns=columns)
        assert self.missingness is not None
        response = Response(
            self.formula,
            data,
            missingness=self.missingness,
            variance=self.variance,
            family=self.family,
            link=self.link,
            event=self.event,
            retrospective=self.response_rate is not None,
        )
        if (tilt := (fixed or {}).get("tilt", self.tilt)) is None:
            response.require_identified(data)
        if self.method == "el":
            adaptive, likelihood = None, response.full_likelihood()
            parts, columns = [likelihood], response.columns
        else:
            kernel = self.method == "adaptive_kernel"
            adaptive = KernelAdaptive(response, data, self.bandwidth or 1.0) if kernel else Adaptive(response)
            parts = [response.respondent_fit(), adaptive.missingness_equations(tilt)]
            likelihood, columns = None, adaptive.columns
        if self.response_rate is not None:
            parts.append(eq.Equations(_sample_rate, {"sample_response_rate": 0.5}, columns=columns))

        def mean(theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
            if adaptive:
                return adaptive.expected_response(theta, row, sample, self._shares(theta)) - theta["mean"]
            return response.expected_response(theta, row, self._shares(theta)) - theta["mean"]

        def report(theta: eq.Theta) -> dict[str, Array]:
            labels = [f"missingness[{label}]" for label in response.designs["M"].labels]
            coefficients = theta["missingness"].at[0].add(self._intercept_shift(theta))
            return {
                "mean": theta["mean"],
                "tilt": theta["tilt"],
                **dict(zip(labels, coefficients, strict=True)),
            }

        estimator = eq.stack(
            *parts, eq.Equations(mean, {"mean": 0.0}, columns=columns), report=report, loglik=likelihood
        ).with_findings(response)
        return estimator if self.tilt is None else estimator.using(fixed={"tilt": self.tilt})

    def _shares(self, theta: eq.Theta) -> Shares:
        if self.response_rate is None:
            return Shares()
        sampled = theta["sample_response_rate"]
        return Shares(self.response_rate / sampled, (1 - self.response_rate) / (1 - sampled))

    def _intercept_shift(self, theta: eq.Theta) -> Array | float:
        """Sampling the two groups separately changes only the intercept of the missingness model."""
        if self.response_rate is None:
            return 0.0
        return logit(theta["sample_response_rate"]) - log(self.response_rate / (1 - self.response_rate))


def _respondent_mean(theta: eq.Theta, row: eq.Row) -> Array:
    return responded(row) * (row["y"] - theta["mean"])


def _sample_rate(theta: eq.Theta, row: eq.Row) -> Array:
    return responded(row) - theta["sample_response_rate"]

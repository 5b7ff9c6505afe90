"""Quantile regression (Koenker and Bassett, 1978), with induced smoothing (Brown and Wang, 2005)."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import labelled, outcome_of, scale_of

_FEWEST_BEYOND = 3


class QuantileFit(eq.Fit):
    """A `Quantile` result. With several quantiles, `predict` has a row for each."""

    def outcome_labels(self) -> Sequence[str]:
        return self.estimator._labels

    def notes(self) -> Sequence[str | pd.DataFrame]:
        return ["Estimates and standard errors are by induced smoothing."]

    def effect_scale(self) -> str:
        return scale_of("identity", self.estimator.formula)

    def slope_labels(self) -> Sequence[str]:
        intercepts = [labelled(prefix, ["Intercept"]).index[0] for prefix in self.estimator._labels]
        return [label for label in super().slope_labels() if label not in intercepts]


class Quantile(eq.Model):
    """A linear regression for the median of an outcome, or for other quantiles.

    It solves Σ x (1[y < x'β] − τ) = 0, with the step smoothed by `eq.step`.

    Args:
        formula: Such as "y ~ x + C(group)". "y ~ 1" gives the quantile of y.
        quantile: τ, or a list of them, which are estimated jointly and labelled as in "q0.9[x]".

    Raises:
        DataError: If a quantile is not between 0 and 1.

    >>> import numpy as np
    >>> import eqsolve as eq
    >>> fit = eq.models.Quantile("y ~ 1", [0.25, 0.75]).fit({"y": np.arange(100.0)})
    >>> fit.params.round(2).to_dict()
    {'q0.25[Intercept]': 24.5, 'q0.75[Intercept]': 74.5}
    """

    fit_class = QuantileFit

    def __init__(self, formula: str, quantile: float | Sequence[float] = 0.5) -> None:
        try:
            levels = np.asarray(quantile, float)
        except (TypeError, ValueError):
            levels = np.array(np.nan)
        are_distinct = 0 < len(np.unique(levels)) == levels.size
        if levels.ndim > 1 or not are_distinct or not ((levels > 0) & (levels < 1)).all():
            raise eq.DataError(
                f"quantile= takes a number between 0 and 1, or a list of different ones, not {quantile!r}. "
                "The median is 0.5."
            )
        self.formula, self.quantile = formula, levels.tolist()

    @property
    def _labels(self) -> list[str]:
        return [f"q{level:.10g}" for level in np.ravel(self.quantile)]

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        design = eq.Design(self.formula, data, role="a covariate")
        columns = {"X": design, "y": eq.Numeric(outcome_of(design), data, role="the outcome")}
        levels, constant = np.ravel(self.quantile), design.constant()
        prefixes = self._labels if len(levels) > 1 else [None]

        def fitted(theta: eq.Theta, row: eq.Row) -> Array:
            return theta["beta"].reshape(len(levels), -1) @ row["X"]

        def balance(theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
            row.warn_unless(
                sample.count() * np.minimum(levels, 1 - levels).min() >= _FEWEST_BEYOND * len(design.labels),
                f"Under {_FEWEST_BEYOND} subjects for each coefficient lie beyond a quantile, so its "
                "intervals are far too short. Take a less extreme quantile, or fewer terms.",
            )
            return jnp.outer(eq.step(fitted(theta, row) - row["y"]) - levels, row["X"])

        def at_the_mean(theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
            return {"beta": np.tile(constant, len(levels)) * sample.mean(lambda other: other["y"])}

        init = {"beta": pd.concat([labelled(prefix, design.labels) for prefix in prefixes])}
        return eq.Equations(
            balance,
            init,
            columns=columns,
            predict=fitted,
            outcomes=self._labels if len(levels) > 1 else (),
            start=at_the_mean,
        )

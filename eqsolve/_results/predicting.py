"""A fit's predictions, and their averages."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from eqsolve._data.frame import Data
from eqsolve._equations.sums import Linear
from eqsolve._errors import DataError
from eqsolve._inference import hypotheses, prediction
from eqsolve._inference.averaging import rows_to_average
from eqsolve._inference.marginal import average_effects
from eqsolve._jax.runtime import in_float64
from eqsolve._results.estimates import Results
from eqsolve._types import DataLike, PerRow


class Predicting(Results):
    """The part of `Fit` that predicts for rows, and averages over them."""

    def outcome_labels(self) -> Sequence[str] | None:
        """For subclasses: name the entries of a prediction that is a vector.

        Returns:
            Their labels, or None. By default they are the estimator's `outcomes`.
        """
        return (predict.outcomes or None) if (predict := self._estimate.structure.predict) else None

    def _delta_table(self, index: pd.Index, found: Linear, alpha: float) -> pd.DataFrame:
        if found.values.shape[1] > 1:
            outcomes = self.outcome_labels() or range(found.values.shape[1])
            index = pd.MultiIndex.from_product(
                [index.to_flat_index(), outcomes], names=[index.name, "outcome"]
            )
        slopes = found.slopes.reshape(len(index), -1)
        errors, degrees = self._free_covariance.errors_of(slopes), self._degrees_of(slopes)
        table = hypotheses.wald_table(index, found.values.ravel(), errors, alpha, degrees)
        return table.assign(df=degrees) if self.small_sample else table

    @in_float64
    def predict(
        self, data: DataLike | None = None, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """The fitted mean for each row, with its standard error and confidence interval.

        In a regression, the interval is computed for the linear predictor and carried through the link, so a
        risk stays between 0 and 1. Your own `predict` function is treated alike: it is evaluated at the
        limits of the combination of parameters that it depends on.

        Args:
            data: Rows of covariates. By default they are the fitted rows.
            alpha: One minus the level of the intervals, so 0.05 gives 95%.
            simultaneous: Widen the intervals so that they cover all the rows at once.

        Returns:
            A frame by row, with `estimate`, `std_error`, `lower` and `upper`. If the outcome has several
            categories, there is a row for each.

        Raises:
            DataError: If the estimator does not predict, or a row has a gap or a new category.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> fit.predict({"stage": [1, 4]})["estimate"].round(2).tolist()
        [0.09, 0.26]
        """
        rows = self._estimate.problem.given_in_use if data is None else Data.copy_of(data)
        predicted, spread = prediction.Predictions(self._estimate, rows), self._free_covariance
        table = self._delta_table(rows.index, predicted.linear, alpha).drop(columns=["statistic", "p_value"])
        slopes = predicted.linear.slopes.reshape(len(table), -1)
        degrees = table["df"].to_numpy() if self.small_sample else self._degrees_of(slopes)
        critical = hypotheses.critical_values(alpha, degrees)
        if simultaneous:
            critical[:] = self._band(spread.of(slopes), degrees, alpha)
        table["lower"], table["upper"] = predicted.limits(spread, critical)
        table.loc[predicted.jumps(spread).ravel(), ["std_error", "lower", "upper"]] = np.nan
        return self._of_model._with_own_limits(
            table, lambda source: source.predict(data, alpha, simultaneous=simultaneous), in_every_row=True
        )

    @property
    def _of_model(self) -> Results:
        """Predictions come from the model's parameters, whatever has been derived from them."""
        return self._root or self

    @in_float64
    def marginal_effects(
        self,
        variables: Sequence[str] | None = None,
        *,
        data: DataLike | None = None,
        weights: PerRow | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """How much each variable changes the fitted mean, on average.

        A 0/1 or categorical variable gets the average difference from its first level. A numeric one gets its
        average slope, and a step in it, such as `I(age >= 65)`, gets a difference. The covariates are taken
        as fixed. `margins` also counts their sampling error.

        Args:
            variables: Their names. By default, all that the prediction uses.
            data: The rows to average over. They keep the fit's weights, if they have its columns of weights
                or are rows of its data. Otherwise they count equally, with a warning if the fit's did not.
            weights: Other weights for the rows, as a column name or an array.
            alpha: One minus the level of the intervals.

        Returns:
            A frame by variable, with the columns of `tidy`.

        Raises:
            DataError: If the estimator does not predict, or a row lacks a covariate.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> fit.marginal_effects()["estimate"].round(3).to_dict()
        {'stage': 0.052}
        """
        chosen = [variables] if isinstance(variables, str) else variables
        rows, shares = rows_to_average(self._estimate, None if data is None else Data.copy_of(data), weights)
        effects = average_effects(self._estimate, rows, shares, chosen)
        if not effects:
            raise DataError(
                "The prediction depends on no variable, so it has no marginal effects. Add a covariate."
            )
        stacked = Linear(*(np.array(part) for part in zip(*effects.values(), strict=True)))
        return self._of_model._with_own_limits(
            self._delta_table(pd.Index(effects, name="variable"), stacked, alpha),
            lambda source: source.marginal_effects(variables, data=data, weights=weights, alpha=alpha),
            in_every_row=True,
        )

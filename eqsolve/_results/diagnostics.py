"""What each subject does to a fit: its influence, and its residuals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from eqsolve._equations.plan import takes_sample
from eqsolve._errors import unknown
from eqsolve._inference.likelihood import inverse_information
from eqsolve._jax.errors import tracers_refused
from eqsolve._jax.runtime import in_float64
from eqsolve._results.estimates import Results


class Diagnostics(Results):
    """The part of `Fit` that shows what each subject does to the estimates."""

    def influence(self) -> pd.DataFrame:
        """Each subject's influence on each estimate.

        Leaving a subject out moves an estimate by about minus its influence over n. The plain sandwich
        variance is the sum of the squared influences over n².

        Returns:
            A frame with a column for each parameter, and a row for each row of the data that was not dropped
            for gaps. With `freq_weights` it is the influence of one of that row's subjects. With `unit=`
            there is a row for each unit.

        >>> import eqsolve as eq
        >>> mean = eq.Equations(lambda theta, row: row["y"] - theta["mean"], {"mean": 0.0})
        >>> mean.fit({"y": [1.0, 2.0, 6.0]}).influence()["mean"].round(6).tolist()
        [-2.0, -1.0, 3.0]
        """
        problem = self._estimate.problem
        if unit := problem.plan.structure.unit:
            heads = problem.sampling.counts > 0
            labels = pd.Index(np.asarray(problem.data[unit.name])[heads], name=unit.name)
            return pd.DataFrame(self._influence()[heads], labels, self._index)
        values = np.zeros((len(problem.source), len(self._view.labels)))
        values[problem.kept] = self._influence()
        return pd.DataFrame(values[~problem.dropped], problem.source.index[~problem.dropped], self._index)

    def most_influential(self, parameter: str, count: int = 10) -> pd.DataFrame:
        """The subjects who move one estimate most.

        Args:
            parameter: Its label.
            count: How many subjects to list.

        Returns:
            A frame by row of the data, with its `influence`, the approximate `change` in the estimate if it
            were left out, and that change in standard errors, `change_in_se`.

        Raises:
            DataError: If there is no such parameter.

        >>> import eqsolve as eq
        >>> mean = eq.Equations(lambda theta, row: row["y"] - theta["mean"], {"mean": 0.0})
        >>> mean.fit({"y": [1.0, 2.0, 6.0]}).most_influential("mean", 1)["change"].round(6).to_dict()
        {2: -1.0}
        """
        if parameter not in self._view.labels:
            raise unknown("parameter", parameter, self._view.labels)
        influence = self.influence()[parameter]
        top = influence.iloc[np.argsort(-influence.abs().to_numpy(), kind="stable")[:count]]
        change = -top.to_numpy() / self.nobs
        columns = {
            "influence": top.to_numpy(),
            "change": change,
            "change_in_se": change / self.bse[parameter],
        }
        return pd.DataFrame(columns, top.index)

    @in_float64
    def evaluate(self, function: Callable[..., object]) -> pd.DataFrame:
        """Each row's values of a function at the estimates, such as its residuals.

        Args:
            function: Of `(theta, row)` or `(theta, row, sample)`. It sees the parameters, the derived columns
                and the weights that the estimator's own function does, or a stack's last part's.

        Returns:
            A frame with the index of `data` and a column for each value. A row that the estimator gives no
            weight has NaN. With `unit=`, each record has its unit's values.

        Raises:
            DataError: If the function reads an unknown column or parameter.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("y ~ x").fit({"x": [0, 0, 1, 1], "y": [1.0, 3, 4, 8]})
        >>> fit.evaluate(lambda theta, row: row["y"] - row["X"] @ theta["beta"])[0].round(6).tolist()
        [-1.0, 1.0, -2.0, 2.0]
        """

        def after_one(theta: Any, row: Any, sample: Any) -> object:
            return 1.0, function(theta, row, *[sample][: takes_sample(function)])

        with tracers_refused():
            found = self._estimate.by_row(after_one, self._estimate.structure.blocks[-1])
        factors = np.where(found[:, :1] == 0, np.nan, found[:, :1])
        return pd.DataFrame(found[:, 1:] / factors, self._estimate.problem.data.index)

    @in_float64
    def inverse_information(self) -> pd.DataFrame:
        """The inverse of minus the second derivative of the objective, which is the sandwich's bread.

        It is the model-based covariance of a true likelihood. With weights, clusters or a loss it is no
        covariance at all, but it still turns a score into a change in the estimates, as diagnostics need.

        Returns:
            A square frame, labelled by parameter. A parameter that is held has zeros.

        Raises:
            DataError: If the parameters are not those of one `Likelihood`.

        >>> import eqsolve as eq
        >>> mean = eq.Likelihood(lambda theta, row: -((row["y"] - theta) ** 2) / 2, 0.0)
        >>> mean.fit({"y": [1.0, 2.0, 6.0], "w": [1, 1, 2]}, weights="w").inverse_information().to_numpy()
        array([[0.25]])
        """
        found = inverse_information(self._estimate, self._linear.slopes)
        return pd.DataFrame(found, self._index, self._index)

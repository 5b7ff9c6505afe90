"""Estimators fitted to the same data, side by side and against each other."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from eqsolve._equations.terms import labels_in
from eqsolve._errors import DataError, check_choice, unknown
from eqsolve._inference import hypotheses
from eqsolve._inference.hypotheses import HypothesisTest
from eqsolve._report.text import Summary, formatted
from eqsolve._results.differences import covariance_of_difference
from eqsolve._results.fit import Fit
from eqsolve._results.pickling import Picklable


def compare(fits: Mapping[str, Fit] | None = None, /, **named: Fit) -> Comparison:
    """Put several fits of the same subjects side by side, and test whether they differ.

    Args:
        fits: A dict from names to results of `fit`.
        **named: The same, by keyword.

    Returns:
        A `Comparison`.

    Raises:
        DataError: If there are fewer than two fits.

    >>> import eqsolve as eq
    >>> data, model = eq.datasets.wilms(), eq.models.GLM("relapse ~ unfavorable", "binomial")
    >>> ipw = eq.models.TwoPhase(model, strata=["relapse", "local_unfavorable"], method="ipw")
    >>> both = eq.compare(ipw=ipw.fit(data), complete=model.fit(data, missing="drop"))
    >>> both.table().loc["unfavorable", (slice(None), "estimate")].round(2).tolist()
    [1.7, 0.4]
    """
    return Comparison({**(fits or {}), **named})


class _Contrast(NamedTuple):
    """The difference between two fits. `scale` is the sum of their own standard errors. Surveys have `df`."""

    labels: pd.Index
    gap: np.ndarray
    covariance: np.ndarray
    scale: np.ndarray
    df: int | None


class Comparison(Picklable):
    """The result of `compare`.

    A difference between two fits allows for their correlation, through their influence functions. So neither
    estimator need be efficient.
    """

    _STORED = ("table()", "tidy()", "difference()", "summary()")

    def __init__(self, fits: dict[str, Fit]) -> None:
        if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits.values()):
            raise DataError(
                "compare needs two or more results of .fit(), as in compare(ipw=first, jcl=second)."
            )
        self._fits = fits

    def table(self) -> pd.DataFrame:
        """The fits side by side.

        Returns:
            A frame by parameter, with each fit's `estimate` and `std_error`.

        >>> import eqsolve as eq
        >>> data, model = eq.datasets.wilms(), eq.models.GLM("relapse ~ unfavorable", "binomial")
        >>> ipw = eq.models.TwoPhase(model, strata=["relapse", "local_unfavorable"], method="ipw")
        >>> both = eq.compare(ipw=ipw.fit(data), complete=model.fit(data, missing="drop"))
        >>> both.table().shape
        (2, 4)
        """
        return pd.concat(
            {name: fit.tidy()[["estimate", "std_error"]] for name, fit in self._fits.items()}, axis=1
        )

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The fits one below the other.

        Args:
            alpha: One minus the level of the intervals, so 0.05 gives 95%.

        Returns:
            Each fit's `tidy()`, indexed by estimator and parameter.

        >>> import eqsolve as eq
        >>> data, model = eq.datasets.wilms(), eq.models.GLM("relapse ~ unfavorable", "binomial")
        >>> ipw = eq.models.TwoPhase(model, strata=["relapse", "local_unfavorable"], method="ipw")
        >>> both = eq.compare(ipw=ipw.fit(data), complete=model.fit(data, missing="drop"))
        >>> both.tidy().loc["ipw", "estimate"].round(2).tolist()
        [-2.13, 1.7]
        """
        return pd.concat({name: fit.tidy(alpha) for name, fit in self._fits.items()}, names=["estimator"])

    def difference(
        self,
        first: str | None = None,
        second: str | None = None,
        parameters: Sequence[str] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """One fit's estimates minus another's.

        Args:
            first, second: The names of the fits. By default they are the first two.
            parameters: Their labels. By default, all that both fits have.
            alpha: One minus the level of the intervals, so 0.05 gives 95%.

        Returns:
            A frame by parameter, with the columns of `Fit.tidy`.

        Raises:
            DataError: If a name is unknown, or the fits are not of the same subjects.

        >>> import eqsolve as eq
        >>> data, model = eq.datasets.wilms(), eq.models.GLM("relapse ~ unfavorable", "binomial")
        >>> ipw = eq.models.TwoPhase(model, strata=["relapse", "local_unfavorable"], method="ipw")
        >>> both = eq.compare(ipw=ipw.fit(data), complete=model.fit(data, missing="drop"))
        >>> both.difference()["estimate"].round(2).to_dict()
        {'Intercept': -1.69, 'unfavorable': 1.3}
        """
        found = self._contrast(first, second, parameters)
        errors = np.sqrt(found.covariance.diagonal().clip(0))
        return hypotheses.wald_table(found.labels, found.gap, errors, alpha, found.df)

    def test(
        self, first: str | None = None, second: str | None = None, parameters: Sequence[str] | None = None
    ) -> HypothesisTest:
        """Hausman's test that two fits estimate the same values.

        Args:
            first, second, parameters: As for `difference`.

        Returns:
            A `HypothesisTest`, whose degrees of freedom are the rank of the difference's covariance.

        Raises:
            DataError: If the two fits are the same estimator in effect, or as for `difference`.

        >>> import eqsolve as eq
        >>> data, model = eq.datasets.wilms(), eq.models.GLM("relapse ~ unfavorable", "binomial")
        >>> ipw = eq.models.TwoPhase(model, strata=["relapse", "local_unfavorable"], method="ipw")
        >>> both = eq.compare(ipw=ipw.fit(data), complete=model.fit(data, missing="drop"))
        >>> both.test().pvalue < 0.001
        True
        """
        _, gap, spread, scale, df = self._contrast(first, second, parameters)
        values, vectors = np.linalg.eigh(spread / np.outer(scale, scale))
        informative = values > 1e-10
        if not informative.any():
            raise DataError(
                "The two fits have the same influence on this data, so their difference cannot be tested."
            )
        statistic = ((vectors.T @ (gap / scale))[informative] ** 2 / values[informative]).sum()
        return hypotheses.referred_test("Test of equal limits", statistic, int(informative.sum()), df)

    def _contrast(self, first: str | None, second: str | None, parameters: Sequence[str] | None) -> _Contrast:
        first = first or next(name for name in self._fits if name != second)
        second = second or next(name for name in self._fits if name != first)
        for name in (first, second):
            check_choice("fit", name, self._fits)
        pair = self._fits[first], self._fits[second]
        shared = pair[0].params.index.intersection(pair[1].params.index, sort=False)
        if shared.empty:
            raise DataError("The fits share no parameter label. Give them common labels with .transform().")
        chosen = []
        for name in [parameters] if isinstance(parameters, str) else parameters or ():
            if not (found := labels_in(name, list(shared))):
                raise unknown("shared parameter", name, shared)
            chosen += found
        labels = pd.Index(chosen, name="parameter") if chosen else shared
        spread = covariance_of_difference(pair, labels)
        # A standard error can be missing under HC3, which the difference does not use.
        errors = (
            fit.bse.fillna(fit.with_covariance("HC0").bse) if fit.bse.hasnans else fit.bse for fit in pair
        )
        scale = np.sum([each[labels].to_numpy() for each in errors], axis=0) + 1e-300
        # Where the estimators coincide, what is left is rounding, and a test of it would be noise.
        differs = np.sqrt(spread.diagonal().clip(0)) > 1e-7 * scale
        gap = (pair[0].params[labels] - pair[1].params[labels]).to_numpy()
        df = min((fit._survey_df for fit in pair if fit._survey_df is not None), default=None)
        return _Contrast(labels, gap, spread * np.outer(differs, differs), scale, df)

    def summary(self) -> Summary:
        """The estimates side by side, with standard errors in brackets.

        Returns:
            Text, which a notebook shows as a table.

        >>> import eqsolve as eq
        >>> data, model = eq.datasets.wilms(), eq.models.GLM("relapse ~ unfavorable", "binomial")
        >>> ipw = eq.models.TwoPhase(model, strata=["relapse", "local_unfavorable"], method="ipw")
        >>> both = eq.compare(ipw=ipw.fit(data), complete=model.fit(data, missing="drop"))
        >>> print(both.summary().splitlines()[0])
        Estimates (standard errors):
        """
        cells = {}
        for name, fit in self._fits.items():
            numbers = formatted(np.concatenate([fit.params, fit.bse]))
            pairs = zip(numbers[: len(fit.params)], numbers[len(fit.params) :], strict=True)
            cells[name] = pd.Series([f"{estimate} ({error})" for estimate, error in pairs], fit.params.index)
        return Summary.of(["Estimates (standard errors):", pd.concat(cells, axis=1).fillna("")])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

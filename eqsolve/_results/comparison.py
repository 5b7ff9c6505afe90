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
    """Compare fits, given as a dict or by keyword: `compare(ipw=first, jcl=second)`."""
    return Comparison({**(fits or {}), **named})


class _Contrast(NamedTuple):
    """The difference between two fits. `scale` is the sum of their own standard errors. Surveys have `df`."""

    labels: pd.Index
    gap: np.ndarray
    covariance: np.ndarray
    scale: np.ndarray
    df: int | None


class Comparison(Picklable):
    """Named fits. Differences use their joint influence functions, so no estimator need be efficient."""

    _STORED = ("table()", "tidy()", "difference()", "summary()")

    def __init__(self, fits: dict[str, Fit]) -> None:
        if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits.values()):
            raise DataError(
                "compare needs two or more results of .fit(), as in compare(ipw=first, jcl=second)."
            )
        self._fits = fits

    def table(self) -> pd.DataFrame:
        """One row a parameter, with each fit's estimate and standard error."""
        return pd.concat(
            {name: fit.tidy()[["estimate", "std_error"]] for name, fit in self._fits.items()}, axis=1
        )

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each fit's `tidy()`, indexed by estimator and parameter."""
        return pd.concat({name: fit.tidy(alpha) for name, fit in self._fits.items()}, names=["estimator"])

    def difference(
        self,
        first: str | None = None,
        second: str | None = None,
        parameters: Sequence[str] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """`first` minus `second` (by default the first two fits) for each shared parameter, with a test."""
        found = self._contrast(first, second, parameters)
        errors = np.sqrt(found.covariance.diagonal().clip(0))
        return hypotheses.wald_table(found.labels, found.gap, errors, alpha, found.df)

    def test(
        self, first: str | None = None, second: str | None = None, parameters: Sequence[str] | None = None
    ) -> HypothesisTest:
        """The joint (Hausman) test that two fits estimate the same values, on the difference's rank."""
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

"""Estimators fitted to the same data, side by side and against each other."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from eqsolve._data.sampling import Sampling, UnitSums
from eqsolve._equations.terms import labels_in
from eqsolve._errors import DataError, check_choice, unknown
from eqsolve._inference import hypotheses
from eqsolve._inference.covariance import refit_deviations
from eqsolve._inference.hypotheses import HypothesisTest
from eqsolve._jax.runtime import in_float64
from eqsolve._report.text import Summary, formatted
from eqsolve._resampling.jackknife import leave_one_out
from eqsolve._results.fit import Fit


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


class Comparison:
    """Named fits. Differences use their joint influence functions, so no estimator need be efficient."""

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

    @in_float64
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
        _require_same_rows(*pair)
        is_survey = any(fit._estimate.problem.sampling.design for fit in pair)
        spread = _spread_in_survey(pair, labels) if is_survey else _spread(pair, labels)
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


def _pulls(fit: Fit, labels: pd.Index) -> np.ndarray:
    """How far one subject of each row in use moves these parameters."""
    return fit._influence()[:, fit.params.index.get_indexer(labels)] / fit.nobs


def _spread(pair: tuple[Fit, Fit], labels: pd.Index) -> np.ndarray:
    """The covariance of the difference."""
    sampling = _joint_sampling(*pair)
    influence = np.zeros((len(sampling.counts), len(labels)))
    for sign, fit in zip((1, -1), pair, strict=True):
        influence[fit._estimate.problem.kept] += sign * _pulls(fit, labels)
    spread = np.zeros((len(labels),) * 2)
    for clusters, sign in sampling.clusterings():
        spread += sign * sampling.unit_sums(influence, clusters).squares
    return spread


def _spread_in_survey(pair: tuple[Fit, Fit], labels: pd.Index) -> np.ndarray:
    """The same over a whole design, of which each fit may use another domain."""
    first, second = (fit._estimate.problem.sampling.design for fit in pair)
    if first is None or second is None or not first.is_like(second):
        raise DataError(
            "The fits have different survey designs, so their difference has no variance. Fit both with the "
            "same strata, clusters and population sizes, or the same replicate weights."
        )
    if all(fit.cov_type == "replicate" and not fit.bse[labels].hasnans for fit in pair):
        left, right = (_replicated(fit, labels) for fit in pair)
        return left._replace(sums=left.sums - right.sums).squares
    pulls = [_pulls(fit, labels) * fit._estimate.problem.sampling.counts[:, None] for fit in pair]
    joint = replace(first, rows=np.concatenate([first.rows, second.rows]))
    return UnitSums(*joint.deviations(np.concatenate([pulls[0], -pulls[1]]))).squares


def _replicated(fit: Fit, labels: pd.Index) -> UnitSums[np.ndarray]:
    found = refit_deviations(fit._estimate, leave_one_out(fit._estimate)[0], fit._view)
    return found._replace(sums=found.sums[:, fit.params.index.get_indexer(labels)])


def _require_same_rows(*fits: Fit) -> None:
    first, second = (fit._estimate.problem.source for fit in fits)
    same = first.index.equals(second.index)
    for name in set(first.names) & set(second.names) if same else ():
        # One fit may see values that are masked for the other, so only values seen by both must agree.
        left, right = np.asarray(first[name], dtype=object), np.asarray(second[name], dtype=object)
        seen = ~(pd.isna(left) | pd.isna(right)) if left.shape == right.shape and left.ndim == 1 else None
        same = same and (seen is None or bool((left[seen] == right[seen]).all()))
    if not same:
        raise DataError(
            "A test of the difference needs fits to the same rows, in the same order. Fit both to one frame."
        )


def _joint_sampling(*fits: Fit) -> Sampling:
    """Counts and clusters over all the rows of the data that the fits share."""
    problems = [fit._estimate.problem for fit in fits]
    first = problems[0].source
    counts, both = np.zeros((2, len(first))), problems[0].kept & problems[1].kept
    for row, problem in zip(counts, problems, strict=True):
        row[problem.kept] = problem.sampling.counts
    ways = [len(problem.sampling.clusters) for problem in problems]
    if len({unit and unit.name for unit in (problem.plan.structure.unit for problem in problems)}) > 1:
        raise DataError(
            "The fits differ in unit=, so their subjects differ. Stack the estimators, and use transform."
        )
    if ways[0] != ways[1] or (counts[0] != counts[1])[both].any():
        raise DataError("The fits differ in cluster= or freq_weights=. Fit both with the same ones.")
    clusters = []
    for way in range(ways[0]):
        codes = np.full((2, len(first)), -1)
        for row, problem in zip(codes, problems, strict=True):
            row[problem.kept] = problem.sampling.clusters[way]
        pairs = np.unique(codes[:, both], axis=1)
        if (
            any(len(set(side)) < pairs.shape[1] for side in pairs)
            or not (both == problems[0].kept).all() | (both == problems[1].kept).all()
        ):
            raise DataError(
                "The fits have different clusters or rows. Fit both with the same cluster= on the same rows."
            )
        clusters.append(codes[int(problems[1].kept.sum() > problems[0].kept.sum())].clip(0))
    return Sampling(counts.max(axis=0), np.ones(len(first)), tuple(clusters))

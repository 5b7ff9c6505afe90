"""`table_one`: the subjects' characteristics by group."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqsolve._data.columns import Categories, Cells
from eqsolve._data.frame import Data, numbers_in
from eqsolve._data.sampling import read_weights
from eqsolve._data.survey import Survey
from eqsolve._errors import DataError, EqsolveError, collected_warnings, warn
from eqsolve._estimators.base import Estimator
from eqsolve._formulas.design import Design, Numeric
from eqsolve._inference.averaging import factors_in
from eqsolve._inference.contingency import pearson_test, rao_scott_test
from eqsolve._jax.runtime import in_float64
from eqsolve._results.fit import Fit
from eqsolve._tables.characteristics import NUMERIC_SUMMARIES, OVERALL, TableOne
from eqsolve._types import DataLike, PerRow
from eqsolve.models import GLM, Means

# Names that no column of the user's has.
_ONE, _COUNTS, _CLUSTERS = "the constant", "the counts", "the clusters"
_WEIGHTS, _FACTORS = "the sampling weights", "the estimated weights"


class _Variable(NamedTuple):
    """Its values in the rows in use: numbers, or positions among `levels`, with NaN for gaps."""

    name: str
    values: np.ndarray
    levels: tuple[str, ...] | None


@dataclass(frozen=True)
class _Subjects:
    """The rows in use: how many subjects each has, its whole weight, and its group or NaN.

    `sampled` is a fit to those rows, whose design the tests take.
    """

    counts: np.ndarray
    weights: np.ndarray
    groups: np.ndarray
    names: tuple[str, ...]
    sampled: Fit

    @property
    def is_weighted(self) -> bool:
        return self.sampled.weights is not None

    def columns(self) -> Iterator[tuple[str, np.ndarray]]:
        yield OVERALL, np.ones(len(self.groups), bool)
        yield from ((name, self.groups == at) for at, name in enumerate(self.names))

    def fit(self, estimator: Estimator, values: np.ndarray, **options: Any) -> Fit:
        data = self.sampled.data.filter([_FACTORS]).assign(x=values, g=self.groups)
        return self.sampled.refit(estimator, data=data, missing="drop", **options)


def table_one(
    data: DataLike,
    variables: str | Sequence[str],
    by: str | None = None,
    weights: PerRow | Fit | None = None,
    survey: Survey | None = None,
    *,
    domain: Any = None,
    freq_weights: PerRow | None = None,
    labels: Mapping[str, str] | None = None,
) -> TableOne:
    """Describe the subjects, overall and by group, as the first table of a paper does.

    Args:
        data: As for `fit`.
        variables: Columns, or terms such as "C(race)" and "np.log(income)". Labels, booleans, categoricals
            and 0/1 columns are shown by level. Other numbers get a mean and quartiles.
        by: A column whose groups are compared, by standardised differences and tests.
        weights: A column or an array of weights, or a fit, whose last part's are taken. With estimated
            weights this is the balance table. The tests take the weights as known, and have the fit's
            survey or clusters.
        survey, domain, freq_weights: As for `fit`.
        labels: Text to show for variables, and for levels under keys such as "race=2".

    Returns:
        A `TableOne`, which prints as the table and can be given to `export_table`.

    Raises:
        DataError: If a variable is unknown or empty, or `by` looks continuous.

    >>> import eqsolve as eq
    >>> first = eq.table_one(eq.datasets.wilms(), ["C(stage)", "unfavorable"], by="relapse")
    >>> first.table().loc[("stage", "4")].tolist()
    ['460 (11.4%)', '347 (10.0%)', '113 (19.8%)', '', '']
    """
    whole = Data.copy_of(data)
    subjects, kept = _subjects(whole, by, weights, survey, domain, freq_weights)
    frame = whole.take(kept).frame
    terms = [variables] if isinstance(variables, str) else list(variables)
    found = [each for term in terms for each in _variables(term, frame)]
    if not found or len({each.name for each in found}) < len(found):
        raise DataError("table_one needs one or more variables, each named once.")
    numbers = pd.DataFrame([row for each in found for row in _statistics(each, subjects)])
    numbers = numbers.set_index(["variable", "level", "group"]).reindex(
        columns=["count", "missing", "proportion", *NUMERIC_SUMMARIES]
    )
    compared = {each.name: _comparison(each, subjects) for each in found if len(subjects.names) > 1}
    comparisons = pd.DataFrame.from_dict(compared, "index", columns=["smd", "statistic", "p_value"])
    sizes = {
        name: (int(subjects.counts @ rows), subjects.weights @ rows) for name, rows in subjects.columns()
    }
    totals = pd.DataFrame.from_dict(sizes, "index", columns=["subjects", "weight"])
    return TableOne(
        numbers, comparisons.rename_axis("variable"), totals, by, subjects.is_weighted, dict(labels or {})
    )


def _subjects(
    data: Data, by: str | None, weights: Any, survey: Survey | None, domain: Any, freq_weights: PerRow | None
) -> tuple[_Subjects, np.ndarray]:
    """And which rows are in use."""
    estimator, added = Means(f"`{_ONE}`"), {_ONE: np.ones(len(data))}
    if isinstance(weights, Fit):
        if survey is not None:
            raise DataError("A fit's weights already have its survey's in them. Leave out survey=.")
        added, survey = _as_fitted(weights, data)
        estimator = estimator.weighted_by(lambda theta, row: row[_FACTORS]).among(_ONE)
        weights, freq_weights = None, _COUNTS if freq_weights is None else freq_weights
    elif weights is not None and survey is None:
        added[_WEIGHTS] = read_weights(data, weights, "weights")
        weights, survey = None, Survey(weights=_WEIGHTS)
    options = {"weights": weights, "survey": survey, "domain": domain, "freq_weights": freq_weights}
    with collected_warnings():
        sampled = estimator.fit(data.with_columns(added).columns, **options)
    kept, counts = sampled._estimate.problem.kept, sampled.freq_weights.to_numpy()
    groups = np.full(len(counts), np.nan)
    names: tuple[str, ...] = ()
    if by is not None:
        Cells([by], frame := data.take(kept).frame, allow_gaps=True)
        groups, names = (levels := Categories(by, frame)).values(frame), levels.labels
    if OVERALL in names:
        raise DataError(
            f"A group of {by!r} is called {OVERALL!r}, as the column for everybody is. Rename it."
        )
    factors = 1.0 if sampled.weights is None else sampled.weights.to_numpy()
    return _Subjects(counts, counts * factors, groups, names, sampled), kept


@in_float64
def _as_fitted(fit: Fit, data: Data) -> tuple[dict[str, np.ndarray], Survey]:
    """The columns and the design that weight `data` as the fit's last part did.

    The constant is 0 in the rows to which it gave no weight.
    """
    estimate, sampling, last = fit._estimate, fit._estimate.sampling, fit._estimate.structure.blocks[-1]
    if not (sampling.weighted or last.multipliers):
        raise DataError("The fit given as weights= has no weights. Give its last part .weighted_by(...).")
    index = estimate.problem.data.index
    if not (data.index.is_unique and index.is_unique and index.isin(data.index).all()):
        raise DataError(
            "The fit given as weights= must be of this data's rows, with an index that is unique."
        )
    if len(ways := sampling.stated_clusters or [sampling.heads]) > 1:
        raise DataError("The tests of table_one allow for one way of clustering. Give it a fit with one.")
    rows, factors = index.get_indexer(data.index), factors_in(estimate, last)
    has_weight = (rows >= 0) & (sampling.weights * factors > 0)[rows]
    columns = {
        _ONE: 1.0 * has_weight,
        _COUNTS: np.where(rows >= 0, sampling.record_counts[rows], 1.0),
        _WEIGHTS: has_weight * sampling.weights[rows],
        _FACTORS: has_weight * factors[rows],
    }
    if sampling.design:
        return columns, sampling.design.survey
    if ways[0] is None:
        return columns, Survey(weights=_WEIGHTS)
    return columns | {_CLUSTERS: ways[0][rows]}, Survey(weights=_WEIGHTS, ids=_CLUSTERS)


def _variables(term: str, frame: pd.DataFrame) -> Iterator[_Variable]:
    named = [(term, term, False)]
    if term not in frame:
        factors = [each for factors in Design(term, frame).terms for each in factors]
        named = [
            (each.groups or each.label, each.groups or each.formula, bool(each.groups)) for each in factors
        ]
    for name, source, is_grouping in named:
        numbers = (
            numbers_in(frame[name], name, frame.index)
            if name in frame
            else Numeric(source, frame).values(frame)
        )
        is_category = is_grouping or numbers is None or (name in frame and frame[name].dtype == "category")
        if numbers is not None and not is_category and np.isinf(numbers).any():
            raise DataError(f"{name!r} has infinite values. Correct them, or set them to NaN.")
        if numbers is not None and not is_category and not np.isin(numbers[~np.isnan(numbers)], (0, 1)).all():
            yield _Variable(name, numbers.astype(float), None)
            continue
        own = frame if name in frame else pd.DataFrame({name: numbers})
        if not (levels := Categories(name, own)).levels:
            raise DataError(f"{name!r} is missing in every row. Leave it out.")
        yield _Variable(name, levels.values(own), levels.labels)


def _moments(variable: _Variable, subjects: _Subjects, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of the values, or of their levels' indicators, in rows without gaps."""
    values, size = variable.values[rows, None], subjects.counts @ rows
    values = values if variable.levels is None else 1.0 * (values == np.arange(len(variable.levels)))
    with np.errstate(all="ignore"):
        shares = subjects.weights[rows] / subjects.weights[rows].sum()
        mean = shares @ values if size else np.full(values.shape[1], np.nan)
        unbiased = 1.0 if variable.levels else size / np.float64(size - 1)
        return mean, ((values - mean).T * shares) @ (values - mean) * unbiased


def _quantiles(values: np.ndarray, weights: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """The least value with that share of the weight at or below it, or the middle of a flat stretch."""
    if not len(values):
        return np.full(len(levels), np.nan)
    sides = [np.add(levels, side) for side in (-1e-12, 1e-12)]
    return np.quantile(values, sides, weights=weights, method="inverted_cdf").mean(axis=0)


def _statistics(variable: _Variable, subjects: _Subjects) -> Iterator[dict[str, Any]]:
    is_seen = ~np.isnan(variable.values)
    for group, members in subjects.columns():
        rows = members & is_seen
        mean, covariance = _moments(variable, subjects, rows)
        shared = {
            "variable": variable.name,
            "group": group,
            "missing": int(subjects.counts @ (members & ~is_seen)),
        }
        for at, level in enumerate(variable.levels or ()):
            count = int(subjects.counts @ (rows & (variable.values == at)))
            yield shared | {"level": level, "count": count, "proportion": mean[at]}
        if variable.levels is None:
            quartiles = _quantiles(variable.values[rows], subjects.weights[rows], (0.5, 0.25, 0.75))
            found = dict(
                zip(NUMERIC_SUMMARIES, [mean[0], np.sqrt(covariance[0, 0]), *quartiles], strict=True)
            )
            yield shared | found | {"level": "", "count": int(subjects.counts @ rows)}


def _comparison(variable: _Variable, subjects: _Subjects) -> tuple[float, float, float]:
    """The standardised difference, and the test's statistic and p-value."""
    is_seen, differences = ~np.isnan(variable.values), []
    moments = [_moments(variable, subjects, is_seen & rows) for _, rows in list(subjects.columns())[1:]]
    for (first, spread), (second, other) in itertools.combinations(moments, 2):
        if np.isfinite(pooled := (spread + other) / 2).all():
            solved = np.linalg.pinv(pooled, 1e-10, hermitian=True) @ (gap := first - second)
            # Groups that share no level differ without bound.
            differences.append(np.sqrt(abs(gap @ solved)) if np.allclose(pooled @ solved, gap) else np.inf)
    smd = float(np.mean(differences)) if differences else np.nan
    try:
        with collected_warnings():
            test = _test(variable, subjects)
    except EqsolveError as error:
        warn(f"There is no test of {variable.name!r}, for this reason. {error}")
        return smd, np.nan, np.nan
    return smd, test.statistic, test.pvalue


def _test(variable: _Variable, subjects: _Subjects) -> Any:
    known = ~np.isnan(variable.values + subjects.groups)
    if min(len(np.unique(each[known])) for each in (variable.values, subjects.groups)) < 2:
        raise DataError("It does not vary, or only one group has it.")
    if variable.levels is None:
        fit = subjects.fit(GLM("x ~ C(g)"), variable.values, small_sample=not subjects.is_weighted)
        return fit.wald_test("C(g)")
    if not subjects.is_weighted:
        return pearson_test(
            pd.crosstab(variable.values, subjects.groups, subjects.counts, aggfunc="sum").fillna(0).to_numpy()
        )
    fit = subjects.fit(Means("C(g):C(x)"), variable.values)
    # The first factor's levels vary fastest.
    shares = fit.params.to_numpy().reshape(-1, len(np.unique(subjects.groups[known])))
    return rao_scott_test(shares, fit.cov_params().to_numpy(), fit.df_resid or 0)

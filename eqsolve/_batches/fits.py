"""The result of `Estimator.fit_each`."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from eqsolve._batches.batch import Intervals
from eqsolve._batches.outcomes import Outcomes
from eqsolve._errors import check_choice, collected_warnings, unknown
from eqsolve._inference import hypotheses
from eqsolve._jax.runtime import in_float64
from eqsolve._report.text import Summary
from eqsolve._results.bootstrap import counted
from eqsolve._results.fit import Fit, exponentiated
from eqsolve._results.pickling import Picklable
from eqsolve._solve.options import FitOptions

_SHOWN = 40
STORED_INTERVALS = Intervals(tests_zero=True)


class Found(NamedTuple):
    """The outcomes of the fits with these `numbers`, which share their labels, if they have any."""

    numbers: np.ndarray
    labels: tuple[str, ...]
    untested: tuple[str, ...]
    outcomes: Outcomes
    proportions: np.ndarray


class Fits(Picklable):
    """Many fits of one `estimator`, by key: a group's value or a column's name, or a tuple of those.

    Only their tables are kept. `fits[key]` fits that data set again, and gives an ordinary `Fit`, or raises
    the error that made it fail.

    >>> import eqsolve as eq
    >>> data = {"x": [0, 1, 2, 3], "first": [1, 3, 4, 8], "second": [5, 2, 2, 0]}
    >>> with eq.collected_warnings():
    ...     fits = eq.models.GLM("y ~ x").fit_each(data, columns={"y": ["first", "second"]})
    >>> fits.params["x"].round(1).to_dict()
    {'first': 2.2, 'second': -1.5}
    """

    _STORED = ("params", "bse", "failures", "warnings", "tidy()", "ratios()", "problems()", "summary()")

    def __init__(
        self,
        estimator: object,
        keys: pd.Index,
        found: Sequence[Found],
        fit: Callable[[int], Fit],
        options: FitOptions,
    ) -> None:
        self._inverts, self._shows_df = options.interval != "wald", options.small_sample
        self.estimator, self._keys, self._fit = estimator, keys, fit
        found = sorted((each for each in found if len(each.numbers)), key=lambda each: each.numbers[0])
        self._labels = list(
            dict.fromkeys(
                label for each in sorted(found, key=lambda each: -len(each.labels)) for label in each.labels
            )
        )
        shape = len(keys), len(self._labels)
        self._outcomes = Outcomes.empty(shape[0], 3, shape[1])
        self._has, self._untested = np.zeros(shape, bool), np.zeros(shape, bool)
        self._proportions = np.zeros(shape, bool)
        for numbers, labels, untested, (values, causes, cautions, sources, _, inverted), proportions in found:
            at = np.array([self._labels.index(label) for label in labels], int)
            self._outcomes.values[numbers[:, None], :, at] = values.swapaxes(1, 2)
            self._outcomes.sources[numbers[:, None], :, at] = sources.swapaxes(1, 2)
            self._outcomes.inverted[numbers[:, None], :, at] = inverted.swapaxes(1, 2)
            self._proportions[numbers[:, None], at] = proportions
            self._outcomes.causes[numbers], self._outcomes.cautions[numbers] = causes, cautions
            self._has[numbers[:, None], at], self._untested[numbers[:, None], at] = (
                True,
                np.isin(labels, untested),
            )
        failed = self._outcomes.causes.astype(bool)
        self._outcomes.values[failed], self._outcomes.sources[failed] = np.nan, 0.0
        self._outcomes.inverted[failed] = np.nan
        self._has[failed], self._outcomes.cautions[failed] = True, None

    def keys(self) -> pd.Index:
        """The keys of the fits.

        Returns:
            An index of the groups in sorted order, or of the columns as they were given.

        >>> import eqsolve as eq
        >>> model = eq.models.GLM("relapse ~ local_unfavorable", "binomial")
        >>> fits = model.fit_each(eq.datasets.wilms(), by="stage")
        >>> fits.keys().tolist()
        [1, 2, 3, 4]
        """
        return self._keys.copy()

    def __len__(self) -> int:
        return len(self._keys)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._keys)

    @in_float64
    def __getitem__(self, key: Hashable) -> Fit:
        if not isinstance(number := self._keys.get_loc(key) if key in self._keys else None, int | np.integer):
            raise unknown("key", key, self._keys)
        return self._fit(int(number))

    def _wide(self, row: int) -> pd.DataFrame:
        labels = pd.Index(self._labels, name="parameter")
        return pd.DataFrame(self._outcomes.values[:, row].copy(), self.keys(), labels)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a row for each fit. They are NaN where it failed, or has no such parameter."""
        return self._wide(0)

    @property
    def bse(self) -> pd.DataFrame:
        """Standard errors, laid out as `params` is."""
        return self._wide(1)

    def tidy(self, alpha: float = 0.05, *, adjust: str | None = None) -> pd.DataFrame:
        """Every fit's `Fit.tidy`, indexed by key and parameter. A failed fit has rows of NaN.

        Args:
            alpha: One minus the level of the intervals, which are never adjusted.
            adjust: "holm" or "fdr" (Benjamini and Hochberg) adjusts each parameter's p-values for its being
                tested in many fits. `p_unadjusted` then has the fits' own.

        Returns:
            A frame with estimate, std_error, statistic, p_value, lower and upper.

        Raises:
            DataError: If `alpha` or `adjust` is not one of those values.

        >>> import eqsolve as eq
        >>> model = eq.models.GLM("relapse ~ local_unfavorable", "binomial")
        >>> fits = model.fit_each(eq.datasets.wilms(), by="stage")
        >>> fits.tidy(adjust="holm").index.names
        FrozenList(['stage', 'parameter'])
        """
        numbers, at = np.nonzero(self._has)
        keys = self._keys[numbers].to_frame(index=False)
        index = pd.MultiIndex.from_arrays(
            [
                *(keys.iloc[:, each] for each in range(keys.shape[1])),
                pd.Index(self._labels, name="parameter")[at],
            ]
        )
        statistics, sources = (
            each[numbers, :, at].T for each in (self._outcomes.values, self._outcomes.sources)
        )
        table = hypotheses.wald_table(index, statistics[0], statistics[1], alpha, statistics[2])
        limits = self._limits(alpha)[numbers, :, at].T if self._inverts else None
        table["lower"], table["upper"] = hypotheses.limits_of(
            statistics, sources, alpha, limits, self._proportions[numbers, at]
        )
        if self._inverts:
            table["statistic"] = at_zero = self._outcomes.inverted[numbers, 2, at]
            table["p_value"] = hypotheses.two_sided_p(at_zero, statistics[2])
        if self._shows_df:
            table["df"] = statistics[2]
        table.loc[self._untested[numbers, at], ["statistic", "p_value"]] = np.nan
        if adjust is None:
            return table
        check_choice("adjustment", adjust, ("holm", "fdr"))
        adjusted = (
            table["p_value"].groupby(at).transform(lambda each: hypotheses.adjusted(each.to_numpy(), adjust))
        )
        return table.assign(p_value=adjusted, p_unadjusted=table["p_value"])

    def _limits(self, alpha: float) -> np.ndarray:
        """Score or profile limits are kept at one level. For another, each fit is made again."""
        limits = self._outcomes.inverted[:, :2].copy()
        for number in np.flatnonzero(~self._outcomes.causes.astype(bool) & (alpha != STORED_INTERVALS.alpha)):
            with collected_warnings():
                limits[number] = self[self._keys[number]].conf_int(alpha).reindex(self._labels).to_numpy().T
        return limits

    def ratios(self, alpha: float = 0.05, *, adjust: str | None = None) -> pd.DataFrame:
        """Every fit's `Fit.ratios`, indexed by key and parameter.

        Args:
            alpha, adjust: As for `tidy`.

        Returns:
            A frame with the `ratio`, its `lower` and `upper` limits, and the `p_value`.

        Raises:
            DataError: If the model's slopes are not logarithms of ratios.

        >>> import eqsolve as eq
        >>> model = eq.models.GLM("relapse ~ local_unfavorable", "binomial")
        >>> fits = model.fit_each(eq.datasets.wilms(), by="stage")
        >>> fits.ratios()["ratio"].round(1).tolist()
        [3.0, 3.7, 4.8, 5.5]
        """
        table, slopes = self.tidy(alpha, adjust=adjust), set()
        succeeded = np.flatnonzero(~self._outcomes.causes.astype(bool))
        # One fit for each set of parameters says which of them are slopes.
        for number in succeeded[np.unique(self._has[succeeded], axis=0, return_index=True)[1]]:
            with collected_warnings():
                slopes |= set(self[self._keys[number]].ratios().index)
        return exponentiated(table[table.index.get_level_values(-1).isin(slopes)])

    def problems(self) -> pd.DataFrame:
        """The fits that failed or have a warning.

        Returns:
            A frame by key, with the cause of the `failure` or else the first `warning`.

        >>> import eqsolve as eq
        >>> model = eq.models.GLM("relapse ~ local_unfavorable", "binomial")
        >>> fits = model.fit_each(eq.datasets.wilms(), by="stage")
        >>> list(fits.problems().columns)
        ['failure', 'warning']
        """
        table = pd.DataFrame(
            {"failure": self._outcomes.causes, "warning": self._outcomes.cautions}, self.keys()
        )
        return table[table.notna().any(axis=1)]

    @property
    def failures(self) -> pd.Series:
        """The number of fits that failed, by cause."""
        return self.problems()["failure"].value_counts().rename_axis("cause").rename("failed")

    @property
    def warnings(self) -> pd.Series:
        """The number of fits that were kept with a warning, by cause."""
        return self.problems()["warning"].value_counts().rename_axis("cause").rename("warned")

    def summary(self, alpha: float = 0.05, *, adjust: str | None = None) -> Summary:
        """The first rows of `tidy`, whose arguments it takes, and any failures and warnings, as text.

        Args:
            alpha, adjust: As for `tidy`.

        Returns:
            Text, which a notebook shows with its table formatted.

        >>> import eqsolve as eq
        >>> model = eq.models.GLM("relapse ~ local_unfavorable", "binomial")
        >>> fits = model.fit_each(eq.datasets.wilms(), by="stage")
        >>> fits.summary().startswith("4 fits")
        True
        """
        table = self.tidy(alpha, adjust=adjust)
        notes = [f"tidy() has all {len(table):,} rows."] if len(table) > _SHOWN else []
        notes += [
            f"{title} {counted(each)}"
            for title, each in (("Failed:", self.failures), ("Kept with a warning:", self.warnings))
            if len(each)
        ]
        return Summary.of([f"{len(self):,} fits of {self.estimator!r}", table.head(_SHOWN), *notes])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

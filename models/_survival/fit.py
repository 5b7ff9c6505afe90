"""The result of `Survival`: whole curves, medians, restricted means and differences."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

import eqsolve as eq
from eqsolve.models._survival.times import MOST_TIMES, options_for_curves, thinned, time_list

_COLUMNS = ["estimate", "std_error", "lower", "upper"]
_ROUNDING = 1e-9


class Curves(NamedTuple):
    """What the parameters are, in the order of `groups`, then the positions of `causes`, then `times`."""

    cells: eq.Cells
    status: eq.Categories
    groups: list[str]
    causes: list[int]
    times: list[str]
    is_mean: bool

    @property
    def cause_names(self) -> list[str]:
        return [f"{self.status.variables[0]}={self.status.labels[at]}" for at in self.causes] or [""]

    def labels(self, groups: Sequence[str] | None = None) -> list[str]:
        name = (("survival", "incidence"), ("restricted mean", "time lost"))[self.is_mean][bool(self.causes)]
        keys = itertools.product(groups or self.groups, self.cause_names, [f"time={at}" for at in self.times])
        return [f"{name}[{', '.join(filter(None, key))}]" for key in keys]


class _Rows(NamedTuple):
    """A group's rows that have a weight."""

    entries: np.ndarray
    exits: np.ndarray
    status: np.ndarray
    subjects: np.ndarray

    def at_risk(self, times: np.ndarray) -> np.ndarray:
        def from_then_on(own: np.ndarray) -> np.ndarray:
            order = np.argsort(own)
            return np.append(np.cumsum(self.subjects[order][::-1])[::-1], 0)[
                np.searchsorted(own[order], times)
            ]

        return from_then_on(self.exits) - from_then_on(self.entries)

    @property
    def event_times(self) -> np.ndarray:
        return np.unique(self.exits[self.status > 0])


class SurvivalFit(eq.Fit):
    """A `Survival` result. `plots.survival` draws it."""

    findings: Curves

    def effect_scale(self) -> str:
        return "identity"

    def _groups(self) -> Iterator[_Rows]:
        data, subjects = self.data, self.freq_weights.to_numpy()
        if (weights := self.weights) is not None:
            data, subjects = data[weights.to_numpy() > 0], subjects[weights.to_numpy() > 0]
        columns = self.derived_columns
        entries = columns["entry"].values(data) if "entry" in columns else np.full(len(data), -np.inf)
        rows = entries, columns["time"].values(data), self.findings.status.values(data), subjects
        groups = self.findings.cells.values(data)
        for group in range(len(self.findings.groups)):
            yield _Rows(*(each[groups == group] for each in rows))

    def _curve(self, group: int, times: np.ndarray, alpha: float) -> np.ndarray:
        """By cause, time and column."""
        model = copy.copy(self.estimator)
        model.times, model.measure, model._only = times.tolist(), "probability", group
        # A curve has no variance before its first event, or once it is 0.
        with eq.collected_warnings():
            table = self.refit(model, **options_for_curves(self), fixed={}).tidy(alpha)
        return table[_COLUMNS].to_numpy().reshape(-1, len(times), len(_COLUMNS))

    def _name(self, group: int, cause: int) -> str:
        return (
            ", ".join(filter(None, [self.findings.groups[group], self.findings.cause_names[cause]])) or "all"
        )

    def curves(self, times: ArrayLike | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The whole curves, with pointwise intervals.

        Args:
            times: By default, each group's event times, up to 200 of them, and the end of its follow-up.
            alpha: One minus the level of the intervals.

        Returns:
            A frame by curve and time, with `estimate`, `std_error`, `lower` and `upper`. A curve is NaN
            beyond its group's follow-up, unless it has ended.

        >>> import eqsolve as eq
        >>> fit = eq.models.Survival("time", "dead").fit({"time": [1, 2, 3, 4], "dead": [1, 0, 1, 0]})
        >>> fit.curves().loc["all", "estimate"].round(3).to_dict()
        {1.0: 0.75, 3.0: 0.375, 4.0: 0.375}
        """
        curves: dict[str, pd.DataFrame] = {}
        for group, rows in enumerate(self._groups()):
            end = rows.exits.max()
            own = (
                np.union1d(thinned(rows.event_times, MOST_TIMES), [end])
                if times is None
                else time_list(times)
            )
            found = self._curve(group, own, alpha)
            if (rows.status[rows.exits == end] == 0).any():
                found[:, own > end] = np.nan
            curves |= {
                self._name(group, at): pd.DataFrame(each, own, _COLUMNS) for at, each in enumerate(found)
            }
        table = pd.concat(curves, names=[None, "time"])
        table.attrs["incidence"] = bool(self.findings.causes)
        return table

    def at_risk(self, times: ArrayLike) -> pd.DataFrame:
        """The numbers of subjects at risk, without weights.

        Args:
            times: A time or a list of them.

        Returns:
            A frame with a row for each group and a column for each time.

        >>> import eqsolve as eq
        >>> fit = eq.models.Survival("time", "dead").fit({"time": [1, 2, 3, 4], "dead": [1, 0, 1, 0]})
        >>> fit.at_risk([0, 2.5]).loc["all"].tolist()
        [4, 2]
        """
        wanted = time_list(times)
        # Those who enter at the origin are counted there, as they are without entry times.
        counts = [
            rows.at_risk(np.where(wanted == 0, np.finfo(float).tiny * (rows.entries == 0).any(), wanted))
            for rows in self._groups()
        ]
        return pd.DataFrame(
            counts, [each or "all" for each in self.findings.groups], pd.Index(wanted, name="time")
        )

    def medians(self, alpha: float = 0.05) -> pd.DataFrame:
        """The time at which each curve reaches a half, with Brookmeyer and Crowley's (1982) interval.

        Args:
            alpha: One minus the level of the intervals, which are where the pointwise limits reach a half.

        Returns:
            A frame by curve, with `median`, `lower` and `upper`. Each is NaN if it is never reached. Where a
            curve is exactly a half for a while, the median is the middle of that stretch.

        >>> import eqsolve as eq
        >>> fit = eq.models.Survival("time", "dead").fit({"time": [1, 2, 3, 4, 5], "dead": [1, 1, 1, 1, 0]})
        >>> float(fit.medians().loc["all", "median"])
        3.0
        """
        found = {}
        for group, rows in enumerate(self._groups()):
            for cause in range(len(self.findings.cause_names)):
                reached, passed, lower, upper = self._halfway(group, cause, rows.event_times, alpha)
                found[self._name(group, cause)] = (
                    (reached + np.fmin(passed, rows.exits.max())) / 2,
                    lower,
                    upper,
                )
        return pd.DataFrame.from_dict(found, "index", columns=["median", "lower", "upper"])

    def _halfway(self, group: int, cause: int, times: np.ndarray, alpha: float) -> np.ndarray:
        """The first of `times` at which the curve reaches a half, passes it, and each limit reaches it."""
        if not len(some := thinned(times, MOST_TIMES)):
            return np.full(4, np.nan)
        estimate, _, lower, upper = self._curve(group, some, alpha)[cause].T
        lost = np.array(
            [estimate, estimate, upper, lower]
            if self.findings.causes
            else [1 - estimate, 1 - estimate, 1 - lower, 1 - upper]
        )
        # A curve that has ended has no interval.
        has_reached = lost >= 0.5 + _ROUNDING * np.array([[-1], [1], [-1], [-1]])
        has_reached[2:] &= lost[0] < 1 - _ROUNDING
        first = np.where(has_reached.any(axis=1), has_reached.argmax(axis=1), -1)
        found = np.where(first >= 0, some[first], np.nan)
        for at in np.unique(first[first > 0]):
            if len(between := times[(times > some[at - 1]) & (times <= some[at])]) > 1:
                found[first == at] = self._halfway(group, cause, between, alpha)[first == at]
        return found

    def restricted_means(self, times: ArrayLike) -> eq.Fit:
        """The mean time alive from 0 up to a horizon, or with competing causes the mean time lost to each.

        Args:
            times: The horizon, or a list of them.

        Returns:
            A fit like this one, so its `differences` compares the groups.

        Raises:
            DataError: If a horizon is beyond some group's follow-up.

        >>> import eqsolve as eq
        >>> fit = eq.models.Survival("time", "dead").fit({"time": [1, 2, 3, 4], "dead": [1, 0, 1, 0]})
        >>> fit.restricted_means(4).params.round(3).to_dict()
        {'restricted mean[time=4]': 2.875}
        """
        model = copy.copy(self.estimator)
        model.times, model.measure = time_list(times).tolist(), "restricted_mean"
        return self.refit(model, fixed={}, at=None)

    def differences(self, *, ratios: bool = False) -> eq.Fit:
        """Each later group against the first, at each time.

        Args:
            ratios: Give the logarithms of the ratios instead, which the result's `ratios` undoes.

        Returns:
            A `Fit`, with labels such as "survival[arm=b vs arm=a, time=5]".

        Raises:
            DataError: If there is only one group.

        >>> import eqsolve as eq
        >>> data = {"time": [1, 2, 3, 1, 3, 3], "dead": [1, 1, 0, 1, 0, 0], "arm": [0, 0, 0, 1, 1, 1]}
        >>> fit = eq.models.Survival("time", "dead", by="arm", times=2).fit(data)
        >>> fit.differences().params.round(3).to_dict()
        {'survival[arm=1 vs arm=0, time=2]': 0.333}
        """
        first, *others = self.findings.groups
        if not others:
            raise eq.DataError("There is only one group. Give Survival the groups to compare, with by=.")
        labels, own = self.findings.labels([f"{each} vs {first}" for each in others]), self.labels

        def contrasts(theta: Any) -> dict[str, Array]:
            values = jnp.array([theta[label] for label in own]).reshape(1 + len(others), -1)
            found = jnp.log(values[1:] / values[0]) if ratios else values[1:] - values[0]
            return dict(zip(labels, found.ravel(), strict=True))

        return self.transform(contrasts)

    def notes(self) -> Sequence[str | pd.DataFrame]:
        curves, status = self.findings, self.findings.status
        ends = {f"{status.variables[0]}={status.labels[at]}": at for at in curves.causes or [1]}
        counts = [
            [rows.subjects.sum(), *(rows.subjects @ (rows.status == at) for at in ends.values())]
            for rows in self._groups()
        ]
        table = pd.DataFrame(counts, [each or "all" for each in curves.groups], ["rows", *ends])
        notes = [
            "Rows and events:",
            table,
            *(["Intervals are taken on the logit scale."] * (not curves.is_mean)),
        ]
        if len(status.levels) > 2 and not curves.causes:
            notes.append(
                "Every other value censors. If those are competing events, 1 - survival overstates the risk: "
                "give censored= for the cumulative incidence."
            )
        return notes

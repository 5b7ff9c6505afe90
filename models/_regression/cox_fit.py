"""The result of a `Cox` model: hazard ratios and survival curves."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq
from eqsolve.models._common.arguments import choose, labelled, labels_by_term, table_of_tests
from eqsolve.models._survival.times import MOST_TIMES, options_for_curves, thinned, time_list

_COLUMNS = ["estimate", "std_error", "lower", "upper"]


class Curve(NamedTuple):
    """The cumulative hazard at `times`, in the stratum of `row` or else in all, starting from any `beta`."""

    row: pd.DataFrame | None
    times: np.ndarray | None
    beta: pd.Series | None


class HazardsFit(eq.Fit):
    """A result whose `params` are log hazard ratios, and whose `predict` gives x'β."""

    def effect_scale(self) -> str:
        return "log hazard"

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The hazard ratios, which are the exponentiated coefficients.

        Args:
            alpha: One minus the level of the intervals, so 0.05 gives 95%.

        Returns:
            A frame by coefficient, with `hazard_ratio`, `lower` and `upper`.

        >>> import eqsolve as eq
        >>> data = {"time": [1, 2, 3, 4, 5, 6], "dead": [1, 1, 0, 1, 1, 1], "x": [1, 0, 1, 1, 0, 0]}
        >>> fit = eq.models.Cox("time ~ x", "dead").fit(data)
        >>> fit.hazard_ratios()["hazard_ratio"].round(2).to_dict()
        {'x': 2.92}
        """
        return self.ratios(alpha).drop(columns="p_value").rename(columns={"ratio": "hazard_ratio"})


class CoxFit(HazardsFit):
    """A `Cox` result."""

    def notes(self) -> Sequence[str | pd.DataFrame | Callable[[float], pd.DataFrame]]:
        model, data = self.estimator, self.data
        status = model._events(data)
        events = self.freq_weights.to_numpy() @ (status.values(data) == 1)
        facts = (
            f"{events:,} events, where {model.status} = {status.labels[1]}; {model.ties.capitalize()}'s ties."
        )
        if len(status.levels) > 2:
            facts += " Every other value censors, so this is a cause-specific hazard."
        if model.strata:
            facts += f" Each cell of {', '.join(model.strata)} has its own baseline hazard."
        return ["Hazard ratios:", self.hazard_ratios, facts]

    def ph_test(self, transform: str = "km") -> pd.DataFrame:
        """Test that the hazards are proportional, as R's `cox.zph` does (Grambsch and Therneau, 1994).

        Each test is the score test of letting a term's coefficients change linearly with a transform of
        time. It has this fit's kind of covariance, so pass `cov_type="model"` to `fit` for R's figures.

        Args:
            transform: "km" (the Kaplan–Meier estimate of the share who have had the event), "identity" or
                "log".

        Returns:
            A frame with `statistic`, `df` and `p_value`, by term and then "GLOBAL". A small p-value says that
            the hazard ratio changes with time.

        Raises:
            DataError: If all the events are at one time.

        >>> import eqsolve as eq
        >>> data = {"time": [1, 2, 3, 4, 5, 6], "dead": [1, 1, 0, 1, 1, 1], "x": [1, 0, 1, 1, 0, 0]}
        >>> list(eq.models.Cox("time ~ x", "dead").fit(data, cov_type="model").ph_test().index)
        ['x', 'GLOBAL']
        """
        model, design = copy.copy(self.estimator), cast(eq.Design, self.derived_columns["X"])
        model._drift, model._curve = choose("transform", transform, ("km", "identity", "log")), None
        times = self._event_times().dropna()
        if times.nunique() < 2 or (transform == "log" and times.min() <= 0):
            raise eq.DataError(
                "The test needs events at two or more times, which for the log must be above 0."
            )
        terms = {term: list(labelled("drift", own).index) for term, own in labels_by_term(design).items()}
        every = [label for labels in terms.values() for label in labels]
        held, rows = self.params[list(self.fixed)].to_dict(), {}
        options = options_for_curves(self) | ({"cov_type": "model"} if self.cov_type == "model" else {})
        for term, labels in (terms | {"GLOBAL": every}).items():
            options["fixed"] = held | {label: 0.0 for label in every if label not in labels}
            options["at"] = self.params.drop(list(held)).to_dict() | dict.fromkeys(labels, 0.0)
            with eq.collected_warnings():
                rows[term] = self.refit(model, **options).score_test(labels)
        return table_of_tests(rows)

    def _event_times(self) -> pd.Series:
        """By row, with NaN for those without an event."""
        data = self.data
        times = pd.Series(self.derived_columns["time"].values(data), data.index, name="time")
        return times.where(self.estimator._events(data).values(data) == 1)

    def schoenfeld_residuals(self, *, scaled: bool = True) -> pd.DataFrame:
        """Each event's covariates less their mean over its risk set. `plots.schoenfeld` draws them.

        Args:
            scaled: Scale them by the inverse of the information of one event, and add the coefficients. Their
                mean near a time then estimates the coefficients at that time.

        Returns:
            A frame by time, with a row for each event and a column for each coefficient. `attrs["weights"]`
            has the rows' weights.

        >>> import eqsolve as eq
        >>> data = {"time": [1, 2, 3, 4, 5, 6], "dead": [1, 1, 0, 1, 1, 1], "x": [1, 0, 1, 1, 0, 0]}
        >>> eq.models.Cox("time ~ x", "dead").fit(data).schoenfeld_residuals().shape
        (5, 1)
        """
        times, residuals = self._event_times(), self.evaluate(self.findings.schoenfeld)
        weights = (self.freq_weights * (1.0 if self.weights is None else self.weights)).to_numpy()
        rows = np.flatnonzero(times.notna().to_numpy() & (weights > 0))
        rows = rows[np.argsort(times.iloc[rows].to_numpy(), kind="stable")]
        values, weights = residuals.to_numpy()[rows], weights[rows]
        if scaled:
            values = self.params.to_numpy() + weights.sum() * values @ self.inverse_information().to_numpy()
        table = pd.DataFrame(values, pd.Index(times.iloc[rows]), self.params.index)
        table.attrs["weights"] = tuple(weights)
        return table

    def survival(
        self,
        data: pd.DataFrame | Mapping[str, ArrayLike],
        times: ArrayLike | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The survival curve of a subject with given covariates. `plots.survival` draws the result.

        The standard errors are the sandwich's. The intervals are pointwise, on the scale of log(−log S).

        Args:
            data: Rows of covariates, with their strata if the model has any.
            times: By default, up to 200 of the event times in the row's stratum, and the end of follow-up.
            alpha: One minus the level of the intervals, so 0.05 gives 95%.

        Returns:
            A frame by row and time, with `estimate`, `std_error`, `lower` and `upper`. It is NaN after the
            end of follow-up.

        Raises:
            DataError: If a row has a gap, or a stratum or category that was not in the fitted data.

        >>> import eqsolve as eq
        >>> data = {"time": [1, 2, 3, 4, 5, 6], "dead": [1, 1, 0, 1, 1, 1], "x": [1, 0, 1, 1, 0, 0]}
        >>> fit = eq.models.Cox("time ~ x", "dead").fit(data)
        >>> fit.survival({"x": [0]}, times=[2, 4])["estimate"].round(2).tolist()
        [0.82, 0.67]
        """
        rows = _frame(data)
        wanted = None if times is None else time_list(times, in_order=False)
        strata = [
            eq.Categories(name, self.data, role="a stratum").values(rows) for name in self.estimator.strata
        ]
        cells = np.unique(np.array([np.zeros(len(rows)), *strata]), axis=1, return_inverse=True)[1]
        curves: dict[int, pd.DataFrame] = {}
        for cell in np.unique(cells):
            members = np.flatnonzero(cells == cell)
            curves |= dict(zip(members, self._curves(rows.iloc[members], wanted, alpha), strict=True))
        keys, name = rows.index.to_flat_index(), rows.index.name
        return pd.concat([curves[at] for at in range(len(rows))], keys=keys, names=[name, "time"])

    def _curves(self, rows: pd.DataFrame, times: np.ndarray | None, alpha: float) -> list[pd.DataFrame]:
        """For rows of one stratum."""
        model, data = copy.copy(self.estimator), self.data
        exits = self.derived_columns["time"].values(data)
        is_own = ~np.isnan(exits)
        for column in (eq.Categories(name, data) for name in model.strata):
            is_own &= column.values(data) == column.values(rows)[0]
        if not is_own.any():
            raise eq.DataError(
                f"The stratum of row {rows.index[0]} was not in the fitted data. Leave it out."
            )
        events, end = np.unique(exits[is_own & (model._events(data).values(data) == 1)]), exits[is_own].max()
        # As in the fit, times that differ only by rounding are equal.
        rounding = min(1.5e-8 * np.abs(np.unique(exits)).mean(), 1e-3)
        events = events[np.diff(events, append=np.inf) > rounding]
        if times is None:
            times = np.union1d(thinned(events, MOST_TIMES), [end])
        passed = np.searchsorted(events, times + rounding, side="right")
        table = np.tile([1.0, 0.0, 1.0, 1.0], (len(rows), len(times), 1))
        if len(steps := np.unique(passed[passed > 0])):
            model._curve = Curve(rows.iloc[:1], events[steps - 1], self.params)
            fit = self.refit(model, **options_for_curves(self), fixed=self.params[list(self.fixed)].to_dict())
            found = fit.predict(rows, alpha)[_COLUMNS].to_numpy().reshape(len(rows), len(steps), -1)
            table[:, passed > 0] = found[:, np.searchsorted(steps, passed[passed > 0])]
        table[:, times > end + rounding] = np.nan
        return [pd.DataFrame(each, times, _COLUMNS) for each in table]


def _frame(data: object) -> pd.DataFrame:
    if not isinstance(data, pd.DataFrame) and hasattr(data, "to_dict"):
        data = {
            name: [value] if np.ndim(value) == 0 else list(value) for name, value in data.to_dict().items()
        }
    try:
        return pd.DataFrame(data)
    except (TypeError, ValueError):
        raise eq.DataError("survival takes rows of covariates, as in survival({'age': [50, 70]}).") from None

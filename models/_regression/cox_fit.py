"""The result of a `Cox` model: hazard ratios and survival curves."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq

# Each time is a parameter, so a curve with more events than this is evaluated at some of them.
_MOST_TIMES = 200
_COLUMNS = ["estimate", "std_error", "lower", "upper"]


class Curve(NamedTuple):
    """The cumulative hazard at `times`, in the stratum of `row`. `beta` has the fitted coefficients."""

    row: pd.DataFrame
    times: np.ndarray
    beta: pd.Series


class CoxFit(eq.Fit):
    """A `Cox` result. `params` are log hazard ratios, and `predict` gives x'β."""

    def effect_scale(self) -> str:
        return "log hazard"

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponentiated estimates and limits."""
        return self.ratios(alpha).drop(columns="p_value").rename(columns={"ratio": "hazard_ratio"})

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

    def survival(
        self,
        data: pd.DataFrame | Mapping[str, ArrayLike],
        times: ArrayLike | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The probability of surviving each of `times`, for each row of `data`. `plots.survival` draws it.

        By default the times are those of the events in the row's stratum, up to 200 of them, and the end of
        follow-up, after which the curve is NaN. The standard errors are the sandwich's, and the intervals are
        pointwise, on the scale of log(−log S).
        """
        rows = _frame(data)
        wanted = None if times is None else np.atleast_1d(np.asarray(times, float))
        if wanted is not None and (wanted.ndim > 1 or not wanted.size or np.isnan(wanted).any()):
            raise eq.DataError("times= takes a time or a list of times, with no gaps.")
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
            chosen = np.linspace(0, len(events) - 1, min(len(events), _MOST_TIMES)).round().astype(int)
            times = np.union1d(events[chosen], [end])
        passed = np.searchsorted(events, times + rounding, side="right")
        table = np.tile([1.0, 0.0, 1.0, 1.0], (len(rows), len(times), 1))
        if len(steps := np.unique(passed[passed > 0])):
            model._curve = Curve(rows.iloc[:1], events[steps - 1], self.params)
            held = self.params[list(self.fixed)].to_dict()
            # None keeps a survey's degrees of freedom, and means the normal distribution otherwise.
            use_t = False if self.df_resid is None else None
            errors: dict[str, object] = {"cov_type": "HC0", "cluster_correction": False, "use_t": use_t}
            if self.small_sample:
                errors = {"small_sample": True}
            elif self.lags is not None:
                errors |= {"cov_type": "HAC", "lags": self.lags}
            fit = self.refit(model, **errors, interval="wald", at=None, fixed=held)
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

"""`Survival`: its arguments and labels. The equations are in `kaplan1958`."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

import eqsolve as eq
from eqsolve.models._common.arguments import Names, choose, names_in, position_in
from eqsolve.models._survival.fit import Curves, SurvivalFit
from eqsolve.models._survival.kaplan1958 import ProductLimit
from eqsolve.models._survival.status import causes_in, events_in
from eqsolve.models._survival.times import (
    Chosen,
    beyond_follow_up,
    is_by,
    is_followed,
    round_times,
    time_labels,
    time_list,
)

_MOST_PARAMETERS = 2000


class Survival(eq.Model):
    """Kaplan–Meier survival, or cumulative incidence under competing risks, overall or by group.

    The standard errors allow for weights, estimated ones too, and for clusters and surveys. Without any they
    are Greenwood's. If a subject has several (start, stop] rows, pass its identifier to `fit` as `cluster=`.

    Args:
        time: A column or an expression with the time of the event or of censoring.
        status: A column that says how each time ended.
        by: A column, or several, whose cells each have their own curve.
        entry: A column or an expression with the time after which a row is at risk.
        times: The times whose probabilities are the parameters. By default they are a few round ones; the
            result's `curves` gives the whole curves.
        event: Which value of `status` is the event; by default 1, True or the later one. Without `censored`,
            any other value censors. With it, this picks the one cause to report.
        censored: The value of `status` that censors. If there are several others, they compete, and the
            parameters are each cause's cumulative incidence.
        measure: "probability", or "restricted_mean" for the mean time alive from 0 up to each of `times`.
            With competing causes that is the mean time lost to each.

    Raises:
        DataError: When it is fitted, if a time is beyond some group's follow-up.

    >>> import eqsolve as eq
    >>> data = {"time": [1, 2, 3, 4, 5, 6], "dead": [1, 1, 0, 1, 1, 0]}
    >>> eq.models.Survival("time", "dead", times=[2, 4]).fit(data).params.round(3).to_dict()
    {'survival[time=2]': 0.667, 'survival[time=4]': 0.444}
    """

    fit_class = SurvivalFit
    # Set on the copies that trace one group's curve.
    _only: int | None = None

    def __init__(
        self,
        time: str,
        status: str,
        by: Names | None = None,
        entry: str | None = None,
        times: ArrayLike | None = None,
        event: Hashable = None,
        censored: Hashable = None,
        *,
        measure: str = "probability",
    ) -> None:
        if (
            not (isinstance(time, str) and isinstance(status, str) and isinstance(entry, str | None))
            or "~" in time
        ):
            raise eq.DataError("Survival takes names of columns, as in Survival('years', 'died', by='arm').")
        self.time, self.status, self.by, self.entry = time, status, names_in(by), entry
        self.times = None if times is None else time_list(times).tolist()
        self.event, self.censored = event, censored
        self.measure = choose("measure", measure, ("probability", "restricted_mean"))

    def _causes(self, data: pd.DataFrame) -> tuple[eq.Categories, list[int]]:
        """The status, with 0 for censoring, and the competing causes to report. Survival has none."""
        if self.censored is None:
            return events_in(self.status, self.event, data, "the status"), []
        status = causes_in(self.status, self.censored, data)
        causes = (
            list(range(1, len(status.levels)))
            if self.event is None
            else [position_in(status, "event", self.event)]
        )
        if causes == [0]:
            raise eq.DataError("event= and censored= name the same value. Correct one of them.")
        return status, causes if len(status.levels) > 2 else []

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        (status, causes), cells = self._causes(data), eq.Cells(self.by, data)
        clock = {"entry": eq.Numeric(self.entry, data, role="the entry time")} if self.entry else {}
        exits = eq.Numeric(self.time, data, role="the time")
        times = np.array(self.times or round_times(exits.values(data), cells.values(data)))
        columns: dict[str, Any] = clock | {"time": exits if self.times else Chosen(exits), "event": status}
        columns |= {"group": cells} if self.by else {}
        limit = ProductLimit(("group",) if self.by else (), (*clock, "time"))
        groups = np.arange(len(cells.labels)) if self._only is None else np.array([self._only])
        is_mean, names = (
            self.measure == "restricted_mean",
            [cells.labels[at] if self.by else "" for at in groups],
        )
        curves = Curves(cells, status, names, causes, time_labels(times), is_mean)
        if len(labels := curves.labels()) > _MOST_PARAMETERS:
            raise eq.DataError(f"That is {len(labels):,} parameters. Give fewer times or groups.")

        def equations(theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
            mass, will_end = limit.mass(row, sample)
            if self._only is None:
                is_known = is_followed(sample, limit.groups, times[-1]) | will_end
                row.require(is_known, beyond_follow_up(times[-1]), cell=limit.groups or None)
            if is_mean:
                row.require(
                    row["time"] >= 0, "A restricted mean starts at time 0. Correct the negative times."
                )
            own = row["group"] == groups if self.by else jnp.ones(1)
            if causes:
                own = jnp.outer(own, row["event"] == np.array(causes))
            reached = jnp.maximum(times - row["time"], 0.0) if is_mean else is_by(row, times)
            lost = jnp.outer(own * mass, reached)
            return (lost if causes else (times if is_mean else 1.0) - lost).ravel() - theta["curves"]

        init = {"curves": pd.Series(0.5, labels)}
        estimator = eq.Equations(
            equations, init, columns=columns, descriptive=True, proportions=[] if is_mean else "curves"
        )
        return estimator.with_findings(curves)

"""`Cox`: its arguments and columns. The equations are in `cox1972`."""

from __future__ import annotations

import copy
import re
from collections.abc import Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

import eqsolve as eq
from eqsolve.models._common.arguments import Names, choose, labelled, names_in, outcome_of
from eqsolve.models._regression.cox1972 import PartialLikelihood
from eqsolve.models._regression.cox_fit import CoxFit, Curve
from eqsolve.models._survival.status import events_in
from eqsolve.models._survival.times import (
    Chosen,
    beyond_follow_up,
    is_by,
    is_followed,
    round_times,
    time_labels,
    time_list,
)

# Keeps the logarithm of a cumulative hazard finite where every event so far has weight 0.
_LEAST_HAZARD = 1e-30
_MOST_HAZARDS = 2000


def log_hazard_ratio(theta: eq.Theta, row: eq.Row) -> Array:
    return row["X"] @ theta["beta"]


def _origin(covariates: np.ndarray) -> np.ndarray:
    """The means, rounded so coarsely that similar data share their code."""
    spread = covariates.std(axis=0)
    grid = 2.0 ** np.ceil(np.log2(16 * np.where(spread > 0, spread, 1.0)))
    # Adding 0 turns −0 into 0.
    return (covariates.mean(axis=0) / grid).round() * grid + 0.0


class Cox(eq.Model):
    """Proportional hazards regression, λ(t | x) = λ₀(t) exp(x'β), by Cox's partial likelihood.

    Standard errors are robust by default; `cov_type="model"` gives the usual ones. If a subject has several
    (start, stop] rows, pass its identifier to `fit` as `cluster=`.

    Args:
        formula: Such as "time ~ age + C(stage)", with the time of the event or of censoring on the left.
        status: A column with a value for an event and one for censoring, or with several causes.
        entry: A column or an expression with the time after which a row is at risk.
        strata: Columns whose cells each have their own baseline hazard. Small ones, such as matched sets, are
            the independent units of the variance and the bootstrap.
        ties: "efron" or "breslow".
        event: Which value of `status` is the event; by default 1, True or the later one. Any other value
            censors, so with several causes this gives the hazard of one.

    Raises:
        DataError: When it is fitted, if there are no events, or a row enters at or after its exit.

    >>> import eqsolve as eq
    >>> data = {"time": [1, 2, 3, 4, 5, 6], "dead": [1, 1, 0, 1, 1, 1], "x": [1, 0, 1, 1, 0, 0]}
    >>> fit = eq.models.Cox("time ~ x", status="dead").fit(data)
    >>> round(float(fit.hazard_ratios().loc["x", "hazard_ratio"]), 3)
    2.924
    """

    fit_class = CoxFit
    # Set on the copies that give curves, and that test for proportional hazards.
    _curve: Curve | None = None
    _drift: str | None = None

    def __init__(
        self,
        formula: str,
        status: str,
        entry: str | None = None,
        strata: Names | None = None,
        ties: str = "efron",
        *,
        event: Hashable = None,
    ) -> None:
        if not isinstance(status, str) or not isinstance(entry, str | None):
            raise eq.DataError("status= and entry= take the names of columns. Add the values to the data.")
        if re.search(r"^\s*Surv\(|[~+]\s*(strata|cluster)\(", str(formula)):
            raise eq.DataError(
                "Write the formula as 'time ~ terms'. The rest are arguments: Cox(..., status=, entry=, "
                "strata=).fit(data, cluster=)."
            )
        self.formula, self.status, self.entry, self.strata = formula, status, entry, names_in(strata)
        self.ties, self.event = choose("ties", ties, ("efron", "breslow")), event

    def _events(self, data: pd.DataFrame, role: str | None = None) -> eq.Categories:
        return events_in(self.status, self.event, data, role)

    def at_times(self, times: ArrayLike | None) -> eq.Estimator:
        clone = copy.copy(self)
        clone._curve = Curve(None, None if times is None else time_list(times), None)
        return clone

    def _design(self, data: pd.DataFrame, role: str | None) -> eq.Design:
        entry = eq.Numeric(self.entry, data).variables if self.entry else ()
        design = eq.Design(
            self.formula,
            data,
            role=role,
            intercept=False,
            exclude=[self.status, *entry, *self.strata],
        )
        if not design.labels:
            raise eq.DataError("The formula has no covariate. Write it as 'time ~ terms'.")
        return design

    def _clock(self, design: eq.Design, data: pd.DataFrame) -> dict[str, Any]:
        times = {"entry": eq.Numeric(self.entry, data, role="the entry time")} if self.entry else {}
        times["time"] = eq.Numeric(outcome_of(design), data, role="the time")
        return times

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        design = self._design(data, "a covariate")
        times = self._clock(design, data)
        strata = {
            f"stratum{at}": eq.Categories(name, data, role="a stratum") for at, name in enumerate(self.strata)
        }
        columns = {"X": design, "event": self._events(data, "the status"), **times, **strata}
        cox = PartialLikelihood(
            tuple(strata), tuple(times), self.ties == "efron", _origin(design.values(data)), self._drift
        )
        init = {"beta": design.zeros()} | ({"drift": labelled("drift", design.labels)} if self._drift else {})
        if self._curve and self._curve.beta is not None:
            init["beta"] = self._curve.beta[list(design.labels)]
        coefficients = eq.Likelihood(
            cox.loglik, init, columns=columns, predict=log_hazard_ratio, partial=True
        )
        if self._curve is None:
            return coefficients.with_findings(cox)
        return eq.stack(coefficients, self._baseline(self._curve, cox, columns, data), report=["beta"])

    def _baseline(
        self, curve: Curve, cox: PartialLikelihood, columns: dict[str, Any], data: pd.DataFrame
    ) -> eq.Estimator:
        """The cumulative hazard at the curve's times, in its stratum or else in each."""
        steps, reference = curve.times, columns["X"].values(data).mean(axis=0)
        if steps is None:
            steps = round_times(columns["time"].values(data), eq.Cells(self.strata, data).values(data))
            columns = columns | {"time": Chosen(columns["time"])}
        rows = data if curve.row is None else curve.row
        strata = np.unique(
            np.array([np.zeros(len(rows)), *(columns[name].values(rows) for name in cox.strata)]), axis=1
        )[1:].T
        if len(strata) * len(steps) > _MOST_HAZARDS:
            raise eq.DataError(
                f"{len(strata):,} strata at {len(steps):,} times need too many baseline hazards. Give fewer "
                "times."
            )

        def is_own(row: eq.Row) -> Array:
            return 1.0 * (jnp.array([row[name] for name in cox.strata]) == strata).all(axis=1)

        def increments(theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
            by_time = cox.hazard(theta, row, sample, reference) * is_by(row, steps)
            return jnp.outer(is_own(row), by_time).ravel() + _LEAST_HAZARD

        def equations(theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
            if curve.row is None:
                row.require(
                    is_followed(sample, cox.strata, steps[-1]),
                    beyond_follow_up(steps[-1]),
                    cell=cox.strata or None,
                )
            return increments(theta, row, sample) - theta["hazard"]

        def surviving(theta: eq.Theta, row: eq.Row) -> Array:
            hazards = is_own(row) @ theta["hazard"].reshape(len(strata), -1)
            return jnp.exp(-hazards * jnp.exp((row["X"] - reference) @ theta["beta"]))

        return eq.Equations(
            equations,
            {"hazard": eq.positive(np.ones(len(strata) * len(steps)))},
            columns=columns,
            predict=surviving,
            outcomes=time_labels(steps),
            probability=True,
            start=lambda theta, sample: {"hazard": sample.mean(lambda o: increments(theta, o, sample.at(o)))},
        )

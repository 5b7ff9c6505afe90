"""`Cox`: its arguments and columns. The equations are in `cox1972`."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import Names, choose, names_in, outcome_of
from eqsolve.models._regression.cox1972 import PartialLikelihood
from eqsolve.models._regression.cox_fit import CoxFit, Curve

# Keeps the logarithm of a cumulative hazard finite where every event so far has weight 0.
_LEAST_HAZARD = 1e-30

_MOST_CAUSES = 20


def log_hazard_ratio(theta: eq.Theta, row: eq.Row) -> Array:
    return row["X"] @ theta["beta"]


def _origin(covariates: np.ndarray) -> np.ndarray:
    """The means, rounded so coarsely that similar data share their code."""
    spread = covariates.std(axis=0)
    grid = 2.0 ** np.ceil(np.log2(16 * np.where(spread > 0, spread, 1.0)))
    # Adding 0 turns −0 into 0.
    return (covariates.mean(axis=0) / grid).round() * grid + 0.0


class OneCause(eq.Categories):
    """1 for the `event` among a status's several values. Any other end censors it."""

    def __init__(self, status: eq.Categories, event: Hashable, data: pd.DataFrame, role: str | None) -> None:
        chosen = [
            each
            for each, label in zip(status.levels, status.labels, strict=True)
            if each == event or label == str(event)
        ]
        if not chosen or len(status.levels) > _MOST_CAUSES:
            raise eq.DataError(
                f"Column {status.variables[0]!r} must take exactly two values, but it takes "
                f"{len(status.levels)}: {', '.join(status.labels[:_MOST_CAUSES])}. For the hazard of one "
                "cause among a few, name it with event=."
            )
        others = [each for each in status.levels if each != chosen[0]]
        super().__init__(status.variables[0], data, levels=[others[0], chosen[0], *others[1:]], role=role)

    def values(self, data: pd.DataFrame) -> np.ndarray:
        return np.where((codes := super().values(data)) > 1, 0.0, codes)

    def traced(self, data: Mapping[str, Array]) -> Array:
        codes = super().traced(data)
        return jnp.where(jnp.isfinite(codes) & (codes > 1), 0.0, codes)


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

    >>> import eqsolve as eq
    >>> data = {"time": [1, 2, 3, 4, 5, 6], "dead": [1, 1, 0, 1, 1, 1], "x": [1, 0, 1, 1, 0, 0]}
    >>> fit = eq.models.Cox("time ~ x", status="dead").fit(data)
    >>> round(float(fit.hazard_ratios().loc["x", "hazard_ratio"]), 3)
    2.924
    """

    fit_class = CoxFit
    _curve: Curve | None = None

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
        """1 for an event. Data with no censoring has only one value."""
        found = eq.Categories(self.status, data)
        if len(found.levels) > 2:
            return OneCause(found, self.event, data, role)
        if len(found.levels) != 1:
            # 1 for censoring and 2 for an event is the other convention of R's survival.
            event = 2 if self.event is None and set(found.levels) == {1, 2} else self.event
            return eq.Categories.binary(self.status, data, event=event, role=role)
        (only,) = found.levels
        if not (
            only == 1 if self.event is None else only == self.event or found.labels[0] == str(self.event)
        ):
            raise eq.DataError(
                f"There are no events: {self.status!r} is {found.labels[0]} in every row. Check it, and "
                "any filter on the rows. If that value is the event, say so with event=."
            )
        return eq.Categories(self.status, data, levels=[0 if only else 1, only], role=role)

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        entry = eq.Numeric(self.entry, data).variables if self.entry else ()
        design = eq.Design(
            self.formula,
            data,
            role="a covariate",
            intercept=False,
            exclude=[self.status, *entry, *self.strata],
        )
        if not design.labels:
            raise eq.DataError("The formula has no covariate. Write it as 'time ~ terms'.")
        strata = {
            f"stratum{at}": eq.Categories(name, data, role="a stratum") for at, name in enumerate(self.strata)
        }
        times = {"entry": eq.Numeric(self.entry, data, role="the entry time")} if self.entry else {}
        times["time"] = eq.Numeric(outcome_of(design), data, role="the time")
        columns = {"X": design, "event": self._events(data, "the status"), **times, **strata}
        cox = PartialLikelihood(
            tuple(strata), tuple(times), self.ties == "efron", _origin(design.values(data))
        )
        start = design.zeros() if self._curve is None else self._curve.beta[list(design.labels)]
        coefficients = eq.Likelihood(
            cox.loglik, {"beta": start}, columns=columns, predict=log_hazard_ratio, partial=True
        )
        if self._curve is None:
            return coefficients
        steps, reference = self._curve.times, design.values(data).mean(axis=0)
        stratum = {name: column.values(self._curve.row)[0] for name, column in strata.items()}

        def increments(theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
            is_own = jnp.array([row[name] == code for name, code in stratum.items()], bool).all()
            return is_own * cox.hazard(theta, row, sample, reference) * (row["time"] <= steps) + _LEAST_HAZARD

        def surviving(theta: eq.Theta, row: eq.Row) -> Array:
            return jnp.exp(-theta["hazard"] * jnp.exp((row["X"] - reference) @ theta["beta"]))

        hazards = eq.Equations(
            lambda theta, row, sample: increments(theta, row, sample) - theta["hazard"],
            {"hazard": eq.positive(np.ones(len(steps)))},
            columns=columns,
            predict=surviving,
            start=lambda theta, sample: {"hazard": sample.mean(lambda o: increments(theta, o, sample.at(o)))},
        )
        return eq.stack(coefficients, hazards, report=["beta"])

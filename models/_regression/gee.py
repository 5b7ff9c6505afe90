"""`GEE`: its arguments, columns and result. The equations are in `liang1986`."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

import eqsolve as eq
from eqsolve.models._common.arguments import choose
from eqsolve.models._regression.glm import GLM
from eqsolve.models._regression.glm_fit import GLMFit
from eqsolve.models._regression.liang1986 import Marginal

_CORRELATIONS = ("independence", "exchangeable", "ar1", "unstructured")
_NO_CORRELATION = (
    "The working correlation has no estimate for {parameters}, as when no unit has both times. Choose a "
    "simpler one."
)
_MOST_TIMES = {"ar1": 100, "unstructured": 20}


class GEEFit(GLMFit):
    """A `GEE` result. `nuisance` has the `scale` and the working correlations."""

    def notes(self) -> Sequence[str | pd.DataFrame]:
        model, values, outcome = self.estimator, self.nuisance.params, self.derived_columns["y"]
        sizes = self.data.groupby(model.unit, observed=True).size()
        notes: list[str | pd.DataFrame] = [
            f"{sizes.sum():,} records, with {sizes.min():,} to {sizes.max():,} in each unit of {model.unit}.",
            *(self._about_outcome(outcome) if isinstance(outcome, eq.Categories) else ()),
            f"Working correlation: {model.correlation}. Scale: {self._nuisance_value('scale'):.5g}.",
        ]
        own = values[[label for label in values.index if label.startswith("correlation")]]
        return [*notes, own.to_frame("estimate")] if len(own) else notes


class GEE(eq.Model):
    """A regression for the mean of repeated or clustered outcomes, by generalised estimating equations.

    The data have one row for each record, in any order, and units may have different numbers of them. The
    estimates and their sandwich standard errors hold even if the working correlation is wrong.

    To allow for dropout, keep a row for each missed visit, and give it weight 0 with `weighted_by`. Weights
    may differ between a unit's records.

    Args:
        formula, family, link, offset, event: As for `GLM`.
        unit: The column that says which subject or cluster each record belongs to.
        correlation: "exchangeable", "independence", "ar1" or "unstructured".
        time: The column with each record's time or visit, which "ar1" and "unstructured" need. For "ar1" the
            lag counts the distinct times of the whole data, however far apart they are.
        record_weights: A column of known weights that may differ between a unit's records.

    Raises:
        DataError: When it is fitted, if a unit has a time twice, or the estimated working correlation is not
            positive definite.

    >>> import eqsolve as eq
    >>> visits = {"id": [1, 1, 2, 2, 3, 3], "week": [0, 1, 0, 1, 0, 1], "y": [1.0, 3, 2, 5, 6, 7]}
    >>> eq.models.GEE("y ~ week", unit="id").fit(visits).params.round(3).to_dict()
    {'Intercept': 3.0, 'week': 2.0}
    """

    fit_class = GEEFit

    def __init__(
        self,
        formula: str,
        family: str = "gaussian",
        unit: str = "id",
        correlation: str = "exchangeable",
        time: str | None = None,
        *,
        link: str | None = None,
        offset: str | None = None,
        event: Hashable = None,
        record_weights: str | None = None,
    ) -> None:
        self._glm = GLM(formula, family, link=link, offset=offset, event=event)
        self.formula, self.family, self.link, self.offset, self.event = (
            formula,
            family,
            self._glm.link,
            offset,
            event,
        )
        if not (
            isinstance(unit, str) and isinstance(time, str | None) and isinstance(record_weights, str | None)
        ):
            raise eq.DataError(
                "unit=, time= and record_weights= take names of columns. Add the values to the data."
            )
        self.unit, self.correlation = unit, choose("correlation", correlation, _CORRELATIONS)
        self.time, self.record_weights = time, record_weights
        if time is None and correlation in _MOST_TIMES:
            raise eq.DataError(
                f"The {correlation} correlation needs to know each record's visit. Name that column with "
                "time=."
            )

    def _correlations(self, visits: eq.Categories | None, data: pd.DataFrame) -> list[str]:
        """Their labels."""
        if self.correlation == "independence":
            return []
        if not data[self.unit].duplicated().any():
            raise eq.DataError(
                f"No unit of {self.unit!r} has two records, so there is no correlation. Check unit=, or use "
                "GLM."
            )
        if visits is None or self.correlation == "exchangeable":
            return ["correlation"]
        if len(visits.levels) > (most := _MOST_TIMES[self.correlation]):
            raise eq.DataError(
                f"{self.time!r} has {len(visits.levels):,} distinct times, and the {self.correlation} "
                f"correlation allows {most}. Give time= the number of the visit."
            )
        if (
            self.correlation == "ar1"
            and any(isinstance(each, str) for each in visits.levels)
            and data[self.time].dtype != "category"
        ):
            raise eq.DataError(
                f"The times in {self.time!r} are text, so their order is not known. Recode them as numbers."
            )
        pairs = itertools.combinations(visits.labels, 2)
        return ["correlation"] if self.correlation == "ar1" else [f"correlation[{a}, {b}]" for a, b in pairs]

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        if self.record_weights:
            name = self.record_weights
            options: dict[str, Any] = {"link": self.link, "offset": self.offset, "event": self.event}
            unweighted = GEE(self.formula, self.family, self.unit, self.correlation, self.time, **options)
            return unweighted.weighted_by(lambda theta, row: row[name])
        eq.Categories(self.unit, data.iloc[:1])
        columns: dict[str, Any] = self._glm._columns(data, exclude=[self.unit])
        visits = eq.Categories(self.time, data, role="the time") if self.time else None
        columns |= {"visit": visits} if visits else {}
        others = tuple(name for name in columns if name != "y")
        marginal = Marginal(
            self.family, self.link, self.correlation, len(visits.levels) if visits else 0, others
        )
        shared: dict[str, Any] = {"columns": columns, "unit": self.unit, "record_weights": True}
        parts = [
            eq.Equations(
                marginal.coefficients,
                {"beta": columns["X"].zeros()},
                predict=marginal.mean,
                probability=self.family == "binomial",
                **shared,
            ),
            eq.Equations(marginal.scale, {"scale": 1.0}, **shared),
        ]
        if labels := self._correlations(visits, data):
            parts.append(
                eq.Equations(
                    marginal.correlations,
                    {"correlation": pd.Series(0.0, labels)},
                    failure=_NO_CORRELATION,
                    **shared,
                )
            )
        return eq.stack(
            *parts, report=["beta"], coupled=True, pilot=self._glm._estimator(columns, coefficients_only=True)
        )

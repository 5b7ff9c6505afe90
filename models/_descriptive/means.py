"""Means, proportions and totals, overall or by group, with their joint covariance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import Names, names_in


class _Layout(NamedTuple):
    """The names of the derived columns that hold the terms, and the number of groups."""

    terms: tuple[str, ...]
    groups: int

    def values(self, row: eq.Row) -> Array:
        return jnp.concatenate([row[name] for name in self.terms])

    def group(self, row: eq.Row) -> Array:
        """The subject's group, as a column of indicators."""
        return (row["group"] == jnp.arange(self.groups))[:, None] if self.groups > 1 else jnp.ones((1, 1))


class DescriptiveFit(eq.Fit):
    """A `Means` or `Totals` result."""

    findings: _Layout

    def effect_scale(self) -> str:
        return "identity"

    def design_effects(self, *, replacement: bool = False) -> pd.Series:
        """Each variance over that of a simple random sample of the same size, from the same group.

        Args:
            replacement: Compare with a sample drawn with replacement. By default it is drawn without, from as
                many as the weights add up to, as in R. Use this if the weights are scaled to the sample's
                size.

        Returns:
            A Series by parameter.

        Raises:
            DataError: Without `replacement`, if a group's weights add up to no more than its subjects.

        >>> import eqsolve as eq
        >>> data = {"y": [1, 2, 2, 7, 8, 9], "site": [1, 1, 2, 2, 3, 3], "w": [10] * 6}
        >>> fit = eq.models.Means("y").fit(data, survey=eq.Survey(weights="w", ids="site"))
        >>> fit.design_effects().round(2).to_dict()
        {'y': 2.18}
        """
        data, columns, counts = self.data, self.derived_columns, self.freq_weights.to_numpy()
        weights = counts * (1.0 if self.weights is None else self.weights.to_numpy())
        data, counts, weights = data[weights > 0], counts[weights > 0], weights[weights > 0]
        values = np.hstack([columns[name].values(data) for name in self.findings.terms])
        groups, simple = columns["group"].values(data) if "group" in columns else np.zeros(len(data)), []
        for rows in (groups == each for each in range(self.findings.groups)):
            size, population = counts[rows].sum(), weights[rows].sum()
            if population <= size and not replacement:
                raise eq.DataError(
                    f"The weights add up to {population:,.0f} for {size:,} subjects, so they give no "
                    "population to draw from. Pass replacement=True."
                )
            deviations = values[rows] - np.average(values[rows], 0, weights[rows])
            of_mean = np.average(deviations**2, 0, weights[rows]) * (
                1 if replacement else 1 - size / population
            )
            simple.append(
                of_mean / max(size - 1, 1) * (population**2 if isinstance(self.estimator, Totals) else 1)
            )
        return (self.bse**2 / pd.Series(np.concatenate(simple), self.bse.index)).rename("design_effect")


class _Descriptive(eq.Model):
    fit_class = DescriptiveFit

    def __init__(self, formula: str, by: Names | None = None) -> None:
        if not isinstance(formula, str) or formula.partition("~")[0].strip() not in ("", formula.strip()):
            raise eq.DataError(
                f"{type(self).__name__} takes terms with no outcome, such as 'bmi + C(race)', not "
                f"{formula!r}. Give any groups as by=."
            )
        self.formula, self.by = formula, names_in(by)

    def _parts(self, data: pd.DataFrame) -> tuple[_Layout, dict[str, Any], pd.Series, Sequence[str]]:
        """The layout, the derived columns, the labelled starting values, and which terms are only 0 or 1."""
        terms = eq.Design(self.formula, data, role="a variable", exclude=self.by).terms
        if not terms:
            raise eq.DataError("The formula has no variable. Write it as 'bmi + C(race)'.")
        # Each term is coded by itself, so that every category has a column.
        formulas = ["~ 0 + " + ":".join(factor.formula for factor in term) for term in terms]
        designs = {f"term{at}": eq.Design(each, data, role="a variable") for at, each in enumerate(formulas)}
        cells = eq.Cells(self.by, data)
        suffixes = [f"[{each}]" for each in cells.labels] if self.by else [""]
        labels = np.array(
            [[term + group for each in designs.values() for term in each.labels] for group in suffixes]
        )
        is_binary = np.isin(np.hstack([each.values(data) for each in designs.values()]), (0, 1)).all(axis=0)
        columns = {**designs, **({"group": cells} if self.by else {})}
        return (
            _Layout(tuple(designs), len(suffixes)),
            columns,
            pd.Series(0.0, labels.ravel()),
            labels[:, is_binary].ravel().tolist(),
        )


class Means(_Descriptive):
    """Means and proportions, overall or by group, with their joint covariance.

    With a survey they have the design's degrees of freedom, however many there are. A proportion's interval
    is taken on the logit scale, so it stays between 0 and 1.

    Args:
        formula: Terms such as "bmi + C(race)". A category gives the proportion at each of its levels.
        by: A column, or several, whose cells each get their own. Labels are then such as "bmi[sex=f]".

    Raises:
        DataError: When it is fitted, if a variable has gaps and the fit does not drop them.

    >>> import eqsolve as eq
    >>> fit = eq.models.Means("relapse", by="local_unfavorable").fit(eq.datasets.wilms())
    >>> fit.params.round(3).to_dict()
    {'relapse[local_unfavorable=0]': 0.115, 'relapse[local_unfavorable=1]': 0.384}
    """

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        layout, columns, start, proportions = self._parts(data)

        def deviations(theta: eq.Theta, row: eq.Row) -> Array:
            return layout.group(row) * (layout.values(row) - theta["means"].reshape(layout.groups, -1))

        equations = eq.Equations(
            deviations, {"means": start}, columns=columns, descriptive=True, proportions=proportions
        )
        return equations.with_findings(layout)


class Totals(_Descriptive):
    """Population totals and counts, overall or by group: the sums of a variable times the weights.

    With a survey they have the design's degrees of freedom, however many there are.

    Args:
        formula: Terms such as "visits + C(race)". A category gives the count at each of its levels.
        by: A column, or several, whose cells each get their own. Labels are then such as "visits[sex=f]".

    Raises:
        DataError: When it is fitted, if a variable has gaps and the fit does not drop them.

    >>> import eqsolve as eq
    >>> data = {"visits": [1, 3, 2, 8], "w": [10, 10, 30, 30]}
    >>> eq.models.Totals("visits").fit(data, survey=eq.Survey(weights="w")).params.round().to_dict()
    {'visits': 340.0}
    """

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        layout, columns, start, _ = self._parts(data)

        def shortfalls(theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
            return (
                sample.total(lambda other: layout.group(other) * layout.values(other)).ravel()
                - theta["totals"]
            )

        return eq.Equations(shortfalls, {"totals": start}, columns=columns, descriptive=True).with_findings(
            layout
        )

"""Generalised linear models."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import choose, outcome_of
from eqsolve.models._common.families import FAMILIES, LINKS
from eqsolve.models._regression.glm_fit import GLMFit


class GLM(eq.Model):
    """A linear, logistic, Poisson or gamma regression, fitted by maximum likelihood.

    The standard errors are sandwich estimates, unless `fit` is given `cov_type="model"`.

    Args:
        formula: Such as "y ~ x + C(group)".
        family: "gaussian", "binomial", "poisson" or "gamma". A binomial outcome is 0/1, boolean, two
            labels, a count out of `trials`, or a proportion (a quasi-likelihood, so use the sandwich).
        link: "identity", "log", "logit", "probit", "cloglog", "inverse" or "sqrt". The default is the
            canonical one: identity, logit, log and inverse, in the order of the families.
        offset: A column, or an expression such as "np.log(time)".
        event: Which of a binomial outcome's two values is the event; by default 1, True or the later one.
        trials: A column or an expression with each row's number of trials. The fit is that of one row a
            trial.

    Raises:
        DataError: If the family or the link is unknown. A fit raises it for an outcome that the family cannot
            have.

    >>> import eqsolve as eq
    >>> fit = eq.models.GLM("relapse ~ local_unfavorable", family="binomial").fit(eq.datasets.wilms())
    >>> fit.odds_ratios().round(2).to_dict("records")
    [{'odds_ratio': 4.82, 'lower': 3.85, 'upper': 6.04}]
    """

    fit_class = GLMFit

    def __init__(
        self,
        formula: str,
        family: str = "gaussian",
        *,
        link: str | None = None,
        offset: str | None = None,
        event: Hashable = None,
        trials: str | None = None,
    ) -> None:
        self.formula, self.family = formula, choose("family", family, FAMILIES)
        links = FAMILIES[family].links
        self.link = choose(f"link for the {family} family", link or links[0], links)
        self.offset, self.event, self.trials = offset, event, trials
        for name, value in {"offset": offset, "trials": trials}.items():
            if not isinstance(value, str | None):
                raise eq.DataError(
                    f"{name}= takes a column name or an expression in columns. Add the values to the data."
                )
        if trials is not None and (family != "binomial" or event is not None):
            raise eq.DataError(
                "trials= is for family='binomial', with the number of events as the outcome and no event=. "
                "For a rate, use family='poisson' and offset='np.log(trials)'."
            )

    def split_rows(self, data: pd.DataFrame) -> tuple[str, np.ndarray] | None:
        if self.trials is None:
            return None
        outcome = outcome_of(eq.Design(self.formula, data))
        counts = np.array([eq.Numeric(name, data).values(data) for name in (outcome, self.trials)])
        events, trials = counts.round()
        invalid = (np.abs(counts - counts.round()) > 1e-6).any(axis=0) | (events < 0) | (events > trials)
        if (invalid := invalid | np.isinf(counts).any(axis=0)).any():
            raise eq.DataError(
                f"Row {data.index[invalid][0]} has {counts[0][invalid][0]:g} events in "
                f"{counts[1][invalid][0]:g} trials. With trials=, {outcome!r} must be a whole number from 0 "
                f"to {self.trials!r}. For proportions, write 'I({outcome} * {self.trials}) ~ ...'."
            )
        return _one_trial(outcome, self.trials), np.column_stack([trials - events, events])

    def _design(self, data: pd.DataFrame, role: str | None = None, exclude: Sequence[str] = ()) -> eq.Design:
        """The trials are part of the outcome, so a `.` in the formula leaves them out."""
        if not self.trials:
            return eq.Design(self.formula, data, role=role, exclude=exclude)
        outcome = outcome_of(eq.Design(self.formula, data))
        parts = [_one_trial(outcome, self.trials), *eq.Numeric(self.trials, data).variables]
        return eq.Design(self.formula, data, role=role, exclude=parts)

    def _outcome(self, design: eq.Design, data: pd.DataFrame) -> eq.Column:
        name = outcome_of(design)
        if self.trials:
            eq.Numeric(name, data, role="the outcome").values(data)
            eq.Numeric(self.trials, data, role="the number of trials").values(data)
            return eq.Categories(_one_trial(name, self.trials), data, levels=[0, 1], role="the outcome")
        if (
            self.family == "binomial"
            and name in data
            and not (self.event is None and _is_proportion(data[name]))
        ):
            return eq.Categories.binary(name, data, event=self.event, role="the outcome")
        if self.event is not None:
            raise eq.DataError("event= applies to a binomial outcome with two values. Leave it out.")
        return eq.Numeric(name, data, role="the outcome")

    def _columns(self, data: pd.DataFrame, exclude: Sequence[str] = ()) -> dict[str, Any]:
        design = self._design(data, "a covariate", exclude)
        offset = {"offset": eq.Numeric(self.offset, data, role="the offset")} if self.offset else {}
        return {"X": design, "y": self._outcome(design, data), **offset}

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        return self._estimator(self._columns(data))

    def _estimator(self, columns: dict[str, Any], *, coefficients_only: bool = False) -> eq.Estimator:
        design = columns["X"]
        family, link, has_offset = FAMILIES[self.family], LINKS[self.link], bool(self.offset)
        invalid = (
            f"The outcome {design.response!r} of a {self.family} model must be {family.support}. Correct it, "
            "or choose another family."
        )
        # Without an intercept, a full set of dummies plays its part.
        level = design.constant()

        def offset(row: eq.Row) -> Array | float:
            return row["offset"] if has_offset else 0.0

        def predictor(theta: eq.Theta, row: eq.Row) -> Array:
            return row["X"] @ theta["beta"] + offset(row)

        def kernel(theta: eq.Theta, row: eq.Row) -> Array:
            row.require(family.allows(row["y"]), invalid)
            return family.kernel(row["y"], predictor(theta, row), link)

        def density(theta: eq.Theta, row: eq.Row) -> Array:
            dispersion = theta["dispersion"] if family.dispersion else jnp.ones(())
            return family.density(row["y"], family.kernel(row["y"], predictor(theta, row), link), dispersion)

        def mean(theta: eq.Theta, row: eq.Row) -> Array:
            return link.mean(predictor(theta, row))

        def at_overall_mean(theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
            centre = link.predictor(sample.mean(lambda other: other["y"]))
            if level.any():
                return {"beta": level * (centre - sample.mean(offset))}
            if link.zero_is_valid:
                return {}
            return {"beta": centre / sample.mean(lambda other: jnp.abs(other["X"])) / len(level)}

        def dispersion_equation(theta: eq.Theta, row: eq.Row) -> Array:
            assert family.dispersion
            return family.dispersion(row["y"], mean(theta, row), theta["dispersion"])

        def at_moments(theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
            return {
                "dispersion": sample.mean(
                    lambda o: (o["y"] - mean(theta, o)) ** 2 / family.variance(mean(theta, o))
                )
            }

        start = None if self.link in ("logit", "probit") else at_overall_mean
        coefficients = eq.Likelihood(
            kernel,
            {"beta": design.zeros()},
            columns=columns,
            predict=mean,
            probability=self.family == "binomial",
            start=start,
            pseudo=True,
        )
        if coefficients_only:
            return coefficients
        if family.dispersion:
            dispersion = eq.Equations(
                dispersion_equation, {"dispersion": 1.0}, columns=columns, start=at_moments
            )
            return eq.stack(coefficients, dispersion, report=["beta"], loglik=density)
        is_quasi = self.family == "binomial" and not isinstance(columns["y"], eq.Categories)
        return coefficients if is_quasi else eq.stack(coefficients, loglik=density)


def _one_trial(outcome: str, trials: str) -> str:
    return f"{outcome} in one of {trials}"


def _is_proportion(values: pd.Series) -> bool:
    if values.dtype.kind != "f":
        return False
    numbers = values.to_numpy(float, na_value=np.nan)
    return bool(((numbers > 0) & (numbers < 1)).any() and not ((numbers < 0) | (numbers > 1)).any())

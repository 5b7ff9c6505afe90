"""Multinomial logistic regression."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import cast

import jax.numpy as jnp
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import labels_by_term, outcome_of, position_in, table_of_tests
from eqsolve.models._common.distributions import logsumexp
from eqsolve.models._regression.glm_fit import ProbabilitiesFit

_MOST_LEVELS = 50
_NO_ESTIMATE = (
    "There is no finite estimate of {parameters}. Some group never shows one of the outcome's categories, or "
    "a term repeats others. Merge categories, or remove the term, or use the estimator's firth()."
)


def log_probabilities(theta: eq.Theta, row: eq.Row) -> Array:
    log_odds = jnp.append(0.0, theta["beta"].reshape(-1, len(row["X"])) @ row["X"])
    return log_odds - logsumexp(log_odds)


def probabilities(theta: eq.Theta, row: eq.Row) -> Array:
    return jnp.exp(log_probabilities(theta, row))


def loglik(theta: eq.Theta, row: eq.Row) -> Array:
    logs = log_probabilities(theta, row)
    return logs @ (row["y"] == jnp.arange(len(logs)))


def _labelled(terms: Sequence[str], outcome: eq.Categories) -> list[str]:
    return [f"{term}[{outcome.variables[0]}={level}]" for level in outcome.labels[1:] for term in terms]


class MultinomialFit(ProbabilitiesFit):
    """A `Multinomial` result. `predict` gives the probability of each category."""

    def effect_scale(self) -> str:
        """The odds are those of a category against the base."""
        return "log odds"

    def slope_labels(self) -> Sequence[str]:
        intercepts = _labelled(["Intercept"], self._outcome())
        return [label for label in self.labels if label not in intercepts]

    def term_tests(self) -> pd.DataFrame:
        """Wald tests that each term of the formula has no effect on any category.

        Returns:
            A frame by term, with `statistic`, `df` and `p_value`. For one term, `wald_test` and `lr_test`
            take its name too.

        >>> import eqsolve as eq
        >>> fit = eq.models.Multinomial("stage ~ relapse").fit(eq.datasets.wilms())
        >>> fit.term_tests()["df"].to_dict()
        {'relapse': 3}
        """
        rows = {}
        for term, own in labels_by_term(cast(eq.Design, self.derived_columns["X"])).items():
            if labels := [each for each in _labelled(own, self._outcome()) if each not in self.fixed]:
                rows[term] = self.wald_test(labels)
        return table_of_tests(rows)

    def notes(self) -> Sequence[str | pd.DataFrame]:
        outcome = self._outcome()
        return [f"Each coefficient is a log odds ratio against {outcome.variables[0]} = {outcome.labels[0]}."]


class Multinomial(eq.Model):
    """Regression of a category that has no order: log P(Y = k) / P(Y = base) = x'βₖ, by maximum likelihood.

    The coefficients are labelled as in "age[work=part-time]".

    Args:
        formula: Such as "work ~ age + C(region)".
        base: The category that the others are compared with. By default it is the first.

    Raises:
        ConvergenceError: When it is fitted, if some group never shows one of the categories.

    >>> import eqsolve as eq
    >>> fit = eq.models.Multinomial("stage ~ local_unfavorable").fit(eq.datasets.wilms())
    >>> list(fit.odds_ratios().index)
    ['local_unfavorable[stage=2]', 'local_unfavorable[stage=3]', 'local_unfavorable[stage=4]']
    """

    fit_class = MultinomialFit

    def __init__(self, formula: str, base: Hashable = None) -> None:
        self.formula, self.base = formula, base

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        design = eq.Design(self.formula, data, role="a covariate")
        found = eq.Categories(name := outcome_of(design), data, role="the outcome")
        if not 2 <= len(found.levels) <= _MOST_LEVELS:
            raise eq.DataError(
                f"The outcome {name!r} has {len(found.levels):,} categories, and needs from 2 to "
                f"{_MOST_LEVELS}. For a measurement, use GLM."
            )
        levels = list(found.levels)
        levels.insert(0, levels.pop(0 if self.base is None else position_in(found, "base", self.base)))
        outcome = eq.Categories(name, data, levels=levels, role="the outcome")
        return eq.Likelihood(
            loglik,
            {"beta": pd.Series(0.0, _labelled(design.labels, outcome))},
            columns={"X": design, "y": outcome},
            predict=probabilities,
            outcomes=outcome.labels,
            probability=True,
            failure=_NO_ESTIMATE,
        )

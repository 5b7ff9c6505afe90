"""The methods that the paper's are compared with: complete cases, and missingness at random."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import labelled, outcome_column
from eqsolve.models._common.families import FAMILIES, LINKS
from eqsolve.models._nonignorable_covariate.covariates import init_of
from eqsolve.models._nonignorable_covariate.outcome import Outcome


def complete_cases(formula: str, data: pd.DataFrame, name: str, event: Hashable) -> eq.Estimator:
    """`name` is the family's."""
    design, family = eq.Design(formula, data), FAMILIES[name]
    link, level = LINKS[family.links[0]], design.constant()
    invalid = f"A {name} outcome must be {family.support}. Correct it."

    def loglik(theta: eq.Theta, row: eq.Row) -> Array:
        row.require(family.allows(row["y"]), invalid)
        return row.observed("X") * family.kernel(row["y"], row["X"] @ theta["beta"], link)

    def start(theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
        return {"beta": level * link.predictor(sample.mean(lambda other: other["y"]))}

    columns = {"X": design, "y": outcome_column(design, data, name, event, "the outcome")}
    return eq.Likelihood(loglik, {"beta": design.zeros()}, pseudo=True, columns=columns, start=start)


def missing_at_random(outcome: Outcome) -> eq.Estimator:
    """The likelihood of Y and the incomplete covariates, with their missing values integrated out."""
    covariates = outcome.covariates

    def loglik(theta: eq.Theta, row: eq.Row) -> Array:
        outcome.require_support(row)
        predictor = outcome.predictor_over(covariates.given_observed(theta, row), theta["coefficients"], row)
        return predictor.log_density(outcome.family, outcome.y(row), outcome.variance(theta))

    def start(theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
        variance = (
            {"variance": outcome.complete_case_variance(theta, sample)} if outcome.estimates_variance else {}
        )
        return {"coefficients": theta["complete_case"], **variance}

    init = {"coefficients": labelled(None, outcome.terms.labels), **init_of(covariates.incomplete)}
    return eq.Likelihood(
        loglik,
        init | ({"variance": eq.positive(1.0)} if outcome.estimates_variance else {}),
        columns=outcome.columns,
        report=outcome.report(lambda theta: theta["coefficients"]),
        start=start,
        pilot=eq.stack(
            outcome.complete_case_fit(), covariates.complete_record_fit(covariates.incomplete, everyone=False)
        ),
    )

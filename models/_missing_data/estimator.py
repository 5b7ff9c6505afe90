"""The joint likelihood as an estimator, with its starting values and its limits."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

import eqsolve as eq
from eqsolve.models._missing_data.ibrahim1990 import Joint
from eqsolve.models._missing_data.variables import Kind

_MOST_PARAMETERS, _MOST_DIMENSIONS = 400, 8
# Settings × points × parameters, to which the work for one record is proportional.
_MOST_WORK = 2_000_000


def require_within_limits(joint: Joint) -> None:
    elsewhere = "or impute elsewhere and combine the fits with eq.pool."
    if (parameters := joint.parameters) > _MOST_PARAMETERS:
        raise eq.DataError(
            f"The models have {parameters:,} parameters together, and the limit is {_MOST_PARAMETERS}. Use "
            f"fewer variables or shorter formulas in covariate_model, {elsewhere}"
        )
    if joint.dimensions > _MOST_DIMENSIONS:
        raise eq.DataError(
            f"The integral over the missing values has {joint.dimensions} dimensions, and the limit is "
            f"{_MOST_DIMENSIONS}. Let incomplete continuous variables enter linearly, and leave out "
            f"categorical auxiliary variables, {elsewhere}"
        )
    points = joint.points if joint.averaged else 1
    if joint.settings.size * points * parameters > _MOST_WORK:
        raise eq.DataError(
            f"Each record would need {joint.settings.size} combinations of categories × {points:,} points × "
            f"{parameters} parameters, and the limit is {_MOST_WORK:,}. Use fewer incomplete categorical "
            f"variables, fewer points= or shorter formulas in covariate_model, {elsewhere}"
        )


def likelihood(joint: Joint) -> eq.Estimator:
    regressions, outcome = joint.regressions, joint.outcome
    normal = [each for each in regressions if each.kind is Kind.NORMAL]
    # A dispersion comes last, as in GLM.
    normal.sort(key=lambda each: each is outcome)
    columns = {name: column for each in regressions for name, column in each.columns.items()}
    init = {name: start for each in regressions for name, start in each.init().items()}
    rough_init = {name: start for each in regressions for name, start in each.rough_init().items()}
    if len(init) < sum(len(each.init()) for each in regressions):
        raise eq.DataError("A parameter has the name of a covariate's model, such as 'x ~'. Rename it.")

    def rough(theta: eq.Theta, row: eq.Row) -> Array:
        return sum((each.rough_kernel(theta, row) for each in regressions), jnp.zeros(()))

    def at_residual_variances(theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
        means = sample.mean(lambda other: jnp.stack([each.rough_square(theta, other) for each in normal]))
        return dict(zip([each.variance_name for each in normal], means[:, 0] / means[:, 1], strict=True))

    def loglik(theta: eq.Theta, row: eq.Row) -> Array:
        outcome.require_support(theta, row)
        return joint.loglik(theta, row)

    pilot = None
    if rough_init:
        has_start = outcome.kind in (Kind.COUNT, Kind.ORDINAL, Kind.SURVIVAL)
        pilot = eq.Likelihood(
            rough, rough_init, columns=columns, start=outcome.start if has_start else None, pseudo=True
        )
    return eq.Likelihood(
        loglik,
        init | {each.variance_name: eq.positive(1.0) for each in normal},
        columns=columns,
        report=outcome.report,
        predict=outcome.mean if outcome.predicts else None,
        expected=joint.expected,
        outcomes=outcome.outcomes,
        probability=outcome.probability,
        start=at_residual_variances if normal else None,
        pilot=pilot,
    )

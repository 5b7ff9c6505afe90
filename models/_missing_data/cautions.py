"""Signs in the data that the likelihood's estimates or intervals should not be trusted."""

from __future__ import annotations

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._missing_data.ibrahim1990 import Joint
from eqsolve.models._missing_data.regression import Outcome, Regression, Reported
from eqsolve.models._missing_data.variables import Kind

_SUBJECTS_A_PARAMETER, _RECORDS_A_COEFFICIENT, _EVENTS_A_COEFFICIENT = 5, 10, 5
_DISPERSION = 1.5
_REMEDY = "Use fewer terms, in the formula or in covariate_model, and compare with fit.bootstrap()."


def small_sample(joint: Joint, data: pd.DataFrame, counts: np.ndarray) -> Iterator[str]:
    """The first shortage that is found."""
    shortages = [shortage for each in joint.regressions for shortage in _shortages(each, data, counts)]
    if counts.sum() < _SUBJECTS_A_PARAMETER * joint.parameters:
        shortages.append(f"{counts.sum():,} subjects for {joint.parameters} parameters in all the models")
    for shortage in shortages[:1]:
        yield (
            f"The sample is small for the number of parameters: {shortage}. Estimates may be biased and "
            f"intervals too short. {_REMEDY}"
        )


def _shortages(regression: Regression, data: pd.DataFrame, counts: np.ndarray) -> Iterator[str]:
    name, design = regression.variable.name, regression.terms.design
    values, size = regression.variable.column.values(data), len(design.labels)
    seen = counts * ~np.isnan(values)
    together = seen @ ~np.isnan(design.values(data))
    if together.min() < _RECORDS_A_COEFFICIENT * size:
        partner = (
            f" together with {design.labels[together.argmin()]!r}" if together.min() < seen.sum() else ""
        )
        yield f"{together.min():,} records have {name!r}{partner}, for the {size} coefficients of its model"
    if regression.kind is Kind.SURVIVAL and (events := seen @ values) < _EVENTS_A_COEFFICIENT * size:
        yield f"{events:,.0f} events for {size - 1} coefficients"
    if isinstance(regression, Outcome) and regression.kind is Kind.BINARY:
        rarer = min(seen @ (values == 0), seen @ (values == 1))
        if rarer < _EVENTS_A_COEFFICIENT * size:
            yield f"{rarer:,} records have the rarer value of {name!r}, for {size} coefficients"


def overdispersion(
    outcome: Reported, beta: np.ndarray, data: pd.DataFrame, counts: np.ndarray
) -> Iterator[str]:
    """Unlike in a complete GLM, extra variance biases the estimates: the missing values are blamed for it."""
    if outcome.kind is not Kind.COUNT:
        return
    offset = outcome.columns["offset"].values(data) if "offset" in outcome.columns else 0.0
    mean = np.exp(outcome.terms.design.values(data) @ beta + offset)
    squares = (outcome.variable.column.values(data) - mean) ** 2 / mean
    if (complete := ~np.isnan(squares)).any():
        dispersion = np.average(squares[complete], weights=counts[complete])
        chance = np.sqrt(np.sum(counts[complete] * (2 + 1 / mean[complete]))) / counts[complete].sum()
        if dispersion > max(_DISPERSION, 1 + 4 * chance):
            yield (
                f"The counts vary more than a Poisson model allows: by a factor of {dispersion:.1f} in the "
                "complete records. With missing values that biases the estimates, which the sandwich does "
                "not mend. Add the terms that explain it, or fit a gaussian model of a transformed count."
            )


def enough_records(joint: Joint, data: pd.DataFrame) -> eq.Screen:
    """It passes if the complete records alone rule out any shortage."""
    names = [
        name
        for each in joint.regressions
        for name in (*each.variable.column.variables, *each.terms.design.variables)
    ]
    least = _RECORDS_A_COEFFICIENT * max(len(each.terms.design.labels) for each in joint.regressions)
    events = (
        _EVENTS_A_COEFFICIENT
        * len(joint.outcome.terms.design.labels)
        * (joint.outcome.kind in (Kind.BINARY, Kind.SURVIVAL))
    )

    def has_enough(theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> float:
        def counts(other: eq.Row) -> Array:
            outcomes = joint.outcome.seen(other) * (Regression.value(joint.outcome, other) == np.arange(2))
            return jnp.hstack([1.0, other["complete record"], outcomes])

        needed = np.array(
            [
                _SUBJECTS_A_PARAMETER * joint.parameters,
                least,
                events * (joint.outcome.kind is Kind.BINARY),
                events,
            ]
        )
        row.warn_unless(sample.total(counts) >= needed, "The sample may be small.")
        return 0.0

    return eq.Screen(has_enough, {"complete record": eq.CompleteCases(list(dict.fromkeys(names)), data)})

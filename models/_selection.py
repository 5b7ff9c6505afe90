"""Selection into the validation set: π(y, V) from cell frequencies, a logistic model or known values.

δ marks a validated record, one with every incomplete variable. V is its stratum, and y the level of the
always-observed outcome (or of its surrogate), which functions read as `row["phase_one"]`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq
from eqsolve.models._families import bernoulli


def validated(row: eq.Row) -> Any:
    return row["validated"]


def present(values: pd.Series) -> np.ndarray:
    # A nullable float can hold a NaN that is not its null.
    return (
        ~np.isnan(values.to_numpy(float, na_value=np.nan))
        if values.dtype.kind == "f"
        else values.notna().to_numpy()
    )


def is_formula(selection: Any, data: pd.DataFrame) -> bool:
    return isinstance(selection, str) and "~" in selection and selection not in data


class Validated(eq.Column):
    """δ: 1 where all of `variables` are observed."""

    def __init__(self, variables: Sequence[str]) -> None:
        self.variables = tuple(variables)

    def values(self, data: pd.DataFrame) -> np.ndarray:
        return 1.0 * np.all(
            [np.ones(len(data), bool), *(present(data[name]) for name in self.variables)], axis=0
        )

    def traced(self, data: Mapping[str, jax.Array]) -> jax.Array:
        complete = jnp.ones(len(next(iter(data.values()))))
        for name in self.variables:
            complete *= ~jnp.isnan(data[name])
        return complete


class SelectionTerms(eq.Column):
    """A selection model's design row, followed by a flag for subjects who are validated with certainty.

    Two-phase designs often take everybody in a group, such as all the cases. The logistic fit then runs
    off to π = 1 for that group, so the limit is taken here: the group leaves the fit, as do the terms
    that only it could determine.
    """

    def __init__(self, formula: str, data: pd.DataFrame, chosen: np.ndarray) -> None:
        self.design = eq.Design(formula, data, role="a variable of the selection model")
        self.variables, self.stateful = self.design.variables, self.design.stateful
        matrix, sides = self.design.values(data), (1.0, 0.0) if self.design.constant().any() else (1.0,)
        self.certain = [
            (at, side)
            for at, column in enumerate(matrix.T)
            for side in sides
            if set(np.unique(column)) == {0, 1} and chosen[column == side].all()
        ]
        self.kept = list(range(matrix.shape[1]))
        if self.certain:
            rest, self.kept = matrix[self._is_certain(matrix) == 0], []
            rest = rest / np.abs(matrix).max(axis=0).clip(1e-300)
            for at in range(matrix.shape[1]):
                self.kept += [at] * int(np.linalg.matrix_rank(rest[:, [*self.kept, at]]) > len(self.kept))
        self.labels = [self.design.labels[at] for at in self.kept]

    def notes(self) -> list[str]:
        groups = " or ".join(f"{self.design.labels[at]} = {side:g}" for at, side in self.certain)
        return [
            f"Everybody with {groups} is validated: they have probability 1 and are left out of the "
            "selection model."
        ] * bool(groups)

    def _is_certain(self, matrix: Any) -> Any:
        return sum((matrix[:, at] == side for at, side in self.certain), 0 * matrix[:, 0]) > 0

    def values(self, data: pd.DataFrame) -> np.ndarray:
        matrix = self.design.values(data)
        return np.column_stack([matrix[:, self.kept], self._is_certain(matrix)])

    def traced(self, data: Mapping[str, jax.Array]) -> jax.Array:
        matrix = self.design.traced(data)
        return jnp.column_stack([matrix[:, np.array(self.kept)], self._is_certain(matrix)])


class AtEachLevel(eq.Column):
    """A column as it would be at each level of `outcome`, stacked along the second axis."""

    def __init__(self, column: eq.Column, outcome: eq.Categories) -> None:
        self.column, self.outcome = column, outcome
        self.variables, self.stateful = column.variables, column.stateful

    def values(self, data: pd.DataFrame) -> np.ndarray:
        name = self.outcome.variables[0]
        levels = [pd.Series(level, data.index, dtype=data[name].dtype) for level in self.outcome.levels]
        return np.stack([self.column.values(data.assign(**{name: level})) for level in levels], axis=1)

    def traced(self, data: Mapping[str, jax.Array]) -> jax.Array:
        name = self.outcome.variables[0]
        levels = [jnp.full(data[name].shape, float(level)) for level in self.outcome.levels]
        return jnp.stack([self.column.traced({**data, name: level}) for level in levels], axis=1)


def selection_loglik(theta: Any, row: eq.Row) -> Any:
    """The logistic regression of δ on what is always observed."""
    terms = row["selection_terms"]
    return (1 - terms[-1]) * bernoulli(validated(row), terms[:-1] @ theta["selection"])


def _modelled_rate(theta: Any, terms: Any) -> Any:
    return jnp.where(terms[..., -1] == 1, 1.0, jax.nn.sigmoid(terms[..., :-1] @ theta["selection"]))


@dataclass(frozen=True)
class Selection:
    """π for an outcome with `levels` levels.

    `kind` is "cells" for cell frequencies, "model" for a logistic model, "known" for one column with each
    subject's own probability, or "known by level" for one column for each level of the outcome.
    """

    kind: str
    levels: int

    def level(self, row: eq.Row) -> Any:
        """The subject's level, as indicators."""
        return 1.0 * (row["phase_one"] == jnp.arange(self.levels))

    def counts(self, sample: eq.Sample) -> Any:
        """The weighted numbers of subjects, and of validated subjects, at each level in this stratum."""
        return sample.total(
            lambda other: jnp.outer(jnp.array([1.0, validated(other)]), self.level(other)), by="V"
        )

    def rates(self, theta: Any, row: eq.Row, sample: eq.Sample) -> Any:
        """π(y, V) at each level y. A cell with nobody in it gets the overall rate of its stratum."""
        if self.kind == "model":
            return _modelled_rate(theta, row["selection_at_levels"])
        if self.kind == "known by level":
            return row[[f"known_{level}" for level in range(self.levels)]]
        subjects, chosen = self.counts(sample)
        if self.kind == "known":
            chosen = sample.total(lambda other: self.level(other) * other["known_0"], by="V")
        occupied = subjects > 0
        return jnp.where(occupied, chosen, chosen.sum()) / jnp.where(
            occupied, subjects, subjects.sum() + ~occupied.any()
        )

    def own_rate(self, theta: Any, row: eq.Row, sample: eq.Sample) -> Any:
        """π at the subject's own level."""
        if self.kind == "model":
            return _modelled_rate(theta, row["selection_terms"])
        return row["known_0"] if self.kind == "known" else self.rates(theta, row, sample) @ self.level(row)

    def weight(self, theta: Any, row: eq.Row, sample: eq.Sample) -> Any:
        """δ/π. It is 0 in a cell with nobody validated, which `require_validated` refuses."""
        rate = self.own_rate(theta, row, sample)
        return validated(row) / jnp.where(rate > 0, rate, 1.0)

    def require_validated(self, theta: Any, row: eq.Row, sample: eq.Sample) -> None:
        row.require(
            self.own_rate(theta, row, sample) > 0,
            "A cell has nobody validated, so inverse probability weights are not defined. Merge strata with "
            "strata=, or model the selection with selection=.",
            cell=["phase_one", "V"] if self.kind == "cells" else None,
        )

    def warn_of_lost_strata(self, theta: Any, row: eq.Row, sample: eq.Sample, unless: Any = False) -> None:
        row.warn_unless(
            (self.own_rate(theta, row, sample) > 0) | unless,
            "A cell has nobody validated, so its stratum's terms are left out of the fit. Merge strata with "
            "strata= to keep them.",
            cell=["phase_one", "V"] if self.kind == "cells" else None,
        )


def log_ratio(rates: Any) -> tuple[Any, Any]:
    """log(rates[1] / rates[0]), and whether it is finite. Where it is not, the value is 0."""
    finite = (rates > 0).all()
    safe = jnp.where(finite, rates, 1.0)
    return jnp.log(safe[1] / safe[0]), finite

"""The derived columns of a two-phase model: who is validated, and a selection model's terms."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeGuard

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import Names
from eqsolve.models._common.redundancy import independent_columns


def present(values: pd.Series) -> np.ndarray:
    # A nullable float can hold a NaN that is not its null.
    return (
        ~np.isnan(values.to_numpy(float, na_value=np.nan))
        if values.dtype.kind == "f"
        else values.notna().to_numpy()
    )


def is_formula(selection: Names | None, data: pd.DataFrame) -> TypeGuard[str]:
    return isinstance(selection, str) and "~" in selection and selection not in data


def _sizes(matrix: np.ndarray) -> np.ndarray:
    return np.abs(matrix).max(axis=0).clip(1e-300)


def _independent(matrix: np.ndarray, sizes: np.ndarray) -> list[int]:
    """The columns that earlier ones do not span, but for rounding in numbers of these `sizes`."""
    return independent_columns(matrix, 1e-11 * len(matrix) ** 0.5 * sizes)


def varies(values: pd.Series, keys: list[np.ndarray]) -> bool:
    """Whether the values differ within any cell of the keys."""
    by_cell = values.reset_index(drop=True).groupby(keys)
    if values.dtype.kind == "f":
        # Probabilities computed row by row may differ in their last bits.
        return bool((by_cell.max() - by_cell.min() > 1e-12 * values.abs().max()).any())
    return bool(by_cell.nunique().max() > 1)


class Given(eq.Column):
    """Values for the fitted rows only."""

    variables = ()

    def __init__(self, values: np.ndarray) -> None:
        self._values = values

    def values(self, data: pd.DataFrame) -> np.ndarray:
        return self._values


class _Group(NamedTuple):
    """The rows in which some columns of a matrix all have one value."""

    columns: tuple[int, ...]
    side: float

    def holds(self, matrix: np.ndarray | Array) -> np.ndarray | Array:
        return (matrix[:, np.array(self.columns)] == self.side).all(axis=1)


def _groups_in(design: eq.Design, matrix: np.ndarray) -> list[_Group]:
    """The groups whose odds the terms can move alone: a side of a two-valued column, or a reference level."""
    has_constant, groups = design.constant().any(), []
    values = [set(np.unique(column).tolist()) for column in matrix.T]
    for at, sides in enumerate(values):
        # A scaled column has other values in each data set.
        if sides == {0, 1} or (len(sides) == 2 and not design.stateful):
            groups += [
                _Group((at,), side) for side in sorted(sides)[::-1] if has_constant or 0 in sides - {side}
            ]
    for name in design.variables if has_constant else ():
        own = np.flatnonzero(design.involves([name]) & ~design.involves(set(design.variables) - {name}))
        are_dummies = len(own) > 1 and all(values[at] == {0, 1} for at in own)
        if are_dummies and set(matrix[:, own].sum(axis=1)) == {0, 1}:
            groups.append(_Group(tuple(own.tolist()), 0.0))
    return groups


class SelectionTerms(eq.Column):
    """A selection model's design row, followed by a flag for subjects who are validated with certainty.

    Two-phase designs often take everybody in a group, such as all the cases. The logistic fit then runs
    off to π = 1 for that group, so the limit is taken here: the group leaves the fit, as do the terms
    that only it could determine.
    """

    def __init__(self, formula: str, data: pd.DataFrame, chosen: np.ndarray) -> None:
        self.design = eq.Design(formula, data, role="a variable of the selection model")
        self.variables, self.stateful = self.design.variables, self.design.stateful
        matrix = self.design.values(data)
        self.certain = [
            group for group in _groups_in(self.design, matrix) if chosen[group.holds(matrix)].all()
        ]
        self.kept = list(range(matrix.shape[1]))
        if self.certain:
            self.kept = _independent(matrix[self._is_certain(matrix) == 0], _sizes(matrix))
        self.labels = [self.design.labels[at] for at in self.kept]

    def notes(self) -> list[str]:
        if not self.certain:
            return []
        groups = " or ".join(
            " = ".join([*(self.design.labels[at] for at in columns), f"{side:g}"])
            for columns, side in self.certain
        )
        return [
            f"Everybody with {groups} is validated: they have probability 1 and are left out of the "
            "selection model."
        ]

    def _is_certain(self, matrix: np.ndarray | Array) -> np.ndarray | Array:
        return sum((group.holds(matrix) for group in self.certain), 0 * matrix[:, 0]) > 0

    def values(self, data: pd.DataFrame) -> np.ndarray:
        matrix = self.design.values(data)
        return np.column_stack([matrix[:, self.kept], self._is_certain(matrix)])

    def traced(self, data: Mapping[str, Array]) -> Array:
        matrix = self.design.traced(data)
        return jnp.column_stack([matrix[:, np.array(self.kept)], self._is_certain(matrix)])

    def relearnt(self, data: pd.DataFrame) -> SelectionTerms:
        clone = copy.copy(self)
        clone.design = self.design.relearnt(data)
        return clone


class Auxiliary(eq.Column):
    """The entries of a column that still vary within `cells` among the `chosen` records, to be raked to.

    `unmatched` labels those that vary only among the other records, so that no weights can give their totals.
    """

    def __init__(
        self, column: eq.Design | eq.ImputedScores, data: pd.DataFrame, cells: np.ndarray, chosen: np.ndarray
    ) -> None:
        self._column, self.variables, self.stateful = column, column.variables, column.stateful
        matrix = column.values(data)

        def varying(rows: np.ndarray | slice) -> list[int]:
            part = pd.DataFrame(matrix[rows])
            return _independent(
                (part - part.groupby(cells[rows]).transform("mean")).to_numpy(), _sizes(matrix)
            )

        self._kept = np.array(varying(chosen), int)
        self.labels = [column.labels[at] for at in self._kept]
        self.unmatched = [column.labels[at] for at in varying(slice(None)) if at not in self._kept]

    def values(self, data: pd.DataFrame) -> np.ndarray:
        return self._column.values(data)[:, self._kept]

    def traced(self, data: Mapping[str, Array]) -> Array:
        return self._column.traced(data)[:, self._kept]

    def relearnt(self, data: pd.DataFrame) -> Auxiliary:
        clone = copy.copy(self)
        clone._column = self._column.relearnt(data)
        return clone


class KnownByLevel(eq.Column):
    """A subject's level of `outcome`, followed by `columns`, which are one for each level."""

    def __init__(self, outcome: eq.Categories, columns: Sequence[eq.Column]) -> None:
        self._columns = (outcome, *columns)
        self.variables = tuple(name for column in self._columns for name in column.variables)

    def values(self, data: pd.DataFrame) -> np.ndarray:
        return np.column_stack([column.values(data) for column in self._columns])

    def traced(self, data: Mapping[str, Array]) -> Array:
        return jnp.column_stack([column.traced(data) for column in self._columns])


class AtEachLevel(eq.Column):
    """A column as it would be at each level of `outcome`, stacked along the second axis."""

    def __init__(self, column: eq.Column, outcome: eq.Categories) -> None:
        self.column, self.outcome = column, outcome
        self.variables, self.stateful = column.variables, column.stateful

    def values(self, data: pd.DataFrame) -> np.ndarray:
        name = self.outcome.variables[0]
        levels = [pd.Series(level, data.index, dtype=data[name].dtype) for level in self.outcome.levels]
        return np.stack([self.column.values(data.assign(**{name: level})) for level in levels], axis=1)

    def relearnt(self, data: pd.DataFrame) -> AtEachLevel:
        return AtEachLevel(self.column.relearnt(data), self.outcome)

    def traced(self, data: Mapping[str, Array]) -> Array:
        name = self.outcome.variables[0]
        levels = [jnp.full(data[name].shape, level) for level in np.array(self.outcome.levels, float)]
        return jnp.stack([self.column.traced({**data, name: level}) for level in levels], axis=1)

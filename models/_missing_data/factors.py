"""A factor's columns as a function of the missing values, and the factors that cannot be such a function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NoReturn, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._missing_data.formulas import Factor
from eqsolve.models._missing_data.variables import Kind, Variable

# One subject's number for each incomplete variable: the observed one, or one that is being tried.
Numbers: TypeAlias = Mapping[Variable, Array]

# A term must be smooth over this many standard deviations on each side of a normal variable's mean.
_REACH = 8.0


class Coded:
    """One coding of a factor. `reads` are the incomplete variables in it."""

    def __init__(
        self, factor: Factor, design: eq.Design, incomplete: Sequence[Variable], data: pd.DataFrame
    ) -> None:
        self.factor, self.design, self.key = factor, design, f"the columns {', '.join(design.labels)}"
        same = [each for each in incomplete if _holds(design, each, factor, data)]
        self.is_variable = bool(same)
        self.reads = same or [_owner(name, incomplete, data) for name in design.incomplete]
        self.normals = [each for each in self.reads if each.kind is Kind.NORMAL]
        self._by_level = len(self.reads) == 1 and bool(self.reads[0].levels)
        if not self.is_variable and not self._by_level:
            self._require_computable(data)

    def values(self, row: eq.Row, numbers: Numbers) -> Array:
        if not self.reads:
            return row[self.key]
        first = self.reads[0]
        if self.is_variable:
            return numbers[first][None]
        if self._by_level:
            table = [row.with_values(**{first.column.variables[0]: each})[self.key] for each in first.levels]
            return (numbers[first] == np.arange(len(table))) @ jnp.stack(table)
        moved = {each.column.variables[0]: each.in_column(numbers[each]) for each in self.reads}
        return row.with_values(**moved)[self.key]

    def _require_computable(self, data: pd.DataFrame) -> None:
        for each in self.reads:
            if not each.gives_column:
                raise eq.DataError(
                    f"The term {self.factor.text!r} cannot be computed from {each.name!r}, which is what is "
                    "modelled. Use the same form in every formula, write a product as a:b, or store the term "
                    "as a column."
                )
        for each in self.normals:
            self._require_smooth(each, data)

    def _require_smooth(self, variable: Variable, data: pd.DataFrame) -> None:
        numbers, name = variable.column.values(data), variable.column.variables[0]
        grid = np.nanmean(numbers) + np.nanstd(numbers) * np.linspace(-_REACH, _REACH, 4097)
        example = np.argmin(np.isnan(self.design.values(data)).any(axis=1))
        probe = data[list(self.design.variables)].iloc[np.full(len(grid), example)].reset_index(drop=True)
        probe[name] = np.exp(grid) if variable.is_logarithm else grid
        try:
            values = self.design.values(probe)
        except eq.DataError:
            self._refuse(
                variable,
                "is not defined",
                f"For a spline use cr() or poly(). For a positive variable, try covariate_model="
                f"'np.log({name}) ~ ...'.",
            )
        # A smooth curve's second differences shrink with the square of the step, and a kink's only with it.
        fine, coarse = (np.abs(np.diff(values[::step], 2, axis=0)).max(axis=0) for step in (1, 16))
        if not (fine <= coarse / 64 + 1e-12 * np.abs(values).max(axis=0)).all():
            self._refuse(
                variable,
                "is not smooth",
                "Use a smooth term such as cr() or poly(), or use only groups and store them as a column.",
            )

    def _refuse(self, variable: Variable, fault: str, remedy: str) -> NoReturn:
        raise eq.DataError(
            f"The term {self.factor.text!r} {fault} over all the values that a normal {variable.name!r} can "
            f"take, so its missing values cannot be integrated out. {remedy}"
        ) from None


def _holds(design: eq.Design, variable: Variable, factor: Factor, data: pd.DataFrame) -> bool:
    """Whether the factor is just the variable's number."""
    return factor.text == variable.name and np.array_equal(
        design.values(data), variable.column.values(data)[:, None], equal_nan=True
    )


def _owner(name: str, incomplete: Sequence[Variable], data: pd.DataFrame) -> Variable:
    for each in incomplete:
        if name in each.column.variables:
            return each
    # Raises the engine's error for gaps, which missing="drop" acts on.
    role = "a predictor in covariate_model that has no model itself"
    eq.Design(f"~ {Factor.named(name, data).source}", data, role=role)
    raise eq.DataError(f"Column {name!r} has gaps but no model. Add it to the formula, or to auxiliary=.")

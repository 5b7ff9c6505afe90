"""The variables that get a model, and the distribution that each one's type calls for."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from enum import Enum

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import outcome_column, outcome_of
from eqsolve.models._missing_data.formulas import Factor

_MOST_LEVELS = 20


class Kind(Enum):
    NORMAL = "normal"
    BINARY = "logistic"
    CATEGORICAL = "multinomial"
    COUNT = "Poisson"
    ORDINAL = "proportional odds"
    SURVIVAL = "proportional hazards"
    OTHER = "the estimator's likelihood"


@dataclass(frozen=True, eq=False)
class Variable:
    """What a regression models: a column, or a factor such as `np.log(x)`.

    `column` holds its number, which for levels is their position.
    """

    factor: Factor
    kind: Kind
    column: eq.Column
    has_gaps: bool

    @property
    def name(self) -> str:
        return self.factor.text

    @property
    def levels(self) -> tuple[Hashable, ...]:
        """Empty unless the numbers are positions."""
        return self.column.levels if isinstance(self.column, eq.Categories) else ()

    @property
    def is_logarithm(self) -> bool:
        return self.factor.logarithm is not None

    @property
    def gives_column(self) -> bool:
        """Whether its number tells the numeric value of the data's column."""
        if self.levels:
            return all(isinstance(level, int | float) for level in self.levels)
        return self.factor.is_column or self.is_logarithm

    def in_column(self, number: Array) -> Array:
        if self.levels:
            return (number == np.arange(len(self.levels))) @ np.array(self.levels, float)
        return jnp.exp(number) if self.is_logarithm else number


def with_gaps_found(factor: Factor, kind: Kind, column: eq.Column, data: pd.DataFrame) -> Variable:
    return Variable(factor, kind, column, bool(np.isnan(column.values(data)).any()))


def outcome_variable(design: eq.Design, data: pd.DataFrame, family: str, event: Hashable) -> Variable:
    kind = {"gaussian": Kind.NORMAL, "binomial": Kind.BINARY, "poisson": Kind.COUNT}[family]
    column = outcome_column(design, data, family, event, None)
    return with_gaps_found(Factor.named(outcome_of(design), data), kind, column, data)


def variable_of(factor: Factor, data: pd.DataFrame) -> Variable:
    """Labels, `C(x)` and numbers with two values are groups. Other numbers are normal."""
    name = factor.text if factor.is_column else factor.groups
    if name is not None and (not factor.is_column or _holds_groups(name, data)):
        return _grouped(factor, eq.Categories(name, data), data)
    column = eq.Numeric(factor.text, data)
    values = _distinct(column, data)
    if values == {0, 1}:
        return with_gaps_found(factor, Kind.BINARY, column, data)
    if len(values) <= 2:
        raise eq.DataError(
            f"{factor.text!r} takes {len(values)} observed value(s), so it cannot be normal. Store it as a "
            "column of the data."
        )
    return with_gaps_found(factor, Kind.NORMAL, column, data)


def default_variable(name: str, uses: Sequence[Factor], data: pd.DataFrame) -> Variable:
    """The column `name`, on the scale that the factors which use it suggest."""
    itself = Factor.named(name, data)
    if groups := [each for each in uses if each.groups == name]:
        return variable_of(groups[0], data)
    is_date = data[name].dtype.kind in "mM"
    if not is_date and _holds_groups(name, data):
        return variable_of(itself, data)
    if logarithms := [each for each in uses if each.logarithm == name]:
        return variable_of(logarithms[0], data)
    if len(uses) == 1 and _is_one_number(uses[0], data):
        return variable_of(uses[0], data)
    return variable_of(itself, data)


def _is_one_number(factor: Factor, data: pd.DataFrame) -> bool:
    if factor.is_column:
        return True
    design = factor.design(data)
    return len(design.variables) == 1 and design.labels == (factor.text,)


def _distinct(column: eq.Column, data: pd.DataFrame) -> set[float]:
    values = column.values(data)
    return set(pd.unique(values[~np.isnan(values)])[:3])


def _holds_groups(name: str, data: pd.DataFrame) -> bool:
    levels = eq.Categories(name, data).levels
    is_text = any(isinstance(level, str) for level in levels[-1:])
    return is_text or len(levels) <= 2 or data[name].dtype == "category"


def _grouped(factor: Factor, column: eq.Categories, data: pd.DataFrame) -> Variable:
    name, count = column.variables[0], len(column.levels)
    if count < 2:
        raise eq.DataError(
            f"Column {name!r} takes {count} observed value(s), so it cannot be modelled. Leave it out."
        )
    if count > _MOST_LEVELS:
        raise eq.DataError(
            f"Column {name!r} has {count:,} categories, and one that is modelled may have {_MOST_LEVELS}. "
            "Merge some, or convert it to numbers if it is a measurement."
        )
    # Contrasts belong to the formula that names them.
    plain = factor if factor.is_column else Factor.named(f"C({Factor.named(name, data).source})", data)
    return with_gaps_found(plain, Kind.BINARY if count == 2 else Kind.CATEGORICAL, column, data)

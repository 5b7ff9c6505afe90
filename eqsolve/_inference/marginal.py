"""Average marginal effects: contrasts for groups and steps, and slopes for what is smooth."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd

from eqsolve._data.columns import Categories, show_level
from eqsolve._data.frame import Data, numbers_in
from eqsolve._data.reads import Derived, variant
from eqsolve._equations.sums import Linear
from eqsolve._errors import DataError, NotSmoothError, unknown, warn
from eqsolve._formulas.design import Design
from eqsolve._formulas.factor import Factor
from eqsolve._inference.prediction import Predictions
from eqsolve._solve.estimate import Estimate

# Near the cube root of the float64 precision, where a central difference is most accurate.
_RELATIVE_STEP = 1e-5
_OFFSETS = np.arange(-2.0, 3.0)

Held = Mapping[str, np.ndarray]
Effects = Iterator[tuple[str, Linear]]


def average_effects(
    estimate: Estimate, data: Data, weights: np.ndarray, variables: Sequence[str] | None
) -> dict[str, Linear]:
    """By label: each effect on each output of the prediction."""
    averager = _Averager(estimate, data, weights / weights.sum())
    in_formulas = [name for name in averager.used if averager.factors_of(name)]
    effects: dict[str, Linear] = {}
    for name in (in_formulas or averager.used) if variables is None else variables:
        if name not in averager.used:
            raise unknown("variable of the prediction", name, averager.used)
        effects.update(averager.effects_of(name))
    return effects


class _Averager:
    def __init__(self, estimate: Estimate, data: Data, shares: np.ndarray) -> None:
        self.estimate, self.data, self.shares, self.fitted = estimate, data, shares, estimate.problem.data
        predicted, derived = Predictions(estimate, data), estimate.problem.plan.derived
        self.used, self.sources = cast("Sequence[str]", predicted.variables), predicted.sources
        bases = [variant(source).base for source in self.sources]
        columns = [derived[base.position] for base in bases if isinstance(base, Derived)]
        self.designs = [column for column in columns if isinstance(column, Design)]
        # What the prediction reads in other ways than through a formula's terms.
        self.bare = {base for base in bases if not isinstance(base, Derived)}
        self.bare |= {
            name for column in columns if not isinstance(column, Design) for name in column.variables
        }

    def factors_of(self, name: str) -> dict[str, Factor]:
        found = (factor for design in self.designs for factor in design._factors)
        return {factor.text: factor for factor in found if name in factor.variables}

    def _values_of(self, factor: Factor, data: Data) -> np.ndarray:
        return next(d for d in self.designs if factor in d._factors)._coding.read_one(factor, data.frame)

    def _predicted(self, changed: Mapping[str, object], held: Held) -> Linear:
        derived = [
            c._holding(held) if isinstance(c, Design) else c for c in self.estimate.problem.plan.derived
        ]
        return Predictions(self.estimate, self.data.with_columns(changed), derived).linear

    def _mean(self, rows: Linear) -> Linear:
        return Linear(self.shares @ rows.values, np.tensordot(self.shares, rows.slopes, 1))

    def _contrasts(self, name: str, levels: Sequence[object], at: Callable[[int], Linear]) -> Effects:
        base = self._mean(at(0))
        for position, level in enumerate(levels[1:], 1):
            label = (
                name if list(levels) == [0, 1] else f"{name}[{show_level(level)} vs {show_level(levels[0])}]"
            )
            other = self._mean(at(position))
            yield label, Linear(other.values - base.values, other.slopes - base.slopes)

    def effects_of(self, name: str) -> Effects:
        column, factors, rows = self.fitted[name], self.factors_of(name), len(self.data)
        if column.ndim > 1:
            raise DataError(
                f"Column {name!r} is a matrix. Give its variables as separate columns, or in a formula."
            )
        numbers = numbers_in(column, name, self.fitted.index)
        is_grouping = (
            any(factor.grouping == name for factor in factors.values()) or column.dtype == "category"
        )
        apart = {text: factor for text, factor in factors.items() if factor.looks_at_others}
        is_group = is_grouping or (column.dtype.kind not in "mM" if numbers is None else _is_binary(numbers))
        if not is_group:
            apart = {
                text: f
                for text, f in factors.items()
                if numbers is None or _is_step(f, name, self.fitted, self._values_of)
            }
        held = {text: self._values_of(factor, self.data) for text, factor in apart.items()}
        if len(apart) < len(factors) or name in self.bare:
            if is_group or numbers is None:
                levels = Categories(name, self.fitted.frame).levels
                yield from self._contrasts(
                    name,
                    levels,
                    lambda at: self._predicted({name: pd.Series([levels[at]] * rows).to_numpy()}, held),
                )
            else:
                yield name, self._slope_in_variable(name, numbers, held)
        for factor in apart.values():
            yield from self._effects_of_factor(factor, held[factor.text])

    def _effects_of_factor(self, factor: Factor, own: np.ndarray) -> Effects:
        """The effect of a term itself, with the variables that it is made of left as they are."""
        if own.shape[1] > 1:
            raise DataError(
                f"The term {factor.text!r} has several columns, and no slope in its variable. Store what it "
                "is a function of as a column, or leave that variable out of variables=."
            )
        values = np.unique(factor.fitted[~np.isnan(factor.fitted)])
        if factor.levels is not None or len(values) == 2:
            levels = values.tolist() if factor.levels is None else [factor.levels[int(at)] for at in values]
            yield from self._contrasts(
                factor.text,
                levels,
                lambda at: self._predicted({}, {factor.text: np.full(own.shape, values[at])}),
            )
            return
        points = own + _RELATIVE_STEP * np.nanstd(factor.fitted) * _OFFSETS
        yield (
            factor.text,
            self._mean(_slopes(points, lambda at: self._predicted({}, {factor.text: at[:, None]}))),
        )

    def _slope_in_variable(self, name: str, fitted: np.ndarray, held: Held) -> Linear:
        values = numbers_in(self.data[name], name, self.data.index)
        assert values is not None
        try:
            slopes = _slopes(_around(values, fitted), lambda at: self._predicted({name: at}, held))
        except DataError:  # a spline or a root may end where the data do
            slopes = _slopes(
                _around(values, fitted, inside=True), lambda at: self._predicted({name: at}, held)
            )
        if not slopes.values.any() and not slopes.slopes.any():
            warn(
                f"The prediction is flat in {name!r} at every row, so it can only change by steps. Put the "
                "step in a formula, as in I(age >= 65), to get its contrast."
            )
        return self._mean(slopes)


def _is_binary(numbers: np.ndarray) -> bool:
    return set(np.unique(numbers[~np.isnan(numbers)])) == {0, 1}


def _around(values: np.ndarray, fitted: np.ndarray, *, inside: bool = False) -> np.ndarray:
    """Five close points for each row. With `inside`, those of a row in the fitted range stay in it."""
    step = np.full(len(values), _RELATIVE_STEP * (np.nanstd(fitted) or 1.0))
    if np.nanmin(fitted) >= 0:
        # A logarithm or a root bends on the scale of the value itself.
        step = np.where(values > 0, np.minimum(step, 10 * _RELATIVE_STEP * values), step)
    points = values[:, None] + step[:, None] * _OFFSETS
    if inside:
        least, greatest = np.nanmin(fitted), np.nanmax(fitted)
        low = (points[:, 0] < least) & (values >= least)
        points[low] = values[low, None] + step[low, None] * (_OFFSETS + 2)
        high = (points[:, -1] > greatest) & (values <= greatest)
        points[high] = values[high, None] + step[high, None] * (_OFFSETS - 2)
    return points


def _slopes(points: np.ndarray, evaluate: Callable[[np.ndarray], Linear]) -> Linear:
    """Each row's median slope between neighbouring points, which a jump at or beside the row cannot move."""
    values, slopes = (np.stack(part) for part in zip(*map(evaluate, points.T), strict=True))
    widths = np.diff(points.T, axis=0)[:, :, None]
    values, slopes = np.diff(values, axis=0) / widths, np.diff(slopes, axis=0) / widths[..., None]
    gaps = np.diff(np.sort(values, axis=0), axis=0)
    if (gaps.min(axis=0) > 0.03 * np.abs(values).max(axis=(0, 1))).any():
        raise NotSmoothError(
            "A term has no finite slope at some rows, as a square root has none at 0, so there is no average "
            "slope. Compare predictions at two values instead, or leave that variable out of variables=."
        )
    middle = np.argsort(values, axis=0)[1:3]
    return Linear(
        np.take_along_axis(values, middle, 0).mean(axis=0),
        np.take_along_axis(slopes, middle[..., None], 0).mean(axis=0),
    )


def _is_step(factor: Factor, name: str, fitted: Data, read: Callable[[Factor, Data], np.ndarray]) -> bool:
    """Whether the factor has no slope in the variable at any fitted row."""
    if factor.levels is not None or factor.is_boolean or factor.looks_at_others:
        return True
    values = np.asarray(numbers_in(fitted[name], name, fitted.index), float)

    def evaluate(at: np.ndarray) -> Linear:
        own = np.nan_to_num(read(factor, fitted.with_columns({name: at})), posinf=0)
        return Linear(own, own[..., None])

    try:
        slopes = _slopes(_around(values, values, inside=True), evaluate).values
    except DataError:  # a look-up by whole numbers has no values between them
        return True
    return not slopes[~np.isnan(values)].any()

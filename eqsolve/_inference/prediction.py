"""Predictions and average marginal effects, with their derivatives for the delta method."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from eqsolve._data.columns import Categories, show_level
from eqsolve._data.design import Design
from eqsolve._data.frame import Data, describe_rows, numbers_in
from eqsolve._errors import DataError, unknown
from eqsolve._inference.estimate import Estimate

# Near the cube root of the float64 precision, where a central difference is most accurate.
_RELATIVE_STEP = 1e-5


def predictions(estimate: Estimate, data: Data) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Values (rows × outputs), their derivatives in θ, and the data columns that they were computed from."""
    block = estimate.problem.plan.structure.predict
    if block is None:
        raise DataError("This estimator does not say what to predict. Give it predict=lambda theta, row: ...")
    system, sources = estimate.problem.side_system(block, data)
    if system.program.uses_sample:
        raise DataError("A predict= function takes (theta, row); it cannot average over the new data.")
    read = [source for read in system.table.reads if read.kind == "value" for source in read.sources]
    for source in read:
        if (gaps := sources.gaps(source)).any():
            raise DataError(
                f"Column {sources.describe(source)} is missing in {describe_rows(data.index, gaps)}, so "
                "there is no prediction for them. Pass data in which the covariates are complete."
            )
    values, slopes, _ = system.run("each_row", estimate.theta, 0)
    if (undefined := ~np.isfinite(values).all(axis=1)).any():
        raise DataError(
            f"The prediction is not finite in {describe_rows(data.index, undefined)}. Check those values."
        )
    return values, slopes, sources.variables(read)


def average_effects(
    estimate: Estimate, data: Data, weights: np.ndarray, variables: Sequence[str] | None
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For each effect: its label, its value for each output, and their derivatives in θ."""
    used = predictions(estimate, data)[2]
    designs = [column for column in estimate.problem.plan.derived if isinstance(column, Design)]
    terms = [name for name in used if any(name in design.variables for design in designs)]

    def average(name: str, values: object) -> tuple[np.ndarray, np.ndarray]:
        changed = data.columns.copy()
        changed[name] = values if isinstance(changed, pd.DataFrame) else np.asarray(values)
        each, slopes, _ = predictions(estimate, Data(changed, data.index))
        return weights @ each / weights.sum(), np.tensordot(weights, slopes, 1) / weights.sum()

    for name in (terms or used) if variables is None else variables:
        if name not in used:
            raise unknown("variable of the prediction", name, used)
        fitted = estimate.problem.data
        if fitted[name].ndim > 1:
            raise DataError(
                f"Column {name!r} is a matrix. Give its variables as separate columns, or in a formula."
            )
        numbers = numbers_in(fitted[name], name, fitted.index)
        coded = any(
            name in design._reads[factor]
            for design in designs
            for factor in design._levels
            if design._reads[factor] == (name,)
        )
        if numbers is None or coded or set(np.unique(numbers[~np.isnan(numbers)])) == {0, 1}:
            levels = Categories(name, fitted.frame).levels
            base, *others = (average(name, [level] * len(data)) for level in levels)
            for level, (value, slope) in zip(levels[1:], others, strict=True):
                contrast = (
                    name if levels == (0, 1) else f"{name}[{show_level(level)} vs {show_level(levels[0])}]"
                )
                yield contrast, value - base[0], slope - base[1]
        else:
            values, spread = np.asarray(data[name], dtype=float), np.nanstd(numbers)
            # A relative step near 0 keeps a positive variable positive under log or sqrt.
            step = (
                _RELATIVE_STEP * min(spread, 1e3 * np.abs(values[values != 0]).min(initial=spread))
                if (values > 0).all()
                else _RELATIVE_STEP * spread
            )
            (above, slope_above), (below, slope_below) = (
                average(name, values + step),
                average(name, values - step),
            )
            yield name, (above - below) / (2 * step), (slope_above - slope_below) / (2 * step)

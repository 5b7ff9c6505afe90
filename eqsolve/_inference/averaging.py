"""The rows that an average of predictions is taken over, with the weights that the fit gave them."""

from __future__ import annotations

import numpy as np

from eqsolve._data.frame import Data
from eqsolve._data.sampling import read_weights
from eqsolve._equations.plan import Block
from eqsolve._errors import DataError, warn
from eqsolve._solve.estimate import Estimate
from eqsolve._types import PerRow


def rows_to_average(estimate: Estimate, data: Data | None, weights: PerRow | None) -> tuple[Data, np.ndarray]:
    """`data`, or else the fitted rows, and their weights. Rows without weight are left out."""
    rows = estimate.problem.data if data is None else data
    if weights is not None:
        found = read_weights(rows, weights, "weights")
    else:
        found = _fitted_weights(estimate) if data is None else _weights_of(data, estimate)
    if not found.any():
        raise DataError("None of these rows has a weight in the fit. Give other rows, or their weights=.")
    return (rows, found) if found.all() else (rows.take(found > 0), found[found > 0])


def factors_in(estimate: Estimate, block: Block) -> np.ndarray:
    """What one part of a stack multiplies each row's sampling weight by: its own weights, or its subset."""
    if not block.multipliers:
        return np.ones(len(estimate.problem.data))
    return estimate.multipliers(len(block.multipliers), block)


def _fitted_weights(estimate: Estimate) -> np.ndarray:
    sampling = estimate.problem.sampling
    return sampling.record_counts * sampling.weights * factors_in(estimate, estimate.structure.predicting)


def _weights_of(data: Data, estimate: Estimate) -> np.ndarray:
    problem, fitted = estimate.problem, _fitted_weights(estimate)
    if _are_the_complete_cases(data, problem.data, fitted > 0):
        warn(
            "These rows are only the fit's complete cases, which need not stand for all its subjects. To "
            "average over everybody, use TwoPhase, or pass weights= that undo the selection."
        )
    if np.ptp(fitted[fitted > 0]) == 0 or len(data) == 1:
        return np.ones(len(data))
    if (names := _columns_of_weights(estimate)) and set(names) <= set(data.names):
        return np.prod([read_weights(data, name, "weights") for name in names], axis=0)
    if (positions := _positions_in(problem.given, data)) is not None:
        return np.bincount(problem.origins, fitted, len(problem.given))[positions]
    warn(
        "The fit has weights, but these rows are not the fitted ones and do not have its weights, so each "
        "counts equally. Say what they stand for with weights=."
    )
    return np.ones(len(data))


def _are_the_complete_cases(data: Data, fitted: Data, has_weight: np.ndarray) -> bool:
    used = fitted.frame.loc[has_weight, fitted.frame.columns.intersection(data.frame.columns)]
    if len(data) >= len(used) or not data.index.isin(used.index).all():
        return False
    return bool(used[~used.index.isin(data.index)].isna().any(axis=1).all())


def _columns_of_weights(estimate: Estimate) -> list[str]:
    """The columns whose product is a row's whole weight. There are none if part of it is not a column."""
    options, problem = estimate.options, estimate.problem
    given = [options.freq_weights, options.weights]
    if design := problem.sampling.design:
        given[1] = design.weights if design.survey.population else design.survey.weights or design.weights
    named = [each for each in given if each is not None]
    if (
        problem.split
        or estimate.structure.has_estimated_weights
        or not all(isinstance(n, str) for n in named)
    ):
        return []
    return list(map(str, named))


def _positions_in(whole: Data, part: Data) -> np.ndarray | None:
    """Where the rows of `part` are in `whole`, if they are its rows. A column may be set to one value."""
    if whole.index.equals(part.index):
        positions = np.arange(len(part))
    elif not whole.index.is_unique or (positions := whole.index.get_indexer(part.index)).min() < 0:
        return None
    theirs, own = whole.frame.iloc[positions], part.frame
    varying = [name for name in own.columns.intersection(theirs.columns) if own[name].nunique() > 1]
    return positions if varying and all(own[name].equals(theirs[name]) for name in varying) else None

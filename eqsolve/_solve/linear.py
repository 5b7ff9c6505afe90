"""Small dense linear algebra whose verdicts do not depend on the units of parameters or equations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# Beyond this condition number, float64 leaves fewer than three correct digits in a variance.
CONDITION_LIMIT = 1e13
_WELL_CONDITIONED = 1e9


def balance(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Row and column scales that bring the largest entry of each row and column near 1."""
    size = np.abs(matrix)
    diagonal = np.sqrt(size.diagonal())
    rows = columns = np.where(diagonal > 0, diagonal, 1.0)
    for _ in range(40):
        scaled = size / rows[:, None] / columns
        by_row, by_column = scaled.max(axis=1), scaled.max(axis=0)
        peaks = np.concatenate([by_row, by_column])
        if ((peaks == 0) | ((peaks > 0.5) & (peaks < 2))).all():
            break
        rows = rows * np.sqrt(np.where(by_row > 0, by_row, 1.0))
        columns = columns * np.sqrt(np.where(by_column > 0, by_column, 1.0))
    return rows, columns


def inverse(matrix: np.ndarray) -> np.ndarray | None:
    """The inverse, or None if the matrix is singular to working precision in every choice of units."""
    if matrix.size == 0:
        return matrix
    # Scaling by the diagonal is quick, and is enough for most Jacobians.
    diagonal = np.sqrt(np.abs(matrix.diagonal()))
    if diagonal.all() and (quick := _scaled_inverse(matrix, diagonal[:, None] * diagonal)).bound < 1e8:
        return quick.inverse
    result, bound, growth = _scaled_inverse(matrix, np.outer(*balance(matrix)))
    if not np.isfinite(bound):
        return None
    # The spectral radius of |A⁻¹||A| is the least condition number over all rescalings (Bauer, 1963).
    return (
        result
        if bound <= CONDITION_LIMIT or np.abs(np.linalg.eigvals(growth)).max() <= CONDITION_LIMIT
        else None
    )


def is_ill_conditioned(matrix: np.ndarray) -> bool:
    """Whether rounding would cost a variance more than half its digits, in every choice of units."""
    if matrix.size <= 1 or not np.isfinite(matrix).all():
        return False
    diagonal = np.sqrt(np.abs(matrix.diagonal()))
    if diagonal.all() and _scaled_inverse(matrix, diagonal[:, None] * diagonal).bound < _WELL_CONDITIONED:
        return False
    _, bound, growth = _scaled_inverse(matrix, np.outer(*balance(matrix)))
    return not np.isfinite(bound) or np.abs(np.linalg.eigvals(growth)).max() > _WELL_CONDITIONED


def null_spaces(matrix: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns for the left and the right null space of a matrix whose entries are near 1."""
    left, values, right = np.linalg.svd(matrix)
    return left[:, values < tolerance], right[values < tolerance].T


def any_combination(directions: np.ndarray) -> np.ndarray:
    """One direction that whatever moves along any of the columns also moves along. Rounding becomes 0."""
    combined = directions @ np.random.default_rng(0).uniform(0.5, 1.0, directions.shape[1:])
    return np.where(np.abs(combined) > 1e-7 * np.abs(combined).max(initial=0), combined, 0.0)


class _Inverted(NamedTuple):
    """`growth` is |A⁻¹||A| in the scaled units. `bound`, on the condition number, is infinite if singular."""

    inverse: np.ndarray
    bound: float
    growth: np.ndarray


def _scaled_inverse(matrix: np.ndarray, scales: np.ndarray) -> _Inverted:
    scaled = matrix / scales
    try:
        result = np.linalg.inv(scaled)
    except np.linalg.LinAlgError:
        return _Inverted(matrix * np.nan, np.inf, matrix * np.nan)
    growth = np.abs(result) @ np.abs(scaled)
    return _Inverted(result / scales.T, growth.sum(), growth)


def least_squares(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The shortest solution in balanced units, ignoring directions that the matrix does not determine."""
    rows, columns = balance(matrix)
    return np.linalg.lstsq(matrix / rows[:, None] / columns, target / rows, rcond=1e-12)[0] / columns


def undetermined(matrix: np.ndarray) -> np.ndarray:
    """Which parameters take part in the matrix's null space, or else in its weakest direction."""
    rows, columns = balance(matrix)
    _, values, directions = np.linalg.svd(matrix / rows[:, None] / columns)
    weak = directions[values <= max(values[-1], values[0] / CONDITION_LIMIT)]
    share = np.linalg.norm(weak, axis=0)
    return share > 1e-4 * share.max()


def is_negative_definite(hessian: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(-hessian)
    except np.linalg.LinAlgError:
        return False
    return True

"""Columns of a matrix that add nothing to the earlier ones."""

from __future__ import annotations

import numpy as np


def independent_columns(matrix: np.ndarray, rounding: np.ndarray) -> list[int]:
    """The columns that lie further than their own `rounding` from the span of the earlier ones."""
    if not matrix.size:
        return []
    triangle = np.linalg.qr(matrix, mode="r")
    kept, axes = [], np.empty((0, len(triangle)))
    for at, column in enumerate(triangle.T):
        # Twice, because once leaves rounding errors along the axes.
        for _ in range(2):
            column = column - (axes @ column) @ axes
        if (distance := np.linalg.norm(column)) > rounding[at]:
            kept.append(at)
            axes = np.vstack([axes, column / distance])
    return kept

"""Patterns of gaps that leave a coefficient with no records to estimate it from."""

from __future__ import annotations

import numpy as np
import pandas as pd

import eqsolve as eq
from eqsolve.models._missing_data.variables import Variable

_ROUNDING = 1e-13


def first_redundant(matrix: np.ndarray) -> int | None:
    """The first column that is a combination of earlier ones."""
    norms = np.linalg.norm(matrix, axis=0)
    padded = np.vstack([matrix / np.where(norms > 0, norms, 1.0), np.zeros((len(norms),) * 2)])
    left = np.abs(np.linalg.qr(padded, mode="r").diagonal())
    return int(np.argmax(left < _ROUNDING)) if (left < _ROUNDING).any() else None


def require_identified(variable: Variable, design: eq.Design, data: pd.DataFrame, remedy: str) -> None:
    """Only the shape of an assumed distribution could determine such a coefficient, and that unreliably."""
    seen = ~np.isnan(variable.column.values(data))
    if not seen.any():
        raise eq.DataError(f"{variable.name!r} is missing in every row, so it cannot be modelled.")
    matrix, labels = design.values(data)[seen], np.array(design.labels)
    gappy = np.isnan(matrix).any(axis=0)
    # fmax and fmin pass over gaps.
    varies = np.fmax.reduce(matrix[:, gappy]) > np.fmin.reduce(matrix[:, gappy])
    at = first_redundant(matrix[:, ~gappy])
    for label in labels[gappy][~varies] if at is None else labels[~gappy][[at]]:
        raise eq.IdentificationError(
            f"The records that have {variable.name!r} say nothing of how it depends on {str(label)!r}: in "
            f"them, that term is always missing, constant, or a combination of other terms. {remedy}"
        )

"""Patterns of gaps that leave a coefficient with no records to estimate it from."""

from __future__ import annotations

import numpy as np
import pandas as pd

import eqsolve as eq
from eqsolve.models._common.redundancy import independent_columns
from eqsolve.models._missing_data.variables import Kind, Variable

_ROUNDING = 1e-13


def first_redundant(matrix: np.ndarray) -> int | None:
    """The first column that is a combination of earlier ones."""
    kept = independent_columns(matrix, _ROUNDING * np.linalg.norm(matrix, axis=0))
    return next((at for at in range(matrix.shape[1]) if at not in kept), None)


def require_identified(variable: Variable, design: eq.Design, data: pd.DataFrame, remedy: str) -> None:
    """Refuse a coefficient that no record informs, and that only an assumed shape could determine."""
    response = variable.column.values(data)
    seen = ~np.isnan(response)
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
    if variable.kind is Kind.NORMAL and _is_exact(np.column_stack([matrix, response[seen]])):
        raise eq.IdentificationError(
            f"In the complete records, {variable.name!r} is an exact function of the terms of its model, so "
            "the likelihood has no maximum. Fill in the values that can be computed, and leave out one of "
            "the variables."
        )


def _is_exact(matrix: np.ndarray) -> bool:
    """Whether the last column is a combination of the others in the rows without gaps."""
    complete = matrix[~np.isnan(matrix).any(axis=1)]
    return len(complete) > matrix.shape[1] and first_redundant(complete) == matrix.shape[1] - 1

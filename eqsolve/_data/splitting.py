"""Rows that count subjects by outcome, split into one row for each outcome."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqsolve._data.frame import Data


class Split(NamedTuple):
    """Row i of `data` comes from row `rows[i]` of `given`, and stands for `counts[i]` subjects.

    A count is NaN if it is not known, for the reason `unknown`.
    """

    given: Data
    data: Data
    rows: np.ndarray
    counts: np.ndarray
    unknown: str = ""


def split(given: Data, name: str, counts: np.ndarray) -> Split:
    """`counts[i, k]` subjects of row i have the value k in the new column `name`.

    A row with unknown counts stays as one row with a gap there, and a row with nobody as one that counts 0.
    """
    unknown = np.isnan(counts).any(axis=1)
    counts = np.where(unknown[:, None], np.arange(counts.shape[1]) == 0, counts)
    kept = counts > 0
    kept[~kept.any(axis=1), 0] = True
    rows, values = np.nonzero(kept)
    data = given.take(rows).with_columns({name: np.where(unknown[rows], np.nan, values)})
    return Split(given, data, rows, counts[rows, values].astype(float))

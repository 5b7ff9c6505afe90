"""Rounds sizes up, so that data sets of similar sizes share compiled code."""

from __future__ import annotations

import numpy as np


def rounded_up(size: int) -> int:
    """`size` rounded up by at most a quarter, so that nearby sizes share compiled code."""
    step = 1 << max(0, size.bit_length() - 3)
    return -(-size // step) * step


def bucket(rows: int) -> int:
    """`rows` rounded up by a sixteenth at most, or to a multiple of 8, unless a copy costs too much."""
    if rows > 1 << 20:
        return rows
    step = 1 << max(3, rows.bit_length() - 5)
    return -(-rows // step) * step


def filled(values: np.ndarray, rows: int, filler: float | None = None) -> np.ndarray:
    """`values`, lengthened to `rows` with `filler` or else with copies of their first row."""
    if len(values) == rows:
        return values
    shape = (rows - len(values), *values.shape[1:])
    padding: np.ndarray = np.full(shape, values[0] if filler is None else filler, values.dtype)
    return np.concatenate([values, padding])


def padded(size: int) -> int:
    """The next power of two, at least 64: a data-dependent size that seldom changes between fits."""
    return max(64, 1 << (size - 1).bit_length())

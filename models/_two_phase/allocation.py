"""Neyman's allocation of further measurements, in whole numbers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from eqsolve.models._two_phase.validation import by_cell


def allocation(
    count: int, keys: Sequence[pd.Series], subjects: np.ndarray, weights: np.ndarray, influence: np.ndarray
) -> pd.DataFrame:
    """Neyman's allocation to the cells of `keys`. The rows with `weights` are the validated ones."""
    columns = {"subjects": subjects, "validated": subjects * (weights > 0)}
    columns |= {f"power{power}": subjects * weights * influence**power for power in range(3)}
    sums = by_cell(pd.DataFrame(columns), keys)
    squares = (sums["power2"] / sums["power0"] - (sums["power1"] / sums["power0"]) ** 2).clip(0)
    taken, sizes = sums["validated"], sums["subjects"]
    spread = (squares * taken / (taken - 1)).where(taken > 1) ** 0.5
    # A stratum that is too thin to tell is taken to be as variable as any.
    importance = sizes * spread.fillna(spread.max()).fillna(1.0)
    measure = _added(count, importance.to_numpy(), taken.to_numpy(), sizes.to_numpy())
    return sums[["subjects", "validated"]].assign(spread=spread, measure=measure)


def _added(count: int, importance: np.ndarray, taken: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The additions to `taken`, within `sizes`, that minimise Σ importance² / n over the strata.

    The k-th record of a stratum lowers that sum by importance² / (k (k − 1)), so the best are the largest.
    """
    room = np.minimum(sizes - taken, count)
    stratum = np.repeat(np.arange(len(room)), room)
    before = taken[stratum] + np.arange(len(stratum)) - np.repeat(np.cumsum(room) - room, room)
    gain = importance[stratum] ** 2 / np.maximum(before * (before + 1.0), 1e-100)
    return np.bincount(stratum[np.argsort(-gain, kind="stable")[:count]], minlength=len(room))

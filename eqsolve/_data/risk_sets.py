"""Numbers the distinct times within each cell, latest first, so that a risk set is a running sum."""

from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType
from typing import Generic, NamedTuple

import numpy as np

from eqsolve._data.frame import ROUNDING
from eqsolve._types import ArrayT


class Slots(NamedTuple, Generic[ArrayT]):
    """A subject is at risk from its slot in `exits` up to, but not in, its slot in `entries`.

    That is −1 if it entered before every time of its cell.
    """

    exits: ArrayT
    entries: ArrayT | None


def without_rounding(columns: Sequence[ArrayT], xp: ModuleType = np) -> list[ArrayT]:
    """Columns of times, in which those that differ only by rounding are all the least of them."""
    ascending = xp.sort(xp.concatenate(columns))
    with np.errstate(invalid="ignore"):
        steps, is_finite = xp.diff(1.0 * ascending, prepend=-xp.inf), xp.isfinite(ascending)
    distinct = (steps > 0) & is_finite
    typical = xp.where(distinct, xp.abs(ascending), 0).sum() / xp.maximum(distinct.sum(), 1)
    # Whole seconds stay apart, however far the origin is.
    is_new = ~(steps <= xp.minimum(ROUNDING * typical, 1e-3))
    least = xp.maximum.accumulate(xp.where(is_new, xp.arange(len(ascending)), 0))
    return [ascending[least[xp.searchsorted(ascending, each)]] for each in columns]


def slots_of(
    times: ArrayT, entries: ArrayT | None, cells: ArrayT | None, xp: ModuleType = np
) -> Slots[ArrayT]:
    rows, ascending = len(times), xp.sort(times)

    def key(values: ArrayT) -> ArrayT:
        later = rows - xp.searchsorted(ascending, values, side="right").astype(int)
        return later if cells is None else cells.astype(int) * (rows + 1) + later

    keys = key(times)
    # Without cells, each key is already the position of the first of its equals.
    ordered = xp.sort(keys) if cells is not None or entries is not None else None
    if ordered is None:
        is_first = (ascending[::-1] != xp.roll(ascending[::-1], 1)) & (xp.arange(rows) > 0)
        return Slots(xp.cumsum(is_first)[keys].astype("int32"), None)
    slots = xp.cumsum(xp.diff(ordered, prepend=ordered[:1]) != 0).astype("int32")
    exits = slots[xp.searchsorted(ordered, keys)]
    if entries is None:
        return Slots(exits, None)
    first = xp.minimum(xp.searchsorted(ordered, wanted := key(entries)), rows - 1)
    leaves = (ordered[first] >= wanted) & (ordered[first] // (rows + 1) == wanted // (rows + 1))
    return Slots(exits, xp.where(leaves, slots[first], -1))

"""Where each record of a long frame goes among padded units. Units of like size share a width."""

from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType
from typing import Generic, NamedTuple, TypeAlias

import numpy as np

from eqsolve._data.padding import bucket, rounded_up
from eqsolve._types import ArrayT

# Padding may double the records, and add so many.
_SPARE_RECORDS = 4096


class SizeClass(NamedTuple):
    """Room for so many `units` of up to `width` records."""

    width: int
    units: int


SizeClasses: TypeAlias = tuple[SizeClass, ...]


class Layout(NamedTuple, Generic[ArrayT]):
    """For each record: its `slot` among all the padded records, and its `unit` among all the units.

    `filler` is the record that pads its unit, or −1 for the unit's own first.
    """

    slot: ArrayT
    unit: ArrayT
    filler: ArrayT


def widths_for(sizes: np.ndarray, spare: int = _SPARE_RECORDS) -> list[int]:
    """The padded widths for units of these sizes. They are few, since each is traced and compiled apart."""
    distinct, counts = np.unique(sizes, return_counts=True)
    chosen = np.arange(len(distinct)) == len(distinct) - 1
    while True:
        size_class = np.cumsum(chosen) - chosen
        width = distinct[chosen][size_class]
        if counts @ width <= 2 * sizes.sum() + spare:
            return distinct[chosen].tolist()
        no_larger = np.cumsum(counts) - np.append(0, np.cumsum(counts)[chosen])[size_class]
        chosen[np.argmax(no_larger * (width - distinct))] = True


def units_by_width(sizes: np.ndarray, widths: Sequence[int]) -> np.ndarray:
    return np.bincount(np.searchsorted(widths, sizes), minlength=len(widths))


class Placed(NamedTuple, Generic[ArrayT]):
    """`layout` has a `Layout` in each row. `heads` has the row of each one's first record."""

    layout: ArrayT
    heads: ArrayT
    fits: ArrayT


def placed(units: ArrayT, live: ArrayT, size_classes: SizeClasses, xp: ModuleType = np) -> Placed[ArrayT]:
    """Records keep their order within a unit. Any that is not `live` shares the first live one's place."""
    widths, counts = np.array(size_classes).T
    keys = xp.where(live, units, xp.inf)
    order = xp.argsort(keys, stable=True)
    ordered, position = keys[order], xp.argsort(order)
    first, after = (xp.searchsorted(ordered, ordered, side=side) for side in ("left", "right"))
    size_class = ((after - first)[:, None] > widths[:-1]).sum(axis=1)
    on_size_class = size_class[:, None] == np.arange(len(widths))
    is_head = (first == xp.arange(len(keys))) & live[order]
    rank = (xp.cumsum(on_size_class & is_head[:, None], axis=0) * on_size_class).sum(axis=1) - 1

    def of_size_class(values: np.ndarray) -> ArrayT:
        return xp.asarray(values)[size_class]

    slot = of_size_class(np.cumsum(widths * counts) - widths * counts) + rank * of_size_class(widths)
    unit = of_size_class(np.cumsum(counts) - counts) + rank
    layout = xp.stack(Layout(slot + xp.arange(len(keys)) - first, unit, xp.full(len(keys), -1)), axis=1)
    fits = (~is_head | ((after - first <= widths[-1]) & (rank < of_size_class(counts)))).all()
    position = xp.where(live, position, position[xp.argmax(live)])
    return Placed(layout[position].astype("int32"), order[first][position], fits)


def size_classes_for(sizes: np.ndarray) -> SizeClasses:
    widths = widths_for(sizes)
    counts = units_by_width(sizes, widths).tolist()
    return tuple(
        SizeClass(width, bucket(n) if n > 128 else rounded_up(n))
        for width, n in zip(widths, counts, strict=True)
    )

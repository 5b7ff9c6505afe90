"""The numeric arrays that compiled code reads: values, observed flags and cell codes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from eqsolve._data.frame import first_of_each, group_codes
from eqsolve._data.layout import SizeClasses, size_classes_for
from eqsolve._data.padding import bucket, filled, padded, rounded_up
from eqsolve._data.reads import Read
from eqsolve._data.sources import Sources
from eqsolve._jax.steps import Smoothing


class Identical(NamedTuple):
    """A code for each row, equal for equal rows, and the first row that has each code."""

    codes: np.ndarray
    first: np.ndarray


@dataclass(frozen=True)
class Table:
    """One array for each read. `sizes` holds the number of groups of each read that has groups.

    With `nodes`, averages that are declared smooth are interpolated on that many subjects. With
    `size_classes`, the rows are records of units, and every one is needed though only the first of each unit
    has a weight.
    """

    reads: tuple[Read, ...]
    arrays: tuple[np.ndarray, ...]
    sizes: dict[Read, int]
    rows: int
    nodes: int | None = None
    size_classes: SizeClasses = ()
    smoothing: Smoothing | None = None

    @classmethod
    def gather(cls, sources: Sources, reads: Sequence[Read]) -> Table:
        arrays = {read: sources.array(read) for read in reads}
        sizes = {
            read: int(each.max()) + 1 for read, each in arrays.items() if read.kind in ("exit", "cell", "tie")
        }
        units = [sources.unit_codes(read.sources[0]) for read in reads if read.kind == "layout"]
        size_classes = size_classes_for(np.bincount(units[0])) if units else ()
        return cls(tuple(arrays), tuple(arrays.values()), sizes, len(sources.data), size_classes=size_classes)

    @property
    def signature(self) -> Hashable:
        shapes = tuple((array.shape, array.dtype) for array in self.arrays)
        return self.reads, shapes, tuple(self.sizes.values()), self.rows, self.nodes, self.size_classes

    def filled(self, rows: int) -> tuple[np.ndarray, ...]:
        """The arrays for a program of so many rows, and then any smoothing."""
        return (*(filled(array, rows) for array in self.arrays), *(self.smoothing or ()))

    def with_array(self, read: Read, array: np.ndarray) -> Table:
        pairs = zip(self.reads, self.arrays, strict=True)
        return replace(self, arrays=tuple(array if each == read else own for each, own in pairs))

    def shaped(self, rows: int, sizes: dict[Read, int]) -> Table:
        """A table of other dimensions, which serves only for tracing."""
        arrays = tuple(np.broadcast_to(array[0], (rows, *array.shape[1:])) for array in self.arrays)
        return replace(self, arrays=arrays, sizes=sizes, rows=rows)

    def for_single_fit(self) -> Table:
        """A table for tracing, with room for more rows and cells, so that similar data share their code."""
        rows = bucket(self.rows)
        return self.shaped(
            rows, {read: padded(size) if read.kind == "tie" else rows for read, size in self.sizes.items()}
        )

    def for_batch(self) -> Table:
        """A table for tracing, with little room for more cells, since every replicate would pay for it."""
        return self.shaped(bucket(self.rows), {read: rounded_up(size) for read, size in self.sizes.items()})

    def take(self, rows: np.ndarray) -> Table:
        return replace(self, arrays=tuple(array[rows] for array in self.arrays), rows=len(rows))

    def identical_rows(self, *also: np.ndarray) -> Identical | None:
        """The groups of identical rows, or None if too few rows repeat for merging them to save time."""
        columns = [*self.arrays, *also]
        probe = (
            np.arange(self.rows)
            if self.rows <= 2000
            else np.random.default_rng(0).choice(self.rows, 2000, replace=False)
        )
        # One measurement usually settles it.
        parts = (
            part for column in columns for part in column.reshape(self.rows, -1).T[:8] if part.dtype == float
        )
        if any(len(np.unique(part[probe])) > 0.98 * len(probe) for part in parts):
            return None
        if group_codes([column[probe] for column in columns])[1] > 0.98 * len(probe):
            return None
        codes, count = group_codes(columns)
        return Identical(codes, first_of_each(codes, count)) if 2 * count <= self.rows else None

"""The numeric arrays that compiled code reads: values, observed flags and cell codes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from eqsolve._data.frame import first_of_each, group_codes
from eqsolve._data.layout import Shelf, Shelves, placed, units_by_width, widths_for
from eqsolve._data.reads import Read
from eqsolve._data.sampling import counting_rule
from eqsolve._data.sources import Sources
from eqsolve._jax.arrays import aligned
from eqsolve._jax.steps import Smoothing
from eqsolve._types import ArrayT


def _has_gaps(values: np.ndarray) -> bool:
    """A minimum is NaN if any value is, and needs no array of flags."""
    return bool(values.size and np.isnan(values.min()))


def with_stand_ins(values: ArrayT, choice: int | jax.Array = 0, xp: ModuleType = np) -> ArrayT:
    """`values` with each NaN replaced by an observed value of its column: the first, least or greatest.

    An observed value keeps logarithms and indexing valid. If a result changes with `choice`, it
    depends on the stand-in.
    """
    gaps = xp.isnan(values)
    first = xp.take_along_axis(xp.where(gaps, 1.0, values), xp.argmin(gaps, axis=0)[None], axis=0)[0]
    filled = xp.where(gaps, first, values)
    least, greatest = filled.min(axis=0), filled.max(axis=0)
    other = xp.where(choice == 1, least, xp.where(least == greatest, greatest + 1, greatest))
    return xp.where(gaps, xp.where(choice == 0, first, other), values)


class Identical(NamedTuple):
    """A code for each row, equal for equal rows, and the first row that has each code."""

    codes: np.ndarray
    first: np.ndarray


@dataclass(frozen=True)
class Table:
    """One array for each read. `sizes` holds the number of groups of each read that has groups.

    With `nodes`, averages that are declared smooth are interpolated on that many subjects. With `shelves`,
    the rows are records of units, and every one is needed though only the first of each unit has a weight.
    """

    reads: tuple[Read, ...]
    arrays: tuple[np.ndarray, ...]
    sizes: dict[Read, int]
    rows: int
    nodes: int | None = None
    shelves: Shelves = ()
    smoothing: Smoothing | None = None

    @classmethod
    def gather(cls, sources: Sources, reads: Sequence[Read]) -> Table:
        arrays, sizes = [], {}
        shelves: Shelves = ()
        for read in reads:
            if read.kind == "value":
                values = sources.numbers(read.sources[0])
                arrays.append(with_stand_ins(values) if _has_gaps(values) else values)
            elif read.kind == "observed":
                arrays.append(1.0 - sources.gaps(read.sources[0]))
            elif read.kind == "exit":
                arrays.append(sources.slots(read).exits)
                sizes[read] = int(arrays[-1].max()) + 1
            elif read.kind == "entry":
                arrays.append(np.asarray(sources.slots(read).entries))
            elif read.kind == "subjects":
                assert sources.sampling
                arrays.append(counting_rule(sources.sampling.weights))
            elif read.kind == "layout":
                shelves = shelves_for(np.bincount(codes := sources.unit_codes(read.sources[0])))
                arrays.append(placed(codes, codes >= 0, shelves).layout)
            else:
                codes, sizes[read] = sources.groups(read)
                arrays.append(codes.astype(np.int32))
        return cls(tuple(reads), tuple(arrays), sizes, len(sources.data), shelves=shelves)

    @property
    def signature(self) -> Hashable:
        shapes = tuple((array.shape, array.dtype) for array in self.arrays)
        return self.reads, shapes, tuple(self.sizes.values()), self.rows, self.nodes, self.shelves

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

    def roomy(self) -> Table:
        """Shaped with room for more rows and any number of cells, so that similar data share their code."""
        rows = bucket(self.rows)
        return self.shaped(
            rows, {read: padded(size) if read.kind == "tie" else rows for read, size in self.sizes.items()}
        )

    def snug(self) -> Table:
        """Shaped with little spare room for cells, since a batch pays for it in every replicate."""
        return self.shaped(bucket(self.rows), {read: snug(size) for read, size in self.sizes.items()})

    def take(self, rows: np.ndarray) -> Table:
        return replace(self, arrays=tuple(array[rows] for array in self.arrays), rows=len(rows))

    def identical_rows(self, *also: np.ndarray) -> Identical | None:
        """None if too few rows repeat for merging them to pay."""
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


def shelves_for(sizes: np.ndarray) -> Shelves:
    widths = widths_for(sizes)
    counts = units_by_width(sizes, widths).tolist()
    return tuple(
        Shelf(width, bucket(n) if n > 128 else snug(n)) for width, n in zip(widths, counts, strict=True)
    )


def snug(size: int) -> int:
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
    result = aligned((rows, *values.shape[1:]), values.dtype)
    result[: len(values)], result[len(values) :] = values, values[0] if filler is None else filler
    return result


def padded(size: int) -> int:
    """The next power of two, at least 64: a data-dependent size that seldom changes between fits."""
    return max(64, 1 << (size - 1).bit_length())

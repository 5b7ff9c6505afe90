"""The numeric arrays that compiled code reads: values, observed flags and cell codes."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from eqsolve._data.columns import Column, is_measurement
from eqsolve._data.frame import (
    Data,
    first_of_each,
    gaps_in,
    group_codes,
    in_type_of,
    numbers_in,
    raise_if_gaps,
)
from eqsolve._errors import DataError
from eqsolve._jax.arrays import aligned
from eqsolve._types import ArrayT, Values


class Derived(NamedTuple):
    """Refers to a derived column by its position."""

    position: int


# The name of a data column, or a `Derived`.
Source: TypeAlias = Hashable


class Read(NamedTuple):
    """One array that a function needs.

    `kind` is "value" or "observed" for one source; "cell" for the groups of `by=`; or "tie" for the
    groups of rows that a sum over pairs cannot tell apart.
    """

    kind: str
    sources: tuple[Source, ...]


class Sources:
    """Data columns and derived columns, each fetched once. Numbers take the types of `fitted` if they can."""

    def __init__(self, data: Data, derived: Sequence[Column], fitted: Sources | None = None) -> None:
        self.data, self.derived, self._fitted = data, derived, fitted
        self._fetched: dict[Source, Values] = {}

    def raw(self, source: Source) -> Values:
        """Numbers with NaN for gaps, or else the column's own labels."""
        if source not in self._fetched:
            if isinstance(source, Derived):
                values = np.asarray(self.derived[source.position].values(self.data.frame))
            else:
                values = self.data[source]
            numbers = numbers_in(values, source, self.data.index)
            if numbers is not None and self._fitted and source in self._fitted.data.names:
                numbers = in_type_of(numbers, self._fitted.raw(source).dtype)
            self._fetched[source] = values if numbers is None else numbers
        return self._fetched[source]

    def numbers(self, source: Source) -> np.ndarray:
        values = self.raw(source)
        if not isinstance(values, np.ndarray) or values.dtype.kind not in "if":
            raise DataError(
                f"The function reads column {source!r}, which holds labels or dates, not numbers. Code it as "
                f"numbers, read it through columns={{'X': '0 + {source}'}}, or use it only in by=."
            )
        return values

    def gaps(self, source: Source) -> np.ndarray:
        """For each row, whether any entry of the source is missing."""
        gaps = gaps_in(self.raw(source))
        return gaps if gaps.ndim == 1 else np.asarray(gaps.reshape(len(gaps), -1).any(axis=1))

    def variables(self, sources: Iterable[Source]) -> tuple[Source, ...]:
        """The data columns behind the sources."""
        nested = (self.derived[s.position].variables if isinstance(s, Derived) else (s,) for s in sources)
        return tuple(dict.fromkeys(name for names in nested for name in names))

    def describe(self, source: Source) -> str:
        names = [name for name in self.variables([source]) if gaps_in(self.data[name]).any()]
        return ", ".join(repr(name) for name in names or self.variables([source]))

    def groups(self, read: Read) -> tuple[np.ndarray, int]:
        if read.kind == "cell":
            for source in read.sources:
                self._check_stratum(source)
        return group_codes([self.raw(source) for source in read.sources])

    def _check_stratum(self, source: Source) -> None:
        name = ", ".join(map(str, self.variables([source])))
        raise_if_gaps(self.gaps(source), self.data.index, name, "a stratum")
        values = self.raw(source)
        declared = not isinstance(source, Derived) and self.data[source].dtype == "category"
        if values.dtype == float and not declared and is_measurement(values):
            raise DataError(
                f"Column {name!r} looks continuous ({len(np.unique(values)):,} distinct values), so it "
                "cannot define the cells of by=. Group it into a few categories, or convert it with "
                '.astype("category").'
            )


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
    """One array for each read. `sizes` holds the number of groups of each "cell" and "tie" read.

    With `nodes`, averages that are declared smooth are interpolated on that many subjects.
    """

    reads: tuple[Read, ...]
    arrays: tuple[np.ndarray, ...]
    sizes: dict[Read, int]
    rows: int
    nodes: int | None = None

    @classmethod
    def gather(cls, sources: Sources, reads: Sequence[Read]) -> Table:
        arrays, sizes = [], {}
        for read in reads:
            if read.kind == "value":
                values = sources.numbers(read.sources[0])
                arrays.append(with_stand_ins(values) if _has_gaps(values) else values)
            elif read.kind == "observed":
                arrays.append(1.0 - sources.gaps(read.sources[0]))
            else:
                codes, sizes[read] = sources.groups(read)
                arrays.append(codes.astype(np.int32))
        return cls(tuple(reads), tuple(arrays), sizes, len(sources.data))

    @property
    def signature(self) -> Hashable:
        shapes = tuple((array.shape, array.dtype) for array in self.arrays)
        return self.reads, shapes, tuple(self.sizes.values()), self.rows, self.nodes

    def filled(self, rows: int) -> tuple[np.ndarray, ...]:
        """The arrays for a program of so many rows."""
        return tuple(filled(array, rows) for array in self.arrays)

    def shaped(self, rows: int, sizes: dict[Read, int]) -> Table:
        """A table of other dimensions, which serves only for tracing."""
        arrays = tuple(np.broadcast_to(array[0], (rows, *array.shape[1:])) for array in self.arrays)
        return replace(self, arrays=arrays, sizes=sizes, rows=rows)

    def roomy(self) -> Table:
        """Shaped with room for more rows and any number of cells, so that similar data share their code."""
        rows = bucket(self.rows)
        return self.shaped(
            rows, {read: rows if read.kind == "cell" else padded(size) for read, size in self.sizes.items()}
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

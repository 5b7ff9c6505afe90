"""The columns behind the arrays that a function reads."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property, partial
from types import ModuleType
from typing import Any

import jax
import numpy as np
import pandas as pd

from eqsolve._data.columns import Column, Input, Recoder, is_measurement
from eqsolve._data.frame import (
    Data,
    describe_rows,
    gaps_in,
    group_codes,
    in_type_of,
    numbers_in,
    raise_if_gaps,
)
from eqsolve._data.layout import placed, size_classes_for
from eqsolve._data.reads import Derived, Read, Source, Variant, variant
from eqsolve._data.risk_sets import Slots, slots_of, without_rounding
from eqsolve._data.sampling import Sampling, counting_rule
from eqsolve._data.variants import Varied
from eqsolve._errors import DataError, unknown
from eqsolve._jax.arrays import namespace
from eqsolve._types import ArrayT, Values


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


class LabelsError(DataError):
    def __init__(self, column: Source) -> None:
        super().__init__(column)
        self.column = column

    def __str__(self) -> str:
        return (
            f"The function reads column {self.column!r}, which holds labels or dates, not numbers. Code it "
            f"as numbers, read it through columns={{'X': '0 + {self.column}'}}, or use it only in by=."
        )


class Sources:
    """Data columns and derived columns, each fetched once. Numbers take the types of `fitted` if they can."""

    unit: Source | None = None

    def __init__(
        self,
        data: Data,
        derived: Sequence[Column],
        fitted: Sources | None = None,
        sampling: Sampling | None = None,
        unit: Source | None = None,
    ) -> None:
        self.unit = unit
        self.data, self.derived, self._fitted, self.sampling = data, derived, fitted, sampling
        self._fetched: dict[Source, Values] = {}

    def column(self, source: Source, coded: Column | None = None) -> Column | None:
        """What computes the source, or None for a plain column of the data, unless `coded` stands for it."""
        base, within = variant(source).base, variant(source).within
        members = [self.derived[member.position] for member in within]
        column = coded
        if isinstance(base, Derived):
            if (base, within) not in self._columns:
                self._columns[base, within] = self.derived[base.position]._for_fit(
                    self._fitted or self, members
                )
            column = self._columns[base, within]
        if not isinstance(source, Variant):
            return column
        self._check_changed([name for name, _ in source.changes])
        return Varied(source, column, members)

    @cached_property
    def _columns(self) -> dict[Hashable, Column]:
        return {}

    def _check_changed(self, names: Iterable[str]) -> None:
        known = (self._fitted or self).data.names
        for name in names:
            if name not in known:
                raise unknown("column in with_values", name, known)

    def recoder(self, base: Source, names: tuple[str, ...]) -> Recoder:
        """What computes a column when the variables `names` take traced values."""
        self._check_changed(names)
        if not set(names) & set(self.variables([base])):
            return Recoder((Input(),), lambda inputs, _: inputs[0])
        column = self.column(base)
        return column._recoder(names) if column else Recoder((), lambda _, moved: moved[str(base)])

    def raw(self, source: Source) -> Values:
        """Numbers with NaN for gaps, or else the column's own labels."""
        if source not in self._fetched:
            column, base = self.column(source), variant(source).base
            values = column._on(self.data) if column else self.data[source]
            numbers = numbers_in(values, base, self.data.index)
            if numbers is not None and isinstance(values, pd.Series):
                # A frame may be only a view of an array that its owner can still change.
                numbers = numbers.copy()
            if numbers is not None and self._fitted and source in self._fitted.data.names:
                numbers = in_type_of(numbers, self._fitted.raw(source).dtype)
            self._fetched[source] = values if numbers is None else numbers
        return self._fetched[source]

    def numbers(self, source: Source) -> np.ndarray:
        values = self.raw(source)
        if not isinstance(values, np.ndarray) or values.dtype.kind not in "if":
            raise LabelsError(variant(source).base)
        return values

    def gaps(self, source: Source) -> np.ndarray:
        """For each row, whether any entry of the source is missing."""
        gaps = gaps_in(self.raw(source))
        return gaps if gaps.ndim == 1 else np.asarray(gaps.reshape(len(gaps), -1).any(axis=1))

    def variables(self, sources: Iterable[Source]) -> tuple[Source, ...]:
        """The data columns behind the sources."""
        nested = (column.variables if (column := self.column(each)) else (each,) for each in sources)
        return tuple(dict.fromkeys(name for names in nested for name in names))

    def describe(self, source: Source) -> str:
        names = [name for name in self.variables([source]) if gaps_in(self.data[name]).any()]
        return ", ".join(repr(name) for name in names or self.variables([source]))

    def groups(self, read: Read) -> tuple[np.ndarray, int]:
        if read.kind == "cell":
            for source in read.sources:
                self._check_stratum(source)
        return group_codes([self.raw(source) for source in read.sources])

    def refuse(self, rows: Any, fail: Callable[[], None]) -> None:
        """If any of the `rows` is marked, `fail` raises. A batch leaves the replicate to a plain fit."""
        if rows.any():
            fail()

    def filled(self, source: Source) -> Any:
        """The numbers, with stand-ins for their gaps."""
        values = self.numbers(source)
        # A minimum is NaN if any value is, and needs no array of flags.
        return with_stand_ins(values) if values.size and np.isnan(values.min()) else values

    def slots(self, read: Read) -> Slots[Any]:
        """For an "exit" or an "entry"."""
        timed = read.sources[: 1 + (read.kind == "entry")]

        def named(source: Source) -> str:
            return ", ".join(map(str, self.variables([source])))

        def refuse_gaps(source: Source) -> None:
            raise_if_gaps(self.gaps(source), self.data.index, named(source), "a time")

        def refuse_late() -> None:
            raise DataError(
                f"The entry {named(timed[0])!r} is at or after the exit {named(timed[1])!r} in "
                f"{describe_rows(self.data.index, entries[0] >= times)}, so there is no time at risk. "
                "Correct those times, or leave those rows out."
            )

        for source in timed:
            if self.numbers(source).ndim > 1:
                raise DataError(
                    f"Column {named(source)!r} must hold one time for each row. Give a plain column."
                )
            self.refuse(self.gaps(source), partial(refuse_gaps, source))
        xp, cell = namespace(self.numbers(timed[0])), Read("cell", read.sources[len(timed) :])
        *entries, times = without_rounding(list(map(self.numbers, timed)), xp)
        if entries:
            self.refuse(entries[0] >= times, refuse_late)
        return slots_of(times, next(iter(entries), None), self.groups(cell)[0] if cell.sources else None, xp)

    def layout(self, unit: Source) -> Any:
        codes = self.unit_codes(unit)
        return placed(codes, codes >= 0, size_classes_for(np.bincount(codes))).layout

    def array(self, read: Read) -> Any:
        """What a function's `read` gets, for every row."""
        match read.kind:
            case "value":
                return self.filled(read.sources[0])
            case "observed":
                return 1.0 - self.gaps(read.sources[0])
            case "exit":
                return self.slots(read).exits
            case "entry":
                return self.slots(read).entries
            case "subjects":
                assert self.sampling
                return counting_rule(self.sampling.weights, namespace(self.sampling.weights))
            case "layout":
                return self.layout(read.sources[0])
        return self.groups(read)[0].astype(np.int32)

    def unit_codes(self, unit: Source) -> np.ndarray:
        raise_if_gaps(self.gaps(unit), self.data.index, unit, "the unit")
        return group_codes([self.data[unit], *([] if self.data.pooled is None else [self.data.pooled])])[0]

    def _check_stratum(self, source: Source) -> None:
        name = ", ".join(map(str, self.variables([source])))
        raise_if_gaps(self.gaps(source), self.data.index, name, "a stratum")
        values = self.raw(source)
        base = variant(source).base
        declared = not isinstance(base, Derived) and self.data[base].dtype == "category"
        if values.dtype == float and not declared and is_measurement(values):
            raise DataError(
                f"Column {name!r} looks continuous ({len(np.unique(values)):,} distinct values), so it "
                "cannot define the cells of by=. Group it into a few categories, or convert it with "
                '.astype("category").'
            )

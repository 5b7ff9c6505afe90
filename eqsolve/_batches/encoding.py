"""Turns one data set's columns into a program's arrays on the device, with the template's structure."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eqsolve._batches.data_sets import Generated
from eqsolve._data.columns import Categories, Cells, Column
from eqsolve._data.frame import Data, numbers_in
from eqsolve._data.layout import SizeClass, SizeClasses, placed, units_by_width, widths_for
from eqsolve._data.reads import Derived, Read, Source, variant
from eqsolve._data.sampling import Sampling, are_fractional, are_invalid, cluster_ways
from eqsolve._data.sources import Sources, with_stand_ins
from eqsolve._data.table import Table
from eqsolve._data.variants import OwnRows, spread
from eqsolve._equations.discovery import Entry, entry_in
from eqsolve._solve.options import FitOptions
from eqsolve._solve.problem import Problem
from eqsolve._types import Values

_Each = TypeVar("_Each")
# Generated columns to be encoded on the device, or else the values of an encoder's sources.
Inputs: TypeAlias = Generated | list[jax.Array]


class Encoded(NamedTuple):
    """One replicate, with an array for each of the encoder's reads. `weights` are sampling weights."""

    arrays: tuple[jax.Array, ...]
    counts: jax.Array
    weights: jax.Array
    clusters: tuple[jax.Array, ...]
    irregular: jax.Array


@dataclass(frozen=True)
class Encoder:
    """`columns` has, for each of `sources`, the `Column` that computes it, or None for a numeric data column.

    `gappy` marks the sources with gaps in the template. A replicate that departs from the template, with a
    new level or a gap elsewhere, is flagged as irregular and fitted apart.
    """

    sources: tuple[Source, ...]
    columns: tuple[Column | None, ...]
    gappy: tuple[bool, ...]
    reads: tuple[Read, ...]
    entries: tuple[Entry, ...]
    cells: dict[Read, Cells]
    weights: str | None
    counts: str | None
    clusters: tuple[Read, ...]
    is_stateful: bool
    drops_gaps: bool
    size_classes: SizeClasses

    @classmethod
    def learn(
        cls, pooled: Problem, options: FitOptions, reads: tuple[Read, ...], sets: tuple[Read, ...]
    ) -> Encoder:
        """The encoder for data sets like the `pooled` ones. Any matched `sets` are the clusters."""
        clusters = sets or tuple(
            Read("cell", (str(way),)) for way in cluster_ways(options.cluster, len(pooled.source))
        )
        grouped = [read for read in (*reads, *clusters) if read.kind == "cell"]
        weights, counts = (n if isinstance(n, str) else None for n in (options.weights, options.freq_weights))
        weighting = [name for name in (weights, counts) if name is not None]
        sources = tuple(
            dict.fromkeys([*(source for read in (*reads, *grouped) for source in read.sources), *weighting])
        )
        columns = tuple(_column_for(source, pooled.sources) for source in sources)
        values = {
            source: _floats(
                column._on(pooled.data) if column else pooled.sources.numbers(source), pooled.data
            )
            for source, column in zip(sources, columns, strict=True)
        }
        cells = {}
        for read in grouped:
            frame = pd.DataFrame(
                {str(at): pd.Categorical(values[source]) for at, source in enumerate(read.sources)}
            )
            cells[read] = Cells(list(frame), frame)
            del cells[read].labels
        return cls(
            sources,
            columns,
            tuple(bool(np.isnan(values[source]).any()) for source in sources),
            reads,
            tuple(entry_in(pooled.sources, read) for read in reads),
            cells,
            weights,
            counts,
            clusters,
            any(column.stateful for column in columns if column),
            options.missing == "drop",
            _size_classes(pooled),
        )

    @property
    def looks_at_all_rows(self) -> bool:
        """Whether a column does. Padding is then hidden from it as gaps."""
        return self.is_stateful or any(isinstance(each, OwnRows) for each in self.columns)

    def only(self, position: int) -> Encoder:
        """For computing just one of the sources."""
        return replace(self, sources=(self.sources[position],), columns=(self.columns[position],))

    def table(self, reads: tuple[Read, ...], rows: int) -> Table:
        """A table of the right shapes, for tracing."""
        arrays = tuple(np.empty((rows, *each.shape), each.dtype) for each in self.chosen(self.entries, reads))
        return Table(reads, arrays, self.sizes(reads, rows), rows, size_classes=self.size_classes)

    def sampling(self, data: Any) -> Sampling:
        """The counts, weights and clusters of an `Encoded` replicate."""
        return Sampling(
            data.counts, data.weights, data.clusters, most_clusters=tuple(map(self.groups, self.clusters))
        )

    @property
    def key(self) -> Hashable:
        """A value that is equal for encoders that code alike."""
        cells = [(read, each._levels, each._occupied.tolist()) for read, each in self.cells.items()]
        return repr(replace(self, columns=(), cells={})) + repr(cells)

    def sizes(self, reads: tuple[Read, ...], rows: int) -> dict[Read, int]:
        return {
            read: self.groups(read) if read in self.cells else rows
            for read in reads
            if read.kind in ("cell", "exit")
        }

    def chosen(self, by_read: Sequence[_Each], reads: Sequence[Read]) -> tuple[_Each, ...]:
        return tuple(by_read[self.reads.index(read)] for read in reads)

    def groups(self, read: Read) -> int:
        return len(self.cells[read]._occupied)

    def on_host(
        self, data: Data, own: Sequence[Problem] = (), kept: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """The sources, as floats with NaN for gaps and in rows that are not `kept`.

        Stateful ones come from the replicates' `own` problems.
        """
        kept = np.ones(len(data), bool) if kept is None else kept
        rows, everyone = data if kept.all() else data.take(kept), Sources(data, ())

        def values(source: Source, column: Column | None) -> np.ndarray:
            if column is None:
                return np.asarray(everyone.numbers(source), float)
            if column.stateful:
                return np.concatenate([spread(each.sources.numbers(source), each.kept) for each in own])
            if column._is_users and rows.pooled is not None:
                # It may look at other rows, which must be those of its own data set.
                parts = [rows.take(rows.pooled == each) for each in np.unique(rows.pooled)]
                return spread(np.concatenate([_floats(column._on(part), part) for part in parts]), kept)
            return spread(_floats(column._on(rows), rows), kept)

        return list(map(values, self.sources, self.columns))

    def encode(self, computed: list[jax.Array], length: jax.Array, stand_in: jax.Array, rows: int) -> Encoded:
        """Rows from `length` on are only padding."""
        values = dict(zip(self.sources, computed, strict=True))
        counts, weights = (
            jnp.ones(rows) if name is None else values[name] for name in (self.counts, self.weights)
        )
        complete = [source for source, gappy in zip(self.sources, self.gappy, strict=True) if not gappy]
        live = jnp.arange(rows) < length
        irregular = (live & (weights == 0)).any() & self.is_stateful
        if self.drops_gaps or self.counts or self.weights or self.looks_at_all_rows or self.size_classes:
            live &= counts * weights != 0
            for source in complete if self.drops_gaps else ():
                live &= ~_any_in_row(jnp.isnan(values[source]))
            # A row without weight could still spread a NaN; a copy of a row in use cannot.
            values = {
                source: each[jnp.where(live, jnp.arange(rows), jnp.argmax(live))]
                for source, each in values.items()
            }
        counts, weights = jnp.where(live, counts, 0.0), jnp.where(live, weights, 1.0)
        found = _TracedSources(self, values, live, Sampling(cast(Any, counts), cast(Any, weights)), stand_in)
        found.refuse(irregular | (are_invalid(counts) | are_fractional(counts) | are_invalid(weights)).any())
        for source, each in values.items():
            found.refuse(~jnp.isfinite(each) if source in complete else jnp.isinf(each))
        arrays = []
        for read, entry in zip(self.reads, self.entries, strict=True):
            arrays.append((array := found.array(read)).astype(entry.dtype))
            if read.kind == "value" and entry.dtype.kind == "i":
                found.refuse(are_fractional(array))
        clusters = tuple(found.groups(read)[0] for read in self.clusters)
        return Encoded(tuple(arrays), counts * found.is_first_record, weights, clusters, found.irregular)


class _TracedSources(Sources):
    """One replicate's columns under `vmap`. Whatever a plain fit would refuse makes it `irregular`."""

    def __init__(
        self,
        encoder: Encoder,
        values: Mapping[Source, jax.Array],
        live: jax.Array,
        sampling: Sampling,
        stand_in: jax.Array,
    ) -> None:
        self._encoder, self._values, self._live, self._stand_in = encoder, values, live, stand_in
        self.sampling, self.irregular = sampling, jnp.array(False)
        self.is_first_record: Any = True

    def refuse(self, rows: Any, fail: Callable[[], None] | None = None) -> None:
        self.irregular |= rows.any()

    def numbers(self, source: Source) -> Any:
        return self._values[source]

    def gaps(self, source: Source) -> Any:
        return _any_in_row(jnp.isnan(self._values[source]))

    def filled(self, source: Source) -> Any:
        is_gappy = self._encoder.gappy[self._encoder.sources.index(source)]
        return with_stand_ins(self._values[source], self._stand_in, jnp) if is_gappy else self._values[source]

    def groups(self, read: Read) -> tuple[Any, int]:
        cells = self._encoder.cells[read]
        codes = cells.traced({str(at): self._values[source] for at, source in enumerate(read.sources)})
        self.refuse(~jnp.isfinite(codes))
        return jnp.where(jnp.isfinite(codes), codes, 0).astype(jnp.int32), self._encoder.groups(read)

    def layout(self, unit: Source) -> Any:
        assert self.sampling
        layout, heads, fits = placed(self._values[unit], self._live, self._encoder.size_classes, jnp)
        self.refuse(~fits)
        clusters = [self.groups(read)[0] for read in self._encoder.clusters]
        for shared in self.sampling.counts, self.sampling.weights, *clusters:
            self.refuse(self._live & (shared != shared[heads]))
        self.is_first_record = heads == jnp.arange(len(heads))
        return layout


def _any_in_row(flags: jax.Array) -> jax.Array:
    return flags.reshape(len(flags), -1).any(axis=1)


def _size_classes(problem: Problem) -> SizeClasses:
    """Size classes with room for data sets like the first ones. One that needs more gets a plain fit."""
    heads, pooled = problem.sampling.heads, problem.data.pooled
    if heads is None or pooled is None:
        return problem.table.size_classes
    sizes = [np.unique(heads[pooled == each], return_counts=True)[1] for each in np.unique(pooled)]
    widths = widths_for(np.concatenate(sizes))
    if len({each.max() for each in sizes}) > 1:
        widths[-1] += widths[-1] // 2
    counts = np.array([units_by_width(each, widths) for each in sizes])
    room = counts.max(axis=0) + np.ceil(2 * counts.std(axis=0)).astype(int)
    return tuple(SizeClass(width, count) for width, count in zip(widths, room.tolist(), strict=True))


def _column_for(source: Source, sources: Sources) -> Column | None:
    base = variant(source).base
    if isinstance(base, Derived) or (
        isinstance(values := sources.raw(base), np.ndarray) and values.dtype.kind in "if"
    ):
        return sources.column(source)
    coded = Categories(cast("str", base), sources.data.frame)
    return sources.column(source, coded)


def _floats(values: Values, data: Data) -> np.ndarray:
    return np.asarray(numbers_in(values, "", data.index), float)

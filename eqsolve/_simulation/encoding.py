"""Turns a simulated data set into a program's arrays, on the device, with the structure found in a pilot."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from eqsolve._data.columns import Categories, Cells, Column
from eqsolve._data.frame import Data
from eqsolve._data.sampling import cluster_ways
from eqsolve._data.table import Derived, Read, Source, Sources, Table, with_stand_ins
from eqsolve._simulation.generators import Generated
from eqsolve._solve.options import FitOptions
from eqsolve._solve.problem import Problem

# Generated columns to be encoded on the device, or else the values of an encoder's sources.
Inputs: TypeAlias = Generated | list[jax.Array]


class Encoded(NamedTuple):
    """One replicate, ready for its program. `weights` are sampling weights, and `clusters` codes."""

    arrays: tuple[jax.Array, ...]
    counts: jax.Array
    weights: jax.Array
    clusters: jax.Array | None
    irregular: jax.Array


@dataclass(frozen=True)
class Encoder:
    """`columns` has, for each of `sources`, the `Column` that computes it, or None for a numeric data column.

    `gappy` marks the sources with gaps in the pilot. A replicate that departs from the pilot, with a new
    level or a gap elsewhere, is flagged as irregular and fitted apart.
    """

    sources: tuple[Source, ...]
    columns: tuple[Column | None, ...]
    gappy: tuple[bool, ...]
    reads: tuple[Read, ...]
    dtypes: tuple[np.dtype, ...]
    cells: dict[Read, Cells]
    weights: str | None
    counts: str | None
    cluster: Read | None
    drops_gaps: bool

    @classmethod
    def learn(cls, pilot: Problem, options: FitOptions) -> Encoder:
        reads, ways = pilot.compiler.reads, cluster_ways(options.cluster, len(pilot.source))
        cluster = Read("cell", (str(ways[0]),)) if ways else None
        grouped = [read for read in (*reads, cluster) if read and read.kind == "cell"]
        weights, counts = (n if isinstance(n, str) else None for n in (options.weights, options.freq_weights))
        weighting = [name for name in (weights, counts) if name is not None]
        sources = tuple(
            dict.fromkeys([*(source for read in (*reads, *grouped) for source in read.sources), *weighting])
        )
        columns = tuple(_column_for(source, pilot.sources) for source in sources)
        values = dict(zip(sources, _on_host(sources, columns, pilot.sources), strict=True))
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
            tuple(array.dtype for array in pilot.table.arrays[: len(reads)]),
            cells,
            weights,
            counts,
            cluster,
            options.missing == "drop",
        )

    def table(self, pilot: Problem, rows: int) -> Table:
        """A table of the right shapes, for tracing."""
        arrays = tuple(
            np.empty((rows, *array.shape[1:]), array.dtype) for array in pilot.table.arrays[: len(self.reads)]
        )
        return Table(
            self.reads, arrays, {read: self.groups(read) for read in self.reads if read in self.cells}, rows
        )

    def groups(self, read: Read) -> int:
        return len(self.cells[read]._occupied)

    def on_host(self, data: Data) -> list[np.ndarray]:
        """The sources, as floats with NaN for gaps."""
        return _on_host(self.sources, self.columns, Sources(data, ()))

    def on_device(self, data: Mapping[str, ArrayLike]) -> list[jax.Array]:
        """The same, traced. It raises if a column cannot be computed in JAX."""
        floats = {name: jnp.asarray(values, float) for name, values in data.items()}
        return [
            floats[cast("str", s)] if c is None else jnp.asarray(c.traced(floats), float)
            for s, c in zip(self.sources, self.columns, strict=True)
        ]

    def encode(
        self, computed: list[jax.Array], live: jax.Array | None, stand_in: jax.Array, rows: int
    ) -> Encoded:
        values = dict(zip(self.sources, computed, strict=True))
        counts, weights = (
            jnp.ones(rows) if name is None else values[name] for name in (self.counts, self.weights)
        )
        complete = [source for source, gappy in zip(self.sources, self.gappy, strict=True) if not gappy]
        if self.drops_gaps or self.counts or self.weights or live is not None:
            live = (counts * weights != 0) & (True if live is None else live)
            for source in complete if self.drops_gaps else ():
                live &= ~_any_in_row(jnp.isnan(values[source]))
            # A row without weight could still spread a NaN; a copy of a row in use cannot.
            values = {
                source: each[jnp.where(live, jnp.arange(rows), jnp.argmax(live))]
                for source, each in values.items()
            }
            counts, weights = jnp.where(live, counts, 0.0), jnp.where(live, weights, 1.0)
        irregular = ((counts < 0) | (counts % 1 != 0) | (weights < 0)).any()
        for source, each in values.items():
            irregular |= (~jnp.isfinite(each) if source in complete else jnp.isinf(each)).any()
        codes = {}
        for read, cells in self.cells.items():
            found = cells.traced({str(at): values[source] for at, source in enumerate(read.sources)})
            irregular |= ~jnp.isfinite(found).all()
            codes[read] = jnp.where(jnp.isfinite(found), found, 0).astype(jnp.int32)
        arrays = []
        for read, dtype in zip(self.reads, self.dtypes, strict=True):
            each = values[read.sources[0]]
            if read.kind == "cell":
                arrays.append(codes[read])
            elif read.kind == "observed":
                arrays.append(1.0 - _any_in_row(jnp.isnan(each)))
            else:
                each = each if read.sources[0] in complete else with_stand_ins(each, stand_in, jnp)
                irregular |= (each % 1 != 0).any() if dtype.kind == "i" else False
                arrays.append(each.astype(dtype))
        return Encoded(
            tuple(arrays), counts, weights, codes[self.cluster] if self.cluster else None, irregular
        )


def _any_in_row(flags: jax.Array) -> jax.Array:
    return flags.reshape(len(flags), -1).any(axis=1)


def _column_for(source: Source, pilot: Sources) -> Column | None:
    if isinstance(source, Derived):
        return pilot.derived[source.position]
    values = pilot.raw(source)
    return (
        None
        if isinstance(values, np.ndarray) and values.dtype.kind in "if"
        else Categories(cast("str", source), pilot.data.frame)
    )


def _on_host(
    sources: tuple[Source, ...], columns: tuple[Column | None, ...], found: Sources
) -> list[np.ndarray]:
    pairs = zip(sources, columns, strict=True)
    return [
        np.asarray(found.numbers(s) if c is None else c.values(found.data.frame), dtype=float)
        for s, c in pairs
    ]

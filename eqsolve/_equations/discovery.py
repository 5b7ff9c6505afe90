"""Runs a structure's functions on one abstract subject, to learn what they read and what they compute."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._data.columns import Recoder
from eqsolve._data.reads import Read, Source
from eqsolve._data.sources import Sources
from eqsolve._equations.bodies import Body, start_of, value_of
from eqsolve._equations.plan import Block, Structure, Unit
from eqsolve._equations.row import Row, TraceState
from eqsolve._equations.sample import Sample, Term, Terms
from eqsolve._errors import DataError
from eqsolve._jax.arrays import is_traced
from eqsolve._jax.errors import FOREIGN_TRACER, explained
from eqsolve._jax.jaxprs import bytes_of
from eqsolve._jax.recording import Recording


class Entry(NamedTuple):
    """The type of one row's part of an array. A layout has the `width` of the largest unit."""

    shape: tuple[int, ...]
    dtype: np.dtype
    width: int = 0


class Catalogue(NamedTuple):
    """What tracing needs to know of the data."""

    entry_of: Callable[[Read], Entry]
    recoder_of: Callable[[Source, tuple[str, ...]], Recoder]


def entry_in(sources: Sources, read: Read) -> Entry:
    if read.kind == "value":
        values = sources.numbers(read.sources[0])
        return Entry(values.shape[1:], values.dtype)
    if read.kind == "subjects":
        return Entry((2,), np.dtype(float))
    if read.kind == "layout":
        return Entry((3,), np.dtype(np.int32), int(np.bincount(sources.unit_codes(read.sources[0])).max()))
    for source in read.sources:
        sources.raw(source)
    return Entry((), np.dtype(float if read.kind == "observed" else np.int32))


class Discovery:
    """`reads` has every array that is read, and `smooth` the `smooth_in` variables.

    `averages` and `start_averages` give, for each block, what each of its averages reads, and `by_block` the
    sources of its own function. Structures with the same `digest` compute the same.
    """

    def __init__(self, structure: Structure, catalogue: Catalogue) -> None:
        self.recoders: dict[tuple[Source, tuple[str, ...]], Recoder] = {}
        self.by_block: list[tuple[Source, ...]] = []
        self.reads: dict[Read, Entry] = {}
        self.smooth: dict[Source, None] = {}
        self.averages: list[list[Read]] = []
        self.start_averages: list[list[Read]] = []
        self._recordings: list[Recording] = []
        self._facts: list[object] = [structure.size, structure.coupled]
        for block in structure.blocks:
            self._facts += [block.kind, block.span, block.pilot, block.has_start, block.unit]
            run = self._run(value_of(block), block, structure.size, catalogue)
            self.averages.append(run.averages)
            self.by_block.append(tuple(run.sources))
            started = (
                self._run(start_of(block), block, structure.size, catalogue) if block.has_start else None
            )
            self.start_averages.append(started.averages if started else [])

    def _run(self, body: Body, block: Block, size: int, catalogue: Catalogue) -> _Recorder:
        runs: list[_Recorder] = []

        def probe(flat: jax.Array) -> object:
            runs.append(recorder := _Recorder(self, catalogue, block.unit, flat[0] * 0))
            row = recorder.row(recorder.fetch, 0)
            return body(flat, row, Sample(recorder, row)), [flag for _, flag in recorder.state.conditions]

        with explained():
            self._recordings.append(Recording(probe, jax.ShapeDtypeStruct((size,), float)))
        if any(map(is_traced, self._recordings[-1].closed.consts)):
            raise DataError(FOREIGN_TRACER)
        state = runs[-1].state
        self._facts += [[condition for condition, _ in state.conditions], state.uses_total, runs[-1].requests]
        return runs[-1]

    @property
    def outputs(self) -> int:
        return self._recordings[0].closed.out_avals[0].size

    @cached_property
    def nbytes(self) -> int:
        return sum(bytes_of(each.closed) for each in self._recordings)

    @cached_property
    def digest(self) -> str:
        return repr([self._facts, self.reads, [recording.digest for recording in self._recordings]])

    @property
    def portable_digest(self) -> str:
        return repr([self._facts, self.reads, [recording.portable_digest for recording in self._recordings]])


class _Recorder:
    """Values come from the traced `zero`, so that NumPy calls and Python branches on data fail here too."""

    def __init__(
        self, discovery: Discovery, catalogue: Catalogue, unit: Unit | None, zero: jax.Array
    ) -> None:
        def recoder(base: Source, names: tuple[str, ...]) -> Recoder:
            return discovery.recoders.setdefault((base, names), catalogue.recoder_of(base, names))

        # A method of this object would make a cycle, which keeps the data until Python's collector runs.
        self.state = TraceState(recoder)
        self.discovery, self.catalogue, self.zero = discovery, catalogue, zero
        self.averages: list[Read] = []
        self.sources: dict[Source, None] = {}
        self.requests: list[tuple[Read | None, bool]] = []
        width = self._entry(unit.layout).width if unit else 0
        self._records = (width,) if unit and unit.is_whole else ()

    def _entry(self, read: Read) -> Entry:
        if read not in (reads := self.discovery.reads):
            reads[read] = self.catalogue.entry_of(read)
        return reads[read]

    def row(self, fetch: Callable[[Read], jax.Array], subject: int) -> Row:
        present = jnp.full(self._records, self.zero - 1 - subject / 1024) if self._records else None
        return Row(fetch, self.state, nested=subject > 0, present=present)

    def fetch(self, read: Read, subject: int = 0) -> jax.Array:
        entry = self._entry(read)
        self.sources.update(dict.fromkeys(read.sources))
        # Each array, and each subject's copy of it, gets its own number, so that the trace tells them apart.
        mark = self.zero + (list(self.discovery.reads).index(read) + subject / 1024)
        return jnp.full(self._records + entry.shape, mark, entry.dtype)

    def evaluate(self, function: Callable[[Row], Term], smooth: Read | None, merges: bool) -> Terms:
        used: dict[Source, None] = {}
        number = len(self.averages)

        def fetch(read: Read) -> jax.Array:
            used.update(dict.fromkeys(read.sources))
            return self.fetch(read, number + 1)

        if smooth and not self._records:
            self.discovery.smooth.update(dict.fromkeys(smooth.sources))
            self.fetch(smooth)
        self.requests.append((smooth, merges))
        self.averages.append(Read("tie", ()))
        result = function(self.row(fetch, number + 1))
        self.averages[number] = Read("tie", tuple(used) if merges else ())
        self.requests.append((self.averages[number], merges))
        return Terms(jax.tree.map(lambda leaf: leaf[None], result), jnp.ones(1), {})

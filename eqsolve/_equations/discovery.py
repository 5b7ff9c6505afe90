"""Runs a structure's functions on one abstract subject, to learn what they read and what they compute."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._data.table import Read, Source, Sources
from eqsolve._equations.bodies import Body, start_of, value_of
from eqsolve._equations.plan import Block, Structure
from eqsolve._equations.subject import Row, Sample, Scope, Term, Terms
from eqsolve._jax.errors import explained
from eqsolve._jax.recording import Recording


class Entry(NamedTuple):
    """The type of one subject's part of an array."""

    shape: tuple[int, ...]
    dtype: np.dtype


def entry_in(sources: Sources, read: Read) -> Entry:
    if read.kind == "value":
        values = sources.numbers(read.sources[0])
        return Entry(values.shape[1:], values.dtype)
    for source in read.sources:
        sources.raw(source)
    return Entry((), np.dtype(float if read.kind == "observed" else np.int32))


class Discovery:
    """`reads` has every array that is read, and `smooth` the `smooth_in` variables.

    `averages` and `start_averages` give, for each block, what each of its averages reads. Structures with the
    same `digest` compute the same.
    """

    def __init__(self, structure: Structure, entry_of: Callable[[Read], Entry]) -> None:
        self.reads: dict[Read, Entry] = {}
        self.smooth: dict[Source, None] = {}
        self.averages: list[list[Read]] = []
        self.start_averages: list[list[Read]] = []
        self._recordings: list[Recording] = []
        self._facts: list[object] = [structure.size, structure.coupled]
        for block in structure.blocks:
            self._facts += [block.kind, block.span, block.pilot, block.has_start]
            self.averages.append(self._run(value_of(block), block, structure.size, entry_of))
            started = self._run(start_of(block), block, structure.size, entry_of) if block.has_start else []
            self.start_averages.append(started)

    def _run(self, body: Body, block: Block, size: int, entry_of: Callable[[Read], Entry]) -> list[Read]:
        runs: list[_Recorder] = []

        def probe(flat: jax.Array) -> object:
            runs.append(recorder := _Recorder(self, entry_of, Scope(block.aliases), flat[0] * 0))
            row = Row(recorder.fetch, recorder.scope)
            return body(flat, row, Sample(recorder, row)), [flag for _, flag in recorder.scope.conditions]

        with explained():
            self._recordings.append(Recording(probe, jax.ShapeDtypeStruct((size,), float)))
        scope = runs[-1].scope
        self._facts += [[condition for condition, _ in scope.conditions], scope.uses_total, runs[-1].requests]
        return runs[-1].averages

    @cached_property
    def digest(self) -> str:
        return repr([self._facts, self.reads, [recording.digest for recording in self._recordings]])

    @property
    def portable_digest(self) -> str:
        return repr([self._facts, self.reads, [recording.portable_digest for recording in self._recordings]])


class _Recorder:
    """Values come from the traced `zero`, so that NumPy calls and Python branches on data fail here too."""

    def __init__(
        self, discovery: Discovery, entry_of: Callable[[Read], Entry], scope: Scope, zero: jax.Array
    ) -> None:
        self.discovery, self.entry_of, self.scope, self.zero = discovery, entry_of, scope, zero
        self.averages: list[Read] = []
        self.requests: list[tuple[Read | None, Read | None]] = []

    def fetch(self, read: Read, subject: int = 0) -> jax.Array:
        reads = self.discovery.reads
        if read not in reads:
            reads[read] = self.entry_of(read)
        # Each array, and each subject's copy of it, gets its own number, so that the trace tells them apart.
        mark = self.zero + (list(reads).index(read) + subject / 1024)
        return jnp.full(reads[read].shape, mark, reads[read].dtype)

    def evaluate(self, function: Callable[[Row], Term], cell: Read | None, smooth: Read | None) -> Terms:
        used, number = dict.fromkeys(cell.sources if cell else ()), len(self.averages)

        def fetch(read: Read) -> jax.Array:
            used.update(dict.fromkeys(read.sources))
            return self.fetch(read, number + 1)

        if smooth:
            self.discovery.smooth.update(dict.fromkeys(smooth.sources))
            self.fetch(smooth)
        self.requests.append((cell, smooth))
        self.averages.append(Read("tie", ()))
        result = function(Row(fetch, self.scope, nested=True))
        self.averages[number] = Read("tie", tuple(used))
        codes = self.fetch(cell, number + 1)[None] if cell else None
        return Terms(jax.tree.map(lambda leaf: leaf[None], result), jnp.ones(1), codes, 1)

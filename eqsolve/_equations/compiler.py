"""Finds what a structure reads, and keeps its traced programs so that refitting does not compile again."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from eqsolve._data.table import Read, Sources, Table
from eqsolve._equations.fingerprint import fingerprint
from eqsolve._equations.interpolation import NODE_COUNTS, VALUES_PER_NODE
from eqsolve._equations.plan import Structure
from eqsolve._equations.program import Program
from eqsolve._equations.tracing import Discovery, record, start_of, value_of

_KEPT_STRUCTURES, _KEPT_SHAPES = 48, 8
_MERGE_TIES_FROM = 256


@dataclass
class _Known:
    discovery: Discovery
    programs: OrderedDict[Hashable, Program] = field(default_factory=OrderedDict)


_known: OrderedDict[Hashable, _Known] = OrderedDict()
_lock = threading.RLock()


def _keep(cache: OrderedDict, key: Hashable, value: object, limit: int) -> None:
    with _lock:
        cache[key] = value
        cache.move_to_end(key)
        while len(cache) > limit:
            cache.popitem(last=False)


class Compiler:
    """The programs of one structure, on data with one set of columns."""

    def __init__(self, structure: Structure, sources: Sources) -> None:
        self.structure, self._names = structure, sources.data.names
        self._key = (fingerprint(structure), self._names)
        known = _known.get(self._key)
        self._known = known or self._discover(sources)
        if known:
            _keep(_known, self._key, known, _KEPT_STRUCTURES)
        else:
            self._follow()

    def _discover(self, sources: Sources) -> _Known:
        discovery, size = Discovery(), self.structure.size
        for number, block in enumerate(self.structure.blocks):
            discovery.run(number, value_of(block), block, size, sources)
            if block.has_start:
                discovery.run((number, "start"), start_of(block), block, size, sources)
        return _Known(discovery)

    def __getstate__(self) -> tuple[Any, ...]:
        return self.structure, self._names, self._known.discovery

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.structure, self._names, discovery = state
        self._known = _known.get((fingerprint(self.structure), self._names)) or _Known(discovery)
        self._follow()

    @property
    def is_current(self) -> bool:
        """Whether the functions, and the values that they refer to, are still as they were when traced."""
        return fingerprint(self.structure) == self._key[0]

    @property
    def reads(self) -> tuple[Read, ...]:
        return tuple(self._known.discovery.reads)

    def table(self, sources: Sources) -> Table:
        """The arrays for a fit.

        A sum over pairs also gets the groups of subjects that it cannot tell apart.
        """
        table = Table.gather(sources, self.reads)
        ties = dict.fromkeys(
            tie for ties in self._known.discovery.averages.values() for tie in ties if tie.sources
        )
        if not ties or table.rows < _MERGE_TIES_FROM or self.program(table.roomy()).row_floats < table.rows:
            return table
        return Table.gather(
            sources, [*self.reads, *(tie for tie in ties if 4 * sources.groups(tie)[1] <= table.rows)]
        )

    def node_counts(self, sources: Sources) -> list[int]:
        """The numbers of nodes at which interpolating the smooth averages would save work."""
        distinct = min(
            (len(np.unique(sources.numbers(source))) for source in self._known.discovery.smooth), default=0
        )
        return [count for count in NODE_COUNTS if count * VALUES_PER_NODE <= distinct]

    def program(self, table: Table) -> Program:
        if (known := self._known.programs.get(table.signature)) is not None:
            return known
        structure, averages = self.structure, self._known.discovery.averages
        unchanged = self.is_current
        traced = [
            record(value_of(b), b, structure.size, table, averages[n]) for n, b in enumerate(structure.blocks)
        ]
        starts = [
            record(start_of(b), b, structure.size, table, averages[n, "start"]) if b.has_start else None
            for n, b in enumerate(structure.blocks)
        ]
        program = Program(structure, traced, starts, table.rows)
        if unchanged:
            _keep(self._known.programs, table.signature, program, _KEPT_SHAPES)
            self._follow()
        return program

    def _follow(self) -> None:
        """Tracing may change what the function refers to, such as a counter; file the code under that too."""
        self._key = (fingerprint(self.structure), self._names)
        _keep(_known, self._key, self._known, _KEPT_STRUCTURES)

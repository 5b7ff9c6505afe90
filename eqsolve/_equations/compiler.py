"""Finds what a structure reads, and keeps its traced programs so that refitting does not compile again."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from eqsolve._data.reads import Read, Source
from eqsolve._data.sources import Sources
from eqsolve._data.table import Table
from eqsolve._equations.bodies import start_of, value_of
from eqsolve._equations.discovery import Catalogue, Discovery, entry_in
from eqsolve._equations.interpolation import NODE_COUNTS, VALUES_PER_NODE
from eqsolve._equations.plan import Structure
from eqsolve._equations.program import Program
from eqsolve._equations.tracing import Findings, record
from eqsolve._errors import changed_since_pickled
from eqsolve._jax.runtime import is_plain

# The programs used longest ago are let go beyond this, though a result keeps its own.
_MOST_BYTES = 200_000_000
_KEPT_SHAPES = 8
_MERGE_TIES_FROM = 256
_State = tuple[Structure, Catalogue | None, str | None]


@dataclass
class _Known:
    discovery: Discovery
    programs: OrderedDict[Hashable, Program] = field(default_factory=OrderedDict)

    @property
    def nbytes(self) -> int:
        return self.discovery.nbytes + sum(each.nbytes for each in self.programs.values())


# By the digest of the trace.
_known: OrderedDict[Hashable, _Known] = OrderedDict()
_lock = threading.RLock()


def _keep(known: _Known) -> None:
    with _lock:
        _known[known.discovery.digest] = known
        _known.move_to_end(known.discovery.digest)


def _make_room() -> None:
    """The two latest stay whatever their size, since a fit's checks use a second program."""
    room = _MOST_BYTES
    for age, (digest, known) in enumerate(reversed(list(_known.items()))):
        if (room := room - known.nbytes) < 0 and age >= 2:
            del _known[digest]


def forget_if_plain() -> None:
    """On the plain path, no call of the library uses a program that an earlier one made."""
    if is_plain():
        with _lock:
            _known.clear()


class Compiler:
    """The programs of one structure, on data with one set of columns."""

    # Whether it was unpickled where its functions compute something else.
    is_outdated = False
    _trace: _Known | None = None

    def __init__(self, structure: Structure, sources: Sources) -> None:
        self.structure = structure
        self._trace = _traced(structure, Catalogue(partial(entry_in, sources), sources.recoder))
        _keep(self._known)

    def __getstate__(self) -> _State:
        catalogue = self._catalogue if self.is_traced else None
        return self.structure, catalogue, None if self.is_outdated else self.portable_digest

    def __setstate__(self, state: _State) -> None:
        """Another process may hold other values under the same names, so it traces for itself."""
        self.structure, catalogue, digest = state
        with suppress(Exception):  # an edited function, or one of another release, can fail in any way
            self._trace = _traced(self.structure, catalogue) if catalogue else None
        self.is_outdated = not self.is_traced or self.portable_digest != digest

    @property
    def is_traced(self) -> bool:
        """False only if it was unpickled where its functions fail."""
        return self._trace is not None

    @property
    def _known(self) -> _Known:
        if self._trace is None:
            raise changed_since_pickled()
        return self._trace

    @property
    def _catalogue(self) -> Catalogue:
        reads, recoders = self._known.discovery.reads, self._known.discovery.recoders
        return Catalogue(reads.__getitem__, lambda *key: recoders[key])

    @property
    def portable_digest(self) -> str:
        return self._known.discovery.portable_digest

    @property
    def is_current(self) -> bool:
        """Whether the functions, and the values that they refer to, are still as they were when traced."""
        try:
            return Discovery(self.structure, self._catalogue).digest == self._known.discovery.digest
        except Exception:  # an edited function can fail in any way, or read another column
            return False

    @property
    def reads(self) -> tuple[Read, ...]:
        return tuple(self._known.discovery.reads)

    @property
    def outputs(self) -> int:
        """How many values the first block's function gives."""
        return self._known.discovery.outputs

    @property
    def recodes(self) -> bool:
        return bool(self._known.discovery.recoders)

    @property
    def holds_statistics(self) -> bool:
        """Whether the traces hold knots or statistics that another data set would learn anew."""
        return any(each.has_learnt for each in self._known.discovery.recoders.values())

    @property
    def sources_by_block(self) -> list[tuple[Source, ...]]:
        return self._known.discovery.by_block

    def table(self, sources: Sources) -> Table:
        """The arrays for a fit.

        A sum over pairs also gets the groups of subjects that it cannot tell apart.
        """
        table, discovery = Table.gather(sources, self.reads), self._known.discovery
        ties = dict.fromkeys(
            tie for ties in (*discovery.averages, *discovery.start_averages) for tie in ties if tie.sources
        )
        if (
            not ties
            or table.size_classes
            or table.rows < _MERGE_TIES_FROM
            or self.program(table.for_single_fit()).row_floats < table.rows
        ):
            return table
        return Table.gather(
            sources, [*self.reads, *(tie for tie in ties if 4 * sources.groups(tie)[1] <= table.rows)]
        )

    def node_counts(self, sources: Sources) -> list[int]:
        """The numbers of nodes at which interpolating the smooth averages would save work."""
        distinct = min(
            (len(np.unique(sources.numbers(source))) for source in self._known.discovery.smooth), default=0
        )
        return [count for count in NODE_COUNTS if count * VALUES_PER_NODE <= distinct and not is_plain()]

    def serves(self, structure: Structure, sources: Sources) -> bool:
        """Whether these need no new trace, provided that nobody has edited the functions since this one."""
        discovery = self._known.discovery
        is_same = structure is self.structure and not discovery.recoders
        return is_same and all(entry_in(sources, read) == entry for read, entry in discovery.reads.items())

    def can_make(self, *tables: Table) -> bool:
        """Whether programs for these tables would compute what the functions did when they were traced."""
        return all((each.signature, is_plain()) in self._known.programs for each in tables) or self.is_current

    def program(self, table: Table) -> Program:
        with _lock:
            return self._program(table)

    def _program(self, table: Table) -> Program:
        if (known := self._known.programs.get(signature := (table.signature, is_plain()))) is not None:
            self._known.programs.move_to_end(signature)
            return known
        structure, discovery = self.structure, self._known.discovery
        unchanged = self.is_current
        traced = [
            record(value_of(block), block, structure.size, table, Findings(averages, discovery.recoders))
            for block, averages in zip(structure.blocks, discovery.averages, strict=True)
        ]
        starts = [
            record(
                start_of(block),
                block,
                structure.size,
                table,
                Findings(averages, discovery.recoders),
                is_start=True,
            )
            if block.has_start
            else None
            for block, averages in zip(structure.blocks, discovery.start_averages, strict=True)
        ]
        program = Program(structure, traced, starts, table.rows, len(table.reads))
        if unchanged:
            self._known.programs[signature] = program
            if len(self._known.programs) > _KEPT_SHAPES:
                self._known.programs.popitem(last=False)
            _make_room()
        return program


def _traced(structure: Structure, catalogue: Catalogue) -> _Known:
    discovery = Discovery(structure, catalogue)
    return _known.get(discovery.digest) or _Known(discovery)

"""Decides whether a checkpoint is this run's, and what to do if a release has since corrected its results."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from eqsolve._errors import warn
from eqsolve._replicates.checkpoint import (
    EDITION,
    Checkpoint,
    Description,
    design_difference,
    replicates_differ,
)
from eqsolve._replicates.job import Job, Task, compute
from eqsolve._replicates.store import Chunk, Store

_RECHECKED = 16


class Earlier(NamedTuple):
    """How an earlier edition may have differed on a job.

    `job` makes that edition's draws. `explain(stored, fresh)` copies into `fresh` the stored results that the
    `faults` could account for, so that the rest can still show a change of estimator.
    """

    job: Resumable
    faults: Sequence[str] = ()
    explain: Callable[[Chunk, Chunk], None] = lambda stored, fresh: None


class Resumable(Job, Protocol):
    def design(self) -> Description:
        """What identifies the job in a checkpoint, as JSON."""

    def has_failure(self, chunk: Chunk) -> np.ndarray:
        """For each replicate of a chunk, whether any of its fits failed."""

    def in_edition(self, edition: int) -> Earlier:
        """The job as an earlier edition ran it."""


def resumed(
    checkpoint: Checkpoint, jobs: Sequence[Resumable], sizes: Sequence[int], replicates: int
) -> Store:
    """The replicates that need not be run. Corrected ones are never mixed with an earlier edition's."""
    store, designs = checkpoint.load()
    faults = [
        fault
        for number, (job, design, size) in enumerate(zip(jobs, designs, sizes, strict=True))
        for fault in _faults(checkpoint, store, number, job, design, size)
    ]
    if not faults:
        store.edition = EDITION
        return store
    news = (
        f"The checkpoint {checkpoint.path} was made by an earlier release, whose results have since been "
        f"corrected: {'; '.join(dict.fromkeys(faults))}."
    )
    if all(done[:replicates].sum() == replicates for done in store.done):
        warn(f"{news} These are its stored replicates. For corrected ones, run again with a new checkpoint.")
        return store
    kept = checkpoint.set_aside(store.edition)
    warn(f"{news} It cannot be extended, so it is kept as {kept.name}, and every replicate is run again.")
    return Store(len(jobs))


def _faults(
    checkpoint: Checkpoint, store: Store, number: int, job: Resumable, design: Description, size: int
) -> Sequence[str]:
    """The corrected faults that one job's stored replicates have. Another job's replicates are refused."""
    earlier = job.in_edition(store.edition) if 0 < store.edition < EDITION else Earlier(job)
    checkpoint.require_same(design, earlier.job.design())
    if not len(done := np.flatnonzero(store.done[number])):
        return ()
    count = min(_RECHECKED, size)
    # A correction may show only in the replicates that used to fail.
    failed = done[job.has_failure(store.take(number, done))][: count // 2 if earlier.faults else 0]
    chosen = np.union1d(failed, done[: count - len(failed)])
    # Code cannot be compared across processes, but what it computes can.
    stored, fresh = store.take(number, chosen), compute([job], Task(0, chosen, size)).chunk
    if not (design_difference(design, job.design()) or replicates_differ(stored, fresh).any()):
        return ()
    if earlier.job is not job:
        fresh = compute([earlier.job], Task(0, chosen, size)).chunk
    fresh = {name: np.array(values) for name, values in fresh.items()}
    earlier.explain(stored, fresh)
    checkpoint.confirm(stored, fresh, job.has_failure)
    return earlier.faults

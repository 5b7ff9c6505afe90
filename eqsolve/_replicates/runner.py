"""Runs replicates in chunks: on every local device or on a Dask cluster, with progress and checkpoints."""

from __future__ import annotations

import itertools
import os
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, as_completed, wait
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np

from eqsolve._errors import DataError, check_count
from eqsolve._jax.runtime import chosen_device, floats_at_once, refuse_if_forked, usable_devices
from eqsolve._machine import core_count
from eqsolve._replicates.checkpoint import Checkpoint
from eqsolve._replicates.cluster import on_cluster
from eqsolve._replicates.job import Finished, Job, Task, compute, is_computing
from eqsolve._replicates.progress import Progress
from eqsolve._replicates.resuming import Resumable, resumed
from eqsolve._replicates.store import Store

if TYPE_CHECKING:
    from distributed import Client

# Floats that one chunk's largest array should hold, to stay in a processor's cache.
_CHUNK_FLOATS = 1 << 16


@dataclass(frozen=True)
class Running:
    """How to run a batch. None of it changes the results."""

    chunk_size: int | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None
    client: Client | None = None

    def __post_init__(self) -> None:
        if self.chunk_size is not None:
            check_count("chunk_size", self.chunk_size)
        if self.client is not None and not hasattr(self.client, "scheduler_info"):
            raise DataError("client= must be a dask.distributed.Client. It comes with the `dask` extra.")

    def size_for(self, job: Job, replicates: int) -> int:
        """The size of a job's chunks."""
        return self.chunk_size or min(job.chunk_size(replicates), 1 << (replicates - 1).bit_length())


def batch_size_for(floats: int, *, least: int = 1, most: int = 1 << 14) -> int:
    """The power of two of replicates, each with an array of `floats`, that suits the device."""
    budget = floats_at_once(_CHUNK_FLOATS)
    return max(least, min(most, 1 << (max(1, budget // floats).bit_length() - 1)))


def checked_seed(seed: int | None, running: Running) -> int:
    if seed is None and running.checkpoint is not None:
        raise DataError("A run with checkpoint= needs a seed=, so that it can resume with the same draws.")
    seed = (
        int(np.random.SeedSequence().generate_state(1)[0]) if seed is None else check_count("seed", seed, 0)
    )
    if seed >= 2**63:
        raise DataError("`seed` must be below 2**63.")
    return seed


def run_jobs(
    jobs: Sequence[Job],
    replicates: int | Sequence[int],
    running: Running,
    title: str,
    unit: str = "replicates",
) -> Store:
    """The first so many `replicates` of every job, or of each. A checkpoint needs `Resumable` jobs."""
    refuse_if_forked()
    counts = np.broadcast_to(replicates, len(jobs)).tolist()
    sizes, most = list(map(running.size_for, jobs, counts)), max(counts)
    checkpoint, store = None, Store(len(jobs))
    if running.checkpoint is not None:
        resumable = cast("Sequence[Resumable]", jobs)
        checkpoint = Checkpoint(running.checkpoint, [job.design() for job in resumable])
        store = resumed(checkpoint, resumable, sizes, most)
    store.reserve(most)
    pending = [np.flatnonzero(~done[:count]) for done, count in zip(store.done, counts, strict=True)]

    def tasks(sizes: Sequence[int]) -> Iterator[Task]:
        for number, (left, size) in enumerate(zip(pending, sizes, strict=True)):
            yield from (Task(number, left[first : first + size], size) for first in range(0, len(left), size))

    total = sum(counts)
    progress = Progress(title, total, total - sum(map(len, pending)), running.progress, unit)
    if running.client is None:
        finished = _locally(jobs, tasks(sizes))
    else:
        size_for = replace(running, checkpoint=None, client=None).size_for
        finished = on_cluster(running.client, jobs, partial(_sizes, size_for, counts), tasks)
    try:
        with closing(progress), closing(finished):
            for task, chunk, tally in finished:
                store.tally.update(tally)
                store.put(task.job, task.replicates, chunk)
                progress.advance(len(task.replicates))
                if checkpoint:
                    checkpoint.save(store, only_if_due=True)
    finally:
        if checkpoint and any(map(len, pending)):
            checkpoint.save(store)
    return store.first(most)


def _sizes(size_for: Callable[[Job, int], int], counts: Sequence[int], jobs: Sequence[Job]) -> list[int]:
    return list(map(size_for, jobs, counts))


def _locally(jobs: Sequence[Job], tasks: Iterator[Task]) -> Generator[Finished]:
    """One thread a device, or a core. XLA releases the interpreter lock while it computes."""
    first = list(itertools.islice(tasks, 2))
    if len(first) < 2 or is_computing():
        yield from (compute(jobs, task) for task in itertools.chain(first, tasks))
        return
    devices = usable_devices()
    threads = max(len(devices), core_count()) if devices[0].platform == "cpu" else 2 * len(devices)
    turns, own = itertools.cycle(devices if len(devices) > 1 else [chosen_device()]), threading.local()

    def work(task: Task) -> Finished:
        return compute(jobs, task, own.device)

    pool = ThreadPoolExecutor(threads, initializer=lambda: setattr(own, "device", next(turns)))
    waiting = set()
    try:
        for task in itertools.chain(first, tasks):
            waiting.add(pool.submit(work, task))
            if len(waiting) >= 4 * threads:
                done, waiting = wait(waiting, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        yield from (future.result() for future in as_completed(waiting))
    finally:
        pool.shutdown(cancel_futures=True)

"""Runs replicates in chunks: on every local device or on a Dask cluster, with progress and checkpoints."""

from __future__ import annotations

import functools
import itertools
import os
import socket
import threading
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from eqsolve._batch.checkpoint import Checkpoint, is_uncorrected
from eqsolve._batch.progress import Progress
from eqsolve._batch.store import Chunk, Store
from eqsolve._errors import DataError, EqsolveError, check_count
from eqsolve._jax.runtime import chosen_device, in_float64, usable_devices
from eqsolve._machine import core_count

# Floats that one chunk's largest array should hold: a processor's cache, or enough to fill an accelerator.
_CHUNK_FLOATS = {"cpu": 1 << 16}
_ACCELERATOR_CHUNK_FLOATS = 1 << 24
_RECHECKED = 16

Task = tuple[int, np.ndarray, int]


class Witness(NamedTuple):
    """Digests of traces, which must be equal, and of data, which may differ by rounding."""

    traces: list[str]
    sums: list[float]

    def agrees_with(self, other: Witness) -> bool:
        same_sizes = self.traces == other.traces and len(self.sums) == len(other.sums)
        return same_sizes and np.allclose(self.sums, other.sums, 1e-9, 1e-9)


@dataclass(frozen=True)
class Running:
    """How to run a batch. None of it changes the results."""

    chunk_size: int | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None
    client: Any = None

    def __post_init__(self) -> None:
        if self.chunk_size is not None:
            check_count("chunk_size", self.chunk_size)
        if self.client is not None and not hasattr(self.client, "scheduler_info"):
            raise DataError("client= must be a dask.distributed.Client. It comes with the `dask` extra.")

    @functools.cached_property
    def uncorrected(self) -> bool:
        return self.checkpoint is not None and is_uncorrected(self.checkpoint)


class Job(Protocol):
    """Numbered replicates that can be computed in any order, here or (once pickled) elsewhere."""

    def chunk_size(self) -> int:
        """The best number of replicates to compute together on this device."""

    def design(self) -> dict[str, Any]:
        """What identifies the job in a checkpoint, as JSON."""

    def witness(self) -> Witness:
        """What this process would compute, to tell whether another would compute the same."""

    def run(self, replicates: np.ndarray) -> Chunk:
        """Arrays with one entry for each replicate. Text goes in object arrays, with None for nothing."""


def lanes_for(floats: int, *, least: int = 1, most: int = 1 << 14, platform: str | None = None) -> int:
    """The power of two of replicates, each with an array of `floats`, that suits the device."""
    budget = _CHUNK_FLOATS.get(platform or usable_devices()[0].platform, _ACCELERATOR_CHUNK_FLOATS)
    return max(least, min(most, 1 << (max(1, budget // floats).bit_length() - 1)))


def checked_seed(seed: Any, running: Running) -> int:
    if seed is None and running.checkpoint is not None:
        raise DataError("A run with checkpoint= needs a seed=, so that it can resume with the same draws.")
    seed = (
        int(np.random.SeedSequence().generate_state(1)[0]) if seed is None else check_count("seed", seed, 0)
    )
    if seed >= 2**63:
        raise DataError("`seed` must be below 2**63.")
    return seed


def run_jobs(jobs: Sequence[Job], replicates: int, running: Running, title: str) -> Store:
    """Replicates 0 to `replicates` − 1 of each job."""
    sizes = [running.chunk_size or min(job.chunk_size(), 1 << (replicates - 1).bit_length()) for job in jobs]
    checkpoint = (
        None if running.checkpoint is None else Checkpoint(running.checkpoint, [job.design() for job in jobs])
    )
    store = checkpoint.load() if checkpoint else Store(len(jobs))
    if checkpoint:
        for number, job in enumerate(jobs):
            # Code cannot be compared across processes, but what it computes can.
            if len(done := np.flatnonzero(store.done[number])[: min(_RECHECKED, sizes[number])]):
                checkpoint.confirm(store.matches(number, done, _compute(job, done, sizes[number])))
    store.reserve(replicates)
    pending = [np.flatnonzero(~done[:replicates]) for done in store.done]
    tasks = (
        (number, left[first : first + size], size)
        for number, (left, size) in enumerate(zip(pending, sizes, strict=True))
        for first in range(0, len(left), size)
    )
    total = replicates * len(jobs)
    progress = Progress(title, total, total - sum(map(len, pending)), running.progress)
    finished = _locally(jobs, tasks) if running.client is None else _on_dask(running.client, jobs, tasks)
    try:
        with closing(progress), closing(finished):
            for (number, indexes, _), chunk in finished:
                store.put(number, indexes, chunk)
                progress.advance(len(indexes))
                if checkpoint:
                    checkpoint.save(store, only_if_due=True)
    finally:
        if checkpoint and any(map(len, pending)):
            checkpoint.save(store)
    return store.first(replicates)


@in_float64
def _compute(job: Job, indexes: np.ndarray, size: int, device: Any = None) -> Chunk:
    """A short chunk is filled up with repeats, so that every chunk runs the same compiled code."""
    with jax.default_device(device or chosen_device()):
        chunk = job.run(np.concatenate([indexes, np.full(size - len(indexes), indexes[-1])]))
    return {name: values[: len(indexes)] for name, values in chunk.items()}


def _locally(jobs: Sequence[Job], tasks: Iterator[Task]) -> Any:
    """One thread a device, or a core. XLA releases the interpreter lock while it computes."""
    devices = usable_devices()
    threads = max(len(devices), core_count()) if devices[0].platform == "cpu" else 2 * len(devices)
    turns, own = itertools.cycle(devices if len(devices) > 1 else [chosen_device()]), threading.local()

    def work(task: Task) -> tuple[Task, Chunk]:
        return task, _compute(jobs[task[0]], *task[1:], own.device)

    pool = ThreadPoolExecutor(threads, initializer=lambda: setattr(own, "device", next(turns)))
    started, waiting = set(), set()
    try:
        for task in tasks:
            if task[0] not in started:
                # Alone, so that its code is compiled once rather than by every thread.
                started.add(task[0])
                yield task, _compute(jobs[task[0]], *task[1:])
                continue
            waiting.add(pool.submit(work, task))
            if len(waiting) >= 4 * threads:
                done, waiting = wait(waiting, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        yield from (future.result() for future in waiting)
    finally:
        pool.shutdown(cancel_futures=True)


@functools.lru_cache(maxsize=2)
def _worker_jobs(token: str) -> list[Job]:
    return []


_worker_lock = threading.Lock()


def _work_remotely(token: str, payload: bytes, task: Task) -> tuple[Task, Chunk]:
    with _worker_lock:
        if not (jobs := _worker_jobs(token)):
            jobs += _unpacked(payload)
    devices = jax.local_devices()
    device = devices[int(task[1][0]) // task[2] % len(devices)] if len(devices) > 1 else None
    return task, _compute(jobs[task[0]], *task[1:], device)


@in_float64
def _unpacked(payload: bytes) -> list[Job]:
    """The jobs, if they mean here what they meant to the client. A module is sent by its name alone."""
    import cloudpickle

    refusal = (
        f"A worker (on {socket.gethostname()}) would not compute what this process does: its copy of one of "
        "your modules differs, or a value in one was changed after importing it, or it has other versions of "
        "eqsolve or JAX. Install the same code everywhere and restart the workers, or send the module itself "
        "with cloudpickle.register_pickle_by_value(module)."
    )
    try:
        jobs, expected = cloudpickle.loads(payload)
        same = all(job.witness().agrees_with(witness) for job, witness in zip(jobs, expected, strict=True))
    except Exception as error:  # other code can fail in any way
        raise DataError(f"{refusal} There it failed with {type(error).__name__}: {error}") from error
    if not same:
        raise DataError(refusal)
    return jobs


def _on_dask(client: Any, jobs: Sequence[Job], tasks: Iterator[Task]) -> Any:
    import cloudpickle
    from distributed import as_completed

    expected = [job.witness() for job in jobs]
    try:
        pickled = cloudpickle.dumps((list(jobs), expected))
    except (TypeError, AttributeError) as error:
        raise EqsolveError(
            f"The functions cannot be sent to the workers: {error}. Keep open files and locks out of them."
        ) from error
    # A task rather than scattered data, so that the scheduler can make it again if its worker dies.
    payload, token = client.submit(bytes, pickled, pure=False), uuid.uuid4().hex

    def submit(task: Task) -> Any:
        return client.submit(_work_remotely, token, payload, task, pure=False)

    window = 4 * max(1, sum(client.nthreads().values()))
    waiting = {submit(task) for task in itertools.islice(tasks, window)}
    arrivals = as_completed(waiting, loop=client.loop)
    try:
        for future in arrivals:
            yield future.result()
            waiting.remove(future)
            for task in itertools.islice(tasks, 1):
                waiting.add(future := submit(task))
                arrivals.add(future)
    finally:
        client.cancel([*waiting, payload])

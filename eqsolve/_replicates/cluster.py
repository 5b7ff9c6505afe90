"""Runs tasks on a Dask cluster, whose workers must first show that they would compute the same."""

from __future__ import annotations

import functools
import itertools
import socket
import threading
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax

from eqsolve._errors import DataError, EqsolveError
from eqsolve._jax.runtime import in_float64
from eqsolve._replicates.job import Finished, Job, Task, compute

if TYPE_CHECKING:
    from distributed import Client, Future


_worker_lock = threading.Lock()
# Gives the size of each job's chunks, for the device of the process that calls it.
Sizing: TypeAlias = Callable[[Sequence[Job]], list[int]]


@functools.lru_cache(maxsize=2)
def _worker_jobs(token: str) -> list[Job]:
    return []


def _jobs_here(token: str, payload: bytes) -> list[Job]:
    with _worker_lock:
        if not (jobs := _worker_jobs(token)):
            jobs += _unpacked(payload)
    return jobs


@in_float64
def _size_remotely(token: str, payload: bytes, sizing: Sizing) -> list[int]:
    return sizing(_jobs_here(token, payload))


def _work_remotely(token: str, payload: bytes, task: Task) -> Finished:
    devices = jax.local_devices()
    device = devices[int(task.replicates[0]) // task.size % len(devices)] if len(devices) > 1 else None
    return compute(_jobs_here(token, payload), task, device)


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
        same = all(job.checksum().agrees_with(checksum) for job, checksum in zip(jobs, expected, strict=True))
    except Exception as error:  # other code can fail in any way
        raise DataError(f"{refusal} There it failed with {type(error).__name__}: {error}") from error
    if not same:
        raise DataError(refusal)
    return jobs


def on_cluster(
    client: Client, jobs: Sequence[Job], sizing: Sizing, tasks_of: Callable[[list[int]], Iterator[Task]]
) -> Generator[Finished]:
    """A worker chooses the sizes of the chunks, since it may have a GPU that this process lacks."""
    import cloudpickle
    from distributed import as_completed

    expected = [job.checksum() for job in jobs]
    try:
        pickled = cloudpickle.dumps((list(jobs), expected))
    except (TypeError, AttributeError) as error:
        raise EqsolveError(
            f"The functions cannot be sent to the workers: {error}. Keep open files and locks out of them."
        ) from error
    # A task rather than scattered data, so that the scheduler can make it again if its worker dies.
    payload, token = client.submit(bytes, pickled, pure=False), uuid.uuid4().hex

    def submit(task: Task) -> Future:
        return client.submit(_work_remotely, token, payload, task, pure=False)

    tasks = tasks_of(client.submit(_size_remotely, token, payload, sizing, pure=False).result())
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

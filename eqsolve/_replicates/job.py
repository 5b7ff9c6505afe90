"""What the runner runs: numbered replicates, computed a chunk at a time."""

from __future__ import annotations

from collections.abc import Sequence
from contextvars import ContextVar
from typing import NamedTuple, Protocol

import jax
import numpy as np

from eqsolve._jax.runtime import chosen_device, in_float64
from eqsolve._replicates.store import Chunk

# The entries of a chunk whose names begin so are texts about the run itself. They are counted, and not
# stored.
TALLY = "tally"

_computing = ContextVar("computing", default=False)


class Checksum(NamedTuple):
    """Digests of traces, which must be equal, and of data, which may differ by rounding."""

    traces: list[str]
    sums: list[float]

    def agrees_with(self, other: Checksum) -> bool:
        same_sizes = self.traces == other.traces and len(self.sums) == len(other.sums)
        return same_sizes and np.allclose(self.sums, other.sums, 1e-9, 1e-9)


class Job(Protocol):
    """Numbered replicates that can be computed in any order, here or (once pickled) elsewhere."""

    def chunk_size(self, replicates: int) -> int:
        """How many of so many replicates to compute together on this device."""

    def checksum(self) -> Checksum:
        """What this process would compute, to tell whether another would compute the same."""

    def run(self, replicates: np.ndarray) -> Chunk:
        """Arrays with one entry for each replicate. Text goes in object arrays, with None for nothing."""


class Task(NamedTuple):
    """Some replicates of the job at position `job`, whose chunks hold `size`."""

    job: int
    replicates: np.ndarray
    size: int


class Finished(NamedTuple):
    task: Task
    chunk: Chunk
    tally: list[str]


def is_computing() -> bool:
    """Whether this thread is within a task, so that the other cores have theirs already."""
    return _computing.get()


@in_float64
def compute(jobs: Sequence[Job], task: Task, device: jax.Device | None = None) -> Finished:
    """A short chunk is filled up with repeats, so that every chunk runs the same compiled code."""
    wanted = len(task.replicates)
    token = _computing.set(True)
    try:
        with jax.default_device(device or chosen_device()):
            chunk = jobs[task.job].run(task.replicates[np.minimum(np.arange(task.size), wanted - 1)])
    finally:
        _computing.reset(token)
    tally = [
        text for name in list(chunk) if name.startswith(TALLY) for text in chunk.pop(name)[:wanted] if text
    ]
    return Finished(task, {name: values[:wanted] for name, values in chunk.items()}, tally)


def are_wanted(replicates: np.ndarray) -> np.ndarray:
    """False for the repeats that fill a chunk, whose results are dropped."""
    return np.append(True, replicates[1:] != replicates[:-1])

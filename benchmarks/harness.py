"""Runs each contender in a process of its own, so that cold times and peak memory are its alone."""

import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class Ready(NamedTuple):
    """A contender with its data made and its imports done.

    `run(count)` does `count` replicates, and is what gets timed. `answer(shared)` gives numbers that
    must agree across contenders. eqsolve goes first, and puts any resamples or data sets in `shared`.
    """

    run: Callable[[int], Any]
    answer: Callable[[dict[str, Any]], Any]


@dataclass(frozen=True)
class Contender:
    """A slow peer gets a smaller `count` of replicates, since its loop costs the same for each."""

    name: str
    prepare: Callable[..., Ready]
    count: int
    target: float | None = None
    rounds: int | None = None


@dataclass(frozen=True)
class Workload:
    """`size` holds the arguments of each contender's `prepare`. A `cold` workload is judged on first runs."""

    title: str
    size: dict[str, Any]
    contenders: list[Contender]
    cold: bool = False
    tolerance: float = 1e-6
    memory_target: float | None = None


@dataclass
class Timing:
    """Seconds for whole runs of `count` replicates, and the peak resident memory in GB."""

    count: int
    cold: list[float] = field(default_factory=list)
    warm: list[float] = field(default_factory=list)
    memory: float = 0.0


_ready: list[Ready] = []


def _start(prepare: Callable[..., Ready], size: dict[str, Any]) -> None:
    warnings.simplefilter("ignore")
    _ready.append(prepare(**size))


def _timed(count: int) -> tuple[float, float]:
    began = time.perf_counter()
    reported = _ready[0].run(count)
    # A contender that runs in yet another process times itself.
    seconds = reported if isinstance(reported, float) else time.perf_counter() - began
    usage = (resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return seconds, max(usage) * 1024 / 1e9


def _answer(shared: dict[str, Any]) -> tuple[np.ndarray, dict[str, Any]]:
    return np.asarray(_ready[0].answer(shared), dtype=float), shared


class Process:
    def __init__(self, contender: Contender, size: dict[str, Any], timing: Timing) -> None:
        self.timing = timing
        self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        self.pool.submit(_start, contender.prepare, size).result()
        self.time(timing.cold)

    def time(self, into: list[float]) -> None:
        seconds, memory = self.pool.submit(_timed, self.timing.count).result()
        into.append(seconds)
        self.timing.memory = max(self.timing.memory, memory)


def measure(workload: Workload, rounds: int) -> tuple[list[Timing], float]:
    """The timings, and the largest disagreement. Contenders take turns, so that drift affects them alike."""
    timings = [Timing(contender.count) for contender in workload.contenders]
    processes = [Process(c, workload.size, t) for c, t in zip(workload.contenders, timings, strict=True)]
    try:
        expected, shared = processes[0].pool.submit(_answer, {}).result()
        gaps = [
            np.abs(each.pool.submit(_answer, shared).result()[0] - expected).max() for each in processes[1:]
        ]
        if not all(gap <= workload.tolerance for gap in gaps):
            raise SystemExit(f"{workload.title}: the answers differ by {gaps}, so nothing is reported.")
        for turn in range(rounds):
            for contender, process in zip(workload.contenders, processes, strict=True):
                if turn < (contender.rounds or rounds) - workload.cold:
                    if workload.cold:
                        Process(contender, workload.size, process.timing).pool.shutdown()
                    if not workload.cold or turn == 0:
                        process.time(process.timing.warm)
    finally:
        for process in processes:
            process.pool.shutdown()
    return timings, float(max(gaps, default=0.0))

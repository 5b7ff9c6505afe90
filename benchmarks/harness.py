"""Runs each contender in a process of its own, so that its first run and its peak memory are its alone."""

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

import numpy as np


class Ready(NamedTuple):
    """A contender with its data made and its imports done.

    `run(count)` does `count` replicates, and is what gets timed. `answer(shared)` gives numbers that
    must agree across contenders. eqsolve goes first, and puts any resamples or data sets in `shared`.
    """

    run: Callable[[int], Any]
    answer: Callable[[dict[str, Any]], Any] | None = None


class Run(Enum):
    FIRST = "first run"
    REPEAT = "repeat"


@dataclass(frozen=True)
class Contender:
    """A slow peer gets a smaller `count` of replicates, since its loop costs the same for each.

    One that `is_baseline` is eqsolve itself on easier work, so the table shows what the harder work costs.
    """

    name: str
    prepare: Callable[..., Ready]
    count: int
    is_baseline: bool = False
    rounds: int | None = None


@dataclass(frozen=True)
class Workload:
    """`size` holds the arguments of each contender's `prepare`. `runs` are those that are reported."""

    title: str
    size: dict[str, Any]
    contenders: list[Contender]
    runs: tuple[Run, ...] = (Run.REPEAT,)
    processor_time: bool = False
    tolerance: float = 1e-6


class Measured(NamedTuple):
    """A whole run of `count` replicates, and the process's peak resident memory in GB."""

    seconds: float
    memory: float


@dataclass
class Timing:
    count: int
    runs: dict[Run, list[Measured]] = field(default_factory=lambda: {run: [] for run in Run})

    def seconds(self, run: Run) -> np.ndarray:
        return np.array([each.seconds for each in self.runs[run]])

    @property
    def memory(self) -> float:
        return max(each.memory for runs in self.runs.values() for each in runs)


_ready: list[Ready] = []


def _start(prepare: Callable[..., Ready], size: dict[str, Any]) -> None:
    warnings.simplefilter("ignore")
    _ready.append(prepare(**size))
    # Models load on first use, and imports are not what is timed.
    for name in getattr(models := sys.modules.get("eqsolve.models"), "__all__", ()):
        getattr(models, name)


def _timed(count: int, processor_time: bool) -> Measured:
    clock = time.process_time if processor_time else time.perf_counter
    began = clock()
    reported = _ready[0].run(count)
    # A contender that runs in yet another process may time itself.
    seconds = reported if isinstance(reported, float) else clock() - began
    usage = (resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return Measured(seconds, max(usage) * 1024 / 1e9)


def _answer(shared: dict[str, Any]) -> tuple[np.ndarray | None, dict[str, Any]]:
    answer = _ready[0].answer
    return answer and np.asarray(answer(shared), dtype=float), shared


class Process:
    def __init__(self, contender: Contender, workload: Workload, timing: Timing) -> None:
        self.workload, self.timing = workload, timing
        self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        self.pool.submit(_start, contender.prepare, workload.size).result()
        self.time(Run.FIRST)

    def time(self, run: Run) -> None:
        self.timing.runs[run].append(
            self.pool.submit(_timed, self.timing.count, self.workload.processor_time).result()
        )


def _disagreement(workload: Workload, processes: list[Process]) -> float | None:
    expected, shared = processes[0].pool.submit(_answer, {}).result()
    if expected is None or len(processes) < 2:
        return None
    gaps = [np.abs(each.pool.submit(_answer, shared).result()[0] - expected).max() for each in processes[1:]]
    if not all(gap <= workload.tolerance for gap in gaps):
        raise SystemExit(f"{workload.title}: the answers differ by {gaps}, so nothing is reported.")
    return float(max(gaps))


def measure(workload: Workload, rounds: int) -> tuple[list[Timing], float | None]:
    """The timings, and the largest disagreement. Contenders take turns, so that drift affects them alike."""
    timings = [Timing(contender.count) for contender in workload.contenders]
    processes: list[Process] = []
    try:
        for contender, timing in zip(workload.contenders, timings, strict=True):
            processes.append(Process(contender, workload, timing))
        for turn in range(rounds):
            for at, contender in enumerate(workload.contenders):
                if turn >= (contender.rounds or rounds):
                    continue
                if turn and Run.FIRST in workload.runs:
                    processes[at].pool.shutdown()
                    processes[at] = Process(contender, workload, timings[at])
                if Run.REPEAT in workload.runs:
                    processes[at].time(Run.REPEAT)
        return timings, _disagreement(workload, processes)
    finally:
        for process in processes:
            process.pool.shutdown()

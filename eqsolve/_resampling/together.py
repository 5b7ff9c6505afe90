"""The bootstraps of several simulated data sets, solved in one call to the device."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from eqsolve._jax.arrays import in_groups, namespace
from eqsolve._replicates.job import Checksum, are_wanted
from eqsolve._replicates.runner import Running, batch_size_for, run_jobs
from eqsolve._replicates.store import Chunk, Store
from eqsolve._resampling.refitter import bucketed
from eqsolve._resampling.schemes import Resamples


def run_together(jobs: Sequence[Resamples], replicates: int, room: int) -> list[Store]:
    """A store for each job. Those of one shape share a call, which has `room` for so many."""
    # One check of each root costs less than showing, for each data set, that it is not needed.
    if any(job.refitter.fragile for job in jobs):
        for job in jobs:
            job.refitter.fragile = True
    by_shape: dict[Hashable, list[int]] = {}
    for number, job in enumerate(jobs):
        refitter = job.refitter
        shapes = map(
            np.shape, jax.tree.leaves((refitter.shared.on_host, bucketed(refitter.units.sizes[None])))
        )
        key = refitter.program, refitter.solver(min(replicates, job.chunk_size(replicates)))[0], *shapes
        by_shape.setdefault(key, []).append(number)
    stores: dict[int, Store] = {}
    for numbers in by_shape.values():
        together = _Together([jobs[number] for number in numbers], room)
        store = run_jobs([together], replicates, Running(progress=False), "bootstrap")
        stores |= {number: store.column(at) for at, number in enumerate(numbers)}
    return [stores[number] for number in range(len(jobs))]


@dataclass
class _Together:
    """A job whose results have the data set as their second axis."""

    jobs: Sequence[Resamples]
    room: int

    def chunk_size(self, replicates: int) -> int:
        return self.jobs[0].chunk_size(replicates)

    def checksum(self) -> Checksum:
        return self.jobs[0].checksum()

    def run(self, replicates: np.ndarray) -> Chunk:
        first, wanted = self.jobs[0].refitter, are_wanted(replicates)
        drawn = [job.draws(replicates) for job in self.jobs]
        inputs = [
            (bucketed(each), wanted, job.refitter.shared.on_host)
            for each, job in zip(drawn, self.jobs, strict=True)
        ]
        # Spare room holds the first again, with no resample wanted.
        inputs += [(inputs[0][0], np.zeros_like(wanted), inputs[0][2])] * (self.room - len(inputs))
        key, solver = first.solver(len(replicates))
        most = batch_size_for(len(replicates) * first.program.rows * first.program.row_floats)
        function = first.program.compiled(
            ("together", key, most), partial(_each, solver, most), workload=first.program.in_batch
        )
        found = function(jax.tree.map(lambda *each: namespace(each[0]).stack(each), *inputs))
        chunks = [
            job.in_original_coordinates(
                job.refitter.completed(jax.tree.map(partial(_item, at), found), each, wanted)
            )
            for at, (job, each) in enumerate(zip(self.jobs, drawn, strict=True))
        ]
        return {name: np.stack([each[name] for each in chunks], axis=1) for name in chunks[0]}


def _each(solver: Callable[..., Any], most: int, inputs: Any) -> Any:
    return in_groups(lambda each: solver(*each), inputs, most)


def _item(at: int, values: np.ndarray) -> np.ndarray:
    return values[at]

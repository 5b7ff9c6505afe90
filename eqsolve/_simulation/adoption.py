"""A replicate that was solved in a batch, as an `Estimate` like that of a plain fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from eqsolve._data.frame import Data, group_codes
from eqsolve._data.sampling import Sampling
from eqsolve._data.sources import Sources
from eqsolve._data.table import Table
from eqsolve._equations.plan import Plan
from eqsolve._equations.sums import Linearisation
from eqsolve._jax.steps import Smoothing
from eqsolve._simulation.batch import Batch
from eqsolve._simulation.compiled_fit import Lanes
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.fitting import bind
from eqsolve._solve.problem import Problem
from eqsolve._solve.system import System


class UnlikePilot(Exception):
    """The replicate has other parameters when it is bound by itself, so it needs a plain fit."""


class Deferred:
    """Stands for an estimate until it is first used, since many checks of a fit end before that."""

    def __init__(self, make: Callable[[], Estimate], pilot: Plan) -> None:
        self._make, self.structure = make, pilot.structure
        if not pilot.is_stateful:
            self.derived = pilot.derived

    @cached_property
    def made(self) -> Estimate:
        return self._make()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.made, name)


def bound_anew(batch: Batch, data: Data, found: Lanes[np.ndarray], lane: int, *, rebuilt: bool) -> Estimate:
    """With the replicate's own data and columns, and if `rebuilt` the whole model that they give."""
    if rebuilt:
        problem = bind(batch.estimator, data, batch.options)
    else:
        problem = found.problems[lane] if found.problems else batch.bind(data)
    if not batch.is_like_pilot(problem):
        raise UnlikePilot
    if basis := batch.pilot.plan.basis:
        problem = problem.in_basis(basis)
    if found.smoothing:
        problem = problem.smoothed(Smoothing(*(each[lane] for each in found.smoothing)))
    nodes = batch.nodes if batch.nodes in problem.compiler.node_counts(problem.sources) else None
    return Estimate(problem.interpolated(nodes), batch.options, found.theta[lane])


def from_arrays(batch: Batch, data: Data, found: Lanes[np.ndarray], lane: int) -> Estimate:
    """From what the batch computed, which is far quicker and is enough for resampling."""
    assert found.data and found.linearisation
    pilot, encoded = batch.pilot, found.data
    kept = np.asarray(encoded.counts)[lane, : len(data)] > 0

    def in_use(values: object) -> np.ndarray:
        return np.asarray(values)[lane, : len(data)][kept]

    clusters = tuple(group_codes([in_use(codes)])[0] for codes in encoded.clusters)
    sampling = Sampling(in_use(encoded.counts), in_use(encoded.weights), clusters, pilot.sampling.weighted)
    if batch.surveyed and (design := batch.surveyed.read(data).design):
        sampling = replace(sampling, design=design.take(kept))
    sizes = batch.encoder.sizes(batch.reads, encoded.counts.shape[1])
    table = Table(batch.reads, tuple(map(in_use, encoded.arrays)), sizes, int(kept.sum()), batch.nodes)
    weights = sampling.counts * sampling.weights
    system = System(
        batch.program(encoded.counts.shape[1], batch.nodes), table, weights, weights * sampling.weights
    )
    sources = Sources(data if kept.all() else data.take(kept), pilot.plan.derived, sampling=sampling)
    problem = Problem(
        data, kept, ~kept, sampling, pilot.plan, sources, pilot.compiler.vouched_for(), table, system, None
    )
    residual, jacobian, scores = found.linearisation
    result = Estimate(problem, batch.options, found.theta[lane])
    return result.linearised_as(Linearisation(residual[lane], jacobian[lane], in_use(scores)))

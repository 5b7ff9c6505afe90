"""A replicate that a batch has solved, as the `Estimate` that a model's checks and the resampling need."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from eqsolve._batches.batch import Batch
from eqsolve._batches.compiled_fit import ChunkFits
from eqsolve._data.frame import Data, group_codes
from eqsolve._data.sampling import Sampling
from eqsolve._data.sources import Sources
from eqsolve._data.table import Table
from eqsolve._equations.plan import Plan, Structure
from eqsolve._equations.sums import Linearisation
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.fitting import bind
from eqsolve._solve.problem import Problem
from eqsolve._solve.system import System


class UnlikeTemplate(Exception):
    """The replicate has other parameters when it is bound by itself, so it needs a plain fit."""


class BatchedEstimate(Estimate):
    """Its data are bound to the estimator only if something needs them, and many checks of a fit do not.

    It takes the template's plan, unless it is to be `rebuilt` from its own data.
    """

    _batch: Batch
    _data: Callable[[], Data]
    _found: ChunkFits
    _item: int
    _rebuilt: bool

    def __init__(
        self, batch: Batch, data: Callable[[], Data], found: ChunkFits, item: int, *, rebuilt: bool
    ) -> None:
        vars(self).update(options=batch.template.options, theta=found.theta[item])
        vars(self).update(_batch=batch, _data=data, _found=found, _item=item, _rebuilt=rebuilt)

    @property
    def structure(self) -> Structure:
        return self._batch.problem.plan.structure

    @property
    def as_built(self) -> Plan:
        shared = self._batch.problem.plan
        return self.plan if shared.is_stateful or self._rebuilt else shared

    @cached_property
    def problem(self) -> Problem:
        template, found, item = self._batch.template, self._found, self._item
        if self._rebuilt:
            problem = bind(template.estimator, self._data(), template.options)
        else:
            problem = found.problems[item] if found.problems else template.bind(self._data())
        if not template.is_like(problem):
            raise UnlikeTemplate
        return problem.tuned(self._batch.tuning.with_arrays([each[item] for each in found.tuning_arrays]))


def from_arrays(batch: Batch, data: Data, found: ChunkFits, item: int) -> Estimate:
    """An estimate made of the batch's own arrays.

    It is far quicker than binding, and serves for resampling.
    """
    assert found.data and found.linearisation
    shared, encoded = batch.problem, found.data
    kept = np.asarray(encoded.counts)[item, : len(data)] > 0

    def in_use(values: object) -> np.ndarray:
        return np.asarray(values)[item, : len(data)][kept]

    clusters = tuple(group_codes([in_use(codes)])[0] for codes in encoded.clusters)
    sampling = Sampling(in_use(encoded.counts), in_use(encoded.weights), clusters, shared.sampling.weighted)
    if batch.template.surveyed and (design := batch.template.surveyed.read(data).design):
        sampling = replace(sampling, design=design.take(kept))
    sizes = batch.encoder.sizes(batch.reads, encoded.counts.shape[1])
    table = Table(batch.reads, tuple(map(in_use, encoded.arrays)), sizes, int(kept.sum()), batch.tuning.nodes)
    weights = sampling.counts * sampling.weights
    system = System(
        batch.program(encoded.counts.shape[1], batch.tuning.nodes), table, weights, weights * sampling.weights
    )
    sources = Sources(data if kept.all() else data.take(kept), shared.plan.derived, sampling=sampling)
    problem = Problem(data, kept, ~kept, sampling, shared.plan, sources, shared.compiler, table, system, None)
    residual, jacobian, scores = found.linearisation
    result = Estimate(problem, batch.template.options, found.theta[item])
    vars(result)["linearisation"] = Linearisation(residual[item], jacobian[item], in_use(scores))
    return result

"""One estimator's compiled fits of a chunk of data sets, with the structure that it found in the template."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from eqsolve._data.frame import Data
from eqsolve._data.padding import bucket, rounded_up
from eqsolve._data.reads import Read
from eqsolve._data.variants import gaps_among, looks_at_other_rows, without_refused_gaps
from eqsolve._equations.compiler import Compiler
from eqsolve._equations.program import Program
from eqsolve._errors import DataError, EqsolveError, collected_warnings
from eqsolve._inference.likelihood import TrueLikelihood
from eqsolve._jax.arrays import agree
from eqsolve._jax.functions import Function
from eqsolve._jax.recording import Recording
from eqsolve._jax.runtime import Workload
from eqsolve._simulation.compiled_fit import ChunkFits, CompiledFit, Density, Settings
from eqsolve._simulation.encoding import Encoder
from eqsolve._simulation.generators import Compiled, Drawn, Generated, host_lock, pooled
from eqsolve._simulation.template import COUNTS, Template
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.matched import are_matched_sets
from eqsolve._solve.problem import Problem, Tuning

# Fitting about so many numbers takes as long as compiling.
SPARE_NUMBERS = 8_000_000


class Sharing(NamedTuple):
    """A scenario may pad its `replicates` data sets from `n` to `larger`, to use another scenario's code."""

    n: int
    larger: int
    replicates: int


class _Inputs(NamedTuple):
    """If rows were split, `origins` has the row of its own data set that each came from.

    `problems` are the data sets' own, if a column had to learn from each.
    """

    values: Drawn | list[np.ndarray]
    lengths: np.ndarray
    rows: int
    origins: list[np.ndarray] | None = None
    problems: Sequence[Problem] = ()


def batch_for(template: Template, sharing: Sharing, *, resamples: bool, counts_units: bool) -> Batch | str:
    """The batch that fits the replicates together, or else the reason why each needs a plain fit."""
    problem, options = template.problem, template.as_pooled
    sets = problem.small_groups if are_matched_sets(problem.small_groups) and not template.surveyed else ()
    reasons = {
        "at= gives the estimates": options.at is not None,
        "optimizer= runs on the host": options.optimizer is not None,
        "with_values changes a term that each data set learns anew": problem.compiler.holds_statistics,
        "what is reported may jump as the parameters move": problem.plan.structure.reported.may_jump,
        "only a plain fit can tell which matched sets are the units": (
            sets and (problem.sampling.clusters or not sets[0].is_small.all())
        ),
        "cluster_correction= needs clusters": options.cluster_correction
        and not (sets or problem.sampling.clusters),
    }
    if reason := next((text for text, holds in reasons.items() if holds), None):
        return reason
    first = template.fit_if_needed()
    tuning = first.problem.tuning.for_others() if first else Tuning()
    if problem.system.program.has_steps and (not first or tuning.nodes):
        return "its steps need a fit of the first replicate, with exact averages, to start from"
    problem, likelihood = problem.tuned(Tuning(tuning.basis)), None
    if options.cov_type == "model":
        try:
            likelihood = TrueLikelihood(Estimate(problem, template.options, problem.plan.initial), "")
        except DataError:
            return "it has no true likelihood for the model-based variance"
    start = first.theta if first and tuning.arrays else problem.plan.initial
    reads = tuple(each.read for each in sets)
    return Batch(template, problem, tuning, start, likelihood, reads, sharing, resamples, counts_units)


class Batch:
    """Fits chunks of replicates with the plan of `problem`, each from `start`. See `batch_for`."""

    def __init__(
        self,
        template: Template,
        problem: Problem,
        tuning: Tuning,
        start: np.ndarray,
        likelihood: TrueLikelihood | None,
        matched_sets: tuple[Read, ...],
        sharing: Sharing,
        resamples: bool,
        counts_units: bool,
    ) -> None:
        self.template, self.problem, self.tuning, self._start = template, problem, tuning, start
        structure, options = problem.plan.structure, template.as_pooled
        self._density: tuple[TrueLikelihood, Compiler] | None = None
        if likelihood and structure.density:
            self._density = (
                likelihood,
                Compiler(replace(structure, blocks=(structure.density,)), problem.sources),
            )
        reads = [*self.reads, *(self._density[1].reads if self._density else ())]
        self.encoder = Encoder.learn(problem, options, tuple(dict.fromkeys(reads)), matched_sets)
        self.rows = self._rows(sharing)
        can_trace = isinstance(template.generator, Compiled) and not template.splits
        self._on_device = self._encoding_on_device(template.example) if can_trace else None
        # Otherwise each replicate that is resampled gets a problem of its own, as in a plain fit.
        is_special = (
            template.splits or self.encoder.is_stateful or structure.unit or tuning.arrays or matched_sets
        )
        self.settings = Settings(
            template.estimator._sees_masked_values,
            self._on_device,
            options.cov_type,
            options.cluster_correction,
            options.uses_t,
            in_full=resamples and not is_special and self.program().row_floats < self.rows,
            by_row=template.surveyed is not None,
            counts_units=counts_units,
        )
        views = [each.digest(structure.size) for each in (structure.reported, *structure.counted)]
        self._key = ("simulate", self.encoder.key, *views, tuple(problem.plan.stages), self.settings)

    def _rows(self, sharing: Sharing) -> int:
        shared = bucket(self.template.length * sharing.larger // sharing.n)
        spare = (shared - self.template.length) * sharing.replicates * self.program(shared).row_floats
        return shared if spare <= SPARE_NUMBERS else bucket(self.template.length)

    def _encoding_on_device(self, example: Mapping[str, ArrayLike]) -> str | None:
        """The digest of the derived columns' trace, if they have one that agrees with their host versions."""
        data, kept = Data.copy_of(example), np.arange(self.template.length)
        if self.encoder.drops_gaps or self.template.surveyed:
            kept = kept[self.problem.kept[: self.template.length]]
        if any(looks_at_other_rows(column, data.take(kept)) for column in self.encoder.columns if column):
            return None
        try:
            padded = _padding(self.rows, 0)(example)
            traced = Recording(self.encoder.on_device, padded, self.template.length)
            computed = self.program().compiled(("encode", traced.digest), traced.__call__)(
                padded, self.template.length
            )
            expected = self.encoder.on_host(data.take(kept), self._own_problems([data]))
        except Exception:  # any formula code that JAX cannot trace
            return None
        tolerance = 1e-10 if self.encoder.is_stateful else 1e-12
        is_same = agree([np.asarray(each)[kept] for each in computed], expected, tolerance)
        return traced.digest if is_same else None

    def _own_problems(self, parts: list[Data]) -> list[Problem]:
        """Code the formulas on each data set by itself, if any column is stateful. It needs `host_lock`."""
        if not self.encoder.is_stateful:
            return []
        with collected_warnings():
            problems = list(map(self.template.bind, parts))
        if not all(map(self.template.is_like, problems)):
            raise DataError("A data set has other parameters than the template.")
        return problems

    @property
    def reads(self) -> tuple[Read, ...]:
        return self.problem.compiler.reads

    def program(self, rows: int | None = None, nodes: int | None = None) -> Program:
        return self.problem.compiler.program(
            replace(self.encoder.table(self.reads, rows or self.rows), nodes=nodes)
        )

    def fit(self, drawn: Drawn, batch_size: int, stand_in: int = 0) -> ChunkFits | None:
        """The statistics and each replicate's flags, or None if the chunk cannot be encoded."""
        if not self.template.surveyed:
            inputs = self._inputs(drawn, batch_size, None)
            return inputs and self._solved(inputs, stand_in)
        with host_lock:
            samples = [
                self.template.surveyed.sampled(self.template.columns(drawn, at)) for at in range(batch_size)
            ]
        inputs = self._inputs(drawn, batch_size, [each.weights for each in samples])
        return inputs and self.template.surveyed.finished(
            self._solved(inputs, stand_in), samples, inputs.origins
        )

    def _inputs(self, drawn: Drawn, batch_size: int, weights: list[np.ndarray] | None) -> _Inputs | None:
        if self._on_device:
            return self._as_drawn(drawn, batch_size, weights)
        # The user's columns need not be safe in threads.
        with host_lock:
            return self._from_host(drawn, batch_size, weights)

    def _solved(self, inputs: _Inputs, stand_in: int) -> ChunkFits:
        plan, density = self.problem.plan, None
        program, exact = self.program(inputs.rows, self.tuning.nodes), self.program(inputs.rows)
        if self._density:
            likelihood, compiler = self._density
            density = Density(
                likelihood, compiler.program(self.encoder.table(compiler.reads, inputs.rows)), compiler.reads
            )
        fit = CompiledFit(
            program, exact, self.reads, density, plan, self.encoder, self.template.options, self.settings
        )
        found = program.compiled(
            (self._key, density and density.program), fit.chunk, workload=program.in_batch
        )(inputs.values, inputs.lengths, self._start, self.tuning.arrays, stand_in)
        return jax.tree.map(np.array, found)._replace(problems=inputs.problems)

    def _as_drawn(self, drawn: Drawn, batch_size: int, weights: list[np.ndarray] | None) -> _Inputs:
        """A survey's `weights` join each data set as a column."""
        if weights:
            drawn = {**cast(Generated, drawn), str(self.encoder.weights): np.stack(weights)}
        padded = drawn if self.rows == self.template.length else _padding(self.rows, 1)(drawn)
        return _Inputs(padded, np.full(batch_size, self.template.length), self.rows)

    def _from_host(self, drawn: Drawn, batch_size: int, weights: list[np.ndarray] | None) -> _Inputs | None:
        parts, own_rows = [self.template.columns(drawn, item) for item in range(batch_size)], None
        for part, each in zip(parts, weights, strict=True) if weights else ():
            part[str(self.encoder.weights)] = each
        lengths = np.array([np.shape(next(iter(part.values())))[0] for part in parts])
        try:
            data = pooled(parts)
            if self.template.splits:
                data, origins = self.template.split(data)
                item, starts = (
                    np.repeat(np.arange(batch_size), lengths)[origins],
                    np.cumsum(lengths) - lengths,
                )
                lengths = np.bincount(item)
                own_rows = np.split(origins - starts[item], np.cumsum(lengths)[:-1])
            own = (
                self._own_problems([Data.copy_of(part) for part in parts]) if self.encoder.is_stateful else []
            )
            computed = self._on_host(data, own)
        except EqsolveError:
            return None
        rows = self.rows if lengths.max() <= self.rows else rounded_up(int(lengths.max()))
        index = (np.cumsum(lengths) - lengths)[:, None] + np.minimum(np.arange(rows), lengths[:, None] - 1)
        return _Inputs([each[index] for each in computed], lengths, rows, own_rows, own)

    def _on_host(self, data: Data, own: list[Problem]) -> list[np.ndarray]:
        """The encoded columns, with NaN in rows that count nobody, are outside a domain, or are dropped."""
        kept = np.asarray(data[COUNTS]) > 0 if self.template.splits else np.ones(len(data), bool)
        if self.template.surveyed:
            kept &= np.asarray(data[self.encoder.weights]) > 0

        def encoded(kept: np.ndarray) -> list[np.ndarray]:
            with gaps_among(kept):
                return self.encoder.on_host(data, own, kept)

        return without_refused_gaps(encoded, kept, drops=self.encoder.drops_gaps)[0]


@functools.lru_cache(maxsize=32)
def _padding(rows: int, axis: int) -> Function:
    """Repeats the last row of each column, up to `rows`."""

    def padded(column: jax.Array) -> jax.Array:
        last = jax.lax.slice_in_dim(column, -1, None, axis=axis)
        shape = (*column.shape[:axis], rows - column.shape[axis], *column.shape[axis + 1 :])
        return jnp.concatenate([column, jnp.broadcast_to(last, shape)], axis)

    return Function(functools.partial(jax.tree.map, padded), Workload.SINGLE)

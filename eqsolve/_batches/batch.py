"""One estimator's compiled fits of a chunk of data sets, with the structure that it found in the template."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._batches.compiled_fit import ChunkFits, CompiledFit, Density, Settings
from eqsolve._batches.data_sets import Drawn, Generated
from eqsolve._batches.device_coding import DeviceCoding, Example, device_coding, variables_of
from eqsolve._batches.encoding import Encoder
from eqsolve._batches.screening import Screening
from eqsolve._batches.surveyed import WEIGHTS
from eqsolve._batches.template import COUNTS, Template
from eqsolve._batches.testing import Testing
from eqsolve._data.frame import Data, is_numeric
from eqsolve._data.padding import bucket, rounded_up
from eqsolve._data.reads import Read
from eqsolve._data.variants import gaps_among, without_refused_gaps
from eqsolve._equations.program import Program
from eqsolve._errors import DataError, EqsolveError, collected_warnings, host_lock
from eqsolve._inference.distributions import critical_table
from eqsolve._inference.inversion import Inversion, constraints_of
from eqsolve._inference.likelihood import TrueLikelihood
from eqsolve._jax.arrays import OnDevices
from eqsolve._jax.functions import Function
from eqsolve._jax.runtime import Workload, platform
from eqsolve._replicates.runner import batch_size_for
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.matched import are_matched_sets
from eqsolve._solve.options import FitOptions
from eqsolve._solve.problem import Problem, Tuning

# Fitting about so many numbers takes as long as compiling.
SPARE_NUMBERS = 8_000_000
# And so does learning so many data sets' knots and statistics on the host.
_REPAYS_CODING = 200


class Sharing(NamedTuple):
    """A scenario may pad its `replicates` data sets from `n` to `larger`, to use another scenario's code."""

    n: int
    larger: int
    replicates: int


class Intervals(NamedTuple):
    """For any score or profile intervals: their level, and whether each value is also tested against 0."""

    alpha: float = 0.05
    tests_zero: bool = False


class _Inputs(NamedTuple):
    """If rows were split, `origins` has the row of its own data set that each came from.

    `problems` are the data sets' own, if a column had to learn from each. Others stand in for those
    `left_out`.
    """

    values: Drawn | list[np.ndarray]
    lengths: np.ndarray
    rows: int
    origins: list[np.ndarray] | None = None
    problems: Sequence[Problem] = ()
    left_out: np.ndarray | bool = False


def data_sets_in_a_chunk(rows: int) -> int:
    """A processor gains nothing from more than a few hundred, but an accelerator needs thousands."""
    return batch_size_for(2 * rows, most=256 if platform() == "cpu" else 1 << 14)


def obstacles(problem: Problem, options: FitOptions) -> dict[str, object]:
    """Each thing that no compiled fit can do, with its remedy, and whether this fit needs it."""
    return {
        "at= gives the estimates. Leave it out, or hold parameters with fixed=": options.at is not None,
        "optimizer= runs on the host. Leave it out, and give the estimator start=": options.optimizer,
        "what is reported may jump as the parameters move. Report the parameters themselves": (
            problem.plan.structure.reported.may_jump
        ),
        "cluster_correction= needs clusters. Leave it out": options.cluster_correction
        and not (problem.sampling.clusters or are_matched_sets(problem.small_groups)),
        "it has no true likelihood of independent subjects for the model-based variance. Use the sandwich": (
            options.cov_type == "model" and not _has_true_likelihood(problem, options)
        ),
    }


def _has_true_likelihood(problem: Problem, options: FitOptions) -> bool:
    try:
        return bool(TrueLikelihood(Estimate(problem, options, problem.plan.initial), ""))
    except DataError:
        return False


def batch_for(
    template: Template,
    sharing: Sharing,
    testing: Testing,
    intervals: Intervals,
    *,
    resamples: bool,
    counts_units: bool,
    reviews: bool,
) -> Batch | str:
    """The batch that fits the replicates together, or else why each needs a plain fit, and the remedy."""
    problem, options = template.problem, template.as_pooled
    sets = problem.small_groups if are_matched_sets(problem.small_groups) and not template.surveyed else ()
    reasons = {
        **obstacles(problem, options),
        "with_values changes a term that each data set learns anew. Write its centre or knots as numbers": (
            problem.compiler.holds_statistics
        ),
        "the matched sets are not simply the units. Keep to small strata, without cluster=": (
            sets and (problem.sampling.clusters or not sets[0].is_small.all())
        ),
        "its rows are split or subset, and so are not its periods. Give each period one row, and no more": (
            options.cov_type == "HAC" and template.splits
        ),
        "a survey's design is added up on the host, where no interval can be inverted. Leave interval= out": (
            template.surveyed and template.options.interval != "wald"
        ),
    }
    if reason := next((text for text, holds in reasons.items() if holds), None):
        return reason
    first = template.fit_if_needed()
    tuning = first.problem.tuning.for_others() if first else Tuning()
    if problem.needs_tuning and (not first or tuning.nodes):
        return (
            "its steps need a fit of the first data set, with exact "
            "averages, to start from. Leave out any smooth_in=, or use more data"
        )
    problem = problem.tuned(tuning.coordinates_only())
    start = first.theta if first and tuning.arrays else problem.plan.initial
    reads = tuple(each.read for each in sets)
    screening = _screening_for(template, problem) if reviews else None
    return Batch(
        template,
        problem,
        tuning,
        start,
        screening,
        reads,
        sharing,
        testing,
        intervals,
        resamples,
        counts_units,
    )


def _screening_for(template: Template, problem: Problem) -> Screening | None:
    """None if every fit must be reviewed."""
    kind, sampling = template.estimator.fit_class, problem.sampling
    owners = [
        next(each for each in kind.__mro__ if name in vars(each))
        for name in ("screens", "review", "interval_source")
    ]
    # A subclass with checks of its own is not covered by the screens that it inherits.
    if not all(issubclass(owners[0], each) for each in owners):
        return None
    screens = template.estimator._result(Estimate(problem, template.options, problem.plan.initial)).screens()
    is_weighted = sampling.weighted or template.as_pooled.freq_weights or template.estimator._inner_steps
    if screens is None or (
        screens and (is_weighted or problem.plan.structure.unit or len(sampling.clusters) > 1)
    ):
        return None
    new = [each for screen in screens for each in screen.columns.values() if each not in problem.plan.derived]
    return None if any(each.stateful for each in new) else Screening(screens, problem)


class Batch:
    """Fits chunks of replicates with the plan of `problem`, each from `start`. See `batch_for`."""

    def __init__(
        self,
        template: Template,
        problem: Problem,
        tuning: Tuning,
        start: np.ndarray,
        screening: Screening | None,
        matched_sets: tuple[Read, ...],
        sharing: Sharing,
        testing: Testing,
        intervals: Intervals,
        resamples: bool,
        counts_units: bool,
    ) -> None:
        self.template, self.problem, self.tuning, self._start = template, problem, tuning, start
        structure, options = problem.plan.structure, template.as_pooled
        needs_density = options.cov_type == "model" or options.interval == "profile"
        self._density = Density(problem, options) if needs_density else None
        self._inversion: Inversion | None = None
        self._critical: np.ndarray | None = None
        if options.interval != "wald":
            constraints = constraints_of(structure.reported, structure.natural)
            self._inversion = Inversion(
                options.interval, structure.reported, constraints, intervals.tests_zero
            )
            self._critical = critical_table(intervals.alpha)
        self._screening = screening
        reads = [read for each in (self, self._density, screening) if each for read in each.reads]
        pooled = replace(problem, sources=screening.sources) if screening else problem
        self.encoder = Encoder.learn(pooled, options, tuple(dict.fromkeys(reads)), matched_sets)
        self.rows = self._rows(sharing)
        self._coding = self._device_coding(sharing.replicates)
        self._constants = OnDevices(self._coding and self._coding.constants)
        # Otherwise each replicate that is resampled gets a problem of its own, as in a plain fit.
        is_special = (
            template.splits or self.encoder.is_stateful or structure.unit or tuning.arrays or matched_sets
        )
        tested = bool(testing.names) and not template.options.refits
        is_untuned = tuning.is_empty and not template.surveyed
        self._testing, self._is_in_theta = testing, tuning.keeps_theta and not template.surveyed
        self.settings = Settings(
            template.estimator._sees_masked_values,
            self._coding.digest if self._coding else None,
            options.of_covariance(),
            in_full=resamples and not is_special and self.program().row_floats < self.rows,
            by_row=template.surveyed is not None,
            counts_units=counts_units,
            tested=tested,
            nulls=testing.nulls if tested and is_untuned else (),
            intervals=self._inversion and self._inversion.key(structure.size),
            contrasts=testing.key if options.small_sample else None,
        )
        views = [each.digest(structure.size) for each in (structure.reported, *structure.counted)]
        self._key = ("simulate", self.encoder.key, *views, tuple(problem.plan.stages), self.settings)

    def _rows(self, sharing: Sharing) -> int:
        if self.template.data_sets.constant:
            return self.template.length
        shared = bucket(self.template.length * sharing.larger // sharing.n)
        spare = (shared - self.template.length) * sharing.replicates * self.program(shared).row_floats
        return shared if spare <= SPARE_NUMBERS else bucket(self.template.length)

    def _device_coding(self, replicates: int) -> DeviceCoding | None:
        """For data sets from the host, it pays only if they share columns, or many are each coded apart."""
        template, encoder, constant = self.template, self.encoder, self.template.data_sets.constant
        if template.splits or not (
            template.data_sets.is_traced or constant or (encoder.is_stateful and replicates >= _REPAYS_CODING)
        ):
            return None
        data, kept = Data.copy_of(template.example), np.arange(template.length)
        if encoder.drops_gaps or template.surveyed:
            kept = kept[self.problem.kept[: template.length]]
        varying = {name: data[name] for name in data.names if not (constant and name in constant.names)}
        if not all(map(is_numeric, varying.values())):
            return None
        try:
            own = self._own_problems([data])
            expected = encoder.on_host(data.take(kept), own)
            known = [
                None
                if not constant or varying.keys() & set(names)
                else self._on_host(encoder.only(at), data, own)[0]
                for at, names in enumerate(variables_of(encoder))
            ]
        except EqsolveError:
            return None
        padded = self._padded({str(name): np.asarray(each) for name, each in varying.items()}, 0)
        return device_coding(encoder, self.program(), Example(data, padded, kept, expected), known)

    def _padded(self, columns: Any, axis: int) -> Any:
        return columns if self.rows == self.template.length else _padding(self.rows, axis)(columns)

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

    def pvalues(self, found: ChunkFits) -> np.ndarray:
        """For each replicate and test, with NaN where it needs a plain fit."""
        if self.template.options.refits:
            found = found._replace(covariance=None)
        return self._testing.of_batch(found, len(self.encoder.clusters) == 2, self._is_in_theta)

    def _inputs(self, drawn: Drawn, batch_size: int, weights: list[np.ndarray] | None) -> _Inputs | None:
        """A survey's `weights` join each data set as a column."""
        if self._coding and (columns := self._stacked(drawn)):
            columns = {**columns, WEIGHTS: np.stack(weights)} if weights else columns
            return _Inputs(self._padded(columns, 1), np.full(batch_size, self.template.length), self.rows)
        # The user's columns need not be safe in threads.
        with host_lock:
            if inputs := self._from_host(drawn, range(batch_size), weights):
                return inputs
            # A data set that cannot be coded gives its place to one that can, and gets a plain fit.
            usable = np.array([bool(self._from_host(drawn, [item], weights)) for item in range(batch_size)])
            items = np.where(usable, np.arange(batch_size), usable.argmax()).tolist()
            inputs = self._from_host(drawn, items, weights) if usable.any() else None
            return inputs and inputs._replace(left_out=~usable)

    def _stacked(self, drawn: Drawn) -> Generated | None:
        columns = self.template.data_sets.stacked(drawn)
        is_like = columns and {np.shape(each)[1] for each in jax.tree.leaves(columns)} == {
            self.template.length
        }
        return columns if is_like else None

    def _solved(self, inputs: _Inputs, stand_in: int) -> ChunkFits:
        program, exact = self.program(inputs.rows, self.tuning.nodes), self.program(inputs.rows)
        fit = CompiledFit(
            program,
            exact,
            self.reads,
            self._density,
            self._screening,
            self.problem.plan,
            self.encoder,
            self._coding,
            self.template.options,
            self.settings,
            self._inversion,
            self._testing.contrasts,
        )
        key = (
            self._key,
            self._density and self._density.program(self.encoder, inputs.rows),
            self._screening and self._screening.key(self.encoder, inputs.rows, program.size),
        )
        found = program.compiled(key, fit.chunk, workload=program.in_batch)(
            inputs.values,
            inputs.lengths,
            self._constants.here(),
            self._start,
            self.tuning.arrays,
            stand_in,
            self._critical,
        )
        return found._replace(irregular=found.irregular | inputs.left_out, problems=inputs.problems)

    def _from_host(
        self, drawn: Drawn, items: Sequence[int], weights: list[np.ndarray] | None
    ) -> _Inputs | None:
        template, own_rows, own = self.template, None, []
        try:
            data = template.data_sets.pooled(drawn, items, template.estimator._sees_masked_values)
            assert data.pooled is not None
            lengths = np.bincount(data.pooled)
            if weights:
                data = data.with_columns({WEIGHTS: np.concatenate([weights[item] for item in items])})
            if template.splits:
                starts = np.cumsum(lengths) - lengths
                data, origins = template.split(data)
                assert data.pooled is not None
                lengths = np.bincount(data.pooled)
                own_rows = np.split(origins - starts[data.pooled], np.cumsum(lengths)[:-1])
            if self.encoder.is_stateful:
                own = self._own_problems([Data.copy_of(template.columns(drawn, item)) for item in items])
            computed = self._on_host(self.encoder, data, own)
        except EqsolveError:
            return None
        rows = self.rows if lengths.max() <= self.rows else rounded_up(int(lengths.max()))
        index = (np.cumsum(lengths) - lengths)[:, None] + np.minimum(np.arange(rows), lengths[:, None] - 1)
        return _Inputs([each[index] for each in computed], lengths, rows, own_rows, own)

    def _on_host(self, encoder: Encoder, data: Data, own: list[Problem]) -> list[np.ndarray]:
        """The encoded columns, with NaN in rows that count nobody, are outside a domain, or are dropped."""
        kept = np.asarray(data[COUNTS]) > 0 if self.template.splits else np.ones(len(data), bool)
        if self.template.surveyed:
            kept &= np.asarray(data[self.encoder.weights]) > 0

        def encoded(kept: np.ndarray) -> list[np.ndarray]:
            with gaps_among(kept):
                return encoder.on_host(data, own, kept)

        return without_refused_gaps(encoded, kept, drops=self.encoder.drops_gaps)[0]


@functools.lru_cache(maxsize=32)
def _padding(rows: int, axis: int) -> Function:
    """Repeats the last row of each column, up to `rows`."""

    def padded(column: jax.Array) -> jax.Array:
        last = jax.lax.slice_in_dim(column, -1, None, axis=axis)
        shape = (*column.shape[:axis], rows - column.shape[axis], *column.shape[axis + 1 :])
        return jnp.concatenate([column, jnp.broadcast_to(last, shape)], axis)

    return Function(functools.partial(jax.tree.map, padded), Workload.SINGLE)

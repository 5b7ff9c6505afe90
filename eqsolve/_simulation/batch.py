"""One estimator's compiled fits of a chunk of data sets, with the structure that it found in a pilot."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from eqsolve._data.frame import Data
from eqsolve._data.reads import Read
from eqsolve._data.table import bucket, snug
from eqsolve._data.variants import gaps_among, looks_at_other_rows, without_refused_gaps
from eqsolve._equations.compiler import Compiler
from eqsolve._equations.fingerprint import cache_key
from eqsolve._equations.program import Program
from eqsolve._errors import DataError, EqsolveError, collected_warnings
from eqsolve._estimators.base import Estimator
from eqsolve._formulas.parsing import ADDED
from eqsolve._inference.likelihood import TrueLikelihood
from eqsolve._jax.functions import Function
from eqsolve._jax.recording import Recording
from eqsolve._jax.runtime import Workload
from eqsolve._jax.steps import Smoothing
from eqsolve._simulation.compiled_fit import CompiledFit, Information, Lanes, Settings
from eqsolve._simulation.encoding import Encoder
from eqsolve._simulation.generators import Compiled, Drawn, Generated, OnHost, host_lock, pooled, reveal
from eqsolve._simulation.rebinding import Rebinder
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.fitting import bind, estimate
from eqsolve._solve.matched import are_matched_sets
from eqsolve._solve.options import FitOptions
from eqsolve._solve.problem import Problem
from eqsolve._solve.rebasing import is_nearly_collinear

if TYPE_CHECKING:
    from eqsolve._simulation.surveyed import Surveyed

_COUNTS = f"{ADDED}subjects in the row"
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


class Batch:
    """`pilot` is the estimator bound to the first replicates, pooled. Its fits need `compiles`."""

    def __init__(
        self,
        estimator: Estimator,
        generator: Compiled | OnHost,
        pilot: list[Generated],
        sharing: Sharing,
        *,
        resamples: bool,
        counts_units: bool,
    ) -> None:
        self.estimator, self.generator = estimator, generator
        self.options = options = estimator._options({})
        self.counts_units = counts_units
        parts: list[Mapping[str, ArrayLike]] = [reveal(each, estimator._sees_masked_values) for each in pilot]
        as_given = Data.copy_of(parts[0])
        if options.survey is not None:
            from eqsolve._simulation import surveyed

            options, parts = surveyed.as_weighted(estimator, options, parts)
        first, everyone = Data.copy_of(parts[0]), pooled(parts)
        options = replace(options, missing=estimator._missing(everyone, options.missing))
        self.splits = estimator._whole_split(everyone) is not None
        if self.splits:
            first, everyone = self._split(first)[0], self._split(everyone)[0]
            options = replace(options, freq_weights=_COUNTS)
        self.length, self.pilot = len(first), bind(estimator, everyone, options)
        self.bind = Rebinder(estimator, self.options, self.pilot, as_given)
        self.surveyed: Surveyed | None = None
        if self.options.survey is not None:
            self.surveyed = surveyed.Surveyed.of(estimator, self.options, self.pilot, parts)
        self._covariance = FitOptions(
            cov_type=options.cov_type, cluster_correction=options.cluster_correction, use_t=options.uses_t
        )
        self.compiles = (
            options.at is None and options.optimizer is None and not self.pilot.compiler.holds_statistics
        )
        sets = self._matched_sets()
        self.compiles &= sets is not None and not self.pilot.plan.structure.reported.may_jump
        if not self.compiles:
            return
        self.initial = self.pilot.plan.initial
        self.smoothing: Smoothing | None = None
        self.nodes = self._follow_a_plain_fit(parts[0])
        if self.pilot.system.program.has_steps and (self.smoothing is None or self.nodes):
            self.compiles = False
            return
        self._likelihood: tuple[Compiler, TrueLikelihood] | None = None
        if options.cov_type == "model":
            self._likelihood = self._true_likelihood()
            self.compiles = self._likelihood is not None
        reads = [*self.pilot.compiler.reads, *(self._likelihood[0].reads if self._likelihood else ())]
        self.encoder = Encoder.learn(self.pilot, options, tuple(dict.fromkeys(reads)), sets or ())
        self.rows = self._rows(sharing)
        self._on_device = (
            self._encoding_on_device(parts[0])
            if isinstance(generator, Compiled) and not self.splits
            else None
        )
        # Otherwise each replicate that is resampled gets a problem of its own, as in a plain fit.
        is_special = self.splits or self.encoder.is_stateful or self.encoder.shelves or self.smoothing
        is_plain = not (is_special or sets) and self.program().row_floats < self.rows
        self.in_full = resamples and is_plain
        # A plain fit refuses that, with the reason.
        self.compiles &= bool(self.encoder.clusters) or not options.cluster_correction

    def _matched_sets(self) -> tuple[Read, ...] | None:
        """The small strata that are the clusters, or None if it takes a plain fit to find them."""
        groups = self.pilot.small_groups
        if self.surveyed or not are_matched_sets(groups):
            return ()
        return (groups[0].read,) if groups[0].is_small.all() and not self.pilot.sampling.clusters else None

    def _split(self, data: Data) -> tuple[Data, np.ndarray]:
        """The rows by outcome, with their counts as a column, and the row that each came from."""
        split = self.estimator._whole_split(data)
        assert split is not None
        counts = split.counts * (
            np.asarray(split.data[str(self.options.freq_weights)], float) if self.options.freq_weights else 1
        )
        return split.data.with_columns({_COUNTS: counts}), split.rows

    def _follow_a_plain_fit(self, example: Mapping[str, ArrayLike]) -> int | None:
        """Take any basis that a plain fit of the first replicate needs, and give its interpolation.

        With steps, every replicate also starts from that fit.
        """
        table, plan = self.pilot.table, self.pilot.plan
        values = [
            a.reshape(table.rows, -1)
            for r, a in zip(table.reads, table.arrays, strict=True)
            if r.kind == "value"
        ]
        is_needed = self.pilot.system.program.has_steps or self.pilot.compiler.node_counts(self.pilot.sources)
        if not is_needed and not is_nearly_collinear(np.hstack([np.ones((table.rows, 1)), *values])):
            return None
        with collected_warnings(), suppress(EqsolveError):
            found = estimate(self.estimator, Data.copy_of(example), self.options)
            problem = found.problem
            if problem.plan.structure.natural.labels == plan.structure.natural.labels:
                self.pilot = self.pilot.in_basis(problem.plan.basis) if problem.plan.basis else self.pilot
                self.initial = self.pilot.plan.initial
                if smoothing := problem.table.smoothing:
                    self.initial, self.smoothing = found.theta, smoothing._replace(widening=np.ones(()))
            return problem.table.nodes
        return None

    def _true_likelihood(self) -> tuple[Compiler, TrueLikelihood] | None:
        """None if there is none, which every plain fit will then report."""
        structure = self.pilot.plan.structure
        try:
            likelihood = TrueLikelihood(Estimate(self.pilot, self.options, self.pilot.plan.initial), "")
        except DataError:
            return None
        assert structure.density
        return Compiler(replace(structure, blocks=(structure.density,)), self.pilot.sources), likelihood

    def _rows(self, sharing: Sharing) -> int:
        shared = bucket(self.length * sharing.larger // sharing.n)
        spare = (shared - self.length) * sharing.replicates * self.program(shared).row_floats
        return shared if spare <= SPARE_NUMBERS else bucket(self.length)

    def _encoding_on_device(self, example: Mapping[str, ArrayLike]) -> str | None:
        """The digest of the derived columns' trace, if they have one that agrees with their host versions."""
        data, kept = Data.copy_of(example), np.arange(self.length)
        if self.encoder.drops_gaps or self.surveyed:
            kept = kept[self.pilot.kept[: self.length]]
        if any(looks_at_other_rows(column, data.take(kept)) for column in self.encoder.columns if column):
            return None
        try:
            padded = _padding(self.rows, 0)(example)
            traced = Recording(self.encoder.on_device, padded, self.length)
            computed = self.program().compiled(("encode", traced.digest), traced.__call__)(
                padded, self.length
            )
            expected = self.encoder.on_host(data.take(kept), self._own_problems([data]))
        except Exception:  # any formula code that JAX cannot trace
            return None
        tolerance = 1e-10 if self.encoder.is_stateful else 1e-12
        for found, each in zip(computed, expected, strict=True):
            found, size = np.asarray(found)[kept], np.abs(np.nan_to_num(each)).max(axis=0)
            if found.shape != each.shape or not np.allclose(
                found, each, tolerance, tolerance * size / 100, equal_nan=True
            ):
                return None
        return traced.digest

    def _own_problems(self, parts: list[Data]) -> list[Problem]:
        """If any column is stateful, each data set with its formulas coded on itself. Needs `host_lock`."""
        if not self.encoder.is_stateful:
            return []
        with collected_warnings():
            problems = list(map(self.bind, parts))
        if not all(map(self.is_like_pilot, problems)):
            raise DataError("A data set has other parameters than the pilot.")
        return problems

    def is_like_pilot(self, problem: Problem) -> bool:
        own, pilot = problem.plan, self.pilot.plan
        return (own.structure.natural.labels, own.structure.size, list(map(type, own.derived))) == (
            pilot.structure.natural.labels,
            pilot.structure.size,
            list(map(type, pilot.derived)),
        )

    @property
    def reads(self) -> tuple[Read, ...]:
        return self.pilot.compiler.reads

    def program(self, rows: int | None = None, nodes: int | None = None) -> Program:
        return self.pilot.compiler.program(
            replace(self.encoder.table(self.reads, rows or self.rows), nodes=nodes)
        )

    def fit(self, drawn: Drawn, lanes: int, stand_in: int = 0) -> Lanes[np.ndarray] | None:
        """The statistics and each replicate's flags, or None if the chunk cannot be encoded."""
        if not self.surveyed:
            inputs = self._inputs(drawn, lanes, None)
            return inputs and self._solved(inputs, stand_in)
        with host_lock:
            samples = [self.surveyed.sampled(self.columns(drawn, at)) for at in range(lanes)]
        inputs = self._inputs(drawn, lanes, [each.weights for each in samples])
        return inputs and self.surveyed.finished(self._solved(inputs, stand_in), samples, inputs.origins)

    def _inputs(self, drawn: Drawn, lanes: int, weights: list[np.ndarray] | None) -> _Inputs | None:
        if self._on_device:
            return self._as_drawn(drawn, lanes, weights)
        # Formulas and pandas change the warning filters, on which another chunk's checks may be counting.
        with host_lock:
            return self._from_host(drawn, lanes, weights)

    def columns(self, drawn: Drawn, lane: int) -> dict[str, ArrayLike]:
        """One data set, as the estimator sees it."""
        return reveal(self.generator.split(drawn, lane), self.estimator._sees_masked_values)

    def _solved(self, inputs: _Inputs, stand_in: int) -> Lanes[np.ndarray]:
        plan, information = self.pilot.plan, None
        program, exact = self.program(inputs.rows, self.nodes), self.program(inputs.rows)
        if self._likelihood:
            compiler, likelihood = self._likelihood
            density = compiler.program(self.encoder.table(compiler.reads, inputs.rows))
            information = Information(
                density, compiler.reads, np.array(likelihood.free), likelihood.informative
            )
        settings = Settings(
            self.estimator._sees_masked_values,
            self._on_device,
            self._covariance,
            self.in_full,
            self.surveyed is not None,
            self.counts_units,
        )
        key = ("simulate", self._key, tuple(plan.stages), settings, information and information.program)
        fit = CompiledFit(program, exact, self.reads, information, plan, self.encoder, settings)
        found = program.compiled(key, fit.chunk, workload=program.in_batch)(
            inputs.values, inputs.lengths, self.initial, self.smoothing, stand_in
        )
        return jax.tree.map(np.array, found)._replace(problems=inputs.problems)

    @functools.cached_property
    def _key(self) -> object:
        structure = self.pilot.plan.structure
        return cache_key((replace(self.encoder, columns=()), structure.reported.function, structure.counted))

    def _as_drawn(self, drawn: Drawn, lanes: int, weights: list[np.ndarray] | None) -> _Inputs:
        """A survey's `weights` join each data set as a column."""
        if weights:
            drawn = {**cast(Generated, drawn), str(self.encoder.weights): np.stack(weights)}
        padded = drawn if self.rows == self.length else _padding(self.rows, 1)(drawn)
        return _Inputs(padded, np.full(lanes, self.length), self.rows)

    def _from_host(self, drawn: Drawn, lanes: int, weights: list[np.ndarray] | None) -> _Inputs | None:
        parts, own_rows = [self.columns(drawn, lane) for lane in range(lanes)], None
        for part, each in zip(parts, weights, strict=True) if weights else ():
            part[str(self.encoder.weights)] = each
        lengths = np.array([np.shape(next(iter(part.values())))[0] for part in parts])
        try:
            data = pooled(parts)
            if self.splits:
                data, origins = self._split(data)
                lane, starts = np.repeat(np.arange(lanes), lengths)[origins], np.cumsum(lengths) - lengths
                lengths = np.bincount(lane)
                own_rows = np.split(origins - starts[lane], np.cumsum(lengths)[:-1])
            own = (
                self._own_problems([Data.copy_of(part) for part in parts]) if self.encoder.is_stateful else []
            )
            computed = self._on_host(data, own)
        except EqsolveError:
            return None
        rows = self.rows if lengths.max() <= self.rows else snug(int(lengths.max()))
        index = (np.cumsum(lengths) - lengths)[:, None] + np.minimum(np.arange(rows), lengths[:, None] - 1)
        return _Inputs([each[index] for each in computed], lengths, rows, own_rows, own)

    def _on_host(self, data: Data, own: list[Problem]) -> list[np.ndarray]:
        """With NaN in the rows that count nobody, are outside a domain, or are dropped for their gaps."""
        kept = np.asarray(data[_COUNTS]) > 0 if self.splits else np.ones(len(data), bool)
        if self.surveyed:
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

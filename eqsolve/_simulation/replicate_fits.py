"""One estimator applied to chunks of simulated data sets."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eqsolve._data.frame import Data
from eqsolve._data.table import snug
from eqsolve._equations.fingerprint import cache_key
from eqsolve._equations.plan import Kind
from eqsolve._equations.program import Program
from eqsolve._errors import (
    ConvergenceError,
    DataError,
    EqsolveError,
    EqsolveWarning,
    EquationOrderError,
    LocalTotalError,
    NotSmoothError,
    StandInError,
)
from eqsolve._estimators.base import Estimator
from eqsolve._inference.small_samples import few_clusters
from eqsolve._jax.recording import Recording
from eqsolve._replicates.checkpoint import digest
from eqsolve._replicates.job import Witness
from eqsolve._replicates.runner import Running
from eqsolve._replicates.store import Chunk, cause_of
from eqsolve._resampling.refitter import first_messages
from eqsolve._resampling.schemes import Resampling
from eqsolve._results.bootstrapping import resample
from eqsolve._simulation.compiled_fit import CompiledFit, Lanes, Settings, counted_subjects_twice
from eqsolve._simulation.encoding import Encoder
from eqsolve._simulation.generators import Compiled, Drawn, Generated, OnHost, host_lock, pooled, reveal
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.fitting import bind, estimate
from eqsolve._solve.options import FitOptions
from eqsolve._solve.rebasing import is_nearly_collinear

# Each replicate's results have these rows, then the others if it is bootstrapped.
STATISTICS = ("estimate", "std_error", "df")
BOOTSTRAP_STATISTICS = ("bootstrap_se", "bootstrap_lower", "bootstrap_upper", "bootstrap_failed")
_COUNTS = "subjects in the row"
_FAULTS_OF_THE_FUNCTION = (NotSmoothError, StandInError, EquationOrderError, LocalTotalError)


@dataclass(frozen=True)
class Nested:
    """A bootstrap inside each replicate."""

    replicates: int
    interval: str
    alpha: float
    options: dict[str, Any]


class _Plain(NamedTuple):
    """One replicate's statistics, which are NaN if it failed for some `cause`, and its first warning."""

    values: np.ndarray | float = np.nan
    cause: str | None = None
    warning: str | None = None


class ReplicateFits:
    """The structure comes from `pilot`, the first replicates pooled. The fits run compiled where they can.

    A replicate that the compiled code cannot settle, and any estimator that it cannot express, gets a plain
    fit.
    """

    def __init__(
        self,
        estimator: Estimator,
        generator: Compiled | OnHost,
        pilot: list[Generated],
        nested: Nested | None,
        uncorrected: bool,
    ) -> None:
        self.uncorrected, self.grows_with_sample = uncorrected, False
        self.estimator, self.generator, self.nested = estimator, generator, nested
        self.options, self.unmasked = estimator._options({}), estimator._sees_masked_values
        options = self.options
        ways = options.cluster if isinstance(options.cluster, list | tuple) else [options.cluster]
        if not all(isinstance(name, str | None) for name in (options.weights, options.freq_weights, *ways)):
            raise DataError(
                "In a simulation, weights and clusters must be names of generated columns, not arrays."
            )
        parts = [reveal(columns, self.unmasked) for columns in pilot]
        first, everyone = Data.copy_of(parts[0]), pooled(parts)
        self.splits = estimator._split(everyone) is not None
        if self.splits:
            first, everyone, options = (
                self._split(first)[0],
                self._split(everyone)[0],
                replace(options, freq_weights=_COUNTS),
            )
        self.rows, self.pilot = len(first), bind(estimator, everyone, options)
        self.plan = self.pilot.plan
        self.labels = self.plan.structure.reported.labels
        self.compiles = not (
            nested
            or options.cov_type not in ("HC0", "HC1")
            or len(self.pilot.sampling.clusters) > 1
            or options.at is not None
            or options.optimizer is not None
            or any(column.stateful for column in self.plan.derived)
        )
        if self.compiles:
            self.encoder = Encoder.learn(self.pilot, options)
            self.nodes = self._follow_a_plain_fit(parts[0])
            self._on_device: str | None = None
            if isinstance(generator, Compiled) and not self.splits:
                self._on_device = self._encoding_on_device(parts[0])

    def _split(self, data: Data) -> tuple[Data, np.ndarray]:
        """The rows by outcome, with their counts as a column, and the row that each came from."""
        split = self.estimator._split(data)
        assert split is not None
        counts = split.counts * (
            np.asarray(split.data[str(self.options.freq_weights)], float) if self.options.freq_weights else 1
        )
        return split.data.with_columns({_COUNTS: counts}), split.rows

    def corrections(self) -> Iterator[str]:
        """What a run that follows an older checkpoint gets wrong."""
        if self.grows_with_sample:
            yield "the variance of sample.total is that of a sample whose size is not fixed"
        if self.compiles and counted_subjects_twice(self.options, self.encoder):
            yield "its HC1 variances are too large by the factor n / (n − 1)"

    def witness(self) -> Witness:
        plan = self.plan.original or self.plan.structure
        report = Recording(plan.reported.function, self.plan.start).portable_digest
        arrays = [*self.pilot.table.arrays, self.plan.start, np.array([*self.plan.fixed.values()])]
        return Witness([(self.pilot.original or self.pilot).compiler.portable_digest, report], digest(arrays))

    def _encoding_on_device(self, example: Mapping[str, ArrayLike]) -> str | None:
        """The digest of the derived columns' trace, if they have one that agrees with their host versions."""
        try:
            expected = self.encoder.on_host(Data.copy_of(example)) if not self.encoder.drops_gaps else None
            traced = Recording(self.encoder.on_device, example)
            computed = self._program(self.rows).compiled(("encode", traced.digest), traced.__call__)(example)
        except Exception:  # any formula code that JAX cannot trace
            return None
        if expected is None:
            kept = self.pilot.kept[: self.rows]
            computed, expected = (
                [np.asarray(each)[kept] for each in computed],
                self.encoder.on_host(Data.copy_of(example).take(kept)),
            )
        pairs = zip(computed, expected, strict=True)
        agrees = all(
            a.shape == b.shape and np.allclose(a, b, rtol=1e-12, atol=1e-14, equal_nan=True) for a, b in pairs
        )
        return traced.digest if agrees else None

    def _program(self, rows: int, nodes: int | None = None) -> Program:
        return self.pilot.compiler.program(replace(self.encoder.table(self.pilot, rows), nodes=nodes))

    def _follow_a_plain_fit(self, example: Mapping[str, ArrayLike]) -> int | None:
        """Take any basis that a plain fit of the first replicate needs, and give its interpolation."""
        table = self.pilot.table
        values = [
            a.reshape(table.rows, -1)
            for r, a in zip(table.reads, table.arrays, strict=True)
            if r.kind == "value"
        ]
        if not self.pilot.compiler.node_counts(self.pilot.sources) and not is_nearly_collinear(
            np.hstack([np.ones((table.rows, 1)), *values])
        ):
            return None
        with warnings.catch_warnings(action="ignore"), suppress(EqsolveError):
            problem = self._estimate(Data.copy_of(example)).problem
            if (
                problem.plan.basis
                and problem.plan.structure.natural.labels == self.plan.structure.natural.labels
            ):
                self.pilot = self.pilot.in_basis(problem.plan.basis)
                self.plan = self.pilot.plan
            return problem.table.nodes
        return None

    def _estimate(self, data: Data) -> Estimate:
        result = estimate(self.estimator, data, self.options, uncorrected=self.uncorrected)
        if self.uncorrected and result.problem.system.program.uses_total:
            self.grows_with_sample |= replace(result, uncorrected=False).grows_with_sample
        return result

    def vet(self, drawn: Drawn, replicates: np.ndarray) -> None:
        """Raise now for faults of the function itself, which would make every replicate quietly wrong."""
        if not self.compiles:
            self._plain(drawn, 0, None)
            return
        program, lanes = self._program(self.rows), len(replicates)
        holds_equations = any(
            b.kind is Kind.EQUATIONS and b.span.start <= at < b.span.stop
            for b in program.blocks
            for at in self.plan.fixed
        )
        suspect = [0] if program.may_jump or holds_equations else []
        if (any(self.encoder.gappy) or program.uses_total) and (outcome := self._compiled(drawn, lanes, 0)):
            suspect += np.flatnonzero(outcome.grows_with_sample & outcome.clean)[:1].tolist()
            for choice in (1, 2) if any(self.encoder.gappy) else ():
                other = self._compiled(drawn, lanes, choice)
                assert other is not None
                same = np.isclose(
                    outcome.values[:, :2], other.values[:, :2], rtol=1e-9, atol=0, equal_nan=True
                )
                suspect += np.flatnonzero(~same.all(axis=(1, 2)))[:1].tolist()
        for lane in dict.fromkeys(suspect):
            self._plain(drawn, lane, None)

    def run(self, drawn: Drawn, replicates: np.ndarray, seed: int) -> Chunk:
        lanes = len(replicates)
        statistics = STATISTICS + BOOTSTRAP_STATISTICS if self.nested else STATISTICS
        values = np.full((lanes, len(statistics), len(self.labels)), np.nan)
        causes, cautions, redo = np.full(lanes, None), np.full(lanes, None), np.ones(lanes, bool)
        if self.compiles and (outcome := self._compiled(drawn, lanes, 0)):
            values, program = outcome.values, self._program(self.rows)
            causes, cautions = (
                first_messages(program, outcome.violations, fatal=fatal) for fatal in (True, False)
            )
            redo = outcome.irregular | (~outcome.clean & ~causes.astype(bool))
            for lane in np.flatnonzero(~cautions.astype(bool)).tolist() if self.encoder.cluster else ():
                few = few_clusters(int(outcome.units[lane]), int(outcome.coefficients[lane]), self.options)
                cautions[lane] = few and cause_of(few)
        # The runner fills a short chunk with repeats of its last replicate, whose results it drops.
        redo[1:] &= replicates[1:] != replicates[:-1]
        for lane in np.flatnonzero(redo).tolist():
            values[lane], causes[lane], cautions[lane] = self._plain(
                drawn, lane, (seed, int(replicates[lane]), 1)
            )
        values[causes.astype(bool)] = np.nan
        return {"values": values, "cause": causes, "warning": cautions}

    def _plain(self, drawn: Drawn, lane: int, seed: tuple[int, ...] | None) -> _Plain:
        """A fit of one replicate as the user would make it.

        Without a seed it is only a trial of the function.
        """
        data = Data.copy_of(reveal(self.generator.split(drawn, lane), self.unmasked))
        with host_lock, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EqsolveWarning)
            try:
                result = self._estimate(data)
                fit = self.estimator.fit_class(self.estimator, result, result.problem.plan.structure.reported)
                if fit._view.labels != self.labels:
                    return _Plain(cause="a category is absent, so the parameters differ")
                fit._check_errors()
                fit._check_clusters()
                values = [fit._linear.values, fit._errors, np.full(len(self.labels), fit.df_resid or np.inf)]
            except EqsolveError as error:
                if seed is None and isinstance(error, _FAULTS_OF_THE_FUNCTION):
                    raise
                return _Plain(cause=cause_of(str(error)))
            if self.nested and seed:
                try:
                    boot = resample(
                        fit,
                        self.nested.replicates,
                        seed,
                        Resampling(**self.nested.options),
                        Running(progress=False),
                        self.uncorrected,
                    )
                except ConvergenceError as error:
                    return _Plain(cause=cause_of(str(error)))
                limits = boot.conf_int(self.nested.alpha, self.nested.interval).to_numpy().T
                values += [boot.bse.to_numpy(), *limits, np.full(len(self.labels), boot.failed)]
        messages = [cause_of(str(each.message)) for each in caught if each.category is EqsolveWarning]
        return _Plain(np.stack(values), None, next(iter(messages), None))

    def _compiled(self, drawn: Drawn, lanes: int, stand_in: int) -> Lanes[np.ndarray] | None:
        """The statistics and each replicate's flags, or None if the chunk cannot be encoded."""
        rows, live = self.rows, None
        inputs: Drawn | list[np.ndarray] = drawn
        if not self._on_device:
            parts = [reveal(self.generator.split(drawn, lane), self.unmasked) for lane in range(lanes)]
            lengths = np.array([np.shape(next(iter(part.values())))[0] for part in parts])
            try:
                data = pooled(parts)
                if self.splits:
                    data, origins = self._split(data)
                    lengths = np.bincount(np.repeat(np.arange(lanes), lengths)[origins])
                computed = self.encoder.on_host(data)
            except DataError:
                return None
            if (lengths != rows).any():
                rows = snug(int(lengths.max()))
                live = np.arange(rows) < lengths[:, None]
            index = (np.cumsum(lengths) - lengths)[:, None] + np.minimum(
                np.arange(rows), lengths[:, None] - 1
            )
            inputs = [each[index] for each in computed]
        program, exact = self._program(rows, self.nodes), self._program(rows)
        covariance = FitOptions(
            cov_type=self.options.cov_type,
            cluster_correction=self.options.cluster_correction,
            use_t=self.options.use_t,
        )
        settings = Settings(self.unmasked, self._on_device, covariance, self.uncorrected)
        key = (
            "simulate",
            cache_key((replace(self.encoder, columns=()), self.plan.structure.reported.function)),
            tuple(self.plan.stages),
            settings,
        )
        fit = CompiledFit(program, exact, self.plan, self.encoder, settings)
        found = program.compiled(key, fit.chunk, batched=True)(inputs, live, self.plan.initial, stand_in)
        return Lanes(*map(np.array, found))

"""One estimator applied to chunks of simulated data sets."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._batch.bootstrap import resample
from eqsolve._batch.checkpoint import digest
from eqsolve._batch.encoding import Encoder
from eqsolve._batch.generators import Compiled, OnHost, host_lock, pooled, reveal
from eqsolve._batch.refitter import first_messages
from eqsolve._batch.runner import Running, Witness, lanes_for
from eqsolve._batch.store import Chunk, cause_of
from eqsolve._data.frame import Data
from eqsolve._data.table import snug
from eqsolve._equations import interpolation
from eqsolve._equations.fingerprint import cache_key
from eqsolve._equations.plan import Plan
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
from eqsolve._inference.covariance import corrects_clusters, few_clusters
from eqsolve._inference.estimate import Estimate, bind, estimate
from eqsolve._jax.elimination import invert
from eqsolve._jax.recording import Recording
from eqsolve._solve.compiled_newton import solve_stages
from eqsolve._solve.newton import error_scale
from eqsolve._solve.rebasing import is_nearly_collinear
from eqsolve._solve.totals import grows_with_sample

# Each replicate's results have these rows, then the others if it is bootstrapped.
STATISTICS = ("estimate", "std_error", "df")
BOOTSTRAP_STATISTICS = ("bootstrap_se", "bootstrap_lower", "bootstrap_upper", "bootstrap_failed")
_COUNTS = "subjects in the row"
_FAULTS_OF_THE_FUNCTION = (NotSmoothError, StandInError, EquationOrderError, LocalTotalError)


class _Lanes(NamedTuple):
    """What compiled code found in each replicate of a chunk."""

    values: Any
    clean: Any
    irregular: Any
    violations: Any
    grows: Any
    units: Any
    coefficients: Any


@dataclass(frozen=True)
class Nested:
    """A bootstrap inside each replicate."""

    replicates: int
    interval: str
    alpha: float
    options: dict[str, Any]


class ReplicateFits:
    """The structure comes from `pilot`, the first replicates pooled. The fits run compiled where they can.

    A replicate that the compiled code cannot settle, and any estimator that it cannot express, gets a plain
    fit.
    """

    def __init__(
        self,
        estimator: Estimator,
        generator: Compiled | OnHost,
        pilot: list[Any],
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
            np.asarray(split.data[self.options.freq_weights], float) if self.options.freq_weights else 1
        )
        return split.data.with_columns({_COUNTS: counts}), split.rows

    def witness(self) -> Witness:
        plan = self.plan.original or self.plan.structure
        report = Recording(plan.reported.function, self.plan.start).portable_digest
        arrays = [*self.pilot.table.arrays, self.plan.start, list(self.plan.fixed.values())]
        return Witness([(self.pilot.original or self.pilot).compiler.portable_digest, report], digest(arrays))

    def _encoding_on_device(self, example: dict[str, Any]) -> str | None:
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

    def _follow_a_plain_fit(self, example: dict[str, Any]) -> int | None:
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

    def vet(self, drawn: Any, replicates: np.ndarray) -> None:
        """Raise now for faults of the function itself, which would make every replicate quietly wrong."""
        if not self.compiles:
            self._plain(drawn, 0, None)
            return
        program, lanes = self._program(self.rows), len(replicates)
        holds_equations = any(
            b.kind == "equations" and b.span.start <= at < b.span.stop
            for b in program.blocks
            for at in self.plan.fixed
        )
        suspect = [0] if program.may_jump or holds_equations else []
        if (any(self.encoder.gappy) or program.uses_total) and (outcome := self._compiled(drawn, lanes, 0)):
            suspect += np.flatnonzero(outcome.grows & outcome.clean)[:1].tolist()
            for choice in (1, 2) if any(self.encoder.gappy) else ():
                other = self._compiled(drawn, lanes, choice)
                assert other is not None
                same = np.isclose(
                    outcome.values[:, :2], other.values[:, :2], rtol=1e-9, atol=0, equal_nan=True
                )
                suspect += np.flatnonzero(~same.all(axis=(1, 2)))[:1].tolist()
        for lane in dict.fromkeys(suspect):
            self._plain(drawn, lane, None)

    def run(self, drawn: Any, replicates: np.ndarray, seed: int) -> Chunk:
        lanes = len(replicates)
        values = np.full(
            (lanes, len(STATISTICS) + bool(self.nested) * len(BOOTSTRAP_STATISTICS), len(self.labels)), np.nan
        )
        causes, cautions, redo = np.full(lanes, None), np.full(lanes, None), np.ones(lanes, bool)
        if self.compiles and (outcome := self._compiled(drawn, lanes, 0)):
            values, program = outcome.values, self._program(self.rows)
            causes, cautions = (
                first_messages(program, outcome.violations, fatal=fatal) for fatal in (True, False)
            )
            redo = outcome.irregular | (~outcome.clean & ~causes.astype(bool))
            for lane in np.flatnonzero(~cautions.astype(bool)) if self.encoder.cluster else ():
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

    def _plain(
        self, drawn: Any, lane: int, seed: tuple[int, ...] | None
    ) -> tuple[Any, str | None, str | None]:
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
                    return np.nan, "a category is absent, so the parameters differ", None
                fit._check_errors()
                fit._check_clusters()
                values = [fit._linear[0], fit._errors, np.full(len(self.labels), fit.df_resid or np.inf)]
            except EqsolveError as error:
                if seed is None and isinstance(error, _FAULTS_OF_THE_FUNCTION):
                    raise
                return np.nan, cause_of(str(error)), None
            if self.nested and seed:
                try:
                    boot = resample(
                        fit,
                        self.nested.replicates,
                        seed,
                        Running(progress=False),
                        self.uncorrected,
                        **self.nested.options,
                    )
                except ConvergenceError as error:
                    return np.nan, cause_of(str(error)), None
                limits = boot.conf_int(self.nested.alpha, self.nested.interval).to_numpy().T
                values += [boot.bse.to_numpy(), *limits, np.full(len(self.labels), boot.failed)]
        messages = [cause_of(str(each.message)) for each in caught if each.category is EqsolveWarning]
        return np.stack(values), None, next(iter(messages), None)

    def _compiled(self, drawn: Any, lanes: int, stand_in: int) -> _Lanes | None:
        """The statistics and each replicate's flags, or None if the chunk cannot be encoded."""
        rows, live, inputs = self.rows, None, drawn
        if not self._on_device:
            parts = [reveal(self.generator.split(drawn, lane), self.unmasked) for lane in range(lanes)]
            lengths = np.array([len(next(iter(part.values()))) for part in parts])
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
        settings = (
            self.unmasked,
            self._on_device,
            self.options.cov_type,
            corrects_clusters(self.options),
            self.options.use_t,
            not self.uncorrected,
        )
        key = (
            "simulate",
            cache_key((replace(self.encoder, columns=()), self.plan.structure.reported.function)),
            tuple(self.plan.stages),
            settings,
        )
        function = program.compiled(
            key, _batched(program, exact, self.plan, self.encoder, *settings), batched=True
        )
        return _Lanes(*map(np.array, function(inputs, live, self.plan.initial, stand_in)))


def _batched(
    program: Program,
    exact: Program,
    plan: Plan,
    encoder: Encoder,
    unmasked: bool,
    traced: str | None,
    cov_type: str,
    corrected: bool,
    use_t: bool,
    fixed_size: bool,
) -> Any:
    stages, free, view = plan.stages, plan.free, plan.structure.reported
    # The solver's last sums already hold the sandwich, unless averages, clusters or other blocks add to it.
    reuses_sums = len(stages) == 1 and not program.uses_sample and encoder.cluster is None

    def one(inputs: Any, live: Any, initial: jax.Array, stand_in: jax.Array) -> tuple[jax.Array, ...]:
        computed = encoder.on_device(reveal(inputs, unmasked, jnp)) if traced else inputs
        arrays, counts, sampling, clusters, irregular = encoder.encode(computed, live, stand_in, program.rows)
        weights, squares = counts * sampling, counts * sampling**2
        # Newton's last step is taken, which squares the error; only the sums are a step behind.
        tolerance = 1e-5 if not reuses_sums else 1e-7 if plan.basis else 1e-9
        theta, clean, violations, sums = solve_stages(
            program, stages, initial, arrays, weights, squares, tolerance
        )
        jacobian, meat = sums.jacobian, sums.meat
        subjects = units = counts.sum()
        grows = jnp.array(False)
        if not reuses_sums:
            residual, jacobian, scores, _ = program.linearise(theta, arrays, weights)
            jacobian, scores = jacobian[np.ix_(free, free)], scores[:, free]
            excess = weights @ scores - residual[free]
            if encoder.cluster:
                groups = encoder.groups(encoder.cluster)
                scores, squares = jax.ops.segment_sum(scores * weights[:, None], clusters, groups), 1.0
                units = (jax.ops.segment_sum(counts, clusters, groups) > 0).sum()
            meat = (scores.T * squares) @ scores
            if program.uses_total:
                grows = grows_with_sample(excess, meat)
                meat -= jnp.outer(excess, excess) / units if fixed_size else 0.0
        inverse = invert(jacobian)
        if exact is not program:
            step = inverse @ exact.residual(theta, arrays, weights)[0][free]
            clean &= (
                jnp.abs(step) <= interpolation.TOLERANCE * error_scale(theta[free], inverse, meat, jnp)
            ).all()
        slopes = jax.jacfwd(view.function)(theta)[:, free]
        plain = (
            jax.jacfwd(plan.original.reported.function)(plan.to_original(theta))[:, free]
            if plan.original
            else slopes
        )
        coefficients = (plain != 0).any(axis=0).sum()
        spare = subjects - coefficients
        bread = slopes @ inverse
        variances = ((bread @ meat) * bread).sum(axis=1) * (units / (units - 1) if corrected else 1.0)
        if cov_type == "HC1":
            variances *= (subjects - bool(encoder.cluster)) / spare
        degrees = (units - 1 if encoder.cluster else spare) if use_t else jnp.inf
        values = jnp.stack(
            [view.function(theta), jnp.sqrt(variances), jnp.full(len(variances), degrees, float)]
        )
        clean &= jnp.isfinite(values[:2]).all() & (units > 1)
        return _Lanes(values, clean, irregular, violations, grows, units, coefficients)

    def chunk(inputs: Any, live: Any, initial: jax.Array, stand_in: jax.Array) -> tuple[jax.Array, ...]:
        lanes = len(jax.tree.leaves(inputs)[0])
        most = lanes_for(program.rows * program.row_floats)
        together = max(size for size in range(1, min(most, lanes) + 1) if lanes % size == 0)
        if together == lanes:
            return jax.vmap(one, (0, 0, None, None))(inputs, live, initial, stand_in)
        return jax.lax.map(
            lambda each: one(each[0], each[1], initial, stand_in),
            (inputs, live),
            batch_size=together if together > 1 else None,
        )

    return chunk

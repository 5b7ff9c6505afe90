"""One estimator applied to chunks of simulated data sets."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._batch.bootstrap import resample
from eqsolve._batch.encoding import Encoder
from eqsolve._batch.generators import Compiled, OnHost, host_lock, pooled, reveal
from eqsolve._batch.refitter import first_messages
from eqsolve._batch.runner import Running, lanes_for
from eqsolve._batch.store import Chunk, cause_of
from eqsolve._data.frame import Data
from eqsolve._data.table import snug
from eqsolve._equations import interpolation
from eqsolve._equations.elimination import invert
from eqsolve._equations.fingerprint import fingerprint
from eqsolve._equations.plan import Plan
from eqsolve._equations.program import Program
from eqsolve._errors import (
    ConvergenceError,
    DataError,
    EqsolveError,
    EqsolveWarning,
    NotSmoothError,
    StandInError,
)
from eqsolve._estimators.base import Estimator
from eqsolve._inference.covariance import corrects_clusters
from eqsolve._inference.estimate import Estimate, bind, estimate
from eqsolve._solve.compiled_newton import solve_stages
from eqsolve._solve.newton import error_scale

# Each replicate's results have these rows, then the others if it is bootstrapped.
STATISTICS = ("estimate", "std_error", "df")
BOOTSTRAP_STATISTICS = ("bootstrap_se", "bootstrap_lower", "bootstrap_upper", "bootstrap_failed")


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
        self, estimator: Estimator, generator: Compiled | OnHost, pilot: list[Any], nested: Nested | None
    ) -> None:
        self.estimator, self.generator, self.nested = estimator, generator, nested
        self.options, self.unmasked = estimator._options({}), estimator._sees_masked_values
        options = self.options
        ways = options.cluster if isinstance(options.cluster, list | tuple) else [options.cluster]
        if not all(isinstance(name, str | None) for name in (options.weights, options.freq_weights, *ways)):
            raise DataError(
                "In a simulation, weights and clusters must be names of generated columns, not arrays."
            )
        parts = [reveal(columns, self.unmasked) for columns in pilot]
        self.rows = len(Data.copy_of(parts[0]))
        self.pilot = bind(estimator._plan, pooled(parts), options, estimator._handles_gaps)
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
            self.nodes = self._nodes_that_suffice(parts[0])
            self.stays_on_device = isinstance(generator, Compiled) and self._encodes_on_device(parts[0])

    def _encodes_on_device(self, example: dict[str, Any]) -> bool:
        """Whether the derived columns can be traced, and then agree with their host versions."""
        try:
            expected = self.encoder.on_host(Data.copy_of(example)) if not self.encoder.drops_gaps else None
            key = ("encode", fingerprint(self.encoder))
            computed = self._program(self.rows).compiled(key, self.encoder.on_device)(example)
        except Exception:  # any formula code that JAX cannot trace
            return False
        if expected is None:
            kept = self.pilot.kept[: self.rows]
            computed, expected = (
                [np.asarray(each)[kept] for each in computed],
                self.encoder.on_host(Data.copy_of(example).take(kept)),
            )
        pairs = zip(computed, expected, strict=True)
        return all(
            a.shape == b.shape and np.allclose(a, b, rtol=1e-12, atol=1e-14, equal_nan=True) for a, b in pairs
        )

    def _program(self, rows: int, nodes: int | None = None) -> Program:
        return self.pilot.compiler.program(replace(self.encoder.table(self.pilot, rows), nodes=nodes))

    def _nodes_that_suffice(self, example: dict[str, Any]) -> int | None:
        """The interpolation, if any, that a plain fit of the first replicate could use."""
        if not self.pilot.compiler.node_counts(self.pilot.sources):
            return None
        with warnings.catch_warnings(action="ignore"), suppress(EqsolveError):
            return self._estimate(Data.copy_of(example)).problem.table.nodes
        return None

    def _estimate(self, data: Data) -> Estimate:
        return estimate(self.estimator._plan, data, self.options, self.estimator._handles_gaps)

    def vet(self, drawn: Any, replicates: np.ndarray) -> None:
        """Raise now for faults of the function itself, which would make every replicate quietly wrong."""
        suspect = [0] if not self.compiles or self._program(self.rows).may_jump else []
        if (
            self.compiles
            and any(self.encoder.gappy)
            and (outcome := self._compiled(drawn, len(replicates), 0))
        ):
            for choice in (1, 2):
                other = self._compiled(drawn, len(replicates), choice)
                assert other is not None
                differs = ~np.isclose(
                    outcome[0][:, :2], other[0][:, :2], rtol=1e-9, atol=0, equal_nan=True
                ).all(axis=(1, 2))
                suspect += np.flatnonzero(differs)[:1].tolist()
        for lane in dict.fromkeys(suspect):
            self._plain(drawn, lane, None)

    def run(self, drawn: Any, replicates: np.ndarray, seed: int) -> Chunk:
        lanes = len(replicates)
        values = np.full(
            (lanes, len(STATISTICS) + bool(self.nested) * len(BOOTSTRAP_STATISTICS), len(self.labels)), np.nan
        )
        causes, cautions, redo = np.full(lanes, None), np.full(lanes, None), np.ones(lanes, bool)
        if self.compiles and (outcome := self._compiled(drawn, lanes, 0)):
            values, clean, irregular, violations, program = outcome
            causes, cautions = (first_messages(program, violations, fatal=fatal) for fatal in (True, False))
            redo = irregular | (~clean & ~causes.astype(bool))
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
                values = [fit._linear[0], fit._errors, np.full(len(self.labels), fit.df_resid or np.inf)]
            except EqsolveError as error:
                if seed is None and isinstance(error, NotSmoothError | StandInError):
                    raise
                return np.nan, cause_of(str(error)), None
            if self.nested and seed:
                try:
                    boot = resample(
                        fit, self.nested.replicates, seed, Running(progress=False), **self.nested.options
                    )
                except ConvergenceError as error:
                    return np.nan, cause_of(str(error)), None
                limits = boot.conf_int(self.nested.alpha, self.nested.interval).to_numpy().T
                values += [boot.bse.to_numpy(), *limits, np.full(len(self.labels), boot.failed)]
        messages = [cause_of(str(each.message)) for each in caught if each.category is EqsolveWarning]
        return np.stack(values), None, next(iter(messages), None)

    def _compiled(self, drawn: Any, lanes: int, stand_in: int) -> tuple[Any, ...] | None:
        """The statistics and each replicate's flags, or None if the chunk cannot be encoded."""
        rows, live, inputs = self.rows, None, drawn
        if not self.stays_on_device:
            parts = [reveal(self.generator.split(drawn, lane), self.unmasked) for lane in range(lanes)]
            lengths = np.array([len(next(iter(part.values()))) for part in parts])
            try:
                computed = self.encoder.on_host(pooled(parts))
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
            self.stays_on_device,
            self.options.cov_type,
            corrects_clusters(self.options),
            self.options.use_t,
        )
        key = ("simulate", fingerprint(self.encoder), tuple(self.plan.stages), settings)
        function = program.compiled(
            key, _batched(program, exact, self.plan, self.encoder, *settings), batched=True
        )
        return *map(np.array, function(inputs, live, self.plan.initial, stand_in)), program


def _batched(
    program: Program,
    exact: Program,
    plan: Plan,
    encoder: Encoder,
    unmasked: bool,
    traced: bool,
    cov_type: str,
    corrected: bool,
    use_t: bool,
) -> Any:
    stages, free, view = plan.stages, plan.free, plan.structure.reported
    # The solver's last sums already hold the sandwich, unless averages, clusters or other blocks add to it.
    reuses_sums = len(stages) == 1 and not program.uses_sample and encoder.cluster is None

    def one(inputs: Any, live: Any, initial: jax.Array, stand_in: jax.Array) -> tuple[jax.Array, ...]:
        computed = encoder.on_device(reveal(inputs, unmasked, jnp)) if traced else inputs
        arrays, counts, sampling, clusters, irregular = encoder.encode(computed, live, stand_in, program.rows)
        weights, squares = counts * sampling, counts * sampling**2
        # Newton's last step is taken, which squares the error; only the sums are a step behind.
        tolerance = 1e-9 if reuses_sums else 1e-5
        theta, clean, violations, sums = solve_stages(
            program, stages, initial, arrays, weights, squares, tolerance
        )
        jacobian, meat = sums.jacobian, sums.meat
        subjects = units = counts.sum()
        if not reuses_sums:
            _, jacobian, scores, _ = program.linearise(theta, arrays, weights)
            jacobian, scores = jacobian[np.ix_(free, free)], scores[:, free]
            if encoder.cluster:
                groups = encoder.groups(encoder.cluster)
                scores, squares = jax.ops.segment_sum(scores * weights[:, None], clusters, groups), 1.0
                units = (jax.ops.segment_sum(counts, clusters, groups) > 0).sum()
            meat = (scores.T * squares) @ scores
        inverse = invert(jacobian)
        if exact is not program:
            step = inverse @ exact.residual(theta, arrays, weights)[0][free]
            clean &= (
                jnp.abs(step) <= interpolation.TOLERANCE * error_scale(theta[free], inverse, meat, jnp)
            ).all()
        slopes = jax.jacfwd(view.function)(theta)[:, free]
        spare = subjects - (slopes != 0).any(axis=0).sum()
        bread = slopes @ inverse
        variances = ((bread @ meat) * bread).sum(axis=1) * (units / (units - 1) if corrected else 1.0)
        if cov_type == "HC1":
            variances *= (subjects - bool(encoder.cluster)) / spare
        degrees = (units - 1 if encoder.cluster else spare) if use_t else jnp.inf
        values = jnp.stack(
            [view.function(theta), jnp.sqrt(variances), jnp.full(len(variances), degrees, float)]
        )
        return values, clean & jnp.isfinite(values[:2]).all() & (units > 1), irregular, violations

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

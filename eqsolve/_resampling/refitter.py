"""Refits of one estimate under many sets of weights: the work of the bootstrap and the jackknife."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeAlias

import jax
import numpy as np

from eqsolve._data.padding import bucket, filled, rounded_up
from eqsolve._data.reads import SUBJECTS
from eqsolve._data.sampling import Clustering, counting_rule
from eqsolve._data.table import Table
from eqsolve._equations.plan import Plan
from eqsolve._equations.program import Program
from eqsolve._errors import DataError, changed_since_pickled
from eqsolve._jax.arrays import OnDevices, namespace
from eqsolve._jax.runtime import is_plain, platform
from eqsolve._replicates.job import Checksum, is_computing
from eqsolve._replicates.runner import batch_size_for
from eqsolve._replicates.store import Chunk, cause_of
from eqsolve._resampling.chunks import Shared, refit_chunk, refit_chunk_with_steps, squares_of
from eqsolve._resampling.fragility import rests_on_few
from eqsolve._resampling.units import Units, Weighting
from eqsolve._solve.bounds import ON_BOUND
from eqsolve._solve.broyden import MOST_FLOAT32_ERROR, Anchor, Refits, float32_error
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.newton import Status
from eqsolve._solve.solvers import solve_alone
from eqsolve._solve.stages import Solution, runs_off, solve
from eqsolve._solve.system import System
from eqsolve._types import Array

_CHANGED = "The function, or a value that it refers to, has changed since the fit. Fit again, then bootstrap."
# A chunk holds up to so many batches, and about so many numbers.
_MOST_BATCHES, _MOST_NUMBERS = 16, 1 << 20
# In a run of fewer numbers, moving slow resamples to the next batch saves less than it costs to compile.
_SHORT_RUN = 1 << 23
_BATCH_SIZE, _WIDE_BATCH_SIZE = 32, 128

_ToHold: TypeAlias = Callable[[int, System], dict[int, float]]


def first_messages(program: Program, violations: np.ndarray, *, fatal: bool) -> np.ndarray:
    """For each replicate, the first violated condition that is an error (or a warning), or None."""
    chosen = violations & (program.fatal == fatal)
    if not chosen.any():
        return np.full(len(chosen), None)
    messages = np.array([cause_of(condition.message) for _, condition in program.conditions], dtype=object)
    return np.where(chosen.any(axis=1), messages[chosen.argmax(axis=1)], np.array(None))


def bucketed(drawn: Array) -> Array:
    """Pad the draws to a round number of units, with units that are never drawn."""
    xp, units = namespace(drawn), drawn.shape[1]
    return xp.concatenate([drawn, xp.zeros((len(drawn), bucket(units) - units), drawn.dtype)], axis=1)


class Refitter:
    """A chunk is solved by Broyden steps. A resample that stalls is redone alone, as a plain fit.

    With `keeps_subjects` the draws are sampling weights, and otherwise numbers of subjects. Unless it
    `leaves_out` some, they are all above 0. `fragile` says whether each root needs a check, for draws that
    are not independent from unit to unit.
    """

    # Whether the estimate is a tied value, and so no root of the smooth equations that a batch solves.
    is_at_tie = False
    # Why a resample failed if its weights are NaN, where they can be.
    undrawn: str | None = None

    def __init__(
        self,
        estimate: Estimate,
        strata: np.ndarray | None,
        clusters: np.ndarray | None,
        *,
        keeps_subjects: bool = False,
        leaves_out: bool = True,
        fragile: bool | None = None,
    ) -> None:
        if estimate.options.at is not None and estimate.distance_to_root > 0.01:
            raise DataError("Resampling needs estimates that solve the equations. Fit again without at=.")
        problem, sampling = estimate.problem, estimate.problem.sampling
        self.plan, self.compiler = replace(problem.plan, derived=(), findings=None), problem.compiler
        self.max_steps = estimate.options.max_steps
        row_of = np.arange(len(problem.data))
        counts_subjects = problem.needs_tuning or SUBJECTS in problem.table.reads
        # A survey's replicate, or a cluster's, may leave out only some of the subjects of a merged row.
        merges = not (leaves_out and keeps_subjects and counts_subjects)
        self.table = problem.table
        if merges and (identical := problem.table.identical_rows(sampling.weights)):
            row_of, first = identical
            self.table = problem.table.take(np.resize(first, rounded_up(len(first))))
        self.current = self.compiler.can_make(
            self.table.for_batch(), replace(self.table, nodes=None).for_batch()
        )
        if not self.current and problem.table.nodes:
            raise DataError(_CHANGED)
        if not self.current:
            # Tracing again would pick up the user's later changes, so keep to the code that made the fit.
            self.table = problem.system.table
            row_of, vars(self)["program"] = (
                problem.by_subject(np.arange(self.table.rows)),
                problem.system.program,
            )
        rows = self.table.rows
        self.units = Units.of(row_of, rows, sampling.counts, strata, clusters)
        self.row_weights, scores = np.ones(rows), np.zeros((rows, len(estimate.theta)))
        self.row_weights[row_of], scores[row_of] = sampling.weights, estimate.centred_scores
        self.counting = counting_rule(self.row_weights) if counts_subjects else None
        if keeps_subjects and self.counting is not None:
            self.counting[:, 1] = np.bincount(row_of, sampling.record_counts, rows)
            self.table = self.table.with_array(SUBJECTS, self.counting)
        self.anchor = Anchor.at(estimate.theta, self.plan.free, estimate.bread, estimate.meat, scores)
        if self.units.clustered:
            totals = sampling.unit_sums(
                estimate.scores, Clustering(self.units.of_subject, len(self.units.sizes))
            ).sums
        else:
            totals = np.zeros((len(self.units.sizes), len(estimate.theta)))
            totals[self.units.of_subject] = estimate.scores * sampling.weights[:, None]
        self.influence = totals @ estimate.bread.T
        self._totals = totals
        if fragile is not None:
            self.fragile = fragile
        if problem.tuning.is_widened:
            self.is_at_tie = estimate.distance_to_root > 1e-3
        self.weighting = Weighting(self.row_weights if sampling.weighted else None, self.units.membership)
        self.shared = OnDevices(
            Shared(
                self.anchor._replace(influence=filled(np.asarray(self.anchor.influence), bucket(rows), 0.0)),
                self.table.filled(bucket(rows)),
                self.weighting.bucketed(),
                filled(self.counting, bucket(rows)) if self._retunes and self.counting is not None else None,
            )
        )

    def __getstate__(self) -> dict[str, object]:
        if not self.current:
            raise DataError(_CHANGED)
        return {name: value for name, value in vars(self).items() if name not in ("program", "exact")}

    @property
    def _retunes(self) -> bool:
        """Whether each resample finds its own widths for the steps, which Broyden's method cannot do."""
        return self.table.smoothing is not None

    def checksum(self) -> Checksum:
        return Checksum([self.compiler.portable_digest], [])

    @cached_property
    def fragile(self) -> bool:
        return rests_on_few(self._totals @ self.anchor.precondition.T, self.units.sizes)

    @cached_property
    def program(self) -> Program:
        if self.compiler.is_outdated:
            raise changed_since_pickled()
        return self.compiler.program(self.table.for_batch())

    @cached_property
    def exact(self) -> tuple[Program, Table]:
        """The program and table without interpolation."""
        table = replace(self.table, nodes=None)
        return self.compiler.program(table.for_batch()) if self.table.nodes else self.program, table

    def chunk_size(self, replicates: int) -> int:
        batch_size = self.batch_size(replicates)
        if batch_size < self.batch_size():
            return batch_size
        work = max(len(self.units.sizes), self.program.rows * self.program.row_floats // 4)
        numbers = replicates * work * len(self.program.solved)
        is_short = numbers <= _SHORT_RUN and not (self.fragile or is_computing())
        if is_short or platform() != "cpu":
            return batch_size
        return batch_size * max(1, min(_MOST_BATCHES, _MOST_NUMBERS // (batch_size * work)))

    def batch_size(self, replicates: float = np.inf, *, with_jacobians: bool = False) -> int:
        """The best number to evaluate together, in a run of so many `replicates`."""
        size, with_jacobians = self.program.size, with_jacobians or self._retunes
        floats = max(self.table.rows, len(self.units.sizes), 4 * size**2)
        if with_jacobians:
            return batch_size_for(floats * self.program.row_floats * size // 8 + 1)
        if any(read.kind == "exit" for read in self.table.reads):
            # Risk sets are summed for each resample in turn, and keep more arrays.
            return batch_size_for(2 * floats, least=4)
        # Batches turn matrix-vector products into matrix products, even when rows must go in blocks.
        # But too few chunks would leave a core idle, and fill the last with repeats.
        least = (
            _WIDE_BATCH_SIZE if self.program.is_wide and replicates >= 6 * _WIDE_BATCH_SIZE else _BATCH_SIZE
        )
        return min(
            batch_size_for(floats, least=least),
            batch_size_for(floats * self.program.row_floats // (8 * least) + 1),
        )

    @cached_property
    def _can_use_float32(self) -> bool:
        """Whether single precision is close enough for the first steps, and would repay compiling them."""
        program = self.program
        if not program.is_wide or self._retunes or program.uses_sample or self.fragile or is_plain():
            return False
        anchor, arrays, *_ = self.shared.here()
        weights = self.weighting.row_weights(self.units.sizes, self.table.rows)
        function = program.compiled("float32_error", partial(float32_error, program))
        return bool(function(anchor, arrays, filled(weights, program.rows, 0.0)) < MOST_FLOAT32_ERROR)

    def refit(
        self,
        drawn: Array,
        wanted: np.ndarray,
        to_hold: _ToHold | None = None,
    ) -> Chunk:
        """θ for each row of unit multiplicities, NaN where it failed, with the causes and warnings.

        `to_hold(item, system)` may give further parameters to hold in a resample that is solved alone.
        """
        program, (key, solver) = self.program, self.solver(len(wanted))
        found = program.compiled(key, solver, workload=program.in_batch)(
            bucketed(drawn), wanted, self.shared.here()
        )
        return self.completed(found, drawn, wanted, to_hold)

    def solver(self, count: int) -> tuple[Hashable, Callable[..., Refits[jax.Array]]]:
        """The function of `(drawn, wanted, shared)` that solves so many resamples, and a key for its code."""
        starts_in_float32 = count >= _WIDE_BATCH_SIZE and self._can_use_float32
        settings = self.batch_size(), self.fragile and self.batch_size(with_jacobians=True), starts_in_float32
        key = "refit", settings, tuple(self.plan.free)
        if self._retunes:
            return key, partial(refit_chunk_with_steps, self.exact[0], self.plan, settings[0])
        return key, partial(refit_chunk, self.program, self.exact[0], *settings)

    def completed(
        self, found: Refits[np.ndarray], drawn: Array, wanted: np.ndarray, to_hold: _ToHold | None = None
    ) -> Chunk:
        """What `refit` gives, once those that the compiled solver left are solved alone."""
        program = self.program
        theta, clean, faded, violations = map(np.array, found)
        # The batch moves only the free parameters, but a resample may leave a bound.
        clean &= not (self.plan.bounds or self.is_at_tie)
        if program.uses_total:
            # Without weight the equations hold at any θ.
            clean &= np.asarray(drawn).any(axis=1)
        causes = first_messages(program, violations, fatal=True)
        if self.undrawn:
            causes[np.isnan(np.asarray(drawn)).any(axis=1)] = self.undrawn
        warned: dict[int, str] = {}
        if left := np.flatnonzero(wanted & ~clean & ~causes.astype(bool)).tolist():
            refits = Refits(theta, clean, faded, violations)
            warned = self._redo(left, np.asarray(drawn), refits, causes, to_hold)
        theta[causes.astype(bool)] = np.nan
        cautions = first_messages(program, violations, fatal=False)
        for item, caution in warned.items():
            cautions[item] = cause_of(caution) or cautions[item]
        for at, ends in self.plan.ends.items():
            cautions[np.isin(theta[:, at], ends)] = cause_of(ON_BOUND)
        return {"theta": theta, "cause": causes, "warning": cautions}

    def _redo(
        self,
        items: list[int],
        drawn: np.ndarray,
        found: Refits[np.ndarray],
        causes: np.ndarray,
        to_hold: _ToHold | None,
    ) -> dict[int, str]:
        """Solve each of these resamples alone, update `found` and `causes`, and return any warnings."""
        warned: dict[int, str] = {}
        theta, _, faded, violations = found
        redone: dict[bytes, int] = {}
        for item in items:
            counts = drawn[item]
            if (same := redone.setdefault(counts.tobytes(), item)) != item:
                theta[item], violations[item], causes[item] = theta[same], violations[same], causes[same]
                warned[item] = warned.get(same, "")
                continue
            system = self.system(counts)
            held = to_hold(item, system) if to_hold else {}
            if faded[item] and not (held or self.plan.ends) and runs_off(system, self.plan, theta[item]):
                causes[item] = Status.DIVERGED.value
                continue
            plan = replace(self.plan, fixed={**self.plan.fixed, **held}) if held else self.plan
            solution = self._solve_alone(system, plan)
            warned[item] = solution.caution
            is_undecided = solution.outcome.status is Status.SINGULAR
            if is_undecided and (limit := self.in_the_limit(counts)) and not limit[1].any():
                theta[item], violations[item] = limit[0], False
                continue
            theta[item], violations[item], causes[item] = (
                solution.theta,
                solution.violations,
                self._cause(solution),
            )
        return warned

    def system(self, drawn: np.ndarray) -> System:
        """One resample, for the host."""
        weights = self.weighting.row_weights(drawn, self.table.rows)
        if self._retunes and self.counting is not None:
            return System(*self.exact, weights, squares_of(weights, self.counting, np))
        # Some surveys publish a few negative replicate weights.
        return System(*self.exact, weights, np.abs(weights) * self.row_weights)

    def in_the_limit(self, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """For totals: θ as the absent rows' weights go to 0, and the direction in which it is undecided.

        A total over nobody is 0 however they do so, but a mean depends on how.
        """
        if not self.program.uses_total:
            return None
        weights, whole = (
            self.weighting.row_weights(each, self.table.rows) for each in (drawn, self.units.sizes)
        )
        found = []
        for shares in np.random.default_rng(0).uniform(1e-13, 1e-12, (2, len(weights))):
            faint = np.where(weights != 0, weights, shares * whole)
            system = System(*self.exact, faint, np.abs(faint) * self.row_weights)
            if not (solution := self._solve_alone(system, self.plan)).succeeded(system.program):
                return None
            found.append(solution.theta)
        gaps, errors = found[0] - found[1], np.linalg.norm(self.anchor.axes, axis=1)
        return found[0], np.where(np.abs(gaps) > 1e-7 * errors, gaps, 0.0)

    def _solve_alone(self, system: System, plan: Plan) -> Solution:
        careful = partial(solve, max_steps=self.max_steps)
        return solve_alone(system, plan, careful, near=np.asarray(self.anchor.theta), often=True)[0]

    def _cause(self, solution: Solution) -> str | None:
        cause = first_messages(self.program, solution.violations[None], fatal=True)[0]
        return cause or (
            None if solution.outcome.status is Status.CONVERGED else solution.outcome.status.value
        )

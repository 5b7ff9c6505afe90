"""Refits of one estimate under many sets of weights: the work of the bootstrap and the jackknife."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._data.table import Table, bucket, filled, snug
from eqsolve._equations.program import Program
from eqsolve._errors import DataError
from eqsolve._jax.arrays import OnDevices, aligned
from eqsolve._jax.runtime import platform
from eqsolve._replicates.job import Witness, in_turn, waiting
from eqsolve._replicates.runner import lanes_for
from eqsolve._replicates.store import Chunk, cause_of
from eqsolve._resampling.fragility import rests_on_few
from eqsolve._resampling.units import Units, Weighting
from eqsolve._solve.broyden import Anchor, Refits, broyden, is_regular_root
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.newton import Status
from eqsolve._solve.stages import Solution, runs_off, solve
from eqsolve._solve.system import System
from eqsolve._types import Array, Arrays

_CHANGED = "The function, or a value that it refers to, has changed since the fit. Fit again, then bootstrap."
# A chunk holds up to so many groups of lanes, and about so many numbers.
_GROUPS, _MOST_NUMBERS = 16, 1 << 20

_ToHold: TypeAlias = Callable[[int, System], dict[int, float]]


def first_messages(program: Program, violations: np.ndarray, *, fatal: bool) -> np.ndarray:
    """For each replicate, the first violated condition that is an error (or a warning), or None."""
    chosen = violations & (program.fatal == fatal)
    if not chosen.any():
        return np.full(len(chosen), None)
    messages = np.array([cause_of(condition.message) for _, condition in program.conditions], dtype=object)
    return np.where(chosen.any(axis=1), messages[chosen.argmax(axis=1)], np.array(None))


def bucketed(drawn: Array) -> Array:
    """With further units that are never drawn, up to a round number."""
    units = drawn.shape[1]
    if isinstance(drawn, jax.Array):
        return jnp.pad(drawn, ((0, 0), (0, bucket(units) - units)))
    result = aligned((len(drawn), bucket(units)), drawn.dtype)
    result[:, :units], result[:, units:] = drawn, 0
    return result


class Shared(NamedTuple):
    """What every replicate reads, and so stays on the device."""

    anchor: Anchor
    arrays: Arrays
    weighting: Weighting


class Refitter:
    """A chunk is solved by Broyden steps. A resample that stalls is redone alone, as a plain fit."""

    def __init__(self, estimate: Estimate, strata: np.ndarray | None, clusters: np.ndarray | None) -> None:
        if estimate.options.at is not None and estimate.distance_to_root > 0.01:
            raise DataError("Resampling needs estimates that solve the equations. Fit again without at=.")
        problem, sampling = estimate.problem, estimate.problem.sampling
        self.plan, self.compiler = replace(problem.plan, derived=()), problem.compiler
        self.max_steps, self.current = estimate.options.max_steps, self.compiler.is_current
        row_of = np.arange(len(problem.data))
        if not self.current and problem.table.nodes:
            raise DataError(_CHANGED)
        if not self.current:
            # Tracing again would pick up the user's later changes, so keep to the code that made the fit.
            self.table, row_of = (
                problem.system.table,
                problem.by_subject(np.arange(problem.system.table.rows)),
            )
            vars(self)["program"] = problem.system.program
        elif identical := problem.table.identical_rows(sampling.weights):
            row_of, first = identical
            self.table = problem.table.take(np.resize(first, snug(len(first))))
        else:
            self.table = problem.table
        rows = self.table.rows
        self.units = Units.of(row_of, rows, sampling.counts, strata, clusters)
        self.row_weights, scores = np.ones(rows), np.zeros((rows, len(estimate.theta)))
        self.row_weights[row_of], scores[row_of] = sampling.weights, estimate.scores
        self.anchor = Anchor.at(estimate.theta, self.plan.free, estimate.bread, estimate.meat, scores)
        if self.units.clustered:
            totals = sampling.unit_sums(estimate.scores, self.units.of_subject).sums
        else:
            totals = np.zeros((len(self.units.sizes), len(estimate.theta)))
            totals[self.units.of_subject] = sampling.unit_sums(estimate.scores, None).sums
        self.influence = totals @ estimate.bread.T
        self.fragile = rests_on_few(totals @ self.anchor.precondition.T, self.units.sizes)
        self.weighting = Weighting(self.row_weights if sampling.weighted else None, self.units.membership)
        self.shared = OnDevices(
            Shared(
                self.anchor._replace(leading=filled(np.asarray(self.anchor.leading), bucket(rows), 0.0)),
                self.table.filled(bucket(rows)),
                self.weighting.bucketed(),
            )
        )

    def __getstate__(self) -> dict[str, object]:
        if not self.current:
            raise DataError(_CHANGED)
        return {name: value for name, value in vars(self).items() if name not in ("program", "exact")}

    def witness(self) -> Witness:
        return Witness([self.compiler.portable_digest], [])

    @cached_property
    def program(self) -> Program:
        return self.compiler.program(self.table.snug())

    @cached_property
    def exact(self) -> tuple[Program, Table]:
        """The program and table without interpolation."""
        table = replace(self.table, nodes=None)
        return self.compiler.program(table.snug()) if self.table.nodes else self.program, table

    def chunk_size(self) -> int:
        lanes = self.lanes()
        work = max(len(self.units.sizes), self.program.rows * self.program.row_floats // 4)
        return lanes * (max(1, min(_GROUPS, _MOST_NUMBERS // (lanes * work))) if platform() == "cpu" else 1)

    def lanes(self, *, with_jacobians: bool = False) -> int:
        """The best number of replicates to evaluate together."""
        size = self.program.size
        floats = max(self.table.rows, len(self.units.sizes), 4 * size**2)
        if with_jacobians:
            return lanes_for(floats * self.program.row_floats * size // 8 + 1)
        # Several lanes turn matrix-vector products into matrix products, even when rows must go in blocks.
        return min(lanes_for(floats, least=32), lanes_for(floats * self.program.row_floats // 256 + 1))

    def refit(
        self,
        drawn: Array,
        wanted: np.ndarray,
        to_hold: _ToHold | None = None,
    ) -> Chunk:
        """θ for each row of unit multiplicities, NaN where it failed, with the causes and warnings.

        `to_hold(lane, system)` may give further parameters to hold in a resample that is solved alone.
        """
        program = self.program
        lanes = self.lanes(), self.fragile and self.lanes(with_jacobians=True)
        fast = partial(_refit_chunk, program, self.exact[0], *lanes)
        found = program.compiled(("refit", lanes), fast, batched=True)(
            bucketed(drawn), wanted, self.shared.here()
        )
        with waiting():
            theta, clean, faded, violations = map(np.array, found)
        causes = first_messages(program, violations, fatal=True)
        if left := np.flatnonzero(wanted & ~clean & ~causes.astype(bool)).tolist():
            with in_turn():
                self._redo(left, np.asarray(drawn), Refits(theta, clean, faded, violations), causes, to_hold)
        theta[causes.astype(bool)] = np.nan
        return {"theta": theta, "cause": causes, "warning": first_messages(program, violations, fatal=False)}

    def _redo(
        self,
        lanes: list[int],
        drawn: np.ndarray,
        found: Refits[np.ndarray],
        causes: np.ndarray,
        to_hold: _ToHold | None,
    ) -> None:
        """Settle each of these alone, and put the outcome in `found` and `causes`."""
        theta, _, faded, violations = found
        redone: dict[bytes, int] = {}
        for lane in lanes:
            counts = drawn[lane]
            if (same := redone.setdefault(counts.tobytes(), lane)) != lane:
                theta[lane], violations[lane], causes[lane] = theta[same], violations[same], causes[same]
                continue
            system = self.system(counts)
            held = to_hold(lane, system) if to_hold else {}
            if faded[lane] and not held and runs_off(system, self.plan, theta[lane]):
                causes[lane] = Status.DIVERGED.value
                continue
            solution = self._solve_alone(system, held)
            theta[lane], violations[lane], causes[lane] = (
                solution.theta,
                solution.violations,
                self._cause(solution),
            )

    def system(self, drawn: np.ndarray) -> System:
        """One resample, for the host."""
        weights = self.weighting.row_weights(drawn, self.table.rows)
        return System(*self.exact, weights, weights * self.row_weights)

    def _solve_alone(self, system: System, held: dict[int, float]) -> Solution:
        plan = replace(self.plan, fixed={**self.plan.fixed, **held}) if held else self.plan
        solution = solve(system, plan, warm=np.asarray(self.anchor.theta), max_steps=self.max_steps)
        if solution.outcome.status in (Status.STALLED, Status.OUT_OF_STEPS, Status.NOT_FINITE):
            return solve(system, plan, max_steps=self.max_steps)
        return solution

    def _cause(self, solution: Solution) -> str | None:
        cause = first_messages(self.program, solution.violations[None], fatal=True)[0]
        return cause or (
            None if solution.outcome.status is Status.CONVERGED else solution.outcome.status.value
        )


def _refit_chunk(
    program: Program,
    exact: Program,
    lanes: int,
    checked_lanes: int,
    drawn: jax.Array,
    wanted: jax.Array,
    shared: Shared,
) -> Refits[jax.Array]:
    """With `checked_lanes`, each root is checked with its Jacobian, so many at a time."""
    anchor, arrays, weighting = shared

    def weights_of(members: jax.Array) -> jax.Array:
        return jax.vmap(lambda each: weighting.row_weights(each, program.rows))(drawn[members])

    def passing(check: Callable[[jax.Array, jax.Array], jax.Array], together: int) -> jax.Array:
        together = min(together, len(drawn))

        def check_group(group: jax.Array, passed: jax.Array) -> jax.Array:
            members = jnp.minimum(group * together + jnp.arange(together), len(drawn) - 1)
            return passed.at[members].set(jax.vmap(check)(theta[members], weights_of(members)))

        last = (wanted * jnp.arange(len(drawn))).max()
        return jax.lax.fori_loop(0, last // together + 1, check_group, jnp.zeros(len(drawn), bool))

    def is_exact(theta: jax.Array, weights: jax.Array) -> jax.Array:
        return jnp.abs(anchor.precondition @ exact.residual(theta, arrays, weights).value).max() < 1e-6

    theta, clean, faded, violations = broyden(program, anchor, arrays, weights_of, wanted, lanes)
    if checked_lanes:
        clean &= passing(partial(is_regular_root, program, anchor, arrays), checked_lanes)
    if exact is not program:
        clean &= passing(is_exact, 1)
    return Refits(theta, clean, faded, violations & (clean[:, None] | program.data_only))

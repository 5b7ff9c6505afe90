"""Refits of one estimate under many sets of weights: the work of the bootstrap and the jackknife."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._data.table import Table, snug
from eqsolve._equations.program import Program
from eqsolve._errors import DataError
from eqsolve._jax.arrays import OnDevices
from eqsolve._replicates.job import Witness
from eqsolve._replicates.runner import lanes_for
from eqsolve._replicates.store import Chunk, cause_of
from eqsolve._resampling.units import Units, Weighting
from eqsolve._solve.broyden import Anchor, Refits, broyden, is_regular_root, rests_on_few
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.newton import Status
from eqsolve._solve.stages import Solution, solve
from eqsolve._solve.system import System
from eqsolve._types import Array, Arrays

_CHANGED = "The function, or a value that it refers to, has changed since the fit. Fit again, then bootstrap."


def first_messages(program: Program, violations: np.ndarray, *, fatal: bool) -> np.ndarray:
    """For each replicate, the first violated condition that is an error (or a warning), or None."""
    chosen = violations & (program.fatal == fatal)
    messages = np.array([cause_of(condition.message) for _, condition in program.conditions], dtype=object)
    return np.where(chosen.any(axis=1), messages[chosen.argmax(axis=1)], np.array(None))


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
            self.table = problem.table.take(np.resize(first, snug(len(first)))).snug()
        else:
            self.table = problem.table.snug()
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
        self.shared = OnDevices(Shared(self.anchor, self.table.arrays, self.weighting))

    def __getstate__(self) -> dict[str, object]:
        if not self.current:
            raise DataError(_CHANGED)
        return {name: value for name, value in vars(self).items() if name not in ("program", "exact")}

    def witness(self) -> Witness:
        return Witness([self.compiler.portable_digest], [])

    @cached_property
    def program(self) -> Program:
        return self.compiler.program(self.table)

    @cached_property
    def exact(self) -> tuple[Program, Table]:
        """The program and table without interpolation."""
        table = replace(self.table, nodes=None)
        return self.compiler.program(table) if self.table.nodes else self.program, table

    def chunk_size(self, *, with_jacobians: bool = False) -> int:
        size = self.program.size
        floats = max(self.table.rows, len(self.units.sizes), 4 * size**2)
        widest = floats * self.program.row_floats * (size if with_jacobians or self.fragile else 1)
        # Several lanes turn matrix-vector products into matrix products, even when rows must go in blocks.
        return min(lanes_for(floats // 2 + 1, least=32), lanes_for(widest // 256 + 1))

    def refit(self, drawn: Array, to_hold: Callable[[int, System], dict[int, float]] | None = None) -> Chunk:
        """θ for each row of unit multiplicities, NaN where it failed, with the causes and warnings.

        `to_hold(lane, system)` may give further parameters to hold in a resample that is solved alone.
        """
        program = self.program
        fast = partial(_refit_chunk, program, self.exact[0], self.fragile)
        found = program.compiled(("refit", self.fragile), fast, batched=True)(drawn, self.shared.here())
        theta, clean, violations = map(np.array, found)
        causes = first_messages(program, violations, fatal=True)
        redone: dict[bytes, Solution] = {}
        for lane in np.flatnonzero(~clean & ~causes.astype(bool)).tolist():
            counts = np.asarray(drawn[lane])
            if (key := counts.tobytes()) not in redone:
                system = self.system(counts)
                redone[key] = self._solve_alone(system, to_hold(lane, system) if to_hold else {})
            theta[lane], violations[lane], causes[lane] = (
                redone[key].theta,
                redone[key].violations,
                self._cause(redone[key]),
            )
        theta[causes.astype(bool)] = np.nan
        return {"theta": theta, "cause": causes, "warning": first_messages(program, violations, fatal=False)}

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
    program: Program, exact: Program, fragile: bool, drawn: jax.Array, shared: Shared
) -> Refits[jax.Array]:
    anchor, arrays, weighting = shared
    weights = jax.vmap(lambda each: weighting.row_weights(each, program.rows))(drawn)
    theta, clean, violations = broyden(program, anchor, arrays, weights)
    if fragile:
        clean &= jax.vmap(lambda t, w: is_regular_root(program, anchor, arrays, t, w))(theta, weights)
    if exact is not program:
        residuals = jax.lax.map(lambda each: exact.residual(each[0], arrays, each[1]).value, (theta, weights))
        clean &= jnp.abs(residuals @ anchor.precondition.T).max(axis=1) < 1e-6
    return Refits(theta, clean, violations & (clean[:, None] | program.data_only))

"""Refits of one estimate under many sets of weights: the work of the bootstrap and the jackknife."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._batch.resampling import Units, row_counts, unit_totals
from eqsolve._batch.runner import Witness, lanes_for
from eqsolve._batch.store import Chunk, cause_of
from eqsolve._data.table import OnDevices, Table, snug
from eqsolve._equations.fingerprint import cache_key
from eqsolve._equations.parameters import View
from eqsolve._equations.program import Program
from eqsolve._errors import DataError
from eqsolve._inference.estimate import Estimate
from eqsolve._solve import linear
from eqsolve._solve.broyden import Anchor, broyden, is_regular_root, rests_on_few, whitened_inverse
from eqsolve._solve.newton import Status
from eqsolve._solve.system import System, solve
from eqsolve._types import Array

_CHANGED = "The function, or a value that it refers to, has changed since the fit. Fit again, then bootstrap."


def first_messages(program: Program, violations: np.ndarray, *, fatal: bool) -> np.ndarray:
    """For each replicate, the first violated condition that is an error (or a warning), or None."""
    chosen = violations & (program.fatal == fatal)
    messages = np.array([cause_of(condition.message) for _, condition in program.conditions], dtype=object)
    return np.where(chosen.any(axis=1), messages[chosen.argmax(axis=1)], np.array(None))


def spread_of(influence: Array, counts: Array) -> Array:
    """Standard errors from each unit's influence, which has mean 0 unless the estimate is a total."""
    return (counts @ (influence - counts @ influence / counts.sum()) ** 2) ** 0.5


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
        totals = np.zeros((len(self.units.sizes), len(estimate.theta)))
        if self.units.clustered:
            np.add.at(
                totals, self.units.of_subject, estimate.scores * (sampling.weights * sampling.counts)[:, None]
            )
        else:
            totals[self.units.of_subject] = estimate.scores * sampling.weights[:, None]
        self.influence = totals @ estimate.bread.T
        self.fragile = rests_on_few(totals @ self.anchor.precondition.T, self.units.sizes)
        self._shared = OnDevices(
            (
                self.anchor,
                self.table.arrays,
                self.row_weights if sampling.weighted else None,
                self.units.membership,
            )
        )

    def __getstate__(self) -> dict[str, Any]:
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

    def refit(self, drawn: Any, to_hold: Callable[[int, System], dict[int, float]] | None = None) -> Chunk:
        """θ for each row of unit multiplicities, NaN where it failed, with the causes and warnings.

        `to_hold(lane, system)` may give further parameters to hold in a resample that is solved alone.
        """
        program, exact, fragile = self.program, self.exact[0], self.fragile

        def fast(
            drawn: jax.Array, anchor: Anchor, arrays: Any, row_weights: Any, membership: Any
        ) -> jax.Array:
            weights = jax.vmap(lambda each: _weights(each, row_weights, membership, program.rows))(drawn)
            theta, clean, violations = broyden(program, anchor, arrays, weights)
            if fragile:
                clean &= jax.vmap(lambda t, w: is_regular_root(program, anchor, arrays, t, w))(theta, weights)
            if exact is not program:
                residuals = jax.lax.map(
                    lambda each: exact.residual(each[0], arrays, each[1])[0], (theta, weights)
                )
                clean &= jnp.abs(residuals @ anchor.precondition.T).max(axis=1) < 1e-6
            return jnp.column_stack([theta, clean, violations & (clean[:, None] | program.data_only)])

        packed = np.array(
            program.compiled(("refit", fragile), fast, batched=True)(drawn, *self._shared.here())
        )
        theta, clean, violations = (
            packed[:, : program.size],
            packed[:, program.size] > 0,
            packed[:, program.size + 1 :] > 0,
        )
        causes = first_messages(program, violations, fatal=True)
        redone: dict[bytes, Any] = {}
        for lane in np.flatnonzero(~clean & ~causes.astype(bool)):
            counts = np.asarray(drawn[lane])
            if (key := counts.tobytes()) not in redone:
                system = self._system(counts)
                redone[key] = self._solve_alone(system, to_hold(lane, system) if to_hold else {})
            theta[lane], violations[lane], causes[lane] = redone[key]
        theta[causes.astype(bool)] = np.nan
        return {"theta": theta, "cause": causes, "warning": first_messages(program, violations, fatal=False)}

    def _system(self, drawn: np.ndarray) -> System:
        weights = np.asarray(_weights(drawn, self.row_weights, self.units.membership, self.table.rows, np))
        return System(*self.exact, weights, weights * self.row_weights)

    def _solve_alone(
        self, system: System, held: dict[int, float]
    ) -> tuple[np.ndarray, np.ndarray, str | None]:
        plan = replace(self.plan, fixed={**self.plan.fixed, **held}) if held else self.plan
        solution = solve(system, plan, warm=self.anchor.theta, max_steps=self.max_steps)
        if solution.outcome.status in (Status.STALLED, Status.OUT_OF_STEPS, Status.NOT_FINITE):
            solution = solve(system, plan, max_steps=self.max_steps)
        cause = first_messages(self.program, solution.violations[None], fatal=True)[0]
        if cause is None and solution.outcome.status is not Status.CONVERGED:
            cause = solution.outcome.status.value
        return solution.theta, solution.violations, cause

    def error_function(self, view: View) -> Any:
        """A function from multiplicities and their solutions to the sandwich standard errors of a view."""
        program, units, free = self.program, len(self.units.sizes), self.plan.free

        def errors(
            drawn: Any, theta: Any, bread: Any, scores: Any, row_weights: Any, membership: Any
        ) -> jax.Array:
            scores = scores[:, free] if row_weights is None else scores[:, free] * row_weights[:, None]
            influence = unit_totals(scores, membership, units) @ (jax.jacfwd(view.function)(theta) @ bread).T
            return spread_of(influence, drawn)

        def each(
            drawn: Any, theta: Any, anchor: Anchor, arrays: Any, row_weights: Any, membership: Any
        ) -> jax.Array:
            def one(drawn: jax.Array, theta: jax.Array) -> jax.Array:
                _, jacobian, scores, _ = program.linearise(
                    theta, arrays, _weights(drawn, row_weights, membership, program.rows)
                )
                bread = anchor.basis @ whitened_inverse(anchor, jacobian) @ anchor.precondition[:, free]
                return errors(drawn, theta, bread, scores, row_weights, membership)

            return jax.vmap(one)(drawn, theta)

        fast = program.compiled(("errors", units, tuple(free), cache_key(view.function)), each, batched=True)

        def compute(drawn: Any, theta: np.ndarray) -> np.ndarray:
            result = np.array(fast(drawn, theta, *self._shared.here()))
            for lane in np.flatnonzero(np.isfinite(theta).all(axis=1) & ~np.isfinite(result).all(axis=1)):
                _, jacobian, scores, _ = self._system(np.asarray(drawn[lane])).run("linearise", theta[lane])
                if (inverse := linear.inverse(jacobian[np.ix_(free, free)])) is not None:
                    bread = np.eye(program.size)[:, free] @ inverse
                    result[lane] = errors(
                        drawn[lane], theta[lane], bread, scores, self.row_weights, self.units.membership
                    )
            return result

        return compute


def _weights(drawn: Any, row_weights: Any, membership: Any, rows: int, xp: Any = jnp) -> Any:
    if xp is np:
        counts = (
            drawn
            if membership is None
            else np.bincount(membership.row, drawn[membership.unit] * membership.count, rows)
        )
    else:
        counts = row_counts(drawn, membership, rows)
    return counts if row_weights is None else counts * row_weights

"""Checks a solve, and explains a failure in the user's terms: columns, rows, cells and parameters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from eqsolve._data.columns import describe_cell
from eqsolve._data.frame import describe_rows
from eqsolve._data.table import with_stand_ins
from eqsolve._equations.plan import Stage
from eqsolve._errors import (
    ConvergenceError,
    DataError,
    EqsolveError,
    IdentificationError,
    NoFiniteEstimateError,
    NotSmoothError,
    StandInError,
    listing,
    warn,
)
from eqsolve._solve import linear
from eqsolve._solve.newton import Status, error_scale, is_finite
from eqsolve._solve.problem import Problem
from eqsolve._solve.system import Solution


def verify(problem: Problem, solution: Solution) -> None:
    """Raise unless the solution can be trusted, and give the function's own warnings."""
    program = problem.system.program
    for at in np.flatnonzero(solution.violations & program.fatal):
        error = program.conditions[at][1].error
        assert error is not None
        raise error(_violation(problem, solution.theta, int(at)))
    if solution.outcome.status is Status.NOT_FINITE:
        raise _not_finite(problem, solution)
    check_stand_ins(problem, solution.theta, solution.stage)
    if program.may_jump and solution.outcome.status is not Status.DIVERGED:
        with np.errstate(all="ignore"):
            _check_smooth(problem, solution)
    if solution.outcome.status is not Status.CONVERGED:
        raise _failure(problem, solution)
    for at in np.flatnonzero(solution.violations):
        warn(_violation(problem, solution.theta, int(at)))


def _violation(problem: Problem, theta: np.ndarray, at: int) -> str:
    conditions = problem.system.program.conditions
    number, condition = conditions[at]
    flags = problem.system.run("each_row", theta, number)[2]
    rows = problem.by_subject(flags[:, at - [n for n, _ in conditions].index(number)])
    variables = problem.sources.variables(condition.cell)
    if not variables:
        return f"{condition.message} See {describe_rows(problem.data.index, rows)}."
    cells = problem.data.frame.loc[rows, list(variables)].drop_duplicates()
    names = [f"({describe_cell(cells, variables, row)})" for row in range(len(cells))]
    return f"{condition.message} See the cell{'s' * (len(names) > 1)} {listing(names)}."


def _not_finite(problem: Problem, solution: Solution) -> EqsolveError:
    system, stage = problem.system, solution.stage
    numbers = system.program.solved if stage.block is None else [stage.block]
    results = [system.run("each_row", solution.theta, number) for number in numbers]
    values, slopes = (
        problem.by_subject(
            np.any([~np.isfinite(r[part].reshape(len(r[part]), -1)).all(axis=1) for r in results], axis=0)
        )
        for part in (0, 1)
    )
    if not values.any():
        where = f" in {describe_rows(problem.data.index, slopes)}" if slopes.any() else ""
        return DataError(
            f"The function is finite at the starting values, but its derivatives are not finite{where}. "
            "Look for sqrt, log or a division at 0, also in the unselected branch of jnp.where, and make "
            "that argument safe."
        )
    rows = describe_rows(problem.data.index, values)
    message = f"The function is not finite (NaN or infinite) in {rows} at the starting values."
    read = [source for read in problem.table.reads if read.kind == "value" for source in read.sources]
    if infinite := [problem.sources.describe(s) for s in read if np.isinf(problem.sources.numbers(s)).any()]:
        return DataError(
            f"{message} Column {listing(infinite)} holds infinite values; correct them, or set them to NaN."
        )
    cells = problem.sources.variables(
        s for read in problem.table.reads if read.kind == "cell" for s in read.sources
    )
    if cells:
        cell = describe_cell(problem.data.frame, cells, int(np.argmax(values)))
        message += (
            f" The first is in the cell ({cell}). If nobody there is observed, an average over the cell is "
            "0 or undefined: merge cells, or give sample.mean an empty= value."
        )
    return DataError(
        f"{message} Look in those rows for a log, root or division outside its range, or change init."
    )


def check_stand_ins(problem: Problem, theta: np.ndarray, last: Stage) -> None:
    """Raise if a sum changes when missing values get another stand-in."""
    table, stages = problem.table, problem.plan.stages
    stages = [stage for stage in stages[: stages.index(last) + 1] if stage.decisive]
    reference = None
    for position, read in enumerate(table.reads):
        if read.kind != "value" or table.arrays[position] is (
            values := problem.sources.numbers(read.sources[0])
        ):
            continue
        reference = reference or [problem.system.sums(stage, theta) for stage in stages]
        for choice in (1, 2):
            arrays = (*table.arrays[:position], with_stand_ins(values, choice), *table.arrays[position + 1 :])
            system = problem.system_for(replace(table, arrays=arrays))
            for stage, before in zip(stages, reference, strict=True):
                after, spread = system.sums(stage, theta), before.meat.diagonal()
                rounding = 1e-12 * np.abs(before.jacobian) @ np.abs(theta[list(stage.free)])
                same = (
                    abs(after.objective - before.objective) <= 1e-11 * abs(before.objective)
                    and (np.abs(after.residual - before.residual) <= 1e-8 * np.sqrt(spread) + rounding).all()
                    and (np.abs(after.meat.diagonal() - spread) <= 1e-8 * spread + rounding**2).all()
                )
                if not same and is_finite(before):
                    source = read.sources[0]
                    raise StandInError(
                        f"Column {problem.sources.describe(source)} is missing in "
                        f"{describe_rows(problem.data.index, problem.sources.gaps(source))}, and the result "
                        "depends on those missing values. Mask their terms with row.observed(...), or pass "
                        'missing="drop" to fit the complete cases.'
                    )


def _check_smooth(problem: Problem, solution: Solution) -> None:
    """Bisect along a line through θ for a jump in any subject's estimating function."""
    system, sums, free = problem.system, solution.outcome.sums, list(solution.stage.free)
    moving = [at for at in problem.plan.free if not free or at <= free[-1]]
    _, jacobian, scores, _ = system.run("linearise", solution.theta)
    jacobian, scores = jacobian[np.ix_(moving, moving)], scores[:, moving]
    if not (is_finite(sums) and np.isfinite(scores).all() and np.isfinite(jacobian).all() and moving):
        return
    inverse, x = linear.inverse(jacobian), solution.theta[moving]
    if inverse is not None:
        reaches = [3 * error_scale(x, inverse, (scores.T * system.squares) @ scores)]
    else:
        # Without standard errors there is no natural scale. Only a parameter with no slope is suspect.
        flat = ~jacobian.any(axis=0) | ~jacobian.any(axis=1)
        reaches = [flat * (1 + np.abs(x)) * size for size in (1.0, 1e3, 1e6, 1e12) if flat.any()]
    for reach in reaches:
        direction = np.zeros(len(solution.theta))
        direction[moving] = reach * np.random.default_rng(0).uniform(0.5, 1.0, len(moving))
        jumps = _find_jump(problem, solution.theta, direction, moving)
        if jumps.any():
            labels = listing([problem.plan.label(at) for at in np.array(moving)[jumps]])
            raise NotSmoothError(
                f"The equation for {labels} is not smooth in the parameters: it jumps, as a median's or a "
                "quantile's does, so its Jacobian and the sandwich variance would be wrong. Smooth the "
                "step, for example with jax.nn.sigmoid((theta - y) / bandwidth) for (y <= theta), or use a "
                "Huber loss."
            )


def _find_jump(problem: Problem, theta: np.ndarray, direction: np.ndarray, moving: list[int]) -> np.ndarray:
    def scores(at: float) -> np.ndarray:
        return problem.system.run("linearise", theta + at * direction)[2][:, moving]

    points = np.linspace(-1.0, 1.1, 5)
    values = np.stack([scores(at) for at in points])
    scale = np.sqrt(np.mean(np.nan_to_num(values[2], posinf=0, neginf=0) ** 2, axis=0))
    scale = np.fmax(scale, np.abs(values[4] - values[0]).mean(axis=0)) + 1e-300
    for _ in range(30):
        # A jump keeps its size in the second difference as the interval halves; a kink or a curve fades.
        bends = np.nan_to_num(np.abs(np.diff(values, 2, axis=0)) / scale, posinf=0).max(axis=1)
        side = 0 if bends[0].max() >= bends[2].max() else 2
        if bends[side].max() < 1e-4:
            return np.zeros(len(moving), dtype=bool)
        points = np.linspace(points[side], points[side + 2], 5)
        values = np.stack(
            [values[side], scores(points[1]), values[side + 1], scores(points[3]), values[side + 2]]
        )
    return bends[side] >= 1e-4


def _failure(problem: Problem, solution: Solution) -> EqsolveError:
    status, culprits = solution.outcome.status, solution.outcome.culprits
    names = listing([problem.plan.label(at) for at in np.array(solution.stage.free)[culprits]], 8)
    if status is Status.DIVERGED:
        return NoFiniteEstimateError(
            f"There is no finite estimate of {names}: the fit keeps improving as the values run off to "
            "infinity. In a regression this is complete or quasi-complete separation, where a covariate or "
            "a category predicts the outcome perfectly. Remove or merge it, or add a penalty."
        )
    if status is Status.SINGULAR:
        return IdentificationError(
            f"The data cannot determine {names}: the Jacobian is singular. In a regression these columns are "
            "collinear, or one is constant or empty. Remove a redundant one, centre variables that are far "
            "from 0 before taking powers or products, or hold a parameter with fixed=."
        )
    if status is Status.OUT_OF_STEPS:
        return ConvergenceError(
            f"The solver did not converge within its step limit; the equations for {names} are not solved "
            "and may have no root. Start nearer the solution with init, or raise max_steps."
        )
    return ConvergenceError(
        f"No root was found: no step brings the equations for {names} nearer to 0. They may have no "
        "solution on this data. Check the function's signs, or start elsewhere with init."
    )

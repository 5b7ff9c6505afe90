"""Coordinates in which a design in raw units, such as a year and its square, is well conditioned.

A Jacobian squares the condition number of its design, and rounding then loses what the data still hold. The
subjects' own slopes have not been squared, so the coordinates are found from them.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from eqsolve._equations.plan import Basis, Kind, Stage
from eqsolve._solve.newton import Status
from eqsolve._solve.options import FitOptions
from eqsolve._solve.problem import Problem
from eqsolve._solve.solvers import differentiable, solve_alone
from eqsolve._solve.stages import Solution, solve

# Shares of a column that the earlier ones leave unexplained.
_HARMFUL, _WORTH_REMOVING, _ROUNDING = 1e-3, 1e-2, 1e-13


def is_nearly_collinear(columns: np.ndarray) -> bool:
    """Whether a column is close to a combination of the others without being one."""
    return _residuals(columns, ())[1] < _HARMFUL


def solved_in_good_coordinates(
    problem: Problem, known: Mapping[int, float], options: FitOptions
) -> tuple[Problem, Solution]:
    """Solve with `known` held too, starting again in other coordinates at most once for each stage."""
    tried: set[int | None] = set()

    def is_mended(stage: Stage, theta: np.ndarray) -> bool:
        numbers = problem.system.program.solved if stage.block is None else [stage.block]
        columns = (each for number in numbers for each in _by_row(problem, number, theta))
        return stage.block not in tried and any(map(is_nearly_collinear, columns))

    while True:
        plan = replace(problem.plan, fixed={**problem.plan.fixed, **known}) if known else problem.plan
        careful = partial(
            solve, optimizer=options.optimizer, max_steps=options.max_steps, starts_over=is_mended
        )
        # Given values keep the system that the root had.
        solution, system = (
            (careful(problem.system, plan), problem.system)
            if known
            else solve_alone(problem.system, plan, careful)
        )
        problem = problem.solved_as(system)
        if solution.outcome.status is not Status.ILL_CONDITIONED:
            return problem.bounded_at(solution.theta), solution
        tried.add(solution.stage.block)
        problem = rebased(problem, solution.theta, plan.fixed)


def rebased(problem: Problem, theta: np.ndarray, held: Collection[int]) -> Problem:
    """The problem in a basis found at `theta`. The parameters at `held` keep their own coordinates."""
    blocks = problem.plan.structure.blocks
    matrix, mixing = np.eye(len(theta)), np.eye(len(theta))
    for number, block in enumerate(blocks):
        own = [at - block.span.start for at in held if block.span.start <= at < block.span.stop]
        for target, columns in zip((matrix, mixing), _by_row(problem, number, theta), strict=False):
            target[block.span, block.span] = _residuals(columns, own)[0]
    return problem.in_basis(Basis(matrix, _unit_triangular_inverse(matrix), mixing))


def _by_row(problem: Problem, number: int, theta: np.ndarray) -> list[np.ndarray]:
    """In the original coordinates: the slopes of each subject's terms, then any equations themselves."""
    system, block = (problem.original or problem).system, problem.plan.structure.blocks[number]
    theta, rows, roots = problem.plan.to_original(theta), system.table.rows, np.sqrt(system.weights)[:, None]
    system = differentiable(system, theta, problem.plan.free)
    if block.kind is Kind.LIKELIHOOD:
        return [roots * system.own_slopes(number, theta, np.ones((rows, 1))).slopes]
    terms = roots * system.own_slopes(number, theta, np.ones((rows, block.size))).values
    spread = np.linalg.norm(np.nan_to_num(terms), axis=0)
    mixtures = np.random.default_rng(0).standard_normal(terms.shape) / np.where(spread > 0, spread, 1.0)
    return [roots * system.own_slopes(number, theta, mixtures).slopes, terms]


def _residuals(columns: np.ndarray, held: Collection[int]) -> tuple[np.ndarray, float]:
    """Gram–Schmidt, for the columns that need it: their combinations, and the least share that was left.

    Held columns come last, and are not taken out of any other.
    """
    size = columns.shape[1]
    columns = columns[np.isfinite(columns).all(axis=1)]
    norms = np.linalg.norm(columns, axis=0)
    norms = np.where(np.isfinite(norms) & (norms > 0), norms, np.inf)
    short = np.linalg.qr(np.vstack([columns / norms, np.zeros((size, size))]), mode="r")
    combinations, least = np.eye(size), 1.0
    axes, recipes = np.zeros((size, 0)), np.zeros((size, 0))
    for at in sorted(np.flatnonzero(np.isfinite(norms)), key=lambda at: at in held):
        residual, recipe = short[:, at], np.eye(size)[at]
        for _ in range(2):  # the second pass removes the rounding of the first
            shares = axes.T @ residual
            residual, recipe = residual - axes @ shares, recipe - recipes @ shares
        if (left := float(np.linalg.norm(residual))) < _ROUNDING * np.abs(recipe).sum():
            continue
        if left < _WORTH_REMOVING:
            combinations[:, at], least = recipe * norms[at] / norms, min(least, left)
        if at not in held:
            axes, recipes = (
                np.column_stack([axes, residual / left]),
                np.column_stack([recipes, recipe / left]),
            )
    return combinations, least


def _unit_triangular_inverse(matrix: np.ndarray) -> np.ndarray:
    """For a matrix that is triangular in some order. Unlike pivoting, the series keeps its exact zeros."""
    off_diagonal = np.eye(len(matrix)) - matrix
    inverse, power = np.eye(len(matrix)), off_diagonal
    while power.any():
        inverse, power = inverse + power, power @ off_diagonal
    return inverse

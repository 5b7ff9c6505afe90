"""Checks a solve, and explains a failure in the user's terms: columns, rows, cells and parameters."""

from __future__ import annotations

import re

import numpy as np

from eqsolve._data.columns import describe_cell
from eqsolve._data.frame import describe_rows
from eqsolve._equations.plan import Kind, Stage
from eqsolve._errors import (
    ConvergenceError,
    DataError,
    EqsolveError,
    EquationOrderError,
    IdentificationError,
    NoFiniteEstimateError,
    NotSmoothError,
    listing,
    warn,
)
from eqsolve._solve.bounds import ON_BOUND
from eqsolve._solve.fillers import check_padding, check_stand_ins
from eqsolve._solve.newton import Status
from eqsolve._solve.problem import Problem
from eqsolve._solve.smoothness import check_smooth
from eqsolve._solve.stages import Solution


def verify(problem: Problem, solution: Solution) -> None:
    """Raise unless the solution can be trusted, and give the function's own warnings."""
    program = problem.system.program
    for at in np.flatnonzero(solution.violations & program.fatal):
        kind = program.conditions[at][1].error
        assert kind is not None
        raise kind(_violation(problem, solution.theta, int(at)))
    if solution.outcome.status is Status.NOT_FINITE:
        raise _not_finite(problem, solution)
    check_held(problem, solution.theta)
    check_stand_ins(problem, solution.theta, solution.stage)
    check_padding(problem, solution.theta, solution.stage)
    if solution.outcome.status is Status.NO_DENSITY:
        raise NotSmoothError(
            "A step has no density at the root, so there is no standard error: only a subject or two "
            "determine a parameter, or nearly all are tied. Merge rare categories, take a less extreme "
            "quantile, or use a model for a discrete outcome."
        )
    if program.may_jump and solution.outcome.status is not Status.DIVERGED and not solution.outcome.cancel:
        with np.errstate(all="ignore"):
            check_smooth(problem, solution)
    if solution.outcome.status is not Status.CONVERGED:
        error, number = _failure(problem, solution), solution.stage.block
        own = None if number is None else problem.plan.structure.blocks[number].failure
        if own and not isinstance(error, DataError):
            error = type(error)(own.replace("{parameters}", _culprits(problem, solution)))
        raise error
    for at in np.flatnonzero(solution.violations):
        warn(_violation(problem, solution.theta, int(at)))
    if bounds := problem.plan.bounds:
        warn(ON_BOUND.format(labels=listing(list(map(problem.plan.label, bounds)))))
    if solution.caution:
        warn(solution.caution)


def _violation(problem: Problem, theta: np.ndarray, at: int) -> str:
    conditions = problem.system.program.conditions
    number, condition = conditions[at]
    flags = problem.system.each_row(number, theta).violations
    rows = problem.by_subject(flags[:, at - [n for n, _ in conditions].index(number)])
    variables = problem.sources.variables(condition.cell)
    if not variables and rows.all() and condition.error is None:
        return condition.message
    if not variables:
        return f"{condition.message} See {describe_rows(problem.data.index, rows)}."
    cells = problem.data.frame.loc[rows, list(variables)].drop_duplicates()
    names = [f"({describe_cell(cells, variables, row)})" for row in range(len(cells))]
    return f"{condition.message} See the {'cells' if len(names) > 1 else 'cell'} {listing(names)}."


def _not_finite(problem: Problem, solution: Solution) -> EqsolveError:
    system, stage = problem.system, solution.stage
    numbers = system.program.solved if stage.block is None else [stage.block]
    results = [system.each_row(number, solution.theta) for number in numbers]

    def not_finite(arrays: list[np.ndarray]) -> np.ndarray:
        return problem.by_subject(
            np.any([~np.isfinite(a.reshape(len(a), -1)).all(axis=1) for a in arrays], axis=0)
        )

    values, slopes = not_finite([r.terms for r in results]), not_finite([r.slopes for r in results])
    read = [source for read in problem.table.reads if read.kind == "value" for source in read.sources]
    infinite = [problem.sources.describe(s) for s in read if np.isinf(problem.sources.numbers(s)).any()]
    if _is_built_in(problem, stage) and not infinite:
        where = f" in {describe_rows(problem.data.index, values | slopes)}" if (values | slopes).any() else ""
        return DataError(
            f"The model cannot be evaluated{where} at its starting values. Look for extreme values of the "
            "outcome, an offset or a covariate, and for an outcome that is constant or that the link cannot "
            "reach."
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
    if infinite:
        return DataError(
            f"{message} Column {listing(infinite)} holds infinite values; correct them, or set them to NaN."
        )
    if problem.compiler.recodes:
        message += (
            " A term may have no value at what with_values was given: keep within the levels of a category "
            "and the range of a spline."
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


def check_held(problem: Problem, theta: np.ndarray) -> None:
    """Raise if the equations that are left out cannot be those of the parameters that are held."""
    plan = problem.plan
    for number, block in enumerate(plan.structure.blocks):
        span = range(block.span.start, block.span.stop)
        held = [at - span.start for at in span if at in plan.fixed]
        if block.kind is not Kind.EQUATIONS or block.pilot or len(held) in (0, len(span)):
            continue
        rng, whole = np.random.default_rng(0), Stage(number, tuple(span), span.start, False, True)
        # A derivative can be 0 by chance at the root, but not also beside it.
        points = theta, theta + 1e-3 * (1 + np.abs(theta)) * rng.uniform(0.5, 1.0, len(theta))
        involved = np.any([problem.system.sums(whole, at).jacobian != 0 for at in points], axis=0)
        generic = involved * rng.uniform(0.5, 1.0, involved.shape)
        # Unless some other pairing of equations and parameters is possible, the one left out is a
        # placeholder.
        if np.linalg.matrix_rank(generic[np.ix_(held, held)]) < len(held) and np.linalg.matrix_rank(
            generic
        ) == len(span):
            raise EquationOrderError(
                f"Holding {listing([plan.label(span.start + at) for at in held])} leaves out the equation in "
                f"the same position ({listing([at + 1 for at in held])}), which does not involve it. Return "
                f"the equations in the order of init ({listing(block.own.labels)}), or as a dict with its "
                "names."
            )


def _is_built_in(problem: Problem, stage: Stage) -> bool:
    blocks = problem.plan.structure.blocks
    return all(block.is_built_in for block in (blocks if stage.block is None else [blocks[stage.block]]))


def _has_no_weight(problem: Problem, solution: Solution) -> bool:
    number, sums = solution.stage.block, solution.outcome.sums
    is_weighted = number is not None and problem.plan.structure.blocks[number].multipliers
    return bool(is_weighted) and not (sums.objective or sums.meat.any() or sums.jacobian.any())


def _culprits(problem: Problem, solution: Solution) -> str:
    positions = np.array(solution.stage.free)[solution.outcome.culprits]
    return listing([problem.plan.label(at) for at in positions], 8)


def _is_spline_basis(labels: str) -> bool:
    return bool(re.search(r"\bc[rcs]\((?![^\[]*constraints)", labels))


def _failure(problem: Problem, solution: Solution) -> EqsolveError:
    status, culprits = solution.outcome.status, solution.outcome.culprits
    names = _culprits(problem, solution)
    built_in = _is_built_in(problem, solution.stage)
    if _has_no_weight(problem, solution):
        return DataError(
            f"The function of weighted_by gives every subject a weight of 0, so {names} cannot be estimated. "
            "Check the condition or the column behind the weights."
        )
    number = solution.stage.block
    is_partial = number is not None and problem.plan.structure.blocks[number].is_partial
    if status is Status.DIVERGED and is_partial:
        return NoFiniteEstimateError(
            f"There is no finite estimate of {names}: the partial likelihood keeps rising as the values run "
            "off to infinity. This is monotone likelihood, or separation, where a covariate or a category "
            "orders the events perfectly, or a category has no event. Remove or merge it, or use the "
            "estimator's firth()."
        )
    if status is Status.SINGULAR and is_partial and built_in and not _is_spline_basis(names):
        return IdentificationError(
            f"The data cannot determine {names}: the Jacobian is singular. These columns are collinear, or "
            "they or a combination are constant within the strata or within every risk set, and so cancel "
            "from the partial likelihood. Remove one; to let an effect differ between strata, write "
            "x + x:stratum rather than x * stratum."
        )
    if status is Status.DIVERGED:
        return NoFiniteEstimateError(
            f"There is no finite estimate of {names}: the fit keeps improving as the values run off to "
            "infinity. In a regression this is complete or quasi-complete separation, where a covariate or "
            "a category predicts the outcome perfectly. Remove or merge it"
            + (
                ", or use the estimator's firth()."
                if solution.stage.maximises
                else "."
                if built_in
                else ", or add a penalty."
            )
        )
    if status is Status.SINGULAR and not built_in and not solution.outcome.sums.jacobian[:, culprits].any():
        return IdentificationError(
            f"The data cannot determine {names}: the Jacobian is singular, because the equations do not "
            "change with it. An intercept cancels from a partial or conditional likelihood, so start that "
            "formula with '0 +'. Otherwise remove a column that is empty or cancels, look for a parameter "
            "that the function never uses, or start nearer the solution with init."
        )
    if status is Status.SINGULAR and _is_spline_basis(names):
        return IdentificationError(
            f"The data cannot determine {names}: the Jacobian is singular. The columns of cr(), cs() and "
            "cc() add up to a constant, so write them as in cr(x, df=3, constraints='center')."
        )
    if status is Status.SINGULAR:
        return IdentificationError(
            f"The data cannot determine {names}: the Jacobian is singular. In a regression these columns are "
            "collinear, or one is constant or empty. Remove a redundant one, or hold a parameter with fixed=."
        )
    if built_in:
        limit = " within the step limit" if status is Status.OUT_OF_STEPS else ""
        return ConvergenceError(
            f"No estimate of {names} was found{limit}: the model may have none on this data. That happens "
            "when the best fit lies on a boundary, as with a link that can leave the outcome's range, or "
            "when the data hold little information on it. Use the default link or a simpler formula, merge "
            "rare categories, or try another method."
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

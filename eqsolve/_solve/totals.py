"""Finds totals and averages that have no valid estimate or variance, by seeing what more weight does."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eqsolve._equations.plan import Kind
from eqsolve._errors import LocalTotalError
from eqsolve._solve.matched import SMALL_GROUP
from eqsolve._solve.problem import Problem
from eqsolve._solve.root import Root
from eqsolve._solve.system import System

_PROBED_UNITS = 5
# A unit that has this share of its own total is one of fewer than five in it.
_OWN_SHARE = 0.2


class _Nudge(NamedTuple):
    """`own` marks the unit's rows, `change` is in each row's terms, and `share` its part of all weight."""

    own: np.ndarray
    change: np.ndarray
    share: float


def _nudged(
    problem: Problem, theta: np.ndarray, number: int, clusters: np.ndarray | None
) -> Iterator[_Nudge]:
    """For a few units, what a little more weight does to a block's terms."""
    sampling, rows, system = problem.sampling, np.arange(len(problem.data)), problem.uncollapsed()
    probed = np.random.default_rng(0).choice(rows, _PROBED_UNITS, p=sampling.counts / sampling.counts.sum())
    before = _estimating_functions(system, number, theta)
    for row in np.unique(probed):
        own = (rows == row) / sampling.counts[row] if clusters is None else 1.0 * (clusters == clusters[row])
        change = np.abs(_estimating_functions(system.reweighted(1 + 1e-4 * own), number, theta) - before)
        change = change * (change > 1e-12 * np.abs(before)) * system.weights[:, None]
        # A domain inside one cluster has no other units, and is no small group among many.
        if change.any() and not own[system.weights > 0].all():
            yield _Nudge(own, change, own @ system.weights / system.weights.sum())


def refuse_local_totals(problem: Problem, theta: np.ndarray, clusters: np.ndarray | None) -> None:
    """Raise if a unit's weight moves mostly its own terms, as in a total within its household.

    More of such a sample means more households, not larger ones, and weights cannot express that.
    """
    if len(problem.sampling.clusters) > 1:
        raise LocalTotalError(
            "An estimate that grows with the sample, as one from sample.total does, has no variance with two "
            "ways of clustering. Cluster one way, or estimate a mean and multiply it by a known size."
        )
    program = problem.system.program
    for number in (each for each in program.solved if program.traced[each].uses_total):
        is_local = [
            (own @ change > min(max(_OWN_SHARE, 3 * share), 0.99) * change.sum(axis=0)).any()
            for own, change, share in _nudged(problem, theta, number, clusters)
        ]
        if 2 * sum(is_local) > len(is_local):
            raise LocalTotalError(
                "The function uses sample.total within groups of a few "
                f"{'subjects' if clusters is None else 'clusters'} or of one, which has no valid variance: a "
                "group that is drawn twice would count as one of twice the size. Store each group's total, "
                "or its size, as a column; use sample.mean times that size; and pass the groups as cluster=."
            )


def has_few_neighbours(problem: Problem, theta: np.ndarray, number: int) -> bool:
    """Whether a unit's weight moves the terms of only a few others, as in a sum over pairs of siblings."""
    sampling = problem.sampling
    clusters, are_few = sampling.primary_clusters, []
    for own, change, _ in _nudged(problem, theta, number, clusters):
        others = (own == 0) & (change > 1e-6 * change.max(axis=0)).any(axis=1)
        count, units = (
            (sampling.counts[others].sum(), sampling.counts.sum())
            if clusters is None
            else (len(np.unique(clusters[others])), clusters.max() + 1)
        )
        are_few.append(0 < count < min(SMALL_GROUP, np.sqrt(units)))
    return 2 * sum(are_few) > len(are_few)


def _estimating_functions(system: System, number: int, theta: np.ndarray) -> np.ndarray:
    rows = system.each_row(number, theta)
    return rows.slopes if system.program.blocks[number].kind is Kind.LIKELIHOOD else rows.terms


def refuse_calibrated_domain(root: Root) -> None:
    """Raise if a part of a stack reaches for fixed totals, which a domain's rows would have to make up alone.

    When all the weights grow, a total of the sample grows with them. Such a part's parameters do not, but
    move to undo the growth, and later parts read them.
    """
    plan, excess, natural = root.plan, root._excess, root.evaluate(root.plan.structure.natural)
    mixing = natural.slopes @ root.bread
    rises, errors = mixing @ excess, np.sqrt(np.abs((mixing @ root.meat * mixing).sum(axis=1)))
    is_total = np.isclose(rises, natural.values, 1e-5, 0) | np.isclose(rises, 1, 1e-6, 0)
    is_odd = ~is_total & (np.abs(rises) > 1e-6 * errors)
    for block in (each for each in plan.structure.blocks if not each.pilot):
        own = is_odd[np.searchsorted(plan.structure.estimated, range(block.span.start, block.span.stop))]
        has_excess = (excess[block.span] ** 2 > 1e-12 * root.meat.diagonal()[block.span]).any()
        if has_excess and own.any() and root.jacobian[block.span.stop :, block.span].any():
            raise LocalTotalError(
                "A part of the stack calibrates to fixed totals, and domain= would make the domain alone add "
                "up to them. For totals of the whole population, give them to Survey(population=...), or "
                "leave out domain= and give the last part .among(...). If they are the domain's own, give "
                "that to the stack."
            )

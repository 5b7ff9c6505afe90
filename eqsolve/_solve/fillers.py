"""Checks that a result does not depend on what fills a gap, or pads a unit."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from eqsolve._data.frame import describe_rows
from eqsolve._data.layout import Layout
from eqsolve._data.sources import with_stand_ins
from eqsolve._data.table import Table
from eqsolve._equations.plan import Stage
from eqsolve._equations.sums import Outline
from eqsolve._errors import StandInError
from eqsolve._solve.newton import is_finite
from eqsolve._solve.problem import Problem


class _Reference:
    """The sums at θ of the stages up to `last`."""

    def __init__(self, problem: Problem, theta: np.ndarray, last: Stage) -> None:
        stages = problem.plan.stages
        self.problem, self.theta = problem, theta
        self.stages = [stage for stage in stages[: stages.index(last) + 1] if stage.decisive]

    @cached_property
    def outlines(self) -> list[Outline[np.ndarray]]:
        return [self.problem.system.outline(stage, self.theta) for stage in self.stages]

    def differs_on(self, table: Table) -> bool:
        system = self.problem.system_for(table)
        for stage, before in zip(self.stages, self.outlines, strict=True):
            after = system.outline(stage, self.theta)
            if _are_alike(before, after, 0.0):
                continue
            sums = self.problem.system.sums(stage, self.theta)
            rounding = 1e-12 * np.abs(sums.jacobian) @ np.abs(self.theta[list(stage.free)])
            if is_finite(sums) and not _are_alike(before, after, rounding):
                return True
        return False


def _are_alike(before: Outline[np.ndarray], after: Outline[np.ndarray], rounding: np.ndarray | float) -> bool:
    return bool(
        abs(after.objective - before.objective) <= 1e-11 * abs(before.objective)
        and (np.abs(after.residual - before.residual) <= 1e-8 * np.sqrt(before.spread) + rounding).all()
        and (np.abs(after.spread - before.spread) <= 1e-8 * before.spread + rounding**2).all()
    )


def check_stand_ins(problem: Problem, theta: np.ndarray, last: Stage) -> None:
    table, sources, reference = problem.table, problem.sources, _Reference(problem, theta, last)
    for read, array in zip(table.reads, table.arrays, strict=True):
        if read.kind != "value" or array is (values := sources.numbers(source := read.sources[0])):
            continue
        if any(
            reference.differs_on(table.with_array(read, with_stand_ins(values, choice))) for choice in (1, 2)
        ):
            raise StandInError(
                f"Column {sources.describe(source)} is missing in "
                f"{describe_rows(problem.data.index, sources.gaps(source))}, and the result depends on those "
                'missing values. Mask their terms with row.observed(...), or pass missing="drop" to fit the '
                "complete cases. For a likelihood, models.MissingData uses every record."
            )


def check_padding(problem: Problem, theta: np.ndarray, last: Stage) -> None:
    if not (unit := problem.plan.structure.unit):
        return
    table, reference = problem.table, _Reference(problem, theta, last)
    layout = Layout(*table.arrays[table.reads.index(unit.layout)].T)
    if set(np.bincount(layout.unit)) <= {0, *(width for width, _ in table.size_classes)}:
        return
    for filler in 0, table.rows - 1:
        other = np.column_stack(layout._replace(filler=np.full_like(layout.filler, filler)))
        if reference.differs_on(table.with_array(unit.layout, other)):
            raise StandInError(
                f"The units of {unit.name!r} differ in size, and the result depends on the records that pad "
                "the smaller ones. Multiply each record's term by row.present, and count records with "
                "row.present.sum()."
            )

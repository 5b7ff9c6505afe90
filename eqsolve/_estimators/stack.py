"""Estimators joined into one system of equations."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from eqsolve._data.columns import Column
from eqsolve._data.frame import Data
from eqsolve._data.table import Derived
from eqsolve._equations.parameters import View, join
from eqsolve._equations.plan import Block, Kind, Plan, Structure
from eqsolve._equations.transforms import Transform
from eqsolve._errors import DataError
from eqsolve._estimators.base import Estimator
from eqsolve._types import SubjectFunction

Report = Sequence[str] | Callable[..., object] | None


def stack(
    *parts: Estimator | Mapping[str, Estimator],
    report: Report = None,
    loglik: Estimator | SubjectFunction | None = None,
    coupled: bool = False,
    pilot: Estimator | None = None,
    **named: Estimator,
) -> Estimator:
    """Join estimators, so that later ones use earlier ones' parameters and one sandwich covers them all.

    They are solved in order. A part given by position shares its parameters under their own names. A part
    given by keyword or in a dict, such as `propensity=GLM(...)`, shares `theta["propensity"]` (its `params`
    as a vector), labels such as `propensity[age]`, and its derived columns, such as `row["propensity.X"]`.

    Args:
        report, pilot: As for `Equations`.
        loglik: The true log-likelihood that the parts maximise, for likelihood-based inference: one of the
            parts, or a function of `(theta, row)` that sees what the last part sees.
        coupled: Let every part read every other's parameters. The pass through the parts then only gives
            starting values for a solve of the whole system.
    """
    members: list[tuple[str | None, Estimator]] = []
    for part in (*parts, named):
        members += part.items() if isinstance(part, Mapping) else [(None, part)]
    if not members or not all(isinstance(part, Estimator) for _, part in members):
        raise DataError(
            "eq.stack joins estimators, such as eq.Equations(...) or models.GLM(...); give it one or more."
        )
    return _Stack(members, report, loglik, coupled, pilot)


@dataclass(repr=False, eq=False)
class _Stack(Estimator):
    members: list[tuple[str | None, Estimator]]
    report: Report
    loglik: Estimator | SubjectFunction | None
    coupled: bool
    pilot: Estimator | None

    def _plan(self, data: Data) -> Plan:
        plans = _side_by_side([part._held_plan(data) for _, part in self.members])
        views = [_views(plan, name) for plan, (name, _) in zip(plans, self.members, strict=True)]
        structures: list[Structure] = []
        shared: dict[str, Derived] = {}
        for number, (plan, (name, _)) in enumerate(zip(plans, self.members, strict=True)):
            own = {
                alias: source for block in plan.structure.blocks for alias, source in block.aliases.items()
            }
            # Bare names are not shared, because they would hide the data's own columns from later parts.
            shared = shared | {
                f"{name}.{alias}" if name else alias: source
                for alias, source in own.items()
                if name or "." in alias
            }
            visible = views[:number] + (views[number + 1 :] if self.coupled else [])
            structures.append(
                _seeing(plan.structure, tuple(view for pair in visible for view in pair), shared)
            )
        blocks = tuple(block for structure in structures for block in structure.blocks)
        structure = Structure(
            blocks,
            structures[-1].size,
            join([natural for natural, _ in views]),
            join([reported for _, reported in views]),
            self._density(structures, blocks),
            next((s.predict for s in reversed(structures) if s.predict), None),
            self.coupled or any(s.coupled for s in structures),
        )
        return with_pilot(reporting(replace(plans[-1], structure=structure), self.report), self.pilot, data)

    def _density(self, structures: list[Structure], blocks: tuple[Block, ...]) -> Block | None:
        for (_, part), structure in zip(self.members, structures, strict=True):
            if part is self.loglik or (self.loglik is None and len(self.members) == 1):
                return structure.density
        if self.loglik is None:
            return None
        if isinstance(self.loglik, Estimator):
            raise DataError("loglik= must be one of the stacked parts itself, or a function of (theta, row).")
        span = slice(0, blocks[-1].span.stop)
        return replace(
            blocks[-1], function=self.loglik, kind=Kind.LIKELIHOOD, span=span, start=None, piloted_by=()
        )

    def __repr__(self) -> str:
        return (
            f"stack({', '.join(f'{name}={part!r}' if name else repr(part) for name, part in self.members)})"
        )


def _views(plan: Plan, name: str | None) -> tuple[View, View]:
    natural, reported = plan.structure.natural, plan.structure.reported
    return (natural.under(name), reported.under(name)) if name else (natural, reported)


def _seeing(structure: Structure, others: tuple[View, ...], columns: dict[str, Derived]) -> Structure:
    return structure.with_blocks(
        lambda b: replace(b, others=others + b.others, aliases={**columns, **b.aliases})
    )


def _side_by_side(plans: list[Plan]) -> list[Plan]:
    """The plans moved into one flat vector. Each result holds the starts, columns and fixed values of all."""
    derived: dict[int, Column] = {id(column): column for plan in plans for column in plan.derived}
    offsets = np.cumsum([0] + [plan.structure.size for plan in plans]).tolist()
    structures = [
        _moved(
            plan.structure, offset, offsets[-1], [list(derived).index(id(column)) for column in plan.derived]
        )
        for plan, offset in zip(plans, offsets, strict=False)
    ]
    fixed = {
        offset + at: value
        for plan, offset in zip(plans, offsets, strict=False)
        for at, value in plan.fixed.items()
    }
    copies = {
        offset + at: offset + first
        for plan, offset in zip(plans, offsets, strict=False)
        for at, first in plan.copies.items()
    }
    start = np.concatenate([plan.start for plan in plans])
    return [Plan(structure, start, tuple(derived.values()), fixed, copies) for structure in structures]


def _moved(structure: Structure, offset: int, total: int, positions: list[int]) -> Structure:
    def shift(view: View) -> View:
        return view.shifted(offset, structure.size)

    def move(block: Block) -> Block:
        return replace(
            block,
            span=slice(block.span.start + offset, block.span.stop + offset),
            own=shift(block.own),
            others=tuple(map(shift, block.others)),
            piloted_by=tuple(map(shift, block.piloted_by)),
            aliases={name: Derived(positions[source.position]) for name, source in block.aliases.items()},
        )

    moved = structure.with_blocks(move)
    return replace(moved, size=total, natural=shift(structure.natural), reported=shift(structure.reported))


def with_pilot(plan: Plan, pilot: Estimator | None, data: Data) -> Plan:
    """The plan, preceded by the blocks of an estimator that only supplies starting values."""
    if pilot is None:
        return plan
    first, main = _side_by_side([pilot._held_plan(data), plan])
    views = (first.structure.natural, first.structure.reported)
    blocks = [replace(block, pilot=True) for block in first.structure.blocks]
    blocks += [replace(block, piloted_by=views + block.piloted_by) for block in main.structure.blocks]
    return replace(main, structure=replace(main.structure, blocks=tuple(blocks)))


def reporting(plan: Plan, report: Report) -> Plan:
    """The plan with `params` chosen by name, or computed by a function of the parameters."""
    if report is None:
        return plan
    natural = plan.structure.natural
    if callable(report):
        view = Transform(report, natural, "theta")(natural)
    elif isinstance(report, str | Mapping):
        raise DataError(
            "report= takes a list of parameter names, or a function of theta that returns a dict."
        )
    else:
        view = natural.select(report)
    return replace(plan, structure=replace(plan.structure, reported=view))

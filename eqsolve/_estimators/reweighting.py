"""`weighted_by` and `among`: an estimator's plan with each subject's weight multiplied."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from eqsolve._data.columns import Column
from eqsolve._data.frame import Data, GapError
from eqsolve._data.reads import Derived
from eqsolve._data.scope import Scope
from eqsolve._data.splitting import Split
from eqsolve._data.variants import among, without_refused_gaps
from eqsolve._equations.plan import Block, Kind, Multiplier, Plan
from eqsolve._equations.row import RowFunction
from eqsolve._errors import DataError
from eqsolve._estimators.subsets import ByExpression, ByFunction, Membership, Usable, without_gaps
from eqsolve._types import SubjectFunction

Planning = Callable[[Data], Plan]


class Step(Protocol):
    """One call of `weighted_by` or `among`."""

    def plan(self, planning: Planning, data: Data) -> Plan: ...


def _named(function: object) -> str:
    return (
        repr(function)
        if isinstance(function, str)
        else getattr(function, "__name__", type(function).__name__)
    )


@dataclass(frozen=True, eq=False)
class Weights:
    """With `sees_own_columns`, the estimator's derived columns hide the data's from the function."""

    function: SubjectFunction
    sees_own_columns: bool

    def __repr__(self) -> str:
        return f".weighted_by({_named(self.function)})"

    def plan(self, planning: Planning, data: Data) -> Plan:
        plan, member = on_usable_rows(planning, data, ())
        structure = plan.structure
        solved = [block for block in structure.blocks if not block.pilot]
        aliases = {
            name: source
            for name, source in solved[-1].aliases.items()
            if self.sees_own_columns or name not in data.names
        }
        # Only an equation stays the same equation when its weight moves with its own parameters.
        own = structure.natural if [block.kind for block in structure.blocks] == [Kind.EQUATIONS] else None
        hidden = (*(entry.name for entry in structure.natural.entries), *structure.natural.labels)
        plan = replace(plan, structure=replace(structure, density=None))
        multiplier = Multiplier(self.function, None, aliases, own, hidden)
        return _multiplied(plan, multiplier, member if member.variables or not member._kept.all() else None)


@dataclass(frozen=True, eq=False)
class Subset:
    """`rule` is a function of the row, an expression in `scope` or a column. None means complete cases."""

    rule: RowFunction | Membership | str | None
    scope: Scope
    handles_gaps: bool

    def __repr__(self) -> str:
        return f".among({_named(self.rule)})"

    def is_complete_cases(self, data: Data) -> bool:
        return self.rule is None or (self.rule == "complete" and "complete" not in data.names)

    def membership(self, data: Data) -> Membership:
        if isinstance(self.rule, str):
            return ByExpression(self.rule, data.frame_for(self.scope, for_model=False))
        assert self.rule
        return self.rule if isinstance(self.rule, Membership) else ByFunction(self.rule, data)

    def plan(self, planning: Planning, data: Data) -> Plan:
        multiplier = Multiplier(None, None, {}, None, ())
        if self.is_complete_cases(data):
            needed = () if self.handles_gaps else data.context.needs.get(self)
            plan, member = on_usable_rows(planning, data, needed or ())
            return _multiplied(plan, replace(multiplier, complete=self if needed is None else None), member)
        kept = (chosen := self.membership(data))._on(data) == 1
        self.require_somebody(kept)
        with among(data, kept) as rows:
            return _multiplied(planning(rows), multiplier, chosen)

    def require_somebody(self, kept: np.ndarray) -> None:
        if not kept.any():
            raise DataError(f"The subset of {repr(self)[1:]} is empty: no row is in it. Check its condition.")


def split_among(subsets: Sequence[Subset], split: Split) -> Split:
    """Give a count of 0 to the rows outside any of the subsets. The last subset is applied first."""
    counts, unknown = split.counts.copy(), split.unknown
    for subset in reversed(subsets):
        with among(split.data, kept := counts > 0) as rows:
            found = (member := subset.membership(rows)).checked(rows)
        subset.require_somebody(found == 1)
        if (undecided := np.isnan(found)).any():
            unknown = member.why_undecided(rows, undecided)
        counts[kept] *= found
    return split._replace(counts=counts, unknown=unknown)


def on_usable_rows(planning: Planning, data: Data, needed: Sequence[Hashable]) -> tuple[Plan, Usable]:
    """The plan without the rows that lack a `needed` variable, or whose gaps the estimator refuses."""

    def planned(kept: np.ndarray) -> Plan:
        with among(data, kept) as rows:
            plan = planning(rows)
            for column in _read_columns(plan):
                column._on(rows)
        return plan

    try:
        if (kept := without_gaps(data, needed)).any():
            plan, kept = without_refused_gaps(planned, kept)
            return plan, Usable(_read_columns(plan), needed, data, kept)
    except GapError as error:
        if error.rows is None:
            raise
    raise DataError(
        "The subset is empty: every row has a gap in the estimator's variables. Check for an empty column."
    )


def _read_columns(plan: Plan) -> list[Column]:
    """The columns that are read in every row, and not only within a subset."""
    blocks = [block for block in plan.structure.blocks if not any(each.member for each in block.multipliers)]
    sources = dict.fromkeys(source for block in blocks for source in block.aliases.values())
    return [plan.derived[source.position] for source in sources if isinstance(source, Derived)]


def _multiplied(plan: Plan, multiplier: Multiplier, member: Column | None) -> Plan:
    if member:
        multiplier = replace(multiplier, member=Derived(len(plan.derived)))
        plan = replace(plan, derived=(*plan.derived, member))

    def multiplied(block: Block) -> Block:
        return replace(block, multipliers=(multiplier, *block.multipliers))

    return replace(
        plan, structure=replace(plan.structure.with_blocks(multiplied), predict=plan.structure.predict)
    )

"""Estimators joined into one system of equations."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from eqsolve._data.columns import Column
from eqsolve._data.frame import Context, Data
from eqsolve._data.reads import Derived, Source, variant
from eqsolve._data.scope import Scope
from eqsolve._equations.parameters import View, join
from eqsolve._equations.plan import Block, Kind, Plan, Structure
from eqsolve._equations.transforms import Transform
from eqsolve._errors import DataError, warn
from eqsolve._estimators.base import Estimator, Planned
from eqsolve._estimators.joining import in_one_unit, side_by_side, with_others
from eqsolve._estimators.reweighting import Planning, Step
from eqsolve._estimators.subsets import without_gaps
from eqsolve._formulas.design import Design, with_designs
from eqsolve._results.fit import Fit
from eqsolve._solve.options import FitOptions
from eqsolve._solve.problem import Problem
from eqsolve._types import SubjectFunction

Report = Sequence[str] | Callable[..., object] | Estimator | None


def stack(
    *parts: Estimator | Mapping[str, Estimator],
    report: Report = None,
    loglik: Estimator | SubjectFunction | None = None,
    coupled: bool = False,
    pilot: Estimator | None = None,
    columns: Mapping[str, Column | str] | None = None,
    **named: Estimator,
) -> Estimator:
    """Join estimators, so that later ones can use earlier ones' estimates and one sandwich covers them all.

    The parts are solved in order. This is how a standard error comes to allow for an earlier step, such as a
    propensity score.

    Args:
        *parts: Estimators whose parameters keep their own names in `theta`. Later parts can read their
            derived columns too, unless the data or another part has one of that name.
        **named: Estimators with names, which may also be given in a dict. After `propensity=GLM(...)`, later
            parts find its coefficients in `theta["propensity"]` and its design row in `row["propensity.X"]`.
            Its labels become "propensity[age]" and so on.
        report: As for `Equations`; or the last part itself, whose `params` are then the stack's. See
            `Fit.main_part`.
        pilot: As for `Equations`.
        columns: Derived columns that every part can read.
        loglik: The true log-likelihood that the parts maximise, for likelihood-based inference: one of the
            parts, or a function of `(theta, row)` that sees what the last part sees.
        coupled: Let every part read every other's parameters. The pass through the parts then only gives
            starting values for a solve of the whole system.

    Returns:
        An estimator, not yet fitted.

    Raises:
        DataError: If a part is not an estimator, or two parts give one name to a parameter.

    >>> import eqsolve as eq
    >>> mean = eq.Equations(lambda theta, row: row["y"] - theta["mean"], {"mean": 0.0})
    >>> spread = eq.Equations(lambda theta, row: (row["y"] - theta["mean"]) ** 2 - theta["var"], {"var": 1.0})
    >>> eq.stack(mean, spread).fit({"y": [1.0, 3.0, 5.0, 7.0]}).params.round(6).to_dict()
    {'mean': 4.0, 'var': 5.0}
    """
    if isinstance(columns, Estimator):
        # A part may have this name.
        named, columns = {"columns": columns, **named}, None
    members: list[tuple[str | None, Estimator]] = []
    for part in (*parts, named):
        members += part.items() if isinstance(part, Mapping) else [(None, part)]
    if not members or not all(isinstance(part, Estimator) for _, part in members):
        raise DataError(
            "eq.stack joins estimators, such as eq.Equations(...) or models.GLM(...); give it one or more."
        )
    if isinstance(report, Estimator) and report is not members[-1][1]:
        raise DataError("An estimator given as report= must be the last part of the stack itself.")
    return _Stack(members, report, loglik, coupled, pilot, dict(columns or {}))


@dataclass(repr=False, eq=False)
class _Stack(Estimator):
    members: list[tuple[str | None, Estimator]]
    report: Report
    loglik: Estimator | SubjectFunction | None
    coupled: bool
    pilot: Estimator | None
    columns: dict[str, Column | str]

    def __post_init__(self) -> None:
        self._scope = Scope([f"~ {formula}" for formula in self.columns.values() if isinstance(formula, str)])

    def _plan(self, data: Data) -> Plan:
        common = with_designs(self.columns, data, self._scope)
        plans: list[Plan] = []
        for called, part in self.members:
            offers = self._offers(plans, data)
            shares = {
                name: plan.derived[_position(source)] for name, (plan, source) in offers.items()
            } | common
            context = Context(
                {**data.context.shares, **shares}, data.context.needs, _own_labels(data.context.fixed, called)
            )
            plans.append(part._held_plan(data.in_context(context) if shares or data.context.fixed else data))
        findings = plans[-1].all_findings
        plans = side_by_side(plans, list(common.values()))
        for_all = {name: Derived(position) for position, name in enumerate(common)}
        views = [_views(plan, name) for plan, (name, _) in zip(plans, self.members, strict=True)]
        structures: list[Structure] = []
        for number, (plan, (name, part)) in enumerate(zip(plans, self.members, strict=True)):
            shared = {alias: source for alias, (_, source) in self._offers(plans[: number + 1], data).items()}
            visible = views[:number] + (views[number + 1 :] if self.coupled else [])
            structure = with_others(
                plan.structure, tuple(view for pair in visible for view in pair), shared | for_all
            )
            structures.append(structure.with_blocks(partial(replace, part=name or repr(part))))
        blocks = tuple(block for structure in structures for block in structure.blocks)
        structure = Structure(
            blocks,
            structures[-1].size,
            join([natural for natural, _ in views]),
            join([reported for _, reported in views]),
            self._density(structures, blocks),
            next((s.predict for s in reversed(structures) if s.predict), None),
            self.coupled or any(s.coupled for s in structures),
            tuple(view for each in structures for view in each.counted),
            tuple(view for each in structures for view in each.declared),
        )
        plan = replace(plans[-1], structure=in_one_unit(structure), inner_findings=findings)
        if not isinstance(self.report, Estimator):
            return with_pilot(reporting(plan, self.report), self.pilot, data)
        last = structures[-1]
        plan = replace(plan, structure=replace(plan.structure, reported=last.reported, declared=last.counted))
        return replace(with_pilot(plan, self.pilot, data), main_part=self._standing_alone(self.report))

    def at_times(self, times: ArrayLike | None) -> Estimator | None:
        name, last = self.members[-1]
        if (timed := last.at_times(times)) is None:
            return None
        clone = copy.copy(self)
        clone.members = [*self.members[:-1], (name, timed)]
        clone.report = timed if self.report is last else self.report
        clone.loglik = timed if self.loglik is last else self.loglik
        return clone

    def _standing_alone(self, last: Estimator) -> Estimator:
        """The last part, with the earlier ones attached to its weights."""
        if not last._reweightings:
            return last
        alone = copy.copy(last)
        alone._reweightings = (*last._reweightings[:-1], _AfterParts(last._reweightings[-1], self))
        return alone

    def _offers(self, plans: list[Plan], data: Data) -> dict[str, tuple[Plan, Source]]:
        """The derived columns that the first parts share, by the name that the others read them under."""
        offers: dict[str, tuple[Plan, Source]] = {}
        ambiguous: set[str] = set(map(str, data.names))
        for plan, (name, _) in zip(plans, self.members, strict=False):
            own = {
                alias: variant(source)._replace(keeps_gaps=True)
                if any(m.member for m in block.multipliers)
                else source
                for block in plan.structure.blocks
                for alias, source in block.aliases.items()
            }
            for alias, source in own.items():
                if name or "." in alias:
                    offers[f"{name}.{alias}" if name else alias] = plan, source
                elif alias in offers and not _are_alike(offers[alias], (plan, source)):
                    ambiguous.add(alias)
                    del offers[alias]
                elif alias not in ambiguous:
                    offers[alias] = plan, source
        return offers

    def _fit(self, data: Data, options: FitOptions) -> Fit:
        fit = super()._fit(data, options)
        if (problem := fit._estimate.problem).dropped.any() and not self._outer_subsets:
            _warn_of_needless_drops(problem)
        return fit

    def _density(self, structures: list[Structure], blocks: tuple[Block, ...]) -> Block | None:
        for (_, part), structure in zip(self.members, structures, strict=True):
            if part is self.loglik or (self.loglik is None and len(self.members) == 1):
                return structure.density
        if self.loglik is None:
            return None
        if isinstance(self.loglik, Estimator):
            raise DataError("loglik= must be one of the stacked parts itself, or a function of (theta, row).")
        if any(each.has_estimated_weights for each in structures):
            return None
        span = slice(0, blocks[-1].span.stop)
        return replace(
            blocks[-1],
            function=self.loglik,
            kind=Kind.LIKELIHOOD,
            span=span,
            start=None,
            piloted_by=(),
            multipliers=(),
            is_penalised=False,
        )

    def _name(self) -> str:
        return (
            f"stack({', '.join(f'{name}={part!r}' if name else repr(part) for name, part in self.members)})"
        )


@dataclass(frozen=True, eq=False)
class _AfterParts:
    """A step of a stack's last part, which brings the earlier parts to any estimator that takes it."""

    step: Step
    stack: _Stack

    def __repr__(self) -> str:
        return repr(self.step)

    def plan(self, planning: Planning, data: Data) -> Plan:
        last = Planned(partial(self.step.plan, planning))
        members = [*self.stack.members[:-1], (self.stack.members[-1][0], last)]
        return replace(self.stack, members=members, report=last, loglik=None)._plan(data)


def _own_labels(fixed: Mapping[str, ArrayLike], part: str | None) -> Mapping[str, ArrayLike]:
    """The held values, under the names that the part has for them."""
    if part is None:
        return fixed
    matches = {key: re.fullmatch(rf"{re.escape(part)}(?:\[(.*)\]|\.(.*))", str(key)) for key in fixed}
    return {found[1] or found[2]: fixed[key] for key, found in matches.items() if found}


def _views(plan: Plan, name: str | None) -> tuple[View, View]:
    natural, reported = plan.structure.natural, plan.structure.reported
    return (natural.under(name), reported.under(name)) if name else (natural, reported)


def _position(source: Source) -> int:
    return cast(Derived, variant(source).base).position


def _are_alike(*offers: tuple[Plan, Source]) -> bool:
    first, second = (plan.derived[_position(source)] for plan, source in offers)
    return first is second or (
        isinstance(first, Design)
        and isinstance(second, Design)
        and first.labels == second.labels
        and np.array_equal(first._coding.matrix, second._coding.matrix, equal_nan=True)
    )


def _warn_of_needless_drops(problem: Problem) -> None:
    variables: dict[str | None, list[Hashable]] = {}
    for block, read in zip(problem.plan.structure.blocks, problem.compiler.sources_by_block, strict=True):
        if not block.pilot:
            variables.setdefault(block.part, []).extend(problem.sources.variables(read))
    for part, names in variables.items():
        if names and (usable := problem.dropped & without_gaps(problem.source, names)).any():
            warn(
                f'missing="drop" left {problem.dropped.sum():,} rows out of every part of the stack, though '
                f"{part} could use {usable.sum():,} of them. To leave them out only where they have gaps, "
                'give those parts .among("complete"). To keep this analysis, give that to the whole stack.'
            )
            return


def with_pilot(plan: Plan, pilot: Estimator | None, data: Data) -> Plan:
    """The plan, preceded by the blocks of an estimator that only supplies starting values."""
    if pilot is None:
        return plan
    first, main = side_by_side([pilot._held_plan(data.holding(None)), plan])
    views = (first.structure.natural, first.structure.reported)
    blocks = [replace(block, pilot=True) for block in first.structure.blocks]
    blocks += [replace(block, piloted_by=views + block.piloted_by) for block in main.structure.blocks]
    if first.structure.unit and not main.structure.unit:
        raise DataError("The pilot has unit=, but the estimator that it starts has none. Give both the same.")
    structure = in_one_unit(replace(main.structure, blocks=tuple(blocks)))
    return replace(main, structure=structure, inner_findings=plan.all_findings)


def reporting(plan: Plan, report: Sequence[str] | Callable[..., object] | None) -> Plan:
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
    return replace(plan, structure=replace(plan.structure, reported=view, declared=(view,)))

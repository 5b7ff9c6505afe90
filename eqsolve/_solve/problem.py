"""An estimator joined to its data: the rows in use, their weights, and the system to solve."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd

from eqsolve._data.columns import Column
from eqsolve._data.frame import Data, GapError, describe_rows
from eqsolve._data.padding import padded
from eqsolve._data.reads import variant
from eqsolve._data.sampling import Sampling, cluster_ways
from eqsolve._data.sources import Sources
from eqsolve._data.splitting import Split
from eqsolve._data.table import Table
from eqsolve._equations.compiler import Compiler
from eqsolve._equations.plan import Basis, Block, Plan
from eqsolve._equations.program import Program
from eqsolve._errors import DataError, changed_since_pickled, check_choice
from eqsolve._jax.runtime import accelerator_memory
from eqsolve._jax.steps import Smoothing
from eqsolve._machine import require_memory
from eqsolve._solve.matched import SmallGroups, by_matched_sets, small_groups
from eqsolve._solve.system import NoProgram, OutdatedSystem, System
from eqsolve._types import Arrays, Groups, PerRow

if TYPE_CHECKING:
    from eqsolve._data.survey_reading import SurveyReader

# Below this, looking for identical rows costs more than it saves in a single fit.
_COLLAPSE_FROM = 4_000


class Tuning(NamedTuple):
    """What the solver found that a problem needs, and that problems like it can use too."""

    basis: Basis | None = None
    smoothing: Smoothing | None = None
    nodes: int | None = None

    @property
    def arrays(self) -> Arrays:
        """The arrays of the smoothing, which follow the data among a program's arguments."""
        return self.smoothing or ()

    def for_others(self) -> Tuning:
        """Another data set looks for the narrowest steps, even if this one needed wider ones."""
        return (
            self._replace(smoothing=self.smoothing._replace(widening=np.ones(()))) if self.smoothing else self
        )

    @property
    def keeps_theta(self) -> bool:
        """Whether θ means what it does in the untuned problem."""
        return self.basis is None

    @property
    def is_empty(self) -> bool:
        return all(each is None for each in self)

    @property
    def is_widened(self) -> bool:
        """Whether ties forced the steps to be wider than a standard error."""
        return bool(self.smoothing and self.smoothing.widening > 1)

    def coordinates_only(self) -> Tuning:
        return Tuning(self.basis)

    def with_arrays(self, arrays: Arrays) -> Tuning:
        return self._replace(smoothing=Smoothing(*arrays)) if arrays else self


@dataclass(frozen=True)
class Problem:
    """`source` is all the data, `kept` marks the rows in use and `dropped` those left out for their gaps.

    Everything else is about the rows in use.

    The system may hold identical rows once. `row_of` then gives each subject's row in it. `split` is set
    if the source was made by splitting the rows that were given, and `original` if the plan has a basis.
    `small_groups` are those that the function averages within, and that no clusters hold.
    """

    source: Data
    kept: np.ndarray
    dropped: np.ndarray
    sampling: Sampling
    plan: Plan
    sources: Sources
    compiler: Compiler
    table: Table
    system: System
    row_of: np.ndarray | None
    split: Split | None = None
    original: Problem | None = None
    small_groups: tuple[SmallGroups, ...] = ()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "system"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        vars(self)["system"] = self.system_for(self.table)

    @property
    def given(self) -> Data:
        """The data as it was passed to `fit`."""
        return self.split.given if self.split else self.source

    @property
    def origins(self) -> np.ndarray:
        """The position in `given` of each row in use."""
        return _origins(self.kept, self.split)

    @property
    def given_in_use(self) -> Data:
        return self.given.take(np.unique(self.origins)) if self.split else self.data

    @property
    def data(self) -> Data:
        return self.sources.data

    @property
    def cautions(self) -> list[str]:
        """What the columns warn of."""
        return list(dict.fromkeys(each._caution for each in self.plan.derived if each._caution))

    def by_subject(self, values: np.ndarray) -> np.ndarray:
        """Values for the system's rows, spread over the subjects in use."""
        return values if self.row_of is None else values[self.row_of]

    def subset(self, argument: PerRow) -> PerRow:
        """An argument with an entry for each row that was given, for the rows in use."""
        return _subset(argument, self.kept, self.given, self.split)

    def system_for(self, table: Table) -> System:
        """The system with other arrays for the same subjects."""
        return system_of(self.compiler, table, self.sampling, self.row_of)

    def uncollapsed(self) -> System:
        """The system with a row for each row in use."""
        return (
            self.system if self.row_of is None else system_of(self.compiler, self.table, self.sampling, None)
        )

    def interpolated(self, nodes: int | None) -> Problem:
        """The problem with its smooth averages taken on `nodes` subjects, or exactly."""
        if nodes == self.table.nodes:
            return self
        table = replace(self.table, nodes=nodes)
        return replace(self, table=table, system=self.system_for(table))

    @property
    def needs_tuning(self) -> bool:
        """Whether the equations have derivatives only once a solve has chosen the widths of their steps."""
        return self.system.program.has_steps

    @property
    def tuning(self) -> Tuning:
        return Tuning(self.plan.basis, self.table.smoothing, self.table.nodes)

    def tuned(self, tuning: Tuning) -> Problem:
        """An untuned problem, with as much of another's `tuning` as applies."""
        problem = self.in_basis(tuning.basis) if tuning.basis else self
        if tuning.smoothing:
            problem = problem.solved_as(problem.system.smoothed(tuning.smoothing))
        has_nodes = tuning.nodes in self.compiler.node_counts(self.sources)
        return problem.interpolated(tuning.nodes if has_nodes else None)

    def solved_as(self, system: System) -> Problem:
        """A copy with the system, and any smoothing, that a solver ended on."""
        return replace(self, table=replace(self.table, smoothing=system.table.smoothing), system=system)

    def bounded_at(self, theta: np.ndarray) -> Problem:
        """A copy whose plan notes the parameters that `theta` has on their bounds."""
        return self if (plan := self.plan.bounded_at(theta)) is self.plan else replace(self, plan=plan)

    def in_basis(self, basis: Basis) -> Problem:
        plan, table = self.plan.in_basis(basis), self.table
        if smoothing := table.smoothing:
            change = plan.from_original(self.plan.to_original(np.eye(plan.structure.size)))
            table = replace(
                table, smoothing=smoothing._replace(covariance=change.T @ smoothing.covariance @ change)
            )
        moved = replace(
            self, plan=plan, compiler=Compiler(plan.structure, self.sources), original=self.original or self
        )
        return replace(moved, table=table, system=moved.system_for(table))

    def side_system(
        self, block: Block, data: Data | None = None, derived: Sequence[Column] | None = None
    ) -> tuple[System, Sources]:
        """A system that evaluates another function of the same parameters, on these subjects or on `data`."""
        if self.compiler.is_outdated:
            raise changed_since_pickled()
        sources = self.sources if data is None else Sources(data, derived or self.plan.derived, self.sources)
        compiler = Compiler(replace(self.plan.structure, blocks=(block,)), sources)
        sampling = self.sampling if data is None else Sampling.read(data, None, None, [])
        table = replace(compiler.table(sources), smoothing=self.table.smoothing if data is None else None)
        return system_of(compiler, table, sampling, None), sources


def prepare(
    plan_for: Callable[[Data], Plan],
    given: Data,
    split: Split | None,
    *,
    weights: PerRow | None = None,
    freq_weights: PerRow | None = None,
    cluster: Groups | None = None,
    survey: SurveyReader | None = None,
    missing: str = "keep",
    handles_gaps: bool = False,
    known: Compiler | None = None,
) -> Problem:
    """Choose the rows, and bind the estimator to them. With `handles_gaps`, only refused gaps are dropped."""
    check_choice("missing", missing, ("keep", "drop", "raise"))
    ways, source = cluster_ways(cluster, len(given)), split.data if split else given
    kept, dropped = np.ones(len(source), dtype=bool), np.zeros(len(source), dtype=bool)
    if survey:
        kept &= survey.inside[split.rows] if split else survey.inside
    while True:
        if not kept.any():
            raise DataError(
                "No rows are left: each has a gap or a weight of 0. Check the weights and the missing values."
            )
        data = source if kept.all() else source.take(kept)
        try:
            subset = [_subset(argument, kept, given, split) for argument in (weights, freq_weights, *ways)]
            sampling = Sampling.read(data, subset[0], subset[1], subset[2:])
            if split and (unknown := np.isnan(split.counts[kept])).any():
                raise GapError(split.unknown, unknown)
            if split:
                sampling = replace(sampling, counts=sampling.counts * split.counts[kept])
            if not (used := sampling.counts * sampling.weights != 0).all():
                kept[kept] = used
                continue
            plan = plan_for(data := data.counted(sampling.counts))
            unit_name = plan.structure.unit and plan.structure.unit.name
            if survey:
                design = survey.design(unit_name)
                sampling = sampling.under(design.take(_origins(kept, split)))
            sources = Sources(data, plan.derived, sampling=sampling, unit=unit_name)
            compiler = (
                known
                if known and known.serves(plan.structure, sources)
                else Compiler(plan.structure, sources)
            )
            if needs := _unmet_needs(plan, compiler, sources):
                source = source.in_context(source.context._replace(needs={**source.context.needs, **needs}))
                continue
            if missing == "raise" or (missing == "drop" and not handles_gaps):
                _refuse_gaps(sources, compiler)
            table = compiler.table(sources)
            break
        except GapError as error:
            if missing != "drop" or error.rows is None:
                raise
            dropped[kept] = error.rows
            kept[kept] = ~error.rows
    if unit := plan.structure.unit:
        sampling = sampling.in_units(sources.unit_codes(unit.name), data, unit.name)
    if any(codes.max() == 0 for codes in sampling.clusters):
        raise DataError("cluster= has a single cluster, which gives no variance. Name a column with several.")
    if split or not kept.all():
        sampling = replace(sampling, periods=_origins(kept, split), most_periods=len(given))
    groups = small_groups(compiler, sources, sampling)
    if data.pooled is None and (matched := by_matched_sets(sampling, groups)) is not sampling:
        sampling, groups = matched, []
    identical = table.identical_rows(sampling.weights) if table.rows >= _COLLAPSE_FROM else None
    row_of = identical.codes if identical else None
    return Problem(
        source,
        kept,
        dropped,
        sampling,
        plan,
        sources,
        compiler,
        table,
        system_of(compiler, table, sampling, row_of),
        row_of,
        split,
        small_groups=tuple(groups),
    )


def _origins(kept: np.ndarray, split: Split | None) -> np.ndarray:
    return split.rows[kept] if split else np.flatnonzero(kept)


def _unmet_needs(plan: Plan, compiler: Compiler, sources: Sources) -> dict[Hashable, tuple[Hashable, ...]]:
    """The variables of each part that is fitted to its complete cases, which only a trace can tell."""
    needs: dict[Hashable, tuple[Hashable, ...]] = {}
    for block, read in zip(plan.structure.blocks, compiler.sources_by_block, strict=True):
        for multiplier in block.multipliers:
            if multiplier.complete is not None:
                own = [each for each in read if multiplier.member in variant(each).within]
                needs[multiplier.complete] = (*needs.get(multiplier.complete, ()), *sources.variables(own))
    return needs


def _subset(argument: PerRow, kept: np.ndarray, given: Data, split: Split | None) -> PerRow:
    if argument is None or isinstance(argument, str) or (kept.all() and not split):
        return argument
    if np.shape(argument) != (len(given),):
        if isinstance(argument, pd.Series):
            return argument
        raise DataError(
            f"An array of weights or groups has shape {np.shape(argument)}, but the data has {len(given):,} "
            "rows. Give a column name, or an array with one entry for each row."
        )
    if isinstance(argument, pd.Series) and not argument.index.equals(given.index):
        return argument
    values = argument if isinstance(argument, pd.Series) else Data.copy_of({"values": argument})["values"]
    rows = split.rows[kept] if split else kept
    return values.iloc[rows] if isinstance(values, pd.Series) else values[rows]


def _refuse_gaps(sources: Sources, compiler: Compiler) -> None:
    for read in compiler.reads:
        for source in read.sources:
            if (gaps := sources.gaps(source)).any():
                rows = describe_rows(sources.data.index, gaps)
                raise GapError(
                    f"Column {sources.describe(source)} is missing in {rows}. Fill it in, or pass "
                    'missing="drop".',
                    gaps,
                )


def system_of(compiler: Compiler, table: Table, sampling: Sampling, row_of: np.ndarray | None) -> System:
    weights = sampling.counts * sampling.weights
    squares = weights * sampling.weights
    if row_of is not None:
        member = np.zeros(padded(int(row_of.max()) + 1), dtype=int)
        member[row_of] = np.arange(len(row_of))
        table = table.take(member)
        weights, squares = (np.bincount(row_of, each, table.rows) for each in (weights, squares))
    if not compiler.is_traced:
        return OutdatedSystem(cast(Program, NoProgram()), table, weights, squares)
    program = compiler.program(table.for_single_fit())
    tangents = program.size + 1
    block = max(min(table.rows, t.block_rows(tangents, summed=False)) * t.row_floats for t in program.traced)
    shared = max(t.shared_floats for t in program.traced)
    require_memory(
        8 * (tangents * (4 * block + 2 * table.rows) + 16 * shared + 12 * tangents**2),
        f"A fit of {program.size:,} parameters to {table.rows:,} rows",
        "Use fewer parameters or rows, or pass repeated rows once with freq_weights=.",
        accelerator_memory(),
    )
    return (OutdatedSystem if compiler.is_outdated else System)(program, table, weights, squares)

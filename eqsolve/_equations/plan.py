"""An estimator bound to its data's structure: blocks of equations over one flat parameter vector."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from eqsolve._data.columns import Column
from eqsolve._data.reads import Derived, Read, Source
from eqsolve._equations.parameters import Theta, View, bounds_of, free_values
from eqsolve._types import ArrayT, SubjectFunction


class Kind(Enum):
    """What a block's function gives. VALUES are only evaluated, never solved."""

    EQUATIONS = auto()
    LIKELIHOOD = auto()
    VALUES = auto()


@dataclass(frozen=True)
class Basis:
    """Coordinates that keep nearly collinear parameters apart: the functions read `matrix` @ θ.

    A block's equations are likewise multiplied by its part of `mixing`.
    """

    matrix: np.ndarray
    inverse: np.ndarray
    mixing: np.ndarray


class Unit(NamedTuple):
    """The column whose groups are the subjects. Unless it `is_whole`, a function sees single records.

    One that `weighs_records` applies their weights itself. One that `gives_records` has a value for each.
    """

    name: str
    is_whole: bool
    weighs_records: bool = False
    gives_records: bool = False

    @property
    def layout(self) -> Read:
        return Read("layout", (self.name,))


@dataclass(frozen=True)
class Multiplier:
    """A factor of the subjects' weights: `function`, or without one the 0/1 column `member`.

    The block reads its columns only in the rows of `member`. The function sees `aliases`, the parameters of
    `others`, and its block's `own` if that is set. `complete` names a subset that awaits its variables.
    """

    function: SubjectFunction | None
    member: Derived | None
    aliases: Mapping[str, Source]
    own: View | None
    hidden: tuple[str, ...]
    complete: Hashable = None
    others: tuple[View, ...] = ()

    def theta(self, flat: jax.Array) -> Theta | jax.Array:
        if self.own and not self.others:
            return self.own.theta(flat)
        theta = _joined([*([self.own] if self.own else []), *reversed(self.others)], flat)
        theta._hidden = self.hidden
        return theta


def _joined(views: Sequence[View], flat: jax.Array) -> Theta:
    """Earlier views' names hide later ones'."""
    named = {name: value for view in reversed(views) for name, value in view.named(flat).items()}
    vector = jnp.concatenate([view.function(flat) for view in views] or [flat[:0]])
    return Theta(named, vector, [label for view in views for label in view.labels])


@dataclass(frozen=True)
class Block:
    """A per-subject function and the parameters that it determines.

    `own` views the parameters in `span`, `others` those that it can read from other blocks, and `aliases`
    maps names in `row[...]` to derived columns. A `pilot` block only supplies starting values, to
    the blocks that view it in `piloted_by`. The outermost of `multipliers` is first. `part` names its part
    of a stack, and `is_partial` says that its likelihood is one despite its averages. `failure` is its own
    message for having no estimate. A likelihood that `is_penalised` has Firth's penalty added.

    The fields from `is_descriptive` on hold the arguments of `Equations`, with positions for `proportions`.
    """

    function: SubjectFunction
    kind: Kind
    span: slice
    own: View
    others: tuple[View, ...] = ()
    aliases: Mapping[str, Source] = field(default_factory=dict)
    start: SubjectFunction | None = None
    pilot: bool = False
    piloted_by: tuple[View, ...] = ()
    basis: Basis | None = None
    multipliers: tuple[Multiplier, ...] = ()
    unit: Unit | None = None
    part: str | None = None
    is_partial: bool = False
    failure: str | None = None
    is_penalised: bool = False
    is_descriptive: bool = False
    proportions: tuple[int, ...] = ()
    outcomes: tuple[str, ...] = ()
    is_probability: bool = False
    expected: Callable[..., object] | None = None

    @property
    def has_start(self) -> bool:
        return bool(self.start or self.piloted_by)

    @property
    def is_built_in(self) -> bool:
        """Whether its function is a built-in model's, which the user can neither read nor restart."""
        return str(getattr(self.function, "__module__", "")).startswith("eqsolve.models")

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start

    def theta(self, flat: jax.Array) -> Theta | jax.Array:
        """What the function receives. Its own names hide equal names from other blocks."""
        if not self.others or self.own.bare:
            return self.own.theta(flat)
        return _joined([self.own, *reversed(self.others)], flat)


def takes_sample(function: SubjectFunction) -> bool:
    """Whether a per-subject function asks for the third argument."""
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    parameters = [p for p in inspect.signature(function).parameters.values() if p.kind in positional]
    # A third parameter with a default is usually a tuning constant, as in `def huber(theta, row, k=1.345)`.
    return len(parameters) > 2 and (
        parameters[2].default is inspect.Parameter.empty or parameters[2].name == "sample"
    )


@dataclass(frozen=True)
class Structure:
    """Everything that decides the compiled code.

    `natural` views every parameter, and `reported` what `params` holds. `density` is the true
    log-likelihood that the blocks maximise, if there is one, and `predict` the mean for a row.
    `coupled` blocks read later blocks' parameters, so they must end by being solved together.
    `counted` views the coefficients that use up degrees of freedom, which the user's `report=` does not
    change. `declared` views those that would, if the estimator were a model's, whose `report=` sets nuisances
    apart.
    """

    blocks: tuple[Block, ...]
    size: int
    natural: View
    reported: View
    density: Block | None = None
    predict: Block | None = None
    coupled: bool = False
    counted: tuple[View, ...] = ()
    declared: tuple[View, ...] = ()

    def with_blocks(self, change: Callable[[Block], Block]) -> Structure:
        density, predict = (change(block) if block else None for block in (self.density, self.predict))
        return replace(self, blocks=tuple(map(change, self.blocks)), density=density, predict=predict)

    @property
    def unit(self) -> Unit | None:
        return self.blocks[-1].unit

    @property
    def has_estimated_weights(self) -> bool:
        return any(each.function for block in self.blocks if not block.pilot for each in block.multipliers)

    @property
    def predicting(self) -> Block:
        """The solved block that `predict` belongs to, or else the last."""
        start = self.predict and self.predict.span.start
        return next((each for each in self.blocks if each.span.start == start), self.blocks[-1])

    @property
    def is_penalised(self) -> bool:
        return any(block.is_penalised and not block.pilot for block in self.blocks)

    @property
    def estimated(self) -> list[int]:
        """The positions in the flat vector of the parameters in `natural`: all but the pilots'."""
        return [
            at for block in self.blocks if not block.pilot for at in range(block.span.start, block.span.stop)
        ]


@dataclass(frozen=True)
class Plan:
    """A structure with the values that vary from fit to fit. `fixed` maps positions to free-scale values.

    `copies` gives the position of a parameter's first estimate, where a later one builds on it. A plan in
    another basis keeps its `original` structure, to which `start` still refers. `main_part` is the estimator
    whose parameters a stack reports, made able to stand alone. `bounds` has the positions of the constrained
    parameters whose estimates are on their bounds: they are solved for, but have no variance.
    `findings` has the scope of the model that built the plan, and what that model found.
    `inner_findings` has the same for the models inside it, as far as they are last in their stacks.
    """

    structure: Structure
    start: np.ndarray
    derived: tuple[Column, ...] = ()
    fixed: Mapping[int, float] = field(default_factory=dict)
    copies: Mapping[int, int] = field(default_factory=dict)
    original: Structure | None = None
    main_part: object = None
    bounds: tuple[int, ...] = ()
    findings: tuple[object, object] | None = None
    inner_findings: tuple[tuple[object, object], ...] = ()

    @property
    def all_findings(self) -> tuple[tuple[object, object], ...]:
        return (self.findings, *self.inner_findings) if self.findings else self.inner_findings

    @property
    def basis(self) -> Basis | None:
        return self.structure.blocks[0].basis

    @property
    def is_stateful(self) -> bool:
        """Whether a column learnt from the data, so that other data need a plan of their own."""
        return any(column.stateful for column in self.derived)

    def in_basis(self, basis: Basis) -> Plan:
        original = self.original or self.structure
        structure = replace(
            original.with_blocks(lambda block: replace(block, basis=basis)),
            natural=original.natural.through(basis.matrix),
            reported=original.reported.through(basis.matrix),
        )
        return replace(self, structure=structure, original=original)

    @property
    def pairing(self) -> np.ndarray:
        """Turns a function's slopes in θ into the same combination of the equations, whatever the basis."""
        matrix = np.eye(self.structure.size)
        for block in self.structure.blocks:
            if block.basis and block.kind is Kind.EQUATIONS:
                matrix[block.span, block.span] = (block.basis.inverse @ block.basis.mixing)[
                    block.span, block.span
                ]
        return matrix

    def to_original(self, theta: ArrayT) -> ArrayT:
        """θ, or each row of it, in the coordinates that the user's function reads."""
        return theta if self.basis is None else theta @ self.basis.matrix.T

    def from_original(self, theta: np.ndarray) -> np.ndarray:
        return theta if self.basis is None else theta @ self.basis.inverse.T

    @cached_property
    def free(self) -> np.ndarray:
        """The positions of the parameters that are estimated, and are not on a bound."""
        return np.array([at for at in self._unknown if at not in self.bounds], dtype=int)

    @property
    def _unknown(self) -> tuple[int, ...]:
        return tuple(at for at in self.structure.estimated if at not in self.fixed)

    @cached_property
    def ends(self) -> dict[int, tuple[float, ...]]:
        """For each estimated parameter with a constraint, the free-scale values of its bounds."""
        found: dict[int, tuple[float, ...]] = {}
        for block in self.structure.blocks:
            for entry in block.own.entries:
                found |= {block.span.start + at: ends for at, ends in bounds_of(entry).items()}
        return {at: ends for at, ends in found.items() if at in self._unknown and self.is_own_coordinate(at)}

    def is_own_coordinate(self, at: int) -> bool:
        """Whether this entry of θ is the user's parameter itself, and so can be held or bounded."""
        return self.basis is None or np.array_equal(self.basis.matrix[at], np.eye(self.structure.size)[at])

    def bounded_at(self, theta: np.ndarray) -> Plan:
        bounds = tuple(at for at, ends in self.ends.items() if theta[at] in ends)
        return self if bounds == self.bounds else replace(self, bounds=bounds)

    @property
    def initial(self) -> np.ndarray:
        theta = self.start.copy()
        theta[list(self.fixed)] = list(self.fixed.values())
        theta = self.from_original(theta)
        theta[list(self.fixed)] = list(self.fixed.values())
        return theta

    def holding(self, values: Mapping[str, ArrayLike], xp: ModuleType = np) -> Plan:
        """A copy with parameters held at natural-scale values, given by label or name."""
        if not values:
            return self
        positions = self.structure.estimated
        held = {positions[at]: value for at, value in free_values(self.structure.natural, values, xp).items()}
        return replace(self, fixed={**self.fixed, **held})

    def fixing(self, values: Mapping[str, ArrayLike], xp: ModuleType = np) -> Plan:
        """As `holding`, when the parameters are known to the whole estimator, first steps included."""
        plan = self.holding(values, xp)
        copied = {plan.copies[at]: value for at, value in plan.fixed.items() if at in plan.copies}
        return replace(plan, fixed={**copied, **plan.fixed}) if copied else plan

    def label(self, position: int) -> str:
        return self.structure.natural.labels[self.structure.estimated.index(position)]

    @cached_property
    def stages(self) -> list[Stage]:
        """The order of solution: each block, then all together if they are coupled."""
        structure, stages = self.structure, []
        for number, block in enumerate(structure.blocks):
            free = tuple(at for at in range(block.span.start, block.span.stop) if at not in self.fixed)
            decisive = not (block.pilot or structure.coupled)
            starts = ((number, free),) if block.has_start else ()
            stages.append(
                Stage(number, free, block.span.start, block.kind is Kind.LIKELIHOOD, decisive, starts)
            )
        if not structure.coupled:
            return stages
        pilots = [stage for stage, block in zip(stages, structure.blocks, strict=True) if block.pilot]
        first, *rest = (stage for stage in stages if stage not in pilots)
        # The first block reads later blocks' parameters, so those need their starting values already.
        first = first._replace(starts=first.starts + tuple(start for stage in rest for start in stage.starts))
        return [*pilots, first, *rest, Stage(None, self._unknown, 0, False, True)]


class Stage(NamedTuple):
    """One solve, of a block or (when `block` is None) of the whole system.

    A stage that is not `decisive` only supplies starting values, so it may fail. `starts` lists the blocks
    whose starting values are computed first, each with its free positions.
    """

    block: int | None
    free: tuple[int, ...]
    offset: int
    maximises: bool
    decisive: bool
    starts: tuple[tuple[int, tuple[int, ...]], ...] = ()

    @property
    def local(self) -> np.ndarray:
        """The free parameters' positions within the stage's own sums."""
        return np.array(self.free, dtype=int) - self.offset

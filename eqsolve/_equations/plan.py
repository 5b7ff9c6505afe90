"""An estimator bound to its data's structure: blocks of equations over one flat parameter vector."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from eqsolve._data.columns import Column
from eqsolve._data.table import Derived
from eqsolve._equations.parameters import Theta, View, free_values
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


@dataclass(frozen=True)
class Block:
    """A per-subject function and the parameters that it determines.

    `own` views the parameters in `span`, `others` those that it can read from other blocks, and `aliases`
    maps names in `row[...]` to derived columns. A `pilot` block only supplies starting values, to
    the blocks that view it in `piloted_by`.
    """

    function: SubjectFunction
    kind: Kind
    span: slice
    own: View
    others: tuple[View, ...] = ()
    aliases: Mapping[str, Derived] = field(default_factory=dict)
    start: SubjectFunction | None = None
    pilot: bool = False
    piloted_by: tuple[View, ...] = ()
    basis: Basis | None = None

    @property
    def has_start(self) -> bool:
        return bool(self.start or self.piloted_by)

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start

    def theta(self, flat: jax.Array) -> Theta | jax.Array:
        """What the function receives. Its own names hide equal names from other blocks."""
        if not self.others or self.own.bare:
            return self.own.theta(flat)
        views = [self.own, *reversed(self.others)]
        named = {name: value for view in reversed(views) for name, value in view.named(flat).items()}
        vector = jnp.concatenate([view.function(flat) for view in views])
        return Theta(named, vector, [label for view in views for label in view.labels])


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
    """

    blocks: tuple[Block, ...]
    size: int
    natural: View
    reported: View
    density: Block | None = None
    predict: Block | None = None
    coupled: bool = False

    def with_blocks(self, change: Callable[[Block], Block]) -> Structure:
        density, predict = (change(block) if block else None for block in (self.density, self.predict))
        return replace(self, blocks=tuple(map(change, self.blocks)), density=density, predict=predict)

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
    another basis keeps its `original` structure, to which `start` still refers.
    """

    structure: Structure
    start: np.ndarray
    derived: tuple[Column, ...] = ()
    fixed: Mapping[int, float] = field(default_factory=dict)
    copies: Mapping[int, int] = field(default_factory=dict)
    original: Structure | None = None

    @property
    def basis(self) -> Basis | None:
        return self.structure.blocks[0].basis

    def in_basis(self, basis: Basis) -> Plan:
        original = self.original or self.structure
        structure = replace(
            original.with_blocks(lambda block: replace(block, basis=basis)),
            natural=original.natural.through(basis.matrix),
            reported=original.reported.through(basis.matrix),
        )
        return replace(self, structure=structure, original=original)

    def to_original(self, theta: ArrayT) -> ArrayT:
        """θ, or each row of it, in the coordinates that the user's function reads."""
        return theta if self.basis is None else theta @ self.basis.matrix.T

    def from_original(self, theta: np.ndarray) -> np.ndarray:
        return theta if self.basis is None else theta @ self.basis.inverse.T

    @cached_property
    def free(self) -> np.ndarray:
        """The positions of the parameters that are estimated."""
        return np.array([at for at in self.structure.estimated if at not in self.fixed], dtype=int)

    @property
    def initial(self) -> np.ndarray:
        theta = self.start.copy()
        theta[list(self.fixed)] = list(self.fixed.values())
        theta = self.from_original(theta)
        theta[list(self.fixed)] = list(self.fixed.values())
        return theta

    def holding(self, values: Mapping[str, ArrayLike]) -> Plan:
        """With parameters held at natural-scale values, given by label or name."""
        if not values:
            return self
        positions = self.structure.estimated
        held = {positions[at]: value for at, value in free_values(self.structure.natural, values).items()}
        return replace(self, fixed={**self.fixed, **held})

    def fixing(self, values: Mapping[str, ArrayLike]) -> Plan:
        """As `holding`, when the parameters are known to the whole estimator, first steps included."""
        plan = self.holding(values)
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
        return [*pilots, first, *rest, Stage(None, tuple(self.free.tolist()), 0, False, True)]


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

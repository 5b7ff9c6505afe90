"""Moves plans into one flat vector, where they can read each other."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from eqsolve._data.columns import Column
from eqsolve._data.reads import Derived, Source, relocated
from eqsolve._equations.parameters import View
from eqsolve._equations.plan import Block, Multiplier, Plan, Structure, Unit
from eqsolve._errors import DataError, listing

_Reader = TypeVar("_Reader", Block, Multiplier)


def with_others(structure: Structure, others: tuple[View, ...], columns: Mapping[str, Source]) -> Structure:
    def seeing(reader: _Reader) -> _Reader:
        return replace(reader, others=others + reader.others, aliases={**columns, **reader.aliases})

    return structure.with_blocks(
        lambda block: replace(seeing(block), multipliers=tuple(map(seeing, block.multipliers)))
    )


def in_one_unit(structure: Structure) -> Structure:
    """If any part has `unit=`, the others add up their records within the same units."""
    names = list(dict.fromkeys(block.unit.name for block in structure.blocks if block.unit))
    if len(names) > 1:
        raise DataError(
            f"The parts have different units ({listing(names)}), but a fit has one kind of subject. Give "
            "them all the same unit=, and any coarser grouping as cluster=."
        )
    if not names:
        return structure
    in_units = structure.with_blocks(lambda block: replace(block, unit=block.unit or Unit(names[0], False)))
    return replace(in_units, predict=structure.predict)


def side_by_side(plans: list[Plan], common: Sequence[Column] = ()) -> list[Plan]:
    """The plans moved into one flat vector. Each result holds the starts, columns and fixed values of all."""
    derived: dict[object, Column] = dict(enumerate(common))
    derived |= {id(column): column for plan in plans for column in plan.derived}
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

    def located(reader: _Reader) -> _Reader:
        aliases = {name: relocated(source, positions) for name, source in reader.aliases.items()}
        return replace(reader, others=tuple(map(shift, reader.others)), aliases=aliases)

    def move_multiplier(each: Multiplier) -> Multiplier:
        member = each.member and Derived(positions[each.member.position])
        return replace(located(each), member=member, own=each.own and shift(each.own))

    def move(block: Block) -> Block:
        return replace(
            located(block),
            span=slice(block.span.start + offset, block.span.stop + offset),
            own=shift(block.own),
            piloted_by=tuple(map(shift, block.piloted_by)),
            multipliers=tuple(map(move_multiplier, block.multipliers)),
        )

    moved = structure.with_blocks(move)
    return replace(
        moved,
        size=total,
        natural=shift(structure.natural),
        reported=shift(structure.reported),
        counted=tuple(map(shift, structure.counted)),
        declared=tuple(map(shift, structure.declared)),
    )

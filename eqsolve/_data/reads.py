"""Names for the arrays that a function reads."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Literal, NamedTuple, TypeAlias

# The name of a data column, a `Derived`, or a `Variant` of either.
Source: TypeAlias = Hashable


class Derived(NamedTuple):
    """Refers to a derived column by its position."""

    position: int


class Variant(NamedTuple):
    """The column `base`, or its factor `part`, on data in which some variables have `changes`.

    Rows outside the subsets `within` copy one inside. With `keeps_gaps`, a gap that it would refuse is NaN.
    """

    base: Source
    part: str | None = None
    changes: tuple[tuple[str, Hashable], ...] = ()
    within: tuple[Derived, ...] = ()
    keeps_gaps: bool = False


def variant(source: Source) -> Variant:
    return source if isinstance(source, Variant) else Variant(source)


def relocated(source: Source, positions: Sequence[int]) -> Source:
    """The same source, once the derived columns have moved to these positions."""
    if isinstance(source, Variant):
        within = tuple(Derived(positions[member.position]) for member in source.within)
        return source._replace(base=relocated(source.base, positions), within=within)
    return Derived(positions[source.position]) if isinstance(source, Derived) else source


class Read(NamedTuple):
    """One array that a function needs.

    | Kind | Sources | Holds |
    | "value", "observed" | One | Its numbers, or whether it has them |
    | "cell" | Those of `by=` | Their groups |
    | "tie" | Those of a sum over pairs | The groups of rows that it cannot tell apart |
    | "exit" | A time, then those of `by=` | `Slots.exits` |
    | "entry" | An entry time, then those of "exit" | `Slots.entries` |
    | "subjects" | None | The rule of `subjects_in` |
    | "layout" | The unit | A `Layout` |
    """

    kind: Literal["value", "observed", "cell", "tie", "exit", "entry", "subjects", "layout"]
    sources: tuple[Source, ...]


SUBJECTS = Read("subjects", ())

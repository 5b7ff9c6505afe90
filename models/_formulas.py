"""Checks of the arguments that every model takes."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import eqsolve as eq


def choose(what: str, value: str, choices: Collection[str]) -> str:
    """`value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise eq.DataError(f"Unknown {what} {value!r}. Choose from: {', '.join(choices)}.")
    return value


def names_in(names: str | Sequence[str] | None) -> list[str]:
    """One column name or several, as a list."""
    return [names] if isinstance(names, str) else list(names or ())


def outcome_of(design: eq.Design) -> str:
    if design.response is None:
        raise eq.DataError("The formula has no outcome. Write it as 'outcome ~ terms'.")
    return design.response

"""A formula's factors, such as `x`, `C(stage)` or `np.log(dose)`, from which other formulas are written."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

import eqsolve as eq


class Factor(NamedTuple):
    """As in `Design.terms`: `text` is the factor as labels show it, and `source` as a formula spells it."""

    text: str
    source: str
    variables: tuple[str, ...]
    is_column: bool
    groups: str | None = None
    logarithm: str | None = None

    @classmethod
    def named(cls, text: str, data: pd.DataFrame) -> Factor:
        """A column, or else an expression in columns."""
        if text in data:
            return cls(text, eq.Design.quote(text), (text,), True)
        return terms_of(f"~ {{{text}}}", data)[0][0]

    def design(self, data: pd.DataFrame, *, every_level: bool = False) -> eq.Design:
        """Its columns as they are coded beside an intercept, or with one for `every_level`."""
        if every_level:
            return eq.Design(f"~ 0 + {self.source}", data)
        return eq.Design(f"~ {self.source}", data, intercept=False)


def terms_of(formula: str, data: pd.DataFrame) -> list[list[Factor]]:
    """The factors of each term but the intercept."""
    return [
        [Factor.named(each.label, data) if each.is_column else Factor(*each) for each in term]
        for term in eq.Design(formula, data).terms
    ]


def formula_of(designs: Sequence[eq.Design], intercept: str = "", others: Iterable[str] = ()) -> str:
    """One with no outcome, and with the terms of all the designs and some `others`."""
    terms = [":".join(factor.formula for factor in term) for design in designs for term in design.terms]
    return "~ " + (" + ".join(filter(None, dict.fromkeys([intercept, *terms, *others]))) or "1")

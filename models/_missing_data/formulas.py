"""A formula's factors, such as `x`, `C(stage)` or `np.log(dose)`, from which other formulas are written."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

import eqsolve as eq
from eqsolve.models._common.arguments import quoted

if TYPE_CHECKING:
    from formulaic.parser import types

_NAME = re.compile(r"[^\W\d]\w*(\.\w+)*")
_CALL = re.compile(r"[\w.]+\(.*\)")


class Factor(NamedTuple):
    """`text` is the factor as labels show it, and `source` as a formula must spell it."""

    text: str
    source: str
    is_column: bool

    @classmethod
    def named(cls, text: str, data: pd.DataFrame) -> Factor:
        """A column, or else an expression in columns."""
        if text in data or _NAME.fullmatch(text):
            return cls._column(text)
        eq.Design(f"~ {cls._expression(text).source}", data)
        return terms_of(f"~ {cls._expression(text).source}")[0][0]

    @classmethod
    def _column(cls, name: str) -> Factor:
        return cls(name, quoted(name), True)

    @classmethod
    def _expression(cls, code: str) -> Factor:
        is_one_call = _CALL.fullmatch(code) and _closes_at_the_end(code)
        return cls(code, code if is_one_call else f"{{{code}}}", False)

    def design(self, data: pd.DataFrame, *, every_level: bool = False) -> eq.Design:
        """Its columns as they are coded beside an intercept, or with one for `every_level`."""
        if every_level:
            return eq.Design(f"~ 0 + {self.source}", data)
        return eq.Design(f"~ {self.source}", data, intercept=False)

    def variables(self, data: pd.DataFrame) -> tuple[str, ...]:
        return (self.text,) if self.is_column else self.design(data).variables

    def argument_of(self, *functions: str) -> str | None:
        """The column that the factor applies one of these functions to."""
        found = re.match(r"([\w.]+)\((?:`([^`]+)`|([^\W\d]\w*))[,)]", self.text)
        if self.is_column or not found or found[1] not in functions or not _closes_at_the_end(self.text):
            return None
        return found[2] or found[3]


def _closes_at_the_end(code: str) -> bool:
    """True of `f(x)`, but not of `f(x) + g(z)`."""
    depth = 0
    for character in re.sub(r"`[^`]*`", "", code).partition("(")[2][:-1]:
        depth += (character == "(") - (character == ")")
        if depth < 0:
            return False
    return True


def _factor(parsed: types.Factor) -> Factor:
    is_column = parsed.eval_method.value == "lookup"
    return Factor._column(parsed.expr) if is_column else Factor._expression(parsed.expr)


@lru_cache(maxsize=256)
def terms_of(formula: str) -> tuple[tuple[Factor, ...], ...]:
    """The factors of each term but the intercept, in a formula that `eq.Design` has accepted."""
    from formulaic import Formula

    parsed = Formula(formula)
    terms = (
        tuple(_factor(each) for each in term.factors if each.eval_method.value != "literal")
        for term in getattr(parsed, "rhs", parsed)
    )
    return tuple(term for term in terms if term)


def factors_of(*formulas: str) -> list[Factor]:
    return list(dict.fromkeys(each for formula in formulas for term in terms_of(formula) for each in term))

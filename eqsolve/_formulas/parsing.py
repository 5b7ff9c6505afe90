"""From a formula's text to its outcome and terms. formulaic knows the grammar, but sees no quoted name."""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from eqsolve._errors import DataError, warn
from eqsolve._formulas.operators import as_meant
from eqsolve._formulas.quoting import hidden, name_behind, placeholder, shown

if TYPE_CHECKING:
    from formulaic import SimpleFormula

# Begins the name of a column that the engine adds to the data, and that `.` leaves out.
ADDED = "eqsolve: "
# Merely listing so many terms takes seconds.
_MOST_TERMS = 10_000


class Formula(NamedTuple):
    """A factor of `terms` is a column's name if it is a "lookup", and otherwise Python code."""

    terms: SimpleFormula
    response: str | None


def parsed(formula: str, data: pd.DataFrame, exclude: Collection[str]) -> Formula:
    """A `.` stands for the columns that are neither in the outcome nor in `exclude`."""
    from formulaic.parser.algos.tokenize import tokenize

    rest, done, outcome = _with_computed_outcome(hidden(formula)), "", ""
    tokens = list(tokenize(rest))
    for token, following in zip(tokens, [*tokens[1:], None], strict=True):
        if token.kind.value in ("name", "python") and following and following.token in ("^", "**"):
            name = shown(token.token)
            warn(f"In a formula, {name}^2 crosses {name} with itself, which adds nothing. Write I({name}^2).")
        before, text, rest = rest.partition(token.token)
        if "~" in text and token.kind.value == "operator":
            outcome = done
        if token.kind.value == "python":
            text = as_meant(text, data)
        elif token.kind.value == "name" and text != "." and name_behind(text) is None:
            # One spelling for each column, so that `. - age` finds it.
            text = placeholder(text)
        elif text == ".":
            text = f"({' + '.join(_other_columns(outcome, data, exclude)) or 1})"
        done += before + text
    return _parsed(done + rest)


def _with_computed_outcome(formula: str) -> str:
    """As in R, `post - pre ~ x` is about the difference. A sum is refused: it may mean two outcomes."""
    from formulaic.parser.algos.tokenize import tokenize

    operators = [token for token in tokenize(formula) if token.kind.value == "operator"]
    before = list(itertools.takewhile(lambda token: "~" not in token.token, operators))
    if len(before) == len(operators) or all(token.token in ("+", "|") for token in before):
        return formula
    at = formula.index("~", operators[len(before)].source_start)
    return f"I({formula[:at].strip()}) {formula[at:]}"


def _other_columns(outcome: str, data: pd.DataFrame, exclude: Collection[str]) -> Iterator[str]:
    words = re.findall(r"""Q\(["'](.*?)["']\)|(?<![\w.])(\w+)(?![\w(])""", outcome)
    used = {*exclude, *(named or name_behind(word) or word for named, word in words)}
    for name in data.columns:
        if not isinstance(name, str):
            raise DataError(f"A formula's `.` cannot stand for the column {name!r}. Rename it with text.")
        if name not in used and not name.startswith(ADDED):
            yield placeholder(name)


@functools.lru_cache(maxsize=256)
def _parsed(formula: str) -> Formula:
    import formulaic
    from formulaic.parser import DefaultFormulaParser, types

    if (
        re.search("[*:^]", formula)
        and (count := _size(DefaultFormulaParser().get_ast(formula))) > _MOST_TERMS
    ):
        raise DataError(
            f"The formula {shown(formula)!r} has about {count:,} terms. Join main effects with +, and keep * "
            "and ** for the interactions that you want."
        )
    whole = formulaic.Formula(formula)
    terms, left = getattr(whole, "rhs", whole), getattr(whole, "lhs", None)
    one_outcome = left is None or (
        isinstance(left, formulaic.SimpleFormula) and len(left) == 1 and len(left[0].factors) == 1
    )
    if not isinstance(terms, formulaic.SimpleFormula) or not one_outcome:
        raise DataError(
            f"The formula {shown(formula)!r} must have the form 'outcome ~ terms', with one outcome."
        )

    def named(factor: types.Factor) -> types.Factor:
        if factor.eval_method.value == "literal":
            return factor
        if (name := name_behind(factor.expr)) is not None:
            return types.Factor(name, eval_method="lookup")
        return types.Factor(shown(factor.expr), eval_method=factor.eval_method)

    return Formula(
        formulaic.SimpleFormula([types.Term(map(named, term.factors)) for term in terms], _ordering="none"),
        None if left is None else named(left[0].factors[0]).expr,
    )


def _size(node: Any) -> int:
    """At least the number of terms in part of a formula's syntax tree."""
    if not hasattr(node, "operator"):
        return 1
    sizes, sign = list(map(_size, node.args)), node.operator.symbol
    if sign in ("**", "^") and str(getattr(node.args[1], "token", "")).isdecimal():
        return sum(math.comb(sizes[0], order + 1) for order in range(min(int(node.args[1].token), sizes[0])))
    return sum(sizes) * (sign != ":") + math.prod(sizes) * (sign in ("*", ":"))

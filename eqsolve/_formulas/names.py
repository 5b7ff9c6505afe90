"""Parses a term's Python code, and decides what each name in it means."""

from __future__ import annotations

import ast
import builtins
import copy
import functools
import inspect
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqsolve._data.scope import Scope
from eqsolve._errors import DataError, listing, unknown, warn
from eqsolve._formulas.quoting import hidden, name_behind


class Parsed(NamedTuple):
    """In `tree`, each column has a name in `columns` that cannot clash. `values` has every other name."""

    tree: ast.expr
    columns: dict[str, str]
    values: dict[str, object]


# What to write for one of R's functions.
_REMEDIES = {
    "offset": 'Give the model its offset apart, as in offset="np.log(time)".',
    "ns": "For a natural spline, write cr(x, df=3, constraints='center').",
    "s": "Smooths are not penalised here. Write cr(x, df=3, constraints='center').",
    "relevel": "Write C(x, contr.treatment('reference level')).",
    "cbind": "Put the number of events on the left, and give GLM the number of trials as trials=.",
    "Surv": "Put the time alone on the left, and give the Cox model its status=.",
    "strata": "Give the Cox model its strata= instead.",
    "cluster": "Pass cluster= to fit instead.",
    "c": "Write a list, as in [1, 2, 3].",
    "cut": "Write pd.cut(x, [...]) after importing pandas as pd, or store the groups as a column.",
    "interaction": "Write C(a):C(b).",
    "sd": "Write x.std().",
}

# The same for what Python cannot even parse or run.
_SYNTAX_REMEDIES = {
    "%in%": "For R's %in%, write x.isin([1, 2]).",
    "%%|%/%": "For R's %% and %/%, write % and //.",
    r"\bis\.na\(": "For R's is.na, write x.isna().",
    r"\bas\.(numeric|integer)\(": "For R's as.numeric, write x.astype(float).",
    r"\blog\([^()]*,": "For another base, write log2(x), log10(x) or I(log(x) / log(base)).",
    r"\(\s*[01][^()]*\|": "There are no random effects here. Pass the groups as cluster= to fit.",
}


def remedy_in(formula: str) -> str | None:
    """For a formula that has failed, what to write for any habit from R in it."""
    return next((text for pattern, text in _SYNTAX_REMEDIES.items() if re.search(pattern, formula)), None)


@functools.cache
def library_names() -> Mapping[str, object]:
    # Imported here because it loads much of SciPy, which estimators without formulas never need.
    from formulaic.transforms import TRANSFORMS

    # formulaic's own exp10 is x¹⁰.
    return {**vars(builtins), **TRANSFORMS, "exp10": functools.partial(np.power, 10.0), "C": _categorical}


@functools.cache
def names_from_r() -> Mapping[str, object]:
    """These give way to the caller's own names."""
    same = ("sqrt", "log1p", "expm1", "floor", "sin", "cos", "tan", "sign", "mean", "median")
    renamed = {"ifelse": np.where, "pmin": np.minimum, "pmax": np.maximum, "ceiling": np.ceil}
    others = {"factor": _categorical, "TRUE": True, "FALSE": False}
    return {name: getattr(np, name) for name in same} | renamed | others


def _categorical(values: Any, *others: Any, levels: Any = None, **options: Any) -> object:
    """formulaic's `C`, which would only warn of a value that `levels` leaves out."""
    from formulaic.transforms import C

    listed = [] if levels is None else list(levels)
    if listed and (left_out := [each for each in pd.Series(values).dropna().unique() if each not in listed]):
        raise DataError(
            f"The data has a category that the levels= in the formula leave out: {listing(left_out)}. List "
            "it there, or leave those rows out."
        )
    return C(values, *others, levels=levels, **options)


class _ByName(NamedTuple):
    name: str

    def __reduce__(self) -> tuple[Callable[[str], object], tuple[str]]:
        return _library_value, (self.name,)


def _library_value(name: str) -> object:
    return library_names()[name]


def picklable(value: object) -> object:
    """One of formulaic's functions goes by its name, since `cr` and `cc` cannot be pickled themselves."""
    names = (name for name, known in library_names().items() if known is value and callable(value))
    return next(map(_ByName, names), value)


def parse(code: str, columns: Collection[str], scope: Scope) -> Parsed:
    """A name is a column, unless it is called; then one of the library's; then one of the caller's."""
    tree = ast.parse(hidden(code).strip(), mode="eval").body
    own = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    own |= {
        node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }
    aliases: dict[str, str] = {}
    values: dict[str, object] = {}

    def column(name: str) -> ast.Name:
        if name not in columns:
            raise unknown("column", name, columns)
        return ast.Name(aliases.setdefault(name, f"_column{len(aliases)}"), ast.Load())

    class Resolver(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.expr:
            if not isinstance(node.func, ast.Name) or node.func.id in own:
                self.generic_visit(node)
            elif node.func.id == "Q":
                return column(ast.literal_eval(node.args[0]))
            else:
                values[node.func.id] = _function(node.func.id, scope)
                node.args = [self.visit(each) for each in node.args]
                node.keywords = [self.visit(each) for each in node.keywords]
            return node

        def visit_Name(self, node: ast.Name) -> ast.expr:
            if node.id in own:
                return node
            if (name := name_behind(node.id)) is not None:
                return column(name)
            is_value = node.id in library_names() or node.id in scope or node.id in ("TRUE", "FALSE")
            if node.id in columns or not is_value:
                return column(node.id)
            values[node.id] = _value(node.id, scope)
            return node

    tree = ast.fix_missing_locations(Resolver().visit(tree))
    return Parsed(tree, {alias: name for name, alias in aliases.items()}, values)


def _function(name: str, scope: Scope) -> object:
    if name not in library_names():
        if name in scope and callable(scope[name]):
            return _callers(name, scope)
        if name in names_from_r():
            return names_from_r()[name]
        if name in _REMEDIES:
            raise DataError(f"A formula has no {name}() here, as it has in R. {_REMEDIES[name]}")
        raise unknown("function", name, [known for known in library_names() if not hasattr(builtins, known)])
    if (
        name in scope
        and inspect.isfunction(theirs := scope[name])
        and "site-packages" not in theirs.__code__.co_filename
    ):
        warn(
            f"In a formula {name}() is the built-in function, not yours. To use yours, give it another name."
        )
    return library_names()[name]


def _value(name: str, scope: Scope) -> object:
    """A number called `scale` or `max` is the caller's, since the library's function would make no sense."""
    ours = library_names().get(name)
    if name in library_names() and not (callable(ours) and name in scope and not callable(scope[name])):
        return ours
    return _callers(name, scope) if name in scope else names_from_r()[name]


def _callers(name: str, scope: Scope) -> object:
    scope.warn_if_reassigned(name)
    value = scope[name]
    return copy.deepcopy(value) if isinstance(value, list | dict | set | np.ndarray | pd.Series) else value

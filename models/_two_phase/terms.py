"""Formulas for working models, from the kinds of their variables."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import pandas as pd

import eqsolve as eq

_FEW_CODES, _LEAST_SHARE, _MOST_LABELS = 6, 0.03, 30
_SPLINE_TERMS = 3


def is_discrete(name: str, data: pd.DataFrame, *, is_named: bool) -> bool:
    """Whether it can define strata. One that the user `is_named` for that may have more values."""
    try:
        eq.Cells([name], data, allow_gaps=True, strict=not is_named)
    except eq.DataError:
        return False
    return True


def main_effects(names: Iterable[str], data: pd.DataFrame, groups: Collection[str]) -> str:
    """A term for each variable that varies. Numbers are linear, unless they are codes of `groups`."""

    def term(name: str) -> str:
        is_code = name in groups and data[name].dtype.kind in "iuf" and data[name].nunique() > 2
        return f"C({eq.Design.quote(name)})" if is_code else eq.Design.quote(name)

    return "~ " + (" + ".join(term(name) for name in dict.fromkeys(names) if data[name].nunique() > 1) or "1")


def looks_like_groups(values: pd.Series) -> bool:
    """Labels, or a few numbers of which none is rare, such as stages."""
    if values.dtype.kind not in "iuf":
        return values.dtype.kind not in "mM"
    shares = values.value_counts(normalize=True)
    return len(shares) <= _FEW_CODES and shares.min() >= _LEAST_SHARE


def default_selection(names: Iterable[str], data: pd.DataFrame, groups: Collection[str] = ()) -> str:
    """A logistic model with main effects."""
    names = list(dict.fromkeys(names))
    for name in names:
        if not isinstance(name, str):
            raise eq.DataError(
                f"Column {name!r} cannot be in the default model of being validated, which is a formula. "
                "Rename it with text, or give strata= or selection=."
            )
        values = eq.Categories(name, data).levels if data[name].dtype.kind not in "iuf" else ()
        if len(values) > _MOST_LABELS or data[name].dtype.kind in "mM":
            raise eq.DataError(
                f"{name!r} has {len(values):,} labels or dates, too many for the default model of being "
                "validated. Say what that depends on, with strata= or selection=."
            )
    return main_effects(names, data, {*groups, *(name for name in names if looks_like_groups(data[name]))})


def splines(names: Iterable[str]) -> str:
    """Natural cubic splines with four knots, and no constant."""
    terms = (f"cr({eq.Design.quote(name)}, df={_SPLINE_TERMS}, constraints='center')" for name in names)
    return "~ 0 + " + " + ".join(terms)


def spline_labels(names: Iterable[str]) -> list[str]:
    return [f"{name} {at + 1}" for name in names for at in range(_SPLINE_TERMS)]

"""From a model's arguments to its outcome, names and labels."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import TypeAlias

import pandas as pd

import eqsolve as eq

# One column name or several.
Names: TypeAlias = str | Sequence[str]


def choose(what: str, value: str, choices: Collection[str]) -> str:
    """`value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise eq.DataError(f"Unknown {what} {value!r}. Choose from: {', '.join(choices)}.")
    return value


def names_in(names: Names | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def outcome_of(design: eq.Design) -> str:
    if design.response is None:
        raise eq.DataError("The formula has no outcome. Write it as 'outcome ~ terms'.")
    return design.response


def outcome_column(
    design: eq.Design, data: pd.DataFrame, family: str, event: Hashable, role: str | None
) -> eq.Column:
    name = outcome_of(design)
    if family == "binomial" and name in data:
        return eq.Categories.binary(name, data, event=event, role=role)
    if event is not None:
        raise eq.DataError("event= applies to a binomial outcome with two values. Leave it out.")
    return eq.Numeric(name, data, role=role)


def scale_of(link: str, formula: str) -> str:
    """The `effect_scale` of a regression."""
    if link == "identity" and re.fullmatch(r"\s*(np\.|numpy\.)?log\([^()]*\)\s*", formula.partition("~")[0]):
        return "log"
    return {"logit": "log odds", "cloglog": "log hazard"}.get(link, link)


def labelled(prefix: str | None, labels: Sequence[str]) -> pd.Series:
    """Zero coefficients for `init`, labelled `prefix[label]` unless they are the ones to report."""
    return pd.Series(0.0, [f"{prefix}[{label}]" if prefix else label for label in labels])


def position_in(column: eq.Categories, argument: str, value: Hashable) -> int:
    """Of a level, which may be spelt as text, as the shell does."""
    for at, (level, label) in enumerate(zip(column.levels, column.labels, strict=True)):
        if level == value or label == str(value):
            return at
    raise eq.DataError(
        f"{argument}={value!r} is not a value of {column.variables[0]!r}. Choose from: "
        f"{', '.join(column.labels[:20])}."
    )


def labels_by_term(design: eq.Design) -> dict[str, list[str]]:
    """Without the intercept."""
    terms: dict[str, list[str]] = {}
    for label, product in zip(design.labels, design.products, strict=True):
        if product:
            terms.setdefault(":".join(factor for factor, *_ in product), []).append(label)
    return terms


def table_of_tests(tests: Mapping[str, eq.HypothesisTest]) -> pd.DataFrame:
    rows = {term: (test.statistic, test.df, test.pvalue) for term, test in tests.items()}
    return pd.DataFrame.from_dict(rows, "index", columns=["statistic", "df", "p_value"]).rename_axis("term")

"""Reading the user's file, and telling them what was read."""

import re
import unicodedata
from argparse import Namespace
from collections.abc import Callable, Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any

import pandas as pd

from eqsolve._cli.arguments import FILE_OPTIONS
from eqsolve._errors import DataError, listing, tell
from eqsolve._files import read_table
from eqsolve._formulas.quoting import quoted

# A quoted name, or a whole word that is not being called.
_FORMULA_NAME = re.compile(r"""`((?:[^`]|``)*)`|"([^"]*)"|'([^']*)'|([\w.]++)(\s*\()?""")


def names_in(formula: str) -> set[str]:
    """Every word of a formula that could be a column. "." stands for all of them."""
    names = set()
    for *texts, word, called in _FORMULA_NAME.findall(formula):
        owners = word.split(".")[:-1]
        names |= {texts[0].replace("``", "`"), *texts[1:], *owners, *([] if called else [word])}
    return names - {""}


def _plain_terms(formula: str) -> set[str]:
    """The names that must be columns: those outside any call, where a word could be Python."""
    names, calls = set(), []
    for match in re.finditer(rf"{_FORMULA_NAME.pattern}|([(){{}}\[\]])", formula):
        backticked, _, _, word, called, bracket = match.groups()
        if called or bracket in ("(", "{", "["):
            calls.append(bracket != "(")
        elif bracket:
            calls = calls[:-1]
        elif not any(calls) and (backticked or (word and word.isidentifier())):
            names.add(backticked.replace("``", "`") if backticked else word)
    return names


def read_for_fit(
    arguments: Namespace, columns: set[str], formulas: list[str], patterns: Sequence[str]
) -> pd.DataFrame:
    """Read only the columns in use, so that a fault elsewhere in the file does not stop the fit."""
    mentioned = columns.union(*map(names_in, formulas))
    for text in filter(None, [arguments.domain, getattr(arguments, "offset", None)]):
        # It is either a column's name, whatever that holds, or an expression.
        mentioned |= {text, *names_in(text)} - {"."}
    spellings = {_folded(name) for name in mentioned}
    in_file: list[str] = []

    def is_used(name: str) -> bool:
        in_file.append(name)
        return (
            "." in mentioned or _folded(name) in spellings or any(_matches(name, each) for each in patterns)
        )

    frame = _read(arguments, is_used)
    for name in sorted(mentioned - set(frame.columns)):
        alike = [column for column in frame.columns if _folded(column) == _folded(name)]
        if len(alike) == 1 and alike[0] not in mentioned:
            tell(f"Using the column {alike[0]!r} for {name!r}.")
            frame = frame.rename(columns={alike[0]: name})
    if absent := sorted(columns.union(*map(_plain_terms, formulas)) - set(frame.columns)):
        close = get_close_matches(absent[0], in_file, n=1)
        raise DataError(
            f"The file has no column {absent[0]!r}. {f'Did you mean {close[0]!r}? ' if close else ''}"
            f"Its columns are: {', '.join(in_file)}."
        )
    _report(arguments.file, frame, len(in_file))
    return frame


def _matches(name: str, pattern: str) -> bool:
    return name == pattern or fnmatchcase(_folded(name), _folded(pattern))


def matching(patterns: Sequence[str], frame: pd.DataFrame, but: str | None) -> list[str]:
    """The columns that each pattern matches, in the file's order."""
    names = []
    for pattern in patterns:
        if not (found := [name for name in frame.columns if _matches(name, pattern) and name != but]):
            raise DataError(f"No column of the file matches {pattern!r}. Check it against eqsolve describe.")
        names += found
    return names


def imputed_copies(frame: pd.DataFrame, column: str) -> list[pd.DataFrame]:
    """mice, Stata and SPSS may store the original data beside the copies, with the number 0."""
    if frame[column].isna().any():
        raise DataError(f"Column {column!r} must number the imputed copy of every row, but it has gaps.")
    copies = dict(list(frame.groupby(column, observed=True)))
    if 0 in copies and copies[0].isna().sum().sum() > min(
        each.isna().sum().sum() for each in copies.values()
    ):
        tell(f"Left out {column} = 0, which has gaps and so is the original data.")
        del copies[0]
    if len(copies) < 2 or len({len(each) for each in copies.values()}) > 1:
        sizes = ", ".join(f"{number}: {len(each):,}" for number, each in list(copies.items())[:5])
        raise DataError(
            f"Column {column!r} must number two or more whole copies of the data, one below the other, but "
            f"its groups have these rows: {sizes}. Save the imputations in that long form."
        )
    return [each.drop(columns=column) for each in copies.values()]


def _side_table(path: str, columns: list[str], keys: list[str], required: list[str]) -> pd.DataFrame:
    """A small file of labels or totals, in which no two rows have the same `keys`. Its text stays text."""
    table = read_table(path, columns=columns, verbatim=[name for name in columns if name != "total"])
    if table[required].isna().any(axis=None) or table.duplicated(keys).any():
        raise DataError(
            f"{path} has a row that is incomplete, or that repeats another's {keys[0]}. Correct it."
        )
    return table


def read_labels(path: str | None) -> dict[str, str]:
    return dict(_side_table(path, ["name", "label"], ["name"], ["name"]).dropna().to_numpy()) if path else {}


def read_population(path: str | None) -> dict[Any, Any] | None:
    """A number has no level. A cell has the variable `sex:age` and a level such as `f:young`."""
    if path is None:
        return None
    population: dict[Any, Any] = {}
    table = _side_table(path, ["variable", "level", "total"], ["variable", "level"], ["variable", "total"])
    for name, rows in table.groupby("variable", sort=False):
        names = tuple(str(name).split(":"))
        if rows["level"].notna().all():
            population[names] = {
                tuple(level.split(":", len(names) - 1)): total
                for _, level, total in rows[["variable", "level", "total"]].to_numpy()
            }
        elif len(rows) == 1:
            population[name] = rows["total"].item()
        else:
            raise DataError(f"In {path}, a row of {name!r} has no level. Give each category's, or one total.")
    return population


def read_for_description(arguments: Namespace) -> pd.DataFrame:
    """Read the whole file, or the columns that --columns names."""
    frame = _read(arguments, arguments.columns)
    _report(arguments.file, frame, frame.shape[1])
    return frame


def _folded(name: str) -> str:
    """The same for `local_unfavorable` and `Local Unfavorable`."""
    return unicodedata.normalize("NFC", name).casefold().replace("_", " ")


def _read(arguments: Namespace, columns: Callable[[str], bool] | list[str] | None) -> pd.DataFrame:
    options = {
        name: getattr(arguments, name) for name in FILE_OPTIONS if getattr(arguments, name) is not None
    }
    by_column: dict[str | None, list[str]] = {}
    for entry in options.pop("missing_codes", ()):
        name, _, code = entry.rpartition("=")
        by_column.setdefault(name or None, []).append(code)
    return read_table(arguments.file, columns=columns, missing_codes=by_column, **options)


def _report(file: str, frame: pd.DataFrame, columns_in_file: int) -> None:
    used = f"{frame.shape[1]} of {columns_in_file}" if frame.shape[1] < columns_in_file else frame.shape[1]
    tell(f"Read {len(frame):,} rows and {used} columns from {file}.")
    gaps = [
        f"{name} {count:,} ({count / len(frame):.1%})" for name, count in frame.isna().sum().items() if count
    ]
    tell(f"Missing: {', '.join(gaps) or 'nothing'}.")
    for name, labels in frame.attrs.get("value_labels", {}).items():
        named = listing(
            [
                f"{code:g} = {label}" if isinstance(code, float) else f"{code} = {label}"
                for code, label in labels.items()
            ]
        )
        tell(
            f"{name} has value labels ({named}), but is read as its codes. For categories, pass "
            f"--value-labels or write C({quoted(name)}); for a code that means missing, pass "
            "--missing-codes."
        )

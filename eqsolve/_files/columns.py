"""Giving a column its type, and deciding which of its cells are missing."""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from string import ascii_letters
from typing import Any

import numpy as np
import pandas as pd

from eqsolve._errors import DataError, warn
from eqsolve._files.layout import cell_text, tidy_text
from eqsolve._files.numbers import NumberStyle, is_number, parse_all

_MISSING = {"", ".", "NA", "na", "N/A", "n/a", "N/a", "NaN", "nan", "NAN", "#N/A", "<NA>"} | {
    "." + letter for letter in ascii_letters + "_"
}
# Among labels these may be meant ("Na" is sodium), so they are kept, with a warning.
_PERHAPS_MISSING = re.compile(r"Na|Nan|(?i:null|n\.a\.)|\?|\\N|#[A-Z/0]+[!?]")
_COMMON_CODES = (-9, -99, -999, -9999)
_UNITS = "%$€£¥ "
_EXACT_INTEGERS = 2.0**53


@dataclass(frozen=True)
class ColumnRules:
    """What the user said about one column."""

    name: str
    codes: list[Any]
    text: bool
    verbatim: bool

    @cached_property
    def _code_words(self) -> set[str]:
        return {tidy_text(str(code)).casefold() for code in self.codes}

    def is_missing(self, label: str) -> bool:
        if label in _MISSING and not (self.verbatim and label):
            return True
        return bool(self.codes) and label.casefold() in self._code_words

    def is_code(self, values: np.ndarray) -> np.ndarray:
        """Which numbers are declared codes. Stata and Parquet may hold 99.9 in single precision."""
        codes = parse_all(list(self._code_words), ".")
        fractions = codes[codes % 1 != 0]
        return np.isin(values, np.append(codes, fractions.astype(np.float32)))


class _Distinct:
    """A column as its distinct present cells, so that each is examined once."""

    def __init__(self, cells: np.ndarray, row_numbers: np.ndarray, rules: ColumnRules) -> None:
        positions, distinct = pd.factorize(cells)
        labels = [cell_text(cell) for cell in distinct]
        present = np.array([not rules.is_missing(label) for label in labels], dtype=bool)
        self.rules, self.row_numbers = rules, row_numbers
        self.labels = np.array(labels, dtype=object)[present]
        self.is_text = np.array([isinstance(cell, str) for cell in distinct], dtype=bool)[present]
        # -1 marks a gap, and picks the entry that `spread` appends.
        self.positions = np.append(np.where(present, np.cumsum(present) - 1, -1), -1)[positions]
        self.counts = np.bincount(self.positions + 1, minlength=len(self.labels) + 1)[1:]

    def spread(self, values: np.ndarray) -> np.ndarray:
        return np.append(values, np.nan)[self.positions]

    def rows_of(self, which: np.ndarray) -> np.ndarray:
        return self.row_numbers[np.append(which, False)[self.positions]]

    def place(self, label: str) -> str:
        return f"column {self.rules.name!r} has {label!r} in row {self.rows_of(self.labels == label)[0]}"


def convert_cells(cells: np.ndarray, row_numbers: np.ndarray, rules: ColumnRules, style: NumberStyle) -> Any:
    """A column of a text file or a sheet, as numbers, booleans or labels."""
    column = _Distinct(cells, row_numbers, rules)
    if rules.text:
        return _labels(column)
    tokens = list(column.labels[column.is_text])
    if tokens and all(label.casefold() in ("true", "false") for label in column.labels):
        return _booleans(column.spread(np.array([label.casefold() == "true" for label in tokens], float)))
    values = parse_all(list(column.labels), ".")
    numeric = ~np.isnan(values)
    numeric[~numeric] = [is_number(label) for label in column.labels[~numeric]]
    if not _holds_numbers(column, numeric):
        return _labels(column)
    if style.mark(cells, tokens, column.place) == ",":
        values[column.is_text] = parse_all(tokens, ",")
    if (unread := np.isnan(values) & numeric).any():
        raise DataError(
            f"A number does not fit the declared decimal mark: {column.place(column.labels[unread][0])}. "
            "Correct the cell, or change decimal=."
        )
    too_long = [label for label in column.labels[np.abs(values) >= _EXACT_INTEGERS] if label.isdigit()]
    if too_long and len(np.unique(values)) < len(set(column.labels)):
        warn(
            f"A column was read as text because its numbers are too long to tell apart: "
            f'{column.place(too_long[0])}. Pass text=["{rules.name}"] to confirm that.'
        )
        return _labels(column)
    return _numbers(column.spread(values), rules)


def convert_typed(series: pd.Series, rules: ColumnRules) -> Any:
    """A column whose type the file records. It keeps that type."""
    row_numbers = np.arange(1, len(series) + 1)
    if isinstance(series.dtype, pd.CategoricalDtype):
        labels = [tidy_text(str(level)) for level in series.cat.categories]
        coded = rules.is_code(parse_all(labels, "."))
        gaps = coded | np.array([rules.is_missing(label) for label in labels], dtype=bool)
        return series.cat.remove_categories(series.cat.categories[gaps]).cat.remove_unused_categories()
    kind = pd.api.types.infer_dtype(series.dropna())
    if kind == "boolean":
        return _booleans(series.to_numpy(dtype=float, na_value=np.nan))
    if kind in ("integer", "floating", "mixed-integer-float", "empty"):
        values = series.to_numpy(dtype=float, na_value=np.nan)
        if kind == "integer" and (np.abs(values) >= _EXACT_INTEGERS).any():
            return series.convert_dtypes().mask(rules.is_code(values))
        if rules.text:
            return _labels(_Distinct(values.astype(object), row_numbers, rules))
        return _numbers(values, rules)
    if kind != "string":
        return series
    column = _Distinct(series.to_numpy(dtype=object, na_value=""), row_numbers, rules)
    if not rules.text:
        _holds_numbers(column, np.array([is_number(label) for label in column.labels], dtype=bool))
    return _labels(column)


def _holds_numbers(column: _Distinct, numeric: np.ndarray) -> bool:
    """Whether the column is numeric. Words among numbers are refused, however many rows have them."""
    name, labels = column.rules.name, column.labels
    if numeric.all():
        return True
    if not numeric.any():
        if all(is_number(label.strip(_UNITS)) for label in labels):
            warn(
                f"Numbers with units were read as labels: {column.place(labels[0])}. Remove the units from "
                f'the file, or pass text=["{name}"] to confirm that they are labels.'
            )
        return False
    stray = ~numeric & np.array([label.casefold() not in ("na", "nan") for label in labels])
    if not stray.any():
        return True
    words = labels[stray]
    if len(words) > max(3, numeric.sum()) and column.counts[stray].sum() > column.counts[numeric].sum():
        warn(
            f"A column of mostly words was read as labels, numbers included: "
            f'{column.place(labels[numeric][0])}. Pass text=["{name}"] to confirm that.'
        )
        return False
    rows = column.rows_of(stray)
    more = f", and text in {len(rows) - 1} more row(s)" if len(rows) > 1 else ""
    layout = (
        f" If that row holds units or names, pass skip_rows=[{rows[0]}] or header_row={rows[0]}."
        if rows[0] == column.row_numbers[0] > 1
        else ""
    )
    raise DataError(
        f"Numbers and text are mixed: {column.place(words[0])}{more}. Correct the file, or pass "
        f'missing_codes=["{words[0]}"] if that means missing, or text=["{name}"] if the column holds '
        f"labels.{layout}"
    )


def _numbers(values: np.ndarray, rules: ColumnRules) -> np.ndarray:
    """Whole numbers become integers, so that a level is labelled 2 whether the file has 2 or 2.0."""
    values = np.where(rules.is_code(values), np.nan, values)
    negative = np.unique(values[values < 0])
    if len(negative) == 1 and negative[0] in _COMMON_CODES:
        warn(
            f"The only negative value in column {rules.name!r} is {negative[0]:g}, which was read as a "
            f"number. If it means missing, pass missing_codes=[{negative[0]:g}]."
        )
    whole = (np.abs(values) < _EXACT_INTEGERS).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if whole else values


def _booleans(values: np.ndarray) -> Any:
    return pd.array(values, dtype="boolean") if np.isnan(values).any() else values.astype(bool)


def _labels(column: _Distinct) -> np.ndarray:
    rules, labels = column.rules, column.labels.copy()
    if not rules.verbatim:
        labels = _one_spelling_each(column)
        if suspect := next(filter(_PERHAPS_MISSING.fullmatch, column.labels), None):
            warn(
                f"A label may mean missing, but was kept: {column.place(suspect)}. Pass "
                f'missing_codes=["{suspect}"] if it does, or verbatim=["{rules.name}"] if it does not.'
            )
    if rules.codes:
        labels[rules.is_code(parse_all(list(labels), "."))] = np.nan
    return column.spread(labels)


def _one_spelling_each(column: _Distinct) -> np.ndarray:
    """Labels that differ only in letter case take their most frequent spelling."""
    spellings: dict[str, dict[str, int]] = defaultdict(lambda: defaultdict(int))
    for label, count in zip(column.labels, column.counts, strict=True):
        spellings[label.casefold()][label] += int(count)
    usual = {key: max(counts, key=counts.__getitem__) for key, counts in spellings.items()}
    if merged := [" = ".join(map(repr, counts)) for counts in spellings.values() if len(counts) > 1]:
        name = column.rules.name
        warn(
            f"In column {name!r}, labels that differ only in letter case were merged: "
            f'{"; ".join(merged[:3])}. If case matters, as in genotypes, pass verbatim=["{name}"].'
        )
    return np.array([usual[label.casefold()] for label in column.labels], dtype=object)

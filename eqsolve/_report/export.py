"""Tables as text for papers, web pages, spreadsheets and other programs."""

import csv
import html
import io
import itertools
import json
import math
import re
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqsolve._errors import DataError
from eqsolve._report.numbers import column_format, p_value
from eqsolve._report.office import excel_file, word_file

_FORMATS = ("csv", "markdown", "latex", "html", "json", "text", "docx", "xlsx")
_LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "|": r"\textbar{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        # At the start of a row, these would be read as options of the line break or rule before it.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)
# An underscore inside a word is not emphasis, so `std_error` stays readable.
_MARKDOWN_MARKUP = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")
# A number, perhaps with its standard error.
_CELL = re.compile(r"(-?\d+(\.\d+)?( \(\d+(\.\d+)?\))?)?")
_SIGNED_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class _Grid(NamedTuple):
    """A table as rows of raw values: the header, then the body, with the row labels in the first columns."""

    header: list[str]
    rows: list[list[object]]
    label_columns: int
    numeric: list[bool]
    # If the columns have several levels, each one's label in each, after those of the row labels.
    levels: list[tuple[str, ...]]

    @property
    def all_rows(self) -> list[list[object]]:
        return [[*self.header], *self.rows]


def export_table(
    frame: Any,
    format: str,
    *,
    digits: int = 3,
    index: bool = True,
    path: str | PathLike[str] | None = None,
    title: str | None = None,
) -> Any:
    """Write a table as "csv", "markdown", "latex" (booktabs), "html", "json", "text", "docx" or "xlsx".

    Labels and text are escaped for the format; in CSV, text that a spreadsheet would run as a formula
    gets a leading apostrophe. CSV and JSON keep full precision. The others round to `digits` decimals.
    A column with a number too small to show in them gets up to three more, or else exponents throughout.
    JSON is a list of one object a row, with null for a missing value and "inf" or "-inf" for infinity.

    Args:
        frame: A data frame or a Series, or the result of `table_one`.
        format: One of those above. Word's "docx" and Excel's "xlsx" need the `office` extra. They end with
            the note in `frame.attrs["note"]`, if any. In Excel, numbers keep full precision and text stays
            text.
        digits: The number of decimals.
        index: With False, the row labels are left out.
        path: A file to write it to as well, as in `path="table.docx"`.
        title: For Word and Excel, a line above the table.

    Returns:
        The text, or the bytes of a Word or Excel file.

    Raises:
        DataError: If the format is unknown, or cannot hold some text.

    >>> import eqsolve as eq
    >>> import pandas as pd
    >>> print(eq.export_table(pd.DataFrame({"risk": [0.25]}), "csv", index=False), end="")
    risk
    0.25
    """
    if format not in _FORMATS:
        raise DataError(f"Unknown table format {format!r}. Choose one of: {', '.join(_FORMATS)}.")
    if not isinstance(digits, Integral) or digits < 0:
        raise DataError(f"digits must be a whole number of at least 0, not {digits!r}.")
    if title is not None and format not in ("docx", "xlsx"):
        raise DataError(f"title= is for Word and Excel files. In {format}, write it beside the table.")
    if not isinstance(frame, pd.DataFrame | pd.Series) and hasattr(frame, "comparisons"):
        frame = frame.table()
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"export_table takes a data frame, not {type(frame).__name__}. For a fit, pass fit.tidy()."
        )
    written = _written(_grid(frame, index), format, digits, title, frame.attrs.get("note"))
    if path is not None:
        Path(path).write_bytes(written if isinstance(written, bytes) else written.encode())
    return written


def _written(grid: _Grid, format: str, digits: int, title: str | None, note: str | None) -> str | bytes:
    if format in ("docx", "xlsx"):
        cells = _without_repeated_groups(_cells(grid, digits, str), grid.label_columns)
        if format == "docx":
            return word_file(cells, grid.numeric, title, note)
        return excel_file(grid.all_rows, cells, digits, title, note)
    if format == "csv":
        return _csv(grid)
    if format == "json":
        return _json(grid)
    return {"markdown": _markdown, "latex": _latex, "html": _html, "text": _text}[format](grid, digits)


def _grid(frame: pd.DataFrame, index: bool) -> _Grid:
    levels = range(frame.index.nlevels if index else 0)
    labels = [frame.index.get_level_values(level) for level in levels]
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    header = ["" if label.name is None else str(label.name) for label in labels]
    for name in frame.columns:
        header.append(" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name))
    rows = [[_plain(value) for value in row] for row in zip(*labels, *columns, strict=True)]
    numeric = [False] * len(labels) + [_holds_numbers(column, frame.columns) for column in columns]
    headings = (
        [_in_levels(name, frame.columns.names) for name in frame.columns] if frame.columns.nlevels > 1 else []
    )
    return _Grid(header, rows, len(labels), numeric, headings)


def _holds_numbers(column: pd.Series, columns: pd.Index) -> bool:
    """The cells of a simulation's wide table are text, but are set as numbers."""
    is_wide = any(columns.names)
    return pd.api.types.is_numeric_dtype(column) or (
        is_wide and all(isinstance(each, str) and _CELL.fullmatch(each) for each in column)
    )


def _in_levels(labels: tuple[object, ...], names: Sequence[object]) -> tuple[str, ...]:
    """A number says nothing without the name of its factor."""
    return tuple(
        f"{name} = {label}" if name and not isinstance(label, str) else str(label)
        for label, name in zip(labels, names, strict=True)
    )


def _plain(value: object) -> object:
    """The value as None, a bool, an int, a float or a str."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    return float(value) if isinstance(value, Real) else str(value)


def _csv(grid: _Grid) -> str:
    def guarded(value: object) -> object:
        if not isinstance(value, str) or _SIGNED_NUMBER.fullmatch(value):
            return value
        risky = value.startswith(("\t", "\r")) or value.lstrip().startswith(("=", "+", "-", "@"))
        return "'" + value if risky else value

    lines = []
    for row in grid.all_rows:
        # The writer quotes a carriage return only when it is part of the line ending.
        line = io.StringIO()
        csv.writer(line, lineterminator="\r\n").writerow(map(guarded, row))
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def _json(grid: _Grid) -> str:
    keys = list(grid.header)
    for level in range(grid.label_columns):
        keys[level] = keys[level] or ("index" if grid.label_columns == 1 else f"level_{level}")
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise DataError(f"JSON needs distinct column names, but {repeated[0]!r} is repeated. Rename one.")
    records = [
        {
            key: str(value) if isinstance(value, float) and math.isinf(value) else value
            for key, value in zip(keys, row, strict=True)
        }
        for row in grid.rows
    ]
    return json.dumps(records, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def _number_writer(grid: _Grid, column: int, digits: int) -> Callable[[float], str]:
    if column < grid.label_columns:
        return lambda value: f"{value:.12g}"
    if grid.header[column].endswith("p_value"):
        return lambda value: p_value(value, max(digits, 2))
    floats = np.array([row[column] for row in grid.rows if isinstance(row[column], float)], float)
    style = column_format(floats, digits, 1, 1e12)
    return lambda value: format(value + 0.0, style)


def _cells(grid: _Grid, digits: int, escape: Callable[[str], str]) -> list[list[str]]:
    """The header and the body as escaped one-line strings. Row labels are never rounded."""
    writers = [_number_writer(grid, column, digits) for column in range(len(grid.header))]

    def shown(value: object, column: int) -> str:
        text = writers[column](value) if isinstance(value, float) else "" if value is None else str(value)
        return escape(" ".join(text.splitlines()))

    return [[shown(value, column) for column, value in enumerate(row)] for row in grid.all_rows]


def _padded(cells: list[list[str]], numeric: list[bool], least: int = 0) -> list[list[str]]:
    widths = [max(least, *map(len, column)) for column in zip(*cells, strict=True)]
    return [
        [
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(row, widths, numeric, strict=True)
        ]
        for row in cells
    ]


def _without_repeated_groups(cells: list[list[str]], label_columns: int) -> list[list[str]]:
    """Blank the outer labels of a MultiIndex where they repeat the row above."""
    sparse = [list(row) for row in cells]
    for position in range(2, len(cells)):
        for level in range(label_columns - 1):
            if cells[position][level] != cells[position - 1][level]:
                break
            sparse[position][level] = ""
    return sparse


def _text(grid: _Grid, digits: int) -> str:
    cells = _without_repeated_groups(_cells(grid, digits, str), grid.label_columns)
    return "".join("  ".join(row).rstrip() + "\n" for row in _padded(cells, grid.numeric))


def _markdown(grid: _Grid, digits: int) -> str:
    cells = _cells(grid, digits, lambda text: _MARKDOWN_MARKUP.sub(r"\\\g<0>", text))
    header, *body = _padded(cells, grid.numeric, least=3)
    rule = [
        "-" * (len(cell) - 1) + (":" if right else "-")
        for cell, right in zip(header, grid.numeric, strict=True)
    ]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *body))


def _latex(grid: _Grid, digits: int) -> str:
    def escape(text: str) -> str:
        negative = text.startswith("-") and (_SIGNED_NUMBER.fullmatch(text) or _CELL.fullmatch(text))
        return "$-$" + text[1:] if negative else text.translate(_LATEX_ESCAPES)

    cells = _without_repeated_groups(_cells(grid, digits, escape), grid.label_columns)
    if grid.levels:
        cells[0][grid.label_columns :] = [escape(each[-1]) for each in grid.levels]
    header, *body = [" & ".join(row) + r" \\" for row in _padded(cells, grid.numeric)]
    alignment = "".join("r" if right else "l" for right in grid.numeric)
    lines = [
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        *_spanning(grid, escape),
        header,
        r"\midrule",
        *body,
    ]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _spanning(grid: _Grid, escape: Callable[[str], str]) -> list[str]:
    """LaTeX's lines for the outer levels of the columns, each label over those that share it."""
    lines = []
    for depth in range(1, len(grid.levels[0]) if grid.levels else 0):
        cells, rules, last = [""] * grid.label_columns, [], grid.label_columns
        for labels, group in itertools.groupby(each[:depth] for each in grid.levels):
            first, last = last + 1, last + len(list(group))
            cells.append(rf"\multicolumn{{{last - first + 1}}}{{c}}{{{escape(labels[-1])}}}")
            rules.append(rf"\cmidrule(lr){{{first}-{last}}}")
        lines += [" & ".join(cells) + r" \\", " ".join(rules)]
    return lines


def _html(grid: _Grid, digits: int) -> str:
    def tag(name: str, cell: str, column: int) -> str:
        return f'<{name} style="text-align: {"right" if grid.numeric[column] else "left"}">{cell}</{name}>'

    def line(row: list[str], headings: int) -> str:
        tags = (tag("th" if column < headings else "td", cell, column) for column, cell in enumerate(row))
        return f"<tr>{''.join(tags)}</tr>"

    header, *body = _without_repeated_groups(_cells(grid, digits, html.escape), grid.label_columns)
    rows = [line(row, grid.label_columns) for row in body]
    lines = ["<table>", "<thead>", line(header, len(header)), "</thead>", "<tbody>", *rows, "</tbody>"]
    return "\n".join([*lines, "</table>", ""])

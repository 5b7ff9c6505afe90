"""Finding the table among a file's rows: titles above it, blank rows within it, totals below it."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from eqsolve._errors import DataError, warn
from eqsolve._files.numbers import is_number

Cell = str | float
Row = tuple[int, Sequence[Cell]]

_HEADER_SEARCH_ROWS = 200
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}


class Cells(NamedTuple):
    """A table before its columns have types. `row_numbers` count as the user's editor does."""

    names: list[str]
    columns: list[np.ndarray]
    row_numbers: np.ndarray


def tidy_text(text: str) -> str:
    """Remove differences that nobody can see: stray spaces, zero-width marks, two spellings of an accent."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(text.split())


def cell_text(cell: Cell) -> str:
    """The cell as a label."""
    return tidy_text(cell) if isinstance(cell, str) else repr(float(cell)).removesuffix(".0")


def find_table(rows: list[Row], header_row: int | None, skip_rows: Collection[int]) -> Cells:
    """Split the rows into a header and columns of cells."""
    last = rows[-1][0] if rows else 0
    for number in [*skip_rows, *([] if header_row is None else [header_row])]:
        if not isinstance(number, int | np.integer) or not 1 <= number <= last:
            raise DataError(f"There is no row {number!r}: the file's rows count from 1 to {last}.")
    skipped = set(skip_rows)
    rows = [row for row in rows if row[0] not in skipped]
    filled = [row for row in rows if any(map(_is_filled, row[1]))]
    if not filled:
        raise DataError("The file holds no data. Export it again.")
    if header_row is None:
        header_row = _find_header(filled[:_HEADER_SEARCH_ROWS])
    header = next(([cell_text(cell) for cell in cells] for n, cells in filled if n == header_row), None)
    if header is None:
        raise DataError(
            f"Row {header_row} is blank or skipped, so it has no names. Pass another header_row=."
        )
    body = [row for row in filled if row[0] > header_row]
    if not body:
        raise DataError(f"The file has column names in row {header_row}, but no rows of data below them.")
    _check_widths(header, header_row, body)
    if sum(map(bool, header)) == 1 and all(sum(map(_is_filled, cells)) == 1 for _, cells in body):
        body = _with_blank_rows(body, [row for row in rows if header_row < row[0] <= body[-1][0]])

    grid = np.array([cells for _, cells in body], dtype=object)
    kept = [i for i, name in enumerate(header[: grid.shape[1]]) if name or any(map(_is_filled, grid[:, i]))]
    names = [header[i] or f"column_{i + 1}" for i in kept]
    return Cells(names, [grid[:, i] for i in kept], np.array([number for number, _ in body]))


def _is_filled(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def _find_header(rows: list[Row]) -> int:
    """The first row about as wide as the table. Titles and export details above it are narrower."""
    counts = [sum(map(_is_filled, cells)) for _, cells in rows]
    widest = max(counts)

    def is_names(cells: Sequence[Cell]) -> bool:
        return not any(is_number(cell_text(cell)) for cell in cells)

    # R and pandas leave the first column, of row names, unnamed.
    starts = [next(i for i, cell in enumerate(cells) if _is_filled(cell)) for _, cells in rows]
    left = starts[counts.index(widest)]
    spans = [count + (start == left + 1) for count, start in zip(counts, starts, strict=True)]
    first = next(i for i, span in enumerate(spans) if span > widest / 2)
    for position in range(first, len(rows)):
        if spans[position] >= widest:
            if is_names(rows[position][1]) and all(count <= 2 for count in counts[first:position]):
                first = position
            break
    number, cells = rows[first]
    if all(is_number(cell_text(cell)) or cell_text(cell) in ("", "NA", ".") for cell in cells):
        raise DataError(
            f"Row {number} holds numbers where the column names should be. Add a row of names, or pass "
            f"header_row={number} if these are the names, or separator= if the fields were split wrongly."
        )
    return number


def _check_widths(header: list[str], header_row: int, body: list[Row]) -> None:
    """A field too many or too few shifts values into other columns, so it is never padded or cut."""
    named = max(i for i, name in enumerate(header) if name) + 1 if any(header) else 0
    widths = Counter(len(cells) for _, cells in body)
    usual = widths.most_common(1)[0][0]
    # The header and the rows may differ by a trailing separator, but only if all the rows do.
    expected = usual if usual >= named and len(header) not in widths else len(header)
    for number, cells in body:
        if len(cells) != expected or (expected > len(header) and any(map(_is_filled, cells[len(header) :]))):
            raise DataError(
                f"Row {number} has {len(cells)} field(s), but the header in row {header_row} has "
                f"{len(header)}. Give every row one field a column, and quote any value that contains the "
                f"separator. If the row is not data, pass skip_rows=[{number}]; if the header or the "
                "separator was misjudged, pass header_row= or separator=."
            )


def _with_blank_rows(body: list[Row], rows: list[Row]) -> list[Row]:
    """In a table of one column, a blank row is the only way to write a blank cell."""
    if len(rows) > len(body):
        warn(
            f"The table has one column, so its {len(rows) - len(body)} blank row(s) were read as missing "
            "values. Blank rows after the last value were not: write NA for each missing value to be sure."
        )
    filled, blank = dict(body), [""] * len(body[0][1])
    return [(number, filled.get(number, blank)) for number, _ in rows]


def refuse_footer(cells: Cells, exempt: Collection[str]) -> None:
    """Stop a last row of totals, or a note, from passing for a subject."""
    numbers = cells.row_numbers
    last = [(i, cell_text(column[-1])) for i, column in enumerate(cells.columns) if _is_filled(column[-1])]
    if not last or len(numbers) < 3:
        return
    position, label = last[0]
    name = cells.names[position]
    is_note = len(last) == 1 and len(cells.names) > 2 and " " in label and not is_number(label)
    if name in exempt or not (is_note or label.casefold().rstrip(":") in _TOTALS):
        return
    if label.casefold() not in {cell_text(cell).casefold() for cell in set(cells.columns[position][:-1])}:
        raise DataError(
            f"Row {numbers[-1]} starts with {label!r} and looks like a total or a note, not a subject. Pass "
            f'skip_rows=[{numbers[-1]}] to leave it out, or text=["{name}"] to keep it.'
        )

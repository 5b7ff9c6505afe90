"""Workbooks: choose the sheet and list its rows as a reader would see them."""

import io
import posixpath
import warnings
import zipfile
from collections.abc import Iterable
from datetime import datetime
from typing import Any
from xml.etree import ElementTree

from eqsolve._errors import DataError, host_lock, require
from eqsolve._files.layout import Cell, Row

_Grid = list[list[Cell]]


def read_rows(content: bytes, kind: str, sheet: str | int | None) -> list[Row]:
    """The rows of the chosen sheet, with numbers as floats and everything else as text."""
    with host_lock, warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving, which never happens here.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        grid = _read_xlsx(content, sheet) if kind == "xlsx" else _read_xls(content, sheet)
    return list(enumerate(grid, start=1))


def _read_xlsx(content: bytes, sheet: str | int | None) -> _Grid:
    openpyxl = require("openpyxl", extra="excel", purpose="Reading an Excel workbook")
    content = _without_dead_links(content)
    book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    grids = {page.title: [[_cell(value) for value in row] for row in page.values] for page in book.worksheets}
    name = _choose(grids, {page.title for page in book.worksheets if page.sheet_state != "visible"}, sheet)

    # A formula that no spreadsheet program has calculated has no value, and would pass for a gap.
    formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[name]
    formulas.reset_dimensions()
    for cell in (cell for row in formulas.iter_rows() for cell in row if cell.data_type == "f"):
        saved = book[name][cell.coordinate]
        if saved.value is None and saved.data_type == "n":
            raise DataError(
                f"Cell {cell.coordinate} of sheet {name!r} is a formula with no saved result. Open the "
                "workbook in a spreadsheet program and save it."
            )
    merged = [(span.min_row - 1, span.max_row, span.min_col - 1) for span in book[name].merged_cells.ranges]
    return _fill_down(grids[name], merged)


def _without_dead_links(content: bytes) -> bytes:
    """R's openxlsx refers to drawings that it never writes, which Excel ignores and openpyxl does not."""
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(result := io.BytesIO(), "w") as new:
        for name in old.namelist():
            part = old.read(name)
            if name.endswith(".rels"):
                links, folder = ElementTree.fromstring(part), posixpath.dirname(posixpath.dirname(name))
                for link in list(links):
                    target = posixpath.normpath(posixpath.join("/", folder, link.get("Target", "")))[1:]
                    if link.get("Type", "").lower().endswith("drawing") and target not in old.namelist():
                        links.remove(link)
                part = ElementTree.tostring(links)
            new.writestr(name, part)
    return result.getvalue()


def _read_xls(content: bytes, sheet: str | int | None) -> _Grid:
    xlrd = require("xlrd", extra="excel", purpose="Reading an Excel 97-2003 workbook")
    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    grids = {page.name: [[_cell(value(cell)) for cell in row] for row in page] for page in book.sheets()}
    name = _choose(grids, {page.name for page in book.sheets() if page.visibility}, sheet)
    return _fill_down(grids[name], [span[:3] for span in book.sheet_by_name(name).merged_cells])


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def _fill_down(grid: _Grid, merged: Iterable[tuple[int, int, int]]) -> _Grid:
    """A cell merged over several rows shows one value for all of them; they are not gaps."""
    for top, end, column in merged:
        for row in grid[top + 1 : end]:
            row[column] = grid[top][column]
    return grid


def _choose(grids: dict[str, _Grid], hidden: set[str], sheet: str | int | None) -> str:
    names = list(grids)
    if sheet is not None:
        if str(sheet) in grids and isinstance(sheet, str):
            return sheet
        if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
            return names[int(sheet) - 1]
        raise DataError(f"There is no sheet {sheet!r}. The sheets, counted from 1, are: {', '.join(names)}.")

    def rows_with(name: str, cells: int) -> int:
        return sum(len(row) - row.count("") >= cells for row in grids[name])

    visible = [name for name in names if name not in hidden]
    tables = [name for name in visible if rows_with(name, 2) > 1] or [n for n in visible if rows_with(n, 1)]
    if len(tables) > 1:
        raise DataError(
            f'Several sheets hold a table: {", ".join(tables)}. Choose one, as in sheet="{tables[0]}".'
        )
    return (tables or names)[0]

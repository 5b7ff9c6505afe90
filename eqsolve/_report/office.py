"""Tables as Word and Excel files."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Sequence
from typing import Any

from eqsolve._errors import DataError, require

# XML has no way to hold these.
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_LONGEST_IN_A_CELL = 32_767
# Word's columns may shrink to this share of their widths before the page is turned on its side.
_TIGHTEST = 0.9


def _check_text(values: Sequence[object], program: str, longest: float = math.inf) -> None:
    for text in (each for each in values if isinstance(each, str)):
        if _CONTROL.search(text) or len(text) > longest:
            fault = f"has over {longest:,} characters" if len(text) > longest else "holds a control character"
            raise DataError(f"{program} cannot store {text[:40]!r}, which {fault}. Change it, or export CSV.")


def word_file(cells: list[list[str]], numeric: list[bool], title: str | None, note: str | None) -> bytes:
    """The header is `cells[0]`. Rules go above and below it and at the end, as journals ask."""
    docx = require("docx", extra="office", purpose="A Word table")
    _check_text([*(each for row in cells for each in row), title, note], "Word")
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    style, page = document.styles["Normal"], document.sections[0]
    style.font.size, style.paragraph_format.space_after = docx.shared.Pt(9), docx.shared.Pt(2)
    style.font.name = "Times New Roman"
    page.left_margin = page.right_margin = docx.shared.Inches(0.8)
    widths = [
        docx.shared.Pt(14 + 4.8 * min(32, max(map(len, column)))) for column in zip(*cells, strict=True)
    ]
    if _TIGHTEST * sum(widths) > page.page_width - 2 * page.left_margin:
        page.orientation = docx.enum.section.WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    shrink = min(1.0, (page.page_width - 2 * page.left_margin) / sum(widths))
    if title:
        document.add_paragraph().add_run(title).bold = True
    table = document.add_table(len(cells), len(numeric))
    for column, width in zip(table.columns, widths, strict=True):
        column.width = int(shrink * width)
    for number, (row, texts) in enumerate(zip(table.rows, cells, strict=True)):
        rules = ["top", "bottom"] if number == 0 else ["bottom"] * (number == len(cells) - 1)
        for cell, text, width, is_number in zip(row.cells, texts, widths, numeric, strict=True):
            cell.width, paragraph = int(shrink * width), cell.paragraphs[0]
            paragraph.add_run(text).bold = number == 0
            paragraph.alignment = docx.enum.text.WD_ALIGN_PARAGRAPH.RIGHT if is_number else None
            if rules:
                sides = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in rules)
                cell._tc.get_or_add_tcPr().append(_element(docx, "tcBorders", sides))
    table.rows[0]._tr.get_or_add_trPr().append(_element(docx, "tblHeader"))  # repeated on each page
    document.add_paragraph(note or "").paragraph_format.space_before = docx.shared.Pt(4)
    return _saved(document)


def _element(docx: Any, name: str, content: str = "") -> Any:
    return docx.oxml.parse_xml(f"<w:{name} {docx.oxml.ns.nsdecls('w')}>{content}</w:{name}>")


def excel_file(
    rows: list[list[object]], shown: list[list[str]], digits: int, title: str | None, note: str | None
) -> bytes:
    """Numbers keep their full precision, and are `shown` rounded. Text is never taken for a formula."""
    openpyxl = require("openpyxl", extra="office", purpose="An Excel table")
    lines: list[Any] = [*([[title]] if title else []), *rows, *([[], [note]] if note else [])]
    _check_text([each for line in lines for each in line], "Excel", _LONGEST_IN_A_CELL)
    workbook, header = openpyxl.Workbook(), 1 + bool(title)
    sheet, workbook.properties.creator = workbook.active, None
    for number, line in enumerate(lines, 1):
        for column, value in enumerate(line, 1):
            cell = sheet.cell(
                number, column, str(value) if isinstance(value, float) and math.isinf(value) else value
            )
            if isinstance(cell.value, str):
                cell.data_type = "s"
            elif isinstance(value, float):
                is_tiny = 0 < abs(value) < 10.0**-digits
                cell.number_format = "0.0E+00" if is_tiny else f"{0:.{digits}f}"
            if number <= header:
                cell.font = openpyxl.styles.Font(bold=True)
    for column, texts in enumerate(zip(*shown, strict=True), 1):
        sheet.column_dimensions[openpyxl.utils.get_column_letter(column)].width = 3 + min(
            60, max(map(len, texts))
        )
    sheet.freeze_panes = f"A{header + 1}"
    return _saved(workbook)


def _saved(document: Any) -> bytes:
    document.save(file := io.BytesIO())
    return file.getvalue()

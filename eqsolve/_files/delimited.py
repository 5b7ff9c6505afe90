"""Text files: find the encoding and the separator, and split the lines into fields."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import chardet

from eqsolve._errors import DataError, warn
from eqsolve._files.layout import Row

_WESTERN = "Windows-1252"
# One code page only, since a few accents cannot tell it from its neighbours.
_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", _WESTERN]
# Ties go to the earlier: commas turn up inside names and numbers far more often than tabs or semicolons do.
_SEPARATORS = "\t;,|"
_SAMPLE_ROWS = 200


def read_rows(content: bytes, encoding: str | None, separator: str | None) -> tuple[list[Row], str]:
    """The file's rows, numbered by the line they start on, and the separator that split them."""
    text = _decode(content, encoding).lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"Row {row} has a NUL character, so the file is damaged or is not text. Other formats read are "
            "Excel, Parquet, .dta, .sav, .xpt and .sas7bdat. Export it again as CSV, or pass encoding=."
        )
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text):
        text, separator = text[declared.end() :], separator or declared[1]
    if separator is None:
        separator = _detect_separator(text)
    elif len(separator) != 1 or separator in '"\r\n':
        raise DataError(f'The separator must be one character, as in separator=";", not {separator!r}.')
    try:
        return list(_split(text, separator)), separator
    except DataError:
        # Strict quoting catches a quote left open, but also refuses a harmless space after a closing one.
        trimmed = re.sub(rf'" +(?={re.escape(separator)}|$)', '"', text, flags=re.MULTILINE)
        return list(_split(trimmed, separator)), separator


def _decode(content: bytes, encoding: str | None) -> str:
    # chardet takes a file with control characters for binary.
    printable = content if b"\0" in content else re.sub(rb"[\x01-\x08\x0b\x0c\x0e-\x1f\x7f]", b" ", content)
    name = (
        encoding
        or chardet.detect(printable, max_bytes=len(content) or 1, include_encodings=_ENCODINGS)["encoding"]
    )
    try:
        text = content.decode(name or "latin-1")
    except LookupError:
        raise DataError(f'Unknown encoding {encoding!r}. Pass a name such as encoding="cp1252".') from None
    except UnicodeDecodeError as error:
        raise _not_valid(encoding or "UTF-8", len(content[: error.start + 1].splitlines())) from None
    if name == _WESTERN and not encoding:
        _report_guess(content, text)
    return text


def _report_guess(content: bytes, text: str) -> None:
    valid = content.decode("utf-8", "replace").partition("\ufffd")[0]
    row = len(f"{valid}.".encode().splitlines())
    # Western European words have isolated accents, and none that are valid UTF-8.
    if re.search(rb"[\x80-\xff]{4}", content) or not content.decode("utf-8", "ignore").isascii():
        raise _not_valid("UTF-8", row)
    word = re.findall(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text[max(0, len(valid) - 20) : len(valid) + 21])
    warn(
        f"The file is not UTF-8, so it was read as {_WESTERN}: row {row} has {''.join(word[:1])!r}. If that "
        'looks right, encoding="cp1252" confirms it; if not, name the right encoding.'
    )


def _not_valid(encoding: str, row: int) -> DataError:
    return DataError(
        f"Row {row} is not valid {encoding}. Save the file as UTF-8, or name its code page, such as "
        'encoding="cp1251" (Cyrillic), "cp950" (traditional Chinese) or "mac_roman".'
    )


def _split(text: str, separator: str, strict: bool = True) -> Iterator[Row]:
    lines = io.StringIO(text)
    reader = csv.reader(
        (line.strip() + "\n" for line in lines) if separator == " " else lines,
        delimiter=separator,
        skipinitialspace=True,
        strict=strict,
    )
    line = 1
    try:
        for fields in reader:
            if strict and reader.line_num > line:
                _warn_of_swallowed_rows(fields, separator, line, reader.line_num)
            yield line, fields
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Row {line} has a quotation mark that is not closed properly ({error}). Close it, and write a "
            'quotation mark inside a quoted field twice ("").'
        ) from None


def _warn_of_swallowed_rows(fields: list[str], separator: str, first: int, last: int) -> None:
    """Two stray quotes in one column are valid CSV, and turn the rows between them into one cell."""
    if sum(field.count(separator) for field in fields) >= max(len(fields) - 1, 1) * (last - first):
        warn(
            f"Rows {first} to {last} were read as one record, because a quoted field spans them. If they are "
            "separate records, remove the stray quotation marks."
        )


def _detect_separator(text: str) -> str:
    """The separator that gives the most rows the same number of fields, two or more."""
    sample = text[:1_000_000]

    def agreement(separator: str) -> float:
        widths: Counter[int] = Counter()
        try:
            for _, fields in islice(_split(sample, separator, strict=False), _SAMPLE_ROWS):
                widths[len(fields)] += any(str(field).strip() for field in fields)
        except DataError:
            pass  # Judge by the rows so far; the full read reports the fault.
        return max((count for width, count in widths.items() if width > 1), default=0) / (widths.total() or 1)

    best = max(_SEPARATORS, key=agreement)
    if agreement(best) == 0 and agreement(" ") == 1 and re.search(r"(?m)(^| )-?[\d.]+( |$)", sample):
        return " "
    return best

"""`read_table`: pick the reader for a file, then give its columns their types."""

import gzip
import os
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from eqsolve._errors import DataError, EqsolveError
from eqsolve._files import delimited, excel, typed
from eqsolve._files.columns import ColumnRules, convert_cells, convert_typed
from eqsolve._files.layout import Cells, find_table, refuse_footer, tidy_text
from eqsolve._files.numbers import NumberStyle

_SIGNATURES = {b"PK\x03\x04": "xlsx", b"\xd0\xcf\x11\xe0": "xls", b"PAR1": "parquet"}
_OPTIONS_OF = {
    "text": {"encoding", "separator", "decimal", "header_row", "skip_rows"},
    "xlsx": {"sheet", "decimal", "header_row", "skip_rows"},
    "xls": {"sheet", "decimal", "header_row", "skip_rows"},
    "parquet": set(),
    "dta": {"encoding", "value_labels"},
    "sav": {"encoding", "value_labels"},
    "zsav": {"encoding", "value_labels"},
    "por": {"value_labels"},
    "xpt": {"encoding"},
    "sas7bdat": {"encoding"},
}


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | Callable[[str], bool] | None = None,
    missing_codes: Iterable[str | float] | Mapping[Any, Any] | float = (),
    text: Iterable[str] = (),
    verbatim: Iterable[str] = (),
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    skip_rows: Iterable[int] = (),
    sheet: str | int | None = None,
    value_labels: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SPSS or SAS file into a data frame.

    Blank cells, NA, N/A, NaN, "." and the missing codes of Stata, SAS and SPSS are missing; a label such as
    "None" is not. What the file leaves ambiguous raises a `DataError` that names the option to settle it.

    Args:
        path: A local file.
        columns: The columns to read, or a function that tells them by name. Others are not checked.
        missing_codes: More values that mean missing: `[-99, "refused"]`, or by column, `{"age": [999]}`,
            where the key None stands for every column.
        text: Columns that hold labels, even if some look like numbers.
        verbatim: Like `text`, but letter case matters and only blanks and `missing_codes` are missing.
        decimal: The decimal mark, "." or ",". The other then separates thousands.
        separator: The character between the fields of a text file; " " stands for any run of spaces.
        encoding: The character encoding, such as "cp1250".
        header_row: The row with the column names. Rows count from 1, as in an editor or a spreadsheet.
        skip_rows: Rows to leave out, such as units or totals.
        sheet: The sheet of a workbook: its name, or its position from 1.
        value_labels: Replace Stata and SPSS codes by their labels, in columns where every code has one.
            Otherwise they are in the frame's `attrs["value_labels"]`.

    Returns:
        A pandas frame, with NaN for missing values.

    Raises:
        DataError: If the file cannot be read, or could be read in two ways. It names the row and the option.

    >>> import eqsolve as eq
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     eq.datasets.wilms().to_csv(f"{folder}/wilms.csv", sep=";", na_rep="-99", index=False)
    ...     data = eq.read_table(f"{folder}/wilms.csv", missing_codes=[-99])
    >>> int(data["unfavorable"].count())
    1358
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table takes the path of a file, not {type(path).__name__}.")
    file, skipped = Path(path).expanduser(), _listed(skip_rows)
    content = _content(file)
    kind = _kind(file, content)
    given = {
        "decimal": decimal,
        "separator": separator,
        "encoding": encoding,
        "header_row": header_row,
        "skip_rows": skipped or None,
        "sheet": sheet,
        "value_labels": value_labels or None,
    }
    for option, value in given.items():
        if value is not None and option not in _OPTIONS_OF[kind]:
            raise DataError(f"{option}= does not apply to {file.name}, read as a {kind} file. Leave it out.")
    if decimal not in (None, ".", ","):
        raise DataError(f'The decimal mark cannot be {decimal!r}. Pass decimal="." or decimal=",".')

    source: Cells | pd.DataFrame
    if kind == "text":
        rows, separator = delimited.read_rows(content, encoding, separator)
        source = find_table(rows, header_row, skipped)
    else:
        try:
            if kind in ("xlsx", "xls"):
                source = find_table(excel.read_rows(content, kind, sheet), header_row, skipped)
            else:
                source, labels = typed.read_frame(content, kind, encoding)
        except (EqsolveError, MemoryError, Warning):
            raise
        except Exception as error:  # Each library has its own errors for a damaged file.
            raise DataError(
                f"Could not read {file.name} as a {kind} file: {error}. It may be damaged, protected by a "
                "password or in another format. Save it again, or export it as CSV."
            ) from error

    names = source.names if isinstance(source, Cells) else [tidy_text(str(name)) for name in source.columns]
    rules = _column_rules(names, missing_codes, text, verbatim)
    chosen = _chosen(names, columns)
    if not isinstance(source, Cells):
        frame = pd.DataFrame({names[i]: convert_typed(source.iloc[:, i], rules[i]) for i in chosen})
        # Labels come second, so that a missing code can be given as the number or as its label.
        for i in chosen:
            if value_labels and names[i] in labels:
                frame[names[i]] = convert_typed(typed.labelled(frame[names[i]], labels[names[i]]), rules[i])
        coded = [name for name in frame.columns if name in labels]
        if coded and not value_labels:
            frame.attrs["value_labels"] = {name: labels[name] for name in coded}
        return frame
    refuse_footer(source, exempt=[rule.name for rule in rules if rule.text])
    style = NumberStyle(decimal, separator, source.columns)
    return pd.DataFrame(
        {names[i]: convert_cells(source.columns[i], source.row_numbers, rules[i], style) for i in chosen}
    )


def _content(file: Path) -> bytes:
    try:
        content = file.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"Could not read {file}: {getattr(error, 'strerror', None) or error}.") from error
    if not content:
        raise DataError(f"{file} is empty. Export the data again.")
    return content


def _kind(file: Path, content: bytes) -> str:
    """Trust a signature over the extension: many an exported ".xls" is text."""
    extension = file.name.lower().removesuffix(".gz").rpartition(".")[2]
    if content[:4] in _SIGNATURES:
        return _SIGNATURES[content[:4]]
    return extension if extension in _OPTIONS_OF and extension != "xls" else "text"


def _listed(values: Any) -> list[Any]:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def _known(wanted: Any, names: list[str], option: str) -> list[str]:
    tidied = [tidy_text(str(name)) for name in _listed(wanted)]
    for name in tidied:
        if name not in names:
            raise DataError(f"{option}= names {name!r}, but the file's columns are: {', '.join(names)}.")
    return tidied


def _column_rules(names: list[str], missing_codes: Any, text: Any, verbatim: Any) -> list[ColumnRules]:
    codes: dict[str, list[Any]] = {name: [] for name in names}
    for key, values in (
        missing_codes.items() if isinstance(missing_codes, Mapping) else [(None, missing_codes)]
    ):
        listed = _listed(values)
        for name in names if key is None else _known([key], names, "missing_codes"):
            codes[name] += listed
    text, verbatim = _known(text, names, "text"), _known(verbatim, names, "verbatim")
    return [
        ColumnRules(name, codes[name], text=name in text + verbatim, verbatim=name in verbatim)
        for name in names
    ]


def _chosen(names: list[str], columns: Any) -> list[int]:
    if callable(columns):
        wanted = list(filter(columns, names))
    else:
        wanted = names if columns is None else _known(columns, names, "columns")
    counts = Counter(names)
    for name in wanted:
        if counts[name] > 1:
            raise DataError(
                f"{counts[name]} columns are named {name!r}. Rename them, or pass header_row= if the names "
                "are in another row."
            )
    return [names.index(name) for name in wanted]

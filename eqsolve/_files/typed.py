"""Formats that record each column's type: Parquet, Stata, SPSS and SAS."""

import io
from decimal import Decimal
from typing import Any

import pandas as pd

from eqsolve._errors import DataError, require, warn

_READERS = {
    "dta": "read_dta",
    "sav": "read_sav",
    "zsav": "read_sav",
    "por": "read_por",
    "xpt": "read_xport",
    "sas7bdat": "read_sas7bdat",
}


def read_frame(
    content: bytes, kind: str, encoding: str | None
) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    """The file's columns, with the format's own missing codes as gaps, and their value labels."""
    labels = {}
    if kind == "parquet":
        frame = _read_parquet(content)
    else:
        pyreadstat = require("pyreadstat", extra="stats-files", purpose=f"Reading a .{kind} file")
        options = {"encoding": encoding} if encoding else {}
        frame, metadata = getattr(pyreadstat, _READERS[kind])(io.BytesIO(content), **options)
        labels = metadata.variable_value_labels
    if frame.empty:
        raise DataError("The file has no rows of data.")
    return frame, labels


def _read_parquet(content: bytes) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", extra="parquet", purpose="Reading a Parquet file")
    # As floats, long identifiers in a column with gaps would be rounded into one another.
    frame = parquet.ParquetFile(io.BytesIO(content)).read().to_pandas(integer_object_nulls=True)
    # A named index, such as a subject's number, is data too.
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    for name, column in frame.items():
        if column.dtype == object and isinstance(next(iter(column.dropna()), None), Decimal):
            frame[name] = column.astype(float)
    return frame


def labelled(column: pd.Series, labels: dict[Any, str]) -> pd.Series:
    """Categories in the order of their codes, which is how an ordinal outcome is stored."""
    codes = sorted(column.dropna().unique())
    names = [labels[code] for code in codes if code in labels]
    if len(set(names)) < len(codes):
        if names:
            warn(f"Column {column.name!r} keeps its codes, because not every code has a label of its own.")
        return column
    return column.map(labels).astype(pd.CategoricalDtype(names, ordered=True))

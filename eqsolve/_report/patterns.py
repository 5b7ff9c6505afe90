"""Which combinations of columns are missing together."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eqsolve._errors import DataError


def missing_patterns(data: Any) -> pd.DataFrame:
    """Count the rows with each combination of gaps.

    Args:
        data: A pandas or polars frame, or a dict of arrays whose first axis is the subject.

    Returns:
        A frame with each pattern's `count` and `share`, the most frequent first. Its index names the columns
        that the pattern lacks, and is "(none)" for the complete rows.

    Raises:
        DataError: If the columns differ in length.

    >>> import eqsolve as eq
    >>> eq.missing_patterns(eq.datasets.wilms())["count"].to_dict()
    {'unfavorable': 2670, '(none)': 1358}
    """
    names, patterns, counts = count_patterns(data)
    labels = [
        ", ".join(name for name, gap in zip(names, pattern, strict=True) if gap) or "(none)"
        for pattern in patterns
    ]
    return pd.DataFrame(
        {"count": counts, "share": counts / counts.sum()}, index=pd.Index(labels, name="missing")
    )


def count_patterns(data: Any) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The column names, the distinct patterns (a row each, True where missing) and their counts."""
    if isinstance(data, pd.DataFrame | Mapping):
        columns = list(data.items())
    elif hasattr(data, "get_columns"):
        columns = [(column.name, column.to_numpy()) for column in data.get_columns()]
    else:
        raise DataError(f"Expected a data frame or a mapping of arrays, not {type(data).__name__}.")
    gaps = [_gaps(name, values) for name, values in columns]
    if len({len(gap) for gap in gaps}) > 1:
        lengths = ", ".join(f"{name!r}: {len(gap)}" for (name, _), gap in zip(columns, gaps, strict=True))
        raise DataError(f"The columns differ in length ({lengths}). Give each one value a subject.")
    if not gaps or not len(gaps[0]):
        raise DataError("The data have no rows or no columns.")
    # Sorting one short byte string a row is far quicker than sorting rows of booleans.
    packed = np.ascontiguousarray(np.packbits(np.column_stack(gaps), axis=1))
    _, first, counts = np.unique(packed.view(f"V{packed.shape[1]}"), return_index=True, return_counts=True)
    patterns = np.unpackbits(packed[first], axis=1, count=len(gaps)).astype(bool)
    order = np.lexsort((patterns.sum(axis=1), -counts))
    return [str(name) for name, _ in columns], patterns[order], counts[order]


def _gaps(name: object, values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        gaps = np.ma.getmaskarray(values) | pd.isna(values.data)
    else:
        # As objects, so that a list of text and NaN keeps its NaN; Arrow floats can hold NaN beside null.
        plain = isinstance(getattr(values, "dtype", None), np.dtype)
        gaps = np.asarray(pd.isna(np.asarray(values, dtype=None if plain else object)))
    if gaps.ndim == 0:
        raise DataError(f"Column {name!r} is a single value. Give it one value a subject.")
    return gaps.any(axis=tuple(range(1, gaps.ndim)))

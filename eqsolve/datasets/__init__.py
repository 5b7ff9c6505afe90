"""Data that ships with the library."""

from importlib.resources import files as _files

import pandas as pd

__all__ = ["wilms"]


def wilms() -> pd.DataFrame:
    """The National Wilms Tumor Study as a two-phase sample: 4,028 children, one a row.

    Columns are `relapse` (0/1), `stage` (1 to 4), `local_unfavorable` (histology read at the local
    hospital, 0/1) and `unfavorable` (histology read centrally, 0/1). The central reading is kept for
    the subcohort, all relapses and all with unfavourable local histology, and is NaN otherwise.

    Source: Breslow and Chatterjee (1999), tabulated from `nwtco` in the R package survival.

    Returns:
        A new pandas frame.

    >>> import eqsolve as eq
    >>> eq.datasets.wilms().shape
    (4028, 4)
    """
    with (_files(__name__) / "wilms_counts.csv").open() as file:
        cells = pd.read_csv(file)
    return cells.loc[cells.index.repeat(cells.pop("count"))].reset_index(drop=True)

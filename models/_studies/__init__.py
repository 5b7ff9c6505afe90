"""The papers' simulation studies, run again and judged against the printed tables.

A study is a module that defines `STUDY`, and a CSV file of the same name with the printed figures.
"""

from importlib import import_module
from numbers import Integral

import pandas as pd

from eqsolve import DataError
from eqsolve.models._studies._design import Study
from eqsolve.models._studies._judge import judge, published_cells
from eqsolve.models._studies._measure import measure
from eqsolve.models._studies._result import Reproduction

STUDIES = ("wang2002", "lee2012", "hsieh2011", "fang2018", "liu2022")


def reproduce(
    study: str,
    *,
    table: str | int | None = None,
    replicates: int | None = None,
    seed: int = 1,
    progress: bool = False,
) -> Reproduction:
    """Run a paper's simulation study and set each cell beside the published one.

    Args:
        study: "wang2002", "lee2012", "hsieh2011", "fang2018" or "liu2022".
        table: One table, such as 1 or "figure1". By default all of them.
        replicates: Replicates for each scenario. By default the paper's count, except in tables that
            would take very long; the result states the count.
        seed: The same seed gives the same data sets.
        progress: Show progress bars.
    """
    design = load_study(study)
    if replicates is not None and (not isinstance(replicates, Integral) or replicates < 2):
        raise DataError(f"replicates must be a whole number of at least 2, not {replicates!r}.")
    if table is not None and str(table) not in design.tables:
        raise DataError(f"{study} has no table {table!r}. Choose from {', '.join(design.tables)}.")
    printed = published_cells(study)
    judged = []
    for name in design.tables if table is None else [str(table)]:
        layout = design.tables[name]
        measured = pd.concat(
            measure(run, layout.statistics, replicates or run.replicates, seed, progress)
            for run in layout.runs
        )
        judged.append(
            judge(
                measured.assign(table=name),
                printed[printed["table"] == name],
                layout.published_replicates,
                design.causes,
            )
        )
    return Reproduction(study, seed, pd.concat(judged, ignore_index=True), design)


def load_study(name: str) -> Study:
    if name not in STUDIES:
        raise DataError(f"There is no study called {name!r}. Choose from {', '.join(STUDIES)}.")
    return import_module(f"{__name__}.{name}").STUDY

"""The papers' simulation studies, run again and judged against the printed tables.

A study is a module that defines `STUDY`, and a CSV file of the same name with the printed figures.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from importlib import import_module
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from eqsolve import DataError
from eqsolve.models._studies._design import Run, Study
from eqsolve.models._studies._judge import judge, published_cells
from eqsolve.models._studies._measure import measure, simulated
from eqsolve.models._studies._result import Reproduction
from eqsolve.models._studies.coverage import Coverage, coverage_cells, remedied, remedy_cells, sizes_to_remedy

if TYPE_CHECKING:
    from distributed import Client

STUDIES = ("wang2002", "lee2012", "hsieh2011", "fang2018", "liu2022")


def reproduce(
    study: str,
    *,
    table: str | int | None = None,
    replicates: int | None = None,
    seed: int = 1,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    client: Client | None = None,
) -> Reproduction | Coverage:
    """Run a paper's simulation study and set each cell beside the published one.

    Args:
        study: "wang2002", "lee2012", "hsieh2011", "fang2018" or "liu2022". Or "coverage", which tries every
            model's default interval, and its remedies, on awkward data.
        table: One table, such as 1 or "figure1", or for "coverage" one model, such as "Cox". By default all.
        replicates: Replicates for each scenario. By default the paper's count, but 500 for two slow
            comparators; the result states the count.
        seed: The same seed gives the same data sets.
        progress: Show progress bars.
        checkpoint: A folder for the finished replicates. The same call resumes from it, and a larger
            `replicates` adds to it. Studies, tables and seeds may share one.
        client: A `dask.distributed.Client` whose workers run the replicates.

    Returns:
        A result to print. Its `cells` frame has every figure, and `to_markdown()` gives the report.

    Raises:
        DataError: If there is no such study or table.

    >>> import eqsolve as eq
    >>> "coverage" in eq.models.reproduce("coverage", table="Totals", replicates=5).cells
    True
    """
    if replicates is not None and (not isinstance(replicates, Integral) or replicates < 2):
        raise DataError(f"replicates must be a whole number of at least 2, not {replicates!r}.")

    def chosen(names: Collection[str]) -> list[str]:
        if table is not None and str(table) not in names:
            raise DataError(f"{study} has no table {table!r}. Choose from {', '.join(names)}.")
        return [*names] if table is None else [str(table)]

    def options(name: str, run: Run) -> dict[str, Any]:
        file = None if checkpoint is None else _made(Path(checkpoint)) / _file_name(study, name, seed, run)
        count = replicates or run.replicates
        return {"replicates": count, "seed": seed, "progress": progress, "checkpoint": file, "client": client}

    if study == "coverage":
        from eqsolve.models._studies.coverage_designs import CASES, Design

        def cells_of(name: str, design: Design) -> pd.DataFrame:
            run = CASES[name].run(name, design)
            cells = coverage_cells(simulated(run, **options(name, run)), run, str(design))
            for remedy in CASES[name].remedies_in(design):
                runs = {n: remedied(run, remedy, n) for n in sizes_to_remedy(cells)}
                found = [
                    remedy_cells(simulated(each, review=False, **options(name, each)), remedy, n)
                    for n, each in runs.items()
                ]
                cells = cells.join(pd.concat(found), on=["n", "parameter"])
            return cells

        parts = [cells_of(name, design) for name in chosen(CASES) for design in CASES[name].designs]
        return Coverage(seed, pd.concat(parts, ignore_index=True))
    paper, judged = load_study(study), []
    printed = published_cells(study)
    for name in chosen(paper.tables):
        layout = paper.tables[name]
        measured = pd.concat(measure(run, layout.statistics, **options(name, run)) for run in layout.runs)
        judged.append(
            judge(measured.assign(table=name), printed[printed["table"] == name], layout, paper.causes)
        )
    return Reproduction(study, seed, pd.concat(judged, ignore_index=True), paper)


def _made(folder: Path) -> Path:
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise DataError(
            f"The checkpoint folder {folder} cannot be made: {error.strerror}. A study keeps several files, "
            "so name a folder, new or not, inside one that exists."
        ) from None
    return folder


def _file_name(study: str, table: str, seed: int, run: Run) -> str:
    words = [study, table, next(iter(run.scenarios)), *run.estimators, f"seed {seed}"]
    return re.sub(r"[^\w.]+", "-", " ".join(words), flags=re.ASCII) + ".npz"


def load_study(name: str) -> Study:
    if name not in STUDIES:
        raise DataError(f"There is no study called {name!r}. Choose from {', '.join(STUDIES)}, coverage.")
    return import_module(f"{__name__}.{name}").STUDY

"""The result of a reproduction, as text or Markdown."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

import eqsolve as eq
from eqsolve.models._studies._design import Study
from eqsolve.models._studies._judge import RULE, SHORT_RUN, VERDICTS

_MARKS = {"agrees": "", "inconclusive": " ?", "differs": " !"}
_KEY = (
    "Each cell shows the simulated figure, then the printed one; ! marks those that differ, and ? the "
    "inconclusive. Where tails are heavy, square brackets hold the same figure from medians."
)


class _Heading(str):
    pass


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction:
    """A study's simulated cells beside the published ones.

    `cells` has one row a cell: `table`, `scenario`, `estimator`, `parameter`, `statistic`; the simulated
    `value` and its Monte Carlo standard error `mcse`; the `published` figure and its `decimals`; the
    `tolerance` on their difference; the `verdict` ("agrees", "inconclusive", "differs" or "not printed") and
    the `cause` of not agreeing; the counts of successful `replicates` and of `failed` ones; and, where the
    estimator has heavy tails, the same figure from medians, `median`.
    """

    study: str
    seed: int
    cells: pd.DataFrame
    _design: Study = field(repr=False)

    def __repr__(self) -> str:
        return "\n\n".join(
            part.to_string(index=False) if isinstance(part, pd.DataFrame) else textwrap.fill(part, 110)
            for part in self._parts()
        )

    def to_markdown(self) -> str:
        """The same report as `str`, with Markdown headings and tables."""
        return "\n\n".join(map(_markdown, self._parts())) + "\n"

    def _parts(self) -> Iterator[str | pd.DataFrame]:
        yield f"{self.study}: {self._design.citation} Seed {self.seed}."
        yield f"{RULE} {_KEY}"
        if self.cells["table"].nunique() > 1:
            yield f"In all: {_tally(self.cells)}"
        for name, cells in self.cells.groupby("table", sort=False):
            table = self._design.tables[name]
            label = name.replace("figure", "Figure ") if name.startswith("figure") else f"Table {name}"
            yield _Heading(f"{label}: {table.title}")
            yield f"{_tally(cells)} {_replicate_counts(cells, table.published_replicates)}"
            yield _layout(cells, list(table.statistics))
            yield from _failures(cells)
            for verdict, heading in {"differs": "Differing", "inconclusive": "Inconclusive"}.items():
                for cause, chosen in cells[cells["verdict"] == verdict].groupby("cause", sort=False):
                    yield f"{heading} cells ({len(chosen)}): {cause}."
                    if cause != SHORT_RUN:
                        yield _differences(chosen)


def _markdown(part: str | pd.DataFrame) -> str:
    if isinstance(part, pd.DataFrame):
        return eq.export_table(part, "markdown", index=False).strip()
    return f"### {part}" if isinstance(part, _Heading) else textwrap.fill(part, 110)


def _tally(cells: pd.DataFrame) -> str:
    if cells["published"].isna().all():
        return "The paper prints no numbers here, so each cell shows its Monte Carlo standard error."
    agree, inconclusive, differ = counts = [(cells["verdict"] == each).sum() for each in VERDICTS]
    return f"{agree} of {sum(counts)} cells agree; inconclusive: {inconclusive}; differing: {differ}."


def _replicate_counts(cells: pd.DataFrame, published: int | None) -> str:
    totals = (cells["replicates"] + cells["failed"]).astype("Int64")
    counts = [f"{totals.max():,}"]
    for count, group in cells[(totals < totals.max()).fillna(False)].groupby(totals):
        scenarios = group["scenario"].unique()
        where = f" in {', '.join(scenarios)}" if len(scenarios) < cells["scenario"].nunique() else ""
        counts.append(f"{count:,} for {', '.join(group['estimator'].unique())}{where}")
    return f"Replicates: {'; '.join(counts)}" + (f" (the paper has {published:,})." if published else ".")


def _layout(cells: pd.DataFrame, statistics: list[str]) -> pd.DataFrame:
    """One column an estimator, as the papers have it."""
    keys = ["scenario", "parameter", "statistic"]
    order = {key: list(cells[key].unique()) for key in keys} | {"statistic": statistics}
    wide = cells.assign(text=[_cell_text(cell) for cell in cells.itertuples()]).pivot(
        index=keys, columns="estimator", values="text"
    )
    wide = wide[list(cells["estimator"].unique())].fillna("").rename_axis(columns=None).reset_index()
    wide = wide.sort_values(keys, key=lambda column: column.map(order[column.name].index))
    return wide.reset_index(drop=True)


def _cell_text(cell: Any) -> str:
    digits = cell.decimals
    if cell.verdict == "not printed":
        return f"{cell.value:.{digits}f} ± {cell.mcse:.{digits}f}"
    median = "" if pd.isna(cell.median) else f" [{cell.median:.{digits}f}]"
    return f"{cell.value:.{digits}f}{median} ({cell.published:.{digits}f}){_MARKS[cell.verdict]}"


def _failures(cells: pd.DataFrame) -> Iterator[str]:
    failed = cells[cells["failed"] > 0].drop_duplicates(["scenario", "estimator"])
    scenarios = [
        f"{scenario}: " + ", ".join(f"{cell.estimator} {cell.failed:.0f}" for cell in group.itertuples())
        for scenario, group in failed.groupby("scenario", sort=False)
    ]
    if scenarios:
        yield f"Failed replicates, left out of the cells. {'; '.join(scenarios)}."


def _differences(cells: pd.DataFrame) -> pd.DataFrame:
    shown = cells[["scenario", "estimator", "parameter", "statistic"]].reset_index(drop=True)
    for column, extra_digits in {"value": 0, "mcse": 1, "published": 0, "tolerance": 1}.items():
        shown[column] = [
            f"{number:.{digits + extra_digits}f}"
            for number, digits in zip(cells[column], cells["decimals"], strict=True)
        ]
    return shown

"""The coverage of every model's default interval, and whether the library warns where it falls short."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

import eqsolve as eq
from eqsolve.models._studies._design import Run

LEAST, MOST = 92.0, 98.0
VERDICTS = ("holds", "warned", "fails")
_ROW = ["model", "design", "n"]
RULE = (
    f"An interval holds if it covers in {LEAST:.0f} to {MOST:.0f}% of the fits. Otherwise it is marked as "
    "warned if most of those fits had a warning, and fails if not. Each row has the parameter whose coverage "
    "is furthest from 95%. Bias is in SDs of the estimate. Failures are a percentage of the data sets, and "
    "coverage, warnings and quiet misses (no warning, and the interval misses) of the other fits."
)


def coverage_cells(simulation: eq.Simulation, run: Run, design: str) -> pd.DataFrame:
    """One row for each scenario and parameter that has a true value."""
    summary = simulation.summary().droplevel("estimator")
    fits = simulation.estimates().join(summary["truth"], on=["scenario", "parameter"], how="inner")
    fits = fits[fits["failure"].isna()]
    covers = (fits["lower"] <= fits["truth"]) & (fits["truth"] <= fits["upper"])
    quiet_misses = (~covers & fits["warning"].isna()).groupby([fits["scenario"], fits["parameter"]]).mean()
    cells = pd.DataFrame(
        {
            "replicates": simulation.replicates,
            "truth": summary["truth"],
            "bias": summary["bias"],
            "sd": summary["sd"],
            "coverage": 100 * summary["coverage"],
            "coverage_mcse": 100 * summary["coverage_mcse"],
            "failed": 100 * summary["failed"] / simulation.replicates,
            "warned": 100 * summary["warned"] / summary["replicates"],
            "quiet_misses": 100 * quiet_misses,
        },
        summary.index,
    )
    holds = cells["coverage"].round(9).between(LEAST, MOST)
    cells["verdict"] = np.select([holds, cells["warned"] > 50], VERDICTS[:2], VERDICTS[2])
    (model,), cells = run.estimators, cells.reset_index()
    sizes = [run.scenarios[name]["n"] for name in cells.pop("scenario")]
    return pd.DataFrame({"model": model, "design": design, "n": sizes}).join(cells)


@dataclass(frozen=True, eq=False, repr=False)
class Coverage:
    """`cells` has a row for each `model`, `design`, `n` and `parameter`.

    With the count of `replicates`, the `truth`, `bias` and `sd`, it has in percent the `coverage` and its
    `coverage_mcse`, the fits that `failed` or `warned`, and the `quiet_misses`; and the `verdict` ("holds",
    "warned" or "fails").
    """

    seed: int
    cells: pd.DataFrame

    def __repr__(self) -> str:
        return f"{self._heading()}\n\n{self._rows().to_string(index=False)}"

    def to_markdown(self) -> str:
        """The same report as `str`, with a Markdown table."""
        return f"{self._heading()}\n\n{eq.export_table(self._rows(), 'markdown', index=False).strip()}\n"

    def _worst(self) -> pd.DataFrame:
        """The cells of the table: one for each model, design and n."""
        distance = (self.cells["coverage"] - 95).abs().fillna(np.inf)
        return self.cells.loc[distance.groupby([self.cells[key] for key in _ROW], sort=False).idxmax()]

    def _heading(self) -> str:
        verdicts = self._worst()["verdict"]
        holds, warned, fails = (int((verdicts == each).sum()) for each in VERDICTS)
        tally = (
            f"Coverage of the default 95% intervals, in {self.cells['replicates'].max():,} data sets each, "
            f"seed {self.seed}: {holds} of {len(verdicts)} hold; warned: {warned}; failing: {fails}."
        )
        return "\n\n".join(textwrap.fill(each, 110) for each in (tally, RULE))

    def _rows(self) -> pd.DataFrame:
        cells = self._worst()
        return cells[[*_ROW, "parameter"]].assign(
            bias=(cells["bias"] / cells["sd"]).map("{:.2f}".format),
            **{
                name.replace("_", " "): cells[name].map("{:.1f}".format)
                for name in ("coverage", "failed", "warned", "quiet_misses")
            },
            verdict=cells["verdict"],
        )

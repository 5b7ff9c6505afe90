"""The coverage of every model's default interval and of its remedies, and whether the library warns."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from dataclasses import dataclass, replace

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
REMEDIES: dict[str, Callable[[eq.Estimator], eq.Estimator]] = {
    "small_sample": lambda estimator: estimator.using(small_sample=True),
    "score": lambda estimator: estimator.using(interval="score"),
    "firth": lambda estimator: estimator.firth(),
}
# The causes of the warnings that name each.
_NAMED_BY = {
    "small_sample": "through their leverage|There are few clusters",
    "score": "rare or extreme outcomes",
}
_OF_REMEDIES = (
    "The remedies are tried at the smallest n, and wherever the default does not hold. Each has the coverage "
    "that is furthest from 95%, and in brackets the median width of that parameter's interval over the "
    "default's. A star marks the remedy that the default's warnings name most often."
)


def _fits_with_truth(simulation: eq.Simulation) -> pd.DataFrame:
    truth = simulation.summary().droplevel("estimator")["truth"]
    fits = simulation.estimates().join(truth, on=["scenario", "parameter"], how="inner")
    return fits[fits["failure"].isna()].assign(width=lambda each: each["upper"] - each["lower"])


def _named_remedies(fits: pd.DataFrame) -> pd.Series:
    """By scenario and parameter, or "" if no warning names one."""
    warnings, keys = fits["warning"].fillna("").astype(str), [fits["scenario"], fits["parameter"]]
    counts = pd.DataFrame({name: warnings.str.contains(cause) for name, cause in _NAMED_BY.items()})
    totals = counts.groupby(keys).sum()
    return totals.idxmax(axis=1).where(totals.any(axis=1), "")


def coverage_cells(simulation: eq.Simulation, run: Run, design: str) -> pd.DataFrame:
    """One row for each scenario and parameter that has a true value."""
    summary = simulation.summary().droplevel("estimator")
    fits = _fits_with_truth(simulation)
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
            "width": fits.groupby(["scenario", "parameter"])["width"].median(),
            "named_remedy": _named_remedies(fits),
        },
        summary.index,
    )
    holds = cells["coverage"].round(9).between(LEAST, MOST)
    cells["verdict"] = np.select([holds, cells["warned"] > 50], VERDICTS[:2], VERDICTS[2])
    (model,), cells = run.estimators, cells.reset_index()
    sizes = [run.scenarios[name]["n"] for name in cells.pop("scenario")]
    return pd.DataFrame({"model": model, "design": design, "n": sizes}).join(cells)


def remedied(run: Run, remedy: str, n: int) -> Run:
    """The same data sets of one size, fitted with a remedy."""
    ((name, estimator),) = run.estimators.items()
    scenarios = {label: each for label, each in run.scenarios.items() if each["n"] == n}
    return replace(run, estimators={f"{name}, {remedy}": REMEDIES[remedy](estimator)}, scenarios=scenarios)


def sizes_to_remedy(cells: pd.DataFrame) -> list[int]:
    return sorted({cells["n"].min(), *cells.loc[cells["verdict"] != "holds", "n"]})


def remedy_cells(simulation: eq.Simulation, remedy: str, n: int) -> pd.DataFrame:
    """Columns to add to `coverage_cells`, by n and parameter. A fit with no interval counts as failed."""
    fits = _fits_with_truth(simulation).dropna(subset="width")
    covers = (fits["lower"] <= fits["truth"]) & (fits["truth"] <= fits["upper"])
    groups = fits.assign(n=n, covers=covers, unbounded=np.isinf(fits["width"])).groupby(["n", "parameter"])
    cells = {
        "coverage": 100 * groups["covers"].mean(),
        "width": groups["width"].median(),
        "unbounded": 100 * groups["unbounded"].mean(),
        "failed": 100 * (1 - groups.size() / simulation.replicates),
    }
    return pd.DataFrame(cells).add_prefix(f"{remedy}_")


def _worst_by(cells: pd.DataFrame, column: str) -> pd.DataFrame:
    """For each model, design and n, the cell whose coverage is furthest from 95%."""
    distance = (cells[column] - 95).abs().fillna(np.inf)
    return cells.loc[distance.groupby([cells[key] for key in _ROW], sort=False).idxmax()]


@dataclass(frozen=True, eq=False, repr=False)
class Coverage:
    """`cells` has a row for each `model`, `design`, `n` and `parameter`.

    With the count of `replicates`, the `truth`, `bias` and `sd`, it has in percent the `coverage` and its
    `coverage_mcse`, the fits that `failed` or `warned`, and the `quiet_misses`; and the `verdict` ("holds",
    "warned" or "fails"). `width` is the median, and `named_remedy` what the warnings most often advise.

    Each remedy that was tried ("small_sample", "score" or "firth") has columns such as `score_coverage`,
    `score_width`, and in percent `score_unbounded` and `score_failed`.
    """

    seed: int
    cells: pd.DataFrame

    def __repr__(self) -> str:
        return self._report(lambda table: table.to_string(index=False))

    def to_markdown(self) -> str:
        """The same report as `str`, with Markdown tables."""
        return self._report(lambda table: eq.export_table(table, "markdown", index=False).strip()) + "\n"

    def _report(self, shown: Callable[[pd.DataFrame], str]) -> str:
        parts = [self._heading(), shown(self._rows())]
        if len(remedies := self._remedies()):
            short = remedies[remedies["verdict"] != "holds"]
            held = f"{short['named holds'].sum()} of the {len(short)} rows"
            tally = f"The named remedy holds in {held} where the default does not."
            table = remedies.drop(columns=["verdict", "named holds"])
            parts += [textwrap.fill(f"{_OF_REMEDIES} {tally}", 110), shown(table)]
        return "\n\n".join(parts)

    def _remedies(self) -> pd.DataFrame:
        """A row for each model, design and n in which any was tried."""
        default = self._worst().set_index(_ROW)
        table = pd.DataFrame({"default": default["coverage"].map("{:.1f}".format), "named holds": False})
        for name in (each for each in REMEDIES if f"{each}_coverage" in default):
            own = _worst_by(self.cells, f"{name}_coverage").set_index(_ROW)
            coverage, is_named = own[f"{name}_coverage"], default["named_remedy"] == name
            text = coverage.map("{:.1f}".format) + (own[f"{name}_width"] / own["width"]).map(
                " ({:.2f})".format
            )
            table[name] = (text + np.where(is_named, " *", "")).where(coverage.notna(), "")
            table["named holds"] |= is_named & coverage.round(9).between(LEAST, MOST)
        was_tried = (table.iloc[:, 2:] != "").any(axis=1)
        return table.assign(verdict=default["verdict"])[was_tried].reset_index()

    def _worst(self) -> pd.DataFrame:
        """The cells of the table: one for each model, design and n."""
        return _worst_by(self.cells, "coverage")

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

"""Turns a study's cells into its full tables, its picture and the count of verdicts on its page.

The cells are those that `make study` left in docs/reproductions/results.
"""

import re
from pathlib import Path

import coverage_page
import pandas as pd

import eqsolve as eq
from eqsolve.models._studies import coverage, load_study
from eqsolve.models._studies._judge import VERDICTS
from eqsolve.models._studies._result import Reproduction

FOLDER = Path(__file__).parents[1] / "reproductions"
FIRST_TABLE = re.compile(r"(^\|.*\n)+", re.MULTILINE)
STYLES = {"agrees": ("#0072B2", "o"), "inconclusive": ("#999999", "s"), "differs": ("#D55E00", "x")}
TITLES = {
    "bias": "Bias",
    "relative_bias_percent": "Relative bias, %",
    "sd": "SD",
    "ase": "Mean standard error",
    "mse_x100": "MSE × 100",
    "coverage": "Coverage",
    "coverage_percent": "Coverage, %",
}
# Wild replicates spread these over many powers of ten.
SCALES = {"relative_bias_percent": "symlog", "sd": "log", "ase": "log", "mse_x100": "log"}


def cells_of(study):
    cells = pd.read_csv(FOLDER / "results" / f"{study}.csv", dtype={"table": str, "cause": str})
    return cells.fillna({"cause": ""})


def verdict_counts(cells, by, verdicts):
    judged = cells[cells["verdict"].isin(verdicts)]
    counts = pd.crosstab(judged[by], judged["verdict"], margins=True, margins_name="all")
    return counts.reindex([*judged[by].unique(), "all"], columns=verdicts, fill_value=0)


def draw(cells, path):
    import matplotlib.pyplot as plt

    shown = [name for name in TITLES if name in set(cells["statistic"])]
    figure, axes = plt.subplots(1, len(shown), figsize=(3 * len(shown), 3.4), layout="constrained")
    for name, ax in zip(shown, axes, strict=True):
        own = cells[cells["statistic"] == name]
        # Intervals that hardly ever cover would squeeze the others into a corner.
        is_hidden = (name == "coverage_percent") & (own[["published", "value"]] < 5).all(axis=1)
        own = own[~is_hidden]
        for verdict, (colour, marker) in STYLES.items():
            chosen = own[own["verdict"] == verdict]
            ax.scatter(chosen["published"], chosen["value"], 14, colour, marker, alpha=0.7, label=verdict)
        span = own["published"].min(), own["published"].max()
        ax.plot(span, span, color="black", linewidth=0.6, zorder=0)
        is_wide = own["published"].abs().max() > 20 * own["published"].abs().quantile(0.25)
        scale = SCALES.get(name, "linear") if is_wide else "linear"
        options = {"linthresh": 10} if scale == "symlog" else {}
        ax.set_xscale(scale, **options)
        ax.set_yscale(scale, **options)
        note = f" ({is_hidden.sum()} under 5% not shown)" if is_hidden.any() else ""
        ax.set(title=TITLES[name], xlabel=f"Printed{note}")
        if scale == "linear":
            ax.locator_params(nbins=4)
    axes[0].set_ylabel("eqsolve")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=80)
    plt.close(figure)


def texts(study):
    """The study's page and its full tables, by path, as the cells have them."""
    cells, page = cells_of(study), FOLDER / f"{study}.md"
    if study == "coverage":
        result = coverage.Coverage(1, cells)
        report, counts = result.to_markdown(), verdict_counts(result._worst(), "model", coverage.VERDICTS)
    else:
        report = Reproduction(study, 1, cells, load_study(study)).to_markdown().replace("\n### ", "\n## ")
        counts = verdict_counts(cells, "estimator", VERDICTS).T.rename_axis(index="cells")
    verdicts = eq.export_table(counts.rename_axis(columns=None), "markdown").strip() + "\n"
    heading = f"# {study}: every cell\n\nGenerated from [the cells]({study}.csv) by `make outputs`.\n\n"
    return {
        page: FIRST_TABLE.sub(lambda _: verdicts, page.read_text(), count=1),
        FOLDER / "results" / f"{study}.md": heading + report,
    }


def refresh(study):
    for path, text in texts(study).items():
        path.write_text(text)
    picture = coverage_page.draw if study == "coverage" else draw
    picture(cells_of(study), FOLDER / "results" / f"{study}.png")

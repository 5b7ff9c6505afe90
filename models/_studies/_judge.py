"""Decides whether a simulated cell agrees with the printed one."""

from collections.abc import Sequence
from importlib.resources import files

import numpy as np
import pandas as pd

from eqsolve.models._studies._design import Cause, Table
from eqsolve.models._studies._measure import KEYS

STANDARD_ERRORS_ALLOWED = 4
ASE_SHARE_ALLOWED = 0.06
ERROR_RATIO_ALLOWED = 2
VERDICTS = ("agrees", "inconclusive", "differs")
RULE = (
    f"A cell agrees when it lies within {STANDARD_ERRORS_ALLOWED} combined Monte Carlo standard errors "
    f"of the printed one, plus rounding; a mean standard error (ase), when it lies within "
    f"{ASE_SHARE_ALLOWED:.0%}. It is inconclusive when this run's Monte Carlo error is over twice the "
    "paper's, unless a run of enough replicates puts it beyond even that error."
)
UNEXPLAINED = "cause not found"
SHORT_RUN = "under a quarter of the paper's replicates gave an estimate"
NOISY = "this run's Monte Carlo error is over twice the paper's"
COLUMNS = [
    *("table", *KEYS, "statistic"),
    *("value", "mcse", "published", "decimals", "tolerance", "verdict", "cause", "replicates", "failed"),
    "median",
]


def published_cells(study: str) -> pd.DataFrame:
    """The printed figures, with the number of decimals that each was printed to."""
    with (files(__package__) / f"{study}.csv").open(encoding="utf-8") as file:
        cells = pd.read_csv(file, dtype=str)
    return cells.assign(
        decimals=cells["published"].str.partition(".")[2].str.len(),
        published=cells["published"].astype(float),
    )


def judge(
    measured: pd.DataFrame, printed: pd.DataFrame, table: Table, causes: Sequence[Cause]
) -> pd.DataFrame:
    """Every printed cell with its verdict. A figure has no printed cells, so all measured ones are kept."""
    if printed.empty:
        unjudged = {"published": np.nan, "decimals": 2, "tolerance": np.nan, "cause": ""}
        return measured.assign(**unjudged, verdict="not printed")[COLUMNS]
    cells = printed.merge(measured, how="left", on=["table", *KEYS, "statistic"], validate="one_to_one")
    count, theirs = table.published_replicates, _published_mcse(cells, table.published_replicates)
    # A coverage of exactly 0 or 1 estimates its own error as 0, so the printed coverage supplies it.
    ours = cells["mcse"].mask(cells["mcse"] == 0, theirs * np.sqrt((count or 0) / cells["replicates"]))
    is_ase = cells["statistic"] == "ase"
    tolerance = STANDARD_ERRORS_ALLOWED * np.hypot(ours, theirs) + 0.5 * 10.0 ** -cells["decimals"]
    cells["tolerance"] = tolerance.mask(is_ase, ASE_SHARE_ALLOWED * cells["published"])

    full_size = count or max(run.replicates for run in table.runs)
    is_short = cells["replicates"] * ERROR_RATIO_ALLOWED**2 < full_size
    # The error of a coverage follows from its value, so only the count of replicates can inflate it.
    can_be_wild = ~cells["statistic"].str.startswith("coverage") & (count is not None)
    is_noisy = can_be_wild & (ours > ERROR_RATIO_ALLOWED * theirs)
    reach = cells["tolerance"] + (is_noisy & is_ase) * STANDARD_ERRORS_ALLOWED * ours
    # A cell that was not measured compares as False, and so differs.
    differs = ~((cells["value"] - cells["published"]).abs() <= reach)
    explained = [
        next((cause.text for cause in causes if cause.explains(cell)), UNEXPLAINED)
        for cell in cells.to_dict("records")
    ]
    cases = [is_short, differs, is_noisy]
    cells["verdict"] = np.select(cases, ["inconclusive", "differs", "inconclusive"], "agrees")
    cells["cause"] = np.select(cases, [SHORT_RUN, explained, NOISY], "")
    return cells[COLUMNS]


def _published_mcse(cells: pd.DataFrame, replicates: int | None) -> pd.Series:
    """From the paper's own figures where they determine it; otherwise ours, at the paper's count."""
    if replicates is None:
        return pd.Series(0.0, cells.index)
    printed = cells["published"]

    def printed_beside(statistic: str) -> pd.Series:
        same_estimate = [cells[key] for key in KEYS]
        return printed.where(cells["statistic"] == statistic).groupby(same_estimate).transform("max")

    sd = printed_beside("sd")
    variance_of_one_replicate = {
        "bias": sd**2,
        "relative_bias_percent": (100 * sd / cells["truth"]) ** 2,
        "sd": sd**2 / 2,
        "coverage": printed * (1 - printed),
        "coverage_percent": printed * (100 - printed),
    }
    # These bounds keep our wild replicates out of the paper's error. The last is what its tolerance presumes.
    at_most = {
        "relative_bias_percent": 100 * printed_beside("mse_x100") / cells["truth"] ** 2,
        "mse_x100": 2 * printed**2,
        "ase": replicates * (ASE_SHARE_ALLOWED * printed / STANDARD_ERRORS_ALLOWED) ** 2 / 2,
    }
    variance = cells["mcse"] ** 2 * cells["replicates"]
    for statistic, bound in at_most.items():
        variance = variance.mask((cells["statistic"] == statistic) & (bound < variance), bound)
    for statistic, known in variance_of_one_replicate.items():
        variance = variance.mask((cells["statistic"] == statistic) & known.notna(), known)
    return np.sqrt(variance / replicates)

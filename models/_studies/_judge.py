"""Decides whether a simulated cell agrees with the printed one."""

from collections.abc import Sequence
from importlib.resources import files

import numpy as np
import pandas as pd

from eqsolve.models._studies._design import Cause
from eqsolve.models._studies._measure import KEYS

STANDARD_ERRORS_ALLOWED = 4
ASE_SHARE_ALLOWED = 0.06
RULE = (
    f"A cell agrees when it lies within {STANDARD_ERRORS_ALLOWED} combined Monte Carlo standard errors "
    f"of the printed one, plus rounding; a mean standard error (ase), when it lies within "
    f"{ASE_SHARE_ALLOWED:.0%}."
)
UNEXPLAINED = "cause not found"
COLUMNS = [
    *("table", *KEYS, "statistic"),
    *("value", "mcse", "published", "decimals", "tolerance", "verdict", "cause", "replicates", "failed"),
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
    measured: pd.DataFrame, printed: pd.DataFrame, published_replicates: int | None, causes: Sequence[Cause]
) -> pd.DataFrame:
    """Every printed cell with its verdict. A figure has no printed cells, so all measured ones are kept."""
    if printed.empty:
        unjudged = {"published": np.nan, "decimals": 2, "tolerance": np.nan, "cause": ""}
        return measured.assign(**unjudged, verdict="not printed")[COLUMNS]
    cells = printed.merge(measured, how="left", on=["table", *KEYS, "statistic"], validate="one_to_one")
    theirs = _published_mcse(cells, published_replicates)
    # A coverage of exactly 0 or 1 estimates its own error as 0, so the printed coverage supplies it.
    ours = cells["mcse"].mask(
        cells["mcse"] == 0, theirs * np.sqrt((published_replicates or 0) / cells["replicates"])
    )
    combined = np.hypot(ours, theirs)
    tolerance = STANDARD_ERRORS_ALLOWED * combined + 0.5 * 10.0 ** -cells["decimals"]
    cells["tolerance"] = tolerance.mask(cells["statistic"] == "ase", ASE_SHARE_ALLOWED * cells["published"])
    # A cell that could not be measured compares as False, and so differs.
    agrees = (cells["value"] - cells["published"]).abs() <= cells["tolerance"]
    cells["verdict"] = np.where(agrees, "agrees", "differs")
    cells["cause"] = [
        "" if agreed else next((cause.text for cause in causes if cause.explains(cell)), UNEXPLAINED)
        for agreed, cell in zip(agrees, cells.to_dict("records"), strict=True)
    ]
    return cells[COLUMNS]


def _published_mcse(cells: pd.DataFrame, replicates: int | None) -> pd.Series:
    """From the paper's own figures where they determine it; otherwise ours, at the paper's count."""
    if replicates is None:
        return pd.Series(0.0, cells.index)
    printed = cells["published"]
    sd = printed.where(cells["statistic"] == "sd").groupby([cells[key] for key in KEYS]).transform("max")
    variance_of_one_replicate = {
        "bias": sd**2,
        "relative_bias_percent": (100 * sd / cells["truth"]) ** 2,
        "sd": sd**2 / 2,
        "coverage": printed * (1 - printed),
        "coverage_percent": printed * (100 - printed),
    }
    variance = cells["mcse"] ** 2 * cells["replicates"]
    for statistic, known in variance_of_one_replicate.items():
        variance = variance.mask((cells["statistic"] == statistic) & known.notna(), known)
    return np.sqrt(variance / replicates)

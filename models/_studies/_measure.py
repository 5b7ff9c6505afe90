"""Runs a simulation and expresses its results in the statistics and units that papers print."""

from collections.abc import Callable, Sequence
from math import hypot
from typing import Any

import pandas as pd
from scipy.special import ndtri

import eqsolve as eq
from eqsolve.models._studies._design import Run

KEYS = ["scenario", "estimator", "parameter"]
# Tails are heavy where an SD, or a mean standard error, is this many times its counterpart from quantiles.
_HEAVY_TAILS = 1.5
_WITH_MEDIANS = ("average", "bias", "relative_bias_percent", "sd", "ase", "mse_x100")

# Each takes the simulation's summary and gives a statistic and its Monte Carlo standard error.
STATISTICS: dict[str, Callable[[pd.DataFrame], tuple[pd.Series, pd.Series]]] = {
    "average": lambda s: (s["truth"] + s["bias"], s["bias_mcse"]),
    "bias": lambda s: (s["bias"], s["bias_mcse"]),
    "relative_bias_percent": lambda s: (
        100 * s["bias"] / s["truth"].abs(),
        100 * s["bias_mcse"] / s["truth"].abs(),
    ),
    "sd": lambda s: (s["sd"], s["sd_mcse"]),
    "ase": lambda s: (s["ase"], s["ase_mcse"]),
    "mse_x100": lambda s: (100 * s["rmse"] ** 2, 200 * s["rmse"] * s["rmse_mcse"]),
    "coverage": lambda s: (s["coverage"], s["coverage_mcse"]),
    "coverage_percent": lambda s: (100 * s["coverage"], 100 * s["coverage_mcse"]),
    "variance_ratio": lambda s: (
        1 / s["relative_efficiency"],
        s["relative_efficiency_mcse"] / s["relative_efficiency"] ** 2,
    ),
}


def simulated(run: Run, **options: Any) -> eq.Simulation:
    """`options` go to `eq.simulate`."""
    with eq.collected_warnings() as messages:
        study = eq.simulate(
            run.generate,
            run.estimators,
            run.truth,
            scenarios=run.scenarios,
            bootstrap=run.bootstrap,
            interval="normal",
            chunk_size=run.chunk_size,
            **options,
        )
    # The report counts the failed fits itself.
    for message in messages:
        if "fits failed" not in message:
            eq.warn(message)
    return study


def measure(run: Run, statistics: Sequence[str], **options: Any) -> pd.DataFrame:
    """One row for each scenario, estimator, parameter and statistic. `options` go to `eq.simulate`."""
    simulation = simulated(run, review=False, **options)
    summary = simulation.summary(reference=run.reference)
    summary = summary.astype(float)
    if run.bootstrap:
        summary[["coverage", "coverage_mcse"]] = summary[["bootstrap_coverage", "bootstrap_coverage_mcse"]]
    by_quantiles = summary.copy()
    for key, draws in simulation.estimates().groupby(KEYS):
        if key not in summary.index:
            continue
        truth, count = summary.loc[key, "truth"], len(draws)
        if limits := run.kept.get(key[1]):
            draws = draws[draws["estimate"].between(*limits)]
            trimmed = _trimmed(draws, truth, "bootstrap_" if run.bootstrap else "")
            summary.loc[key] = pd.Series(trimmed | {"failed": count - len(draws)}).reindex(summary.columns)
        by_quantiles.loc[key] = pd.Series(_from_quantiles(draws, truth)).reindex(summary.columns)
    is_heavy = (summary[["sd", "ase"]] > _HEAVY_TAILS * by_quantiles[["sd", "ase"]]).any(axis=1)
    cells = []
    for statistic in statistics:
        value, mcse = STATISTICS[statistic](summary)
        median = STATISTICS[statistic](by_quantiles)[0].where(is_heavy & (statistic in _WITH_MEDIANS))
        cells.append(
            summary[["truth", "replicates", "failed"]].assign(
                statistic=statistic, value=value, mcse=mcse, median=median
            )
        )
    frame = pd.concat(cells).reset_index().astype({"replicates": int, "failed": int})
    return frame[(frame["statistic"] != "variance_ratio") | (frame["estimator"] != run.reference)]


def _trimmed(kept: pd.DataFrame, truth: float, interval: str) -> dict[str, float]:
    """The summary of some of the replicates."""
    errors = kept["estimate"] - truth
    covers = (kept[f"{interval}lower"] <= truth) & (truth <= kept[f"{interval}upper"])
    rmse = (errors**2).mean() ** 0.5
    return {
        "truth": truth,
        "bias": errors.mean(),
        "bias_mcse": errors.sem(),
        "sd": errors.std(),
        "rmse": rmse,
        "rmse_mcse": (errors**2).sem() / (2 * rmse),
        "coverage": covers.mean(),
        "coverage_mcse": covers.sem(ddof=0),
        "replicates": len(kept),
    }


def _from_quantiles(draws: pd.DataFrame, truth: float) -> dict[str, float]:
    """Measures that wild replicates do not move, scaled to equal the usual ones for a normal estimator."""
    errors = draws["estimate"] - truth
    sd = (errors - errors.median()).abs().median() / ndtri(0.75)
    return {
        "truth": truth,
        "bias": errors.median(),
        "sd": sd,
        "ase": draws["std_error"].median(),
        "rmse": hypot(errors.median(), sd),
    }

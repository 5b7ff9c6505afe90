"""Runs a simulation and expresses its results in the statistics and units that papers print."""

import warnings
from collections.abc import Callable, Sequence

import pandas as pd

import eqsolve as eq
from eqsolve.models._studies._design import Run

KEYS = ["scenario", "estimator", "parameter"]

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


def measure(run: Run, statistics: Sequence[str], replicates: int, seed: int, progress: bool) -> pd.DataFrame:
    """One row for each scenario, estimator, parameter and statistic."""
    with warnings.catch_warnings():
        # The report counts the failed fits itself.
        warnings.filterwarnings("ignore", r"[\d,]+ fits failed", eq.EqsolveWarning)
        simulation = eq.simulate(
            run.generate,
            run.estimators,
            run.truth,
            scenarios=run.scenarios,
            replicates=replicates,
            seed=seed,
            bootstrap=run.bootstrap,
            interval="normal",
            chunk_size=run.chunk_size,
            progress=progress,
        )
    summary = simulation.summary(reference=run.reference)
    if run.bootstrap:
        summary[["coverage", "coverage_mcse"]] = summary[["bootstrap_coverage", "bootstrap_coverage_mcse"]]
    cells = []
    for statistic in statistics:
        value, mcse = STATISTICS[statistic](summary)
        cells.append(
            summary[["truth", "replicates", "failed"]].assign(statistic=statistic, value=value, mcse=mcse)
        )
    frame = pd.concat(cells).reset_index()
    return frame[(frame["statistic"] != "variance_ratio") | (frame["estimator"] != run.reference)]

"""A logistic fit with replicate weights, beside R's svyglm."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import hadamard

from benchmarks.harness import Contender, Ready, Run, Workload
from benchmarks.logistic import make_data


def respondents(n, p, replicates, rho):
    """Two clusters in each stratum, and one stratum fewer than there are replicates."""
    rng, (X, y) = np.random.default_rng(4), make_data(n, p)
    stratum, side = rng.integers(1, replicates, n), rng.choice([-1, 1], n)
    signs = hadamard(1 << (replicates - 1).bit_length())[stratum, :replicates] * side[:, None]
    weights = rng.uniform(50, 500, n)
    names = [*(f"x{at}" for at in range(1, p)), "y", "w", *(f"rep{at}" for at in range(replicates))]
    values = [X[:, 1:], y, weights, weights[:, None] * (1 + (1 - rho) * signs)]
    return pd.DataFrame(np.column_stack(values), columns=names)


def with_eqsolve(n, p, replicates, rho):
    from eqsolve import Survey, models

    data, found = respondents(n, p, replicates, rho), []

    def run(count):
        for _ in range(count):
            columns, scale = data.filter(like="rep").columns, 1 / (replicates * (1 - rho) ** 2)
            model = models.GLM(f"y ~ {' + '.join(data.columns[: p - 1])}", "binomial")
            table = model.fit(data, survey=Survey(weights="w", replicate_weights=columns, scale=scale)).tidy()
            found[:] = [*table.estimate, *table.std_error]

    return Ready(run, lambda shared: found)


def with_r(n, p, replicates, rho):
    folder, found = tempfile.TemporaryDirectory(), []
    respondents(n, p, replicates, rho).to_numpy().ravel(order="F").tofile(Path(folder.name, "data.bin"))

    def run(count):
        arguments = [Path(__file__).with_name("svyglm.R"), folder.name, n, p, replicates, rho, count]
        printed = subprocess.run(
            ["Rscript", *map(str, arguments)], check=True, capture_output=True, text=True
        )
        seconds, *found[:] = map(float, printed.stdout.split())
        return seconds

    return Ready(run, lambda shared: found)


def workload(title, rho):
    peers = [Contender("R, svyglm", with_r, 1)] if shutil.which("Rscript") else []
    return Workload(
        f"Logistic fit with 80 {title}, n=100,000, p=10",
        {"n": 100_000, "p": 10, "replicates": 80, "rho": rho},
        [Contender("eqsolve", with_eqsolve, 1), *peers],
        runs=(Run.FIRST,),
    )


# Weights of 0 can leave a parameter undetermined, so half-samples cost a check that Fay's weights do not.
WORKLOADS = {
    "survey": workload("replicate weights (Fay)", 0.5),
    "survey-brr": workload("replicate weights (half-samples)", 0.0),
}

"""Prints the size and power of `check_density_ratio`, for docs/nonignorable-mean.md.

Arguments choose among the designs, which add a term to the log-odds of Liu, Li and Qin's Example 2.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import eqsolve as eq

N, DATA_SETS, RESAMPLES, TILT = 500, 500, 99, 0.5
MODEL = eq.models.NonignorableMean("y ~ u + z", missingness="~ u")
# What is added to the log-odds, and left out of the model.
DESIGNS = {
    "right": lambda u, z: 0.0,
    "0.25 (u − 1)²": lambda u, z: 0.25 * (u - 1) ** 2,
    "0.5 (u − 1)²": lambda u, z: 0.5 * (u - 1) ** 2,
    "0.5 z": lambda u, z: 0.5 * z,
}


def p_value(omitted, number):
    rng = np.random.default_rng([1, number])
    u, z, error = rng.normal([[1], [0], [0]], size=(3, N))
    mean = 2.5 - u + 1.5 * z
    missing = rng.random(N) < expit(-1.7 - 0.4 * u + omitted(u, z) + TILT * mean + TILT**2 / 2)
    try:
        fit = MODEL.fit({"u": u, "z": z, "y": np.where(missing, np.nan, mean + error)})
        return fit.check_density_ratio(RESAMPLES, seed=number).pvalue
    except eq.EqsolveError:
        return np.nan


def rates(omitted):
    found = pd.Series([p_value(omitted, number) for number in range(DATA_SETS)])
    rejected = {f"rejected at {level:.0%}": 100 * (found.dropna() <= level).mean() for level in (0.05, 0.1)}
    return rejected | {"failed": 100 * found.isna().mean()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", eq.EqsolveWarning)
    table = pd.DataFrame({name: rates(DESIGNS[name]) for name in sys.argv[1:] or DESIGNS})
    print(eq.export_table(table.T.rename_axis("left out of the log-odds"), "markdown", digits=1))

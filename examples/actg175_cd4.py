"""The mean CD4 count at week 96 in ACTG 175, when patients with low or high counts may go unmeasured.

Usage: python examples/actg175_cd4.py actg175.csv

The file is the ACTG175 data set of the R package speff2trial, with cd496 blank if missing. The
instrument is the baseline count cd40: given the later counts, it is taken not to affect being measured.
"""

import argparse

import pandas as pd

from eqsolve import models

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("csv")
data = pd.read_csv(parser.parse_args().csv)

fits = {
    method: models.NonignorableMean(
        "cd496 ~ cd40 + cd420 + treat + offtrt",
        missingness="~ cd420 + treat + offtrt",
        variance="~ cd420",
        method=method,
    ).fit(data)
    for method in ("el", "adaptive", "cc")
}
fit = fits["el"]
print(fit.summary())
print("\nThe mean by each method:")
means = pd.DataFrame({method: each.tidy().loc["mean"] for method, each in fits.items()}).T
print(means[["estimate", "std_error", "lower", "upper"]].round(1))
print("\nThe mean with the tilt held fixed:")
print(fit.sensitivity([-0.004, -0.002, 0, 0.002, 0.004]).round(1))
check = fit.check_density_ratio(500, seed=1)
print(f"\nDensity-ratio check: statistic {check.statistic:.3f}, p = {check.pvalue:.3f}")

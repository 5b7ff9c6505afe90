"""Hypertension on body fat, age and sex, when body fat may be missing because of its own value.

Usage: python examples/nhanes_body_fat.py nhanes.csv

The file holds NHANES participants, with the columns hypertension (0/1), dxa (percent body fat from
the whole-body scan, blank if missing), age, male (0/1) and bmi. The instrument is log BMI.

The file has none of NHANES's weights, strata or clusters, so the results describe the sample only. With those
columns, pass survey=eq.Survey(weights="WTMEC2YR", strata="SDMVSTRA", ids="SDMVPSU") to fit, with all the
participants as the data and those to study as domain=.
"""

import argparse

import pandas as pd

from eqsolve import models

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("csv")
data = pd.read_csv(parser.parse_args().csv)

fits = {
    method: models.NonignorableCovariateGLM(
        "hypertension ~ dxa + age + male",
        family="binomial",
        instrument="bmi",
        covariate_model="dxa ~ age + male + np.log(bmi)",
        method=method,
    ).fit(data)
    for method in ("adjusted", "mar", "cc")
}
print(fits["adjusted"].summary())
print("\nLog odds ratio for one point of body fat:")
body_fat = pd.DataFrame({method: fit.tidy().loc["dxa"] for method, fit in fits.items()}).T
print(body_fat[["estimate", "std_error", "lower", "upper"]].round(4))

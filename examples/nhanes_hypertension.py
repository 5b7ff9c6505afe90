"""Measured hypertension in NHANES 2017-18 (CDC/NCHS), with self-report as its surrogate.

Everybody's blood pressure was measured. The example hides most of the measurements, as a two-phase study
would never have taken them, so that each method can be set beside the fit to the full data.

Run it with `python examples/nhanes_hypertension.py FILE`. The CSV file has one row for each adult aged 40 to
59, with the columns age, male, bmi, hypertension (measured at 140/90 or above) and told_hypertension (ever
told so by a health professional). It has none of NHANES's weights, strata or clusters, so the results
describe the sample only. docs/surveys.md shows how to fit with them.
"""

import argparse

import numpy as np
import pandas as pd

import eqsolve as eq
from eqsolve import models

FORMULA = "hypertension ~ fifties + male + obese"
# The chance of being measured, for people who report no hypertension and for those who report it.
DESIGN = {0: 0.25, 1: 0.75}


def read_people(path: str) -> pd.DataFrame:
    people = pd.read_csv(path).dropna(subset=["age", "male", "bmi", "hypertension", "told_hypertension"])
    return people.assign(
        fifties=(people["age"] >= 50).astype(int),
        obese=(people["bmi"] >= 30).astype(int),
        told_hypertension=people["told_hypertension"].astype(int),
    )


def two_phase_sample(people: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    measured = random.random(len(people)) < people["told_hypertension"].map(DESIGN)
    return people.assign(hypertension=people["hypertension"].where(measured))


def main() -> dict[str, eq.Fit]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--seed", type=int, default=1, help="chooses who is measured")
    parser.add_argument("--repeat", type=int, help="also average over this many choices of who is measured")
    arguments = parser.parse_args()
    people = read_people(arguments.file)
    sample = two_phase_sample(people, np.random.default_rng(arguments.seed))

    estimators = {
        method: models.MissingOutcomeLogit(FORMULA, outcome_surrogate="told_hypertension", method=method)
        for method in ("jcl", "vl", "ipw", "cc")
    }
    fits = {"full": models.GLM(FORMULA, family="binomial").fit(people)}
    fits |= {method: estimator.fit(sample) for method, estimator in estimators.items()}

    print(f"Measured: {sample['hypertension'].count():,} of {len(sample):,}. Estimates (standard errors):")
    cell = "{estimate:.3f} ({std_error:.3f})".format_map
    print(pd.DataFrame({name: fit.tidy().apply(cell, axis=1) for name, fit in fits.items()}).to_string())

    wrong = people["hypertension"] != people["told_hypertension"]
    rates = fits["jcl"].misclassification().assign(full_data=wrong.groupby(people["hypertension"]).mean())
    print("\nHow often self-report disagrees with the measurement:")
    print(rates.round(3).to_string())

    if arguments.repeat:
        repeats = eq.simulate(
            lambda random, n: two_phase_sample(people, random),
            estimators,
            fits["full"].params,
            n=len(people),
            replicates=arguments.repeat,
            seed=arguments.seed,
        )
        print(f"\nThe mean difference from the full-data fit over {arguments.repeat:,} choices:")
        differences = repeats.summary()["bias"].unstack("estimator")
        print(differences.loc[fits["full"].params.index, list(estimators)].round(3).to_string())
    return fits


if __name__ == "__main__":
    main()

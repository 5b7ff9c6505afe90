"""Prints the simulation table of docs/two-phase.md."""

import sys

import numpy as np
from scipy.special import expit

import eqsolve as eq
from eqsolve import models


def generate(rng, n, outcome="binary", curved=False, surrogate="binary", lacks="x"):
    """`curved` adds a term to X that the imputation leaves out. `s` is all that selection sees of Y."""
    z = rng.normal(size=n)
    x = 0.5 * z + rng.normal(size=n) + curved * (np.abs(z) - 0.8)
    w = x + 0.7 * rng.normal(size=n)
    eta, sign = -1.5 + 0.7 * x + 0.5 * z, 1.0 * (w > 0)
    data = {"x": x, "z": z, "w": sign if surrogate == "binary" else w}
    if outcome == "binary":
        data["y"] = s = 1.0 * (rng.random(n) < expit(eta))
    elif outcome == "ordinal":
        data["y"] = np.digitize(eta + 1.5 + rng.logistic(size=n), [0.0, 1.5])
        s = data["y"] / 2
    elif outcome == "survival":
        event, censored = rng.exponential(np.exp(-eta)), rng.uniform(0, 2, n)
        data["time"], data["y"] = np.minimum(event, censored), (s := 1.0 * (event < censored))
    else:
        data["y"] = eta + rng.normal(size=n)
        data["y0"] = data["y"] + 0.7 * rng.normal(size=n)
        s = (data["y" if lacks == "x" else "y0"] + 2.5) / 4
    seen = rng.random(n) < expit(-2 + 1.3 * s + 0.5 * (sign if surrogate == "binary" else w / 2) + 0.3 * z)
    return data | {lacks: eq.mask(data[lacks], seen)}


def logistic():
    glm = models.GLM("y ~ x + z", "binomial")
    papers = {each: models.MissingCovariateLogit("y ~ x + z", ["w"], each) for each in ("vl", "jcl")}
    weighted = {each: models.TwoPhase(glm, ["w"], each) for each in ("ipw", "raking")}
    return {"full data": eq.full_data(glm), **weighted, **papers}


def both(estimator, *surrogates):
    return {each: models.TwoPhase(estimator, surrogates, each) for each in ("ipw", "raking")}


DESIGNS = {
    "logistic": ({}, logistic()),
    "wrong imputation": ({"curved": True}, logistic()),
    "continuous surrogate": ({"surrogate": "continuous"}, logistic()),
    "ordinal": ({"outcome": "ordinal"}, {"conditional": models.MissingCovariateOrdinal("y ~ x + z", ["w"])}),
    "linear": ({"outcome": "normal"}, both(models.GLM("y ~ x + z"), "w")),
    "incomplete outcome": ({"outcome": "normal", "lacks": "y"}, both(models.GLM("y ~ x + z"), "y0", "w")),
    "cox": ({"outcome": "survival"}, both(models.Cox("time ~ x + z", "y"), "w")),
}


if __name__ == "__main__":
    for name in sys.argv[1:] or DESIGNS:
        settings, estimators = DESIGNS[name]
        truth, scenario = {"x": 0.7, "z": 0.5}, {name: settings}
        study = eq.simulate(
            generate, estimators, truth, n=2000, replicates=1000, seed=1, scenarios=scenario, review=False
        )
        print(study.to_markdown(columns=["bias", "sd", "ase", "coverage", "failed"]), flush=True)

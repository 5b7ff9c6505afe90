"""Prints the simulation table of docs/two-phase.md, then what was warned of. Arguments choose designs."""

import sys

import numpy as np
import pandas as pd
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


def raked(estimator, *surrogates):
    return {"raking": models.TwoPhase(estimator, ["w", *surrogates])}


LOGIT, LINEAR = models.GLM("y ~ x + z", "binomial"), models.GLM("y ~ x + z")
DEFAULTS = {**raked(LOGIT), "jcl": models.MissingCovariateLogit("y ~ x + z", ["w"])}
OTHERS = {
    "full data": eq.full_data(LOGIT),
    "ipw": models.TwoPhase(LOGIT, ["w"], "ipw"),
    "vl": models.MissingCovariateLogit("y ~ x + z", ["w"], "vl"),
}
DESIGNS = {
    "Logistic": ({}, OTHERS | DEFAULTS),
    "Logistic, wrong imputation": ({"curved": True}, DEFAULTS),
    "Logistic, continuous surrogate": ({"surrogate": "continuous"}, DEFAULTS),
    "Ordinal": ({"outcome": "ordinal"}, {"conditional": models.MissingCovariateOrdinal("y ~ x + z", ["w"])}),
    "Linear": ({"outcome": "normal"}, raked(LINEAR)),
    "Linear, incomplete outcome": ({"outcome": "normal", "lacks": "y"}, raked(LINEAR, "y0")),
    "Cox": ({"outcome": "survival"}, raked(models.Cox("time ~ x + z", "y"))),
}
TRUTH = {"x": 0.7, "z": 0.5}


def simulated(design):
    settings, estimators = DESIGNS[design]
    return eq.simulate(
        generate, estimators, TRUTH, n=2000, replicates=1000, seed=1, scenarios={design: settings}
    )


def pair(values, digits):
    return ", ".join(f"{value:z.{digits}f}".replace("-", "−") for value in values)


def rows(design, study):
    for position, (method, own) in enumerate(study.summary().groupby("estimator", sort=False)):
        own = own.droplevel(["scenario", "estimator"]).loc[[*TRUTH]]
        yield {
            "Design": "" if position else design,
            "Method": method,
            "Bias of X, Z": pair(own.bias, 3),
            "SD": pair(own.sd, 3),
            "Mean standard error": pair(own.ase, 3),
            "Coverage, %": pair(100 * own.coverage, 1),
            "Warned": own.warned.max(),
            "Failed": own.failed.max(),
        }


if __name__ == "__main__":
    studies = {design: simulated(design) for design in sys.argv[1:] or DESIGNS}
    table = pd.DataFrame([row for design, study in studies.items() for row in rows(design, study)])
    print(eq.export_table(table, "markdown", index=False))
    for design, study in studies.items():
        validated = np.mean([study.data(at).notna().all(axis=1).mean() for at in range(20)])
        print(f"{design}: {validated:.0%} validated", study.warnings().to_string(), sep="\n")

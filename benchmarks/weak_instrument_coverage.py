"""Prints the coverage table of docs/nonignorable-covariate-glm.md. Arguments choose among its cases."""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.stats import norm

import eqsolve as eq
from eqsolve.models._studies import fang2018

GENERATORS = {"B1": fang2018.case_b, "D1": fang2018.case_d}
REPLICATES = 500
MODELS = {
    method: eq.models.NonignorableCovariateGLM(
        fang2018.FORMULA, "binomial", instrument="z", covariate_model=fang2018.COVARIATE_MODEL, method=method
    )
    for method in ("adjusted", "joint")
}


def shares(case):
    scenarios, beta = {case: fang2018.CASES[case]}, fang2018.CASES[case]["beta"]
    options = {"n": 500, "replicates": REPLICATES, "seed": 1, "review": False, "chunk_size": 2}
    study = eq.simulate(GENERATORS[case], MODELS, None, scenarios=scenarios, **options)
    found = study.estimates().query("parameter == 'z'").set_index(["estimator", "replicate"])
    default, joint = (found.loc[method] for method in MODELS)
    margin = norm.ppf(0.975) * default.std_error
    wald = default.assign(lower=default.estimate - margin, upper=default.estimate + margin)
    is_weak = ~np.isclose(default.lower, wald.lower)
    intervals = {"Wald covers": wald, "default covers": default, "joint covers": joint}
    covers = {name: (each.lower <= beta) & (beta <= each.upper) for name, each in intervals.items()}
    return pd.DataFrame(covers | {"warned": is_weak, "withheld": default.lower.isna()}).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore", eq.EqsolveWarning)
    table = pd.DataFrame({case: 100 * shares(case) for case in sys.argv[1:] or GENERATORS})
    print(eq.export_table(table.T.rename_axis("case"), "markdown", digits=1))

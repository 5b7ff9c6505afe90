"""Prints the coverage table of docs/nonignorable-covariate-glm.md. Arguments choose among its cases.

`simulate` judges Wald intervals, so the default one is put together from three methods' replicates. Single
fits of the first few confirm it.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import eqsolve as eq
from eqsolve.models._common.instruments import STRONG_INSTRUMENT
from eqsolve.models._studies import fang2018

GENERATORS = {"B1": fang2018.case_b, "D1": fang2018.case_d}
REPLICATES, CONFIRMED = 500, 2
MODELS = {
    method: eq.models.NonignorableCovariateGLM(
        fang2018.FORMULA, "binomial", instrument="z", covariate_model=fang2018.COVARIATE_MODEL, method=method
    )
    for method in ("adjusted", "joint", "cc")
}


def shares(case):
    scenarios, beta = {case: fang2018.CASES[case]}, fang2018.CASES[case]["beta"]
    options = {"n": 500, "replicates": REPLICATES, "seed": 1, "review": False, "chunk_size": 2}
    study = eq.simulate(GENERATORS[case], MODELS, None, scenarios=scenarios, **options)
    found = study.estimates().query("parameter == 'z'").set_index(["estimator", "replicate"])
    adjusted, joint, complete = (found.loc[method] for method in MODELS)
    strength = np.minimum(*((each.estimate / each.std_error) ** 2 for each in (adjusted, complete)))
    is_weak = strength < STRONG_INSTRUMENT
    default = adjusted.assign(
        lower=adjusted.lower.mask(is_weak, np.minimum(joint.lower, adjusted.estimate)),
        upper=adjusted.upper.mask(is_weak, np.maximum(joint.upper, adjusted.estimate)),
    )
    for replicate in range(CONFIRMED):
        single = MODELS["adjusted"].fit(study.data(replicate)).conf_int().loc["z"]
        np.testing.assert_allclose(
            single, default.loc[replicate, ["lower", "upper"]].astype(float), atol=1e-5
        )
    intervals = {"Wald covers": adjusted, "default covers": default, "joint covers": joint}
    covers = {name: (each.lower <= beta) & (beta <= each.upper) for name, each in intervals.items()}
    return pd.DataFrame(covers | {"warned": is_weak, "withheld": default.lower.isna()}).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore", eq.EqsolveWarning)
    table = pd.DataFrame({case: 100 * shares(case) for case in sys.argv[1:] or GENERATORS})
    print(eq.export_table(table.T.rename_axis("case"), "markdown", digits=1))

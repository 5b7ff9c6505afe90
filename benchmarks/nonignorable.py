"""The two nonignorable models on their papers' data, beside the first release.

The files cannot be redistributed. They are those that examples/ reads, in the folder EQSOLVE_BENCH_DATA.
"""

import itertools
import os
from functools import partial
from pathlib import Path

from benchmarks import release
from benchmarks.harness import Contender, Ready, Run, Workload

FOLDER = Path(os.environ.get("EQSOLVE_BENCH_DATA", release.ROOT.parent / "shared" / "data"))
FILES = {"nhanes": FOLDER / "nhanes_2017_total_fat.csv", "actg": FOLDER / "actg175.csv"}


def study(name):
    import pandas as pd

    from eqsolve import models

    if name == "nhanes":
        model = models.NonignorableCovariateGLM(
            "hypertension ~ dxa + age + male",
            "binomial",
            instrument="bmi",
            covariate_model="dxa ~ age + male + np.log(bmi)",
        )
    else:
        model = models.NonignorableMean(
            "cd496 ~ cd40 + cd420 + treat + offtrt",
            missingness="~ cd420 + treat + offtrt",
            variance="~ cd420",
        )
    return model, pd.read_csv(FILES[name])


def summaries(name):
    """Each run has one row fewer than the last."""
    (model, data), dropped, fits = study(name), itertools.count(), []

    def run(count):
        fits.append(fit := model.fit(data.iloc[next(dropped) :]))
        str(fit.summary())

    return Ready(run, lambda shared: [fits[0].params, fits[0].bse])


def bootstrap(name):
    (model, data), boots = study(name), []
    fit = model.fit(data)

    def run(count):
        boots[:] = [fit.bootstrap(count, seed=1, progress=False)]

    return Ready(run, lambda shared: boots[0].draws / fit.bse)


def beside_the_release(prepare, count, **targets):
    return [
        Contender("eqsolve", prepare, count),
        Contender("first release", prepare, count, released=True, **targets),
    ]


WORKLOADS = {}
for name, title, first_target, replicates in (
    ("nhanes", "`NonignorableCovariateGLM` on NHANES", 4, 128),
    ("actg", "`NonignorableMean` on ACTG 175", None, 2000),
):
    WORKLOADS[f"{name}-fit"] = Workload(
        f"Fit and summary, {title}, the repeat with one row fewer",
        {},
        beside_the_release(partial(summaries, name), 1, first_target=first_target),
        runs=tuple(Run),
        compilation_target=0,
        needs=str(FILES[name]),
    )
    WORKLOADS[f"{name}-bootstrap"] = Workload(
        f"Bootstrap, {title}, {replicates:,} replicates",
        {},
        beside_the_release(partial(bootstrap, name), replicates, target=4),
        needs=str(FILES[name]),
    )

"""The bootstrap of a Cox model with continuous times and Efron's ties, beside R's fitting routine."""

import shutil
from functools import partial

import numpy as np

from benchmarks.harness import Contender, Ready, Workload
from benchmarks.logistic import in_r, make_data, replicates_of, without_answer


def survivors(n, p):
    rng, X = np.random.default_rng(3), make_data(n, p + 1)[0][:, 1:]
    time, end = rng.exponential(np.exp(-X @ np.linspace(-1, 1, p) / np.sqrt(p))), rng.exponential(2.5, n)
    return np.column_stack([X, np.minimum(time, end), time < end])


def eqsolve_bootstrap(n, p):
    from eqsolve import models

    terms = [f"x{at}" for at in range(p)]
    data = dict(zip([*terms, "time", "dead"], survivors(n, p).T, strict=True))
    model = models.Cox(f"time ~ {' + '.join(terms)}", "dead")
    return Ready(
        lambda count: model.fit(data).bootstrap(count, seed=1, progress=False),
        lambda shared: replicates_of(model.fit(data), shared),
    )


def r_bootstrap(n, p):
    return in_r("coxph.R", survivors(n, p))


def grown(n):
    return partial(without_answer, eqsolve_bootstrap, n, 5)


WORKLOADS = {
    "cox": Workload(
        "Bootstrap, Cox, n=2,000, p=5, 4,000 replicates",
        {"n": 2000, "p": 5},
        [
            Contender("eqsolve", eqsolve_bootstrap, 4000),
            *([Contender("R, a loop of coxph.fit", r_bootstrap, 500)] if shutil.which("Rscript") else []),
        ],
    ),
    "cox-large": Workload(
        "Bootstrap, Cox, n=200,000, p=5, 128 replicates",
        {},
        [
            Contender("eqsolve", grown(200_000), 128),
            Contender("n=20,000", grown(20_000), 128, is_baseline=True),
        ],
    ),
}

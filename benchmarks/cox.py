"""The bootstrap of a Cox model with continuous times and Efron's ties, beside R's fitting routine."""

import shutil
from functools import partial

import numpy as np

from benchmarks.harness import Contender, Ready, Run, Workload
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


def fit_or_curves(n, curves):
    """Five curves, at their default times, or else the fit that they come from."""
    from eqsolve import models

    terms = [f"x{at}" for at in range(5)]
    data = dict(zip([*terms, "time", "dead"], survivors(n, 5).T, strict=True))
    model, rows = models.Cox(f"time ~ {' + '.join(terms)}", "dead"), {name: data[name][:5] for name in terms}
    fit = model.fit(data) if curves else None
    return Ready(lambda count: fit.survival(rows) if curves else model.fit(data))


def r_bootstrap(n, p):
    return in_r("coxph.R", survivors(n, p))


def grown(n):
    return partial(without_answer, eqsolve_bootstrap, n, 5)


def kaplan_meier(n):
    import eqsolve as eq

    rng = np.random.default_rng(0)
    data = {"time": rng.exponential(size=n), "dead": rng.random(n) < 0.7}
    model = eq.models.Survival("time", "dead", times=np.linspace(0.01, 3, 200))
    return Ready(lambda count: model.fit(data))


WORKLOADS = {
    "kaplan-meier": Workload(
        "A Kaplan-Meier curve at 200 times, n=200,000",
        {},
        [
            Contender("eqsolve", partial(kaplan_meier, 200_000), 1),
            Contender("n=20,000", partial(kaplan_meier, 20_000), 1, is_baseline=True),
        ],
    ),
    "cox": Workload(
        "Bootstrap, Cox, n=2,000, p=5, 4,000 replicates",
        {"n": 2000, "p": 5},
        [
            Contender("eqsolve", eqsolve_bootstrap, 4000),
            *([Contender("R, a loop of coxph.fit", r_bootstrap, 500)] if shutil.which("Rscript") else []),
        ],
    ),
    "curves": Workload(
        "Five Cox curves, n=20,000",
        {},
        [
            Contender("eqsolve", partial(fit_or_curves, 20_000, True), 1),
            Contender("the fit", partial(fit_or_curves, 20_000, False), 1, is_baseline=True),
        ],
        runs=(Run.FIRST, Run.REPEAT),
    ),
    "curves-large": Workload(
        "Five Cox curves, n=200,000",
        {},
        [
            Contender("eqsolve", partial(fit_or_curves, 200_000, True), 1),
            Contender("n=20,000", partial(fit_or_curves, 20_000, True), 1, is_baseline=True),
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

"""`fit_each` over many outcomes and over many groups, beside a loop of statsmodels' formulas."""

import numpy as np
import pandas as pd

from benchmarks.harness import Contender, Ready, Run, Workload

TERMS, CHECKED = "age + dose + C(sex)", 3


def covariates(rng, n):
    data = pd.DataFrame(
        {"age": rng.normal(50, 10, n), "dose": rng.random(n), "sex": rng.choice(["f", "m"], n)}
    )
    return data, (1 / (1 + np.exp(2 - 0.03 * data["age"] - data["dose"]))).to_numpy()


def outcomes(count=10_000, n=1000):
    data, risk = covariates(rng := np.random.default_rng(0), n)
    drawn = pd.DataFrame(1 * (rng.random((n, count)) < risk[:, None])).add_prefix("y")
    return pd.concat([data, drawn], axis=1), list(drawn)


def groups(count=5000):
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(count), rng.integers(100, 500, count))
    data, risk = covariates(rng, len(site))
    return data.assign(site=site, y=1 * (rng.random(len(site)) < risk))


def eqsolve_fits(by):
    import eqsolve as eq

    model, last = eq.models.GLM(f"y ~ {TERMS}", "binomial"), []
    data, names = (groups(), None) if by else outcomes()

    def run(count):
        last[:] = [model.fit_each(data, by=by, columns=names and {"y": names}, progress=False).tidy()]

    return Ready(run, lambda shared: last[0].xs("dose", level="parameter").iloc[:CHECKED, :2])


def statsmodels_fits(by):
    import statsmodels.formula.api as smf

    data, names = (groups(), None) if by else outcomes()

    def run(count):
        parts = (
            (part for _, part in data.groupby(by))
            if by
            else (data[["age", "dose", "sex"]].assign(y=data[name]) for name in names)
        )
        fits = (smf.logit(f"y ~ {TERMS}", next(parts)).fit(disp=0, cov_type="HC0") for _ in range(count))
        return [(fit.params["dose"], fit.bse["dose"]) for fit in fits]

    return Ready(run, lambda shared: run(CHECKED))


def beside_statsmodels(title, by, count):
    contenders = [
        Contender("eqsolve", eqsolve_fits, count),
        Contender("statsmodels' formulas", statsmodels_fits, 200),
    ]
    return Workload(title, {"by": by}, contenders, runs=(Run.FIRST,))


WORKLOADS = {
    "outcomes": beside_statsmodels("`fit_each`, 10,000 logistic outcomes, n=1,000", None, 10_000),
    "groups": beside_statsmodels("`fit_each`, 5,000 logistic groups of 100 to 500", "site", 5000),
}

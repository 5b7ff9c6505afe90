"""Two-phase logistic regression: the Wilms bootstrap and Table 1 of Wang et al. (2002)."""

import numpy as np

from benchmarks.harness import Contender, Ready, Workload
from benchmarks.logistic import CHECKED, loop, replicates_of

TRUTH = {"Intercept": -np.log(2), "x": np.log(3)}


def wilms(copies):
    from eqsolve import datasets

    data = datasets.wilms()
    return data.loc[data.index.repeat(copies)]


def eqsolve_wilms(copies):
    from eqsolve import models

    data, model = (
        wilms(copies),
        models.MissingCovariateLogit("relapse ~ unfavorable + C(stage)", ["local_unfavorable"], "ipw"),
    )
    return Ready(
        lambda count: model.fit(data).bootstrap(count, seed=1, progress=False),
        lambda shared: replicates_of(model.fit(data), shared),
    )


def weighted_fitter(values):
    """A warm-started IPW fit of some rows of the Wilms data, each with a count."""
    from statsmodels.api import GLM, families

    y, stage, local, central = values.T
    X = np.column_stack([np.ones_like(y), central, *(stage == level for level in (2, 3, 4))])
    cell, seen, start = (8 * y + 4 * local + stage - 1).astype(int), ~np.isnan(central), [None]

    def fit(rows, counts):
        rates = np.bincount(cell[rows], counts * seen[rows]) / np.bincount(cell[rows], counts)
        used = seen[rows] & (counts > 0)
        rows, weights = rows[used], counts[used] / rates[cell[rows[used]]]
        return GLM(y[rows], X[rows], families.Binomial(), var_weights=weights).fit(start[0]).params

    start[0] = fit(np.arange(len(y)), np.ones(len(y)))
    return fit, start


def statsmodels_wilms_rows(copies):
    values = wilms(copies).to_numpy()
    fit, ones = weighted_fitter(values)[0], np.ones(len(values))
    return loop(lambda rows: fit(rows, ones), len(values))


def statsmodels_wilms_counts(copies):
    cells, cell_of, counts = np.unique(
        wilms(copies).fillna(-1).to_numpy(), axis=0, return_inverse=True, return_counts=True
    )
    fit, start = weighted_fitter(np.where(cells < 0, np.nan, cells))
    rows, rng = np.arange(len(cells)), np.random.default_rng(1)
    start[0] = fit(rows, counts)
    return Ready(
        lambda count: [
            fit(rows, drawn) for drawn in rng.multinomial(counts.sum(), counts / counts.sum(), count)
        ],
        lambda shared: [fit(rows, np.bincount(cell_of, each)) for each in shared["counts"]],
    )


def eqsolve_table_1(n):
    import jax

    import eqsolve as eq

    def generate(key, n):
        first, second, third = jax.random.uniform(key, (3, n))
        x = 2 * first - 1
        y, w = 1.0 * (second < jax.nn.sigmoid(TRUTH["Intercept"] + TRUTH["x"] * x)), 1.0 * (x > 0)
        return {"y": y, "w": w, "x": eq.mask(x, third < jax.nn.sigmoid(w - y - 0.5))}

    estimators = {"jcl": eq.models.MissingCovariateLogit("y ~ x", ["w"], "jcl")}

    def run(count):
        return eq.simulate(generate, estimators, TRUTH, n=n, replicates=count, seed=1, progress=False)

    def answer(shared):
        result = run(64)
        shared["data"] = [result.data(replicate).to_numpy().T for replicate in range(CHECKED)]
        return result.estimates()[["estimate", "std_error"]].to_numpy().reshape(-1, 2, 2)[:CHECKED]

    return Ready(lambda count: run(count).summary(), answer)


def delicatessen_table_1(n):
    """β stacked with the four selection rates and each stratum's two tilted means, for R and R′."""
    from delicatessen import MEstimator
    from scipy.special import expit

    rng = np.random.default_rng(1)

    def fit(y, w, x):
        seen, x, stratum = 1.0 * ~np.isnan(x), np.nan_to_num(x), w.astype(int)
        cells = 1.0 * (2 * y + w == np.arange(4)[:, None])
        controls = cells[:2] * seen

        def psi(theta):
            rates, risk, slope = np.split(np.asarray(theta[2:]), [4, 6])
            given_x = seen * (y - expit(theta[0] + theta[1] * x + np.log(rates[2:] / rates[:2])[stratum]))
            given_w = (1 - seen) * (
                y - expit(theta[0] + np.log(risk * (1 - rates[2:]) / (1 - rates[:2])))[stratum]
            )
            tilt = np.exp(theta[1] * x)
            return np.vstack(
                [
                    given_x + given_w,
                    given_x * x + given_w * (slope / risk)[stratum],
                    cells * (seen - rates[:, None]),
                    controls * (tilt - risk[:, None]),
                    controls * (x * tilt - slope[:, None]),
                ]
            )

        stacked = MEstimator(
            psi,
            init=[0, 0, *(cells @ seen / cells.sum(axis=1)), 1, 1, *(controls @ x / controls.sum(axis=1))],
        )
        stacked.estimate()
        return np.column_stack([stacked.theta[:2], np.sqrt(np.diag(stacked.variance))[:2]])

    def generate():
        x = rng.uniform(-1, 1, n)
        y, w = 1.0 * (rng.random(n) < expit(TRUTH["Intercept"] + TRUTH["x"] * x)), 1.0 * (x > 0)
        return y, w, np.where(rng.random(n) < expit(w - y - 0.5), x, np.nan)

    return Ready(
        lambda count: [fit(*generate()) for _ in range(count)],
        lambda shared: [fit(*data) for data in shared["data"]],
    )


WORKLOADS = {
    "wilms": Workload(
        "Bootstrap, Wilms `ipw`, 10,000 replicates",
        {"copies": 1},
        [
            Contender("eqsolve", eqsolve_wilms, 10_000),
            Contender("statsmodels loop over rows", statsmodels_wilms_rows, 300),
            Contender("statsmodels on counts", statsmodels_wilms_counts, 300),
        ],
    ),
    "simulation": Workload(
        "Simulation, wang2002 Table 1 `jcl` with standard errors, n=500, 2,000 replicates",
        {"n": 500},
        [
            Contender("eqsolve", eqsolve_table_1, 2000),
            Contender("delicatessen", delicatessen_table_1, 100),
        ],
    ),
}

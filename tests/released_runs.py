"""Runs whose checkpoints are kept in data/first_release, as commit d3a11c9 wrote them.

Each file holds 16 replicates. `expected.npz` has what that release gave when it extended them to 40.
NumPy 2.5.5 draws a few binomials otherwise than 2.4 does, so the run that this affects is there for both.
"""

import numpy as np

import eqsolve as eq

ROWS = np.arange(240)
DATA = {"x": np.cos(ROWS), "y": np.sin(ROWS**2), "unit": ROWS // 4, "stratum": ROWS // 8, "half": ROWS % 2}
MEAN = eq.Equations(lambda theta, row: row["y"] - theta["mean"], {"mean": 0.0})
TOTAL = eq.Equations(lambda theta, row, sample: sample.total(lambda other: other["y"]) - theta, 0.0)


def bootstrap(estimator, data, fitted=None, **design):
    def run(**options):
        return estimator.fit(data, **fitted or {}).bootstrap(seed=1, **design, **options).draws.to_numpy()

    return run


def simulation(estimator, **design):
    def generate(rng, n):
        return {"y": 3 + rng.normal(size=n), "pair": np.arange(n) // 2}

    def run(**options):
        study = eq.simulate(generate, {"m": estimator}, None, n=20, seed=1, **design, **options)
        return study.estimates().select_dtypes(float).to_numpy()

    return run


LINE = eq.models.GLM("y ~ scale(x) + C(half)")
WILMS = eq.models.MissingCovariateLogit("relapse ~ unfavorable + C(stage)", ["local_unfavorable"], "ipw")
UNCHANGED = {
    "ordinary": bootstrap(WILMS, eq.datasets.wilms()),
    "cluster": bootstrap(LINE, DATA, {"cluster": "unit"}),
    "nested_bayesian": simulation(MEAN, bootstrap=40, bootstrap_options={"scheme": "bayesian"}),
}
CORRECTED = {
    "stratified": bootstrap(LINE, DATA, strata="stratum"),
    "stratified_counts": bootstrap(WILMS, eq.datasets.wilms(), strata="relapse"),
    "stratified_cluster": bootstrap(LINE, DATA, {"cluster": "unit"}, strata="stratum"),
    "bayesian": bootstrap(LINE, DATA, scheme="bayesian"),
    "nested_stratified": simulation(MEAN, bootstrap=40, bootstrap_options={"strata": "pair"}),
    "total": simulation(TOTAL),
    "hc1": simulation(MEAN.using(cov_type="HC1")),
}


def expected_of(name, stored):
    is_later = np.random.default_rng(0).binomial(400, 0.3, 100_000).sum() != 12_002_721
    return stored.get(f"{name} with the later binomial", stored[name]) if is_later else stored[name]

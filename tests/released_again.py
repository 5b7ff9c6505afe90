"""Runs whose checkpoints are kept in data/second_release, as commit 2c67d63 wrote them.

Each file holds 16 replicates, and `expected.npz` has what that release gave for them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from released_runs import DATA, LINE, MEAN, ROWS, TOTAL, bootstrap, simulation

import eqsolve as eq

PAIRS = DATA | {"pair": ROWS // 2, "case": ROWS % 2, "t": np.ones(240)}
LONELY = DATA | {"y": 3 + DATA["y"], "stratum": np.minimum(ROWS // 4, 3)}
SPREAD = eq.Likelihood(
    lambda theta, row: jax.scipy.stats.norm.logpdf(row["y"], theta["mean"], jnp.sqrt(1 + theta["extra"])),
    {"mean": 0.0, "extra": eq.positive(0.2)},
)


class Centred(eq.Column):
    variables = ("y",)

    def values(self, data):
        return (data.y - data.y.median()).to_numpy()


UNCHANGED = {
    "stratified": bootstrap(LINE, DATA, strata="stratum"),
    "bayesian_cox": bootstrap(
        eq.models.Cox("stratum ~ x", "half"), DATA, {"cluster": "unit"}, scheme="bayesian"
    ),
    "quantile": bootstrap(eq.models.Quantile("y ~ x"), DATA),
    "survey": bootstrap(TOTAL, LONELY, {"survey": eq.Survey(ids="unit")}),
    "hc1": simulation(MEAN.using(cov_type="HC1"), bootstrap=40),
}
CORRECTED = {
    "matched": bootstrap(eq.models.Cox("t ~ x", "case", strata="pair"), PAIRS),
    "matched_clusters": bootstrap(eq.models.Cox("t ~ x", "case", strata="pair"), PAIRS, {"cluster": "pair"}),
    "lonely": bootstrap(TOTAL, LONELY, {"survey": eq.Survey(ids="unit", strata="stratum", lonely="adjust")}),
    "bound": simulation(SPREAD),
    "column": simulation(eq.Equations(lambda theta, row: row["c"] - theta, 0.0, columns={"c": Centred()})),
}

"""Prints the coverage table of docs/surveys.md: 15 strata of 2 clusters, with 20 subjects in each."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

STRATA, CLUSTERS, SUBJECTS = 15, 2, 20
REPLICATES, RESAMPLES = 2000, 999
DESIGN = eq.Survey(weights="w", strata="stratum", ids="cluster")
# The cluster effects enter a probit scale with unit variance in all, so its coefficients are exact.
TRUTH = {"mean": 0.0, "Intercept": -0.3, "x": 0.5}
LABELS = {"mean": "A mean", "Intercept": "A probit intercept", "x": "A probit slope"}
INTERVALS = {"normal": "default", "percentile": "percentile", "bca": "BCa"}


def generate(key, n):
    keys, cluster = jax.random.split(key, 5), jnp.arange(n) // SUBJECTS
    stratum = cluster // CLUSTERS

    def clustered(shared, own, share):
        effects = jax.random.normal(shared, (STRATA * CLUSTERS,))[cluster]
        return np.sqrt(share) * effects + np.sqrt(1 - share) * jax.random.normal(own, (n,))

    # Strata that mirror each other have the same weights, so x has mean 0.
    position = stratum / (STRATA - 1) - 0.5
    x = 2 * position + clustered(keys[0], keys[1], 0.2)
    y = TRUTH["Intercept"] + TRUTH["x"] * x + clustered(keys[2], keys[3], 0.2) > 0
    weights = (1 + 2 * jnp.abs(position)) * jax.random.uniform(keys[4], (n,), minval=0.5, maxval=1.5)
    return {"x": x, "y": y, "w": weights, "stratum": stratum, "cluster": cluster % CLUSTERS}


if __name__ == "__main__":
    estimators = {
        "mean": eq.Equations(lambda theta, row: row["x"] - theta["mean"], {"mean": 0.0}).using(survey=DESIGN),
        "probit": eq.models.GLM("y ~ x", "binomial", link="probit").using(survey=DESIGN),
    }
    options = {"n": STRATA * CLUSTERS * SUBJECTS, "replicates": REPLICATES, "seed": 1, "bootstrap": RESAMPLES}
    columns = {}
    for interval, name in INTERVALS.items():
        found = eq.simulate(generate, estimators, TRUTH, interval=interval, **options).summary()
        columns |= {"Linearised": found.coverage, f"Rao–Wu, {name}": found.bootstrap_coverage}
    table = pd.DataFrame(columns).assign(Failed=found.failed).droplevel("estimator").rename(index=LABELS)
    print(eq.export_table(table.rename_axis("Parameter"), "markdown"))

"""Small simulations behind figures in the documentation.

Run one with `python examples/method_limits.py NAME`:

    pooled-levels      the bias of MissingCovariateOrdinal's cumulative method
    ordinal-jcl        its jcl beside conditional, and with two levels beside MissingCovariateLogit's jcl
    continuous         MissingOutcomeLogit with continuous covariates
    thin-cells         the coverage of MissingOutcomeLogit's vl when its cells hold few records
    uniform-covariate  a block of Table 1 in Hsieh, Lee, Shen & Liu (2011), with X uniform rather than normal
"""

import argparse
from math import log

import jax
import jax.numpy as jnp
from jax.nn import sigmoid

import eqsolve as eq
from eqsolve import models


def pooled_levels() -> eq.Simulation:
    def generate(key, n):
        keys = jax.random.split(key, 3)
        x, noise = jax.random.normal(keys[0], (2, n))
        y = 1.0 + ((x + jax.random.logistic(keys[1], (n,)))[:, None] > jnp.array([-1, 1])).sum(axis=1)
        validated = jax.random.bernoulli(keys[2], jnp.where(y == 2, 0.1, 0.8))
        return {"y": y, "x": jnp.where(validated, x, jnp.nan), "w": 1.0 * (x + noise >= 0)}

    methods = ("conditional", "cumulative")
    estimators = {method: models.MissingCovariateOrdinal("y ~ x", ["w"], method) for method in methods}
    return eq.simulate(generate, estimators, {"x": 1.0}, n=5000, replicates=1000, seed=1)


def ordinal_jcl() -> eq.Simulation:
    """The ordinal design of benchmarks/two_phase_coverage.py, with a binary Z so that it has strata."""

    def generate(key, n):
        keys = jax.random.split(key, 4)
        (x, noise), z = jax.random.normal(keys[0], (2, n)), 1.0 * jax.random.bernoulli(keys[1], 0.5, (n,))
        x += z / 2
        latent, w = 0.7 * x + 0.5 * z + jax.random.logistic(keys[2], (n,)), 1.0 * (x + 0.7 * noise > 0)
        y = 1.0 * jnp.digitize(latent, jnp.array([0, 1.5]))
        validated = jax.random.bernoulli(keys[3], sigmoid(-2 + 0.65 * y + 0.5 * w + 0.3 * z))
        return {"y": y, "high": 1.0 * (y > 0), "x": eq.mask(x, validated), "z": z, "w": w}

    estimators = {
        method: models.MissingCovariateOrdinal("y ~ x + z", ["w"], method)
        for method in ("jcl", "conditional", "cc")
    }
    estimators["two levels"] = models.MissingCovariateOrdinal("high ~ x + z", ["w"], "jcl")
    estimators["logistic"] = models.MissingCovariateLogit("high ~ x + z", ["w"], "jcl")
    return eq.simulate(
        generate, estimators, {"x": 0.7, "z": 0.5, "0|1": 0.0}, n=1500, replicates=1000, seed=1
    )


def continuous() -> eq.Simulation:
    """The surrogate finds 85% of the cases and 85% of the controls."""

    def generate(key, n):
        keys = jax.random.split(key, 4)
        z, own, noise = jax.random.normal(keys[0], (3, n))
        x = z / 2 + own
        y, w = jax.random.bernoulli(keys[1], sigmoid(-0.5 + 0.7 * x + 0.5 * z)), 1.0 * (x + 0.7 * noise > 0)
        y0 = 1.0 * (y ^ jax.random.bernoulli(keys[2], 0.15, (n,)))
        validated = jax.random.bernoulli(keys[3], sigmoid(-1.2 + 1.3 * y0 + 0.5 * w + 0.3 * z))
        return {"y": eq.mask(1.0 * y, validated), "x": eq.mask(x, validated), "z": z, "w": w, "y0": y0}

    estimators = {
        method: models.MissingOutcomeLogit("y ~ x + z", "y0", ["w"], method)
        for method in ("jcl", "vl", "ipw", "cc")
    }
    truth = {"Intercept": -0.5, "x": 0.7, "z": 0.5}
    return eq.simulate(generate, estimators, truth, n=1500, replicates=1000, seed=1)


def thin_cells() -> eq.Simulation:
    """About 270 validated records in 90 cells: 2 outcomes, 15 values of X and 3 strata."""

    def generate(key, n):
        keys = jax.random.split(key, 5)
        x, w = jax.random.randint(keys[0], (n,), 0, 15), jax.random.randint(keys[1], (n,), 0, 3)
        y = jax.random.bernoulli(keys[2], sigmoid(-1.5 + 0.15 * x))
        y0 = y ^ jax.random.bernoulli(keys[3], 0.25, (n,))
        validated = jax.random.bernoulli(keys[4], jnp.where(y0, 0.8, 0.2))
        return {"y": eq.mask(1.0 * y, validated), "x": eq.mask(1.0 * x, validated), "y0": 1.0 * y0, "w": w}

    estimators = {
        method: models.MissingOutcomeLogit("y ~ x", "y0", ["w"], method) for method in ("vl", "ipw")
    }
    return eq.simulate(generate, estimators, {"x": 0.15}, n=600, replicates=1000, seed=1)


def uniform_covariate() -> eq.Simulation:
    def generate(key, n):
        keys = jax.random.split(key, 4)
        x = jax.random.uniform(keys[0], (n,), minval=-1, maxval=1)
        w = 1.0 * (x + 0.25 * jax.random.normal(keys[1], (n,)) >= 0)
        y = 2.0 - jax.random.bernoulli(keys[2], sigmoid(-1 + log(2) * x))
        validated = jax.random.bernoulli(keys[3], sigmoid(-0.5 + 0.5 * y - w))
        return {"y": y, "x": eq.mask(x, validated), "w": w, "p1": sigmoid(-w), "p2": sigmoid(0.5 - w)}

    estimators = {
        name: models.MissingCovariateOrdinal("y ~ I(-x)", ["w"], "cumulative", selection=selection)
        for name, selection in {"np": None, "vp": "~ y + w", "sp": ["p1", "p2"]}.items()
    }
    return eq.simulate(generate, estimators, {"1|2": -1.0, "I(-x)": log(2)}, n=200, replicates=1000, seed=1)


if __name__ == "__main__":
    studies = {
        "pooled-levels": pooled_levels,
        "ordinal-jcl": ordinal_jcl,
        "continuous": continuous,
        "thin-cells": thin_cells,
        "uniform-covariate": uniform_covariate,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("name", choices=studies)
    summary = studies[parser.parse_args().name]().summary()
    print(summary[["bias", "sd", "ase", "coverage", "failed"]].dropna().round(3).to_string())

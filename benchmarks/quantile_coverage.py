"""Prints the coverage table of docs/quantile.md."""

import jax
from scipy.stats import norm

import eqsolve as eq

LEVELS = (0.5, 0.9)


def generate(key, n):
    first, second = jax.random.split(key)
    x = 2 * jax.random.uniform(first, (n,))
    return {"x": x, "y": 1 + x + (1 + x / 2) * jax.random.normal(second, (n,))}


if __name__ == "__main__":
    for level in LEVELS:
        truth = {"Intercept": 1 + norm.ppf(level), "x": 1 + norm.ppf(level) / 2}
        estimators = {f"quantile {level}": eq.models.Quantile("y ~ x", level)}
        study = eq.simulate(generate, estimators, truth, n=[200, 1000], replicates=10_000, seed=1)
        print(study.to_markdown(columns=["bias", "sd", "ase", "coverage", "coverage_mcse", "failed"]))

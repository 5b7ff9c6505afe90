"""Prints the coverage table of docs/quantile.md."""

import jax
import pandas as pd
from scipy.stats import norm

import eqsolve as eq

LEVELS, SIZES = (0.5, 0.9), (200, 1000)


def generate(key, n):
    first, second = jax.random.split(key)
    x = 2 * jax.random.uniform(first, (n,))
    return {"x": x, "y": 1 + x + (1 + x / 2) * jax.random.normal(second, (n,))}


def coverages(level):
    truth = {"Intercept": 1 + norm.ppf(level), "x": 1 + norm.ppf(level) / 2}
    estimators = {"quantile": eq.models.Quantile("y ~ x", level)}
    for n in SIZES:
        found = eq.simulate(generate, estimators, truth, n=n, replicates=10_000, seed=1).summary()
        yield f"{level}", f"{n:,}", *(100 * found.loc["quantile"].coverage[[*truth]]), found.failed.max()


if __name__ == "__main__":
    rows = [row for level in LEVELS for row in coverages(level)]
    table = pd.DataFrame(rows, columns=["Quantile", "n", "Intercept, %", "Slope, %", "Failed"])
    print(eq.export_table(table, "markdown", digits=1, index=False))

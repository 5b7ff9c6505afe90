"""Prints the coverage table of docs/missing-data-glm.md."""

import jax
import jax.numpy as jnp
import pandas as pd
from jax.scipy.stats import norm

import eqsolve as eq

TRUTH = {"Intercept": -0.3, "z": 0.3, "x": 0.5, "u": -0.4, "b": 0.5, "C(g)[T.1.0]": 0.3, "C(g)[T.2.0]": 0.6}
TRUTH |= {"I(x ** 2)": 0.3}
SKEWED = "Gaussian, with a wrong model: x is exponential"
# The family, the terms, the columns with gaps, any auxiliary variable, and n.
DESIGNS = {
    "Logistic": ("binomial", "z + x + b", "x b", (), 400),
    "Poisson": ("poisson", "z + x + u", "x u", (), 400),
    "Gaussian, with an auxiliary variable": ("gaussian", "z + x + C(g)", "y x g", "a", 400),
    "Gaussian, with x²": ("gaussian", "z + x + I(x ** 2)", "x", (), 400),
    SKEWED: ("gaussian", "z + x", "x", (), 400),
    "Ordinal, three levels": ("ordinal", "z + x + b", "x b", (), 400),
    "Cox, Weibull times": ("cox", "z + x + u", "x u", (), 500),
    "A user's Tobit likelihood": ("tobit", "z + x", "x", (), 400),
    "Gaussian, small enough for the warning": ("gaussian", "z + x + u", "x u", (), 40),
}


def generator(family, terms, gaps, auxiliary, skewed):
    def generate(key, n):
        keys = iter(jax.random.split(key, 12))
        z, first, second, error, other = jax.random.normal(next(keys), (5, n))
        if skewed:
            first = jax.random.exponential(next(keys), (n,)) - 1
        b = 1.0 * jax.random.bernoulli(next(keys), jax.nn.sigmoid(z / 2))
        g = 1.0 * jax.random.categorical(next(keys), jnp.outer(z / 3 + ("b" in terms) * b / 2, jnp.arange(3)))
        x = z / 2 + ("b" in terms) * b / 2 + ("g" in terms) * (g == 2) / 2 + first
        data = {"z": z, "b": b, "g": g, "x": x, "u": x / 2 + second}
        columns = data | {"C(g)[T.1.0]": g == 1, "C(g)[T.2.0]": g == 2, "I(x ** 2)": x**2, "Intercept": 1.0}
        eta = sum(value * columns[label] for label, value in truth(terms).items())
        data["y"] = {
            "gaussian": lambda: eta + error,
            "binomial": lambda: 1.0 * jax.random.bernoulli(next(keys), jax.nn.sigmoid(eta)),
            "poisson": lambda: 1.0 * jax.random.poisson(next(keys), jnp.exp(eta)),
            "ordinal": lambda: (
                1.0 * jnp.digitize(eta + jax.random.logistic(next(keys), (n,)), jnp.arange(-1, 1))
            ),
            "cox": lambda: (jax.random.exponential(next(keys), (n,)) / jnp.exp(eta)) ** (2 / 3),
            "tobit": lambda: jnp.maximum(eta + error, 0.0),
        }[family]()
        if family == "cox":
            loss = jax.random.uniform(next(keys), (n,), maxval=3)
            data |= {"time": jnp.minimum(data["y"], loss), "y": 1.0 * (data["y"] < loss)}
        data["a"] = data["y"] + x / 2 + other
        # Each column goes missing by itself, for reasons that are always observed.
        is_high = data["a" if auxiliary else "y"] > 0.5
        chance = jax.nn.sigmoid(2.2 - 1.4 * is_high - z / 2)
        return data | {name: eq.mask(data[name], jax.random.bernoulli(next(keys), chance)) for name in gaps}

    return generate


def truth(terms):
    present = {"Intercept", *terms.split(" + ")}
    return {label: value for label, value in TRUTH.items() if label.partition("[")[0] in present}


def tobit(theta, row):
    mean, sd = row["X"] @ theta["beta"], theta["sd"]
    return jnp.where(row["y"] > 0, norm.logpdf(row["y"], mean, sd), norm.logcdf(-mean / sd))


def complete_data_model(family, terms):
    if family == "tobit":
        return eq.Likelihood(
            tobit, {"beta": eq.coefficients("X"), "sd": eq.positive(1.0)}, columns={"X": terms}
        )
    if family == "cox":
        return eq.models.Cox(f"time ~ {terms}", "y")
    return eq.models.Ordinal(f"y ~ {terms}") if family == "ordinal" else eq.models.GLM(f"y ~ {terms}", family)


def summarised(name):
    family, terms, gaps, auxiliary, n = DESIGNS[name]
    model, values = complete_data_model(family, terms), truth(terms)
    if family in ("ordinal", "cox"):
        intercept = values.pop("Intercept")
        values |= {"0|1": -1 - intercept, "1|2": -intercept} if family == "ordinal" else {}
    estimators = {
        "likelihood": eq.models.MissingData(model, "y", auxiliary),
        "complete": model.using(missing="drop"),
    }
    generate = generator(family, terms, gaps.split(), auxiliary, name == SKEWED)
    study = eq.simulate(generate, estimators, values, n=n, replicates=1000, seed=1, review=False)
    own, complete = (study.summary().loc[each] for each in estimators)
    return {
        "Design": name,
        "Gaps in": ", ".join(gaps.split()),
        "n": n,
        "Coverage, %": f"{100 * own.coverage.min():.1f} to {100 * own.coverage.max():.1f}",
        "Largest bias, in SDs": f"{(own.bias / own.sd).abs().max():.2f}",
        "Failed": own.failed.max(),
        "Least coverage of complete cases, %": 100 * complete.coverage.min(),
    }


if __name__ == "__main__":
    print(eq.export_table(pd.DataFrame(map(summarised, DESIGNS)), "markdown", digits=1, index=False))

"""Results to pickle with a released eqsolve, and the tables that they must still give in this one.

Run as a script with the release on the path, it writes them to the file that it is given.
"""

import pickle
import sys
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq
from eqsolve import models


def generate(rng, n):
    x, z, w = rng.normal(size=n), rng.integers(0, 4, n), rng.integers(0, 2, n)
    level, seen = x + z / 2 + rng.normal(size=n), rng.random(n) < 0.7
    u = z * z / 3 + rng.normal(size=n)
    columns = {
        "x": x,
        "z": z,
        "w": w,
        "level": level,
        "y": 1 * (level > 1),
        "grade": np.digitize(level, [0, 1.5]),
    }
    columns |= {
        "time": rng.exponential(np.exp(-x)),
        "unit": np.arange(n) // 3,
        "weight": rng.uniform(1, 2, n),
    }
    columns |= {"v": u + z + rng.normal(size=n), "text": np.array(["a", "b"])[w]}
    gappy = {"x": x, "u": u, "y": columns["y"], "level": level, "w": w}
    return pd.DataFrame(
        columns | {f"some_{name}": np.where(seen, each, np.nan) for name, each in gappy.items()}
    )


def slope(theta, row):
    return row["X"] * (row["level"] - row["X"] @ theta["beta"])


def estimators():
    own = {"init": {"beta": eq.coefficients("X")}, "columns": {"X": "x"}}
    logit = models.GLM("y ~ some_x + C(text)", "binomial")
    return {
        "equations": eq.Equations(slope, **own).using(cov_type="HC3"),
        "units": eq.Equations(lambda t, row: row.present @ (row["x"] - t["m"]), {"m": 0.0}, unit="unit"),
        "gmm": eq.GMM(lambda t, row: jnp.append(slope(t, row), row["w"] * slope(t, row)[0]), **own),
        "stack": eq.stack({"a": models.GLM("level ~ x")}, {"b": models.GLM("y ~ z", "binomial").among("w")}),
        "spline": models.GLM("level ~ bs(x, df=4) + C(text)").using(weights="weight", cluster="unit"),
        "dropped": logit.using(missing="drop"),
        "survey": models.GLM("y ~ x", "poisson").using(survey=eq.Survey(weights="weight", ids="unit")),
        "cox": models.Cox("time ~ x + w", "y"),
        "quantile": models.Quantile("level ~ x", 0.5),
        "ordinal": models.Ordinal("grade ~ x"),
        "two phases": models.TwoPhase(logit),
        "covariate": models.MissingCovariateLogit("y ~ some_x + w"),
        "ordinal covariate": models.MissingCovariateOrdinal("grade ~ some_x + w"),
        "outcome": models.MissingOutcomeLogit("some_y ~ some_w", "w", ["z"]),
        "missing data": models.MissingDataGLM("level ~ some_x + z"),
        "missing counts": models.MissingDataGLM("z ~ some_x + some_w", "poisson"),
        "missing square": models.MissingDataGLM("y ~ some_x + I(some_x**2)", "binomial"),
        "gaps in a survey": models.MissingDataGLM("level ~ some_x").using(survey=eq.Survey(ids="unit")),
        "total": eq.Equations(lambda t, row, sample: sample.total(lambda r: r["x"]) - t["sum"], {"sum": 0.0}),
        "nothing missing": models.MissingDataGLM("level ~ x"),
        "nonignorable covariate": models.NonignorableCovariateGLM(
            "v ~ some_u + z", instrument="z", covariate_model="some_u ~ I(z**2)"
        ),
        "nonignorable mean": models.NonignorableMean("some_level ~ x + z", missingness="~ z"),
    }


def tables(result):
    if isinstance(result, eq.Simulation):
        return [result.summary(), result.estimates(), result.data(1)]
    if isinstance(result, eq.Bootstrap):
        return [result.draws, result.tidy(), *tables(result.fit)]
    if isinstance(result, eq.Fit):
        return [result.tidy(), result.cov_params(), result.data, result.influence()]
    return [result.tidy()]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    data = generate(np.random.default_rng(0), 300)
    results = {name: each.fit(data) for name, each in estimators().items()}
    line = results["equations"]
    results |= {
        "transform": line.transform(lambda theta: jnp.exp(theta["beta"])),
        "nuisance": results["missing data"].nuisance,
        "bootstrap": line.bootstrap(50, seed=1),
        "survey bootstrap": results["survey"].bootstrap(50, seed=1),
        "simulation": eq.simulate(generate, {"m": models.GLM("y ~ x")}, None, n=30, replicates=4, seed=1),
        "pooled": eq.pool([line, line.estimator.fit(data.assign(x=data.x + data.w / 9))]),
        "comparison": eq.compare(a=line, b=line.refit(weights="weight")),
    }
    stored = {name: (pickle.dumps(each), tables(each)) for name, each in results.items()}
    with open(sys.argv[1], "wb") as file:
        pickle.dump((eq.__version__, stored), file)

"""The likelihood beside one that is summed on a grid, with formulaic's designs and SciPy's densities."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from scipy import stats
from scipy.special import expit, log_softmax, logsumexp

from eqsolve.models import MissingDataGLM

pytestmark = pytest.mark.filterwarnings("ignore:The sample is small")
N = 80
GRID = np.linspace(-9, 9, 61)


def generate(gaps):
    """No record lacks more than two of the variables, which keeps the grid small."""
    rng = np.random.default_rng(0)
    z, b, noise = rng.normal(size=N), 1.0 * (rng.random(N) < 0.5), rng.normal(size=(5, N))
    g = np.array(["lo", "mid:dle", "top"])[np.digitize(z / 2 + rng.logistic(size=N), [-0.7, 0.7])]
    x = 0.4 * z + 0.5 * b + 0.9 * noise[0]
    u = 0.3 * x - 0.4 * (g == "top") + 0.9 * noise[1]
    eta = 0.4 * x - 0.3 * u + 0.3 * b + 0.2 * z
    data = pd.DataFrame({"z": z, "b": b, "g": g, "x": x, "u": u, "w": np.exp(u), "t": rng.uniform(1, 2, N)})
    data["y"], data["count"] = eta + noise[2], rng.poisson(data.t * np.exp(eta / 2))
    data["event"] = np.where(eta + rng.logistic(size=N) > 0, "yes", "no")
    data["a"] = 0.4 * (x + data.y + data["count"]) + noise[3]
    data["c"] = 1.0 * (x + data.y + 2 * noise[4] > 0)
    data["stage"] = data.g.map({"lo": 1, "mid:dle": 2, "top": 4})
    lost = rng.integers(0, 3 * len(gaps), (2, N))
    return data.assign(**{name: data[name].mask((lost == at).any(axis=0)) for at, name in enumerate(gaps)})


def completions(data, gaps):
    """Each record with every value that it could have. A grid's step is in `log_step`."""
    rows = data.assign(record=range(len(data)), log_step=0.0)
    for name in gaps:
        is_grid = data[name].nunique() > 20
        values = GRID if is_grid else range(40) if name == "count" else data[name].dropna().unique()
        tried = pd.DataFrame({name: np.exp(values) if name == "w" else values})
        missing = rows[rows[name].isna()].drop(columns=name).merge(tried, how="cross")
        missing["log_step"] += np.log(GRID[1] - GRID[0]) if is_grid else 0.0
        rows = pd.concat([rows[rows[name].notna()], missing], ignore_index=True)
    return rows


def brute_force(fit, data, gaps, formulas):
    model, nuisance, rows = fit.estimator, fit.nuisance.params, completions(data, gaps)
    total = rows.log_step.to_numpy()
    for formula in [model.formula, *formulas]:
        name, terms = formula.split(" ~ ")
        X = model_matrix(terms, data.dropna() if "cr(" not in terms else data.dropna(subset="w")).model_spec
        X = X.get_model_matrix(rows)
        value = np.log(rows.w) if name == "np.log(w)" else rows[name.removeprefix("C(").removesuffix(")")]
        if formula is model.formula:
            eta = X @ fit.params[X.columns] + (np.log(rows.t) if model.offset else 0)
            if model.family == "gaussian":
                total = total + stats.norm.logpdf(value, eta, np.sqrt(nuisance["dispersion"]))
            elif model.family == "poisson":
                total = total + stats.poisson.logpmf(value.astype(int), np.exp(eta))
            else:
                risk = {
                    "logit": expit(eta),
                    "probit": stats.norm.cdf(eta),
                    "cloglog": 1 - np.exp(-np.exp(eta)),
                }
                total = total + stats.bernoulli.logpmf(value == (model.event or "yes"), risk[model.link])
        elif f"variance of {name}" in nuisance:
            mean = X @ nuisance[[f"{name}[{term}]" for term in X]].to_numpy()
            total = total + stats.norm.logpdf(value, mean, np.sqrt(nuisance[f"variance of {name}"]))
        else:
            codes, levels = pd.factorize(value, sort=True)
            shown = [f"{level:g}" if isinstance(level, float) else level for level in levels[1:]]
            prefixes = [name] if len(levels) == 2 else [f"{value.name}={level}" for level in shown]
            scores = [X @ nuisance[[f"{each}[{term}]" for term in X]].to_numpy() for each in prefixes]
            logs = log_softmax(np.column_stack([np.zeros(len(rows)), *scores]), axis=1)
            total = total + logs[np.arange(len(rows)), codes]
    return pd.Series(total).groupby(rows.record).agg(logsumexp).sum()


# The barrier against separation takes about 1e-7 from each record, for each categorical model.
EXACT, ON_POINTS = 2e-4, 0.02
CASES = {
    "gaussian, every type and interactions": (
        MissingDataGLM("y ~ x * b + g:z + np.log(w)"),
        "y x b g w",
        ["b ~ z", "g ~ z + b", "x ~ z + b + g", "np.log(w) ~ z + b + g + x"],
        EXACT,
    ),
    "binomial, with an incomplete auxiliary variable": (
        MissingDataGLM("event ~ x * z + u + C(stage, contr.sum)", "binomial", "a", link="probit", event="no"),
        "event x u stage a",
        ["C(stage) ~ z", "x ~ z + C(stage)", "u ~ z + C(stage) + x", "a ~ z + C(stage) + x + u + event"],
        EXACT,
    ),
    "poisson, summed over a missing count": (
        MissingDataGLM("count ~ x + z", "poisson", "a", offset="np.log(t)"),
        "count x",
        ["x ~ z + np.log(t)", "a ~ z + np.log(t) + x + count"],
        EXACT,
    ),
    "a binary auxiliary variable": (
        MissingDataGLM("y ~ x + z", auxiliary="c"),
        "y x c",
        ["x ~ z", "c ~ z + x + y"],
        EXACT,
    ),
    "a square, and a missing outcome that is drawn": (
        MissingDataGLM("y ~ x + I(x**2) + z", auxiliary="a", points=256),
        "y x",
        ["x ~ z", "a ~ z + x + y"],
        ON_POINTS,
    ),
    "a product, and a category given a normal": (
        MissingDataGLM("event ~ x * u + b", "binomial", covariate_model="b ~ x", link="cloglog"),
        "x u b",
        ["x ~ 1", "b ~ x", "u ~ x + b"],
        ON_POINTS,
    ),
    "a spline of a lognormal covariate": (
        MissingDataGLM("y ~ cr(w, df=3, constraints='center')", covariate_model="np.log(w) ~ t", points=32),
        "w",
        ["np.log(w) ~ t"],
        ON_POINTS,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_is_the_sum_over_what_is_missing(case):
    model, gaps, formulas, tolerance = CASES[case]
    data = generate(gaps.split())
    fit = model.fit(data)
    assert fit.loglik == pytest.approx(brute_force(fit, data, gaps.split(), formulas), abs=tolerance)
    assert all(f"{formula} " in str(fit.summary()) for formula in formulas)

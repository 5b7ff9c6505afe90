"""`Quantile` and `eq.step` against statsmodels, the induced sandwich in NumPy, and simulated coverage."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.stats import norm

import eqsolve as eq
from eqsolve.models import Quantile

ENGEL = sm.datasets.engel.load_pandas().data
LEVELS = [0.1, 0.25, 0.5, 0.75, 0.9]


@pytest.mark.slow
@pytest.mark.parametrize("level", LEVELS)
def test_engel(level):
    fit, expected = (
        Quantile("foodexp ~ income", level).fit(ENGEL),
        smf.quantreg("foodexp ~ income", ENGEL).fit(level),
    )
    assert (abs(fit.params - expected.params) < 0.5 * expected.bse).all()
    X, y = sm.add_constant(ENGEL.income.to_numpy()), ENGEL.foodexp.to_numpy()
    beta, covariance = fit.params.to_numpy(), fit.cov_params().to_numpy()
    for _ in range(200):
        width = np.sqrt((X @ covariance * X).sum(axis=1))
        below = norm.cdf(X @ beta, y, width)
        bread = np.linalg.inv(X.T * norm.pdf(X @ beta, y, width) @ X)
        beta = beta - bread @ X.T @ (below - level)
        covariance = (covariance + bread @ (X.T * (below * (1 - 2 * level) + level**2) @ X) @ bread) / 2
    errors = np.sqrt(np.diag(bread @ (X.T * ((X @ beta > y) - level) ** 2 @ X) @ bread))
    assert_allclose([fit.params, fit.bse], [beta, errors], rtol=1e-5)


def test_several_quantiles_are_the_separate_fits_in_any_units():
    joint = Quantile("foodexp ~ income", [0.25, 0.9]).fit(ENGEL)
    moved = ENGEL.assign(foodexp=1e-7 * ENGEL.foodexp + 1, income=1e9 * ENGEL.income)
    for level in 0.25, 0.9:
        alone = Quantile("foodexp ~ income", level).fit(moved).tidy().loc["income"][:2]
        assert_allclose(joint.tidy().loc[f"q{level}[income]"][:2], 1e16 * alone, rtol=1e-5)
    assert joint.predict({"income": [500]}).index.tolist() == [(0, "q0.25"), (0, "q0.9")]


@pytest.mark.slow
def test_coverage():
    def generate(key, n):
        x, noise = 2 * jax.random.uniform(key, (n,)), jax.random.normal(jax.random.fold_in(key, 1), (n,))
        return {"x": x, "y": 1 + x + (1 + x / 2) * noise}

    truth = {
        f"q{q}[{name}]": 1 + norm.ppf(q) * by
        for q in (0.5, 0.9)
        for name, by in [("Intercept", 1), ("x", 0.5)]
    }
    study = eq.simulate(generate, {"q": Quantile("y ~ x", [0.5, 0.9])}, truth, n=200, replicates=1000, seed=1)
    assert 0.92 < study.summary().coverage.mean() < 0.97
    assert_allclose(study.summary().ase, study.summary().sd, rtol=0.12)


@pytest.mark.parametrize("shift", [0, 1e8])
def test_a_median_from_a_far_start_and_a_later_part_that_uses_it(rng, shift):
    y = rng.standard_cauchy(2000)
    median = eq.Equations(lambda theta, row: eq.step(theta["median"] - row["y"]) - 0.5, {"median": 0.0})
    spread = eq.Equations(
        lambda t, row: eq.step(t["mad"] - jnp.abs(row["y"] - t["median"])) - 0.5, {"mad": 1.0}
    )
    fit = eq.stack(median, spread).fit({"y": y + shift})
    # For the Cauchy distribution, both have a standard error of π / (2√n).
    assert_allclose(fit.bse, np.pi / 2 / np.sqrt(2000), rtol=0.25)
    assert_allclose(fit.params - [shift, 0], [np.median(y), np.median(abs(y - np.median(y)))], atol=0.02)


def test_a_step_in_an_earlier_parts_estimate(rng):
    y = rng.normal(size=20_000)
    mean = eq.Equations(lambda theta, row: row["y"] - theta["mean"], {"mean": 3.0})
    below = eq.Equations(
        lambda theta, row: eq.step(theta["mean"] - row["y"]) - theta["share"], {"share": 0.0}
    )
    assert_allclose(
        eq.stack(mean, below).fit({"y": y}).bse["share"], np.sqrt((1 / 4 - 0.5 / np.pi) / len(y)), rtol=0.03
    )


@pytest.mark.slow
def test_over_identified_steps(rng):
    x, z = rng.normal(size=(2, 1000))
    data = {"x": x, "z": z, "y": 2 * x + rng.normal(size=1000)}

    def moments(theta, row):
        return (eq.step(theta * row["x"] - row["y"]) - 0.5) * row[["x", "z"]]

    fit, expected = eq.GMM(moments, 1.0).fit(data), Quantile("y ~ 0 + x").fit(data)
    assert abs(fit.params.item() - expected.params.item()) < 0.3 * expected.bse.item()
    assert_allclose(fit.bse, expected.bse, rtol=0.15)


def test_ties_get_a_wider_step_and_a_warning(rng):
    y = rng.poisson(6, 3000)
    with pytest.warns(eq.EqsolveWarning, match="tied at a step"):
        fit = Quantile("y ~ 1").fit({"y": y})
    jittered = np.median(y + rng.uniform(-0.5, 0.5, len(y)))
    assert abs(fit.params.item() - jittered) < 3 * fit.bse.item() < 0.3


def test_faults():
    with pytest.warns(eq.EqsolveWarning, match="lie beyond a quantile.*fewer terms.$"):
        Quantile("foodexp ~ income", 0.98).fit(ENGEL)
    with pytest.raises(eq.DataError, match="between 0 and 1"):
        Quantile("y ~ x", 50)
    with pytest.raises(eq.ConvergenceError, match="no density"):
        Quantile("foodexp ~ first").fit(ENGEL.assign(first=ENGEL.index == 0))
    with pytest.raises(eq.ConvergenceError, match=r"eq\.step"):
        eq.Equations(lambda theta, row: 0.5 - (row["foodexp"] <= theta), 0.0).fit(ENGEL)
    with pytest.raises(eq.DataError, match="inside a JAX loop"):
        eq.Equations(lambda t, row: jax.lax.map(eq.step, t - row[["income"]]) - 0.5, np.zeros(1)).fit(ENGEL)


@pytest.mark.parametrize("kind", [eq.Likelihood, eq.Equations])
@pytest.mark.parametrize("start", [0.0, 0.3])
def test_an_l1_penalty_is_told_what_to_do(rng, kind, start):
    def lasso(theta, row):
        residual = row["y"] - row["X"] @ theta
        if kind is eq.Equations:
            return residual * row["X"] - 0.2 * jnp.sign(theta)
        return -(residual**2) / 2 - 0.2 * jnp.abs(theta).sum()

    X = rng.normal(size=(200, 3))
    with pytest.raises(eq.ConvergenceError, match=r"L1.*ridge") as caught:
        kind(lasso, np.full(3, start)).fit({"X": X, "y": X[:, 0] + rng.normal(size=200)})
    assert "median" not in str(caught.value)


@pytest.mark.filterwarnings("ignore:A standard error rests on few:eqsolve.EqsolveWarning")
@pytest.mark.parametrize(
    ("seed", "skew", "by_quantreg"),
    [(0, 1.5, [2.28834478, 0.491711219]), (3, 1.0, [2.32889587, 0.486473282])],
)
def test_an_upper_quantile_on_a_skewed_covariate(seed, skew, by_quantreg):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, skew, 300)
    with eq.collected_warnings() as said:
        fit = Quantile("y ~ x", 0.9).fit({"x": x, "y": 1 + 0.5 * x + rng.normal(size=300)})
    assert not any("tied" in each for each in said)
    assert (np.abs(fit.params - by_quantreg) < [0.25, 0.05]).all()


@pytest.mark.filterwarnings("ignore:A standard error rests on few:eqsolve.EqsolveWarning")
@pytest.mark.parametrize(("share", "least", "most", "expected"), [(0.9, 0, 82, 82), (0.1, 40, np.inf, 40)])
def test_a_quantile_at_a_mass_point_is_that_value(share, least, most, expected):
    pay = np.random.default_rng(16).lognormal(4, 0.5, 300).clip(least, most)
    with pytest.warns(eq.EqsolveWarning, match="tied"):
        fit = Quantile("y ~ 1", share).fit({"y": pay})
    assert_allclose(fit.params, expected, rtol=1e-6)

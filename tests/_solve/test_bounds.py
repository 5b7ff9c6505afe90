"""A constrained parameter on its bound is an estimate. So are some others that a solver might give up on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar

import eqsolve as eq

pytestmark = pytest.mark.filterwarnings("ignore:A standard error rests on few:eqsolve.EqsolveWarning")
META_ANALYSIS = eq.Likelihood(
    lambda theta, row: jax.scipy.stats.norm.logpdf(
        row["y"], theta["mean"], jnp.sqrt(row["v"] + theta["tau2"])
    ),
    {"mean": 0.0, "tau2": eq.positive(0.2)},
)


def studies(rng, n):
    v = np.linspace(0.5, 2, n)
    return {"y": np.sqrt(v + 0.1) * rng.normal(size=n), "v": v}


def deviance(tau2, y, v, counts=1):
    w = 1 / (v + tau2)
    return (counts * (w * (y - np.average(y, weights=counts * w)) ** 2 - np.log(w))).sum()


def best_variance(data, counts=1):
    arguments = np.asarray(data["y"]), np.asarray(data["v"]), counts
    return minimize_scalar(deviance, bounds=(0, 9), args=arguments, options={"xatol": 1e-9}).x


@pytest.fixture
def homogeneous(rng):
    data = studies(rng, 40)
    return data | {"y": 0.85 * data["y"] / (data["y"] / np.sqrt(data["v"])).std()}


def test_a_variance_whose_estimate_is_zero(homogeneous):
    y, v = homogeneous.values()
    with pytest.warns(eq.EqsolveWarning, match="on the bound of its constraint: tau2"):
        fit = META_ANALYSIS.fit(homogeneous)
    assert_allclose(fit.params, [np.average(y, weights=1 / v), 0], atol=1e-9)
    assert_allclose(fit.with_covariance("model").bse, [(1 / v).sum() ** -0.5, np.nan])
    assert "on the bound" in fit.summary()
    upper = brentq(lambda tau2: deviance(tau2, y, v) - deviance(0, y, v) - 3.841458820694124, 0, 9)
    assert_allclose(np.ravel(fit.profile_interval("tau2")), [0, upper], atol=1e-6)
    assert_allclose(fit.lr_test("tau2", 0.3).statistic, deviance(0.3, y, v) - deviance(0, y, v))
    assert_allclose(fit.aic, 4 - 2 * fit.loglik)
    with pytest.raises(eq.DataError, match="on the bound"):
        fit.wald_test("tau2")


@pytest.mark.filterwarnings("ignore:.*on the bound:eqsolve.EqsolveWarning")
@pytest.mark.parametrize("spread", [1.0, 1.3])
def test_resamples_reach_and_leave_the_bound(homogeneous, spread):
    data = homogeneous | {"y": spread * homogeneous["y"]}
    boot = META_ANALYSIS.fit(data).bootstrap(60, seed=1)
    expected = np.array([best_variance(data, boot.weights(each).to_numpy()) for each in range(60)])
    assert 0 < (expected < 1e-6).sum() < 60
    assert_allclose(boot.draws.tau2, expected, atol=1e-5)


def test_no_meta_analysis_fails_in_a_simulation():
    study = eq.simulate(
        studies, {"ml": META_ANALYSIS}, {"mean": 0, "tau2": 0.1}, n=30, replicates=100, seed=1
    )
    expected = np.array([best_variance(study.data(each)) for each in range(100)])
    assert (expected < 1e-6).sum() > 25
    assert_allclose(study.estimates().query("parameter == 'tau2'").estimate, expected, atol=1e-5)


def test_a_share_of_one():
    model = eq.Likelihood(lambda p, row: jnp.log(jnp.where(row["y"] == 1, p, 1 - p)), eq.unit_interval(0.5))
    with pytest.warns(eq.EqsolveWarning, match="on the bound"):
        assert_allclose(model.fit({"y": np.ones(20)}).params, 1)


def test_the_bootstrap_of_a_fit_with_a_parameter_that_never_moves(rng):
    def empirical_likelihood(theta, row):
        moments = jnp.array([row["y"] - theta["mean"], row["x"] - 1])
        weight = 1 / (1 + theta["multipliers"] @ moments)
        return {"mean": -theta["multipliers"][0] * weight, "multipliers": moments * weight}

    model = eq.Equations(empirical_likelihood, {"mean": 1.0, "multipliers": np.zeros(2)}, report=["mean"])
    fit = model.fit({"x": (x := rng.exponential(size=200)), "y": x + rng.normal(size=200)})
    assert_allclose(fit.bootstrap(400, seed=1).bse, fit.bse, 0.15)


def test_a_broken_stick_by_least_squares_is_told_of_its_kink(rng):
    x = rng.normal(size=400)
    model = eq.Likelihood(
        lambda theta, row: -((row["y"] - theta["slope"] * jnp.maximum(row["x"] - theta["knot"], 0)) ** 2),
        {"slope": 1.0, "knot": 0.0},
        pseudo=True,
    )
    with pytest.raises(eq.ConvergenceError, match="kink"):
        model.fit({"x": x, "y": 2 * np.maximum(x - 0.3, 0) + 0.5 * rng.normal(size=400)})

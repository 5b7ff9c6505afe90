"""Fits whose rows the cores share, and bootstraps that start in single precision, against statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import eqsolve as eq
from eqsolve._resampling.refitter import Refitter


def logistic(p, through=lambda eta: eta):
    def loglik(beta, row):
        eta = through(row["X"] @ beta)
        return row["y"] * eta - jnp.logaddexp(0, eta)

    return eq.Likelihood(loglik, np.zeros(p))


def draw(rng, n, p, intercept=0.0):
    X = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    return {"X": X, "y": 1.0 * (rng.logistic(size=n) < intercept + X[:, 1:] @ np.linspace(-0.5, 0.8, p - 1))}


def by_statsmodels(data, counts):
    return sm.GLM(data["y"], data["X"], sm.families.Binomial(), freq_weights=counts).fit(tol=1e-13)


def assert_as_statsmodels(fit, data):
    expected = sm.Logit(data["y"], data["X"]).fit(disp=0, tol=1e-13, cov_type="HC0")
    assert_allclose(fit.params, expected.params, rtol=1e-10)
    assert_allclose(fit.bse, expected.bse, rtol=1e-7)


def test_a_rare_outcome_in_long_data(rng):
    data = draw(rng, 300_000, 3, -4.0)
    assert_as_statsmodels(logistic(3).fit(data), data)


@pytest.mark.parametrize("events", [3, 0])
def test_a_thin_cell_in_long_data_is_fitted_or_found_separated(events, rng):
    data = draw(rng, 300_000, 3)
    data["X"][:, 2], data["y"][:6] = np.arange(300_000) < 6, np.arange(6) < events
    if events:
        assert_as_statsmodels(logistic(3).fit(data), data)
    else:
        with pytest.raises(eq.ConvergenceError, match="separat"):
            logistic(3).fit(data)


CASES = {
    "plain": (lambda eta: eta, True),
    "cancels": (lambda eta: (eta + 1e6) - 1e6 * jnp.cos(0 * eta), False),
    "branches": (lambda eta: jax.lax.switch(0, [lambda: jnp.minimum(eta, 1e300), lambda: -eta]), True),
    "complex": (lambda eta: (eta * 1j).imag, True),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("case", CASES)
def test_a_wide_bootstrap_has_full_precision_whether_or_not_single_precision_serves(case, rng):
    through, serves = CASES[case]
    data = draw(rng, 5000, 8)
    fit = logistic(8, through).fit(data)
    boot = fit.bootstrap(800, seed=1)
    with jax.enable_x64(True):
        assert Refitter(fit._estimate, None, None)._can_use_float32 == serves
    for replicate in 0, 799:
        expected = by_statsmodels(data, boot.weights(replicate).to_numpy()).params
        assert_allclose((boot.draws.loc[replicate] - expected) / fit.bse, 0, atol=1e-7)
    assert_allclose((fit.bootstrap(50, seed=1).draws - boot.draws[:50]) / fit.bse, 0, atol=1e-7)

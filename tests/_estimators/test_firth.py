"""`firth()`: finite estimates under separation and monotone likelihood."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import remedy_data

import eqsolve as eq
from eqsolve import models

DATA = remedy_data()
LOGIT = models.GLM("event ~ x + z + rare", "binomial")


@pytest.mark.parametrize(("family", "outcome"), [("binomial", "event"), ("poisson", "count")])
def test_it_equals_brglm2_where_the_plain_fit_has_no_estimate_and_says_so(family, outcome, r_remedies):
    model, expected = models.GLM(f"{outcome} ~ x + z + rare", family), r_remedies[f"firth_{family}"]
    with pytest.raises(eq.ConvergenceError, match=r"firth\(\)"):
        model.fit(DATA)
    fit = model.firth().fit(DATA)
    assert_allclose([fit.params, fit.bse], [expected["coef"], expected["se"]], rtol=1e-6)
    assert fit.loglik == pytest.approx(expected["loglik"])


def test_a_table_of_counts_gets_a_half_in_each_cell():
    table = {"x": [0, 1], "events": [3, 0], "n": [10, 12]}
    fit = models.GLM("events ~ x", "binomial", trials="n").firth().fit(table)
    assert fit.params["x"] == pytest.approx(np.log((0.5 / 12.5) / (3.5 / 7.5)))


def maximised(objective, start):
    return optimize.minimize(
        lambda x: -objective(x), start, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}
    )


def test_intervals_and_tests_follow_the_penalised_profile():
    X, y = np.column_stack([np.ones(len(DATA)), DATA.rare]), DATA.event.to_numpy()

    def penalised(beta):
        risk = 1 / (1 + np.exp(-X @ beta))
        return stats.bernoulli.logpmf(y, risk).sum() + np.linalg.slogdet(X.T * risk * (1 - risk) @ X)[1] / 2

    fit = models.GLM("event ~ rare", "binomial").firth().fit(DATA)
    row, highest = fit.tidy().loc["rare"], penalised(fit.params.to_numpy())
    found = [
        2 * (highest + maximised(lambda x, slope=slope: penalised(np.append(x, slope)), [0.0]).fun)
        for slope in (row.lower, row.upper, 0)
    ]
    assert_allclose(stats.chi2.sf(found, 1), [0.05, 0.05, row.p_value], rtol=1e-5)
    assert_allclose(
        [*fit.profile_interval("rare"), fit.lr_test("rare").pvalue], row[["lower", "upper", "p_value"]], 1e-5
    )
    assert ".firth()" in fit.summary() and "profile" in fit.summary()
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()
    assert_allclose(
        np.log(fit.transform(lambda theta: jnp.exp(theta["rare"])).conf_int()), fit.conf_int()[1:], 1e-5
    )


def test_cox_under_monotone_likelihood_maximises_the_penalised_partial_likelihood():
    data, model = (
        DATA.assign(status=1 * (DATA["count"] > 0)).sort_values("time"),
        models.Cox("time ~ z + rare", "status"),
    )
    X = data[["z", "rare"]].to_numpy()

    def parts(beta):
        loglik, information = 0.0, np.zeros((2, 2))
        for at in np.flatnonzero(data.status):
            risks = np.exp(X[at:] @ beta)
            loglik += X[at] @ beta - np.log(risks.sum())
            information += np.cov(X[at:].T, aweights=risks, ddof=0) if len(risks) > 1 else 0
        return loglik, information

    with pytest.raises(eq.ConvergenceError, match=r"monotone.*firth\(\)"):
        model.fit(data)
    best = maximised(
        lambda beta: (found := parts(beta))[0] + np.linalg.slogdet(found[1])[1] / 2, [0.0, -1.0]
    ).x
    fit = model.firth().fit(data)
    assert_allclose(fit.params, best, rtol=1e-5)
    assert_allclose(fit.cov_params(), np.linalg.inv(parts(best)[1]), rtol=1e-4)
    with pytest.raises(eq.DataError, match="Survival curves need a fit without it"):
        fit.survival({"z": [0], "rare": [0]})


def test_the_penalty_is_on_the_scale_on_which_a_parameter_is_written():
    def exponential(theta, row):
        return jnp.log(theta["rate"]) - theta["rate"] * row["time"]

    # This is the unbiased estimate, whether or not the solver works on the log scale.
    for start in eq.positive(1.0), 1.0:
        fit = eq.Likelihood(exponential, {"rate": start}).firth().fit(DATA[:8])
        assert_allclose(fit.params, 7 / DATA.time[:8].sum())


def test_an_ordinal_outcome_of_two_levels_is_the_logistic_regression():
    found, expected = models.Ordinal("event ~ x + z + rare").firth().fit(DATA), LOGIT.firth().fit(DATA)
    assert_allclose([found.params[:3], found.bse[:3]], [expected.params[1:], expected.bse[1:]], rtol=1e-6)


def test_a_sandwich_that_is_too_small_is_warned_of():
    with pytest.warns(eq.EqsolveWarning, match="far too small for Firth"):
        fit = LOGIT.firth().fit(DATA, weights=np.full(len(DATA), 50.0))
    assert fit.cov_type == "HC0" and "far too small" in fit.summary()
    assert_allclose(fit.params, LOGIT.firth().fit(DATA).params)
    with pytest.warns(eq.EqsolveWarning, match="far too small for Firth"):
        assert "profile" not in LOGIT.firth().fit(DATA).with_covariance("HC3").summary().split("\n")[1]


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (models.GLM("y ~ x"), "dispersion"),
        (eq.Equations(lambda theta, row: row["y"] - theta, 0.0), "needs a true or a partial likelihood"),
        (models.GLM("event ~ z + I(2 * z)", "binomial"), "collinear"),
    ],
)
def test_what_has_no_penalty_says_why(estimator, message):
    with pytest.raises(eq.EqsolveError, match=message):
        estimator.firth().fit(DATA)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*failed")
def test_thin_cells_no_longer_fail_in_a_bootstrap_or_a_simulation():
    def generate(key, n):
        rare = 1.0 * (jnp.arange(n) < 12)
        return {"rare": rare, "y": 1.0 * (jax.random.uniform(key, (n,)) < jax.nn.sigmoid(1.5 * rare + 0.3))}

    model = models.GLM("y ~ rare", "binomial")
    study = eq.simulate(
        generate, {"plain": model, "firth": model.firth()}, {"rare": 1.5}, n=120, replicates=1000, seed=1
    )
    plain, firth = study.summary().itertuples()
    assert plain.failed > 100 and not firth.failed and 0.93 < firth.coverage < 0.98
    assert abs(firth.bias) < 0.1
    data = pd.DataFrame({"rare": [1] * 12 + [0] * 60, "y": [0] + [1] * 11 + [0, 1] * 30})
    assert model.fit(data).bootstrap(400, seed=1).failed > 100
    boot = model.firth().fit(data).bootstrap(400, seed=1)
    assert not boot.failed
    assert_allclose(
        boot.draws.loc[3], model.firth().fit(data, freq_weights=boot.weights(3)).params, atol=1e-6
    )

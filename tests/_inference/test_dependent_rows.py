"""Newey and West's standard errors, and the moving-block bootstrap."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.sandbox.regression.gmm import LinearIVGMM
from support import plain_fits, remedy_data

import eqsolve as eq
from eqsolve import models

DATA, LINEAR = remedy_data(), models.GLM("y ~ x + z + treated")
MEAN = eq.Equations(lambda theta, row: row["y"] - theta["mean"], {"mean": 0.0})


def series(rng, n):
    return {"y": lfilter([1], [1, -0.5], rng.normal(size=n + 20))[20:]}


def test_it_equals_rs_sandwich(r_remedies):
    assert_allclose(
        LINEAR.fit(DATA, cov_type="HAC", lags=4).cov_params(), r_remedies["newey_west"], rtol=1e-8
    )
    fit = models.GLM("count ~ x + z", "poisson").fit(DATA).with_covariance("HAC", lags=7)
    assert_allclose(fit.cov_params(), r_remedies["newey_west_poisson"], rtol=1e-6)
    assert "Newey-West (7 lags)" in fit.summary()


def test_no_lags_is_hc0_and_the_default_follows_the_length():
    assert_allclose(LINEAR.fit(DATA, cov_type="HAC", lags=0).bse, LINEAR.fit(DATA).bse)
    assert [MEAN.fit({"y": np.cos(np.arange(n))}, cov_type="HAC").lags for n in (99, 100, 1000)] == [3, 4, 6]


def test_a_row_that_is_left_out_keeps_its_place_in_time():
    y = DATA.y.where(DATA.index % 2 == 0)
    fit = MEAN.fit({"y": y}, missing="drop", cov_type="HAC", lags=1)
    assert_allclose(fit.bse, MEAN.fit({"y": y.dropna()}).bse)
    with jax.enable_x64(True):
        assert_allclose(MEAN.solver({"y": y}, missing="drop", cov_type="HAC", lags=1)().bse, fit.bse)


def test_differences_and_the_j_test_allow_for_the_lags(rng):
    data = pd.DataFrame({"y": series(rng, 400)["y"], "x": series(rng, 400)["y"]})
    other = eq.Equations(lambda theta, row: row["x"] - theta["mean"], {"mean": 0.0})
    fits = [each.using(cov_type="HAC", lags=5) for each in (MEAN, other)]
    found = eq.compare(a=fits[0].fit(data), b=fits[1].fit(data)).difference()
    assert_allclose(found.std_error, fits[0].fit({"y": data.y - data.x}).bse)
    gmm = eq.GMM(lambda theta, row: jnp.array([1, row["x"]]) * (row["y"] - theta), 0.0, method="iterated")
    peer = LinearIVGMM(data.y.to_numpy(), np.ones((400, 1)), np.column_stack([np.ones(400), data.x]))
    expected = peer.fit(maxiter=20, weights_method="hac", wargs={"maxlag": 5, "centered": False}).jval
    assert gmm.fit(data, cov_type="HAC", lags=5).j_test().statistic == pytest.approx(expected, rel=0.05)
    assert gmm.fit(data).j_test().statistic != pytest.approx(expected, rel=0.2)


def test_blocks_are_runs_of_rows_and_give_the_mean_the_circular_variance(rng):
    y = series(rng, 600)["y"]
    boot = MEAN.fit({"y": y}).bootstrap(4000, seed=1, scheme="block", length=10)
    means = np.convolve(np.append(y, y[:9]), np.full(10, 0.1), "valid")
    assert boot.bse.iloc[0] == pytest.approx(np.sqrt(means.var() / 60), rel=0.04)
    assert abs(boot.bias.iloc[0]) < 4 * boot.bse.iloc[0] / 4000**0.5
    weights = boot.weights(7).to_numpy()
    assert weights.sum() == 600 and boot.draws.loc[7].iloc[0] == pytest.approx(weights @ y / 600)
    is_drawn = np.roll(weights > 0, -np.argmin(weights))
    assert np.diff(np.flatnonzero(np.diff(is_drawn, append=False)))[::2].min() >= 10
    assert "Blocks of 10 rows" in boot.summary()


def test_a_fit_with_lags_is_resampled_in_blocks_whatever_the_chunks():
    fit = models.GLM("events ~ z", "binomial", trials="n").fit(
        DATA.assign(events=DATA.event + DATA.rare, n=3), cov_type="HAC", lags=3
    )
    boot = fit.bootstrap(100, seed=1)
    assert boot.scheme == "block" and "Blocks of 4 rows" in boot.summary()
    assert_allclose(fit.bootstrap(60, seed=1, length=4, chunk_size=16).draws, boot.draws[:60], atol=1e-6)
    assert_allclose(
        fit.refit(data=fit.data, cov_type="HC0", freq_weights=boot.weights(5).to_numpy()).params,
        boot.draws.loc[5],
        atol=1e-6,
    )
    with pytest.raises(eq.DataError, match="does not suit blocks"):
        boot.conf_int(method="bca")


@pytest.mark.filterwarnings("ignore:There are few clusters")
def test_what_cannot_be_a_series_says_why():
    for options, message in [
        ({"cov_type": "HAC", "cluster": "site"}, "does not apply with clusters"),
        ({"cov_type": "HAC", "survey": eq.Survey(ids="site")}, "does not follow this survey"),
        ({"lags": 3}, 'Add cov_type="HAC"'),
        ({"cov_type": "HAC", "lags": -1}, "at least 0"),
        ({"cov_type": "HAC", "lags": 200}, "far fewer lags"),
    ]:
        with pytest.raises(eq.DataError, match=message):
            LINEAR.fit(DATA, **options)
    for fitted, options, message in [
        ({"cluster": "site"}, {"scheme": "block"}, "does not apply with clusters"),
        ({}, {"scheme": "bayesian", "length": 5}, 'is for scheme="block"'),
        ({}, {"length": 103}, "nothing to resample"),
    ]:
        with pytest.raises(eq.DataError, match=message):
            LINEAR.fit(DATA, **fitted).bootstrap(10, **options)
    with pytest.warns(eq.EqsolveWarning, match="short for its lags"):
        LINEAR.fit(DATA, cov_type="HAC", lags=40)
    with pytest.warns(eq.EqsolveWarning, match="long for the series"):
        MEAN.fit(DATA).bootstrap(10, length=40)


@pytest.mark.slow
def test_both_mend_the_coverage_of_an_autoregression():
    estimators = {"plain": MEAN, "lags": MEAN.using(cov_type="HAC", lags=11)}
    with plain_fits() as redone:
        study = eq.simulate(
            series, estimators, {"mean": 0}, n=800, replicates=600, seed=1, bootstrap=100, interval="normal"
        )
    plain, mended = study.summary().itertuples()
    assert plain.coverage < 0.8 and plain.bootstrap_coverage < 0.8 and not redone
    assert mended.coverage > 0.9 and mended.bootstrap_coverage > 0.9
    assert study.estimates().query("estimator == 'lags'").std_error.iloc[4] == pytest.approx(
        estimators["lags"].fit(study.data(4)).bse.iloc[0]
    )

"""Intervals that invert the score test, or the likelihood-ratio test."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import remedy_data

import eqsolve as eq
from eqsolve import models
from eqsolve._inference.distributions import critical_table, interpolated_critical

DATA, CRITICAL = remedy_data(), stats.chi2.ppf(0.95, 1)
LOGIT = models.GLM("event ~ z + treated", "binomial")
RATIO = eq.Equations(lambda theta, row: row["y"] - theta["ratio"] * row["x"], {"ratio": 1.0})


def roots(first, second):
    """Where (Σ(first − t second))² is the critical value times Σ(first − t second)²."""
    pairs = (second, second), (first, -2 * second), (first, first)
    return np.sort(np.roots([a.sum() * b.sum() - CRITICAL * a @ b for a, b in pairs]))


def test_a_ratio_has_fiellers_interval_however_it_is_written():
    y, x = DATA.y.to_numpy(), DATA.x.to_numpy()
    assert_allclose(RATIO.fit(DATA).conf_int(method="score").iloc[0], roots(y, x), rtol=1e-7)
    means = eq.Equations(lambda theta, row: row[["y", "x"]] - theta, np.ones(2))
    ratio = means.fit(DATA).transform(lambda theta: theta[0] / theta[1])
    assert_allclose(ratio.conf_int(method="score").iloc[0], roots(y, x), rtol=1e-6)
    stacked = eq.stack(
        {"m": means}, eq.Equations(lambda theta, row: theta["m"][0] - theta["r"] * theta["m"][1], {"r": 1.0})
    )
    assert_allclose(stacked.fit(DATA).conf_int(method="score").loc["r"], roots(y, x), rtol=1e-7)


def instrumented(strength, violation=0.0):
    z, confounder, noise = np.random.default_rng(3).normal(size=(3, 300))
    z -= z.mean()
    # Whatever chance gave the instrument is taken out, so that its strength is as stated.
    confounder, noise = (each - z * (z @ each) / (z @ z) for each in (confounder, noise))
    x = strength * z + confounder
    return pd.DataFrame({"z": z, "x": x, "y": x + confounder + noise + violation * z})


TWO_STAGE = eq.Equations(
    lambda b, row: jnp.array([1, row["z"]]) * (row["y"] - b[0] - b[1] * row["x"]), [0, 0]
)


def anderson_rubin(data):
    return roots(*((data.z * (each - each.mean())).to_numpy() for each in (data.y, data.x)))


def test_an_instrument_has_the_anderson_rubin_set_whether_bounded_or_in_pieces_or_everything():
    strong, weak = instrumented(0.2), instrumented(0.05, 0.4)
    assert_allclose(TWO_STAGE.fit(strong).conf_int(method="score").iloc[1], anderson_rubin(strong), rtol=1e-6)
    with eq.collected_warnings() as messages:
        limits = TWO_STAGE.fit(weak).conf_int(method="score")
    below, above = anderson_rubin(weak)
    assert limits.iloc[1].tolist() == [-np.inf, np.inf]
    assert_allclose(limits.attrs["pieces"]["theta[1]"], [(-np.inf, below), (above, np.inf)], rtol=1e-6)
    assert any("in pieces" in each and f"{below:.4g}" in each for each in messages)
    useless = instrumented(0.02)
    assert np.iscomplexobj(anderson_rubin(useless))
    with pytest.warns(eq.EqsolveWarning, match="is unbounded"):
        fit = TWO_STAGE.fit(useless, interval="score")
        assert fit.conf_int().iloc[1].tolist() == [-np.inf, np.inf] and "is unbounded" in fit.summary()


def test_a_model_based_interval_of_a_share_is_wilsons():
    limits = models.GLM("rare ~ 1", "binomial").fit(DATA, cov_type="model").conf_int(0.1, method="score")
    expected = stats.binomtest(DATA.rare.sum(), len(DATA)).proportion_ci(0.9, "wilson")
    assert_allclose(1 / (1 + np.exp(-limits.iloc[0])), expected, rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": "site", "small_sample": True},
        pytest.param({"weights": "x", "cov_type": "HC1", "use_t": True}, marks=pytest.mark.slow),
        pytest.param(
            {"cluster": ["site", np.arange(len(DATA)) % 17], "cov_type": "HC1"}, marks=pytest.mark.slow
        ),
        pytest.param(
            {"cov_type": "HAC", "lags": 3, "freq_weights": np.arange(len(DATA)) % 3}, marks=pytest.mark.slow
        ),
        pytest.param(
            {"survey": eq.Survey(ids="site", weights="time"), "domain": "x > 0.3"}, marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:There are few clusters")
def test_the_limits_and_p_values_are_those_of_score_test(options):
    fit = models.GLM("event ~ z", "binomial").fit(DATA, interval="score", **options)
    table = fit.tidy(0.2)
    for label, row in table.iterrows():
        found = [fit.score_test(label, value).pvalue for value in (row.lower, row.upper, 0)]
        assert_allclose(found, [0.2, 0.2, row.p_value], rtol=1e-5)
    assert (np.sign(table.statistic) == np.sign(table.estimate)).all()
    assert_allclose(np.log(fit.ratios(0.2).loc["z", ["lower", "upper"]]), table.loc["z", ["lower", "upper"]])
    assert fit.conf_int(method="wald").equals(fit.refit(interval="wald").conf_int())


def test_raw_units_held_parameters_and_constraints():
    def limits(origin):
        formula, data = "event ~ x + I(x**2) + treated", DATA.assign(x=DATA.z + origin)
        return models.GLM(formula, "binomial").fit(data, fixed={"treated": 0.5}).conf_int(method="score")

    assert_allclose(limits(2000).iloc[2:], limits(0).iloc[2:], rtol=1e-5)
    assert limits(0).loc["treated"].tolist() == [0.5, 0.5]
    mean = eq.Equations(lambda theta, row: row["x"] - theta["mean"], {"mean": eq.positive(1)})
    assert_allclose(
        mean.fit(DATA).conf_int(method="score").iloc[0], roots(DATA.x.to_numpy(), np.ones(len(DATA)))
    )
    with pytest.warns(eq.EqsolveWarning, match="is unbounded"):
        assert mean.fit(DATA[:3], interval="score").conf_int().iloc[0].tolist() == [0, np.inf]


@pytest.mark.parametrize("estimator", [LOGIT, pytest.param(models.GLM("y ~ x"), marks=pytest.mark.slow)])
def test_profile_intervals_are_those_of_the_careful_solver(estimator):
    fit = estimator.fit(DATA, interval="profile")
    assert_allclose(fit.conf_int(), list(map(fit.profile_interval, fit.labels)), rtol=1e-6)
    assert_allclose(fit.tidy().p_value, [fit.lr_test(label).pvalue for label in fit.labels], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:An estimate is on the bound")
def test_each_refusal_gives_its_reason():
    bounded = eq.Likelihood(
        lambda theta, row: -((row["y"] + theta["v"]) ** 2) / 2, {"v": eq.positive(1)}
    ).fit(DATA)
    for fit, reason in [
        (models.Quantile("y ~ z").fit(DATA), "a step"),
        (bounded, "on the bound"),
        (RATIO.fit(DATA, cov_type="jackknife"), "jackknife"),
    ]:
        with pytest.raises(eq.DataError, match=reason):
            fit.conf_int(method="score")
    assert_allclose(bounded.conf_int(method="profile").iloc[0], bounded.profile_interval("v"))
    with pytest.raises(eq.DataError, match="a step"):
        eq.simulate(
            lambda rng, n: {"y": rng.normal(size=n)},
            {"q": models.Quantile("y ~ 1").using(interval="score")},
            None,
            n=50,
            replicates=2,
        )
    with pytest.raises(eq.DataError, match="needs a true likelihood"):
        RATIO.fit(DATA, interval="profile")
    with pytest.raises(eq.DataError, match="Simultaneous bands are Wald's"):
        RATIO.fit(DATA).conf_int(method="score", simultaneous=True)
    with pytest.raises(eq.DataError, match="Did you mean 'score'"):
        RATIO.fit(DATA, interval="scores")


def test_equations_out_of_order_are_named():
    swapped = eq.Equations(lambda theta, row: row[["y", "x"]] - theta[::-1], np.ones(2))
    with pytest.raises(eq.DataError, match="Return the equations in the order of init"):
        swapped.fit(DATA).conf_int(method="score")


@pytest.mark.parametrize("alpha", [1e-4, 0.05, 0.5])
def test_a_batchs_critical_values_are_students(alpha):
    degrees = np.array([1, 1.3, 2.5, 11, 400, 1e9])
    with jax.enable_x64(True):
        found = interpolated_critical(critical_table(alpha), jnp.asarray(degrees))
    assert_allclose(found, stats.t.isf(alpha / 2, degrees), rtol=1e-8)


@pytest.mark.slow
def test_with_a_weak_instrument_the_sets_hold_and_agree_with_the_test():
    def generate(key, n):
        z, confounder, noise = jax.random.normal(key, (3, n))
        return {"z": z, "x": (x := 0.06 * z + confounder), "y": x + confounder + 0.2 * noise}

    estimators, test = (
        {"wald": TWO_STAGE, "score": TWO_STAGE.using(interval="score")},
        eq.ScoreTest("theta[1]", 1),
    )
    study = eq.simulate(
        generate, estimators, {"theta[1]": 1}, n=200, replicates=1000, seed=1, tests={"t": test}
    )
    rows = study.estimates().query("estimator == 'score' and parameter == 'theta[1]'")
    rejects, covers = study._store.arrays[0]["tests1"][:, 0] <= 0.05, rows.lower.le(1) & rows.upper.ge(1)
    is_whole = rows.warning.isna().to_numpy()
    assert (covers.to_numpy() != rejects)[is_whole].all() and 50 < is_whole.sum() < 500
    assert study.summary().coverage.iloc[0] < 0.9 and 0.03 < rejects.mean() < 0.07
    assert study.summary().width.iloc[1] == np.inf


@pytest.mark.slow
def test_many_fits_have_the_plain_fits_intervals_at_any_level():
    data = pd.concat([DATA.assign(group=at, z=DATA.z + np.cos(at * DATA.index)) for at in range(32)])
    fits = models.GLM("event ~ z", "binomial").fit_each(data, by="group", interval="score")
    for alpha in 0.05, 0.2:
        pd.testing.assert_frame_equal(fits.tidy(alpha).loc[7], fits[7].tidy(alpha), rtol=1e-5)

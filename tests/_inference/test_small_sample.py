"""`small_sample=True`: HC2 with Satterthwaite's degrees of freedom."""

import pickle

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

DATA = remedy_data()
LINEAR, SLOPES = models.GLM("y ~ x + z + treated"), ["x", "z", "treated"]
BY_HAND = eq.Equations(
    lambda theta, row: row["X"] * (row["y"] - row["X"] @ theta["beta"]),
    {"beta": eq.coefficients("X")},
    columns={"X": "x + z + treated"},
)


def joint(fit, labels):
    test = fit.wald_test(labels)
    return test.statistic, test.df_denom, test.pvalue


@pytest.mark.parametrize("estimator", [LINEAR, BY_HAND])
@pytest.mark.parametrize(("case", "options"), [("subjects", {}), ("clusters", {"cluster": "site"})])
def test_least_squares_equals_clubsandwich(estimator, case, options, r_remedies):
    fit, expected = estimator.fit(DATA, small_sample=True, **options), r_remedies[case]
    assert_allclose([fit.bse, fit.df, fit.pvalues], [expected[each] for each in ("se", "df", "p")], rtol=1e-6)
    assert_allclose(joint(fit, SLOPES), expected["joint"], rtol=1e-6)
    contrast = fit.transform(lambda theta: theta["x"] - 2 * theta["z"]).tidy()
    assert_allclose(contrast[["df", "lower", "upper"]].iloc[0], expected["contrast"], rtol=1e-6)
    assert fit.tidy().equals(
        estimator.fit(DATA, cov_type="HC2", use_t=True, **options).with_covariance(small_sample=True).tidy()
    )


@pytest.mark.filterwarnings("ignore:There is no HC2", "ignore:There are too few clusters")
def test_so_does_a_fit_with_a_dummy_for_each_cluster(r_remedies):
    fit, expected = (
        models.GLM("y ~ x + z + C(site)").fit(DATA, cluster="site", small_sample=True),
        r_remedies["fixed_effects"],
    )
    assert_allclose([fit.bse[1:3], fit.df[1:3]], [expected["se"][1:3], expected["df"][1:3]], rtol=1e-6)
    assert_allclose(joint(fit, ["x", "z"]), expected["joint"], rtol=1e-6)


def test_a_logistic_regression_is_near_clubsandwich_which_takes_another_square_root(r_remedies):
    fit = models.GLM("event ~ x + z + treated", "binomial").fit(DATA, cluster="site", small_sample=True)
    assert_allclose([fit.bse, fit.df], [r_remedies["logistic"][each] for each in ("se", "df")], rtol=0.005)


@pytest.mark.parametrize("estimator", [lambda terms: models.GLM(f"y ~ {terms}"), "by hand"])
def test_raw_units_change_nothing(estimator):
    def fitted(data):
        if callable(estimator):
            return estimator("z + x + I(x**2)").fit(data, small_sample=True, cluster="site")
        own = eq.Equations(BY_HAND._function, BY_HAND._init, columns={"X": "z + x + I(x**2)"})
        return own.fit(data, small_sample=True, cluster="site")

    found, expected = (fitted(DATA.assign(x=DATA.x + origin)).tidy().iloc[[1, 3]] for origin in (5000, 0))
    assert_allclose(found, expected, rtol=1e-5)


def test_a_mean_has_students_interval():
    fit = eq.Equations(lambda theta, row: row["y"] - theta["mean"], {"mean": 0}).fit(
        DATA[:7], small_sample=True
    )
    assert_allclose(fit.conf_int().iloc[0], stats.ttest_1samp(DATA.y[:7], 0).confidence_interval())


def test_predictions_effects_and_bands_have_the_degrees_of_their_contrasts():
    fit = LINEAR.fit(DATA, cluster="site", small_sample=True)
    columns = ["estimate", "std_error", "lower", "upper", "df"]
    predicted = fit.predict({"x": [0, 2], "z": [0, 0], "treated": [0, 1]})
    by_hand = fit.transform(
        lambda theta: {"a": theta["Intercept"], "b": theta["beta"] @ jnp.array([1, 2, 0, 1.0])}
    )
    assert_allclose(predicted[columns], by_hand.tidy()[columns])
    assert_allclose(fit.marginal_effects()[columns], fit.tidy().loc[SLOPES, columns], rtol=1e-6)
    assert (fit.conf_int(simultaneous=True).upper > fit.conf_int().upper).all()
    assert fit.score_test("x").df_denom == pytest.approx(fit.df["x"])
    assert "small-sample" in fit.summary() and pickle.loads(pickle.dumps(fit)).tidy().equals(fit.tidy())


def difference_of_means(theta, row, sample):
    mean = lambda level: sample.mean(lambda o: o["y"], where=lambda o: o["rare"] == level)  # noqa: E731
    return mean(1) - mean(0) - theta["difference"]


@pytest.mark.parametrize("counts", [None, 1 + np.arange(len(DATA)) % 3])
def test_the_leverage_in_an_average_is_that_of_a_regression_on_its_cells(counts):
    estimator = eq.Equations(difference_of_means, {"difference": 0})
    found, expected = (
        each.fit(DATA, small_sample=True, freq_weights=counts).tidy().iloc[-1]
        for each in (estimator, models.GLM("y ~ rare"))
    )
    assert found.std_error == pytest.approx(expected.std_error, rel=1e-8)
    assert found.std_error > 1.02 * estimator.fit(DATA, cov_type="HC2", freq_weights=counts).bse.iloc[0]
    assert 0.5 < found.df / expected.df < 2


def test_a_leverage_above_one_counts_by_its_distance_from_one():
    x, y = np.append(np.cos(np.arange(29)) / 2 - 0.1, 9.0), np.sin(np.arange(30))
    ratio = eq.Equations(lambda theta, row: row[["y", "x"]] - theta * jnp.array([row["x"], 1.0]), np.zeros(2))
    leverage, residuals = x / x.sum(), y - x * y.sum() / x.sum()
    assert leverage.max() > 1.2
    fit = ratio.fit({"x": x, "y": y}, small_sample=True)
    assert_allclose(fit.bse, [np.sqrt(residuals**2 @ (1 / abs(1 - leverage))) / x.sum(), stats.sem(x)])
    with pytest.raises(eq.DataError, match=r"leverage above 1\. Use small_sample=True"):
        fit.with_covariance("HC2")


def test_a_total_has_the_unbiased_variance():
    total = eq.Equations(lambda theta, row, sample: sample.total(lambda o: o["y"]) - theta["sum"], {"sum": 0})
    assert_allclose(total.fit(DATA, small_sample=True).bse, np.sqrt(len(DATA) * DATA.y.var()))


def test_the_degrees_of_a_weighted_mean_are_those_of_its_quadratic_form(rng):
    weights, y = rng.lognormal(size=15), rng.normal(size=15)
    fit = models.GLM("y ~ 1").fit({"y": y}, weights=weights, small_sample=True)
    shares = weights / weights.sum()
    maker = (shares / np.sqrt(1 - shares))[:, None] * (np.eye(15) - shares)
    values = np.linalg.eigvalsh(maker @ maker.T)
    assert_allclose(
        [fit.bse.iloc[0], fit.df.iloc[0]], [np.linalg.norm(maker @ y), values.sum() ** 2 / (values @ values)]
    )


def test_a_part_of_a_stack_keeps_its_degrees_and_two_means_have_about_welchs():
    stacked = eq.stack(line=LINEAR, other=models.GLM("event ~ z", "binomial")).fit(DATA, small_sample=True)
    assert_allclose(stacked.df[:4], LINEAR.fit(DATA, small_sample=True).df)
    means = {name: models.GLM("y ~ 1").among(f"rare == {at}") for at, name in enumerate("ab")}
    found = eq.stack(**means).fit(DATA, small_sample=True).transform(lambda theta: theta["b"] - theta["a"])
    welch = stats.ttest_ind(DATA.y[DATA.rare == 1], DATA.y[DATA.rare == 0], equal_var=False)
    assert found.tvalues.iloc[0] == pytest.approx(welch.statistic)
    assert 0.7 < found.df.iloc[0] / welch.df <= 1.05


def test_pooling_and_many_fits_keep_each_parameters_degrees():
    fits = [
        LINEAR.fit(DATA.assign(y=DATA.y + 1e-6 * np.cos(at * DATA.index)), small_sample=True) for at in (1, 2)
    ]
    df = fits[0].df
    assert_allclose(eq.pool(fits).df, df * (df + 1) / (df + 3), rtol=1e-6)
    each = LINEAR.fit_each(DATA.assign(a=DATA.y, b=DATA.time), columns={"y": ["a", "b"]}, small_sample=True)
    pd.testing.assert_frame_equal(each.tidy().loc["a"], LINEAR.fit(DATA, small_sample=True).tidy())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survey": eq.Survey(ids="site")}, "does not apply to a survey"),
        ({"cov_type": "HC3"}, "Leave out cov_type="),
        ({"use_t": False}, "degrees of freedom of its own"),
    ],
)
def test_what_it_cannot_be_combined_with(options, message):
    with pytest.raises(eq.DataError, match=message):
        LINEAR.fit(DATA, small_sample=True, **options)


def test_a_later_choice_of_covariance_replaces_an_earlier_one():
    assert not LINEAR.using(small_sample=True).fit(DATA, cov_type="HC3").small_sample
    assert LINEAR.using(cov_type="HAC", lags=2).fit(DATA, small_sample=True).cov_type == "HC2"
    fit = LINEAR.fit(DATA, small_sample=True)
    assert fit.refit(fixed={"z": 0}).small_sample and fit.refit(cov_type="HC3").df_resid is None
    assert fit.with_covariance().tidy().equals(LINEAR.fit(DATA).tidy())


@pytest.mark.filterwarnings("ignore:There are few clusters")
def test_a_joint_test_of_more_than_the_clusters_can_bear_is_refused():
    fit = models.GLM("y ~ bs(x, df=8)").fit(DATA, cluster="site", small_sample=True)
    with pytest.raises(eq.DataError, match=r"needs more than the .* degrees of freedom"):
        fit.wald_test("bs(x, df=8)")


@pytest.mark.slow
def test_a_thin_cell_in_an_average_is_covered():
    def generate(key, n):
        rare = 1.0 * (jnp.arange(n) < 6)
        return {"rare": rare, "y": jax.random.normal(key, (n,)) * (1 + rare)}

    plain = eq.Equations(difference_of_means, {"difference": 0})
    estimators = {"plain": plain, "mended": plain.using(small_sample=True)}
    coverage = (
        eq.simulate(generate, estimators, {"difference": 0}, n=100, replicates=2000, seed=1)
        .summary()
        .coverage
    )
    assert coverage.iloc[0] < 0.89 and 0.92 < coverage.iloc[1] < 0.98

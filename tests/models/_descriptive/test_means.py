"""`Means` and `Totals`, against R's survey and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from survey_data import DESIGNS, NHANES, ONE_STAGE, assert_equals_r, sample

import eqsolve as eq
from eqsolve.models import Means, Totals

pytestmark = pytest.mark.filterwarnings("ignore:.*(few|degrees of freedom):eqsolve.EqsolveWarning")


@pytest.mark.parametrize("design", DESIGNS)
def test_groups_and_their_covariance_equal_svyby(design, r_tables):
    survey, expected = eq.Survey(**DESIGNS[design]), r_tables[design]
    for model, name in (Means, "means"), (Totals, "totals"):
        fit = model("level", by="block").fit(sample(), survey=survey)
        assert fit.labels == ("level[block=0]", "level[block=1]", "level[block=2]")
        assert_equals_r(fit, expected[name])
        assert_allclose(fit.cov_params(), expected[name]["cov"], rtol=1e-6)
    assert_equals_r(Totals("C(block)").fit(sample(), survey=survey, domain="part"), expected["counts"])


@pytest.mark.parametrize("design", DESIGNS)
def test_design_effects_and_a_proportions_limits_equal_r(design, r_tables):
    survey, expected = eq.Survey(**DESIGNS[design]), r_tables[design]
    means, total = (
        each.fit(sample(), survey=survey) for each in (Means("level + C(block)"), Totals("level"))
    )
    found = [
        *means.design_effects(),
        *total.design_effects(),
        means.design_effects(replacement=True)["level"],
    ]
    assert_allclose(found, expected["deff"], rtol=1e-6)
    assert_allclose(Means("y").fit(sample(), survey=survey).conf_int().loc["y"], expected["limits"], 1e-6)


def test_sixteen_means_keep_the_designs_degrees_of_freedom(shared_csv, r_tables):
    data, expected = shared_csv("survey/nhanes.csv"), r_tables["nhanes"]
    fit = Means("HI_CHOL", by=["agecat", "race"]).fit(data, survey=NHANES, missing="drop")
    assert_equals_r(fit, expected["means"])
    assert fit.df_resid == expected["df"] == 16
    assert (fit.conf_int().lower > 0).all()


def test_without_a_design_they_are_the_plain_formulas():
    data = sample()
    fit, groups = Means("level", by="b").fit(data), data.groupby("b")["level"]
    assert_allclose(fit.params, groups.mean())
    assert_allclose(fit.bse, groups.std(ddof=0) / groups.size() ** 0.5)
    welch = stats.ttest_ind(*(values for _, values in groups), equal_var=False)
    small = fit.with_covariance(small_sample=True).wald_test("`level[b=0]` = `level[b=1]`")
    assert small.statistic == pytest.approx(welch.statistic**2)


def test_every_interval_of_a_rare_proportion_is_within_0_and_1():
    data = pd.DataFrame({"y": 1 * (np.arange(60) < 2), "x": np.arange(60) / 6000 - 0.004})
    fit = Means("y + x").fit(data)
    boot = fit.bootstrap(200, seed=1)
    tables = [
        fit.conf_int(),
        fit.conf_int(simultaneous=True),
        fit.conf_int(method="score"),
        eq.pool([fit, fit.refit(data=data.assign(y=1 * (np.arange(60) < 3)))]).conf_int(),
        Means("y + x").fit_each(data.assign(site=1), by="site").tidy().loc[1],
        *(boot.conf_int(method=each) for each in ("normal", "basic", "percentile")),
    ]
    assert fit.params["y"] < 1.96 * fit.bse["y"]
    assert all(0 <= each.lower["y"] < 1 / 30 < each.upper["y"] < 1 for each in tables)
    assert_allclose(tables[4][["lower", "upper"]], tables[0])
    assert_allclose(tables[0].loc["x"].mean(), data.x.mean())


def test_a_group_with_no_event_has_a_proportion_of_zero():
    data = sample().assign(y=lambda each: each.y * (each.block < 2))
    with pytest.warns(eq.EqsolveWarning, match=r"standard error of y\[block=2\] is zero"):
        table = Means("y", by="block").fit(data, survey=eq.Survey(**ONE_STAGE)).tidy()
    assert_allclose(table.loc["y[block=2]", ["estimate", "lower", "upper"]], 0, atol=1e-12)


def test_a_total_in_two_phases_is_the_weighted_sum():
    data = sample().assign(level=lambda each: each.level.where(each.part))
    fit = eq.models.TwoPhase(Totals("level"), strata=["b"], method="ipw").fit(data, weights="w")
    seen = data.w * data.part
    weights = seen * data.w.groupby(data.b).transform("sum") / seen.groupby(data.b).transform("sum")
    assert_allclose(fit.params, (weights * data.level).sum())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Means("y ~ x"), "no outcome"),
        (lambda: Means("1").fit(sample()), "no variable"),
        (lambda: Means("gappy").fit(sample()), "gappy"),
        (lambda: Means("level", by="sex").fit(sample()), "sex"),
        (lambda: Means("level").fit(sample()).design_effects(), "replacement=True"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(eq.DataError, match=message):
        make()

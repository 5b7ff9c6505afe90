"""A Cox model's test of proportional hazards and its standardised curves, against R's survival."""

import jax
import numpy as np
import pytest
from cohort_data import cohort, r_results
from numpy.testing import assert_allclose

import eqsolve as eq
from eqsolve.models import GLM, Cox, TwoPhase

pytestmark = pytest.mark.filterwarnings("ignore:.*few:eqsolve.EqsolveWarning")
R, DATA, TIMES = r_results(), cohort(), [2, 5, 9]
MODEL = Cox("time ~ arm + x + C(grade)", "dead")


@pytest.mark.parametrize("transform", ["km", "identity", "log"])
def test_ph_test_equals_cox_zph(transform):
    table = MODEL.fit(DATA, cov_type="model").ph_test(transform)
    assert list(table.index) == ["arm", "x", "C(grade)", "GLOBAL"]
    assert_allclose(table, R["zph"][transform], rtol=1e-5)


def test_ph_test_with_late_entry_and_strata():
    fit = Cox("time ~ x + C(grade)", "dead", "entry", "arm", "breslow").fit(DATA, cov_type="model")
    assert_allclose(fit.ph_test(), R["zph"]["late"], rtol=1e-5)


@pytest.mark.parametrize("firth", [False, True])
def test_a_robust_or_penalised_ph_test_is_the_score_test_on_split_follow_up(firth):
    def fit(model, data, **options):
        return model.firth().fit(data) if firth else model.fit(data, weights="w", **options)

    data = DATA.assign(time=np.ceil(DATA.time / 4), id=DATA.index)
    split = data.loc[data.index.repeat(data.time)].assign(stop=lambda each: each.groupby("id").cumcount() + 1)
    split = split.assign(dead=split.dead * (split.stop == split.time), start=split.stop - 1)
    whole = fit(Cox("stop ~ x + x:stop_", "dead", "start"), split.assign(stop_=split.stop), cluster="id")
    found = fit(Cox("time ~ x", "dead"), data).ph_test("identity")
    assert_allclose(found.statistic, whole.score_test("x:stop_").statistic, rtol=1e-6)


def test_schoenfeld_residuals_equal_r_and_are_drawn():
    fit = MODEL.fit(DATA)
    for name, scaled in ("schoenfeld", False), ("scaled", True):
        table = fit.schoenfeld_residuals(scaled=scaled)
        assert_allclose(table.index.to_numpy() @ table**2, R[name], rtol=1e-6)
    weighted = MODEL.fit(DATA, weights="w")
    table = weighted.schoenfeld_residuals()
    assert_allclose(np.average(table, 0, table.attrs["weights"]), weighted.params, atol=1e-7)
    points, level, trend = eq.plots.schoenfeld(fit, "x").lines
    assert len(points.get_xdata()) == DATA.dead.sum() and level.get_ydata()[0] == fit.params["x"]
    assert trend.get_ydata()[0] > fit.params["x"]


@pytest.mark.parametrize("options", [{"weights": "k"}, {"weights": "k", "cluster": "site"}])
def test_weights_scale_the_schoenfeld_residuals_as_repeated_rows_do(options):
    data, model = (
        DATA.assign(k=1 + DATA.index % 3, site=DATA.index % 40),
        Cox("time ~ arm + x", "dead", ties="breslow"),
    )
    fit, repeated = model.fit(data, **options), model.fit(data, freq_weights="k", cov_type="model")
    assert_allclose(fit.inverse_information(), repeated.cov_params())
    assert_allclose(fit.schoenfeld_residuals(), repeated.schoenfeld_residuals())


def test_only_one_likelihood_has_an_information():
    with pytest.raises(eq.DataError, match="one Likelihood"):
        eq.models.Means("x").fit(DATA).inverse_information()


def test_standardised_curves_equal_the_mean_of_survfits():
    margins = MODEL.fit(DATA).margins("arm", times=TIMES)
    assert margins.labels[1] == "arm[0][time=5]"
    assert_allclose(margins.params, R["standardised"], rtol=1e-6)
    assert_allclose(margins.curves().loc["arm[1]"].estimate, margins.params[3:])
    assert len(eq.plots.survival(margins).lines) == 2
    with pytest.raises(eq.DataError, match="beyond follow-up"):
        MODEL.fit(DATA).margins("arm", times=50)
    with pytest.raises(eq.DataError, match="Cox model"):
        GLM("time ~ arm").fit(DATA).margins("arm", times=5)


def test_standardised_curves_use_each_subjects_stratum():
    fit = Cox("time ~ arm + x", "dead", strata="grade").fit(DATA, weights="w")
    curves = fit.survival(DATA.assign(arm=1), TIMES).estimate.to_numpy().reshape(-1, 3)
    margins, nudge = fit.margins({"arm": 1}, times=TIMES), 1e-4 * np.cos(DATA.index.to_numpy())
    assert_allclose(margins.params, np.average(curves, 0, DATA.w))
    above, below = (margins.refit(weights=DATA.w * (1 + side * nudge)).params for side in (1, -1))
    assert_allclose((above - below) / 2, nudge @ margins.influence() / len(DATA), atol=1e-10)
    assert fit.margins().labels[0].startswith("mean[time=")


def test_a_stack_that_reports_it_has_its_ratios_curves_and_tests():
    def inverse_chance(theta, row):
        return 1 / jax.nn.sigmoid((2 * row["arm"] - 1) * row["chance.X"] @ theta["chance"])

    cox = Cox("time ~ arm", "dead").weighted_by(inverse_chance)
    fit = eq.stack({"chance": GLM("arm ~ x", "binomial")}, cox, report=cox).fit(DATA)
    known = Cox("time ~ arm", "dead").fit(DATA, weights=fit.main_part.weights.to_numpy())
    assert_allclose(fit.hazard_ratios().hazard_ratio, known.hazard_ratios().hazard_ratio)
    assert eq.results_table(fit).attrs["note"].startswith("Hazard ratio")
    curves = fit.survival({"arm": [0, 1]}, TIMES)
    assert_allclose(curves.estimate, known.survival({"arm": [0, 1]}, TIMES).estimate)
    assert_allclose(fit.margins("arm", times=TIMES).tidy().iloc[:, :2], curves.iloc[:, :2], rtol=1e-6)
    given = Cox("time ~ arm", "dead").weighted_by(lambda theta, row: row["w"])
    stacked = eq.stack({"chance": GLM("arm ~ x", "binomial")}, given, report=given).fit(DATA)
    assert_allclose(stacked.ph_test(), Cox("time ~ arm", "dead").fit(DATA, weights="w").ph_test(), rtol=1e-6)
    assert_allclose(fit.schoenfeld_residuals(), known.schoenfeld_residuals())


def test_two_phases_have_standardised_curves():
    data = DATA.assign(x=DATA.x.where((DATA.dead == 1) | (DATA.index % 2 == 0)))
    weights = data.x.notna() / data.x.notna().groupby(data.dead).transform("mean")
    found = TwoPhase(MODEL, strata=["dead"], method="ipw").fit(data).margins("arm", times=TIMES)
    assert_allclose(found.params, MODEL.fit(DATA, weights=weights).margins("arm", times=TIMES).params)

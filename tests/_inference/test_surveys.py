"""Surveys where they cross other features, against closed forms and equivalent fits."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import mean_of
from survey_data import BRR, FAY, LOGIT, ONE_STAGE, THREE_STAGES, TOTAL, WITH_FAY, sample

import eqsolve as eq
from eqsolve import models

DESIGN, MEAN = eq.Survey(**ONE_STAGE), mean_of("level")


def variance_of_total(values, data):
    """The textbook's, for `DESIGN`. Rows that `values` lacks count as 0."""
    totals = values.reindex(data.index, fill_value=0).groupby([data.region, data.psu]).sum()
    return sum(len(each) * np.cov(each.to_numpy().T) for _, each in totals.groupby("region"))


def assert_same(found, expected):
    assert_allclose(found.tidy(), expected.tidy(), rtol=1e-6)
    assert found.df_resid == expected.df_resid


def test_the_variance_is_that_of_the_total_influence():
    data = sample().assign(x=lambda data: data.x.where(data.gappy.notna()))
    for estimator in TOTAL, models.MissingCovariateLogit("y ~ x", ["b"], "ipw"):
        fit = estimator.fit(data, survey=DESIGN, domain="part")
        assert_allclose(fit.cov_params(), variance_of_total(fit.influence() / fit.nobs, data), rtol=1e-9)


def test_every_way_to_leave_rows_out_keeps_the_design():
    data = sample()
    expected = LOGIT.fit(data, survey=DESIGN, domain="part")
    gappy = data.assign(x=data.x.where(data.part))
    assert_same(LOGIT.fit(gappy, survey=DESIGN, domain="part"), expected)
    assert_same(LOGIT.fit(gappy, survey=DESIGN, missing="drop"), expected)
    assert_same(LOGIT.among("part").fit(data, survey=DESIGN), expected)
    assert_same(LOGIT.fit(data.assign(w=data.w * data.part), survey=DESIGN), expected)
    assert_same(MEAN.fit(data, survey=DESIGN, domain="part").refit(LOGIT), expected)
    assert_same(expected.refit(data=expected.data), expected)
    assert_same(LOGIT.fit(data).refit(survey=DESIGN, domain="part"), expected)
    stacked = eq.stack(part=LOGIT.among("part"), everybody=MEAN).fit(data, survey=DESIGN)
    assert_allclose(stacked.bse[:3], expected.bse)


def test_a_refit_on_the_rows_in_use_cannot_change_the_design():
    fit = MEAN.fit(sample(), survey=DESIGN, domain="part")
    with pytest.raises(eq.DataError, match="only the rows in use"):
        fit.refit(LOGIT, domain="b")
    with pytest.raises(eq.DataError, match="Give refit the rows of"):
        fit.refit(data=sample())
    with pytest.raises(eq.DataError, match="only the rows in use"):
        MEAN.among("part").fit(sample()).refit(LOGIT.using(survey=DESIGN))


def test_the_usual_covariance_follows_the_design():
    fit = MEAN.fit(sample(), survey=DESIGN).refit(survey=eq.Survey(**WITH_FAY))
    assert (fit.cov_type, fit.df_resid) == ("replicate", 7)
    assert fit.with_covariance(use_t=False).cov_type == "replicate"
    assert fit.with_covariance("HC0").df_resid == 7
    assert (fit.refit(survey=None).cov_type, fit.refit(survey=None).df_resid) == ("HC0", None)


@pytest.mark.parametrize("design", [ONE_STAGE, {"strata": "region", "fpc": "N"}])
@pytest.mark.parametrize("cov_type", ["HC0", "jackknife"])
def test_counts_are_repeated_rows(design, cov_type):
    data, mean = sample(), MEAN.using(survey=eq.Survey(**design), cov_type=cov_type, domain="part")
    # A cluster of rows that count nobody was not sampled.
    counts = np.arange(len(data)) % 3 * ((data.region != 5) | (data.psu != 0))
    assert_same(mean.fit(data, freq_weights=counts), mean.fit(data.loc[data.index.repeat(counts)]))


@pytest.mark.parametrize("design", [{"weights": "w", "strata": "region"}, ONE_STAGE])
def test_the_trials_of_a_row_are_sampled_together(design):
    data = sample().assign(trials=lambda data: 2 + data.b, events=lambda data: data.y + data.b * data.part)
    found = models.GLM("events ~ x", "binomial", trials="trials").fit(data, survey=eq.Survey(**design))
    shares = data.assign(share=data.events / data.trials, w=data.w * data.trials)
    assert_same(found, models.GLM("share ~ x", "binomial").fit(shares, survey=eq.Survey(**design)))


def test_units_are_what_was_sampled():
    data = sample().assign(household=lambda data: data.groupby(["region", "psu", "block"]).ngroup(), N=12)
    by_unit = eq.Equations(
        lambda theta, row: row.present @ (row["level"] - theta["mean"]), {"mean": 0.0}, unit="household"
    )
    design = {"strata": "region", "fpc": "N1"}
    data = data.assign(N1=20 + data.region)
    expected = MEAN.fit(data, survey=eq.Survey(**design, ids="household"), domain="part")
    assert_same(by_unit.fit(data, survey=eq.Survey(**design), domain="part"), expected)
    with pytest.raises(eq.DataError, match="household=0 has records in several"):
        by_unit.fit(data, survey=eq.Survey(ids="row"))


def test_merged_rows_keep_their_own_clusters_and_replicates():
    data = pd.concat([sample()] * 12, ignore_index=True).assign(level=lambda data: data.y)
    data = data.assign(**data[BRR].div(data.w, axis=0), w=1.0)
    fit = MEAN.fit(data, survey=DESIGN)
    assert fit._estimate.problem.row_of is not None
    assert_allclose(fit.bse**2, variance_of_total((data.y - data.y.mean()) / len(data), data))
    means = data.y @ data[BRR] / data[BRR].sum()
    replicated = MEAN.fit(data, survey=eq.Survey(replicate_weights=BRR, scale=1 / 16))
    assert_allclose(replicated.bse**2, ((means - data.y.mean()) ** 2).mean(), rtol=1e-6)


@pytest.mark.slow
def test_a_replicate_is_a_plain_fit_with_its_weights():
    # With equal weights many rows are alike, and Efron's ties count those that a replicate keeps.
    estimator, data = models.Cox("time ~ b", "y"), sample().assign(time=lambda data: data.time // 4)
    data = data.assign(**data[BRR].div(data.w, axis=0))
    fit = estimator.fit(data, survey=eq.Survey(replicate_weights=BRR[1:5], scale=0.25))
    deviations = np.array([estimator.fit(data, weights=name).params - fit.params for name in BRR[1:5]])
    assert_allclose(fit.cov_params(), deviations.T @ deviations / 4, rtol=1e-5)


def test_transforms_are_replicated_and_negative_weights_are_allowed():
    data = sample().assign(fay2=lambda data: data.fay2.mask(data.index % 50 == 0, -1.0))
    means = data.level @ data[FAY] / data[FAY].sum()
    fit = MEAN.fit(data, survey=eq.Survey(**WITH_FAY)).transform(jnp.exp)
    assert_allclose(
        fit.bse**2, WITH_FAY["scale"] * ((np.exp(means) - fit.params.item()) ** 2).sum(), rtol=1e-6
    )


def test_replicates_that_lose_a_parameter_or_separate():
    data = sample().assign(own=lambda data: (data.region == 0) & (data.psu == 0))
    design = eq.Survey(weights="w", replicate_weights=BRR, scale=1 / 16)
    with pytest.warns(eq.EqsolveWarning, match="no replicate standard error of own"):
        fit = models.GLM("level ~ x + own").fit(data, survey=design)
    assert fit.bse.isna().tolist() == [False, False, True]
    separated = data.assign(y=data.y.where(data.own, 1 * (data.x > 0)))
    with pytest.raises(eq.ConvergenceError, match=r'8 of its refits failed.*cov_type="HC0"'):
        LOGIT.fit(separated, survey=design)
    assert LOGIT.fit(separated, survey=design, cov_type="HC0").bse.notna().all()


def test_every_interval_and_test_has_the_designs_degrees_of_freedom():
    data = sample()
    fit, other = (LOGIT.fit(data, survey=DESIGN, domain=data.row % 2 == side) for side in (0, 1))
    comparison, critical = eq.compare(even=fit, odd=other), stats.t.ppf(0.975, 12)
    for table in fit.tidy(), fit.marginal_effects(), fit.transform(jnp.exp).tidy(), comparison.difference():
        assert_allclose(table.upper - table.estimate, critical * table.std_error)
        assert_allclose(table.p_value, 2 * stats.t.sf(table.statistic.abs(), 12))
    for test in fit.wald_test(["x", "b"]), fit.score_test(["x", "b"]), comparison.test():
        assert_allclose(test.pvalue, stats.f.sf(test.statistic, test.df, 12))
    assert_allclose(fit.predict({"x": [0], "b": [0]}).upper, 1 / (1 + np.exp(-fit.conf_int().upper.iloc[0])))
    assert LOGIT.fit(data, survey=eq.Survey(**WITH_FAY, df=50), cov_type="HC0").df_resid == 48


def test_the_score_test_of_a_mean():
    data = sample()
    residuals = data.w * (data.level - 3)
    found = MEAN.fit(data, survey=DESIGN).score_test("mean", 3)
    assert_allclose(found.statistic, residuals.sum() ** 2 / variance_of_total(residuals, data))
    replicated = (data.level - 3) @ data[FAY] - residuals.sum()
    found = MEAN.fit(data, survey=eq.Survey(**WITH_FAY)).score_test("mean", 3)
    assert_allclose(found.statistic, residuals.sum() ** 2 / (WITH_FAY["scale"] * replicated @ replicated))


def test_the_j_test_of_two_equal_means():
    data = sample().assign(other=lambda data: data.x + 3)
    gmm = eq.GMM(lambda theta, row: row[["level", "other"]] - theta[0], [3.0], method="iterated")
    gaps = data.w * (data.level - data.other)
    test = (fit := gmm.fit(data, survey=DESIGN)).j_test()
    assert test.df_denom == fit.df_resid
    assert_allclose(test.statistic, gaps.sum() ** 2 / variance_of_total(gaps, data))


def test_a_survival_curve_follows_the_design():
    data, cox, row = sample(), models.Cox("time ~ b", "y", ties="breslow"), {"b": [0]}
    fit = cox.fit(data, survey=DESIGN, domain="part")
    survival, error, lower, _ = fit.survival(row, 5).iloc[0]
    # Breslow's hazard by hand, nudged by each cluster's weight in turn.
    rows = data[data.part]

    def by_hand(weights):
        risks = weights * np.exp(rows.b * cox.fit(rows, weights=weights).params.item())
        at_risk = (rows.time.to_numpy() >= rows.time.to_numpy()[:, None]) @ risks
        return np.exp(-(weights * rows.y * (rows.time <= 5) / at_risk).sum())

    slopes = {
        members.index[0]: (by_hand(rows.w * (1 + 1e-5 * rows.index.isin(members.index))) - survival) / 1e-5
        for _, members in rows.groupby(["region", "psu"])
    }
    assert_allclose(error**2, variance_of_total(pd.Series(slopes), data), rtol=1e-4)
    alpha = 2 * stats.norm.cdf(stats.t.ppf(0.025, fit.df_resid))
    assert_allclose(lower, fit.with_covariance(use_t=False).survival(row, 5, alpha).lower)


def test_comparisons_need_one_design_but_not_one_set_of_weights():
    data = sample()
    weighted = MEAN.fit(data, survey=DESIGN)
    plain = MEAN.fit(data, survey=eq.Survey(strata="region", ids="psu"))
    pulls = (weighted.influence() - plain.influence()) / len(data)
    assert_allclose(
        eq.compare(a=weighted, b=plain).difference().std_error ** 2, variance_of_total(pulls, data)
    )
    for other in MEAN.fit(data), MEAN.fit(data, survey=eq.Survey(**THREE_STAGES)):
        with pytest.raises(eq.DataError, match="different survey designs"):
            eq.compare(a=weighted, b=other).difference()


@pytest.mark.parametrize("cov_type", ["HC0", "jackknife"])
def test_a_design_with_no_degrees_of_freedom_left(cov_type):
    data = sample()
    with pytest.warns(eq.EqsolveWarning, match="no degrees of freedom left"):
        fit = LOGIT.fit(data, survey=DESIGN, domain=data.region == 1, cov_type=cov_type)
    assert fit.df_resid == 0 and fit.tidy()[["p_value", "lower", "upper"]].isna().all(axis=None)
    assert "no degrees of freedom left" in fit.summary()
    with pytest.raises(eq.DataError, match="no degrees of freedom left"):
        fit.wald_test("x")
    assert fit.with_covariance(cov_type, use_t=False).pvalues.notna().all()


@pytest.mark.parametrize("cov_type", ["HC0", "jackknife"])
def test_a_census_has_no_variance(cov_type):
    with pytest.warns(eq.EqsolveWarning, match="Check for a census"):
        fit = MEAN.fit(sample().assign(N=361), survey=eq.Survey(fpc="N"), cov_type=cov_type)
    assert fit.bse.item() == 0


def test_a_population_correction_of_missing_data_is_warned_of():
    weighted = MEAN.weighted_by(lambda theta, row, sample: row["b"] / sample.mean(lambda other: other["b"]))
    with pytest.warns(eq.EqsolveWarning, match="about 50% too small"):
        weighted.fit(sample().assign(N=722), survey=eq.Survey(fpc="N"))
    weighted.fit(sample().assign(N=10_000), survey=eq.Survey(fpc="N"))

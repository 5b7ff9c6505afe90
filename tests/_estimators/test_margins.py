"""`margins`, against R's `svypredmeans`, its influence function by hand, and a simulation."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from survey_data import NHANES, ONE_STAGE, assert_equals_r, sample

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.filterwarnings("ignore:.*(few|degrees of freedom):eqsolve.EqsolveWarning")
RISK = models.GLM("y ~ x + b + C(block)", "binomial")


def test_a_survey_equals_svypredmeans(r_tables):
    margins = RISK.fit(sample(), survey=eq.Survey(**ONE_STAGE)).margins("block")
    assert margins.labels == ("block[0]", "block[1]", "block[2]") and margins.df_resid == 21 - 7
    # R leaves out the covariance of the coefficients with the covariates' mean.
    assert_equals_r(margins, r_tables["margins"], 0.05)


def test_nhanes_equals_svypredmeans(shared_csv, r_tables):
    model = models.GLM("HI_CHOL ~ agecat + RIAGENDR + C(race)", "binomial")
    fit = model.fit(shared_csv("survey/nhanes.csv"), survey=NHANES, missing="drop")
    assert_equals_r(fit.margins("race"), r_tables["nhanes"]["margins"], 0.05)


def test_the_variance_counts_the_covariates_and_the_coefficients():
    data, model = sample(), models.GLM("y ~ x * b", "binomial")
    fit, one = model.fit(data, weights="w"), np.ones(len(data))
    weights, values, influence = data.w.to_numpy() / data.w.mean(), [], []
    for b in 0, 1:
        X = np.column_stack([one, data.x, b * one, b * data.x])
        risks = expit(X @ fit.params.to_numpy())
        values.append(np.mean(weights * risks))
        slopes = (weights * risks * (1 - risks)) @ X / len(data)
        influence.append(weights * (risks - values[-1]) + fit.influence().to_numpy() @ slopes)
    covariance, margins = np.cov(influence, bias=True) / len(data), fit.margins("b")
    assert_allclose(margins.params, values)
    assert_allclose(margins.cov_params(), covariance)
    for contrast, value, slopes in [
        ("difference", values[1] - values[0], np.array([-1, 1])),
        ("ratio", np.log(values[1] / values[0]), np.array([-1, 1]) / values),
    ]:
        found = fit.margins("b", contrast=contrast)
        assert_allclose(found.tidy().loc["b[1 vs 0]"][:2], [value, np.sqrt(slopes @ covariance @ slopes)])
    assert_allclose(found.ratios().ratio, values[1] / values[0])


def test_groups_numbers_and_vector_predictions():
    data = sample().assign(grade=lambda each: pd.qcut(each.level, 3, labels=False))
    fit = models.Ordinal("grade ~ x + b").fit(data)
    margins = fit.margins({"x": [-1, 0.5], "b": None}, by="block")
    rows = data.query("block == 2").assign(x=0.5, b=0)
    expected = fit.predict(rows).estimate.to_numpy().reshape(-1, 3).mean(axis=0)
    assert_allclose(margins.params[[f"x[0.5]:b[0][block=2, outcome={at}]" for at in range(3)]], expected)
    assert len(margins.labels) == 2 * 2 * 3 * 3


def test_with_nothing_set_a_canonical_model_gives_the_groups_means():
    found, expected = RISK.fit(sample()).margins(by="block"), models.Means("y", by="block").fit(sample())
    assert_allclose(found.tidy(), expected.tidy(), rtol=1e-7)


def test_it_is_a_fit_like_any_other():
    data = sample()
    margins = RISK.fit(data, cov_type="model").margins("b")
    assert margins.cov_type == "HC0" and "set for everybody" in margins.summary()
    boot = margins.bootstrap(8, seed=1)
    assert_allclose(boot.draws.loc[3], RISK.fit(data, freq_weights=boot.weights(3)).margins("b").params, 1e-6)
    other = RISK.fit(data.assign(x=data.x + np.cos(data.index))).margins("b")
    assert_allclose(eq.pool([margins, other]).params, (margins.params + other.params) / 2)
    difference = RISK.fit(data).margins("b", contrast="difference")
    assert margins.wald_test("`b[0]` = `b[1]`").pvalue == pytest.approx(difference.pvalues.iloc[0])
    assert pickle.loads(pickle.dumps(margins)).summary() == margins.summary()
    assert [each.get_text() for each in eq.plots.forest(margins).get_yticklabels()] == ["b[0]", "b[1]"]


def test_two_phases_average_over_everybody():
    data = sample().assign(x=lambda each: each.x.where(each.part & ((each.y == 1) | (each.row % 2 == 0))))
    fit = models.TwoPhase(RISK, strata=["y"], method="ipw").fit(data)
    weights = data.x.notna() / data.x.notna().groupby(data.y).transform("mean")
    assert_allclose(fit.margins("b").params, RISK.fit(data, weights=weights).margins("b").params, rtol=1e-7)
    with pytest.raises(eq.DataError, match="no prediction to average"):
        models.MissingCovariateLogit("y ~ x + b", ["block"]).fit(data).margins("b")
    assert "those dropped" in RISK.fit(data, missing="drop").margins("b").summary()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variables": "level"}, "level"),
        ({"variables": "x"}, "Give the values"),
        ({"variables": {"block": [7]}}, "7"),
        ({"variables": {"x": [1, 1.0]}}, "different values"),
        ({"variables": {"x": 1}, "contrast": "ratio"}, "at least two"),
        ({"variables": "b", "contrast": "odds"}, "difference"),
        ({"contrast": "ratio"}, "Name one"),
        ({"variables": "b", "by": "sex"}, "sex"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(eq.DataError, match=message):
        RISK.fit(sample()).margins(**arguments)


@pytest.mark.slow
def test_they_cover_when_the_effect_varies_between_subjects():
    def generate(key, n):
        x, chance, noise = jax.random.normal(key, (3, n))
        treated = 1.0 * (chance < x / 2)
        return {"x": x, "treated": treated, "y": x + treated * (1 + 3 * x) + noise, "old": jnp.int32(x > 0)}

    model, half = models.GLM("y ~ x * treated"), np.sqrt(2 / np.pi)
    estimators = {
        "means": model.margins("treated"),
        "effect": model.margins("treated", contrast="difference"),
        "groups": model.margins("treated", by="old", contrast="difference"),
    }
    truth = {"treated[0]": 0, "treated[1]": 1, "treated[1 vs 0]": 1}
    truth |= {"treated[1 vs 0][old=0]": 1 - 3 * half, "treated[1 vs 0][old=1]": 1 + 3 * half}
    study = eq.simulate(generate, estimators, truth, n=500, replicates=2000, seed=1)
    coverage = study.summary()["coverage"].dropna()
    assert len(coverage) == 5 and coverage.between(0.93, 0.97).all()
    fixed = model.fit(study.data(0)).marginal_effects("treated").std_error.iloc[0]
    assert fixed < 0.7 * study.summary()["sd"].xs("effect", level="estimator").iloc[0]

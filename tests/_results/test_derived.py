"""What is derived from a fit keeps its weights, its scale and its rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import eqsolve as eq
from eqsolve import models
from eqsolve.models import GLM

LOGIT, SURVEY = GLM("y ~ x + z", "binomial"), eq.Survey(weights="w", ids="psu")


@pytest.fixture
def data(rng):
    z, x = rng.normal(size=2000), rng.integers(0, 2, 2000)
    y = 1 * (rng.random(2000) < expit(-2 + x + 1.2 * z))
    return pd.DataFrame(
        {"x": x, "z": z, "y": y, "w": np.where(z > 0, 1.0, 9.0), "psu": np.arange(2000) // 100}
    )


def effect_of_x(fit, rows, weights):
    differences = fit.predict(rows.assign(x=1)).estimate - fit.predict(rows.assign(x=0)).estimate
    return np.average(differences, weights=weights)


def test_marginal_effects_on_given_rows_keep_their_weights(data):
    fit = LOGIT.fit(data, survey=SURVEY)
    assert_allclose(fit.marginal_effects("x", data=data), fit.marginal_effects("x"))
    some = data.query("psu < 5")
    for each, rows in (
        (fit, some.reset_index(drop=True)[::-1]),
        (LOGIT.fit(data, weights=data.w.to_numpy()), some),
    ):
        assert_allclose(each.marginal_effects("x", data=rows).estimate, effect_of_x(fit, rows, rows.w))
    others = some[["x", "z"]] + [0, 0.5]
    with pytest.warns(eq.EqsolveWarning, match="counts equally"):
        assert_allclose(fit.marginal_effects("x", data=others).estimate, effect_of_x(fit, others, None))


def test_marginal_effects_of_a_two_phase_fit(rng, data):
    sampled = data.assign(x=data.x.where((data.y == 1) | (rng.random(2000) < 0.15)))
    fit, rows = models.TwoPhase(LOGIT, strata=["y"]).fit(sampled), sampled.dropna()
    for given in None, rows, sampled:
        found = fit.marginal_effects("x", data=given).estimate
        assert_allclose(found, effect_of_x(fit, rows, fit.weights[rows.index]))


def test_an_average_over_only_the_complete_cases_is_warned_of(rng, data):
    sampled = data.assign(x=data.x.where(rng.random(2000) < 0.3 + 0.5 * data.y), z=1 * (data.z > 0))
    fit = models.MissingCovariateLogit("y ~ x + z").fit(sampled)
    with pytest.warns(eq.EqsolveWarning, match="only the fit's complete cases"):
        fit.marginal_effects("x", data=sampled.dropna())
    fit.marginal_effects("x", data=sampled.dropna().head(50))


def test_ratios_keep_the_test_of_the_slope(data):
    fit = GLM("y ~ x + z", "poisson").fit(data)
    with pytest.raises(eq.DataError, match=r"Use ratios\(\)"):
        fit.odds_ratios()
    slopes = fit.tidy(0.1).loc[["x", "z"]]
    assert_allclose(fit.ratios(0.1), np.exp(slopes[["estimate", "lower", "upper"]]).assign(p=slopes.p_value))
    with pytest.raises(eq.DataError, match="identity scale"):
        GLM("y ~ x").fit(data).ratios()
    assert models.Ordinal("psu ~ x").fit(data.query("psu < 3")).ratios().index.tolist() == ["x"]


@pytest.mark.parametrize("options", [{"survey": SURVEY}, {"cov_type": "HC1", "use_t": True}])
def test_what_is_displayed_does_not_change_the_inference(data, options):
    def risk(theta, row):
        return jax.nn.sigmoid(row.with_values(x=1)["model.X"] @ theta["model"]) - theta["risk"]

    one, every = (
        eq.stack({"model": LOGIT}, eq.Equations(risk, {"risk": 0.2}), report=report).fit(data, **options)
        for report in (["risk"], None)
    )
    assert_allclose(one.tidy().loc["risk"], every.tidy().loc["risk"])


def weakly_instrumented(rng, n):
    z = rng.normal(size=n).round(1)
    u = 2 * z + rng.normal(size=n)
    y = 1 * (rng.random(n) < expit(0.3 * u + 0.4 * z))
    return pd.DataFrame({"y": y, "z": z, "u": np.where(rng.random(n) < 0.75, u, np.nan)})


@pytest.mark.filterwarnings("ignore::eqsolve.EqsolveWarning")
def test_a_models_own_interval_survives_a_transform(rng):
    model = models.NonignorableCovariateGLM("y ~ u + z", "binomial", instrument="z", covariate_model="u ~ z")
    fit = model.fit(weakly_instrumented(rng, 400))
    own = fit.conf_int().loc["z"]
    assert not np.allclose(own, fit.params["z"] + 1.959964 * fit.bse["z"] * np.array([-1, 1]), 0.01)
    assert_allclose(fit.transform(lambda theta: theta["z"]).conf_int().iloc[0], own)
    assert_allclose(fit.transform(lambda theta: -2 * theta["z"]).conf_int().iloc[0], -2 * own[::-1])
    assert_allclose(fit.ratios().loc["z", ["lower", "upper"]], np.exp(own))


class CautiousFit(eq.Fit):
    def interval_source(self):
        is_weak = self.tvalues["x"] ** 2 < 4
        return (["x"], self.refit(GLM("y ~ x"), cov_type="HC3", use_t=True)) if is_weak else ((), None)


class Cautious(GLM):
    fit_class = CautiousFit


@pytest.mark.filterwarnings("ignore:A standard error rests on few:eqsolve.EqsolveWarning")
def test_a_models_own_interval_reaches_simulations_and_predictions():
    def generate(rng, n):
        return {"x": (x := rng.normal(size=n)), "y": 0.4 * x + rng.normal(size=n)}

    study, are_own = eq.simulate(generate, {"m": Cautious("y ~ x")}, None, n=25, replicates=8, seed=1), []
    for replicate, found in study.estimates().groupby("replicate"):
        plain = GLM("y ~ x").fit(data := study.data(replicate))
        are_own.append(plain.tvalues["x"] ** 2 < 4)
        source = plain.with_covariance("HC3", use_t=True) if are_own[-1] else plain
        assert_allclose(
            found[["lower", "upper"]], [plain.conf_int().iloc[0], source.conf_int().iloc[1]], 1e-6
        )
        assert_allclose(Cautious("y ~ x").fit(data).predict().upper, source.predict().upper)
    assert 0 < sum(are_own) < 8


def test_a_held_tilt_means_the_same_in_using_fit_and_a_stack(rng):
    x = rng.normal(size=400)
    data = pd.DataFrame({"x": x, "y": np.where(rng.random(400) < 0.3, np.nan, x + rng.normal(size=400))})
    model, held = models.NonignorableMean("y ~ x", missingness="~ x"), {"tilt": 0.2}
    expected = model.fit(data, fixed=held).params
    assert_allclose(model.using(fixed=held).fit(data).params, expected)
    assert_allclose(eq.stack(part=model).fit(data, fixed={"part[tilt]": 0.2}).params, expected)


def test_no_model_overrides_the_fit_or_its_tables():
    built_in = [eq.Model, eq.Fit]
    for name in models.__all__:
        getattr(models, name)
    for each in built_in:
        built_in += each.__subclasses__()
    ours = [each for each in built_in if each.__module__.startswith("eqsolve.models")]
    assert len(ours) > 15
    assert [each for each in ours if {"fit", "tidy", "conf_int"} & set(vars(each))] == []


def test_pooling_refuses_fits_that_mean_different_things(rng, data):
    sets = [
        data.assign(z=data.z + rng.normal(0, 0.2, 2000), y=data.y.map({0: "no", 1: "yes"})) for _ in range(3)
    ]
    fits, last = [LOGIT.fit(each) for each in sets[:2]], sets[2]
    for other, difference in [
        (LOGIT.fit(last.assign(y=pd.Categorical(last.y, ["yes", "no"]))), "the event"),
        (GLM("y ~ x + z", "binomial", event="no").fit(last), "the event"),
        (GLM("y ~ x + z", "binomial", link="probit").fit(last), "their scale"),
    ]:
        with pytest.raises(eq.DataError, match=f"Fits 1 and 3 differ in {difference}"):
            eq.pool([*fits, other])
    for other in GLM("v ~ x + z", "binomial").fit(last.assign(v=data.y)), LOGIT.fit(last, weights="w"):
        with pytest.warns(eq.EqsolveWarning, match="Fits 1 and 3 differ"):
            eq.pool([*fits, other])
    with pytest.warns(eq.EqsolveWarning, match="their transforms"):
        eq.pool([fits[0].transform(jnp.exp), fits[1].transform(jnp.tanh)])

"""Limits of predictions, and marginal effects of steps and of smooth terms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import eqsolve as eq
from eqsolve.models import GLM, Ordinal

NEW = pd.DataFrame({"x": [-2.5, 0.0, 3.0]})


@pytest.fixture
def rare(rng):
    x = rng.normal(size=150)
    return pd.DataFrame({"x": x, "y": rng.binomial(1, expit(-2.5 + x))})


@pytest.mark.parametrize(
    ("family", "link", "peer"),
    [
        ("binomial", "logit", sm.families.Binomial()),
        ("binomial", "probit", sm.families.Binomial(sm.families.links.Probit())),
        ("binomial", "cloglog", sm.families.Binomial(sm.families.links.CLogLog())),
        ("poisson", "log", sm.families.Poisson()),
    ],
)
def test_limits_are_those_of_the_linear_predictor(rare, family, link, peer):
    expected = (
        smf.glm("y ~ x", rare, family=peer)
        .fit(method="newton", cov_type="HC0", tol=1e-13)
        .get_prediction(NEW)
    )
    found = GLM("y ~ x", family, link=link).fit(rare).predict(NEW)
    assert_allclose(found[["lower", "upper"]], expected.conf_int(), rtol=1e-5)
    assert (found.estimate - 1.96 * found.std_error).min() < 0 < found.lower.min()


def test_a_users_prediction_gets_the_same_limits(rare):
    def risk(theta, row):
        return jax.nn.sigmoid(theta[0] + theta[1] * row["x"])

    own = eq.Equations(
        lambda t, row: jnp.array([1, row["x"]]) * (row["y"] - risk(t, row)), [0.0, 0.0], predict=risk
    )
    for options in {}, {"simultaneous": True}:
        expected = GLM("y ~ x", "binomial").fit(rare).predict(NEW, **options)
        assert_allclose(own.fit(rare).predict(NEW, **options), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("family", "link"), [("binomial", "identity"), ("binomial", "log"), ("poisson", "sqrt")]
)
def test_limits_are_cut_where_the_link_would_leave_the_range(family, link):
    data = {"x": np.repeat([0, 1], 12), "y": [1] + [0] * 11 + [1] * 11 + [0]}
    found = GLM("y ~ x", family, link=link).fit(data).predict({"x": [0, 1]}, alpha=0.01)
    assert (found.lower >= 0).all() and (found.lower < found.estimate).all()
    assert found.upper[1] == 1 if family == "binomial" else found.lower[0] == 0


def test_a_mean_outside_its_range_is_warned_of():
    fit = GLM("y ~ x", "binomial", link="identity").fit(
        {"x": np.repeat([0, 1], 4), "y": [1, 0, 0, 0, 1, 1, 1, 0]}
    )
    with pytest.warns(eq.EqsolveWarning, match="outside the range"):
        assert_allclose(fit.predict({"x": [2]}).estimate, 1.25)


def test_ordinal_probabilities_have_limits_in_range(rng):
    x = rng.normal(size=60)
    fit = Ordinal("y ~ x").fit({"x": x, "y": np.digitize(2 * x + rng.logistic(size=60), [-1, 1])})
    found = fit.predict({"x": np.linspace(-3, 3, 25)})
    assert ((found.lower > 0) & (found.lower < found.estimate) & (found.estimate < found.upper)).all()
    assert found.upper.max() < 1 < (found.estimate + 1.96 * found.std_error).max()


@pytest.fixture
def ages(rng):
    age = rng.integers(50, 81, 400)
    return pd.DataFrame({"age": age, "y": 0.1 * age + 2 * (age >= 65) + rng.normal(size=400)})


@pytest.mark.parametrize(
    "step", ["I(age >= 65)", "I(age > 50)", "I(1 * (age == 65))", "np.where(age < 65, 0, 1)"]
)
def test_a_step_gets_a_contrast_and_the_rest_a_slope(ages, step):
    fit = GLM(f"y ~ age + {step}").fit(ages)
    effects = fit.marginal_effects()
    assert list(effects.index) == list(fit.params.index[1:])
    assert_allclose(effects, fit.tidy().iloc[1:], rtol=1e-6)


def test_groups_of_a_number_get_contrasts(ages):
    fit = GLM("y ~ C(age // 10)").fit(ages)
    assert fit.marginal_effects().index[0] == "C(age // 10)[6 vs 5]"
    assert_allclose(fit.marginal_effects(), fit.tidy().iloc[1:])


def test_a_jump_within_a_term_leaves_its_slope(ages):
    fit = GLM("y ~ age + I(age * (age >= 65.5)) + I(age * (age == 70))").fit(ages)
    expected = fit.params @ [0, 1, (ages.age >= 65.5).mean(), 0]
    assert_allclose(fit.marginal_effects().estimate["age"], expected, rtol=1e-6)


@pytest.mark.parametrize("term", ["bs(age, df=3)", "poly(age, 3)"])
def test_a_spline_has_a_slope_up_to_its_ends(ages, term):
    cubic = np.polynomial.Polynomial.fit(ages.age, ages.y, 3)
    assert_allclose(
        GLM(f"y ~ {term}").fit(ages).marginal_effects().estimate, cubic.deriv()(ages.age).mean(), rtol=1e-4
    )


def test_the_slope_of_a_logarithm_near_zero(rng):
    data = pd.DataFrame({"x": np.exp(rng.normal(0, 4, 200)), "y": rng.normal(size=200)})
    fit = GLM("y ~ np.log(x)").fit(data)
    assert_allclose(fit.marginal_effects().estimate, fit.params.iloc[1] * (1 / data.x).mean(), rtol=1e-6)


def test_a_slope_that_is_not_finite_is_refused(ages):
    with pytest.raises(eq.EqsolveError, match="no finite slope"):
        GLM("y ~ np.sqrt(age - 50)").fit(ages).marginal_effects()


@pytest.mark.parametrize(("term", "age"), [("age", np.nan), ("pd.qcut(age, 3)", 99)])
def test_a_gap_in_new_data_is_named(ages, term, age):
    with pytest.raises(eq.DataError, match="in row 1, so there is no prediction"):
        GLM(f"y ~ {term}").fit(ages).predict({"age": [60, age]})

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import eqsolve as eq
from eqsolve.models import GLM

LINKS = sm.families.links
PEER_LINKS = {
    "identity": LINKS.Identity,
    "log": LINKS.Log,
    "logit": LINKS.Logit,
    "probit": LINKS.Probit,
    "cloglog": LINKS.CLogLog,
    "inverse": LINKS.InversePower,
    "sqrt": LINKS.Sqrt,
}
FAMILIES = {
    "gaussian": (sm.families.Gaussian, ["identity", "log", "inverse"]),
    "binomial": (sm.families.Binomial, ["logit", "probit", "cloglog", "log", "identity"]),
    "poisson": (sm.families.Poisson, ["log", "identity", "sqrt"]),
    "gamma": (sm.families.Gamma, ["inverse", "log", "identity"]),
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, g = rng.random(400), rng.choice(["a", "b", "c"], 400)
    mean = 1 + x + 0.3 * (g == "b")
    outcomes = {
        "gaussian": rng.normal(mean, 0.2),
        "binomial": rng.binomial(1, mean / 5),
        "poisson": rng.poisson(3 * mean),
        "gamma": rng.gamma(4, mean / 4),
    }
    return pd.DataFrame({"x": x, "g": g, "time": rng.uniform(1, 1.05, 400), **outcomes})


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize(
    ("family", "link"), [(family, link) for family, (_, links) in FAMILIES.items() for link in links]
)
def test_matches_statsmodels(data, family, link):
    formula = f"{family} ~ x + g"
    peer = smf.glm(formula, data, family=FAMILIES[family][0](PEER_LINKS[link]()), offset=np.log(data["time"]))
    expected = peer.fit(tol=1e-14, tol_criterion="params", cov_type="HC0")
    fit = GLM(formula, family, link=link, offset="np.log(time)").fit(data)
    assert_allclose(fit.params, expected.params[fit.params.index], rtol=1e-7)
    assert_allclose(fit.bse, expected.bse[fit.params.index], rtol=1e-6)
    assert_allclose(fit.predict()["estimate"], expected.fittedvalues, rtol=1e-7)
    if family in ("binomial", "poisson"):
        assert_allclose(fit.loglik, expected.llf, rtol=1e-10)


def test_dispersion_maximises_the_likelihood(data):
    linear, expected = GLM("gaussian ~ x").fit(data), smf.ols("gaussian ~ x", data).fit()
    assert_allclose([linear.loglik, linear.nuisance.params["dispersion"]], [expected.llf, expected.ssr / 400])
    assert_allclose(linear.with_covariance("model").bse, expected.bse * np.sqrt(398 / 400))
    fit = GLM("gamma ~ x", "gamma").fit(data)
    mean = fit.predict()["estimate"]
    best = optimize.minimize_scalar(
        lambda d: -stats.gamma.logpdf(data["gamma"], 1 / d, scale=mean * d).sum(), (0.1, 0.3), tol=1e-10
    )
    assert_allclose([fit.nuisance.params["dispersion"], fit.loglik], [best.x, -best.fun], rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson"])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_raw_units_and_calendar_years(data, family, scale):
    raw = data.assign(x=2000 + 20 * data["x"], **{family: scale * data[family]})
    plain, fit = (GLM(f"{family} ~ x + g", family).fit(each) for each in (data, raw))
    assert_allclose(fit.tvalues[1:], plain.tvalues[1:], rtol=1e-7)


def test_binary_outcomes_in_any_coding(data):
    y = data["binomial"]
    expected = GLM("binomial ~ x", "binomial").fit(data).params
    codings = {
        "True": y == 1,
        "ill": y.map({0: "healthy", 1: "ill"}),
        "2": y + 1,
        "a": pd.Categorical.from_codes(y, ["b", "a"]),
    }
    for event, coded in codings.items():
        is_by_sorting = event in ("ill", "2")
        with pytest.warns(eq.EqsolveWarning, match="sorts after") if is_by_sorting else nullcontext():
            fit = GLM("y ~ x", "binomial").fit(data.assign(y=coded))
        assert_allclose(fit.params, expected)
        assert f"The event is y = {event}." in fit.summary()
    assert_allclose(
        GLM("y ~ x", "binomial", event="healthy").fit(data.assign(y=codings["ill"])).params, -expected
    )


def test_proportions_are_a_quasi_likelihood(data):
    shares = data.assign(y=data["gamma"] / (1 + data["gamma"]))
    fit = GLM("y ~ x", "binomial").fit(shares)
    assert_allclose(
        fit.params, smf.glm("y ~ x", shares, family=sm.families.Binomial()).fit(tol=1e-13).params, rtol=1e-8
    )
    with pytest.raises(eq.DataError, match="true likelihood"):
        fit.lr_test("x")


def test_transforms_and_awkward_names(data):
    renamed = data.rename(columns={"x": "dose (mg)", "gamma": "coût"})
    fit = GLM("np.log(coût) ~ scale(`dose (mg)`)").fit(renamed)
    assert_allclose(fit.params.iloc[1], np.polyfit(data["x"], np.log(data["gamma"]), 1)[0] * data["x"].std())
    assert_allclose(fit.predict(renamed[:3]), fit.predict()[:3])


@pytest.mark.parametrize(
    ("model", "change", "error", "message"),
    [
        (GLM("gamma ~ xx"), {}, eq.DataError, "Did you mean 'x'"),
        (GLM("gamma ~ np.log(xx)"), {}, eq.DataError, "Unknown column 'xx'"),
        (GLM("~ x"), {}, eq.DataError, "no outcome"),
        (GLM("gamma ~ x +* ("), {}, eq.DataError, "syntax"),
        (GLM("gamma ~ np.log(binomial)"), {}, eq.DataError, "not finite in"),
        (GLM("g ~ x"), {}, eq.DataError, "'g' must hold numbers"),
        (GLM("g ~ x", "binomial"), {}, eq.DataError, "exactly two values, but it takes 3"),
        (GLM("poisson ~ x", "binomial"), {}, eq.DataError, "exactly two values"),
        (GLM("binomial ~ x", "gamma"), {}, eq.DataError, "must be above 0"),
        (
            GLM("gamma ~ g"),
            {"g": lambda d: d["g"].mask(d.index == 7)},
            eq.DataError,
            "'g'.* missing in row 7",
        ),
        (
            GLM("gamma ~ x"),
            {"gamma": lambda d: d["gamma"].mask(d.index == 7)},
            eq.DataError,
            "outcome.* row 7",
        ),
        (
            GLM("gamma ~ x + time + z"),
            {"z": lambda d: 2 * d["x"] + 1},
            eq.IdentificationError,
            "Intercept, x, z",
        ),
        (
            GLM("y ~ x + g", "poisson"),
            {"y": lambda d: d["poisson"] * (d["g"] != "c")},
            eq.ConvergenceError,
            r"g\[T.c\]",
        ),
        (
            GLM("y ~ x", "binomial", link="probit"),
            {"y": lambda d: d["x"] > 0.5},
            eq.ConvergenceError,
            "separation",
        ),
        (
            GLM("y ~ x + g", "binomial", link="cloglog"),
            {"y": lambda d: d["binomial"] | (d["g"] == "c")},
            eq.ConvergenceError,
            "separation",
        ),
    ],
)
def test_bad_input(data, model, change, error, message):
    with pytest.raises(error, match=message):
        model.fit(data.assign(**change))


def test_odds_ratios_need_the_logit_link(data):
    with pytest.raises(eq.DataError, match="odds ratios"):
        GLM("poisson ~ x", "poisson").fit(data).summary(odds_ratios=True)

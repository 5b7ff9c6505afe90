"""NonignorableCovariateGLM against the paper's formulas in NumPy, and against the truth in large samples."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.special import expit, logsumexp

import eqsolve as eq
from eqsolve.models import NonignorableCovariateGLM
from eqsolve.models._common.integrals import Predictor

FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}
GRID = np.linspace(-8, 8, 801)


def model(family="gaussian", formula="y ~ u + z", **options):
    return NonignorableCovariateGLM(
        formula, family, **{"instrument": "z", "covariate_model": "u ~ I(z**2)"} | options
    )


def outcome(rng, family, predictor):
    mean = FAMILIES[family].link.inverse(predictor)
    draw = {"gaussian": rng.normal, "binomial": lambda p: rng.binomial(1, p), "poisson": rng.poisson}[family]
    return draw(mean).astype(float)


def draw(family, n, *, binary=False, beta=1.0, seed=0):
    """The instrument is rounded, so that pair sums stay small in large samples."""
    rng = np.random.default_rng(seed)
    z = rng.uniform(-1, 2, n).round(1)
    u = rng.binomial(1, expit(1.5 - 2 * z**2)) if binary else rng.normal(1 - z**2, 0.8)
    y = outcome(rng, family, -0.5 + 0.6 * u + beta * z)
    seen = rng.random(n) < expit(1 + 0.7 * u - 0.5 * np.minimum(y, 2))
    return pd.DataFrame({"y": y, "u": np.where(seen, u, np.nan), "z": z})


def log_outcome(family, y, predictor, variance=1.0):
    if family == "gaussian":
        return stats.norm.logpdf(y, predictor, np.sqrt(variance))
    if family == "binomial":
        return y * predictor - np.logaddexp(0, predictor)
    return stats.poisson.logpmf(y, np.exp(predictor))


def covariate_values(z, gamma):
    """Values of U and their probabilities given each z: two values if γ has no variance, else a fine grid."""
    predictor = (gamma[0] + gamma[1] * z**2)[:, None]
    if len(gamma) == 2:
        return np.tile([0.0, 1.0], (len(z), 1)), expit(predictor * [-1, 1])
    return predictor + np.exp(gamma[2] / 2) * GRID, stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()


def log_covariate(u, z, gamma):
    predictor = gamma[0] + gamma[1] * z**2
    if len(gamma) == 2:
        return log_outcome("binomial", u, predictor)
    return log_outcome("gaussian", u, predictor, np.exp(gamma[2]))


def maximise(loglik, start):
    result = optimize.minimize(lambda x: -loglik(x), start, jac="3-point", options={"gtol": 1e-7})
    return result.x


def paper(data, family, binary, *, variance=1.0, weights=None, direct=True, held=None):
    """(α, β, γ) from the pseudo-likelihood (1.3) or (2.7), and α from the iteration of section 2.2.

    The pseudo-likelihood takes any α that is `held` as known.
    """
    y, u, z = (data[name].to_numpy() for name in "yuz")
    weights, seen = np.ones(len(y)) if weights is None else weights, ~np.isnan(u)
    levels, level = np.unique(z, return_inverse=True)

    def pseudo(x):
        log_f = log_covariate(u[seen, None], levels, x[3:])
        if direct:
            intercept, slope = x[:2] if held is None else held
            log_f = log_f + log_outcome(
                family, y[seen, None], intercept + slope * u[seen, None] + x[2] * levels, variance
            )
        own = log_f[np.arange(seen.sum()), level[seen]]
        return weights[seen] @ (own - logsumexp(log_f, axis=1, b=np.bincount(level, weights)))

    first = maximise(pseudo, [-0.5, 0.6, 1.0 * direct, *([1.5, -2.0] if binary else [1.0, -1.0, -0.4])])
    alpha, beta, link = first[:2], first[2], FAMILIES[family].link
    values, chances = covariate_values(z, first[3:])
    for _ in range(200):
        mean = (chances * link.inverse(alpha[0] + alpha[1] * values + beta * z[:, None])).sum(axis=1)
        imputed = (link(mean) - alpha[0] - beta * z) / alpha[1]
        glm = sm.GLM(y, sm.add_constant(imputed), FAMILIES[family], offset=beta * z, var_weights=weights)
        alpha, before = glm.fit(tol=1e-12).params, alpha
        if np.abs(alpha - before).max() < 1e-10:
            return first, np.append(alpha, beta)
    raise AssertionError("the paper's iteration did not converge")


@pytest.mark.slow
def test_adjusted_is_the_limit_of_the_papers_iteration_and_has_its_influence():
    data = draw("binomial", 1200)
    fit = model("binomial").fit(data)
    np.testing.assert_allclose(fit.params, paper(data, "binomial", False)[1], atol=1e-5)
    # A subject without the covariate moves the pseudo-likelihood only through the sum over all instruments.
    for subject in (data["u"].isna().idxmax(), data["u"].notna().idxmax()):
        step = 0.2 * (data.index == subject)
        up, down = (paper(data, "binomial", False, weights=1 + sign * step)[1] for sign in (1, -1))
        np.testing.assert_allclose(
            fit.influence().loc[subject], len(data) * (up - down) / 0.4, rtol=0.01, atol=0.01
        )
    assert fit.pvalues.isna().to_dict() == {"Intercept": False, "u": False, "z": True}
    assert "No p-value is given for z" in fit.summary()


@pytest.mark.slow
def test_the_adjusted_score_has_no_false_root_where_its_formula_is_0_over_0():
    data = draw("binomial", 1200)
    fit = model("binomial").fit(data)
    for slope in (0.0, 1e-13):
        with pytest.warns(eq.EqsolveWarning, match="do not solve the equations"):
            fit.refit(at={"u": slope})


@pytest.mark.slow
def test_a_weak_instrument_warns_and_gets_the_joint_interval():
    data, options = draw("binomial", 1200, beta=0.0), {"cluster": np.arange(1200) % 40, "use_t": True}
    with pytest.warns(eq.EqsolveWarning, match="weak predictor of the outcome.*method='joint'"):
        fit = model("binomial").fit(data, cluster_correction=True, **options)
    assert ((fit.params - [-0.5, 0.6, 0.0]).abs() < 3 * fit.bse).all()
    joint = model("binomial", method="joint").fit(data, cluster_correction=True, **options)
    for arguments in ({"alpha": 0.01}, {"simultaneous": True}):
        found, expected = (each.conf_int(**arguments).loc["z"] for each in (fit, joint))
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    np.testing.assert_allclose(np.log(fit.odds_ratios().loc["z"][1:]), joint.conf_int().loc["z"], rtol=1e-6)
    assert fit.conf_int().loc["u"].mean() == pytest.approx(fit.params["u"])
    # A level this low would leave the estimate out.
    assert fit.params["z"] in fit.conf_int(0.999).loc["z"].tolist()


def test_a_weak_instruments_interval_is_withheld_if_the_joint_fit_fails(monkeypatch):
    with pytest.warns(eq.EqsolveWarning, match="weak predictor of the outcome"):
        fit = model("binomial").fit(draw("binomial", 1200, beta=0.0))

    def failing(*arguments, **options):
        raise eq.ConvergenceError("no root")

    monkeypatch.setattr(eq.Fit, "refit", failing)
    assert fit.conf_int().isna().all(axis=1).to_dict() == {"Intercept": False, "u": False, "z": True}
    assert "withheld" in fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize(("family", "binary"), [("gaussian", False), ("binomial", False), ("poisson", True)])
def test_joint_solves_both_of_the_papers_equations_at_one_alpha(family, binary):
    data = draw(family, 1200, binary=binary, beta=0.0)
    fit = model(family, method="joint").fit(data)
    variance = fit.nuisance.params.get("variance", 1.0)
    first, second = paper(data, family, binary, variance=variance, held=fit.params.to_numpy()[:2])
    np.testing.assert_allclose(fit.params, second, atol=1e-5)
    assert fit.nuisance.params["u[I(z ** 2)]"] == pytest.approx(first[4], abs=1e-5)
    assert fit.pvalues.notna().all()


@pytest.mark.slow
def test_pseudo_maximises_the_pseudo_likelihood_and_fails_when_alpha_runs_off():
    data, pseudo = draw("poisson", 1200, binary=True), model("poisson", method="pseudo")
    np.testing.assert_allclose(pseudo.fit(data).params, paper(data, "poisson", True)[0][:3], atol=1e-4)
    # With no effect of the instrument, α is finite in some samples only. No sample may pass quietly.
    verdicts = set()
    for seed in range(8):
        with pytest.raises((eq.IdentificationError, eq.EqsolveWarning), match="method='adjusted'") as caught:
            pseudo.fit(draw("poisson", 1200, binary=True, beta=0.0, seed=seed))
        verdicts.add(caught.type)
    assert verdicts == {eq.IdentificationError, eq.EqsolveWarning}


def test_instrument_left_out_of_the_outcome_uses_the_reduced_pseudo_likelihood():
    data = draw("poisson", 1200, beta=0.0)
    fit = model("poisson", "y ~ u").fit(data)
    np.testing.assert_allclose(fit.params, paper(data, "poisson", False, direct=False)[1][:2], atol=1e-5)
    assert fit.pvalues.notna().all()


@pytest.mark.slow
def test_estimated_variance_solves_its_moment_equation_in_any_units():
    data = draw("gaussian", 1200)
    fit = model().fit(data)
    variance = fit.nuisance.params["variance"]
    first, (intercept, slope, beta) = paper(data, "gaussian", False, variance=variance)
    np.testing.assert_allclose(fit.params, [intercept, slope, beta], atol=1e-5)
    residuals = data["y"] - intercept - slope * (first[3] + first[4] * data["z"] ** 2) - beta * data["z"]
    assert np.mean(residuals**2) == pytest.approx(variance + slope**2 * np.exp(first[5]), rel=1e-5)

    raw = model().fit(data.assign(y=300 + 100 * data["y"], u=data["u"] / 1000, z=40 * data["z"]))
    np.testing.assert_allclose(raw.params, fit.params * [100, 1e5, 2.5] + [300, 0, 0], rtol=1e-6)
    np.testing.assert_allclose(raw.bse, fit.bse * [100, 1e5, 2.5], rtol=1e-5)


@pytest.mark.slow
def test_a_variance_without_a_root_names_remedies_that_work(rng):
    z = rng.normal(size=80).round(1)
    u, seen = z**2 + rng.normal(size=80), np.arange(80) < 50
    # The complete records are far less noisy than the rest, which no one variance can reconcile.
    y = u + z + np.where(seen, 0.5, 3) * rng.normal(size=80)
    data = {"y": y, "z": z, "u": np.where(seen, u, np.nan)}
    with pytest.raises(eq.ConvergenceError, match="Give a known variance=, or use method='joint'"):
        model().fit(data)
    for remedy in {"variance": 0.25}, {"method": "joint"}:
        with warnings.catch_warnings(action="ignore"):
            assert np.isfinite(model(**remedy).fit(data).bse).all()


def several(n, family, *, at_random=False):
    """Two instruments, a complete covariate that depends on one, and a binary and a normal incomplete one."""
    rng = np.random.default_rng(1)
    z, w = rng.integers(-2, 3, n) / 2, rng.binomial(1, 0.5, n)
    age = rng.normal(50 + 4 * z, 8)
    smoker = rng.binomial(1, expit(-1 + 3 * z**2 - w))
    fat = rng.normal(20 + 2 * smoker + 0.1 * age + 6 * z**2 + 5 * w * z, 2)
    y = outcome(rng, family, -3 + 0.02 * age + 0.8 * smoker + 0.1 * fat + z - 0.5 * w)
    data = pd.DataFrame({"y": y, "age": age, "smoker": smoker, "fat": fat, "z": z, "w": w})
    for name, effect in {"smoker": smoker, "fat": (fat - 28) / 4}.items():
        data[name] = data[name].where(
            rng.random(n) < expit(2 - 0.5 * np.minimum(y, 2) - effect * (not at_random))
        )
    return data


SEVERAL = {
    "formula": "y ~ age + smoker + fat + z + w",
    "instrument": ["z", "w"],
    "covariate_model": ["age ~ z", "smoker ~ I(z**2) + w", "fat ~ smoker + age + I(z**2) + z:w"],
}


@pytest.mark.slow
def test_several_covariates_and_instruments_recover_the_truth():
    data, truth = several(5000, "gaussian"), [-3, 0.02, 0.8, 0.1, 1, -0.5]
    fit, complete = model(**SEVERAL, variance=1.0).fit(data), model(**SEVERAL, method="cc").fit(data)
    assert ((fit.params - truth).abs() < 3.5 * fit.bse).all()
    reference = sm.OLS.from_formula(SEVERAL["formula"], data).fit(cov_type="HC0")
    np.testing.assert_allclose([complete.params, complete.bse], [reference.params, reference.bse], rtol=1e-7)


@pytest.mark.parametrize(
    ("family", "y"), [("gaussian", 0.3), ("binomial", 1.0), ("poisson", 0.0), ("poisson", 300.0)]
)
def test_quadrature_matches_a_fine_grid(family, y):
    weights, means, sd = np.array([0.3, 0.7]), np.array([-0.5, 2.0]), 1.2
    values, masses = means[:, None] + sd * GRID, weights[:, None] * stats.norm.pdf(GRID) * np.ptp(GRID[:2])
    link = FAMILIES[family].link
    with jax.enable_x64(True):
        predictor = Predictor(np.log(weights), means, sd**2)
        found = jax.jit(lambda: (predictor.link_of_mean(family), predictor.log_density(family, y, 1.0)))()
    expected = (
        link((masses * link.inverse(values)).sum()),
        logsumexp(log_outcome(family, y, values), b=masses),
    )
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_mar_likelihood_is_the_integral_over_whichever_covariates_are_missing():
    family = "poisson"
    data = several(400, family, at_random=True)
    fit = model(family, **SEVERAL, method="mar").fit(data)
    b, g = fit.params, fit.nuisance.params
    likelihood, sd = np.zeros(len(data)), np.sqrt(g["variance of fat"])
    y, age, smoker, fat, z, w = (data[[name]].to_numpy() for name in data)
    for value in (0, 1):
        chance = stats.bernoulli.pmf(
            value, expit(g["smoker[Intercept]"] + g["smoker[I(z ** 2)]"] * z**2 + g["smoker[w]"] * w)
        )
        chance = chance * (np.isnan(smoker) | (smoker == value))
        mean = (
            g["fat[Intercept]"]
            + g["fat[smoker]"] * value
            + g["fat[age]"] * age
            + g["fat[I(z ** 2)]"] * z**2
            + g["fat[z:w]"] * z * w
        )
        fats = np.where(np.isnan(fat), mean + sd * GRID, fat)
        masses = np.where(
            np.isnan(fat), stats.norm.pdf(GRID) * np.ptp(GRID[:2]), stats.norm.pdf(fat, mean, sd) / len(GRID)
        )
        predictor = (
            b["Intercept"] + b["age"] * age + b["smoker"] * value + b["fat"] * fats + b["z"] * z + b["w"] * w
        )
        likelihood += (chance * masses * np.exp(log_outcome(family, y, predictor))).sum(axis=1)
    assert fit.loglik == pytest.approx(np.log(likelihood).sum(), abs=1e-6)


def test_nhanes_fits_raw_and_warns_of_a_covariate_that_depends_on_the_instrument(shared_csv):
    data = shared_csv("nhanes_2017_total_fat.csv").round({"bmi": 0})  # ties make it quick
    body_fat = model(
        "binomial",
        "hypertension ~ dxa + age + male",
        instrument="bmi",
        covariate_model="dxa ~ age + male + np.log(bmi)",
    )
    fit = body_fat.fit(data)
    assert fit.nobs == 1564
    assert 0 < fit.conf_int().loc["dxa", "lower"] < fit.conf_int().loc["dxa", "upper"] < 0.15
    with pytest.warns(eq.EqsolveWarning, match="'age' depends on the instrument"):
        body_fat.fit(data.assign(age=data["age"] + data["bmi"] / 4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instrument": "b", "formula": "y ~ u + b", "covariate_model": "u ~ b"}, "binary instrument"),
        ({"instrument": "b", "formula": "y ~ u", "covariate_model": "u ~ b"}, "binary instrument"),
        ({"covariate_model": "u ~ z"}, "same linear term"),
        ({"covariate_model": "u ~ 1"}, "no instrument in it"),
        ({"formula": "y ~ u", "method": "pseudo"}, "method='adjusted'"),
    ],
)
def test_an_instrument_that_cannot_identify_the_model_is_refused(options, message):
    data = draw("gaussian", 100).assign(b=lambda data: 1.0 * (data["z"] > 0))
    with pytest.raises(eq.IdentificationError, match=message):
        model(**options).fit(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ u * z"}, "Remove the interaction"),
        ({"formula": "y ~ u + I(u**2) + z"}, "must enter linearly"),
        ({"formula": "y ~ u + z + gappy"}, "'gappy' .* no formula in covariate_model"),
        ({"formula": "gappy ~ u + z"}, "the outcome"),
        ({"formula": "y ~ z"}, "not a term"),
        ({"instrument": "gappy"}, "the instrument"),
        ({"instrument": "zed"}, "zed"),
        ({"covariate_model": "u ~ y + z"}, "outcome cannot"),
        ({"covariate_model": ["u ~ z + gappy", "gappy ~ z"]}, "comes later"),
        ({"covariate_model": ["u ~ z", "flag ~ u + z"], "formula": "y ~ u + flag"}, "binary ones, then"),
        ({"covariate_model": None}, "Give a formula"),
        ({"family": "binomial", "variance": 1.0}, "gaussian outcome only"),
        ({"method": "el"}, "Choose from"),
    ],
)
def test_bad_input_names_the_cause(options, message):
    data = draw("gaussian", 100)
    data["gappy"] = data["y"].where(data.index > 2)
    data["flag"] = (1.0 * (data["y"] > 0)).where(data.index > 2)
    with pytest.raises(eq.DataError, match=message):
        model(**options).fit(data)

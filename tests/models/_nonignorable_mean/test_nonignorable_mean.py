"""NonignorableMean against the paper's formulas in NumPy, and against the truth in large samples."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from jax.scipy import stats as jax_stats
from scipy import optimize, stats
from scipy.special import expit, logit

import eqsolve as eq
from eqsolve.models import NonignorableMean, RespondentDensity

# The paper's Example 2: α*, β, γ, the respondents' mean and their log-variance.
TRUTH = np.array([-1.7, -0.4, 0.5, 2.5, -1.0, 1.5, 0.0])
THETA = [
    "alpha",
    "missingness[u]",
    "tilt",
    "respondents[Intercept]",
    "respondents[u]",
    "respondents[z]",
    "log_variance[Intercept]",
]
N = 600


def model(formula="y ~ u + z", **options):
    return NonignorableMean(formula, **{"missingness": "~ u"} | options)


def normal_parts(theta, data):
    """The respondents' mean and variance, and the intercept plus x'β + c(x)."""
    mean, variance = theta[3] + theta[4] * data["u"] + theta[5] * data["z"], np.exp(theta[6])
    return mean, variance, theta[0] + theta[1] * data["u"] + theta[2] * mean + theta[2] ** 2 * variance / 2


def draw(n=N, seed=0, bend=0.0, theta=TRUTH):
    rng = np.random.default_rng(seed)
    x = {"u": rng.normal(1, 1, n), "z": rng.normal(size=n)}
    mean, variance, log_odds = normal_parts(theta, x)
    missing = rng.random(n) < expit(log_odds + bend * (x["z"] ** 2 - 1))
    full = rng.normal(mean + missing * theta[2] * variance, np.sqrt(variance))
    return pd.DataFrame({**x, "y": np.where(missing, np.nan, full), "full": full})


def profile(theta, data):
    """ℓ₂(θ) of section 3.1, with λ from (3.9)."""
    data = {name: data[name].to_numpy() for name in data}
    mean, variance, t = normal_parts(theta, data)
    seen, excess = ~np.isnan(data["y"]), np.expm1(t)
    if not excess.min() < 0 < excess.max():
        return -1e10
    ends = -(1 - 1e-9) / np.array([excess.max(), excess.min()])
    multiplier = optimize.brentq(lambda value: np.sum(excess / (1 + value * excess)), *ends, xtol=1e-15)
    own = stats.norm.logpdf(data["y"][seen], mean[seen], np.sqrt(variance)).sum() + t[~seen].sum()
    return own - np.log1p(multiplier * excess).sum()


def maximise(data, tilt=None):
    """θ̂ and ℓ₂(θ̂), found directly."""

    def held(x):
        return x if tilt is None else np.insert(x, 2, tilt)

    start = TRUTH + np.eye(7)[0] * (1 if tilt is None else 1 + 1.6 * (TRUTH[2] - tilt))
    start = start if tilt is None else np.delete(start, 2)
    best = optimize.minimize(
        lambda x: -profile(held(x), data) / len(data), start, jac="3-point", options={"gtol": 1e-9}
    )
    return held(best.x), -best.fun * len(data)


def integrand(theta, data, rate):
    """K(x; θ, η) of Theorem 2, whose average is (3.13)."""
    mean, variance, t = normal_parts(theta, data)
    ratio = (1 - rate) * np.exp(t)
    return ((rate * mean + ratio * (mean + theta[2] * variance)) / (rate + ratio)).to_numpy()


@pytest.mark.slow
def test_el_is_the_maximum_of_the_profile_empirical_likelihood():
    data = draw()
    fit, (theta, best), rate = model().fit(data), maximise(data), data["y"].notna().mean()
    np.testing.assert_allclose(fit.density_ratio_params()[THETA], theta, atol=1e-5)
    assert fit.params["mean"] == pytest.approx(integrand(theta, data, rate).mean(), abs=1e-6)
    assert fit.params["missingness[Intercept]"] == pytest.approx(theta[0] - logit(rate), abs=1e-5)
    full = best - N * stats.bernoulli.entropy(rate)
    assert fit.loglik == pytest.approx(full)
    assert fit.bic == pytest.approx(-2 * full + 7 * np.log(N))

    assert fit.lr_test("tilt").statistic == pytest.approx(2 * (best - maximise(data, 0.0)[1]), abs=1e-5)
    for limit in fit.profile_interval("tilt"):
        assert 2 * (best - maximise(data, limit)[1]) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)
    assert all(
        part in fit.summary() for part in ("BIC", "tilt = 0", "likelihood-ratio interval", "respondents[z]")
    )

    null = TRUTH + np.eye(7)[0] * logit(0.725)
    test = fit.el_ratio_test(dict(zip(THETA, null, strict=True)))
    assert (test.statistic, test.df) == (pytest.approx(2 * (best - profile(null, data)), abs=1e-6), 7)
    assert fit.el_ratio_test(dict(zip(THETA, null + 30 * np.eye(7)[0], strict=True))).pvalue == 0
    with pytest.raises(eq.DataError, match="each of"):
        fit.el_ratio_test({"tilt": 0.0})


def test_variance_of_the_mean_is_equation_3_14_in_a_large_sample():
    data = draw(50_000)
    fit, seen = model().fit(data), data["y"].notna()
    theta, rate = fit.density_ratio_params()[THETA].to_numpy(), seen.mean()

    def slopes(f):
        return np.array([(f(theta + step) - f(theta - step)) / 2e-5 for step in 1e-5 * np.eye(7)])

    def log_f(theta):
        mean, variance, _ = normal_parts(theta, data[seen])
        return stats.norm.logpdf(data["y"][seen], mean, np.sqrt(variance))

    missing = expit(normal_parts(theta, data)[2].to_numpy() - logit(rate))
    of_t, scores = slopes(lambda theta: normal_parts(theta, data)[2]), slopes(log_f)
    v = ((of_t * missing * (1 - missing)) @ of_t.T + scores @ scores.T) / len(data)
    a = slopes(lambda theta: integrand(theta, data, rate).mean())
    variance = integrand(theta, data, rate).var() + a @ np.linalg.solve(v, a)
    assert len(data) * fit.bse["mean"] ** 2 == pytest.approx(variance, rel=0.01)
    assert abs(fit.params["mean"] - 1.638) < 3 * fit.bse["mean"]


def test_sensitivity_curve_holds_the_tilt_and_needs_no_instrument():
    data = draw()
    curve = model().fit(data).sensitivity([0.0, 1.0])
    assert (curve.index.name, list(curve)) == ("tilt", ["estimate", "std_error", "lower", "upper"])
    for tilt in curve.index:
        expected = integrand(maximise(data, tilt)[0], data, data["y"].notna().mean()).mean()
        assert curve.loc[tilt, "estimate"] == pytest.approx(expected, abs=1e-6)

    imputed = sm.OLS.from_formula("y ~ u + z", data).fit().predict(data).mean()
    no_instrument = model(missingness="~ u + z").fit(data, fixed={"tilt": 0.0})
    assert no_instrument.params["mean"] == pytest.approx(imputed)
    assert no_instrument.sensitivity([-1, 0, 1])["estimate"].is_monotonic_increasing


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adaptive", "adaptive_kernel"])
def test_adaptive_methods_solve_their_equations(method):
    data = draw()
    seen, u = data["y"].notna().to_numpy(), data["u"].to_numpy()
    y, x = data["y"].fillna(0).to_numpy(), data[["u", "z"]].to_numpy()
    if method == "adaptive":
        ols, grid = sm.OLS(y[seen], sm.add_constant(x[seen])).fit(), np.linspace(-10, 10, 201)
        values = ols.predict(sm.add_constant(x))[:, None] + ols.resid.std() * grid
        weights = stats.norm.pdf(grid)
    else:
        bandwidth = x[seen].std(axis=0) * seen.sum() ** (-1 / 6)
        values, weights = (
            y[seen],
            np.exp(-(((x[:, None] - x[seen]) / bandwidth) ** 2).sum(axis=2) / 2) + 1e-12,
        )

    def equations(p):
        odds, possible = (
            np.exp(p[2] + p[3] * u + p[1] * y),
            np.exp((p[2] + p[3] * u)[:, None] + p[1] * values),
        )
        e = (1 - seen * (1 + odds)) / (weights * possible * (1 + possible)).sum(axis=1)
        score = [e * (weights * possible * term).sum(axis=1) for term in (1, u[:, None], values)]
        mean = seen * (1 + odds) * y + e * (weights * possible * (1 + possible) * values).sum(axis=1)
        return np.mean([*score, mean - p[0]], axis=1)

    root = optimize.root(equations, [1.6, 0.5, -1.7, -0.4], tol=1e-12).x
    np.testing.assert_allclose(model(method=method).fit(data).params, root, atol=1e-6)


@pytest.mark.parametrize("method", ["el", "adaptive"])
def test_retrospective_sample_recovers_the_population(method):
    population = draw(400_000)
    seen = population["y"].notna()
    sample = pd.concat([population[seen].head(5000), population[~seen].head(15_000)])
    fit = model(method=method, response_rate=seen.mean()).fit(sample)
    assert ((fit.params - [population["full"].mean(), 0.5, -1.7, -0.4]).abs() < 3 * fit.bse).all()
    assert fit.bse["mean"] < 0.05
    # With the group sizes fixed by design, no influence may come from their ratio.
    by_group = fit.influence().groupby(sample["y"].notna()).mean()
    assert (by_group.abs() < 0.05 * fit.influence().std()).all(axis=None)


def draw_family(family, n):
    """The nonrespondents' distribution is the respondents' times exp(γy), here computed on a grid."""
    rng = np.random.default_rng(2)
    u, z = rng.binomial(1, 0.5, n), rng.integers(-2, 3, n) / 2
    predictor, tilt = (
        0.3 - 0.5 * u + z,
        {"binomial": 1.0, "poisson": 0.3, "gamma": -0.4, "gaussian": 0.4}[family],
    )
    y, missing = np.zeros(n), np.zeros(n, dtype=bool)
    for group, value in sorted(set(zip(u, predictor, strict=True))):
        rows = (u == group) & (predictor == value)
        law = {
            "binomial": stats.bernoulli(expit(2 * value)),
            "poisson": stats.poisson(np.exp(value)),
            "gamma": stats.gamma(4, scale=np.exp(value) / 4),
            "gaussian": stats.norm(np.exp(value), np.exp(value / 4)),
        }[family]
        grid = (
            np.arange(40.0) if family in ("binomial", "poisson") else np.linspace(law.ppf(1e-9), 40, 20_000)
        )
        masses = law.pmf(grid) if family in ("binomial", "poisson") else law.pdf(grid)
        joint = np.concatenate([masses, masses * np.exp(-1 + 0.4 * group + tilt * grid)])
        chosen = rng.choice(len(joint), rows.sum(), p=joint / joint.sum())
        y[rows], missing[rows] = grid[chosen % len(grid)], chosen >= len(grid)
    return pd.DataFrame({"u": u, "z": z, "y": np.where(missing, np.nan, y)}), [y.mean(), tilt, -1, 0.4]


def gamma_density(y, mean, theta):
    return jax_stats.gamma.logpdf(y, theta["shape"], scale=mean / theta["shape"]) + theta["excess"]


@pytest.mark.parametrize(
    ("family", "options"),
    [("gaussian", {"link": "log", "variance": "~ u + z"}), ("binomial", {}), ("poisson", {})],
)
def test_each_family_recovers_the_truth(family, options):
    data, truth = draw_family(family, 20_000)
    fit = model(family=family, **options).fit(data)
    assert ((fit.params - truth).abs() < 3 * fit.bse).all()
    assert abs(data["y"].mean() - truth[0]) > 4 * fit.bse["mean"]


@pytest.mark.slow
def test_own_density_by_quadrature_matches_the_closed_form_and_must_be_normalised():
    data, truth = draw_family("gamma", 1000)
    fit = model(family="gamma").fit(data)
    assert ((fit.params - truth).abs() < 3 * fit.bse).all()
    density = RespondentDensity(
        gamma_density, {"shape": eq.positive(1.0), "excess": 0.0}, support=(0, np.inf)
    )
    own = model(family=density, link="log").fit(data, fixed={"excess": 0.0})
    np.testing.assert_allclose([own.params, own.bse], [fit.params, fit.bse], rtol=1e-6)
    assert own.loglik == pytest.approx(fit.loglik)
    with pytest.raises(eq.DataError, match="does not integrate to 1"):
        own.refit(fixed={"excess": 0.1})


@pytest.mark.parametrize(
    ("law", "discrete"),
    [(stats.logistic(300, 0.8), False), (stats.beta(2, 3, 1, 4), False), (stats.nbinom(5, 0.5), True)],
)
def test_quadrature_covers_each_kind_of_support(law, discrete):
    density = RespondentDensity(gamma_density, support=law.support(), discrete=discrete)
    nodes, log_weights, _ = density._grid(law.rvs(200, random_state=0))
    masses = np.exp(log_weights + (law.logpmf if discrete else law.logpdf)(nodes))
    assert [masses.sum(), masses @ nodes, masses @ (nodes - law.mean()) ** 2] == pytest.approx(
        [1, *law.stats()]
    )


@pytest.mark.slow
def test_density_ratio_check_holds_its_size_and_detects_a_wrong_model():
    def pvalues(count, **design):
        fits = [model().fit(draw(seed=seed, **design)) for seed in range(count)]
        return np.array([fit.check_density_ratio(49, seed=seed).pvalue for seed, fit in enumerate(fits)])

    null = pvalues(40)
    assert stats.binomtest(int((null <= 0.1).sum()), 40, 0.1).pvalue > 0.01
    assert stats.kstest(null, "uniform").pvalue > 0.01
    assert (pvalues(5, bend=0.7) <= 0.1).mean() >= 0.8


def test_actg175_gives_the_same_answer_in_any_units(shared_csv):
    data = shared_csv("actg175.csv")
    cd4 = NonignorableMean(
        "cd496 ~ cd40 + cd420 + offtrt", missingness="~ cd420 + offtrt", variance="~ cd420"
    )
    raw, scaled = (
        cd4.fit(data),
        cd4.fit(data.assign(**{name: data[name] / 100 for name in ("cd496", "cd40", "cd420")})),
    )
    np.testing.assert_allclose(
        [raw.params, raw.bse], np.array([scaled.params, scaled.bse]) * [100, 0.01, 1, 0.01, 1], rtol=1e-6
    )
    assert NonignorableMean("cd496 ~ 1", method="cc").fit(data).params["mean"] == pytest.approx(
        data["cd496"].mean()
    )


def test_weak_instrument_warns():
    with pytest.warns(eq.EqsolveWarning, match="weak predictors"):
        model().fit(draw(theta=np.where(np.arange(7) == 5, 0.08, TRUTH)))


@pytest.mark.parametrize(("variance", "reason"), [("~ 1", "every tilt"), ("~ z", "either sign")])
def test_a_linear_mean_without_an_instrument_is_not_identified(variance, reason):
    with pytest.raises(eq.IdentificationError, match=f"{reason}.*Add an instrument"):
        model(missingness="~ z + I(2 * u)", variance=variance).fit(draw())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missingness": None}, "Name the covariates"),
        ({"missingness": "~ u + y"}, "covariates only"),
        ({"missingness": "~ 0 + u"}, "needs its intercept"),
        ({"formula": "full ~ u + z"}, "needs some missing values"),
        ({"formula": "y ~ u + gappy"}, "'gappy'"),
        ({"family": "poisson", "variance": "~ u"}, "gaussian and gamma"),
        ({"family": "gamma", "link": "identity"}, "Choose from: log"),
        ({"family": RespondentDensity(gamma_density, support=(0, np.inf))}, "strictly between 0 and inf"),
        ({"response_rate": 72}, "between 0 and 1"),
        ({"bandwidth": 2.0}, "adaptive_kernel"),
    ],
)
def test_bad_input_names_the_cause(options, message):
    data = draw().assign(gappy=lambda data: data["z"].where(data.index > 0))
    with pytest.raises(eq.DataError, match=message):
        model(**options).fit(data)

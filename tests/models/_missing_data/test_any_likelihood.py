"""`MissingData`, against likelihoods and posterior means integrated on a grid."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, softmax

import eqsolve as eq
from eqsolve.models import GLM, Cox, MissingData, MissingDataGLM, Multinomial, Ordinal, Quantile

pytestmark = pytest.mark.filterwarnings("ignore:.*few:eqsolve.EqsolveWarning")
GRID = np.linspace(-9, 9, 721)


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(3), 400
    z, b = rng.normal(size=n), rng.integers(0, 2, n)
    x = z / 2 + b / 2 + rng.normal(size=n)
    eta = 0.6 * x + 0.4 * z - 0.5 * b
    lifetime, loss = rng.weibull(1.5, n) * np.exp(-eta / 1.5), rng.uniform(0.3, 3, n)
    frame = pd.DataFrame(
        {"z": z, "x": x, "b": np.where(b, "yes", "no"), "hours": (eta + rng.normal(size=n)).clip(0)}
    )
    frame = frame.assign(grade=np.digitize(eta + rng.logistic(size=n), [-0.7, 0.9]), w=rng.uniform(1, 2, n))
    frame = frame.assign(
        time=np.minimum(lifetime, loss), dead=1 * (lifetime < loss), cost=np.exp(eta) * rng.gamma(3, size=n)
    )
    return frame.assign(x=frame.x.mask(rng.random(n) < 0.3), b=frame.b.mask(rng.random(n) < 0.2))


def tobit(theta, row):
    mean = row["X"] @ theta["beta"]
    return jnp.where(
        row["hours"] > 0, norm.logpdf(row["hours"], mean, theta["sd"]), norm.logcdf(-mean / theta["sd"])
    )


TOBIT = eq.Likelihood(
    tobit,
    {"beta": eq.coefficients("X"), "sd": eq.positive(1.0)},
    columns={"X": "z + b + x"},
    predict=lambda theta, row: row["X"] @ theta["beta"],
)


def slopes(values, z, b, x, suffix=""):
    terms = {"Intercept": 1, "z": z, "b[T.yes]": b, "x": x}
    return sum(values.get(label + suffix, 0) * each for label, each in terms.items())


def of_ordinal(values, rows, *covariates):
    below = [0, *(expit(values[cut] - slopes(values, *covariates)) for cut in ("0|1", "1|2")), 1]
    return np.array([below[k + 1] - below[k] for k in range(3)])


def of_multinomial(values, rows, *covariates):
    first, second = (slopes(values, *covariates, f"[grade={k}]") for k in (1, 2))
    return softmax([0 * first, first, second], axis=0)


def own_level(chances):
    return lambda values, rows, *at: sum(
        each * (rows["grade"] == k) for k, each in enumerate(chances(values, rows, *at))
    )


def of_tobit(values, rows, *covariates):
    mean = slopes(values, *covariates)
    return np.where(
        rows["hours"] > 0,
        stats.norm.pdf(rows["hours"], mean, values["sd"]),
        stats.norm.cdf(-mean / values["sd"]),
    )


def of_gamma(values, rows, *covariates):
    return stats.gamma.pdf(
        rows["cost"],
        1 / values["dispersion"],
        scale=np.exp(slopes(values, *covariates)) * values["dispersion"],
    )


def baseline(values, rows, times):
    """The cumulative hazard, and the hazard, in eight pieces with equal numbers of events."""
    ends = [each[-1] for each in np.array_split(np.sort(rows["time"][rows["dead"] == 1]), 8)][:-1]
    rates, times = np.exp(values.filter(like="log baseline").to_numpy()), np.asarray(times)
    spent = (np.minimum(times[..., None], [*ends, np.inf]) - [0, *ends]).clip(0)
    return spent @ rates, rates[np.searchsorted(ends, times)]


def of_cox(values, rows, *covariates):
    (cumulative, hazard), risk = baseline(values, rows, rows["time"]), np.exp(slopes(values, *covariates))
    return (hazard * risk) ** rows["dead"] * np.exp(-cumulative * risk)


# The estimator, its density, and how close its integral should be.
CASES = {
    "ordinal": (MissingData(Ordinal("grade ~ z + b + x")), own_level(of_ordinal), 1e-6),
    "cox": (MissingData(Cox("time ~ z + b + x", "dead")), of_cox, 1e-6),
    "multinomial": (
        MissingData(Multinomial("grade ~ z + b + x"), points=256),
        own_level(of_multinomial),
        1e-4,
    ),
    "tobit": (MissingData(TOBIT, "hours", points=256), of_tobit, 1e-4),
    "gamma": (MissingData(GLM("cost ~ z + b + x", "gamma", link="log"), points=256), of_gamma, 1e-4),
}


def masses(values, data, density):
    """By subject, b and x: the likelihood's terms, with the covariates that go with them."""
    rows = {name: data[name].to_numpy()[:, None, None] for name in data}
    b, x = np.arange(2)[:, None], np.where(np.isnan(rows["x"]), GRID, rows["x"])
    chance = expit(values["b[Intercept]"] + values["b[z]"] * rows["z"])
    mean = values["x[Intercept]"] + values["x[z]"] * rows["z"] + values["x[b[T.yes]]"] * b
    terms = np.where(b, chance, 1 - chance) * stats.norm.pdf(x, mean, values["variance of x"] ** 0.5)
    terms *= density(values, rows, rows["z"], b, x) * (pd.isna(rows["b"]) | ((rows["b"] == "yes") == b))
    return terms * np.where(np.isnan(rows["x"]), GRID[1] - GRID[0], 1 / len(GRID)), rows, b, x


def everything(fit):
    return pd.concat([fit.params, fit.nuisance.params])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_it_maximises_the_likelihood_of_what_was_observed(data, name):
    estimator, density, closeness = CASES[name]
    fit = estimator.fit(data)

    def loglik(values):
        return np.log(masses(values, data, density)[0].sum(axis=(1, 2))).sum()

    values = everything(fit)
    assert_allclose(fit.loglik, loglik(values), rtol=closeness)
    for label in fit.labels[-3:]:
        step = (values.index == label) * fit.bse[label] / 100
        assert abs(loglik(values + step) - loglik(values - step)) < 2 * closeness
    assert fit.labels == estimator.estimator.fit(data.dropna()).labels
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "chances"),
    [("ordinal", of_ordinal), pytest.param("multinomial", of_multinomial, marks=pytest.mark.exhaustive)],
)
def test_margins_are_posterior_means(data, name, chances):
    estimator, density, closeness = CASES[name]
    fit = estimator.fit(data)
    terms, rows, b, x = masses(values := everything(fit), data, density)
    shares = terms / terms.sum(axis=(1, 2), keepdims=True) / len(data)
    for setting, at in (
        ({"b": "yes"}, (rows["z"], 1, x)),
        ({"x": 2.0}, (rows["z"], b, 2.0)),
        ({"z": 1}, (1, b, x)),
    ):
        expected = (shares * chances(values, rows, *at)).sum(axis=(1, 2, 3))
        assert_allclose(fit.margins(setting).params, expected, rtol=10 * closeness)
    complete = data.dropna().head(3)
    expected = chances(values, rows, complete.z, complete.b == "yes", complete.x)
    assert_allclose(fit.predict(complete).estimate, expected.T.ravel())
    assert list(fit.odds_ratios().index) == list(estimator.estimator.fit(data.dropna()).odds_ratios().index)


def test_a_cox_model_keeps_its_ratios_and_curves(data):
    fit = CASES["cox"][0].fit(data)
    assert "constant in each of 8 pieces" in " ".join(fit.summary().split())
    assert_allclose(fit.hazard_ratios().hazard_ratio, np.exp(fit.params))
    terms, rows, _, x = masses(values := everything(fit), data, of_cox)
    cumulative = baseline(values, rows, [0.5, 1.0])[0]
    curve = fit.survival({"z": [0.0], "b": ["no"], "x": [1.0]}, [0.5, 1])
    assert_allclose(curve.estimate, np.exp(-cumulative * np.exp(values["x"])))
    surviving = np.exp(-cumulative[:, None, None, None] * np.exp(slopes(values, rows["z"], 1, x)))
    expected = (surviving * terms / terms.sum(axis=(1, 2), keepdims=True)).sum(axis=(2, 3)).mean(axis=1)
    assert_allclose(fit.margins({"b": "yes"}, times=[0.5, 1]).params, expected, rtol=1e-5)


@pytest.mark.slow
def test_a_glm_is_the_same_however_it_is_given(data):
    data = data.assign(y=(1.0 * (data.grade > 0)).mask(data.index % 9 == 0))
    expected = MissingDataGLM("y ~ x * b", "binomial").fit(data, weights="w")
    assert_allclose(MissingData(GLM("y ~ x * b", "binomial")).fit(data, weights="w").tidy(), expected.tidy())

    def logistic(theta, row):
        eta = row["X"] @ theta["beta"][:2] + row["x"] * (row["X"] @ theta["beta"][2:])
        row.require(row["y"] <= 1, "The outcome is over 1.")
        return row["y"] * eta - jax.nn.softplus(eta)

    own = MissingData(eq.Likelihood(logistic, {"beta": np.zeros(4)}, columns={"X": "b"}), "y", points=1024)
    found = own.fit(data, weights="w")
    assert_allclose(found.tidy().iloc[[0, 2, 1, 3], :2], expected.tidy().iloc[:, :2], rtol=1e-3)
    with pytest.raises(eq.DataError, match="over 1"):
        own.fit(data.assign(y=data.y.where(data.index != data.dropna().index[0], 1.01)))


def test_a_linear_models_margins_are_its_line_at_the_covariates_means(data):
    fit = MissingDataGLM("hours ~ x + z").fit(data)
    values = everything(fit)
    mean = values["x[Intercept]"] + values["x[z]"] * data.z.mean()
    assert_allclose(fit.margins({"z": 1}).params, values["Intercept"] + values["x"] * mean + values["z"])


def test_strata_late_entry_and_auxiliary_variables(data):
    data = data.assign(site=data.index % 2, entry=data.time * (data.w - 1) / 2, a=data.cost**0.5)
    fit = MissingData(Cox("time ~ x", "dead", "entry", "site"), auxiliary="a", pieces=3).fit(data)
    text = " ".join(fit.summary().split())
    assert "x ~ C(site) + entry" in text and "x + time + C(dead)" in text and "6 pieces" in text
    assert "C(grade)" in MissingData(Ordinal("grade ~ x"), auxiliary="a").fit(data).summary()


@pytest.mark.parametrize("name", CASES)
def test_without_gaps_it_is_the_wrapped_fit(data, name):
    estimator = CASES[name][0]
    fit = estimator.fit(data.dropna())
    assert_allclose(fit.tidy(), estimator.estimator.fit(data.dropna()).tidy())
    assert "no gaps" in fit.summary()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MissingData(Quantile("hours ~ x")), "TwoPhase.*pool"),
        (lambda: MissingData(eq.Equations(lambda theta, row: row["x"] - theta, 0.0), "x"), "TwoPhase.*pool"),
        (lambda: MissingData(TOBIT), "outcome="),
        (lambda: MissingData(TOBIT, "grade"), "outcome="),
        (lambda: MissingData(Ordinal("grade ~ x").firth()), "MissingData itself"),
        (lambda: MissingData(TOBIT.among("z > 0"), "hours"), "around it"),
        (lambda: MissingData(Ordinal("grade ~ x"), pieces=3), "Cox"),
        (lambda: MissingData(Cox("hours ~ x", "dead")), "no time at risk"),
        (lambda: MissingData(GLM("cost ~ z", "gamma", link="log", offset="x")), "'offset' is made from 'x'"),
    ],
)
def test_bad_input(data, make, message):
    with pytest.raises(eq.DataError, match=message):
        make().fit(data)


def test_a_users_parameters_keep_their_shapes_and_a_scale_is_no_ratio(data):
    fit = MissingData(TOBIT, "hours").fit(data.dropna(subset="x"))
    assert fit.transform(lambda theta: {"z": theta["z"] / theta["sd"]}).labels == ("z",)
    assert (
        list(fit.ratios().index)
        == list(TOBIT.fit(data.dropna()).odds_ratios().index)
        == list(fit.labels[1:-1])
    )


@pytest.mark.parametrize("name", ["z", "dispersion"])
def test_the_summary_has_the_outcomes_dispersion_and_not_a_covariates(data, name):
    data = data.assign(x=10 * data.x).rename(columns={"z": name})
    summary = MissingData(GLM(f"cost ~ {name} + x", "gamma", link="log")).fit(data).summary()
    shown = float(summary.partition("Dispersion (maximum likelihood): ")[2].split()[0].rstrip("."))
    assert abs(shown - 1 / 3) < 0.1

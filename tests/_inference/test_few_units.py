"""The warning that a standard error rests on few subjects or clusters."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.filterwarnings("error::eqsolve.EqsolveWarning")
LINEAR = models.GLM("y ~ x + z")


def warning(estimator, data, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimator.fit(data, **options)
    return "".join(str(each.message) for each in caught if "rests on few" in str(each.message))


def named(estimator, data, **options):
    """The counts that the warning gives, by label."""
    text = warning(estimator, data, **options)
    return {label: int(count) for label, count in re.findall(r"(\w+) on (\d+)", text)}


def by_formula(data, weights, groups):
    X = np.column_stack([np.ones(len(data)), data.x, data.z])
    bread = np.linalg.inv((X.T * weights) @ X)
    residuals = data.y - X @ (bread @ (X.T * weights) @ data.y)
    pulls = pd.DataFrame(X @ bread, columns=["Intercept", "x", "z"]).mul(residuals * weights, axis=0)
    totals = pulls.groupby(groups).sum()
    counts = (totals**2).sum() ** 2 / (totals**4).sum()
    return {label: int(count) for label, count in counts[counts < 12].items()}


def thin(rng, n, exposed):
    return pd.DataFrame(
        {"y": rng.normal(size=n), "x": rng.normal(size=n), "z": 1.0 * (np.arange(n) < exposed)}
    )


@pytest.mark.slow
@pytest.mark.parametrize(("n", "exposed"), [(300, 8), (300, 292), (300_000, 8)])
def test_a_thin_cell_is_named_with_its_count_whichever_is_the_reference(n, exposed, rng):
    data = thin(rng, n, exposed)
    expected = by_formula(data, np.ones(n), np.arange(n))
    assert "z" in expected and "x" not in expected
    assert named(LINEAR, data) == expected


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_one_large_weight_counts_and_the_scale_of_weights_does_not(scale, rng):
    data = thin(rng, 2000, 1000).assign(w=scale * np.r_[400.0, np.ones(1999)])
    assert named(LINEAR, data, weights="w") == by_formula(data, data.w.to_numpy(), np.arange(2000)) != {}


def test_counts_are_subjects(rng):
    data = thin(rng, 300, 8)
    assert named(LINEAR, data.assign(k=50), freq_weights="k") == {}
    assert named(LINEAR, data.assign(k=2), freq_weights="k") == named(LINEAR, pd.concat([data, data])) != {}


def test_clusters_count_as_one_each(rng):
    data = thin(rng, 3000, 150).assign(site=np.arange(3000) // 30)
    assert named(LINEAR, data) == {}
    assert named(LINEAR, data, cluster="site") == by_formula(data, np.ones(3000), data.site) != {}


@pytest.mark.parametrize("n", [300, 100_000])
def test_a_category_of_one_has_no_residual_but_is_noticed(n, rng):
    assert "leverage" in warning(models.GLM("y ~ z"), thin(rng, n, 1))
    assert not warning(models.GLM("y ~ z"), thin(rng, n, 150))


def test_so_is_a_single_treated_cluster(rng):
    data = thin(rng, 3000, 30).assign(site=np.arange(3000) // 30)
    assert "leverage" in warning(models.GLM("y ~ z"), data, cluster="site")


@pytest.mark.parametrize("leverage", [0.45, 0.6])
def test_the_leverage_is_that_of_the_hat_matrix(leverage, rng):
    data = thin(rng, 500, 250)
    others = np.column_stack([np.ones(499), data.x[1:]])
    data.loc[0, "x"] = data.x[1:].mean() + (leverage / (1 - leverage) * 499 * data.x[1:].var()) ** 0.5
    data.loc[0, "y"] = np.linalg.lstsq(others, data.y[1:], rcond=None)[0] @ [1, data.x[0]]
    X = np.column_stack([np.ones(500), data.x])
    assert (X @ np.linalg.pinv(X))[0, 0] == pytest.approx(leverage, abs=0.01)
    line = eq.Equations(lambda b, row: (row["y"] - b[0] - b[1] * row["x"]) * jnp.array([1, row["x"]]), [0, 0])
    for estimator in models.GLM("y ~ x"), line:
        assert ("leverage" in warning(estimator, data)) == (leverage > 0.5)


def test_the_summary_repeats_it_unless_the_remedy_is_taken(rng):
    data = thin(rng, 300, 8)
    with pytest.warns(eq.EqsolveWarning, match="rests on few.*z on.*small_sample=True"):
        fit = LINEAR.fit(data)
    assert "rests on few" in str(fit.summary())
    for cov_type in "HC3", "jackknife", "model":
        assert "rests on few" not in str(LINEAR.fit(data, cov_type=cov_type).summary())
    assert "rests on few" not in str(LINEAR.fit(data, small_sample=True).summary())


def test_an_estimator_with_averages_is_sent_to_the_correction_for_leverage(rng):
    data = {"time": rng.exponential(size=400), "x": rng.normal(size=400), "died": np.arange(400) % 50 == 0}
    assert "Use small_sample=True" in warning(eq.models.Cox("time ~ x", "died"), data)
    assert 'Use interval="score"' in warning(eq.models.GLM("died ~ x", "binomial"), data)


def test_the_remedy_suits_the_cause(rng):
    data = thin(rng, 300, 150).assign(event=1 * (np.arange(300) % 40 == 0), site=np.arange(300) % 12)
    rare = models.GLM("event ~ x", "binomial")
    assert 'Use interval="score"' in warning(rare, data) and not warning(rare, data, interval="score")
    assert "small_sample=True" in warning(models.Quantile("y ~ z"), thin(rng, 300, 7))
    with pytest.warns(eq.EqsolveWarning, match="few clusters.*small_sample=True"):
        LINEAR.fit(data, cluster="site")
    assert "few" not in LINEAR.fit(data, cluster="site", small_sample=True).summary()


@pytest.mark.slow
@pytest.mark.parametrize("slopes", [2, 5])
def test_textbook_least_squares_is_seldom_warned_of(slopes):
    names = ["y", *(f"x{at}" for at in range(slopes))]

    def generate(key, n):
        return dict(zip(names, jax.random.normal(key, (len(names), n)), strict=True))

    study = eq.simulate(generate, {"ols": models.GLM("y ~ .")}, {"x0": 0}, n=100, replicates=1000, seed=1)
    assert 0 < study.summary().warned.iloc[0] < 100


def skewed(key, n):
    first, second = jax.random.split(key)
    x = jnp.exp(0.75 * jax.random.normal(first, (n,)))
    return {"x": x, "y": 1.0 * jax.random.poisson(second, jnp.exp(x / 2 - 1)), "site": jnp.arange(n) // 2}


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cluster": "site"}, {"weights": "x"}])
def test_a_simulation_warns_of_the_same_replicates_as_single_fits(options):
    model = models.GLM("y ~ x", "poisson").using(**options)
    study = eq.simulate(skewed, {"glm": model}, None, n=400, replicates=40, seed=1)
    warned = study.estimates().groupby("replicate")["warning"].count() > 0
    assert warned.tolist() == [bool(warning(model, study.data(at))) for at in range(40)]
    assert 0 < warned.sum() < 40
    assert (
        eq.simulate(skewed, {"glm": model}, None, n=400, replicates=4, seed=1, review=False).warnings().empty
    )


@pytest.mark.slow
def test_the_remedy_mends_the_coverage():
    model = models.GLM("y ~ x", "poisson")
    estimators = {"HC0": model, "HC3": model.using(cov_type="HC3")}
    study = eq.simulate(skewed, estimators, {"x": 0.5}, n=200, replicates=1000, seed=1)
    plain, mended = study.summary().itertuples()
    assert plain.coverage < 0.92 and plain.warned > 500
    assert 0.92 < mended.coverage < 0.98 and not mended.warned

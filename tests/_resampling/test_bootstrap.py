import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import (
    WILMS_FORMULA,
    logistic,
    logistic_data,
    mean_of,
    stratified_data,
    two_phase_data,
    weighted_mean,
)

import eqsolve as eq
from eqsolve._resampling.draws import Draws
from eqsolve._resampling.units import Units
from eqsolve.models import GLM, MissingCovariateLogit

SKEWED = {"y": np.random.default_rng(0).lognormal(size=60)}
SCHEMES = {
    "ordinary": {},
    "stratified": {"strata": "stratum"},
    "cluster": {"cluster": "family"},
    "clusters in strata": {"cluster": "family", "strata": "region"},
    "bayesian": {"scheme": "bayesian"},
}


def resampled(data, counts):
    return data.iloc[np.repeat(np.arange(len(data)), counts)]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("tied", [False, True])
def test_a_replicate_equals_a_plain_fit_of_its_resample(scheme, tied):
    data = stratified_data().assign(
        family=np.arange(120) // 3, region=np.arange(120) // 30, weight=1.0 + np.arange(120) % 2
    )
    data["y"] = data["y"].round() if tied else data["y"]
    estimator = eq.Equations(weighted_mean, {"mean": 0})
    boot = estimator.fit(data, weights="weight").bootstrap(40, seed=1, **SCHEMES[scheme])
    assert (boot._resamples.refitter.table.rows < 120) == tied
    for replicate in (0, 17, 39):
        counts = boot.weights(replicate)
        if scheme == "bayesian" or "strata" in SCHEMES[scheme]:
            plain = estimator.fit(data, weights=counts * data["weight"])
        else:
            plain = estimator.fit(resampled(data, counts), weights="weight")
            assert counts.sum() == 120
        assert_allclose(boot.draws.loc[replicate], plain.params, atol=1e-8)
        if "strata" in SCHEMES[scheme]:
            strata = data[SCHEMES[scheme]["strata"]]
            assert_allclose(counts.groupby(strata).sum(), strata.groupby(strata).size())
        if "cluster" in SCHEMES[scheme]:
            assert (counts.groupby(data["family"]).nunique() == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ipw", "jcl", "npml"])
def test_nuisances_are_refitted(method):
    for model, data in (
        (MissingCovariateLogit(WILMS_FORMULA, ["local_unfavorable"], method), eq.datasets.wilms()),
        (MissingCovariateLogit("y ~ x + z", ["w"], method), two_phase_data()),
    ):
        fit = model.fit(data)
        boot = fit.bootstrap(1000, seed=2)
        for replicate in (3, 999):
            assert_allclose(
                boot.draws.loc[replicate],
                model.fit(resampled(data, boot.weights(replicate))).params,
                atol=1e-7,
            )
        assert_allclose(boot.bse, fit.bse, rtol=0.12)


@pytest.mark.slow
def test_failures_are_those_of_plain_fits():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(40), rng.normal(size=40), np.arange(40) < 3])
    y = np.append([1, 0, 1], X[3:, 1] + 0.7 * rng.normal(size=37) > 0)
    for kind in ("likelihood", "equations"):
        fit = logistic(kind).fit({"X": X, "y": y})
        with pytest.warns(eq.EqsolveWarning, match=r"of 120 bootstrap replicates failed.*separation"):
            boot = fit.bootstrap(120, seed=0)
        assert boot.failed == 120 - len(boot.draws) == boot.failures.sum()
        assert {"no finite estimate (separation)", "parameters not identified"} == set(boot.failures.index)
        for replicate in range(120):
            rows = np.repeat(np.arange(40), boot.weights(replicate))
            if replicate in boot.draws.index:
                assert_allclose(
                    boot.draws.loc[replicate],
                    logistic(kind).fit({"X": X[rows], "y": y[rows]}).params,
                    atol=1e-6,
                )
            else:
                with pytest.raises(eq.EqsolveError):
                    logistic(kind).fit({"X": X[rows], "y": y[rows]})
        assert fit.bootstrap(120, seed=0, scheme="bayesian").failed == 0


@pytest.mark.parametrize("rare", [1, 2, 4])
def test_a_category_lost_from_a_resample_is_a_failure(rare):
    rng = np.random.default_rng(rare)
    fit = GLM("y ~ d").fit({"y": rng.normal(size=500), "d": np.arange(500) < rare})
    with pytest.warns(eq.EqsolveWarning, match="not identified"):
        boot = fit.bootstrap(300, seed=0)
    assert list(boot.draws.index) == [r for r in range(300) if boot.weights(r)[:rare].any()]


def test_empty_cells_in_resamples():
    data = stratified_data(n=60)
    data.loc[:1, ["stratum", "y"]] = [["rare", 1.0], ["rare", np.nan]]

    def loss(theta, row, sample):
        return -(weighted_mean(theta, row, sample) * (row["y"] - theta["mean"]))

    for estimator in (eq.Equations(weighted_mean, {"mean": 0}), eq.Likelihood(loss, {"mean": 0})):
        with pytest.warns(eq.EqsolveWarning, match="on-finite"):
            boot = estimator.fit(data).bootstrap(60, seed=0)
        for replicate in range(60):
            cells = resampled(data, boot.weights(replicate)).groupby("stratum")["y"]
            expected = cells.transform("mean").mean(skipna=False)
            assert_allclose(boot.draws["mean"].get(replicate, np.nan), expected, atol=1e-8)
        assert np.isfinite(boot.conf_int(0.2, "studentized")).all(axis=None)


@pytest.mark.parametrize("scheme", ["ordinary", "bayesian"])
def test_draws_depend_only_on_the_seed(scheme):
    fit = logistic().fit(logistic_data())
    first = fit.bootstrap(300, seed=5, scheme=scheme).draws
    for chunk_size in (1, 7):
        assert_allclose(
            fit.bootstrap(300, seed=5, scheme=scheme, chunk_size=chunk_size).draws, first, atol=1e-10
        )
    assert_allclose(fit.bootstrap(20, seed=5, scheme=scheme).draws, first[:20], atol=1e-10)
    unseeded = fit.bootstrap(20, scheme=scheme)
    assert not np.allclose(unseeded.draws, first[:20])
    assert_allclose(fit.bootstrap(20, seed=unseeded.seed, scheme=scheme).draws, unseeded.draws)


@pytest.mark.parametrize("on_device", [False, True])
@pytest.mark.parametrize("bayesian", [False, True])
@pytest.mark.parametrize("sizes", [[1, 1, 1, 1, 1], [3, 0, 1, 2, 2], [90, 0, 10, 40, 1]])
@pytest.mark.parametrize("strata", [[0, 0, 0, 0, 0], [1, 0, 0, 1, 0]])
def test_draws_have_multinomial_or_gamma_moments(on_device, bayesian, sizes, strata):
    sizes, strata = np.array(sizes, float), np.array(strata)
    draws = Draws(Units(sizes, strata, np.arange(5), None, False), (0,), bayesian=bayesian)
    draws.on_device = on_device
    with jax.enable_x64(True):
        drawn = draws(np.arange(20_000))
        assert isinstance(drawn, jax.Array) == on_device
        assert (draws(np.array([9001, 5])) == drawn[np.array([9001, 5])]).all()
    drawn, same = np.asarray(drawn), strata[:, None] == strata
    expected = np.diag(sizes) - (not bayesian) * same * np.outer(sizes, sizes) / (same @ sizes)
    assert (np.abs(drawn.mean(axis=0) - sizes) <= 4 * np.sqrt(sizes / 20_000)).all()
    assert (np.abs(np.cov(drawn.T) - expected) <= 4 * np.sqrt(8 * np.outer(sizes, sizes) / 20_000)).all()


def test_intervals_match_scipy_on_the_same_draws():
    from types import SimpleNamespace

    boot = mean_of("y").fit(SKEWED).bootstrap(2000, seed=0)
    drawn = SimpleNamespace(bootstrap_distribution=boot.draws["mean"].to_numpy())
    for method in ("percentile", "basic", "bca"):
        expected = stats.bootstrap(
            [SKEWED["y"]], np.mean, n_resamples=0, bootstrap_result=drawn, method=method, confidence_level=0.9
        )
        assert_allclose(boot.conf_int(0.1, method).loc["mean"], expected.confidence_interval, rtol=1e-9)
    assert_allclose(
        boot.conf_int(method="normal").loc["mean"],
        stats.norm.interval(0.95, SKEWED["y"].mean(), expected.standard_error),
    )


@pytest.mark.parametrize("size", [1, 3])
def test_studentized_interval_follows_its_definition(size):
    fit = mean_of("y").fit(SKEWED, cluster=np.arange(60) // size if size > 1 else None).transform(jnp.log)
    boot, units = fit.bootstrap(200, seed=0), SKEWED["y"].reshape(-1, size).mean(axis=1)
    samples = np.array([np.repeat(units, boot.weights(replicate)[::size]) for replicate in range(200)])
    pivots = (np.log(samples.mean(axis=1)) - fit.params.iloc[0]) / (
        stats.sem(samples, axis=1, ddof=0) / samples.mean(axis=1)
    )
    assert_allclose(
        boot.conf_int(method="studentised").iloc[0],
        fit.params.iloc[0] - fit.bse.iloc[0] * np.quantile(pivots, [0.975, 0.025]),
        rtol=1e-7,
    )


def test_bayesian_bca_agrees_with_the_ordinary_one():
    fit = mean_of("y").fit({"y": np.random.default_rng(0).exponential(size=100)})
    ordinary, bayesian = (
        fit.bootstrap(200_000, seed=0, scheme=s, progress=False) for s in ("ordinary", "bayesian")
    )
    correction = np.abs(ordinary.conf_int(method="bca") - ordinary.conf_int()).to_numpy()
    assert (
        np.abs(bayesian.conf_int(method="bca") - ordinary.conf_int(method="bca")).to_numpy()
        < 0.5 * correction
    ).all()


def test_counts_are_resampled_as_subjects():
    fit = mean_of("y").fit(pd.DataFrame({"y": [0, 1], "count": [700, 300]}), freq_weights="count")
    assert_allclose(fit.bootstrap(4000, seed=0).bse, np.sqrt(0.21 / 1000), rtol=4 / np.sqrt(8000))


@pytest.mark.slow
def test_memory_does_not_grow_with_replicates_times_rows():
    fit = mean_of("y").fit({"y": np.random.default_rng(0).normal(size=5000)})
    fit.bootstrap(100, seed=0)
    tracemalloc.start()
    fit.bootstrap(10_000, seed=0, progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 5000 * 10_000 / 20


def test_progress_goes_to_standard_error(capsys):
    mean_of("y").fit(SKEWED).bootstrap(100, seed=0, progress=True)
    captured = capsys.readouterr()
    assert "bootstrap" in captured.err and not captured.out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 1}, "at least 2"),
        ({"replicates": 10**12}, "GB"),
        ({"seed": -1}, "seed"),
        ({"scheme": "wild"}, "bayesian"),
        ({"scheme": "cluster"}, "needs cluster"),
        ({"scheme": "stratified"}, "needs strata"),
        ({"strata": "y"}, "continuous"),
        ({"cluster": np.arange(60) // 2, "strata": np.arange(60) % 2}, "more than one stratum"),
        ({"checkpoint": "run.npz"}, "needs a seed"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(eq.DataError, match=message):
        mean_of("y").fit(SKEWED).bootstrap(**options)


def test_too_few_replicates_for_an_interval_warn():
    with pytest.warns(eq.EqsolveWarning, match="too few"):
        mean_of("y").fit(SKEWED).bootstrap(50, seed=0).conf_int(0.01)

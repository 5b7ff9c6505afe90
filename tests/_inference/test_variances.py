"""A variance is that of the sample that was drawn."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from support import mean_of, two_phase_data

import eqsolve as eq
from eqsolve.models import GLM, MissingCovariateLogit, MissingCovariateOrdinal, MissingOutcomeLogit


@pytest.mark.parametrize("cluster", ["unit", None])
@pytest.mark.parametrize("per_stratum", [2, 3])
def test_resampling_within_strata_has_the_design_variance(rng, cluster, per_stratum):
    unit = np.repeat(np.arange(30 * per_stratum), 10 if cluster else 1)
    data = pd.DataFrame({"unit": unit, "stratum": unit // per_stratum})
    data["y"] = rng.normal(size=unit.max() + 1)[unit] + rng.normal(size=len(unit)) + data.stratum
    shares = (data.y / len(data)).groupby(unit).sum().to_numpy().reshape(30, per_stratum)
    fit = mean_of("y").fit(data, cluster=cluster)
    boot = fit.bootstrap(4000, seed=1, strata="stratum")
    assert_allclose(boot.bse, np.sqrt(per_stratum * shares.var(axis=1, ddof=1).sum()), rtol=0.04)
    weights = boot.weights(3)
    assert_allclose(weights.groupby(data.stratum).sum(), len(data) / 30)
    for option in "weights", "freq_weights":
        assert_allclose(mean_of("y").fit(data, **{option: weights}).params, boot.draws.loc[3])


@pytest.mark.slow
def test_nhanes_resampled_by_its_design_has_the_linearised_errors(shared_csv):
    data = shared_csv("survey/nhanes.csv").dropna().reset_index(drop=True)
    data["unit"] = 10 * data.SDMVSTRA + data.SDMVPSU
    fit = GLM("HI_CHOL ~ RIAGENDR").fit(data, weights="WTMEC2YR", cluster="unit")
    units = (fit.influence() / fit.nobs).groupby([data.SDMVSTRA, data.unit]).sum().groupby(level=0)
    expected = np.sqrt(units.var().mul(units.size(), axis=0).sum())
    assert_allclose(fit.bootstrap(4000, seed=1, strata="SDMVSTRA").bse, expected, rtol=0.04)


def test_a_cluster_alone_in_its_stratum_is_warned_of(rng):
    unit = np.repeat(np.arange(41), 3)
    fit = mean_of("y").fit({"y": rng.normal(size=123)}, cluster=unit)
    with pytest.warns(eq.EqsolveWarning, match="alone in its stratum.*Merge"):
        fit.bootstrap(50, seed=1, strata=unit // 2)


@pytest.mark.parametrize("stream", [1, [1, 0], [1, 1]])
def test_resamples_are_independent_of_data_made_with_the_same_seed(stream):
    fit = mean_of("y").fit({"y": np.random.default_rng(stream).exponential(size=10_000)})
    assert_allclose(fit.bootstrap(1000, seed=1, scheme="bayesian").bse, fit.bse, rtol=0.1)


@pytest.mark.parametrize(
    ("clusters", "options", "message"),
    [
        (2, {}, "too few clusters for the coefficients: 2 for 3"),
        (3, {"cov_type": "fay-graubard", "use_t": True}, "too few clusters for the coefficients"),
        (4, {"cov_type": "HC3", "use_t": True}, "No correction is reliable"),
        (8, {"use_t": True}, "few clusters: with 8.*small_sample=True"),
        (12, {}, "few clusters: with 12"),
        (8, {"cov_type": "HC3", "use_t": True}, None),
        (48, {}, None),
    ],
)
def test_few_clusters(rng, clusters, options, message):
    data = pd.DataFrame({"g": np.arange(96) % clusters, "x": rng.normal(size=96), "y": rng.normal(size=96)})
    model = GLM("y ~ g + x").using(cluster="g", **options)
    if message is None:
        assert "few clusters" not in model.fit(data).summary()
        return
    with pytest.warns(eq.EqsolveWarning, match=message):
        assert "few clusters" in model.fit(data).summary()


def test_few_clusters_are_counted_in_a_simulation_and_warned_of_in_a_bootstrap(rng):
    def generate(rng, n):
        return {"g": np.arange(n) % 6, "y": rng.normal(size=n)}

    study = eq.simulate(generate, {"m": mean_of("y").using(cluster="g")}, None, n=30, replicates=8, seed=1)
    assert study.warnings().to_dict() == {("m", "There are few clusters"): 8}
    with pytest.warns(eq.EqsolveWarning, match="few clusters"):
        mean_of("y").fit(generate(rng, 30)).bootstrap(50, seed=1, cluster="g")


def total_of_y(**cells):
    return eq.Equations(
        lambda theta, row, sample: sample.total(lambda other: other["y"], **cells) - theta["total"],
        {"total": 0.0},
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"weights": "w"}, {"freq_weights": "n"}, {"weights": "w", "cluster": "g"}]
)
def test_a_total_has_the_variance_of_a_sample_of_fixed_size(rng, options):
    data = pd.DataFrame(
        {"y": rng.normal(50, 5, 200), "w": rng.uniform(1, 2, 200), "n": rng.integers(1, 4, 200)}
    )
    data["g"] = rng.integers(0, 50, 200)
    each = (data.y * data.w if "weights" in options else data.y).repeat(
        data.n if "freq_weights" in options else 1
    )
    units = each.groupby(data.g).sum() if "cluster" in options else each
    fit, expected = total_of_y().fit(data, **options), np.sqrt(len(units)) * units.std(ddof=0)
    assert_allclose([fit.params.iloc[0], fit.bse.iloc[0]], [units.sum(), expected])
    assert_allclose(fit.with_covariance("jackknife").bse, np.sqrt(len(units)) * units.std())
    for scheme in None, "bayesian":
        boot = fit.bootstrap(2000, seed=1, scheme=scheme)
        assert_allclose(boot.bse, expected, rtol=0.06)
        assert_allclose(np.diff(boot.conf_int(method="studentized")), 2 * 1.96 * expected, rtol=0.1)


def test_a_total_covers_in_a_simulation():
    def generate(rng, n):
        return {"y": rng.normal(50, 5, n)}

    study = eq.simulate(generate, {"m": total_of_y()}, {"total": 5000}, n=100, replicates=400, seed=1)
    assert_allclose(study.summary()[["sd", "ase"]], 50, rtol=0.1)
    assert_allclose(study.estimates().std_error[5], total_of_y().fit(study.data(5)).bse)


@pytest.mark.slow
@pytest.mark.parametrize("cluster", ["g", None])
@pytest.mark.parametrize("form", ["by", "where"])
def test_a_total_within_small_groups_is_refused(rng, cluster, form):
    def in_own_group(theta, row, sample):
        return (
            sample.total(lambda other: other["y"], where=lambda other: other["g"] == row["g"])
            - theta["total"]
        )

    def generate(rng, n):
        return {"g": np.arange(n) // 4, "y": rng.normal(3, 1, n)}

    estimator = (total_of_y(by="g") if form == "by" else eq.Equations(in_own_group, {"total": 0.0})).using(
        cluster=cluster
    )
    with pytest.raises(eq.DataError, match=r"no valid variance.*as a column"):
        estimator.fit(generate(rng, 200))
    with pytest.raises(eq.DataError, match="no valid variance"):
        eq.simulate(generate, {"m": estimator}, None, n=200, replicates=4, seed=1)


def test_a_ratio_of_totals_within_clusters_is_a_mean(rng):
    def ratio(theta, row, sample):
        return sample.total(lambda o: o["y"], by="g") / sample.total(lambda o: 1.0, by="g") - theta["mean"]

    data = {"g": np.arange(200) // 4, "y": rng.normal(3, 1, 200)}
    assert_allclose(
        eq.Equations(ratio, {"mean": 0.0}).fit(data, cluster="g").tidy(),
        mean_of("y").fit(data, cluster="g").tidy(),
    )


@pytest.fixture
def doses(rng):
    n = rng.integers(0, 30, 40)
    data = pd.DataFrame(
        {"x": rng.normal(size=40), "n": n, "w": rng.uniform(1, 2, 40), "litter": np.arange(40)}
    )
    return data.assign(died=rng.binomial(n, expit(data.x)))


def one_row_a_trial(data):
    each = data.loc[data.index.repeat(data.n)]
    return each.assign(died=1 * (each.groupby(level=0).cumcount() < each.died))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w"},
        {"cluster": "litter"},
        {"cov_type": "HC3"},
        {"cov_type": "model"},
        {"use_t": True},
    ],
)
def test_trials_equal_one_row_a_trial(doses, options):
    grouped = GLM("died ~ scale(x) + n", "binomial", trials="n").fit(doses, **options)
    each = GLM("died ~ scale(x) + n", "binomial").fit(one_row_a_trial(doses), **options)
    assert grouped.nobs == doses.n.sum()
    assert_allclose(grouped.tidy(), each.tidy(), rtol=1e-7)
    assert_allclose(grouped.predict(), each.predict(doses[doses.n > 0]), rtol=1e-7)
    assert_allclose(grouped.marginal_effects(), each.marginal_effects(), rtol=1e-6)


def test_trials_match_statsmodels_and_resample_trials(doses):
    doses = doses[doses.n > 0]
    model = GLM("died ~ x", "binomial", trials="n")
    fit = model.fit(doses)
    peer = sm.GLM(
        np.c_[doses.died, doses.n - doses.died], sm.add_constant(doses.x), sm.families.Binomial()
    ).fit()
    assert_allclose([fit.params, fit.with_covariance("model").bse], [peer.params, peer.bse], rtol=1e-6)
    assert_allclose(fit.lr_test("x").statistic, peer.null_deviance - peer.deviance)
    assert_allclose(fit.refit(weights=doses.w.to_numpy()).tidy(), model.fit(doses, weights="w").tidy())
    boot = fit.bootstrap(2000, seed=1, strata=doses.x.to_numpy() > 0)
    assert_allclose(boot.bse, fit.bse, rtol=0.08)
    assert_allclose(model.fit(fit.data, freq_weights=boot.weights(4)).params, boot.draws.loc[4], rtol=1e-6)


def test_trials_cover_in_a_simulation():
    def generate(rng, n):
        return {"x": np.arange(n), "n": np.full(n, 50), "died": rng.binomial(50, expit(np.arange(n) - 2))}

    model = GLM("died ~ x", "binomial", trials="n")
    study = eq.simulate(generate, {"m": model}, {"x": 1}, n=5, replicates=1000, seed=1)
    assert 0.93 < study.summary().coverage.item() < 0.97
    assert_allclose(study.estimates().query("replicate == 7").std_error, model.fit(study.data(7)).bse)


def test_bad_trials(doses):
    model = GLM("died ~ x", "binomial", trials="n")
    for died in doses.n + 1, doses.died - 1, doses.died / 7:
        with pytest.raises(eq.DataError, match="whole number from 0 to 'n'"):
            model.fit(doses.assign(died=died))
    gappy = doses.assign(n=doses.n.where(doses.index != 3))
    with pytest.raises(eq.DataError, match=r"'n' \(the number of trials\) is missing in row 3"):
        model.fit(gappy)
    assert_allclose(model.fit(gappy, missing="drop").tidy(), model.fit(doses.drop(3)).tidy())
    with pytest.raises(eq.DataError, match="freq_weights"):
        eq.stack(mean_of("x"), risk=model).fit(doses)
    with pytest.raises(eq.DataError, match="offset"):
        GLM("died ~ x", "poisson", trials="n")


@pytest.mark.parametrize("values", [[0, 0.25], [0.2, 0.6], [0, 0.5, 1]])
def test_proportions_with_few_values(rng, values):
    p = rng.choice(values, 200)
    assert_allclose(expit(GLM("p ~ 1", "binomial").fit({"p": p}).params), p.mean())


@pytest.mark.parametrize("kind", ["HC2", "HC3", "jackknife"])
def test_cluster_dummies_lose_only_their_own_errors(rng, kind):
    data = pd.DataFrame({"g": np.repeat(range(12), 10), "x": 1e4 * rng.normal(size=120)})
    data["y"] = data.x / 1e4 + rng.normal(size=12)[data.g] + rng.normal(size=120)
    within = (data - data.groupby("g").transform("mean")).assign(g=data.g)
    expected = GLM("y ~ 0 + x").fit(within, cluster="g", cov_type=kind)
    with pytest.warns(eq.EqsolveWarning) as caught:
        fit = GLM("y ~ x + C(g)").fit(data, cluster="g", cov_type=kind)
    assert f"no {kind} standard error of Intercept, C(g)[T.1]" in str(caught[0].message)
    assert list(fit.bse.dropna().index) == ["x"]
    assert_allclose(fit.bse["x"], expected.bse["x"], rtol=1e-6)
    assert_allclose(fit.wald_test("x").statistic, expected.wald_test("x").statistic, rtol=1e-6)
    assert fit.predict(data.head(1)).std_error.isna().all()
    with pytest.raises(eq.DataError, match=r"no .* standard error"):
        fit.wald_test("C(g)")


@pytest.mark.parametrize("kind", ["HC2", "HC3"])
def test_a_dummy_for_one_subject_loses_only_its_own_error(rng, kind):
    data = pd.DataFrame({"x": rng.normal(size=40), "odd": np.arange(40) == 0, "y": rng.poisson(5, 40)})
    with pytest.warns(eq.EqsolveWarning, match="standard error of odd:"):
        fit = GLM("y ~ x + odd", "poisson").fit(data).with_covariance(kind)
    assert_allclose(fit.bse, [*GLM("y ~ x", "poisson").fit(data[1:], cov_type=kind).bse, np.nan])


@pytest.mark.parametrize(
    ("model", "omitted"),
    [
        (
            MissingCovariateLogit("relapse ~ unfavorable", ["local_unfavorable"], "vl", strata=["stage"]),
            "local_unf",
        ),
        (
            MissingCovariateLogit("relapse ~ unfavorable", ["local_unfavorable"], "ipw", selection="~ stage"),
            "relapse",
        ),
        (MissingCovariateOrdinal("stage ~ unfavorable + relapse", strata=["local_unfavorable"]), "relapse"),
        (
            MissingOutcomeLogit("unfavorable ~ relapse", "local_unfavorable", method="ipw", strata=[]),
            "relapse",
        ),
    ],
)
def test_a_variable_that_selection_depends_on_is_missed(model, omitted):
    with pytest.warns(eq.EqsolveWarning, match=f"clearly depends on '{omitted}.*Add it to"):
        model.fit(eq.datasets.wilms())


@pytest.mark.slow
def test_variables_that_selection_does_not_depend_on_raise_no_alarm():
    model = MissingCovariateLogit("y ~ x + z + age", ["w"], "ipw", strata=["w", "z"])
    with warnings.catch_warnings(record=True, action="always") as caught:
        for seed in range(60):
            model.fit(two_phase_data(seed))
    assert not caught

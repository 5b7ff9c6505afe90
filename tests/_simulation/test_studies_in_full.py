"""A study's comparators, tests, measures and tables, beside statsmodels and published formulas."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from support import mean_of, plain_fits

import eqsolve as eq
from eqsolve import models
from eqsolve._simulation.scenarios import factors_of

LINE, JOINT = models.GLM("y ~ x + z"), ["x", "z"]


def generate(key, n, slope=0.2, noise=lambda e: e):
    x, z, e = jax.random.normal(key, (3, n))
    row = jnp.arange(n)
    y = slope * x + noise(e)
    return {
        "x": x,
        "z": z,
        "y": y,
        "high": 1.0 * (y > 0),
        "firm": row % 20,
        "year": row // 5,
        "w": 1.0 + row % 3,
    }


def ols(data):
    return smf.ols("y ~ x + z", data).fit()


def pvalues(study, estimator=0):
    return study._store.arrays[0][f"tests{estimator}"]


@pytest.fixture(scope="module")
def study():
    estimators = {"ours": LINE.using(cov_type="HC1", use_t=True), "OLS": eq.External(ols)}
    truth = {"x": 0.2, "z": 0.0}
    tests = {"joint": JOINT, "true": truth}
    return eq.simulate(generate, estimators, truth, n=60, replicates=40, seed=1, alpha=0.1, tests=tests)


def test_a_comparator_sees_the_same_data_and_keeps_its_own_intervals_and_tests(study):
    found, fit = study.estimates().set_index(["estimator", "replicate", "parameter"]), ols(study.data(7))
    assert_allclose(found.estimate["ours"], found.estimate["OLS"])
    own = found.loc["OLS"].loc[7]
    assert_allclose(own[["std_error", "lower", "upper"]], np.column_stack([fit.bse, fit.conf_int(0.1)]))
    assert_allclose(pvalues(study, 1)[7], [fit.f_test(each).pvalue for each in ("x=0, z=0", "x=0.2, z=0")])
    robust = smf.ols("y ~ x + z", study.data(7)).fit(cov_type="HC1", use_t=True)
    assert_allclose(pvalues(study)[7, 0], robust.f_test("x=0, z=0").pvalue)
    share = (pvalues(study, 1)[:, 0] <= 0.1).mean()
    assert_allclose(study.tests().loc[("OLS", "joint")], [share, np.sqrt(share * (1 - share) / 40), 0, 40])


def test_measures_are_the_published_formulas(study):
    own, row = (
        study.estimates().query("estimator == 'OLS' and parameter == 'x'"),
        study.summary().loc[("OLS", "x")],
    )
    estimates, variances, widths, n = own.estimate, own.std_error**2, own.upper - own.lower, 40
    model, empirical = np.sqrt(variances.mean()), estimates.std()
    covered = ((own.lower <= estimates.mean()) & (estimates.mean() <= own.upper)).mean()
    # For 40 values, McKean and Schrader's interval is from the 14th to the 27th.
    ordered = np.sort(estimates)
    expected = {
        "width": (widths.mean(), widths.sem()),
        "relative_se_error": (
            model / empirical - 1,
            model / empirical * np.sqrt(variances.var() / (4 * n * model**4) + 1 / (2 * (n - 1))),
        ),
        "bias_eliminated_coverage": (covered, np.sqrt(covered * (1 - covered) / n)),
        "median_bias": (estimates.median() - 0.2, (ordered[26] - ordered[13]) / (2 * 1.959964)),
    }
    for name, pair in expected.items():
        assert_allclose(row[[name, f"{name}_mcse"]], pair, rtol=1e-6)


def test_each_parameter_has_its_own_null_in_the_exports_too(study):
    at_truth = study.summary(null={"x": 0.2})
    assert_allclose(at_truth.rejection, 1 - at_truth.coverage)
    assert (study.summary().rejection != at_truth.rejection).any()
    assert study.to_csv(null={"x": 0.2}) == eq.export_table(at_truth, "csv")
    for export, kind in (study.to_latex, "latex"), (study.to_markdown, "markdown"):
        assert export(columns=["rejection"], null={"x": 0.2}) == eq.export_table(
            at_truth[["rejection"]], kind
        )
    with pytest.raises(eq.EqsolveError, match="'w'"):
        study.summary(null={"w": 1})


def test_a_study_with_a_comparator_can_be_pickled(study):
    assert pickle.loads(pickle.dumps(study)).tests().equals(study.tests())


def test_a_comparators_exceptions_and_warnings_are_counted_and_it_resumes(tmp_path):
    def fragile(data):
        if data.x[0] > 0.5:
            raise np.linalg.LinAlgError("Singular matrix")
        if data.x[1] > 0.5:
            warnings.warn("No convergence. Try again.", RuntimeWarning, stacklevel=1)
        return pd.DataFrame(
            {"estimate": data.y.mean() + np.random.normal(), "std_error": 1.0, "df": 4}, ["mean"]
        )

    def run(replicates, **options):
        with pytest.warns(eq.EqsolveWarning, match="fits failed"):
            estimators = {"fragile": eq.External(fragile)}
            return eq.simulate(
                generate, estimators, {"mean": 0}, n=60, replicates=replicates, seed=1, **options
            )

    whole, _ = run(32), run(16, checkpoint=tmp_path / "run.npz")
    first = np.array([whole.data(each).x[:2] for each in range(32)]) > 0.5
    assert whole.failures().to_dict() == {("fragile", "LinAlgError: Singular matrix"): first[:, 0].sum()}
    assert whole.warnings().to_dict() == {("fragile", "No convergence"): (first[:, 1] & ~first[:, 0]).sum()}
    assert_allclose(whole.summary().width, 2 * 2.776445, rtol=1e-6)
    assert run(32, checkpoint=tmp_path / "run.npz").estimates().equals(whole.estimates())


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (ols, {}, "eq.External"),
        (eq.External(lambda data: data.y.mean()), {}, "cannot be read"),
        (eq.External(lambda data: data["absent"]), {}, "failed on each of the first"),
        (eq.External(ols), {"tests": {"score": eq.ScoreTest("x")}}, "only Wald tests"),
        (eq.External(ols), {"tests": {"typo": ["x", "zz"]}}, "'zz'"),
        (eq.External(ols), {"tests": ["x"]}, "dict of hypotheses"),
    ],
)
def test_mistakes_are_named(estimator, options, message):
    with pytest.raises(eq.DataError, match=message):
        eq.simulate(generate, {"m": estimator}, None, n=60, replicates=32, seed=1, **options)


@pytest.mark.parametrize(
    ("options", "is_batched"),
    [
        ({}, True),
        pytest.param({"cov_type": "model"}, True, marks=pytest.mark.slow),
        pytest.param(
            {"cov_type": "HC2", "cluster": ["firm", "year"], "use_t": True}, True, marks=pytest.mark.slow
        ),
        pytest.param({"survey": eq.Survey(weights="w", ids="firm")}, False, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore::eqsolve.EqsolveWarning")
def test_batched_tests_are_those_of_plain_fits(options, is_batched):
    model = models.GLM("high ~ x + z", "binomial").using(**options)
    linear = {"joint": JOINT, "text": "x = 2 * z + 0.1"}
    others = {
        "product": lambda theta: theta["x"] * theta["z"] - 0.1,
        "score": eq.ScoreTest({"x": 0.3, "z": 0}),
    }
    for tests, expected_batched in [(linear | others, is_batched), *[(linear, True)] * (not is_batched)]:
        with plain_fits() as redone:
            study = eq.simulate(generate, {"m": model}, None, n=200, replicates=4, seed=1, tests=tests)
        assert (2 not in redone) == expected_batched
        fit = model.fit(study.data(2))
        made = [
            fit.score_test(each.hypothesis) if name == "score" else fit.wald_test(each)
            for name, each in tests.items()
        ]
        assert_allclose(pvalues(study)[2], [each.pvalue for each in made], rtol=1e-6)


@pytest.fixture(scope="module")
def factorial():
    def sample(rng, n, sd, noise):
        return {"y": sd * noise(rng, n), "effect": rng.normal(size=n)}

    def estimators(scenario):
        error = scenario["sd"] / np.sqrt(scenario["n"])
        known = eq.External(
            lambda data: pd.DataFrame({"estimate": data.y.mean(), "std_error": error}, ["mean"])
        )
        return {"known SD": known, "sandwich": mean_of("y")}

    shapes = [lambda rng, n: rng.normal(size=n), lambda rng, n: rng.exponential(size=n) - 1]
    scenarios = eq.grid(sd=[0.3 - 0.2, 2.0], noise=shapes)
    return eq.simulate(
        sample,
        estimators,
        lambda scenario, data: {"mean": data.effect.mean() * scenario["sd"]},
        n=[40, 44],
        replicates=8,
        seed=1,
        scenarios=scenarios,
    )


def test_factors_are_readable_columns_and_the_old_names_stay(factorial):
    tidy = factorial.tidy()
    assert list(tidy.columns[:6]) == ["scenario", "n", "scenario_sd", "noise", "estimator", "parameter"]
    assert set(tidy.scenario_sd) == {0.1, 2.0} and set(tidy.noise) == {"function 1", "function 2"}
    known = tidy.query("estimator == 'known SD'")
    assert_allclose(known.ase, known.scenario_sd / np.sqrt(known.n))
    assert "sd=0.09999999999999998" in factorial.summary().index[0][0]
    assert "n=40, sd=0.1, noise=function 1" in factorial.to_latex()


def test_the_truth_may_follow_the_replicate(factorial):
    scenario = factorial.summary().index[-1][0]
    data = [factorial.data(each, scenario) for each in range(8)]
    errors = pd.Series([each.y.mean() - 2 * each.effect.mean() for each in data])
    row, own = factorial.summary().iloc[-1], factorial.estimates().tail(8)
    assert_allclose(own.estimate - own.truth, errors)
    assert_allclose(row[["bias", "sd"]], [errors.mean(), errors.std()])
    assert row.coverage == (errors.abs().to_numpy() <= 1.959964 * own.std_error).mean()


def test_a_wide_table_has_every_cell_once(factorial):
    table, tidy = factorial.table(["sd", "n"], ["estimator"], ["bias", "failed"]), factorial.tidy()
    assert table.shape == (8, 4) and table.index.names == ["scenario_sd", "n", "noise"]
    for row in tidy.itertuples():
        cells = table.loc[(row.scenario_sd, row.n, row.noise), row.estimator]
        assert cells.tolist() == [f"{row.bias:z.3f} ({row.bias_mcse:.3f})", "0"]
    latex = eq.export_table(factorial.table("estimator", "n", ["bias", "sd"], digits={"sd": 1}), "latex")
    assert r"\multicolumn{2}{c}{n = 44}" in latex and r"\cmidrule(lr){6-7}" in latex and "{lllrrrr}" in latex
    assert "$-$0.5 (0.1)" in eq.export_table(table.map(lambda cell: "-0.5 (0.1)"), "latex")
    for arguments, message in [(("size",), "factor"), (("n", "n"), "twice"), (("n", (), "biass"), "measure")]:
        with pytest.raises(eq.DataError, match=message):
            factorial.table(*arguments)


def test_figures_draw_the_studys_numbers(factorial, study):
    import matplotlib.pyplot as plt

    axes, tidy = eq.plots.performance(factorial, "rmse", x="n", panels="noise"), factorial.tidy()
    assert axes.shape == (2, 2) and axes[1, 0].get_title() == "noise = function 1, sd = 2.0"
    expected = tidy.query("noise == 'function 1' and scenario_sd == 2 and estimator == 'sandwich'").rmse
    assert_allclose(axes[1, 0].containers[1][0].get_ydata().astype(float), expected)
    drawn = [each[0].get_ydata()[0] for each in eq.plots.power(study)[0, 0].containers]
    assert_allclose(drawn, study.tests().rejection)
    for panel, coverage in zip(
        eq.plots.zip_plot(study, "x")[0], study.summary().xs("x", level=1).coverage, strict=True
    ):
        covers = [left[0] <= 0.2 <= right[0] for left, right in panel.collections[0].get_segments()]
        assert np.mean(covers) == coverage and covers == sorted(covers, reverse=True)
    assert eq.plots.zip_plot(factorial, where={"n": 40, "sd": 0.1}).shape == (2, 2)
    plt.close("all")


@pytest.mark.slow
def test_a_nested_bootstrap_has_a_rejection_rate_beside_a_comparator_that_has_none():
    estimators = {"ours": LINE, "OLS": eq.External(ols)}
    study = eq.simulate(generate, estimators, {"x": 0.2}, n=60, replicates=16, seed=1, bootstrap=99)
    own, found = (
        study.estimates().query("estimator == 'ours' and parameter == 'x'"),
        study.summary().bootstrap_rejection,
    )
    assert found.iloc[0] == ((own.bootstrap_lower > 0) | (own.bootstrap_upper < 0)).mean() > 0
    assert np.isnan(found.iloc[1])


@pytest.mark.slow
def test_a_comparator_and_its_tests_run_on_dask(study):
    from distributed import Client, LocalCluster

    def comparator(data):
        return smf.ols("y ~ x + z", data).fit()

    def drawn(key, n):
        x, z, e = jax.random.normal(key, (3, n))
        return {"x": x, "z": z, "y": 0.2 * x + e}

    with (
        LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        options = {"n": 60, "replicates": 40, "seed": 1, "alpha": 0.1, "tests": {"joint": JOINT}}
        found = eq.simulate(drawn, {"OLS": eq.External(comparator)}, {"x": 0.2}, client=client, **options)
    assert_allclose(pvalues(found)[:, 0], pvalues(study, 1)[:, 0])
    assert_allclose(found.summary().width, study.summary().width["OLS", "x"])


def test_any_setting_is_shown_briefly_and_apart_from_the_others():
    values = [
        np.eye(30),
        np.zeros(99),
        np.array([0.1 + 0.2, 1]),
        stats.t(3),
        stats.t(5),
        None,
        np.log,
        {"a": 1},
    ]
    found = [each["v"] for each in factors_of(dict(enumerate({"v": each} for each in values))).values()]
    assert found[:3] == ["ndarray 1", "ndarray 2", "(0.3, 1.0)"] and found[5:] == ["None", "log", "{a: 1}"]
    assert found[3] != found[4] and "0x" not in found[3]

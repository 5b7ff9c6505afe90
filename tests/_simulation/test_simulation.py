import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import compilations, mean_of

import eqsolve as eq
from eqsolve._batches.replicate_fits import ReplicateFits
from eqsolve.models import GLM, MissingCovariateLogit

MEAN = {"mean": mean_of("y")}


def normal(key, n, centre=1.0):
    return {"y": centre + jax.random.normal(key, (n,))}


def two_phase(key, n):
    keys = jax.random.split(key, 5)
    x, g = jax.random.normal(keys[0], (n,)), jax.random.randint(keys[1], (n,), 1, 4)
    y, w = jax.random.bernoulli(keys[2], jax.nn.sigmoid(x - 0.5)), x > 0
    seen = jax.random.bernoulli(keys[3], jax.nn.sigmoid(0.8 + y - 1.0 * w))
    return {
        "y": y,
        "x": eq.mask(x, seen),
        "w": w,
        "g": g,
        "family": jnp.arange(n) // 4,
        "weight": jax.random.uniform(keys[4], (n,)) + 1,
    }


def in_pandas(rng, n):
    x, g = rng.normal(size=n), rng.choice(["a", "b", "c"], n)
    frame = pd.DataFrame(
        {"x": x, "g": g, "y": np.where(rng.random(n) < 1 / (1 + np.exp(0.5 - x)), "yes", "no"), "w": x > 0}
    )
    return frame.assign(x=frame["x"].where(rng.random(n) < 0.7))[rng.random(n) < 0.95]


def assert_equals_plain_fits(result, estimators, replicates):
    table = result.estimates().set_index(["estimator", "replicate", "parameter"]).sort_index()
    for name, estimator in estimators.items():
        for replicate in replicates:
            expected = estimator.fit(result.data(replicate, unmasked=name == "full")).tidy()[
                ["estimate", "std_error", "lower", "upper"]
            ]
            assert_allclose(
                table.loc[name, replicate].loc[expected.index, expected.columns],
                expected,
                rtol=1e-7,
                atol=1e-9,
            )


@pytest.fixture
def plain_fits(monkeypatch):
    """The seeds of the replicates that were fitted outside the compiled code."""
    calls, plain = [], ReplicateFits._plain
    monkeypatch.setattr(
        ReplicateFits, "_plain", lambda *arguments: calls.append(arguments[-2]) or plain(*arguments)
    )
    return calls


@pytest.mark.slow
def test_compiled_replicates_equal_plain_fits(plain_fits):
    estimators = {
        "ipw": MissingCovariateLogit("y ~ x + C(g)", method="ipw", selection="~ y + w"),
        "vl": MissingCovariateLogit("y ~ x", ["w"], "vl").using(weights="weight"),
        "full": eq.full_data(GLM("y ~ x * C(g) + I(weight**2) + np.log(weight)", "binomial")),
        "cc": GLM("x ~ y").using(missing="drop", cluster="family", cov_type="HC1", use_t=True),
        "own": eq.Equations(lambda theta, row: row.observed("x") * (row["x"] - theta["x"]), {"x": 0}),
    }
    result = eq.simulate(two_phase, estimators, None, n=400, replicates=20, seed=0)
    assert not any(plain_fits)
    assert_equals_plain_fits(result, estimators, [0, 19])
    assert result.data(0)["x"].isna().any() and result.data(0, unmasked=True)["x"].notna().all()


@pytest.mark.slow
def test_pandas_generator_with_text_and_varying_length(plain_fits):
    estimators = {"vl": MissingCovariateLogit("y ~ x + g", method="vl", strata=["w"])}
    result = eq.simulate(in_pandas, estimators, {"x": 1}, n=300, replicates=10, seed=0)
    assert not any(plain_fits)
    assert_equals_plain_fits(result, estimators, [0, 9])


@pytest.mark.slow
def test_what_cannot_be_compiled_still_equals_plain_fits():
    estimators = {
        "scaled": GLM("weight ~ scale(g)"),
        "untraceable": GLM("weight ~ C(g > 1) + I(g.clip(upper=2) * family)"),
        "HC3": GLM("weight ~ g").using(cov_type="HC3"),
    }
    assert_equals_plain_fits(
        eq.simulate(two_phase, estimators, None, n=60, replicates=4, seed=0), estimators, [1, 3]
    )


def test_summary_follows_the_closed_forms():
    estimators = {
        **MEAN,
        "half": eq.Equations(lambda theta, row: row["first"] * (row["y"] - theta["mean"]), {"mean": 0}),
    }
    result = eq.simulate(
        lambda key, n: {**normal(key, n, 0.5), "first": jnp.arange(n) < n // 2},
        estimators,
        {"mean": 0.5},
        n=20,
        replicates=20_000,
        seed=0,
    )
    summary = result.summary()
    critical, sd, row = stats.norm.ppf(0.975) * np.sqrt(19 / 20), 1 / np.sqrt(20), summary.loc["mean", "mean"]
    expected = {
        "bias": (0, sd / np.sqrt(20_000)),
        "relative_bias": (0, 2 * sd / np.sqrt(20_000)),
        "sd": (sd, sd / np.sqrt(40_000)),
        "rmse": (sd, sd / np.sqrt(40_000)),
        "ase": (stats.chi.mean(19) / 20, stats.chi.std(19) / 20 / np.sqrt(20_000)),
    }
    for name, share in {
        "coverage": 1 - 2 * stats.t.sf(critical, 19),
        "rejection": stats.nct.sf(critical, 19, 0.5 / sd),
    }.items():
        expected[name] = share, np.sqrt(share * (1 - share) / 20_000)
    for name, (value, error) in expected.items():
        assert abs(row[name] - value) < 4 * error
        assert_allclose(row[f"{name}_mcse"], error, rtol=0.05)
    half = summary.loc["half", "mean"]
    assert_allclose(half["relative_efficiency_mcse"], 0.5 * np.sqrt(4 * (1 - 0.5) / 20_000), rtol=0.05)
    assert abs(half["relative_efficiency"] - 0.5) < 4 * half["relative_efficiency_mcse"]
    assert result.summary(reference="half").loc[("half", "mean"), "relative_efficiency"] == 1


@pytest.mark.slow
def test_failures_are_those_of_plain_fits():
    def sparse(key, n):
        x, noise = jax.random.normal(key, (2, n))
        return {"x": x, "y": 2 * x + noise > 0, "g": 1 * (noise > 1.2) - (x > 1.8)}

    estimators = {"logit": GLM("y ~ x", "binomial"), "groups": GLM("x ~ C(g)")}
    with pytest.warns(eq.EqsolveWarning, match="fits failed"):
        result = eq.simulate(sparse, estimators, {"Intercept": 0}, n=16, replicates=40, seed=0)
    table = result.estimates().query("parameter == 'Intercept'").set_index(["estimator", "replicate"])
    for (name, replicate), row in table.iterrows():
        try:
            with warnings.catch_warnings(action="ignore"):
                params = estimators[name].fit(result.data(replicate)).params
            expected = params["Intercept"] if len(params) == {"logit": 2, "groups": 3}[name] else np.nan
        except eq.EqsolveError:
            expected = np.nan
        assert_allclose(row["estimate"], expected, atol=1e-8)
    failures = result.failures()
    assert (
        "no finite estimate" in failures["logit"].index[0]
        and "category is absent" in failures["groups"].index[0]
    )
    assert failures.groupby("estimator").sum().to_dict() == result.summary()["failed"].droplevel(1).to_dict()


def test_a_grid_compiles_once():
    def run(centres):
        return eq.simulate(
            normal,
            MEAN,
            lambda s: {"mean": s["centre"]},
            scenarios=eq.grid(n=[30], centre=centres),
            replicates=50,
            seed=0,
        )

    run([0.0])
    with compilations() as seen:
        summary = run([1.5, -2.0]).summary()
    assert not seen
    assert list(summary.index) == [
        ("n=30, centre=1.5", "mean", "mean"),
        ("n=30, centre=-2.0", "mean", "mean"),
    ]
    assert list(summary["truth"]) == [1.5, -2] and summary["bias"].iloc[0] == pytest.approx(
        summary["bias"].iloc[1]
    )


def test_scenario_values_that_shape_the_generator():
    def generate(key, n, columns, law):
        return {"y": getattr(jax.random, law)(key, (n, columns)).sum(axis=1)}

    scenarios = {"a": {"columns": 4, "law": "normal"}, "b": {"columns": 12, "law": "uniform"}}
    summary = eq.simulate(
        generate, MEAN, None, n=[25], scenarios=scenarios, replicates=2000, seed=0
    ).summary()
    assert (abs(summary["sd"] - [0.4, 0.2]) < 4 * summary["sd_mcse"]).all()


GENERATORS = {
    "jax": normal,
    "numpy": lambda rng, n: {"y": rng.normal(1, 1, n)},
    "numpy seeded from the key": lambda key, n: {
        "y": np.random.default_rng(np.asarray(jax.random.key_data(key))).normal(1, 1, n)
    },
    "global numpy": lambda key, n: {"y": np.random.normal(1, 1, n)},
    "half jax, half global": lambda key, n: {
        "y": 1 + 0.6 * jax.random.normal(key, (n,)) + np.random.normal(0, 0.8, n)
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GENERATORS)
def test_replicates_depend_only_on_the_seed(name):
    def run(**options):
        return eq.simulate(
            GENERATORS[name], MEAN, {"mean": 1}, n=25, **{"replicates": 400, "seed": 3, **options}
        )

    first = run()
    assert abs(first.summary()["sd"].item() - 0.2) < 4 * 0.2 / np.sqrt(800)
    pd.testing.assert_frame_equal(
        run(chunk_size=7, replicates=30).estimates(), first.estimates()[:30], rtol=1e-10
    )
    assert not np.allclose(run(seed=4).estimates()["estimate"], first.estimates()["estimate"])
    assert_allclose(first.data(11)["y"].mean(), first.estimates()["estimate"][11])


def test_nested_bootstrap():
    result = eq.simulate(
        normal,
        MEAN,
        {"mean": 1},
        n=50,
        replicates=150,
        seed=0,
        bootstrap=300,
        interval="studentized",
        alpha=0.2,
    )
    row = result.summary().iloc[0]
    assert abs(row["bootstrap_coverage"] - 0.8) < 4 * np.sqrt(0.16 / 150)
    ratios = result.estimates().eval("bootstrap_se / std_error")
    assert abs(ratios.mean() - 1) < 4 / np.sqrt(600 * 150) + 1 / 1200
    assert_allclose(ratios.std(), 1 / np.sqrt(600), rtol=0.25)


def test_exports_escape_labels(tmp_path):
    estimators = {"=a|b_1 & 5%": mean_of("y")}
    result = eq.simulate(normal, estimators, {"mean": 1}, n=25, replicates=20, seed=0)
    assert (
        r"b\_1 \& 5\%" in result.to_latex()
        and r"a\|b" in result.to_markdown()
        and "&amp;" in result._repr_html_()
    )
    result.to_csv(tmp_path / "table.csv")
    saved = pd.read_csv(tmp_path / "table.csv")
    assert saved["estimator"][0].startswith("'=") and saved["sd"][0] == pytest.approx(
        result.summary()["sd"].item(), rel=1e-14
    )


@pytest.mark.parametrize(
    ("generate", "estimators", "truth", "error", "message"),
    [
        (normal, MEAN, {"men": 1}, eq.DataError, "Did you mean 'mean'"),
        (normal, {"a": mean_of("x")}, None, eq.DataError, "Unknown column 'x'"),
        (normal, mean_of("y"), None, eq.DataError, "dict of estimators"),
        (two_phase, {"a": mean_of("x")}, None, eq.DataError, "row.observed"),
        (
            normal,
            {"a": eq.Equations(lambda t, row: [row["y"] - t[0], (row["y"] < t[0]) - t[1]], np.zeros(2))},
            None,
            eq.ConvergenceError,
            "not smooth",
        ),
        (
            lambda key, n: normal(jax.random.key(0), n),
            MEAN,
            None,
            eq.DataError,
            "same data in every replicate",
        ),
        (
            lambda key, n: {"y": np.random.default_rng().normal(size=n)},
            MEAN,
            None,
            eq.DataError,
            "could not be repeated",
        ),
        (lambda key, n: {"y": jax.random.normal(key, (n,)) + {}["oops"]}, MEAN, None, KeyError, "oops"),
        (lambda rng, n: {"y": rng.normal(size=n) + {}["oops"]}, MEAN, None, KeyError, "oops"),
    ],
)
def test_faults_of_the_design_raise_at_once(generate, estimators, truth, error, message):
    with pytest.raises(error, match=message):
        eq.simulate(generate, estimators, truth, n=100, replicates=5, seed=0)

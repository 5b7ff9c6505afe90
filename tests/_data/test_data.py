import copy
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from support import compilations, logistic, logistic_data, mean_of, stratified_data, weighted_mean

import eqsolve as eq

WEIGHTED_MEAN = eq.Equations(weighted_mean, {"mean": 0})


def test_labels_keep_the_users_order():
    init = {"ratio": 1, "beta": np.zeros(2), "gamma": pd.Series(0.0, ["z", "a"])}

    def psi(theta, row):
        return (
            theta["ratio"] - row["y"],
            theta["beta"] - 2 * row["y"],
            theta["z"] - 3 * row["y"],
            theta["gamma"][1] - 4 * row["y"],
        )

    fit = eq.Equations(psi, init).fit({"y": [0.0, 2.0]})
    assert fit.params.round(12).to_dict() == {"ratio": 1, "beta[0]": 2, "beta[1]": 2, "z": 3, "a": 4}
    assert list(fit.params.index) == ["ratio", "beta[0]", "beta[1]", "z", "a"]


@pytest.mark.parametrize("pick", [lambda theta: theta[1], lambda theta: theta["a"]])
def test_a_series_as_init_is_read_by_position_or_label(pick):
    fit = eq.Equations(lambda t, row: [pick(t) - row["y"]] * 2, pd.Series(0.0, ["z", "a"])).fit(
        {"y": [0.0, 2.0]}, fixed={"z": 0}
    )
    assert_allclose(fit.transform(pick).params, 1)


def test_init_may_depend_on_the_data():
    estimator = eq.Equations(lambda theta, row: theta**2 - row["y"] ** 2, lambda data: data["y"].mean())
    assert_allclose(estimator.fit(pd.DataFrame({"y": [-1.0, -7.0]})).params, -5)


CONTAINERS = {
    "dict": lambda frame: {name: frame[name].to_numpy() for name in frame},
    "lists": lambda frame: frame.to_dict("list"),
    "polars": pl.from_pandas,
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object).where(frame.notna(), None),
    "unused category": lambda frame: frame.assign(
        stratum=pd.Categorical(frame["stratum"], ["q", "a", "b", "c"])
    ),
    "shuffled": lambda frame: frame.sample(frac=1, random_state=0),
    "duplicated index": lambda frame: frame.set_axis([0] * len(frame)),
    "unread columns": lambda frame: frame.assign(note="text", day=pd.Timestamp("2020-01-01"), gap=np.nan),
    "masked": lambda frame: {
        **frame.to_dict("list"),
        "y": np.ma.masked_equal(frame["y"].fillna(-99).to_numpy(), -99),
    },
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_give_the_same_fit(container):
    frame = stratified_data()
    data, before = CONTAINERS[container](frame), frame.copy()
    expected = (frame.groupby("stratum")["y"].transform("mean")).mean()
    assert_allclose(WEIGHTED_MEAN.fit(data).params, expected, rtol=1e-12)
    model = eq.models.GLM("y ~ x + stratum")
    pd.testing.assert_frame_equal(
        model.fit(data, missing="drop").tidy(), model.fit(frame.dropna()).tidy(), rtol=1e-9
    )
    pd.testing.assert_frame_equal(frame, before)


def test_the_callers_data_and_the_fit_are_independent():
    data, weights = logistic_data(), np.ones(300)
    before = copy.deepcopy(data)
    fit = logistic().fit(data, weights=weights)
    assert all((data[name] == before[name]).all() for name in data)
    data["X"][:], weights[:100] = 0, 5
    params = fit.params
    params.iloc[0] = 99
    expected = logistic().fit(before)
    assert_allclose(fit.influence(), expected.influence(), atol=1e-10)
    assert_allclose(fit.refit().params, expected.params)
    with pytest.raises(AttributeError, match="immutable"):
        fit.params = None


def test_counts_equal_repeated_rows():
    frame = stratified_data().assign(
        count=np.random.default_rng(1).integers(0, 4, 120), weight=np.linspace(1, 3, 120)
    )
    counted = WEIGHTED_MEAN.fit(frame, freq_weights="count", weights="weight")
    repeated = WEIGHTED_MEAN.fit(frame.loc[frame.index.repeat(frame["count"])], weights="weight")
    pd.testing.assert_frame_equal(counted.tidy(), repeated.tidy(), rtol=1e-10)
    assert counted.nobs == repeated.nobs == frame["count"].sum()
    assert counted.influence().index.equals(frame.index)


def test_sampling_weights_have_the_survey_variance_and_no_scale():
    y, w = np.random.default_rng(0).lognormal(size=(2, 50))
    fit = mean_of("y").fit({"y": y}, weights=1e6 * w)
    mean = np.average(y, weights=w)
    assert_allclose([fit.params["mean"], fit.bse["mean"]], [mean, np.linalg.norm(w * (y - mean)) / w.sum()])
    assert_allclose((fit.influence() ** 2).sum() / 50**2, fit.bse**2)


def test_a_series_of_weights_is_matched_by_index():
    frame = pd.DataFrame({"y": [1.0, 2.0, 4.0]}, index=list("abc"))
    assert_allclose(mean_of("y").fit(frame, weights=pd.Series({"c": 2, "b": 1, "a": 1})).params, 2.75)


def test_collapsed_rows_equal_the_rows():
    frame = stratified_data().assign(y=lambda d: d["y"].round())[["y", "stratum"]]
    large = pd.concat([frame] * 100, ignore_index=True)
    small, fit = WEIGHTED_MEAN.fit(frame), WEIGHTED_MEAN.fit(large)
    assert fit._estimate.problem.system.table.rows == 64
    assert_allclose([fit.params, 10 * fit.bse], [small.params, small.bse], rtol=1e-10)
    assert_allclose(fit.influence()[-120:], small.influence(), atol=1e-10)


def test_rows_in_blocks_equal_one_pass():
    import statsmodels.api as sm

    data = logistic_data(n=70_001)
    expected = sm.Logit(data["y"], data["X"]).fit(disp=0, tol=1e-13, cov_type="HC0")
    fit = logistic().fit(data)
    assert fit._estimate.problem.system.program.traced[0].block_rows(4) < 70_001
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], rtol=1e-9)
    assert_allclose(np.linalg.norm(fit.influence(), axis=0) / 70_001, expected.bse, rtol=1e-8)


@pytest.mark.parametrize("term", [lambda y: y, lambda y: y > 0, jnp.exp, lambda y: y**2])
def test_an_unmasked_gap_is_an_error(term):
    estimator = eq.Equations(lambda theta, row: term(row["y"]) + row["x"] - theta, 0.0)
    with pytest.raises(eq.DataError, match=r"'y' is missing in \d+ rows.*row.observed"):
        estimator.fit(stratified_data())


def test_missing_options():
    frame = stratified_data()
    fit = mean_of("y").fit(frame, missing="drop", weights=np.arange(1.0, 121))
    kept = frame.dropna()
    assert_allclose(fit.params, np.average(kept["y"], weights=kept.index + 1))
    assert fit.nobs == len(kept) and fit.influence().index.equals(kept.index)
    assert f"{120 - len(kept)} rows dropped" in fit.summary()
    with pytest.raises(eq.DataError, match="'y' is missing"):
        WEIGHTED_MEAN.fit(frame, missing="raise")


def _branch(theta, row):
    return row["x"] - theta if row["x"] > 0 else -theta


BAD_FUNCTIONS = {
    "unknown column": (lambda theta, row: row["xx"] - theta, "Unknown column 'xx'. Did you mean 'x'"),
    "text": (lambda theta, row: row["stratum"] - theta, "'stratum', which holds labels"),
    "too many": (lambda theta, row: jnp.array([row["x"], theta]), "2 equation.* 1 parameter"),
    "nothing": (lambda theta, row: None, "returned None"),
    "numpy": (lambda theta, row: np.exp(theta) - row["x"], r"(?s)jnp.exp.*np.exp\(theta\)"),
    "numpy on data": (lambda theta, row: theta - np.exp(row["x"]), "jax.numpy"),
    "if": (_branch, "(?s)jnp.where.*test_data.py"),
    "not finite": (lambda theta, row: jnp.log(row["x"]) - theta, r"not finite.* rows \(\d"),
    "index": (lambda theta, row: row["x"] - theta[None][1], "beyond its end"),
    "continuous stratum": (
        lambda theta, row, sample: sample.mean(lambda o: o["x"], by="x") - theta,
        "'x' looks continuous",
    ),
    "gap in a stratum": (
        lambda theta, row, sample: sample.mean(lambda o: o["x"], by="y") - theta,
        r"'y' \(a stratum\) is missing",
    ),
}


@pytest.mark.parametrize("name", BAD_FUNCTIONS)
def test_bad_functions(name):
    function, message = BAD_FUNCTIONS[name]
    with pytest.raises(eq.DataError, match=message):
        eq.Equations(function, 0.0).fit(stratified_data())


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.DataFrame({"y": []}), {}, "empty"),
        (np.ones(3), {}, "dict of arrays"),
        ({"y": [1, 2], "z": [1]}, {}, "'z' has 1"),
        ({"y": [1, np.inf, 2]}, {}, "row 1.*'y' holds infinite"),
        ({"y": [1, "two", 3]}, {}, "'two' in row 1"),
        (pd.DataFrame([[1, 2]], columns=["y", "y"]), {}, "more than one column"),
        ({"y": [1, 2, 3]}, {"weights": [1, -1, 1]}, "negative or infinite in row 1"),
        ({"y": [1, 2, 3]}, {"weights": [1, np.nan, 1]}, "missing in row 1"),
        ({"y": [1, 2, 3]}, {"weights": [0, 0, 0]}, "No rows are left"),
        ({"y": [1, 2, 3]}, {"weights": [1, 1]}, "3 rows"),
        ({"y": [1, 2, 3]}, {"freq_weights": [1, 0.5, 1]}, "not whole numbers in row 1"),
        (
            {"y": [1, 2, 3], "id": ["a", None, "b"]},
            {"cluster": "id"},
            r"'id' \(the cluster\) is missing in row 1",
        ),
        ({"y": [1, 2, 3]}, {"cluster": [7, 7, 7]}, "single cluster"),
        ({"y": [1, 2, 3]}, {"cov_type": "HC4"}, "HC3"),
        ({"y": [1, 2, 3]}, {"fixed": {"men": 1}}, "Did you mean 'mean'"),
    ],
)
def test_bad_data(data, options, message):
    with pytest.raises(eq.DataError, match=message):
        mean_of("y").fit(data, **options)


def test_a_cell_with_nobody_observed_is_named():
    frame = stratified_data()
    frame.loc[frame["stratum"] == "b", "y"] = np.nan
    with pytest.raises(eq.DataError, match="stratum=b"):
        WEIGHTED_MEAN.fit(frame)


def test_an_index_from_the_data_that_overruns_warns():
    estimator = eq.Likelihood(lambda theta, row: -((row["y"] - theta[row["group"]]) ** 2), np.zeros(2))
    with pytest.warns(eq.EqsolveWarning, match=r"beyond its end.*2 rows \(4, 5\)"):
        estimator.fit({"y": np.arange(6.0), "group": [0, 0, 1, 1, 2, 2]})


def test_a_request_too_large_for_memory_is_refused():
    with pytest.raises(eq.DataError, match=r"needs about [\d,.]+ GB"):
        eq.Equations(lambda theta, row: theta - row["y"], np.zeros(200_000)).fit({"y": np.arange(1000.0)})


def test_refitting_does_not_compile_again():
    def fit_all(seed):
        frame = stratified_data(seed)
        eq.Equations(weighted_mean, {"mean": seed}).fit(frame)
        eq.models.GLM("x ~ stratum").fit(frame)
        logistic().fit(logistic_data(seed), weights=np.full(300, 1.0 + seed))

    fit_all(0)
    with compilations() as seen:
        fit_all(1)
    assert not seen
    with compilations() as seen:
        logistic().fit(logistic_data(n=299))
    assert not seen
    with compilations() as seen:
        logistic().fit(logistic_data(n=2717))
    assert seen


POWER = 1


def test_a_changed_global_or_captured_value_is_seen(monkeypatch):
    shift, data = np.zeros(1), {"y": np.arange(1.0, 41)}
    estimator = eq.Equations(lambda theta, row: row["y"] ** POWER + shift - theta, 0.0)
    first = estimator.fit(data)
    monkeypatch.setitem(globals(), "POWER", 2)
    assert_allclose(estimator.fit(data).params, np.mean(data["y"] ** 2))
    shift[0] = 5
    assert_allclose(estimator.fit(data).params, np.mean(data["y"] ** 2) + 5)
    # The earlier fit still means what it meant.
    boot = first.bootstrap(5, seed=0)
    assert_allclose(boot.draws.iloc[0], np.average(data["y"], weights=boot.weights(0)))


def test_float64_without_changing_the_callers_setting():
    assert mean_of("y").fit({"y": [1 + 1e-12, 3 + 1e-12]}).params["mean"] - 2 == pytest.approx(
        1e-12, rel=1e-3
    )
    assert not jax.config.jax_enable_x64


def test_import_leaves_jax_unloaded_and_lists_the_public_names():
    code = "import sys, eqsolve as eq; assert 'jax' not in sys.modules; from eqsolve import *"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert {"Equations", "Likelihood", "simulate", "models"} <= set(dir(eq))

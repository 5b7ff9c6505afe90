"""A formula means on new rows, resamples and replicates what it meant on the fitted data."""

import copy
import pickle
import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import average_of

import eqsolve as eq
from eqsolve.models import GLM, MissingCovariateLogit, Ordinal


@pytest.fixture
def data(rng):
    x, z = rng.normal(50, 10, 200), rng.integers(1, 5, 200)
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "g": rng.choice(["a", "b", "c"], 200),
            "flag": rng.random(200) < 0.4,
            "day": pd.date_range("2020-01-01", periods=200, freq="2D"),
            "y": 1 + 0.5 * x + z + rng.normal(size=200),
        }
    )


@pytest.mark.parametrize(
    "formula",
    [
        "x * g + flag",
        "0 + g:C(z) + x",
        "C(g, Treatment('b')):x + C(z, Sum)",
        "C(z, contr.poly) + C(g, levels=['c', 'a', 'b'])",
        "bs(x, df=5):g + poly(z, 2)",
        "bs(x, df=5, include_intercept=True) + cr(z, df=3)",
        "scale(x) + center(np.log(z)) + 2:I(x > 50) + hashed(g, levels=2)",
        "Q('x') + {z**2} + C(z // 2) + C(flag)",
    ],
)
def test_columns_and_labels_are_formulaics(data, formula):
    design, expected = eq.Design(formula, data), formulaic.model_matrix(formula, data, context={})
    assert list(design.labels) == list(expected.columns)
    assert_allclose(design.values(data), expected, rtol=1e-13, atol=1e-13)
    assert_allclose(design.values(data.iloc[[7, 3]]), expected.iloc[[7, 3]], rtol=1e-13, atol=1e-13)


def test_new_data_takes_the_fitted_types():
    wilms = eq.datasets.wilms().astype({"stage": "category"})
    fit, risks = GLM("relapse ~ stage", "binomial").fit(wilms), wilms.groupby("stage").relapse.mean()
    for stages in [1, 2, 3, 4], [1.0, 2.0, 3.0, 4.0], pd.Categorical([1, 2, 3, 4], [4, 3, 2, 1]):
        assert_allclose(fit.predict({"stage": stages}).estimate, risks)
    assert_allclose(fit.marginal_effects().estimate, risks.iloc[1:] - risks.iloc[0])
    for stages in [9], ["2"]:
        with pytest.raises(eq.DataError, match="not in the fitted data"):
            fit.predict({"stage": stages})


def test_a_fitted_number_stays_a_number(data):
    fit = GLM("y ~ z + I(~flag)").fit(data)
    expected = fit.predict(data.head(2))
    assert_allclose(fit.predict({"z": pd.Categorical(data.z[:2]), "flag": 1 * data.flag[:2]}), expected)
    with pytest.raises(eq.DataError, match="held numbers"):
        fit.predict({"z": ["two"], "flag": [True]})


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I((x - np.mean(x)) / np.std(x))",
        "I(x / max(x))",
        "I(x - x.iloc[0])",
        "I(x - x[g == 'a'].median())",
        "I(x * len(x) / x.sum())",
        "scale(x - x.quantile(0.1))",
    ],
)
def test_column_statistics_are_frozen(data, term):
    fit, plain = GLM(f"y ~ {term}").fit(data), GLM("y ~ x").fit(data)
    assert_allclose(fit.predict({"x": [70.0, 80.0], "g": ["b", "b"]}), plain.predict({"x": [70.0, 80.0]}))
    assert_allclose(fit.marginal_effects("x"), plain.marginal_effects(), rtol=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        "pd.qcut(x, 4)",
        "pd.cut(x, 3)",
        "C(np.digitize(x, np.quantile(x, [0.3, 0.6])))",
        "g.map(x.groupby(g).mean())",
    ],
)
def test_groups_made_from_a_column_are_frozen(data, term):
    fit, some = GLM(f"y ~ {term}").fit(data), [data.x.idxmin(), 5, data.x.idxmax()]
    stored = data.assign(term=eval(term.removeprefix("C"), globals(), dict(data)))
    expected = smf.ols("y ~ term" if "map" in term else "y ~ C(term)", stored).fit().fittedvalues
    assert_allclose(fit.predict(data.loc[some]).estimate, expected[some])


def winsorised(x):
    return x.clip(upper=x.quantile(0.99))


@pytest.mark.parametrize(
    "term", ["x.rank()", "winsorised(x)", "x.groupby(g).transform('mean')", "x.cumsum()"]
)
def test_other_terms_that_look_at_other_rows_are_fitted_but_not_carried_over(data, term):
    fit = GLM(f"y ~ I({term}) + z").fit(data)
    stored = GLM("y ~ term + z").fit(data.assign(term=eval(term, globals(), dict(data))))
    assert_allclose(fit.predict(), stored.predict())
    assert_allclose(fit.bootstrap(20, seed=1).draws, stored.bootstrap(20, seed=1).draws)
    assert_allclose(fit.marginal_effects(["x", "z"]), stored.marginal_effects(), rtol=1e-6)
    with pytest.raises(eq.DataError, match="depends on the other rows"):
        fit.predict(data.head(20))


@pytest.mark.parametrize("term", ["I(x > {}.median())", "I(x - np.median({}))", "I(x / {}.std())"])
def test_statistics_come_from_the_observed_values(rng, term):
    x = rng.normal(size=1500)
    data = pd.DataFrame({"y": 1 * (rng.logistic(size=1500) < (x > 0)), "w": x + rng.normal(size=1500) > 0})
    data["x"] = np.where(rng.random(1500) < 0.6, x, np.nan)
    seen = data.x.dropna()  # noqa: F841 (the formula reads it)
    found = MissingCovariateLogit("y ~ " + term.format("x"), ["w"]).fit(data.sort_values("x"))
    assert_allclose(found.params, MissingCovariateLogit("y ~ " + term.format("seen"), ["w"]).fit(data).params)


def test_each_variable_is_scaled_by_its_own_observed_values(data):
    gappy = pd.DataFrame({"my x": data.x.where(data.index % 2 == 0), "z": data.z.where(data.x > 50)})
    values = eq.Design("0 + scale(`my x`) + scale(z)", gappy).values(gappy)
    assert_allclose(values, (gappy - gappy.mean()) / gappy.std())


@pytest.mark.parametrize(
    "term", ["scale(x)", "bs(x, df=4)", "I(x - x.median())", "I(x.rank())", "poly(x, 2)"]
)
def test_statistics_count_every_subject(data, rng, term):
    data["n"] = rng.integers(0, 2 + (data.x > 50) * 6)
    model, each = GLM(f"y ~ {term}"), data.loc[data.index.repeat(data.n)]
    counted, repeated = model.fit(data, freq_weights="n"), model.fit(each)
    assert_allclose(counted.tidy(), repeated.tidy(), rtol=1e-8)
    assert_allclose(
        eq.Design(f"~ {term}", rows := counted.data).values(rows) @ counted.params, counted.predict().estimate
    )


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x.rank())"])
def test_a_simulated_replicate_has_its_own_statistics(term):
    def generate(rng, n):
        x = rng.normal(size=n)
        return {"x": x, "y": 2 * x + rng.normal(size=n)}

    model = GLM(f"y ~ {term}")
    study = eq.simulate(generate, {"model": model}, None, n=50, replicates=8, seed=1)
    assert_allclose(study.estimates().query("replicate == 3").estimate, model.fit(study.data(3)).params)


@pytest.mark.parametrize(
    ("term", "stored"),
    [
        ("I(x.diff())", lambda d: d.x.diff()),
        ("lag(x, 2)", lambda d: d.x.shift(2)),
        ("I(x.groupby(g).shift())", lambda d: d.x.groupby(d.g).shift()),
        ("I(x.diff() > 0)", lambda d: (1.0 * (d.x.diff() > 0)).where(d.x.diff().notna())),
        ("center(x.diff())", lambda d: d.x.diff() - d.x.diff().mean()),
        ("I(x.where(x < 60))", lambda d: d.x.where(d.x < 60)),
        ("I(x.fillna(0))", lambda d: d.x.fillna(0)),
        ("I(np.where(x.isna(), -1, x))", lambda d: d.x.fillna(-1)),
    ],
)
def test_terms_that_make_or_fill_gaps(data, term, stored):
    data.loc[[10, 50], "y"], data.loc[30, "x"] = np.nan, np.nan
    expected = smf.ols("y ~ term", data.assign(term=stored(data))).fit()
    fit = GLM(f"y ~ {term}").fit(data, missing="drop")
    assert fit.nobs == expected.nobs and "rows dropped" in fit.summary()
    assert_allclose(fit.params, expected.params)
    assert_allclose(fit.refit(GLM(f"y ~ {term}")).params, expected.params)


def test_a_gap_that_a_term_makes_is_named(data):
    assert np.isnan(eq.Design("0 + I(x.diff())", data).values(data)[0, 0])
    for model in GLM("y ~ I(x.diff())"), MissingCovariateLogit("flag ~ I(x.diff())"):
        with pytest.raises(eq.DataError, match=r"diff.*no value in row 0.*drop"):
            model.fit(data)
    with pytest.raises(eq.DataError, match="not finite"):
        GLM("y ~ np.log(x - 50)").fit(data, missing="drop")
    with pytest.raises(eq.DataError, match="order of the rows"):
        GLM("y ~ I(x.cumsum())").fit(data, freq_weights="z")


def cubed(values):
    return values * values * values


@pytest.mark.parametrize(
    "term", ["I(n**3)", "np.power(n, 3)", "cubed(n)", "np.log(n**3)", "n:I(n * n)", "I(n**-1)"]
)
@pytest.mark.parametrize("dtype", ["int32", "int64", "uint64", "Int64"])
def test_integers_do_not_wrap(rng, term, dtype):
    data = pd.DataFrame({"n": rng.integers(100_000, 9_000_000, 50)})
    small = eq.Design(f"0 + {term}", (data // 100_000).astype(dtype))
    expected = eq.Design(f"0 + {term}", data.astype(float)).values(data.astype(float))
    assert_allclose(eq.Design(f"0 + {term}", data.astype(dtype)).values(data.astype(dtype)), expected)
    assert_allclose(small.values(data.astype(dtype)), expected)


def test_arithmetic_on_booleans_and_parts_of_dates(data):
    values = eq.Design("0 + I(flag + (x > 50)) + I(day.dt.year**3) + exp10(z)", data).values(data)
    assert_allclose(
        values.T, [1 * data.flag + (data.x > 50), data.day.dt.year.astype(float) ** 3, 10.0**data.z]
    )


@pytest.mark.parametrize(
    "f", [lambda x: x**2, lambda x: x * x, lambda x: x ** (1 + (x > 0)), lambda x: x[None] @ x[None]]
)
def test_a_functions_own_integer_overflow_is_refused(rng, f):
    small, estimator = rng.integers(10, 1000, 50), average_of(lambda row: f(row["x"]))
    assert_allclose(estimator.fit({"x": small}).params, np.mean(small**2))
    with pytest.raises(eq.DataError, match=r"overflows.*astype\(float\)"):
        estimator.fit({"x": small * 10**8})


def test_formulas_see_the_callers_names(data):
    knot, scale, C = 50, 2.0, "a variable that must not hide C()"  # noqa: F841

    def hinge(x):
        return np.maximum(x - knot, 0)

    formula = "y ~ hinge(x) + I(x > knot) + I(z / scale) + C(g)"
    stored = data.assign(a=hinge(data.x), b=1 * (data.x > knot), c=data.z / 2)
    expected = (
        smf.ols("y ~ a + b + c + g", stored).fit().params[["Intercept", "a", "b", "c", "g[T.b]", "g[T.c]"]]
    )
    assert_allclose(GLM(formula).fit(data).params, expected)
    own = eq.Equations(
        lambda t, row: row["X"] * (row["y"] - row["X"] @ t), eq.coefficients("X"), columns={"X": formula[4:]}
    )
    assert_allclose(own.fit(data).params, expected)


def test_a_formula_keeps_the_values_of_its_making(data):
    def with_knot(knot):
        return GLM("y ~ I(np.maximum(x, knot))")

    looped = []
    for knot in 45, 55:  # noqa: B007
        looped.append(GLM("y ~ I(np.maximum(x, knot))"))
    for model, value in zip([*looped, with_knot(60)], (45, 55, 60), strict=True):
        expected = GLM(f"y ~ I(np.maximum(x, {value}))").fit(data)
        for each in model, copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
            assert_allclose(each.fit(data).predict(data.head()), expected.predict(data.head()))
    knot = 40  # noqa: F841
    with pytest.warns(eq.EqsolveWarning, match="'knot' has been assigned again"):
        looped[0].fit(data)


def test_a_function_edited_after_the_fit_is_noticed(data):
    knots = [50]

    def hinge(x):
        return np.maximum(x - knots[0], 0)

    fit = GLM("y ~ hinge(x)").fit(data)
    knots[0] = 60
    with pytest.raises(eq.DataError, match="changed since the fit"):
        fit.predict({"x": [70.0]})


@pytest.mark.parametrize(
    ("term", "message"), [("I(x * w)", "Add it to the data"), ("I(w)", "reads no column")]
)
def test_an_array_beside_the_data_is_refused(data, term, message):
    w = np.arange(200.0)  # noqa: F841
    with pytest.raises(eq.DataError, match=message):
        GLM(f"y ~ {term}").fit(data)


def test_the_command_line_lends_formulas_no_names(data, tmp_path):
    data[["x", "y"]].to_csv(path := tmp_path / "data.csv", index=False)
    command = ["-m", "eqsolve", "fit", str(path), "--model", "glm", "--formula", "y ~ I(x * len(sys.argv))"]
    result = subprocess.run([sys.executable, *command], capture_output=True, text=True)
    assert result.returncode == 1 and "Unknown column 'sys'" in result.stderr


@pytest.mark.parametrize("dtype", ["datetime64[ns]", "timestamp[us][pyarrow]"])
def test_dates(data, dtype):
    fit = GLM("y ~ C(day.dt.quarter) + I((day - day.min()).dt.days)").fit(data.astype({"day": dtype}))
    stored = data.assign(quarter=data.day.dt.quarter, days=2 * np.arange(200))
    expected = GLM("y ~ C(quarter) + days").fit(stored)
    assert_allclose(fit.tidy(), expected.tidy())
    assert_allclose(fit.predict({"day": ["2020-07-19"]}), expected.predict(stored.loc[[100]]))
    assert_allclose(fit.marginal_effects(), expected.marginal_effects(), rtol=1e-6)
    with pytest.raises(eq.DataError, match=r"dates.*dt\.days"):
        GLM("y ~ day").fit(data)


def test_ordered_arrow_categories_keep_their_order(data, rng):
    grade = pd.Categorical.from_codes(rng.integers(0, 3, 200), ["low", "mid", "high"], ordered=True)
    arrow = data.assign(grade=pd.arrays.ArrowExtensionArray(pa.array(grade)))
    for model in GLM("y ~ grade"), Ordinal("grade ~ x"):
        pd.testing.assert_frame_equal(model.fit(arrow).tidy(), model.fit(data.assign(grade=grade)).tidy())


def test_a_formula_is_coded_once_for_a_fit_and_its_summary(data):
    calls = []

    def noted(x):
        calls.append(len(x))
        return np.log(x)

    fit = GLM("flag ~ noted(x)", "binomial").fit(data)
    calls.clear()
    fit.summary(), fit.predict(), fit.bootstrap(20, seed=1)
    assert not calls

"""`table_one`, against R's survey, SciPy and pandas."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from survey_data import DESIGNS, sample

import eqsolve as eq


@pytest.mark.parametrize("design", DESIGNS)
def test_a_survey_equals_r(design, r_tables):
    survey, expected = eq.Survey(**DESIGNS[design]), r_tables[design]
    table = eq.table_one(sample(), ["level", "y"], by="block", survey=survey)
    numbers, tests = table.tidy().loc["level"].loc[""], table.comparisons()[["statistic", "p_value"]]
    assert_allclose(numbers["mean"][1:], expected["means"]["estimate"])
    assert_allclose(
        numbers.loc["Overall", ["sd", "median", "q1", "q3"]], [expected["sd"], *expected["quartiles"]]
    )
    assert_allclose(tests.loc["y"], expected["chisq"][::3], rtol=1e-6)
    assert_allclose(tests.loc["level"], expected["anova"], rtol=1e-6)
    within = eq.table_one(sample(), "b", by="block", survey=survey, domain="part").comparisons()
    assert_allclose(within.loc["b"][1:], expected["chisq_domain"][::3], rtol=1e-6)


def test_without_weights_it_has_the_textbook_figures():
    data = sample()
    table = eq.table_one(data, ["gappy", "y", "C(block)"], by="b")
    numbers, compared, groups = table.tidy(), table.comparisons(), data.groupby("b").gappy
    own = numbers.loc["gappy"][1:]
    assert_allclose(own[["count", "mean", "sd", "median"]], groups.agg(["count", "mean", "std", "median"]))
    assert_allclose(own["missing"], groups.size() - groups.count())
    assert_allclose(compared.smd["gappy"], abs(np.diff(groups.mean())[0]) / groups.var().mean() ** 0.5)
    risks = data.groupby("b").y.mean()
    assert_allclose(compared.smd["y"], abs(np.diff(risks)[0]) / (risks * (1 - risks)).mean() ** 0.5)
    welch = stats.ttest_ind(*(each.dropna() for _, each in groups), equal_var=False)
    # Bell and McCaffrey's degrees of freedom are Welch's with equal variances.
    sizes = groups.count()
    df = (1 / sizes).sum() ** 2 / (1 / (sizes**2 * (sizes - 1))).sum()
    assert_allclose(compared.loc["gappy"][1:], [welch.statistic**2, stats.f.sf(welch.statistic**2, 1, df)])
    assert_allclose(compared.p_value["block"], stats.chi2_contingency(pd.crosstab(data.block, data.b)).pvalue)
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)


def test_counts_are_repeated_rows():
    data = sample().assign(copies=lambda each: each.row % 3)
    found = eq.table_one(data, ["gappy", "C(block)"], by="b", freq_weights="copies")
    expected = eq.table_one(data.loc[data.index.repeat(data.copies)], ["gappy", "C(block)"], by="b")
    assert_allclose(found.tidy(), expected.tidy())
    assert_allclose(found.comparisons(), expected.comparisons(), rtol=1e-6)


def test_overlap_weights_balance_the_covariates_exactly():
    def overlap(theta, row):
        return abs(row["y"] - jax.nn.sigmoid(row["chance.X"] @ theta["chance"]))

    data, chance = sample(), eq.models.GLM("y ~ x + C(block)", "binomial")
    fit = eq.stack({"chance": chance}, eq.models.GLM("level ~ y").weighted_by(overlap)).fit(data)
    before, after = (eq.table_one(data, "x + C(block)", "y", each).comparisons().smd for each in (None, fit))
    assert before["x"] > 0.3
    assert_allclose(after, 0, atol=1e-7)


def test_labels_gaps_and_subjects_with_no_group():
    data = pd.DataFrame(
        {"arm": ["a", "a", "b", "b", "b", None], "smokes": ["no", None, "no", "yes", "yes", "no"]}
    )
    labels = {"smokes": "Smoking", "smokes=yes": "Current", "arm=a": "Placebo"}
    table = eq.table_one(data, "smokes", by="arm", labels=labels).table(0)
    assert list(table.columns) == ["Overall", "Placebo", "arm = b", "SMD", "p"]
    assert table.iloc[:, :3].to_numpy().tolist() == [
        ["6", "2", "3"],
        ["3 (60%)", "1 (100%)", "1 (33%)"],
        ["2 (40%)", "0 (0%)", "2 (67%)"],
        ["1", "1", "0"],
    ]
    assert table.index[2] == ("Smoking", "Current") and "no group" in table.attrs["note"]


def test_a_variable_without_a_test_keeps_its_row():
    with pytest.warns(eq.EqsolveWarning, match="no test of 'same'"):
        table = eq.table_one(sample().assign(same=3.0), "same", by="b")
    assert table.tidy()["mean"].tolist() == pytest.approx([3] * 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variables": "age"}, "age"),
        ({"variables": ["x", "x"]}, "each named once"),
        ({"variables": "empty"}, "missing in every row"),
        ({"variables": "b", "by": "x"}, "x"),
        ({"variables": "b", "weights": "x"}, "negative"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(eq.DataError, match=message):
        eq.table_one(sample().assign(empty=np.nan), **arguments)


@pytest.mark.parametrize("kind", ["survey", "domain", "cluster", "unit", "counts"])
def test_the_tests_of_a_balance_table_have_the_design_of_the_fit(kind):
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(20), 15)
    data = pd.DataFrame({"site": site, "a": site % 2, "w": 1.0 + site % 3, "f": rng.uniform(1, 3, 300)})
    data["v"] = rng.normal(size=20)[site] + rng.normal(size=300) / 3
    data = data.assign(high=data["v"] > 0, k=1 + (kind == "counts") * rng.integers(0, 3, 300))
    data.loc[::7, "f"] = 0.0
    model, options = {
        "survey": (eq.models.GLM("v ~ a"), {"survey": eq.Survey(weights="w", ids="site")}),
        "domain": (eq.models.GLM("v ~ a"), {"survey": eq.Survey(weights="w", ids="site"), "domain": "v < 1"}),
        "cluster": (eq.models.GLM("v ~ a"), {"weights": "w", "cluster": "site"}),
        "unit": (eq.models.GEE("v ~ a", unit="site", correlation="independence"), {"weights": "w"}),
        "counts": (eq.models.GLM("v ~ a"), {"weights": "w", "cluster": "site", "freq_weights": "k"}),
    }[kind]
    with eq.collected_warnings():
        fit = model.weighted_by(lambda theta, row: row["f"]).fit(data, **options)
    found = eq.table_one(data, ["v", "high"], "a", fit)
    survey, domain = eq.Survey(weights="both", ids="site"), options.get("domain")
    data["both"] = data["w"] * data["f"]
    expected = eq.table_one(data, ["v", "high"], "a", survey=survey, domain=domain, freq_weights="k")
    assert_allclose(found.comparisons(), expected.comparisons())
    assert_allclose(found.sizes, expected.sizes)

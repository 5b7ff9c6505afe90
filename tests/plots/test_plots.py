"""Plots are checked by what they draw, and rendered so that a bad label would fail."""

import sys
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from eqsolve import models, plots


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=40), "y": rng.normal(size=40)}).rename("s{}".format)
    data.loc["s7"] = [2.0, 9.0]
    return models.GLM("y ~ x", family="gaussian").fit(data)


@pytest.fixture(scope="module")
def resampled(fit):
    return fit.bootstrap(200, seed=1)


def texts(artists):
    return [artist.get_text() for artist in artists]


def intervals(ax, series=0):
    return np.array([segment[:, 0] for segment in ax.collections[series].get_segments() if len(segment)])


def test_forest_draws_each_results_own_interval(fit, resampled):
    _, given = plt.subplots()
    ax = plots.forest({"sandwich": fit, "bootstrap": resampled}, alpha=0.1, ax=given)
    assert ax is given
    np.testing.assert_allclose(intervals(ax, 0), fit.conf_int(alpha=0.1))
    np.testing.assert_allclose(intervals(ax, 1), resampled.conf_int(alpha=0.1))
    assert texts(ax.get_yticklabels()) == ["Intercept", "x"]
    assert texts(ax.get_legend().get_texts()) == ["sandwich", "bootstrap"]
    assert "90%" in ax.get_xlabel()


def test_forest_aligns_frames_by_label_and_takes_labels_literally():
    first = pd.DataFrame({"estimate": [0, 1], "lower": [-1, 0.5], "upper": [1, 2]}, index=["a", r"$\bad$"])
    ax = plots.forest({"_all": first, "some": first.iloc[1:]}, odds_ratios=True)
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), [np.nan, np.e])
    np.testing.assert_allclose(intervals(ax), np.exp(first[["lower", "upper"]]))
    assert ax.get_xscale() == "log"
    assert texts(ax.get_legend().get_texts()) == ["_all", "some"]
    assert "%" not in ax.get_xlabel()


def test_bootstrap_shows_every_draw_and_the_interval(resampled):
    ax = plots.bootstrap(resampled, "x", method="basic")
    assert sum(bar.get_height() for bar in ax.patches) == 200
    marked = [resampled.params["x"], *resampled.conf_int(method="basic").loc["x"]]
    np.testing.assert_allclose([line.get_xdata()[0] for line in ax.lines], marked)


def test_influence_names_the_outlier(fit):
    ax = plots.influence(fit, "x", labels=1)
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], fit.influence()["x"])
    assert texts(ax.texts) == ["s7"]


def test_missingness_shows_patterns_and_owns_up_to_those_left_out():
    data = {"a": [1, 1, 1, 1, 1, np.nan], "b": [1, 1, 1, np.nan, np.nan, 1]}
    ax = plots.missingness(data, max_patterns=2)
    assert ax.collections[0].get_array().tolist() == [[0, 0], [0, 1]]
    assert texts(ax.get_yticklabels()) == ["3 (50.0%)", "2 (33.3%)"]
    assert "1 row(s) in 1 rarer" in ax.get_xlabel()


@pytest.mark.parametrize("grid", [False, True])
def test_simulation_plots_show_monte_carlo_error(grid):
    summary = pd.DataFrame(
        {
            "bias": [0.0, 0.3],
            "bias_mcse": 0.1,
            "coverage": [0.9, 0.5],
            "coverage_mcse": 0.01,
            "failed": [0, 4],
        },
        index=pd.MultiIndex.from_product([["jcl", "cc"], ["x"]], names=["estimator", "parameter"]),
    )
    if grid:
        summary = pd.concat({"small": summary, "large": summary}, names=["scenario"])
    simulation = SimpleNamespace(summary=lambda: summary, alpha=0.1)
    ax = plots.bias(simulation)
    np.testing.assert_allclose(intervals(ax, 1), [[0.104, 0.496]] * (1 + grid))
    assert texts(ax.get_yticklabels()) == (["x, small", "x, large"] if grid else ["x"])
    assert texts(ax.get_legend().get_texts()) == ["jcl", "cc (up to 4 failed)"]
    ax = plots.coverage(simulation, "x")
    np.testing.assert_allclose(intervals(ax, 0)[0], [0.8804, 0.9196])
    assert ax.lines[-1].get_xdata()[0] == 0.9


def test_sensitivity_orders_the_tilts():
    curve = pd.DataFrame({"estimate": [3, 1, 2], "lower": [2, 0, 1], "upper": [4, 2, 3]}, index=[1, -1, 0])
    ax = plots.sensitivity(curve)
    assert ax.lines[0].get_xydata().tolist() == [[-1, 1], [0, 2], [1, 3]]
    assert tuple(ax.dataLim.intervaly) == (0, 4)


def test_wrong_input_names_the_remedy(fit):
    with pytest.raises(eq.DataError, match=r"no parameter 'z'.*Intercept, x"):
        plots.forest(fit, ["z"])
    with pytest.raises(eq.DataError, match="Name the parameter"):
        plots.influence(fit)
    with pytest.raises(eq.DataError, match=r"fit\.bootstrap"):
        plots.bootstrap(fit, "x")
    with pytest.raises(eq.DataError, match=r"eq\.simulate"):
        plots.bias(fit)
    with pytest.raises(eq.DataError, match=r"fit\.sensitivity"):
        plots.sensitivity(fit)


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(eq.EqsolveError, match=r"\.\[plot\]"):
        plots.missingness({"x": [1.0]})


def test_odds_ratios_leave_out_intercepts_and_cut_points():
    wilms = eq.datasets.wilms()
    logit, ordinal = (
        eq.models.GLM("relapse ~ local_unfavorable", "binomial"),
        eq.models.Ordinal("stage ~ local_unfavorable"),
    )
    for fit in logit.fit(wilms), ordinal.fit(wilms):
        for result in fit, fit.tidy(), fit.bootstrap(200, seed=1):
            ax = plots.forest(result, odds_ratios=True)
            assert [label.get_text() for label in ax.get_yticklabels()] == ["local_unfavorable"]
    assert plots.forest(fit, "1|2", odds_ratios=True).get_yticklabels()[0].get_text() == "1|2"


@pytest.mark.slow
def test_survival_draws_a_step_for_each_event_from_one(rng):
    data = {"time": rng.exponential(size=30), "dead": np.arange(30) % 3 > 0, "x": rng.normal(size=30)}
    curves = models.Cox("time ~ x", "dead").fit(data).survival(pd.DataFrame({"x": [0, 1]}, ["low", "$high$"]))
    ax = plots.survival(curves)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), [1, *curves.loc["$high$", "estimate"]])
    assert set(data["time"][data["dead"]]) < set(ax.lines[0].get_xdata())
    assert (len(ax.collections), ax.lines[0].get_drawstyle()) == (2, "steps-post")

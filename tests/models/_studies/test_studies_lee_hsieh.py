"""The designs of lee2012 and hsieh2011 against facts that the papers state, and a reduced run."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

from eqsolve import models
from eqsolve.models._studies import hsieh2011, lee2012, load_study
from eqsolve.models._studies._judge import published_cells


def draw(generate, **settings):
    """A large data set without its gaps, and whether each subject is validated."""
    with jax.enable_x64(True):
        data = jax.jit(lambda key: generate(key, 200_000, **settings))(jax.random.key(0))
    columns = {name: np.asarray(getattr(values, "values", values)) for name, values in data.items()}
    return pd.DataFrame(columns).assign(validated=np.asarray(data["x"].observed))


@pytest.mark.parametrize("name", ["lee2012", "hsieh2011"])
def test_the_printed_cells_are_those_that_are_simulated(name):
    planned = []
    for table, layout in load_study(name).tables.items():
        for run in layout.runs:
            for scenario, settings in run.scenarios.items():
                truth = run.truth(settings) if callable(run.truth) else run.truth
                keys = [[table], [scenario], run.estimators, truth, layout.statistics]
                planned += list(pd.MultiIndex.from_product([list(key) for key in keys]))
    printed = published_cells(name)[["table", "scenario", "estimator", "parameter", "statistic"]]
    assert sorted(planned) == sorted(printed.itertuples(index=False, name=None))


def test_lee2012_has_the_printed_correlations_and_share_missing():
    data = draw(lee2012.surrogate_outcome, sigma=0.25, p=0.8)
    assert data["x"].corr(data["w"]) == pytest.approx(0.84, abs=0.01)
    assert data["y"].corr(data["y0"]) == pytest.approx(0.87, abs=0.01)
    assert 1 - data["validated"].mean() == pytest.approx(0.58, abs=0.01)
    assert (data["y0"][data["y"] == 1] == 1).all()


def test_hsieh2011_gives_its_known_estimators_the_true_probabilities():
    data = draw(hsieh2011.two_covariates, selection_w=0.5)
    for level in (1, 2, 3):
        errors = (data["y"] == level) - data[f"share_{level}"]
        assert errors.groupby([data["z"], data["w"]]).mean().abs().max() < 0.008
        rows = data[data["y"] == level]
        errors = rows["validated"] - rows[f"selection_{level}"]
        assert errors.groupby([rows["z"], rows["w"]]).mean().abs().max() < 0.02


@pytest.mark.slow
def test_a_reduced_study_agrees_with_the_paper(monkeypatch):
    name, table, scenario, estimator = "hsieh2011", "3", "with w, n=300", "np"
    # Each further estimator or sample size would be compiled afresh.
    layout = load_study(name).tables[table]
    run = layout.runs[0]
    reduced = replace(
        run, estimators={estimator: run.estimators[estimator]}, scenarios={scenario: run.scenarios[scenario]}
    )
    monkeypatch.setitem(load_study(name).tables, table, replace(layout, runs=[reduced]))
    cells = models.reproduce(name, table=table, replicates=400).cells
    measured = cells[(cells["scenario"] == scenario) & (cells["estimator"] == estimator)]
    assert len(measured) == 4 * len(run.truth)
    assert (measured["verdict"] == "agrees").all()

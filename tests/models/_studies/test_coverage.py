"""The study of every model's default interval."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eqsolve as eq
from eqsolve import models
from eqsolve.models._studies._design import Run
from eqsolve.models._studies._measure import simulated
from eqsolve.models._studies.coverage import coverage_cells
from eqsolve.models._studies.coverage_designs import CASES


def test_every_model_has_a_case():
    classes = [each for name in models.__all__ if inspect.isclass(each := getattr(models, name))]
    assert {type(case.estimator) for case in CASES.values()} == {
        c for c in classes if issubclass(c, eq.Estimator)
    }


@pytest.mark.parametrize(
    ("n", "shift", "verdict"), [(200, 0.0, "holds"), (200, 0.1, "fails"), (5, 0.0, "warned")]
)
def test_verdicts(n, shift, verdict):
    mean = eq.Equations(lambda theta, row: row["y"] - theta["mean"], {"mean": 0.0})
    run = Run(
        lambda rng, n: {"y": rng.normal(shift, 1, n)}, {"mean": mean}, {"mean": 0.0}, {"only": {"n": n}}, 0
    )
    simulation = simulated(run, replicates=600, seed=1)
    (cell,) = coverage_cells(simulation, run, "normal").itertuples()
    samples = np.array([simulation.data(at)["y"] for at in range(600)])
    misses = np.abs(samples.mean(axis=1)) > 1.959964 * samples.std(axis=1) / n**0.5
    assert (cell.model, cell.n, cell.verdict) == ("mean", n, verdict)
    assert_allclose(
        [cell.coverage, cell.quiet_misses], [100 - 100 * misses.mean(), 100 * misses.mean() * (n > 5)]
    )


@pytest.mark.slow
def test_one_model_s_table():
    result = models.reproduce("coverage", table="gaussian", replicates=100)
    assert len(result.cells) == (4 * 2 + 1) * 2
    assert (result.cells["bias"].abs() < 4 * result.cells["sd"] / 10).all()
    remedied = result.cells.dropna(subset="score_coverage")
    assert set(remedied.query("n == 200").design) == set(result.cells.design)
    assert (remedied["small_sample_width"] > remedied["width"]).all()
    rows = 9 + len(remedied) // 2
    assert result.to_markdown().count("| gaussian") == str(result).count("gaussian") == rows
    with pytest.raises(eq.DataError, match="Choose from gaussian, binomial"):
        models.reproduce("coverage", table=1)

"""Resamples that are slow to converge, lose a parameter or are separated, against what their data imply."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eqsolve as eq
from eqsolve._resampling.fragility import rests_on_few
from eqsolve._resampling.refitter import Refitter
from eqsolve._solve.system import System
from eqsolve.models import GLM

pytestmark = pytest.mark.filterwarnings("ignore:.*replicates failed:eqsolve.EqsolveWarning")


@pytest.fixture(scope="module")
def rare():
    rng = np.random.default_rng(0)
    y, group = 1 * (rng.random(500) < 0.4), np.zeros(500, int)
    group[np.r_[np.flatnonzero(y)[:2], np.flatnonzero(1 - y)[:30]]] = 1
    return {"y": y, "group": group, "x": rng.normal(size=500)}


@pytest.mark.parametrize("terms", ["x + group", "x + I(1 - group)"])
def test_a_resample_fails_exactly_when_it_lacks_the_rare_events(rare, terms, monkeypatch):
    fit = GLM(f"y ~ {terms}", "binomial").fit(rare)
    passes, sums = [], System.sums
    monkeypatch.setattr(System, "sums", lambda *arguments: passes.append(1) or sums(*arguments))
    boot = fit.bootstrap(300, seed=1)
    has_events = [at for at in range(300) if boot.weights(at) @ (rare["y"] * rare["group"])]
    assert boot.draws.index.tolist() == has_events
    assert boot.failures.to_dict() == {"no finite estimate (separation)": 300 - len(has_events)}
    assert len(passes) < 15 * boot.failed


def test_a_resample_does_not_depend_on_those_solved_beside_it(rare):
    fit = GLM("y ~ x + group", "binomial").fit(rare)
    grouped, alone = (fit.bootstrap(700, seed=1, chunk_size=size).draws for size in (None, 7))
    assert_allclose(grouped, alone, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("distance", [15, 60, 140])
def test_a_far_root_is_not_taken_for_separation(distance):
    y = np.exp(-distance) * np.array([1.0, 2.0, 3.0])
    fit = eq.Likelihood(lambda theta, row: row["y"] * theta - jnp.exp(theta), 0.0).fit({"y": y})
    assert_allclose(fit.params, np.log(2) - distance)


@pytest.mark.parametrize("pulling_back", [1, 10, 19])
def test_few_units_on_one_side_make_a_fit_fragile(pulling_back, rng):
    influence = rng.normal(size=(3000, 3))
    influence[:, 0] = np.r_[-rng.exponential(size=pulling_back), rng.exponential(size=3000 - pulling_back)]
    influence[:pulling_back, 0] *= influence[pulling_back:, 0].sum() / -influence[:pulling_back, 0].sum()
    assert rests_on_few(influence @ rng.normal(size=(3, 3)), np.ones(3000))


def test_a_fit_is_fragile_wherever_a_search_finds_a_direction_with_few_on_one_side(rng):
    angles = np.linspace(0, 2 * np.pi, 720)
    verdicts = []
    for _ in range(300):
        count = rng.integers(15, 200)
        sizes = rng.integers(0, 4, count).astype(float)
        influence = rng.lognormal(0, rng.uniform(0.1, 2), (count, 2))
        influence -= sizes @ influence / sizes.sum()
        fewest = (sizes @ (influence @ [np.cos(angles), np.sin(angles)] > 0)).min()
        verdicts.append(rests_on_few(influence, sizes))
        assert verdicts[-1] or fewest > 20
    assert 30 < sum(verdicts) < 270


def test_heavy_tails_alone_do_not(rng):
    influence = rng.standard_t(3, size=(3000, 3))
    assert not rests_on_few(influence - influence.mean(axis=0), np.ones(3000))


@pytest.mark.slow
def test_identical_resamples_share_the_warning_of_a_widened_step(rng):
    y = np.append(rng.poisson(6, 3000), rng.normal(50, 1, 4000))
    fit = eq.models.Quantile("y ~ 1").fit({"y": y})
    with jax.enable_x64(True):
        refitter = Refitter(fit._estimate, None, None)
        only_counts = np.bincount(refitter.units.of_subject, y % 1 == 0, len(refitter.units.sizes))
        first, second = refitter.refit(np.tile(only_counts, (2, 1)), np.ones(2, bool))["warning"]
    assert first == second == "Many subjects are tied at a step"

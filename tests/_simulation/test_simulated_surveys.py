"""Simulations whose estimators have a survey design."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import mean_of, plain_fits
from survey_data import THREE_STAGES, TOTAL, WITH_FAY, sample

import eqsolve as eq

MEAN = mean_of("level")


def on_device(key, n):
    first, second = jax.random.split(key)
    row = jnp.arange(n)
    design = {"region": row // 20, "psu": row // 10 % 2, "N1": 3 + row // 20}
    return design | {"level": jax.random.normal(first, (n,)), "part": jax.random.bernoulli(second, 0.2, (n,))}


def on_host(rng, n):
    data = sample()
    data = data[(rng.random(len(data)) < 0.8) | (data.row < 2)]
    return data.assign(
        level=data.level + rng.normal(size=len(data)),
        x=data.x.where(rng.random(len(data)) < 0.9),
        household=data.groupby(["region", "psu", "block"]).ngroup(),
        trials=2,
        events=rng.integers(0, 3, len(data)),
    )


BY_UNIT = eq.Equations(
    lambda theta, row: row.present @ (row["level"] - theta["mean"]), {"mean": 0.0}, unit="household"
)
COUNTS = eq.models.GLM("events ~ x", "binomial", trials="trials")
CASES = {
    "on the device": (on_device, TOTAL.using(domain="part"), {"strata": "region", "ids": "psu", "fpc": "N1"}),
    "trials with gaps": (on_host, COUNTS.using(missing="drop", domain="part"), THREE_STAGES),
    "units": (on_host, BY_UNIT, {"strata": "region", "fpc": "N"}),
    "replicates": (on_host, MEAN.using(domain="part"), WITH_FAY),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_batched_replicates_are_plain_fits(name):
    generate, estimator, design = CASES[name]
    estimator = estimator.using(survey=eq.Survey(**design))
    with plain_fits() as plain:
        study = eq.simulate(generate, {name: estimator}, None, n=200, replicates=3, seed=1, chunk_size=3)
    assert not plain
    for replicate, found in study.estimates().groupby("replicate"):
        columns = ["estimate", "std_error", "lower", "upper"]
        assert_allclose(found[columns], estimator.fit(study.data(replicate)).tidy()[columns], rtol=1e-6)


def test_a_fault_of_some_designs_is_their_failure_and_of_all_an_error():
    def generate(rng, n):
        region = np.append(rng.integers(0, 2, 2), np.full(n - 2, 2))
        return {"level": rng.normal(size=n), "region": region}

    def run(**design):
        estimators = {"mean": MEAN.using(survey=eq.Survey(**design))}
        return eq.simulate(generate, estimators, None, n=20, replicates=8, seed=1)

    with pytest.warns(eq.EqsolveWarning, match="A stratum with one subject"):
        study = run(strata="region")
    assert study.failures().sum() == sum(len(set(study.data(each).region)) == 3 for each in range(8))
    with pytest.raises(eq.DataError, match="A stratum with one subject"):
        run(strata="level")


def test_a_nested_bootstrap_follows_the_design_and_so_does_its_checkpoint(tmp_path):
    def run(interval=None, **changes):
        estimators = {"mean": MEAN.using(survey=eq.Survey(strata="region", ids="psu", **changes))}
        options = {"bootstrap": 500, "interval": interval, "checkpoint": tmp_path / "run.npz"}
        return eq.simulate(on_device, estimators, None, n=200, replicates=4, seed=1, **options)

    found = run(fpc="N1").estimates()
    # A standard deviation of 500 draws errs by about 3%.
    assert_allclose(found.bootstrap_se, found.std_error, rtol=0.12)
    with pytest.raises(eq.DataError, match="its survey design is"):
        run()
    with pytest.raises(eq.DataError, match="no studentized interval"):
        run("studentized")

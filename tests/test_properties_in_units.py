"""As `test_properties.py`, for the model whose subjects are units of several records."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from cohort_data import visits
from numpy.testing import assert_allclose
from support import every_fit_batched, lowering_for_cuda, plain_fits

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.filterwarnings("ignore::eqsolve.EqsolveWarning")
DATA = visits().assign(w=lambda each: 1 + each.id % 3, site=lambda each: each.id % 30)
ESTIMATORS = {
    "exchangeable": models.GEE("ill ~ arm + x", "binomial"),
    "ar1": models.GEE("count ~ arm * week", "poisson", correlation="ar1", time="week", record_weights="x"),
    "unstructured": models.GEE("level ~ arm + x", correlation="unstructured", time="week"),
    "margins": models.GEE("ill ~ arm + x", "binomial", record_weights="x").margins("arm"),
}


@pytest.fixture(params=ESTIMATORS)
def estimator(request):
    return ESTIMATORS[request.param]


def repeated(counts):
    """Each copy of a unit is a unit of its own."""
    rows = DATA.loc[DATA.index.repeat(counts)]
    return rows.assign(id=rows.id + 1000 * rows.groupby(level=0).cumcount())


def assert_same(found, expected):
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-6)


def test_order_counts_scale_and_pickling(estimator):
    fit = estimator.fit(DATA, freq_weights="w")
    assert_same(estimator.fit(repeated(DATA.w).sample(frac=1, random_state=0)), fit)
    assert_same(estimator.fit(DATA, weights=1e4 * DATA.w), estimator.fit(DATA, weights="w"))
    assert_same(pickle.loads(pickle.dumps(fit)).with_covariance("HC1"), fit.with_covariance("HC1"))


def test_influence_is_the_slope_in_a_units_weight_and_adds_up_by_design(estimator):
    fit, nudge = estimator.fit(DATA), 1e-4 * np.cos(DATA.id)
    above, below = (estimator.fit(DATA, weights=1 + side * nudge).params for side in (1, -1))
    pulls = fit.influence() / fit.nobs
    assert_allclose((above - below) / 2, 1e-4 * np.cos(pulls.index.to_numpy()) @ pulls, atol=1e-9)
    by_design = estimator.fit(DATA, survey=eq.Survey(ids="site"))
    assert_allclose(by_design.bse**2, 30 * pulls.groupby(pulls.index % 30).sum().var(), rtol=1e-6)


@pytest.mark.slow
def test_batches_are_plain_fits(estimator):
    def generate(rng, n):
        return DATA.assign(x=rng.random(n), level=DATA.level + rng.normal(size=n)).reset_index(drop=True)

    with lowering_for_cuda():
        boot = estimator.fit(DATA).bootstrap(8, chunk_size=8, seed=1)
    assert_allclose(boot.draws.loc[5], estimator.fit(repeated(boot.weights(5))).params, rtol=1e-5)
    small = estimator.using(small_sample=True)
    with plain_fits() as redone:
        study = eq.simulate(generate, {"gee": small}, None, n=len(DATA), replicates=2, seed=1, chunk_size=2)
    columns = ["estimate", "std_error", "lower", "upper"]
    found = study.estimates().query("replicate == 1")[columns]
    assert_allclose(found, small.fit(study.data(1)).tidy()[columns], rtol=1e-5)
    assert 1 not in redone


@pytest.mark.slow
def test_groups_and_a_solver_are_plain_fits():
    estimator, data = (
        ESTIMATORS["exchangeable"],
        pd.concat([DATA.assign(part=at, x=DATA.x**at) for at in (1, 2)]),
    )
    with every_fit_batched() as alone:
        fits = estimator.fit_each(data, by="part")
    expected = estimator.fit(DATA.assign(x=DATA.x**2))
    assert not alone
    assert_allclose(fits.tidy().loc[2], expected.tidy(), rtol=1e-5)
    solve = estimator.solver(DATA)
    with jax.enable_x64(True):
        assert_same(jax.device_get(solve({"x": DATA.x.to_numpy() ** 2})), expected)

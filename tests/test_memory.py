"""What a fit and the caches hold on to."""

import gc
import tracemalloc
import weakref

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from support import mean_of

import eqsolve as eq
from eqsolve._equations import compiler


@pytest.mark.skipif(pd.__version__.startswith("2."), reason="pandas 2 cannot share columns safely")
@pytest.mark.parametrize("options", [{}, {"missing": "drop"}])
def test_a_fit_copies_no_column_that_it_does_not_read(options, rng):
    data = pd.DataFrame(rng.normal(size=(500, 4000))).add_prefix("x")
    data.loc[0, "x1"] = np.nan if options else 0.0
    model = eq.models.GLM("x0 ~ x1")
    model.fit(data, **options)
    tracemalloc.start()
    fit = model.fit(data, **options)
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < data.memory_usage().sum() / 10
    expected = data.dropna().copy()
    data.iloc[:, :] = 0.0
    assert_frame_equal(fit.data, expected)


def test_the_programs_that_are_kept_are_bounded_in_bytes(monkeypatch, rng):
    monkeypatch.setattr(compiler, "_MOST_BYTES", 10_000_000)
    monkeypatch.setattr(compiler, "_known", type(compiler._known)())
    data = {"y": rng.normal(size=20), "at": np.arange(20)}
    for _ in range(12):
        table = rng.normal(size=100_000)
        eq.Equations(lambda t, row, table=table: row["y"] - t + jnp.asarray(table)[row["at"]], 0.0).fit(data)
    assert 2 <= len(compiler._known) <= 10_000_000 // table.nbytes // 2


@pytest.mark.parametrize("estimator", [mean_of("y"), eq.models.GLM("y ~ x"), eq.models.Quantile("y ~ x")])
def test_a_dropped_fit_frees_its_data_without_the_collector(estimator, rng):
    data = {"x": rng.normal(size=200), "y": rng.normal(size=200)}
    estimator.fit(data)
    gc.disable()
    try:
        problem = estimator.fit(data)._estimate.problem
        held = [weakref.ref(each) for each in (problem.data, problem.table, problem.system)]
        del problem
        assert [each() for each in held] == [None] * 3
    finally:
        gc.enable()

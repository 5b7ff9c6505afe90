"""`Estimator.solver` beside plain fits, closed forms and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.filterwarnings("ignore::eqsolve.EqsolveWarning")
N = 120
LINE, LOGIT = models.GLM("level ~ x + C(arm)"), models.GLM("y ~ x", "binomial")


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def data(rng):
    x, row = rng.normal(size=N), np.arange(N)
    return pd.DataFrame(
        {"x": x, "y": 1 * (rng.logistic(size=N) < x), "level": x + rng.normal(size=N) * np.exp(x / 2)}
        | {"arm": rng.choice(["a", "b", "c"], N), "village": row % 20, "year": row // 9, "region": row % 4}
        | {"weight": rng.uniform(1, 3, N), "count": 1 + row % 3}
    )


def assert_is(found, fit):
    assert found.converged
    assert_allclose(found.params, fit.params, rtol=1e-7)
    assert_allclose(found.cov, fit.cov_params(), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "model"},
        pytest.param({"cluster": ["village", "year"], "cov_type": "HC1"}, marks=pytest.mark.slow),
        {"survey": eq.Survey(weights="weight", strata="region", ids="village"), "domain": "year > 2"},
    ],
)
def test_options_are_those_of_a_fit(data, options):
    moved = data.x.to_numpy() ** 2
    assert_is(LINE.solver(data, **options)({"x": moved}), LINE.fit(data.assign(x=moved), **options))


def test_mapped_weights_are_resamples(data):
    boot = LOGIT.fit(data).bootstrap(4, seed=1)
    solve, weights = LOGIT.solver(data), np.array([boot.weights(each) for each in range(4)])
    found = jax.jit(jax.vmap(lambda each: solve(weights=each)))(weights)
    assert_allclose(found.params, boot.draws, rtol=1e-5)
    repeated = smf.logit("y ~ x", data.loc[data.index.repeat(weights[2].astype(int))])
    assert_allclose(found.bse[2], repeated.fit(cov_type="HC0", disp=0).bse, rtol=1e-6)


def test_the_slope_in_an_outcome_is_the_closed_form_even_for_whole_numbers(data):
    solve, X = models.GLM("y ~ x").solver(data), np.column_stack([np.ones(N), data.x])
    slopes = jax.jacfwd(lambda y: solve({"y": y}).params)(data.y.to_numpy(float))
    assert_allclose(slopes, np.linalg.pinv(X), atol=1e-12)


@pytest.mark.slow
def test_standard_errors_have_gradients(data):
    solve, nudge = LINE.solver(data, cov_type="HC3", fixed={"Intercept": 0.0}), np.cos(np.arange(N))

    def expected(step):
        moved = data.assign(x=data.x + step * nudge, b=1 * (data.arm == "b"), c=1 * (data.arm == "c"))
        fit = smf.ols("level ~ 0 + x + b + c", moved).fit(cov_type="HC3")
        return fit.bse["x"]

    def error(step):
        return solve({"x": data.x.to_numpy() + step * nudge}).bse[solve.labels.index("x")]

    differences = (expected(1e-5) - expected(-1e-5)) / 2e-5
    assert_allclose(jax.value_and_grad(error)(0.0), [expected(0), differences], rtol=1e-6)


def test_a_fit_that_fails_is_nan_and_spoils_no_other(data):
    solve = LOGIT.solver(data)
    outcomes = np.array([data.y, data.x > 0, 2.0 * data.y, np.where(data.index == 3, np.nan, data.y)], float)
    found = jax.vmap(lambda y: solve({"y": y}))(outcomes)
    assert found.converged.tolist() == [True, False, False, False]
    assert np.isnan(found.params[1:]).all() and np.isnan(found.cov[1:]).all()
    assert_allclose(found.params[0], LOGIT.fit(data).params)


def test_rows_that_were_dropped_stay_so(data):
    gaps = data.assign(x=data.x.where(data.index % 7 > 0))
    solve = LOGIT.solver(gaps, missing="drop")
    assert_is(solve({"x": 2 * gaps.x}), LOGIT.fit(gaps.assign(x=2 * gaps.x), missing="drop"))
    assert not solve({"x": data.x}).converged


def test_what_a_solver_cannot_follow_is_refused(data):
    solve = LINE.solver(data, cluster="village", freq_weights="count")
    for arguments, message in [
        ({"columns": {"arm": np.zeros(N)}}, "labels or dates"),
        ({"columns": {"z": np.zeros(N)}}, "'z'"),
        ({"columns": {"x": np.zeros(N - 1)}}, "jax.vmap"),
        ({"columns": {"village": np.arange(N)}}, "decides the rows in use"),
        ({"columns": {"count": np.ones(N)}}, "weights="),
        ({"columns": np.zeros(N)}, "dict of columns"),
        ({"fixed": {"x": 1.0}}, "was not held"),
    ]:
        with pytest.raises(eq.EqsolveError, match=message):
            solve(**arguments)
    with jax.enable_x64(False), pytest.raises(eq.DataError, match="64-bit"):
        solve()
    with pytest.raises(eq.DataError, match="refits on the host"):
        LINE.solver(data, cov_type="jackknife")


def test_a_traced_fit_names_the_solver(data):
    with pytest.raises(eq.DataError, match="solver"):
        jax.jit(lambda y: LOGIT.fit({"x": data.x.to_numpy(), "y": y}).params)(jnp.zeros(N))


def test_a_model_that_builds_on_held_values_refuses_others(rng):
    x, z = rng.normal(size=(2, 400))
    y = x + z + rng.normal(size=400)
    data = pd.DataFrame({"x": x, "z": z, "y": np.where(rng.logistic(size=400) < 1 + y / 2, y, np.nan)})

    class Shifted(eq.Model):
        def build(self, data, fixed=None):
            shift = float((fixed or {}).get("shift", 0.0))
            return eq.Equations(
                lambda theta, row: jnp.array([row["x"] + shift - theta["mean"], theta["shift"]]),
                {"mean": 0.0, "shift": 0.0},
            )

    with pytest.raises(eq.DataError, match="Make a solver for each value"):
        Shifted().solver(data, fixed={"shift": 0.0})(fixed={"shift": 0.3})
    model = models.NonignorableMean("y ~ x + z", missingness="~ x")
    found = model.solver(data, fixed={"tilt": 0.0})(fixed={"tilt": 0.3})
    assert_allclose(found.params, model.fit(data, fixed={"tilt": 0.3}).params, rtol=1e-6)

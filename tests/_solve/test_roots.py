"""The solver returns a root, or says why not."""

import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special
from support import ROOT

import eqsolve as eq
from eqsolve._solve.system import System
from eqsolve.models import GLM


@pytest.mark.parametrize("centre", [30, 50, 70, 400])
def test_overflow_is_not_convergence(rng, centre):
    median = eq.Equations(lambda theta, row: 0.5 - jax.nn.sigmoid((theta - row["y"]) / 0.1), 0.0)
    try:
        estimate = median.fit({"y": centre + rng.normal(size=500)}).params.item()
    except (eq.ConvergenceError, eq.IdentificationError) as error:
        assert "init" in str(error)
    else:
        assert abs(estimate - centre) < 0.3


@pytest.fixture
def raw(rng):
    data = pd.DataFrame({"year": rng.integers(2015, 2021, 300), "seconds": 1.7e9 + rng.uniform(0, 3600, 300)})
    return data.assign(y=rng.normal(size=300), event=1 * (rng.random(300) < 0.4))


def centred(data):
    return data.assign(year=data.year - 2018, seconds=data.seconds - 1.7e9)


@pytest.mark.parametrize("terms", ["year + I(year**2)", "seconds", "year + I(year**2) + I(year**3)"])
def test_raw_units_match_statsmodels_on_centred_ones(raw, terms):
    fit, expected = GLM(f"y ~ {terms}").fit(raw), smf.ols(f"y ~ {terms}", centred(raw)).fit(cov_type="HC0")
    assert_allclose(
        [fit.params.iloc[-1], fit.bse.iloc[-1]], [expected.params.iloc[-1], expected.bse.iloc[-1]], rtol=1e-5
    )
    assert_allclose(
        fit.predict(raw.head()).std_error, expected.get_prediction(centred(raw).head()).se_mean, rtol=1e-5
    )


@pytest.mark.slow
def test_all_inference_holds_in_raw_units(raw):
    model, last = GLM("event ~ year + I(year**2)", "binomial"), "I(year ** 2)"
    fit, expected = model.fit(raw), model.fit(centred(raw))
    for result in (
        lambda f: f.wald_test().statistic,
        lambda f: f.wald_test(["year", last]).statistic,
        lambda f: f.lr_test(last).statistic,
        lambda f: f.score_test(["year", last]).statistic,
        lambda f: f.profile_interval(last),
        lambda f: f.aic,
        lambda f: f.marginal_effects().std_error,
        lambda f: f.influence()[last],
        lambda f: [
            f.with_covariance(kind, use_t=True).conf_int().lower[last]
            for kind in ("HC1", "HC3", "model", "jackknife")
        ],
        lambda f: (
            f.bootstrap(200, seed=1, scheme="bayesian", cluster=np.arange(300))
            .conf_int(method="studentized")
            .loc[last]
        ),
        lambda f: f.refit(at=f.params).bse[last],
        lambda f: f.refit(fixed={last: 0.01}).loglik,
    ):
        assert_allclose(result(fit), result(expected), rtol=1e-4)


def test_a_users_equations_hold_in_raw_units(raw):
    def score(theta, row):
        return row["X"] * (row["event"] - jax.nn.sigmoid(row["X"] @ theta))

    own = eq.Equations(score, eq.coefficients("X"), columns={"X": "year + I(year**2)"})
    assert_allclose(own.fit(raw).tidy().iloc[-1], own.fit(centred(raw)).tidy().iloc[-1], rtol=1e-6)


def test_a_redundant_column_among_raw_units_is_still_named(raw):
    with pytest.raises(eq.IdentificationError, match=r"determine event, I\(2 \* event\):"):
        GLM("y ~ year + I(year**2) + event + I(2 * event)").fit(raw)


def partial_score(theta, row, sample):
    def at_risk(other):
        return jnp.exp(other["X"] @ theta["beta"]) * (other["week"] >= row["week"])

    return row["arrest"] * (row["X"] - sample.mean(lambda other: other["X"], weight=at_risk))


@pytest.mark.parametrize("kind", [eq.Likelihood, eq.Equations])
@pytest.mark.parametrize("constant", ["1", "0 + I(0 * age + 2020)"])
def test_an_intercept_in_a_partial_likelihood_is_named_at_once(monkeypatch, constant, kind):
    cox = runpy.run_path(str(ROOT / "examples" / "cox.py"))
    function = partial_score if kind is eq.Equations else cox["partial_likelihood"]
    estimator = kind(function, {"beta": eq.coefficients("X")}, columns={"X": f"{constant} + age + prio"})
    passes, sums = [], System.sums
    monkeypatch.setattr(System, "sums", lambda *arguments: passes.append(1) or sums(*arguments))
    with pytest.raises(eq.IdentificationError, match=r"determine (Intercept|I\(.*\)): .*'0 \+'"):
        estimator.fit(cox["released"])
    assert len(passes) < 30


def test_a_built_in_model_gives_advice_that_its_user_can_take(rng):
    x = rng.uniform(0, 1, 200)
    data = {"x": x, "y": 1 * (rng.random(200) < np.minimum(1, 1.5 * x))}
    for model in GLM("y ~ x", "binomial", link="identity"), GLM("I(0 * y) ~ x", "poisson"):
        with pytest.raises(eq.EqsolveError) as caught:
            model.fit(data)
        assert not any(
            word in str(caught.value) for word in ("signs", "init ", "init.", "function", "penalty")
        )


def root_by_python_loop(target):
    x = 1.0
    while jnp.abs(x**3 - target) > 1e-12:
        x -= (x**3 - target) / (3 * x**2)
    return x


def root_by_newton(target):
    return jax.lax.while_loop(
        lambda x: jnp.abs(x**3 - target) > 1e-12, lambda x: x - (x**3 - target) / (3 * x**2), jnp.ones(())
    )


def halved(ends, target):
    middle = ends.mean()
    return jnp.where(middle**3 < target, ends.at[0].set(middle), ends.at[1].set(middle))


def root_by_bisection(target):
    return jax.lax.fori_loop(0, 60, lambda _, ends: halved(ends, target), jnp.array([0.0, 9.0]))[0]


def root_by_bisection_until(target):
    return jax.lax.while_loop(
        lambda e: e[1] - e[0] > 1e-13, lambda e: halved(e, target), jnp.array([0.0, 9.0])
    )[0]


def root_by_scipy(target):
    return optimize.brentq(lambda x: x**3 - target, 0, 9)


def with_root(root, kind, rng, linear=1.0):
    def residual(theta, row):
        return row["y"] - root(theta["a"]) - linear * theta["a"]

    loglik = eq.Likelihood(lambda theta, row: -(residual(theta, row) ** 2), {"a": 2.0})
    return (eq.Equations(residual, {"a": 2.0}) if kind == "equations" else loglik).fit(
        {"y": rng.normal(10, 1, 50)}
    )


@pytest.mark.parametrize("linear", [0.0, 1.0])
@pytest.mark.parametrize("kind", ["equations", "likelihood"])
@pytest.mark.parametrize(
    "root", [root_by_python_loop, root_by_bisection, root_by_bisection_until, root_by_scipy]
)
def test_a_root_finder_that_jax_cannot_follow_gets_the_remedy(rng, root, kind, linear):
    with pytest.raises(eq.EqsolveError, match="Make the root a parameter"):
        with_root(root, kind, rng, linear)


def test_newtons_method_in_a_while_loop_is_right_or_refused():
    expected = with_root(jnp.cbrt, "equations", np.random.default_rng(0))
    assert_allclose(with_root(root_by_newton, "equations", np.random.default_rng(0)).tidy(), expected.tidy())
    with pytest.raises(eq.DataError, match=r"while_loop.*Make the root a parameter"):
        with_root(root_by_newton, "likelihood", np.random.default_rng(0))


def by_callback(x):
    return jax.pure_callback(special.cbrt, jax.ShapeDtypeStruct((), float), x, vmap_method="sequential")


reverse_only = jax.custom_vjp(jnp.cbrt)
reverse_only.defvjp(lambda x: (jnp.cbrt(x), x), lambda x, slope: (slope / (3 * jnp.cbrt(x) ** 2),))


@pytest.mark.parametrize("f", [by_callback, reverse_only, lambda a: jax.scipy.special.betainc(a, 2.0, 0.5)])
def test_a_function_with_no_derivative_gets_the_remedy(rng, f):
    with pytest.raises(eq.DataError, match=r"cannot differentiate.*custom_jvp"):
        with_root(f, "equations", rng)


def test_holding_a_parameter_leaves_out_its_own_equation(rng):
    def moments(theta, row):
        return {
            "mean": row["y"] - theta["mean"],
            "variance": (row["y"] - theta["mean"]) ** 2 - theta["variance"],
        }

    data, init = {"y": rng.normal(10, 2, 200)}, {"variance": 1.0, "mean": 0.0}
    assert_allclose(
        eq.Equations(moments, init).fit(data, fixed={"variance": 9.0}).params["mean"], data["y"].mean()
    )
    disordered = eq.Equations(lambda theta, row: list(moments(theta, row).values()), init)
    for call in (
        lambda: disordered.fit(data, fixed={"variance": 9.0}),
        lambda: disordered.fit(data).score_test("variance", 9.0),
        lambda: eq.simulate(
            lambda rng, n: {"y": rng.normal(10, 2, n)},
            {"m": disordered.using(fixed={"variance": 9.0})},
            None,
            n=50,
            replicates=2,
        ),
    ):
        with pytest.raises(eq.DataError, match=r"order of init \(variance, mean\)"):
            call()


@pytest.mark.parametrize("method", ["two-step", "iterated", "cue"])
def test_holding_a_parameter_of_gmm_equals_leaving_it_out(rng, method):
    Z, noise = np.c_[np.ones(400), rng.normal(size=(400, 3))], rng.normal(size=400)
    x = Z[:, 1:].sum(axis=1) + noise
    data = {"Z": Z, "x": x, "y": 1 + x + noise * (1 + abs(Z[:, 1]))}
    both = eq.GMM(
        lambda t, row: row["Z"] * (row["y"] - t["a"] - t["b"] * row["x"]), {"a": 0.0, "b": 0.0}, method=method
    )
    slope = eq.GMM(lambda t, row: row["Z"] * (row["y"] - 0.5 - t["b"] * row["x"]), {"b": 0.0}, method=method)
    held, expected = both.fit(data, fixed={"a": 0.5}), slope.fit(data)
    assert_allclose(held.tidy().loc[["b"]], expected.tidy())
    assert_allclose(held.j_test().statistic, expected.j_test().statistic)


def test_gmm_explains_a_first_step_that_fails_for_its_units(rng):
    x = 1e7 * (3 + rng.normal(size=200))
    data = {"Z": np.c_[np.ones(200), x, rng.normal(size=200)], "x": x, "y": rng.normal(size=200)}
    with pytest.raises(eq.EqsolveError, match="initial_weight"):
        eq.GMM(lambda t, row: row["Z"] * (row["y"] - t[0] - t[1] * row["x"]), [0.0, 0.0]).fit(data)

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import compilations, logistic, logistic_data, mean_of

import eqsolve as eq
from eqsolve._equations.sums import Sums
from eqsolve._solve.newton import Status, newton
from eqsolve._solve.system import System

KINDS = ["likelihood", "equations"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("start", [(0, 0, 0), (5, -5, 5), (40, 40, -40)])
def test_logistic_matches_statsmodels_from_any_start(kind, start):
    data = logistic_data()
    expected = sm.Logit(data["y"], data["X"]).fit(disp=0, tol=1e-13, cov_type="HC0")
    fit = logistic(kind, start).fit(data)
    assert_allclose(fit.params, expected.params, rtol=1e-10)
    assert_allclose(fit.cov_params(), expected.cov_params(), rtol=1e-8)
    assert_allclose(fit.pvalues, expected.pvalues, rtol=1e-6)
    assert_allclose(fit.conf_int(0.1), expected.conf_int(0.1), rtol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(12))
def test_units_do_not_matter(kind, seed):
    data, rng = logistic_data(seed), np.random.default_rng(seed)
    change = np.diag(10.0 ** rng.choice([-9, -6, 0, 6, 9], 3))
    change[0, 1] = change[1, 1] * rng.choice([0, 2000, 1e5])
    plain, scaled = logistic(kind).fit(data), logistic(kind).fit({**data, "X": data["X"] @ change})
    back = np.linalg.inv(change)
    assert_allclose(scaled.params, back @ plain.params, rtol=1e-8)
    assert_allclose(scaled.bse, np.sqrt(np.diag(back @ plain.cov_params().to_numpy() @ back.T)), rtol=1e-4)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_scale_of_the_outcome_does_not_matter(scale):
    y = np.random.default_rng(0).normal(3, 2, 50)

    def normal(theta, row):
        return jax.scipy.stats.norm.logpdf(row["y"], theta["mean"], theta["sd"])

    fit = eq.Likelihood(normal, {"mean": 0, "sd": eq.positive(1)}).fit({"y": y * scale})
    assert_allclose(fit.params, [y.mean() * scale, y.std() * scale], rtol=1e-9)


def test_estimate_of_exactly_zero():
    fit = mean_of("y").fit({"y": [-1.0, 0.0, 1.0]})
    assert_allclose([fit.params["mean"], fit.bse["mean"]], [0, np.sqrt(2) / 3], atol=1e-14)


def test_shorter_step_after_a_non_finite_value():
    y = np.random.default_rng(0).lognormal(-4, 1, 40)
    fit = eq.Equations(lambda theta, row: jnp.log(theta) - jnp.log(row["y"]), init=5).fit({"y": y})
    assert_allclose(fit.params["theta"], stats.gmean(y), rtol=1e-10)


def test_way_on_from_a_singular_start():
    y = np.random.default_rng(0).normal(4, 1, 40)
    fit = eq.Equations(lambda theta, row: row["y"] - theta**3, init=0).fit({"y": y})
    assert_allclose(fit.params["theta"], np.cbrt(y.mean()), rtol=1e-10)


def test_way_on_from_an_indefinite_start():
    y = 5 + np.random.default_rng(0).standard_cauchy(200)
    fit = eq.Likelihood(lambda theta, row: -jnp.log1p((row["y"] - theta) ** 2), init=-30).fit({"y": y})
    assert_allclose(
        fit.params["theta"], optimize.brentq(lambda t: np.sum((y - t) / (1 + (y - t) ** 2)), 4, 6), rtol=1e-9
    )


def test_way_off_a_saddle():
    rng = np.random.default_rng(0)
    y = np.concatenate([rng.normal(-3, 1, 100), rng.normal(3, 1, 100)])
    fit = eq.Likelihood(lambda means, row: jax.nn.logsumexp(-((row["y"] - means) ** 2) / 2), np.zeros(2)).fit(
        {"y": y}
    )
    assert_allclose(sorted(fit.params), [y[:100].mean(), y[100:].mean()], atol=0.02)


def test_lbfgs_takes_over_when_newton_gives_up(monkeypatch):
    from eqsolve._solve import stages
    from eqsolve._solve.newton import Outcome, Status

    data, newton = logistic_data(), stages.newton
    expected = logistic().fit(data).params

    def only_from_nearby(evaluate, x, sums, **options):
        return (
            newton(evaluate, x, sums, **options)
            if np.abs(x - expected).max() < 1e-4
            else Outcome(Status.STALLED, x, sums)
        )

    monkeypatch.setattr(stages, "newton", only_from_nearby)
    assert_allclose(logistic().fit(data).params, expected, rtol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_users_optimiser_does_the_work(kind):
    data = logistic_data()
    with pytest.raises(eq.ConvergenceError, match="max_steps"):
        logistic(kind).fit(data, max_steps=3)
    fit = logistic(kind).fit(data, optimizer=optax.adam(0.05), max_steps=3)
    assert_allclose(fit.params, logistic(kind).fit(data).params, rtol=1e-9)


@pytest.mark.parametrize("start", [0, 1, -3.7])
def test_no_root(start):
    with pytest.raises(eq.ConvergenceError, match="theta"):
        eq.Equations(lambda theta, row: theta**2 + 1, init=start).fit({"y": np.ones(10)})


def test_a_restart_does_not_settle_where_the_equation_vanishes():
    estimator = eq.Equations(lambda theta, row: theta / (1 + theta**2) * row["y"], init=3.0)
    with pytest.raises(eq.ConvergenceError):
        estimator.fit({"y": np.arange(1.0, 9)})


@pytest.mark.parametrize("kind", KINDS)
def test_the_compiled_loop_and_the_careful_solver_agree(kind):
    data = logistic_data(n=1500)
    quick, careful = logistic(kind).fit(data), logistic(kind).fit(data, max_steps=199)
    assert_allclose(quick.tidy(), careful.tidy(), rtol=1e-7)
    with pytest.raises(eq.ConvergenceError, match="separation"):
        logistic(kind).fit({**data, "y": np.maximum(data["y"], data["X"][:, 2])})
    with pytest.raises(eq.IdentificationError, match="collinear"):
        logistic(kind).fit({**data, "X": data["X"][:, [0, 1, 1]]})


def test_unbounded_likelihood():
    with pytest.raises(eq.ConvergenceError):
        eq.Likelihood(lambda theta, row: theta * row["y"], init=0).fit({"y": np.arange(10.0)})


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(6))
def test_collinear_columns_are_named(kind, seed):
    data = logistic_data(seed)
    data["X"][:, 2] = data["X"][:, 1] * 10.0 ** (3 * seed - 6) / 3
    with pytest.raises(eq.IdentificationError, match=r"determine beta\[1\], beta\[2\]:.*collinear"):
        logistic(kind).fit(data)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("form", ["complete", "dummy", "reference", "boundary"])
def test_separation(kind, seed, form):
    data = logistic_data(seed)
    X, y = data["X"], data["y"]
    if form == "complete":
        y[:] = X[:, 1] > 0.1
    elif form == "boundary":
        X[:, 1] = X[:, 1].round()
        y[X[:, 1] != 0] = X[X[:, 1] != 0, 1] > 0
    else:
        y[X[:, 2] == (form == "dummy")] = seed % 2
    X[:, 1] *= 10.0 ** (seed - 4)
    with pytest.raises(eq.ConvergenceError, match="separation") as caught:
        logistic(kind).fit(data)
    assert ("beta[1]" if form in ("complete", "boundary") else "beta[2]") in str(caught.value)


@pytest.mark.parametrize("kind", KINDS)
def test_near_separation_is_not_a_false_alarm(kind):
    data = logistic_data()
    x = data["X"][:, 1]
    data["y"][:] = x > 0
    data["y"][np.argsort(np.abs(x))[2:8]] = x[np.argsort(np.abs(x))[2:8]] < 0
    expected = sm.Logit(data["y"], data["X"]).fit(disp=0, maxiter=100, tol=1e-12)
    assert expected.params[1] > 15
    assert_allclose(logistic(kind).fit(data).params, expected.params, rtol=1e-8)


NOT_SMOOTH = {
    "median": lambda: eq.Equations(lambda theta, row: 0.5 - (row["y"] <= theta), init=0.0),
    "sign": lambda: eq.Equations(lambda theta, row: jnp.sign(row["y"] - theta), init=0.3),
    "absolute loss": lambda: eq.Likelihood(lambda theta, row: -jnp.abs(row["y"] - theta), init=0.0),
    "share below the mean": lambda: eq.Equations(
        lambda t, row: [row["y"] - t[0], (row["y"] < t[0]) - t[1]], np.zeros(2)
    ),
}


@pytest.mark.parametrize("name", NOT_SMOOTH)
@pytest.mark.parametrize("shift", [0, 1e4])
def test_jumps_are_explained(name, shift):
    with pytest.raises(eq.ConvergenceError, match="not smooth"):
        NOT_SMOOTH[name]().fit({"y": shift + np.random.default_rng(0).normal(size=200)})


def test_kinks_are_smooth_enough():
    y = np.random.default_rng(0).standard_t(3, 200)

    def huber(theta, row, k=1.0):
        residual = row["y"] - theta
        return jnp.where(jnp.abs(residual) < k, residual, k * jnp.sign(residual))

    root = optimize.brentq(lambda t: np.clip(y - t, -1, 1).sum(), -1, 1, xtol=1e-14)
    fit = eq.Equations(huber, init=0).fit({"y": y})
    error = np.linalg.norm(np.clip(y - root, -1, 1)) / (np.abs(y - root) < 1).sum()
    assert_allclose([fit.params["theta"], fit.bse["theta"]], [root, error], rtol=1e-9)


def test_perfect_fit_warns():
    x = np.arange(10.0)
    with pytest.warns(eq.EqsolveWarning, match="standard error of .* is zero"):
        fit = eq.models.GLM("y ~ x").fit({"x": x, "y": 0.1 + 0.3 * x})
    assert_allclose(fit.params, [0.1, 0.3])


def test_linear_algebra_inside_a_function_equals_numpy():
    rng = np.random.default_rng(0)
    roots, vectors = rng.normal(size=(30, 4, 4)), rng.normal(size=(30, 4))
    data = {"A": roots, "S": roots @ roots.transpose(0, 2, 1) + np.eye(4), "b": vectors}

    def values(xp, A, S, b, logpdf):
        linalg = xp.linalg
        parts = [
            linalg.solve(A, b),
            linalg.inv(A)[1],
            linalg.det(A),
            *linalg.slogdet(A),
            linalg.cholesky(S)[3],
            logpdf(b, 0 * b, S),
        ]
        return xp.hstack(parts)

    def psi(theta, row):
        return values(jnp, row["A"], row["S"], row["b"], jax.scipy.stats.multivariate_normal.logpdf) - theta

    expected = np.mean(
        [values(np, *each, stats.multivariate_normal.logpdf) for each in zip(*data.values(), strict=True)],
        axis=0,
    )
    with compilations() as programs:
        fit = eq.Equations(psi, np.zeros(len(expected))).fit(data)
    assert_allclose(fit.params, expected, rtol=1e-10)
    with jax.enable_x64(True):
        assert programs and not any("lapack" in each.lower().as_text() for each in programs)


@pytest.mark.parametrize("kind", ["likelihood", "equations"])
def test_a_wide_fit_needs_few_jacobians_and_still_tells_separation(kind, rng, monkeypatch):
    X = rng.normal(size=(16_000, 80))
    y = 1.0 * (X @ np.linspace(-0.3, 0.3, 80) + rng.logistic(size=len(X)) > 0)
    passes, sums, estimator = [], System.sums, logistic(kind, np.zeros(80))
    monkeypatch.setattr(System, "sums", lambda *arguments: passes.append(1) or sums(*arguments))
    fit, expected = estimator.fit({"X": X, "y": y}), sm.Logit(y, X).fit(disp=0, cov_type="HC0", tol=1e-12)
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], rtol=1e-8)
    assert len(passes) <= 3
    X[:, 7] = y * (X[:, 7] > 2)
    with pytest.raises(eq.ConvergenceError, match=r"no finite estimate of beta\[7\]"):
        estimator.fit({"X": X, "y": y})


def test_a_pilot_and_a_traced_value_cost_no_further_program():
    data = logistic_data() | {"x": logistic_data()["X"][:, 1]}

    def moved(theta, row):
        return -((row["y"] - row.with_values(x=row["x"] + theta["shift"])["B"].sum()) ** 2)

    def fit(**options):
        with compilations() as seen:
            found = eq.Likelihood(moved, {"shift": 0.0}, columns={"B": "0 + np.tanh(x)"}, **options).fit(data)
        return found, [each.jaxpr.debug_info.func_name for each in seen]

    (plain, programs), (piloted, more) = (
        fit(),
        fit(pilot=eq.Equations(lambda t, row: t["shift"] - 0.1, {"shift": 0.0})),
    )
    assert_allclose(piloted.tidy(), plain.tidy(), rtol=1e-7)
    assert programs and "linearise" not in programs + more
    assert not plain._estimate.problem.system.program.may_jump


@pytest.mark.parametrize("kind", [eq.Equations, eq.Likelihood])
def test_a_wide_system_still_finds_a_gap_that_is_not_masked(kind, monkeypatch):
    monkeypatch.setattr(System, "has_costly_jacobian", lambda *_: True)
    data = {"y": [1.0, np.nan, 4.0, 2.0, 8.0], "w": [1.0, 2.0, 3.0, 1.0, 2.0]}

    def term(theta, row):
        return row["y"] - theta if kind is eq.Equations else -((row["y"] - theta) ** 2)

    fit = kind(lambda theta, row: row.observed("y") * term(theta, row), 0.0).fit(data, weights="w")
    assert_allclose(fit.params, 31 / 7)
    system, stage = fit._estimate.problem.system, fit._estimate.problem.plan.stages[0]
    outline, sums = system.outline(stage, np.ones(1)), system.sums(stage, np.ones(1))
    assert_allclose(np.hstack(outline), [sums.objective, *sums.residual, *sums.meat.diagonal()])
    with pytest.raises(eq.DataError, match="depends on those missing values"):
        kind(term, 0.0).fit(data)


def test_a_search_that_only_crawls_is_given_up_soon():
    """θ² + 1 has no root. Here rounding lets every search find some improvement, far along it."""
    calls = []

    def evaluate(x):
        calls.append(x)
        residual = x**2 + 1 - 1e-11 * len(calls)
        return Sums(np.zeros(()), residual, np.diag(2 * x), np.eye(1), np.ones(1), np.zeros(0))

    start = np.array([1e-6])
    outcome = newton(evaluate, start, evaluate(start), maximise=False, max_steps=200, rows=100)
    assert outcome.status is Status.STALLED and len(calls) < 300

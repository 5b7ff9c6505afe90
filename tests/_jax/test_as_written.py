"""The function that is solved is the one that was written, however the engine runs it."""

import functools

import jax
import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.stats import norm
from support import average_of, compiled_only

import eqsolve as eq
from eqsolve._jax import functions

pytestmark = pytest.mark.filterwarnings("ignore:A standard error rests on few:eqsolve.EqsolveWarning")
BASE = np.array([[3.0, 0.6, -0.4], [0.6, 2.0, 0.3], [-0.4, 0.3, 2.5]])


def spd(x):
    return BASE + 0.3 * jnp.outer(x, x)


def square(x):
    return BASE[::-1] + 0.2 * jnp.outer(x, jnp.cos(x))


def share(x):
    return 0.1 + 0.8 * jax.nn.sigmoid(x)


# Each is smooth, and takes a vector of three.
FUNCTIONS = {
    **{
        name: getattr(jnp, name)
        for name in ("exp", "expm1", "sin", "tanh", "arctan", "arcsinh", "cosh", "sinc")
    },
    **{
        name: getattr(jnp, name)
        for name in ("cumsum", "cumprod", "var", "std", "prod", "diff", "square", "exp2")
    },
    **{
        name: getattr(jax.nn, name)
        for name in ("softplus", "log_sigmoid", "softmax", "log_softmax", "silu", "gelu")
    },
    **{
        name: getattr(jsp.special, name) for name in ("erf", "erfc", "ndtr", "log_ndtr", "expit", "logsumexp")
    },
    **{
        name: lambda x, name=name: getattr(jsp.special, name)(share(x))
        for name in ("gammaln", "digamma", "ndtri", "logit", "erfinv", "entr", "i0e", "gamma")
    },
    "logaddexp with 0": lambda x: jnp.logaddexp(0, x),
    "logaddexp with 1": lambda x: jnp.logaddexp(1.0, x),
    "logaddexp2": lambda x: jnp.logaddexp2(x, 0.0),
    "far log_ndtr": lambda x: jsp.special.log_ndtr(3 * x - 9) / 30,
    "power": lambda x: share(x) ** x,
    "hypot": lambda x: jnp.hypot(x, 1.0),
    "arctan2": lambda x: jnp.arctan2(x, 2.0),
    "polyval": lambda x: jnp.polyval(x, x),
    "convolve": lambda x: jnp.convolve(x, x),
    "cross": lambda x: jnp.cross(x, jnp.cos(x)),
    "kron": lambda x: jnp.kron(x, x[::-1]),
    "einsum": lambda x: jnp.einsum("ij,jk,k->i", square(x), spd(x), x) / 9,
    "at": lambda x: x.at[np.array([0, 0, 2])].add(x**2),
    "xlogy": lambda x: jsp.special.xlogy(x, share(x)),
    "t": lambda x: jsp.stats.t.logpdf(x, 3.5),
    "normal tail": lambda x: jsp.stats.norm.logsf(x, 0.3, 1.5),
    "logistic": jsp.stats.logistic.cdf,
    "multivariate normal": lambda x: jsp.stats.multivariate_normal.logpdf(x, np.ones(3), spd(x)),
    **{
        name: lambda x, name=name: getattr(jnp.linalg, name)(spd(x))
        for name in ("cholesky", "eigvalsh", "norm")
    },
    "inv": lambda x: jnp.linalg.inv(square(x)),
    "det": lambda x: jnp.linalg.det(square(x)) / 9,
    "slogdet": lambda x: jnp.linalg.slogdet(square(x))[1],
    "solve": lambda x: jnp.linalg.solve(square(x), x),
    "solve by columns": lambda x: jax.vmap(lambda column: jnp.linalg.solve(square(x), column))(spd(x)),
    "solve by a triangle": lambda x: jsp.linalg.solve(jnp.tril(spd(x)), x, assume_a="pos", lower=True),
    "solve_triangular": lambda x: jsp.linalg.solve_triangular(spd(x), x, trans=1, unit_diagonal=True),
    "cho_solve": lambda x: jsp.linalg.cho_solve(jsp.linalg.cho_factor(spd(x)), x),
    "lu_solve": lambda x: jsp.linalg.lu_solve(jsp.linalg.lu_factor(square(x)), x, trans=1),
    "qr": lambda x: jnp.linalg.qr(square(x))[1] ** 2 / 9,
    "svd": lambda x: jnp.linalg.svd(spd(x), compute_uv=False),
    "matrix_power": lambda x: jnp.linalg.matrix_power(square(x), -2),
    "scan": lambda x: jax.lax.scan(lambda sum_, each: (jnp.tanh(sum_ + each),) * 2, 0.5, x, reverse=True)[1],
    "fori_loop": lambda x: jax.lax.fori_loop(0, 3, lambda at, value: jnp.sin(value + x[at]), x),
}


def with_rule(f):
    wrapped = jax.custom_jvp(lambda x: f(x))
    wrapped.defjvp(lambda x, dx: jax.jvp(f, x, dx))
    return wrapped


TRANSFORMATIONS = {
    "itself": lambda f: f,
    "jit": jax.jit,
    "partial": lambda f: jax.jit(functools.partial(f)),
    "vmap": lambda f: lambda x: jax.jit(jax.vmap(f, 1, -1))(jnp.stack([x, -x / 2], 1)),
    "jacfwd": lambda f: jax.jit(jax.jacfwd(f)),
    "jacrev": lambda f: jax.jit(jax.jacrev(f)),
    "jvp": lambda f: lambda x: jax.jvp(f, (x,), (jnp.cos(x),))[1],
    "checkpoint": jax.checkpoint,
    "custom_jvp": with_rule,
}
SEED, TOGETHER = 0, 6


def newton_in_bare_jax(psi, data, size):
    with jax.enable_x64(True):
        # One row at a time, since two batched LAPACK calls at once can hang.
        each = jax.jit(
            lambda theta: jax.lax.map(lambda row: (psi(theta, row), jax.jacfwd(psi)(theta, row)), data)
        )
        theta = np.zeros(size)
        for _ in range(10):
            terms, slopes = map(np.asarray, each(theta))
            theta = theta - np.linalg.solve(slopes.sum(axis=0), terms.sum(axis=0))
    assert np.abs(terms.sum(axis=0)).max() < 1e-10
    return theta, np.linalg.norm(np.linalg.solve(slopes.sum(axis=0), terms.T), axis=1)


@pytest.mark.parametrize(
    "first",
    [pytest.param(at, marks=[pytest.mark.slow] * (at % 18 > 0)) for at in range(0, len(FUNCTIONS), TOGETHER)],
)
def test_every_path_solves_what_bare_jax_does(first, monkeypatch):
    rng = np.random.default_rng([SEED, first])
    chosen = {name: rng.choice(list(TRANSFORMATIONS)) for name in list(FUNCTIONS)[first : first + TOGETHER]}
    parts = [TRANSFORMATIONS[how](FUNCTIONS[name]) for name, how in chosen.items()]
    data = {"x": rng.uniform(-1, 1, (40, 3)), "y": rng.normal(size=40)}

    def psi(theta, row):
        values = [jnp.ravel(f(row["x"] + 0.1 * jnp.tanh(theta[at]))) for at, f in enumerate(parts)]
        return jnp.array([each @ np.cos(np.arange(each.size)) / 3 for each in values]) + row["y"] - theta

    expected, model = newton_in_bare_jax(psi, data, len(parts)), eq.Equations(psi, np.zeros(len(parts)))
    fits = {"by default": model.fit(data)}
    with compiled_only():
        fits["compiled"] = model.fit(data)
    if first % 36 == 18:
        boot = fits["compiled"].bootstrap(4, seed=1)
        assert_allclose(boot.draws.loc[1], model.fit(data, freq_weights=boot.weights(1)).params, atol=1e-6)
    monkeypatch.setenv("EQSOLVE_PLAIN", "1")
    fits["plain"] = model.fit(data)
    for path, fit in fits.items():
        assert_allclose([fit.params, fit.bse], expected, atol=1e-8, err_msg=f"{path}: {chosen}")


def test_the_plain_path_interprets_rewrites_and_stores_nothing(monkeypatch, tmp_path, rng):
    model = average_of(lambda row: jsp.special.log_ndtr(row["x"]) + 0.123)
    monkeypatch.setenv("EQSOLVE_CACHE", str(tmp_path))
    monkeypatch.setenv("EQSOLVE_PLAIN", "1")
    for name in "Interpreted", "with_thin_products_fused":
        monkeypatch.setattr(functions, name, None)
    monkeypatch.setattr("eqsolve._jax.rewriting._faster", None)
    fit = model.fit({"x": (x := rng.normal(size=50))})
    assert_allclose(fit.params, norm.logcdf(x).mean() + 0.123)
    assert not fit.bootstrap(8, seed=1).failed
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def mean_of(f, data):
    return average_of(f).fit(data).params["mean"]


def test_generalised_least_squares_with_a_solve_under_vmap(rng):
    V = 0.6 ** abs(np.subtract.outer(range(3), range(3)))
    X = np.dstack([np.ones((300, 3)), rng.normal(size=(300, 3, 2))])
    y = X @ [1, 0.5, -0.5] + rng.multivariate_normal(np.zeros(3), V, 300)

    def gee(beta, row):
        return jax.vmap(lambda column: jnp.linalg.solve(V, column))(row["X"].T) @ (row["y"] - row["X"] @ beta)

    weighted = X.mT @ np.linalg.inv(V)
    expected = np.linalg.solve((weighted @ X).sum(0), (weighted @ y[:, :, None]).sum(0)).ravel()
    assert_allclose(eq.Equations(gee, np.zeros(3)).fit({"X": X, "y": y}).params, expected)


def test_the_inverse_mills_ratio_as_a_jitted_gradient(rng):
    x, mills = rng.normal(size=200), jax.jit(jax.grad(jsp.special.log_ndtr))
    assert_allclose(mean_of(lambda row: mills(row["x"]), {"x": x}), (norm.pdf(x) / norm.cdf(x)).mean())


def test_a_jitted_solve_keeps_its_options(rng):
    solve, b = (
        jax.jit(functools.partial(jsp.linalg.solve, assume_a="pos", lower=True)),
        rng.normal(1, 1, (99, 3)),
    )
    found = mean_of(lambda row: solve(np.tril(BASE), row["b"])[0], {"b": b})
    assert_allclose(found, np.linalg.solve(BASE, b.mean(0))[0])


def test_an_ill_conditioned_solve_keeps_its_accuracy(rng):
    H, x = scipy.linalg.hilbert(10), rng.uniform(1, 2, 50)

    def form(row):
        return (b := row["x"] * H.sum(1)) @ jnp.linalg.solve(row["x"] * H, b)

    assert_allclose(mean_of(form, {"x": x}), x.mean() * H.sum(), 1e-9)


def test_a_mended_derivative_rule_is_used(rng):
    y = 3 * rng.exponential(size=200)

    def fit(factor):
        f = jax.custom_jvp(jnp.exp)
        f.defjvp(lambda x, dx: (f(x[0]), factor * jnp.exp(x[0]) * dx[0]))
        return eq.Equations(lambda theta, row: row["y"] - f(theta), 0.0).fit({"y": y})

    with pytest.raises(eq.EqsolveError, match="derivative"):
        fit(1.2)
    assert_allclose(fit(1.0).bse, y.std() / y.mean() / 200**0.5)


def test_a_negative_power_of_a_whole_number(rng):
    k = rng.integers(1, 6, 300)
    with pytest.raises(eq.DataError, match="Make the base a float"):
        mean_of(lambda row: 2 ** -row["k"], {"k": k})
    assert_allclose(mean_of(lambda row: 2.0 ** -row["k"], {"k": k}), (2.0**-k).mean())


def test_a_switch_with_many_branches():
    branches, data = [lambda x, k=k: x + k for k in range(70)], {"g": np.arange(70), "x": np.sin(range(70))}
    found = mean_of(lambda row: jax.lax.switch(row["g"], branches, row["x"]), data)
    assert_allclose(found, 34.5 + data["x"].mean())


def test_stop_gradient_hides_nothing_from_a_variance(rng):
    x, y = rng.normal(size=(2, 500))
    second = eq.Equations(
        lambda theta, row: row["y"] - jax.lax.stop_gradient(theta["mean"]) - theta["d"], {"d": 0.0}
    )
    fit = eq.stack(average_of(lambda row: row["x"]), second).fit({"x": x, "y": y})
    assert_allclose(fit.bse["d"], (y - x).std() / 500**0.5)
    assert_allclose(fit.transform(lambda theta: jax.lax.stop_gradient(theta["d"])).bse, fit.bse["d"])


def test_a_function_of_the_estimate_that_jumps_has_no_delta_method_error(rng):
    x = rng.normal(size=1000)
    first = average_of(lambda row: row["x"])

    def both(theta):
        return {"share": (x > theta["mean"]).mean(), "far": jnp.where(theta["mean"] < 9, theta["mean"], 0)}

    with pytest.warns(eq.EqsolveWarning, match="share jumps"):
        derived = (fit := first.fit({"x": x})).transform(both)
    assert_allclose(derived.bse[["share", "far"]], [np.nan, fit.bse["mean"]])
    with pytest.raises(eq.DataError, match="jumps"):
        derived.wald_test("share")
    with pytest.warns(eq.EqsolveWarning, match="share jumps"):
        assert np.isnan(eq.stack(first, report=both).fit({"x": x}).bse["share"])
    assert derived.bootstrap(200, seed=1).bse["share"] > 0.005

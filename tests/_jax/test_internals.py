"""What `eqsolve._jax` assumes of JAX's internals. If a new JAX fails one of these, mend that folder."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from jax.scipy import special
from numpy.testing import assert_allclose

from eqsolve._jax.dependence import Mark, dependence
from eqsolve._jax.faults import Fault, unchecked
from eqsolve._jax.hoisting import hoisted
from eqsolve._jax.jaxprs import (
    has_own_derivative,
    is_users_stop,
    library_function,
    made_within,
    nested,
    retraced,
)
from eqsolve._jax.lapack import unbatched
from eqsolve._jax.recording import Recording
from eqsolve._jax.rewriting import checked_and_simplified
from eqsolve._jax.runtime import Workload, cpu_options

MATRIX, TABLE = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([1.0, 2.0, 4.0])
LAPACK = {"lu", "cholesky", "triangular_solve", "eigh", "svd", "qr"}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def steps(function, *arguments):
    return [inner for outer in jax.make_jaxpr(function)(*arguments).eqns for inner in nested(outer)]


def primitives(function, *arguments):
    return {step.primitive.name for step in steps(function, *arguments)}


def prepared(function, *arguments):
    closed, is_checked = checked_and_simplified(Recording(function, *arguments).closed)
    run = core.jaxpr_as_fun(closed)
    return run if is_checked else lambda *values: [*run(*values), np.zeros(len(Fault), bool)]


def with_slope(slope):
    function = jax.custom_jvp(lambda x: x * 1.0)
    function.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return function


def test_debug_information_tells_a_library_function_from_a_users_of_the_same_name():
    @jax.custom_jvp
    def logaddexp(x):
        return x * 2

    logaddexp.defjvps(lambda move, *_: 2 * move)
    assert "logaddexp" in map(library_function, steps(jax.nn.softplus, 1.0))
    assert not any(map(library_function, steps(logaddexp, 1.0)))


def test_only_a_users_stop_gradient_counts_as_their_own():
    for function in lambda x: jax.lax.stop_gradient(x), jax.jit(jax.vmap(jax.lax.stop_gradient)):
        assert any(map(is_users_stop, steps(function, TABLE)))
    assert not any(map(is_users_stop, steps(lambda x: jnp.linalg.solve(MATRIX, x), TABLE[:2])))


def test_only_a_users_derivative_rule_counts_as_their_own():
    assert any(map(has_own_derivative, steps(with_slope(2.0), 1.0)))
    assert not any(map(has_own_derivative, steps(jax.nn.softplus, 1.0)))


def test_an_equation_remembers_the_function_that_made_it():
    assert all(made_within(step, ["logsumexp"]) for step in jax.make_jaxpr(special.logsumexp)(TABLE).eqns)
    assert not any(made_within(step, ["logsumexp"]) for step in steps(lambda x: jnp.exp(x).sum(), TABLE))


ROUGHNESS = {
    "comparison": (lambda x: 1.0 * (x > 0), Mark.JUMP),
    "sign": (jnp.sign, Mark.JUMP),
    "floor": (jnp.floor, Mark.JUMP),
    "remainder": (lambda x: x % 1, Mark.JUMP),
    "integer": (lambda x: 1.0 * x.astype(int), Mark.JUMP),
    "searchsorted": (lambda x: 1.0 * jnp.searchsorted(TABLE, x), Mark.JUMP),
    "digitize": (lambda x: 1.0 * jnp.digitize(x, TABLE), Mark.JUMP),
    "argmax": (lambda x: 1.0 * jnp.argmax(x * TABLE), Mark.JUMP),
    "abs": (jnp.abs, Mark.KINK),
    "maximum": (lambda x: jnp.maximum(x, 0), Mark.KINK),
    "clip": (lambda x: jnp.clip(x, 0, 1), Mark.KINK),
    "max": (lambda x: (x * TABLE).max(), Mark.KINK),
    "softplus": (jax.nn.softplus, None),
    "log_sigmoid": (jax.nn.log_sigmoid, None),
    "ndtr": (special.ndtr, None),
    "log_ndtr": (special.log_ndtr, None),
    "xlogy": (lambda x: special.xlogy(2.0, x), None),
    "solve": (lambda x: jnp.linalg.solve(x * MATRIX, TABLE[:2]), None),
    "slogdet": (lambda x: jnp.linalg.slogdet(x * MATRIX)[1], None),
}


@pytest.mark.parametrize("name", ROUGHNESS)
def test_jumps_and_kinks_are_recognised_and_smooth_functions_are_not_mistaken_for_them(name):
    function, expected = ROUGHNESS[name]
    (marks,) = dependence(Recording(function, jnp.array(0.5)).closed, [Mark.THETA]).results
    assert marks == Mark.THETA if expected is None else expected in marks


@pytest.mark.parametrize(
    "function",
    [
        jnp.linalg.inv,
        lambda m: jnp.linalg.cholesky(m @ m.T),
        lambda m: jnp.linalg.cholesky(-m @ m.T),
        lambda m: jnp.linalg.solve(m, m[0]),
        lambda m: jnp.linalg.slogdet(m)[1],
        jnp.linalg.det,
        lambda m: jax.scipy.linalg.lu(m[:3])[1],
        lambda m: jax.scipy.linalg.lu(m[:, :3])[2],
        lambda m: jnp.linalg.eigh(m + m.T)[0],
        lambda m: jnp.linalg.svd(m, compute_uv=False),
        lambda m: jnp.linalg.qr(m)[1],
        lambda m: jax.lax.scan(lambda x, _: (jnp.linalg.solve(m, x), None), m[0], length=2)[0],
        *(
            lambda m, flags=flags: jax.lax.linalg.triangular_solve(
                m,
                m**2,
                **dict(zip(("left_side", "lower", "transpose_a", "unit_diagonal"), flags, strict=True)),
            )
            for flags in itertools.product([False, True], repeat=4)
        ),
    ],
)
def test_lapack_gets_no_batch(function, rng):
    def batches(traced):
        found = (inner for outer in traced.jaxpr.eqns for inner in nested(outer))
        return [each for each in found if each.primitive.name in LAPACK and each.invars[0].aval.ndim > 2]

    matrices = rng.normal(size=(3, 4, 4))
    original = jax.jit(jax.vmap(lambda m: jax.jvp(function, (m,), (m.T,))))
    rewritten = retraced(original.trace(matrices), (matrices,), unbatched)
    assert batches(original.trace(matrices)) and not batches(rewritten)
    for found, expected in zip(rewritten.lower().compile()(matrices), original(matrices), strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_softplus_gets_its_cheap_derivative():
    rewritten = prepared(jax.nn.softplus, 0.3)
    slope = jax.grad(lambda x: rewritten(x)[0])
    assert "logistic" in primitives(slope, 0.3)
    assert_allclose(slope(0.3), jax.nn.sigmoid(0.3))


@pytest.mark.parametrize("function", [jax.nn.softplus, jax.nn.log_sigmoid, special.log_ndtr])
def test_a_special_function_is_known_by_its_body_under_vmap(function):
    for each, x in (function, 0.3), (jax.vmap(function), TABLE):
        calls = set(map(library_function, steps(prepared(each, x), x)))
        assert "<lambda>" in calls and not calls & {"log_ndtr", "_log_ndtr"}


def test_repeated_work_is_merged():
    rewritten = prepared(lambda x: jnp.exp(x) + jnp.exp(x), 0.3)
    assert [step.primitive.name for step in steps(rewritten, 0.3)].count("exp") == 1


def look_up(at):
    return jnp.asarray(TABLE)[at]


LOOK_UPS = {
    "slice": look_up,
    "gather": lambda at: look_up(jnp.array([0, at])),
    "vmap": lambda at: jax.vmap(look_up)(jnp.array([0, at])),
    "scatter": lambda at: jnp.zeros(3).at[at].set(1.0),
    "jit": lambda at: jax.jit(look_up)(at),
    "checkpoint": lambda at: jax.checkpoint(look_up)(at),
    "cond": lambda at: jax.lax.cond(at > 0, look_up, lambda _: 0.0, at),
    "scan": lambda at: jax.lax.scan(lambda total, i: (total + look_up(i * at), None), 0.0, jnp.arange(2))[0],
    "while": lambda at: jax.lax.fori_loop(0, at + 1, lambda i, total: total + look_up(i), 0.0),
}


@pytest.mark.parametrize("name", LOOK_UPS)
def test_an_index_out_of_range_is_flagged(name):
    checked = prepared(LOOK_UPS[name], jnp.array(2))
    assert [bool(checked(jnp.array(at))[-1][Fault.VARYING_INDEX]) for at in (2, 3)] == [False, True]


def test_the_engines_own_scope_is_not_checked():
    def trusted(at):
        with unchecked():
            return look_up(at)

    assert not prepared(trusted, jnp.array(2))(jnp.array(3))[-1].any()


@pytest.mark.parametrize(
    "function", [lambda n: n * n, lambda n: n**2, jnp.square, lambda n: n ** (n // n + 1)]
)
def test_an_integer_that_wraps_is_flagged(function):
    checked = prepared(function, jnp.array(2))
    assert [bool(checked(jnp.array(n))[-1][Fault.OVERFLOW]) for n in (10**9, 10**10)] == [False, True]


def test_a_digest_follows_what_jax_would_have_cached():
    setting = {"scale": 2.0}
    helper = jax.jit(lambda x: x * setting["scale"])
    before, again = Recording(helper, 1.0), Recording(helper, 1.0)
    setting["scale"] = 3.0
    after = Recording(helper, 1.0)
    assert before.digest == again.digest != after.digest
    assert (before(1.0), after(1.0)) == (2.0, 3.0)


def test_a_digest_follows_a_derivative_rule():
    first, second, third = (Recording(with_slope(slope), 1.0).digest for slope in (2.0, 2.0, 3.0))
    assert first == second != third


def test_work_that_is_constant_leaves_the_loop():
    def loop(constant):
        step = hoisted(lambda x: x + jnp.exp(constant), jnp.zeros(()))
        return jax.lax.while_loop(lambda x: x < 5, step, jnp.zeros(()))

    (repeated,) = (step for step in steps(loop, 1.0) if step.primitive.name == "while")
    assert list(core.jaxprs_in_params(repeated.params))
    assert "exp" not in {step.primitive.name for step in nested(repeated)}
    assert_allclose(loop(1.0), 2 * np.e)


@pytest.mark.parametrize("workload", Workload)
def test_xla_knows_the_compiler_options(workload):
    options = cpu_options.__wrapped__(workload)
    assert jax.jit(lambda x: x + 1, compiler_options=options)(1.0) == 2.0
    with pytest.raises(jax.errors.JaxRuntimeError):
        jax.jit(lambda x: x + 1, compiler_options={"xla_no_such_option": True})(1.0)
    assert "xla_cpu_experimental_ynn_fusion_type" in options

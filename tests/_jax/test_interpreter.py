"""The NumPy rules against XLA: values, derivatives and batches, with the awkward inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from eqsolve._jax.functions import Function
from eqsolve._jax.interpreter import Interpreted
from eqsolve._jax.jaxprs import in_primitives, nested
from eqsolve._jax.primitives import RULES
from eqsolve._jax.runtime import Workload

ORDINARY = np.random.default_rng(0).normal(size=(4, 6))
AWKWARD = np.array([np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 2.5, -2.5, 1e30, -1e30, 0.5] * 2).reshape(
    4, 6
)
INDEXES = np.array([0, 3, 3, -1, 9, -9, 2])
UNARY = """abs sign floor ceil sqrt cbrt square exp exp2 expm1 log log1p tanh asin acos atan asinh atanh rsqrt
logistic neg erf erfc is_finite"""


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def whole(x):
    return (3 * x).astype(int)


def halving(x):
    return lax.while_loop(lambda state: jnp.abs(state[0]).max() > 0.2, lambda s: (s[0] / 2, s[1] + 1), (x, 0))


ANY_INPUT = {
    "unary": lambda x: [getattr(lax, name)(x) for name in UNARY.split()],
    "binary": lambda x: [
        f(x, x[::-1, ::-1])
        for f in (lax.add, lax.sub, lax.mul, lax.div, lax.max, lax.min, lax.atan2, lax.pow)
    ],
    "bits": lambda x: [
        lax.bitcast_convert_type(x, jnp.int64),
        halves := lax.bitcast_convert_type(x, jnp.int32),
        lax.bitcast_convert_type(halves, jnp.int64),
    ],
    "powers": lambda x: [x**k for k in (-5, -2, 0, 1, 3, 7)],
    "comparisons": lambda x: [
        x < 1,
        x <= 1,
        x > 0,
        x >= 0,
        x == x,
        x != 0,
        (x > 0) ^ (x < 2) & ~(x == 1) | (x < -2),
    ],
    "conversions": lambda x: [x.astype(kind) for kind in (int, np.int32, np.uint8, bool, np.float32)],
    "choices": lambda x: [
        jnp.where(x > 0, x, 2.0),
        lax.clamp(-1.0, x, 1.0),
        lax.stop_gradient(x),
        jnp.copy(x),
    ],
    "extremes": lambda x: [x.max(0), x.min(1), x.argmax(0), x.argmin(1), (x > 0).any(0), (x > 0).all(1)],
    "order": lambda x: [
        jnp.searchsorted(np.array([-1.0, 0.0, 1.0]), x, side, method="compare_all")
        for side in ("left", "right")
    ],
}
FINITE_INPUT = {
    "periodic": lambda x: [
        jnp.sin(x),
        jnp.cos(x),
        jnp.tan(x),
        jnp.sinh(x),
        jnp.cosh(x),
        jnp.acosh(2 + x**2),
        x % 0.3,
    ],
    "gamma": lambda x: [lax.lgamma(x), lax.digamma(1 + x**2), lax.polygamma(1.0, 1 + x**2)],
    "integers": lambda x: [f(whole(x), whole(x[::-1])) for f in (lax.div, lax.rem, jnp.floor_divide)] + [x],
    "shapes": lambda x: [
        x.T,
        x.reshape(2, 12),
        lax.reshape(x, (24,), (1, 0)),
        x[1:, ::2],
        x[:1].squeeze(0),
        jnp.broadcast_to(x[:, None], (4, 2, 6)),
        jnp.concatenate([x, x[:1]]),
        jnp.stack([x, -x], 1),
        *jnp.split(x, [1, 4], 1),
        *jnp.unstack(x),
        lax.pad(x, 7.0, [(1, 2, 0), (0, 1, 2)]),
        x * jnp.eye(4, 6),
    ],
    "sums": lambda x: [
        x.sum(),
        x.sum(1),
        x.prod(0),
        lax.cumsum(x, 1, True),
        x.cumprod(0),
        lax.cummax(x, 1),
        lax.cummin(x),
    ],
    "products": lambda x: [
        x @ x.T,
        x[0] @ x[1],
        jnp.einsum("ab,ac->abc", x, x),
        jnp.einsum("ab,cb,cd->da", x, x, x),
    ],
    "slices": lambda x: (
        [lax.dynamic_slice(x, (at, at), (2, 3)) for at in whole(x[0, :3])]
        + [lax.dynamic_update_slice(x, x[:2, :2], whole(x[1, :2]))]
    ),
    "gathers": lambda x: (
        [x.at[INDEXES].get(mode=mode, fill_value=5.0) for mode in ("clip", "fill")]
        + [x[:, INDEXES], x[INDEXES, INDEXES[::-1]], jnp.take_along_axis(x, whole(x), 1, mode="clip")]
    ),
    "scatters": lambda x: (
        [x.at[INDEXES].add(x[0], mode=mode) for mode in ("clip", "drop")]
        + [x.at[:, np.array([4, 1, 8])].set(x[:, :3]), jax.ops.segment_sum(x.T, whole(x[0]), 3)]
    ),
    "scattered extremes": lambda x: [x.at[INDEXES].max(0.1), x.at[:, INDEXES].min(0.1)],
    "scan": lambda x: [
        lax.scan(lambda c, row: (c * x[0] + row, c @ row), x[1], x, reverse=back) for back in (False, True)
    ],
    "while": halving,
    "branches": lambda x: [
        lax.switch(whole(x[0, 0]), [jnp.sin, jnp.exp], x),
        lax.select_n(whole(x) % 3, x, -x, x**2),
    ],
    "calls": lambda x: [jax.checkpoint(jnp.tanh)(x), jax.nn.softplus(x), jax.nn.logsumexp(x, 1)],
}


def assert_interpreted_as_compiled(function, x):
    with np.errstate(all="ignore"):
        found = Interpreted(in_primitives(jax.jit(function).trace(x)))(x)
    for ours, theirs in zip(found, jax.tree.leaves(jax.jit(function)(x)), strict=True):
        assert (np.shape(ours), ours.dtype) == (theirs.shape, theirs.dtype)
        assert_allclose(
            ours, theirs, rtol=1e-11, atol=1e-13
        ) if ours.dtype.kind == "f" else np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("name", ANY_INPUT)
def test_gaps_infinities_and_zeros(name):
    assert_interpreted_as_compiled(ANY_INPUT[name], AWKWARD)


@pytest.mark.parametrize("name", ANY_INPUT | FINITE_INPUT)
def test_values_batches_and_derivatives(name):
    function = (ANY_INPUT | FINITE_INPUT)[name]

    def total(x):
        return (
            sum(
                (leaf.ravel() * np.cos(np.arange(leaf.size))).sum()
                for leaf in jax.tree.leaves(function(x))
                if leaf.dtype == float
            )
            + x.sum()
        )

    def slope(x):
        return jax.jvp(total, (x,), (x,)) if name == "while" else jax.grad(total)(x)

    assert_interpreted_as_compiled(function, ORDINARY)
    batch = np.stack([ORDINARY, -3 * ORDINARY[::-1]])
    assert_interpreted_as_compiled(jax.vmap(lambda x: (function(x), slope(x))), batch)


def test_every_rule_is_tried():
    """But for those that only some releases of JAX have."""
    functions = [*ANY_INPUT.values(), *FINITE_INPUT.values(), jax.grad(lambda x: (x * jnp.tanh(x)).sum())]
    steps = (
        inner
        for f in functions
        for outer in in_primitives(jax.jit(f).trace(ORDINARY)).eqns
        for inner in nested(outer)
    )
    assert set(RULES) - {step.primitive.name for step in steps} <= {
        "stack",
        "unstack",
        "one_minus_square",
        "polynomial",
    }


def test_what_numpy_lacks_is_compiled():
    function = Function(lambda x: jax.scipy.special.betainc(2.0, 3.0, x), Workload.SINGLE)
    assert not function.is_interpreted(0.5)
    assert_allclose(function(0.5), 11 / 16)


def test_a_function_is_compiled_once_that_pays():
    function, x = Function(lambda x: jnp.exp(x).sum(), Workload.SINGLE), np.zeros(100_000)
    assert not function.is_interpreted(np.broadcast_to(0.0, (10**9,)))
    stages = [(function.is_interpreted(x), float(function(x))) for _ in range(1500)]
    assert stages[0] == (True, 100_000) and stages[-1] == (False, 100_000)

"""A factored sum and its Jacobian against the plain sum of each subject's vector."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from eqsolve._jax.jaxprs import nested, size_of
from eqsolve._jax.recording import Recording
from eqsolve._jax.rewriting import checked_and_simplified
from eqsolve._jax.summation import Summation

ROWS, SIZE = 11, 7
RNG = np.random.default_rng(0)
THETA, X, Y, WEIGHTS = (
    RNG.normal(size=SIZE),
    RNG.normal(size=(ROWS, SIZE)),
    RNG.normal(size=ROWS),
    RNG.random(ROWS),
)
FACTORED = {
    "score": lambda t, x, y: (y - jnp.tanh(x @ t)) * x,
    "weighted after": lambda t, x, y: x * (y - x @ t) * y / jnp.exp(x @ t),
    "difference": lambda t, x, y: -(x * y - x * jnp.exp(x @ t)),
    "appended": lambda t, x, y: jnp.append(x * (y - x @ t), (y - x @ t) ** 2),
    "undefined where unselected": lambda t, x, y: jnp.where(
        y > 0, (x + jnp.log(y)) * (x @ t) * jnp.sqrt(y), 0.0
    ),
    "penalised": lambda t, x, y: (y - x @ t) * x - 0.3 * t + 1,
    "shared where selected": lambda t, x, y: jnp.where(y > 100, jnp.log(-(t**2)), x * (x @ t)),
}
GROUPS = 45


def group(y):
    """Some are beyond each end."""
    return jnp.floor(34 * y + 19).astype(int)


GROUPED = {
    "compared": lambda t, x, y: jnp.tanh(x @ t) * (1.0 * (group(y) == jnp.arange(GROUPS))),
    "mirrored": lambda t, x, y: (jnp.arange(GROUPS) == group(y)) * (x @ t) / y,
    "one_hot": lambda t, x, y: jnp.append(x * (x @ t), jnp.exp(x @ t) * jax.nn.one_hot(group(y), GROUPS)),
    "selected": lambda t, x, y: jnp.where(
        y > 0, jnp.log(y) * (x @ t) * jax.nn.one_hot(group(y), GROUPS), 0.0
    ),
}
OTHERS = {
    "codes from 1": lambda t, x, y: (x @ t) * (group(y) == jnp.arange(1, GROUPS)),
    "cumulative": lambda t, x, y: (x @ t) * (group(y) <= jnp.arange(GROUPS)),
    "a code for each entry": lambda t, x, y: (x @ t) * (group(jnp.tile(x, 7)) == jnp.arange(7 * SIZE)),
    "outer": lambda t, x, y: jnp.outer(x * t, jnp.sin(t[:2] * y)).T.ravel(),
    "matrix": lambda t, x, y: jnp.stack([x, x**2, y * x]).T @ jnp.sin(t[:3] * y),
    "batched product": lambda t, x, y: jnp.einsum("ab,ab->a", jnp.outer(x, t), jnp.outer(t, x)),
    "elementwise": lambda t, x, y: jnp.exp(x * t) * x / t,
    "chosen by entry": lambda t, x, y: jnp.where(x > 0, x * (x @ t), y),
    "scalar over vector": lambda t, x, y: (x @ t) / x,
    "repeated": lambda t, x, y: jnp.stack([x * (x @ t)] * 2).ravel() + jnp.full(2 * SIZE, y),
    "scalar": lambda t, x, y: (y - x @ t) ** 2,
}


def factored(function, masked=False):
    summation = Summation(checked_and_simplified(Recording(function, THETA, X[0], Y[0]).closed)[0], [1, 2])

    def total(theta, weights=WEIGHTS):
        return summation.total(
            jax.vmap(summation.factors, (None, 0, 0))(theta, X, Y)[1], weights, masked=masked
        )

    return total


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("name", FACTORED | GROUPED | OTHERS)
def test_the_sum_and_its_jacobian(name):
    function = (FACTORED | GROUPED | OTHERS)[name]

    def both(total):
        return jax.jit(lambda theta: (total(theta), jax.jacfwd(total)(theta)))(THETA)

    expected = both(lambda theta: WEIGHTS @ jax.vmap(function, (None, 0, 0))(theta, X, Y))
    for found, each in zip(both(factored(function)), expected, strict=True):
        assert_allclose(found, each, rtol=1e-11, atol=1e-12, equal_nan=False)


@pytest.mark.parametrize("name", GROUPED)
def test_a_sum_by_group_needs_no_indicators(name):
    assert min(group(Y)) < 0 and max(group(Y)) >= GROUPS
    closed = checked_and_simplified(Recording(factored(GROUPED[name]), THETA).closed)[0]
    steps = [step for step in closed.eqns if step.primitive.name != "broadcast_in_dim"]
    assert max(size_of(step.outvars[0]) for step in steps) < ROWS * GROUPS


@pytest.mark.parametrize("name", FACTORED)
def test_no_array_has_rows_by_equations_by_parameters(name):
    closed = checked_and_simplified(Recording(jax.jacfwd(factored(FACTORED[name])), THETA).closed)[0]
    steps = [
        step for outer in closed.eqns for step in nested(outer) if step.primitive.name != "broadcast_in_dim"
    ]
    large = [step.primitive.name for step in steps if size_of(step.outvars[0]) >= ROWS * SIZE**2]
    assert set(large) <= {"transpose", "slice"}


def test_a_subject_without_weight_may_be_undefined():
    def function(t, x, y):
        return jnp.append(x * jnp.log(y) * (x @ t), jnp.sqrt(y * t**2))

    expected = WEIGHTS[Y > 0] @ jax.vmap(function, (None, 0, 0))(THETA, X[Y > 0], Y[Y > 0])
    assert_allclose(factored(function, masked=True)(THETA, WEIGHTS * (Y > 0)), expected, equal_nan=False)

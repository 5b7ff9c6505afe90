"""With averages and many parameters, derivatives are taken in parts. The parts must give the whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eqsolve as eq

ROWS, GROUPS = 30_011, 41


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    group = rng.integers(0, GROUPS, ROWS)
    return {"g": group, "y": group / 10 + rng.exponential(size=ROWS)}


def gap(theta, row, sample):
    # The first average moves with the parameters, and cancels.
    level = sample.mean(lambda other: other["y"] - theta["gap"][other["g"]])
    shift = sample.mean(lambda other: theta["gap"][other["g"]])
    return row["y"] - level - shift - theta["gap"][row["g"]]


def equations(theta, row, sample):
    return gap(theta, row, sample) * jax.nn.one_hot(row["g"], GROUPS)


def loglik(theta, row, sample):
    return -(gap(theta, row, sample) ** 2) / 2


@pytest.mark.parametrize(("kind", "function"), [(eq.Equations, equations), (eq.Likelihood, loglik)])
def test_each_group_against_the_grand_mean(data, kind, function):
    fit = kind(function, {"gap": jnp.zeros(GROUPS)}).fit(data)
    program = fit._estimate.problem.system.program
    assert program.traced[0].directions(program.rows, GROUPS) < GROUPS
    y, members = data["y"][:, None], data["g"][:, None] == np.arange(GROUPS)
    means = (members * y).sum(axis=0) / members.sum(axis=0)
    influence = members * (y - means) / members.sum(axis=0) - (y - y.mean()) / ROWS
    assert_allclose(fit.params, means - y.mean(), atol=1e-10)
    assert_allclose(fit.cov_params(), influence.T @ influence, atol=1e-13)

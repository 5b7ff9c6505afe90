"""Parameters of any form, and jitted functions, against the same regression written with one array."""

import dataclasses
import functools
import pickle
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import logistic, logistic_data, logistic_loglik, stratified_data, weighted_mean

import eqsolve as eq

DATA = logistic_data()


class Line(NamedTuple):
    level: Any
    slopes: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Layer:
    bias: Any
    weights: Any

    def __call__(self, x):
        return self.bias + x @ self.weights


FORMS = {
    "named tuple": (Line(0.0, np.zeros(2)), ["level", "slopes[0]", "slopes[1]"]),
    "callable class": (Layer(0.0, [0, 0]), ["bias", "weights[0]", "weights[1]"]),
    "ragged tuple": ((0.0, np.zeros(2)), ["theta[0]", "theta[1][0]", "theta[1][1]"]),
    "nested": (
        {"z": 0.0, "net": [{"w": 0.0, "unused": None}, Line(np.zeros(1), ())]},
        ["z", "net[0].w", "net[1].level[0]"],
    ),
    "labelled and constrained": (
        {"fit": Line(0.0, (eq.positive(1.0), pd.Series({"group": 0.0})))},
        ["fit.level", "fit.slopes[0]", "group"],
    ),
}


def vector(theta):
    return jnp.hstack(jax.tree.leaves(theta))


def loglik(theta, row):
    return logistic_loglik({"beta": vector(theta)}, row)


@functools.cache
def expected():
    return logistic().fit(DATA).tidy().to_numpy()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", [eq.Likelihood, eq.Equations, eq.GMM])
def test_any_pytree_is_the_same_regression(form, kind):
    init, labels = FORMS[form]
    fit = kind(loglik if kind is eq.Likelihood else jax.grad(loglik), init).fit(DATA)
    assert list(fit.labels) == labels
    assert_allclose(fit.tidy(), expected(), rtol=1e-7)


def test_a_tree_can_be_started_held_reported_transformed_and_pickled():
    def with_layer(theta, row):
        assert isinstance(theta["layer"], Layer)
        eta = theta["layer"](row["X"][1:])
        return row["y"] * eta - jnp.logaddexp(0, eta) - (theta["other"] - row["y"]) ** 2

    estimator = eq.Likelihood(
        with_layer,
        {"other": 0.0, "layer": Layer(0.0, np.zeros(2))},
        report=["layer"],
        start=lambda theta, sample: {"layer": Layer(-0.1, jnp.ones(2))},
    )
    fit = pickle.loads(pickle.dumps(estimator.fit(DATA)))
    assert_allclose(fit.tidy(), expected(), rtol=1e-7)
    doubled = fit.transform(lambda theta: jax.tree.map(lambda each: 2 * each, theta))
    assert doubled.labels == fit.labels
    assert_allclose(doubled.bse, 2 * fit.bse)
    held = estimator.fit(DATA, fixed={"layer.weights": [0.5, 0.0]})
    assert_allclose(held.params, logistic().fit(DATA, fixed={"beta[1]": 0.5, "beta[2]": 0.0}).params)


def test_equations_in_the_form_of_the_parameters_take_their_order():
    def means(theta, row):
        pair = theta["pair"]
        return {
            "pair": {"b": row["y"] - pair["b"], "a": row["X"][1] - pair["a"]},
            "one": 1 - theta["one"] * row["y"],
        }

    fit = eq.Equations(means, {"one": 1.0, "pair": {"a": 0.0, "b": 0.0}}).fit(DATA, fixed={"pair.a": 3.0})
    assert_allclose(fit.params, [1 / DATA["y"].mean(), 3.0, DATA["y"].mean()])


def test_the_leaves_of_theta_hold_each_parameter_once():
    def ridge(theta, row):
        halved = jax.tree.map(lambda each: each / 2, theta)
        assert_allclose(len(vector(theta)), 1)
        return -((row["y"] - 2 * halved["mean[0]"]) ** 2) - (vector(theta) ** 2).sum()

    assert_allclose(eq.Likelihood(ridge, {"mean": [0.0]}).fit(DATA).params, DATA["y"].mean() / 2)


@pytest.mark.parametrize(
    "wrapped",
    [
        jax.jit,
        lambda f: functools.partial(jax.jit(f)),
        lambda f: lambda *each, sample=None: jax.jit(f)(*each),
    ],
)
def test_a_jitted_function_or_helper_is_the_plain_one(wrapped):
    fit = eq.Likelihood(wrapped(logistic_loglik), {"beta": np.zeros(3)}).fit(DATA)
    assert_allclose(fit.tidy(), expected(), rtol=1e-7)


def test_a_jitted_function_can_average_and_require():
    data, helper = stratified_data(), jax.jit(weighted_mean)
    plain = eq.Equations(weighted_mean, {"mean": 0}).fit(data).tidy()
    for function in helper, lambda theta, row, sample: helper(theta, row, sample):
        assert_allclose(eq.Equations(function, {"mean": 0}).fit(data).tidy(), plain)

    @jax.jit
    def positive(theta, row):
        row.require(row["x"] > 0, "x must be positive.")
        return row["x"] - theta

    with pytest.raises(eq.DataError, match="x must be positive"):
        eq.Equations(positive, 0.0).fit(data)
    with pytest.raises(eq.DataError, match="in the function itself"):
        eq.Equations(lambda theta, row: positive(theta, row), 0.0).fit(data)

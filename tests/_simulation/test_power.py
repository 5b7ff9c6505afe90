"""Simulated power, and the search for it, beside the noncentral t and F distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from support import mean_of

import eqsolve as eq

# With HC1, the sandwich of a mean is the usual variance, so this is Student's test.
STUDENT = mean_of("y").using(cov_type="HC1", use_t=True)
# With a known variance of 1 and a balanced design, the Wald statistic is exactly noncentral chi-squared.
ARMS = eq.Likelihood(
    lambda theta, row: -((row["y"] - theta["a"] * row["a"] - theta["b"] * row["b"]) ** 2) / 2,
    {"a": 0.0, "b": 0.0},
).using(cov_type="model")


def one_sample(rng, n, effect=0.3, sd=1.0):
    return {"y": effect + sd * rng.normal(size=n)}


def two_factors(key, n, effect):
    a, b = 1.0 - 2 * (jnp.arange(n) < n // 2), 1.0 - 2 * (jnp.arange(n) % 2)
    return {"a": a, "b": b, "y": effect * (a + b) + jax.random.normal(key, (n,))}


def power_of_t(n, effect):
    return stats.ncf.sf(stats.f.isf(0.05, 1, n - 1), 1, n - 1, n * effect**2)


def power_of_joint(n, effect):
    return stats.ncx2.sf(stats.chi2.isf(0.05, 2), 2, 2 * n * effect**2)


def assert_holds(found, exact):
    """Within 3.3 standard errors, and with an interval that is not idly wide."""
    assert abs(found.value - exact) <= (found.upper - found.lower) / 2 * 3.3 / 1.96 < 0.2 * exact
    assert found.lower <= found.value <= found.upper


def test_size_and_power_of_a_joint_test():
    tests = {"Wald": ["a", "b"], "score": eq.ScoreTest(["a", "b"])}
    study = eq.simulate(
        two_factors,
        {"m": ARMS},
        None,
        n=40,
        replicates=4096,
        seed=1,
        scenarios=eq.grid(effect=[0.0, 0.3]),
        tests=tests,
    )
    found = study.tidy(tests=True)
    expected = np.where(found.effect == 0, 0.05, power_of_joint(40, 0.3))
    assert (np.abs(found.rejection - expected) < 3.3 * found.rejection_mcse).all()
    assert study.table("effect", "test").shape == (2, 2)


@pytest.mark.slow
def test_the_sample_size_of_a_t_test():
    found = eq.power_search(one_sample, STUDENT, "mean", between=(10, 400), seed=1)
    assert_holds(found, optimize.brentq(lambda n: power_of_t(n, 0.3) - 0.8, 10, 400))
    curve = found.curve.query("0 < rejection < 1")
    assert (np.abs(curve.rejection - power_of_t(curve.n, 0.3)) < 3.3 * curve.rejection_mcse).all()
    assert isinstance(found.value, int) and f"n = {found.value}" in repr(found)
    assert eq.plots.power(found)[0, 0].get_xlabel() == "n"


@pytest.mark.slow
def test_the_sample_size_of_a_joint_test_in_whole_blocks():
    found = eq.power_search(
        two_factors, ARMS, ["a", "b"], between=(20, 1000), power=0.9, step=4, seed=1, effect=0.15
    )
    assert_holds(found, optimize.brentq(lambda n: power_of_joint(n, 0.15) - 0.9, 20, 1000))
    assert not (found.curve.n % 4).any() and found.value % 4 == 0


def test_an_argument_that_lowers_power():
    found = eq.power_search(one_sample, STUDENT, "mean", "sd", between=(0.02, 30.0), n=50, seed=1)
    assert_holds(found, optimize.brentq(lambda sd: power_of_t(50, 0.3 / sd) - 0.8, 0.2, 3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": "effect", "between": (0, 0.1), "n": 50}, r"does not reach 0.8(?s:.*)rejection"),
        ({"vary": "effect", "between": (1.0, 2.0), "n": 50}, "already above"),
        ({"vary": "effect", "between": (0, 1)}, "needs the sample size"),
        ({"between": (100, 50)}, "least and the greatest"),
        ({"between": (50, 100), "power": 80}, "such as 0.8"),
        ({"between": (50, 100), "n": 70}, "what varies"),
    ],
)
def test_a_search_that_cannot_succeed_says_why(options, message):
    with pytest.raises(eq.DataError, match=message):
        eq.power_search(one_sample, STUDENT, "mean", seed=1, **options)

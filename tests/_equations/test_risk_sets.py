"""`at_risk=`, `tied_in=` and `count` against the same sums taken over pairs."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eqsolve as eq


def survivors(rng, n=300):
    entry = rng.integers(0, 30, n)
    return {
        "entry": entry,
        "time": entry + rng.integers(1, 40, n),
        "x": rng.normal(size=n),
        "g": np.arange(n) % 11,
    }


RULES = {
    "at risk": ({"at_risk": "time"}, lambda row, o: o["time"] >= row["time"]),
    "late entry": (
        {"at_risk": ("entry", "time")},
        lambda row, o: (o["entry"] < row["time"]) & (o["time"] >= row["time"]),
    ),
    "tied": ({"tied_in": "time"}, lambda row, o: o["time"] == row["time"]),
}


@pytest.mark.slow
@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize("rule", RULES)
def test_a_risk_set_is_a_sum_over_pairs(rng, rule, by):
    keywords, is_in = RULES[rule]

    def estimator(among):
        def averages(theta, row, sample):
            mean = sample.mean(lambda o: jnp.array([o["x"], o["x"] ** 2]), by, empty=0.0, **among(row))
            soft = sample.log_mean_exp(
                lambda o: 300 * o["g"] * (by == "g") + o["x"], by, empty=0.0, **among(row)
            )
            share = sample.total(lambda o: o["x"], by, **among(row)) / sample.total(lambda o: 1.0)
            return jnp.hstack([mean, soft, share]) - theta

        return eq.Equations(averages, np.zeros(4))

    data, weights = survivors(rng), rng.uniform(1, 3, 300)
    found = estimator(lambda row: {**keywords, "where": lambda o: o["x"] > -1}).fit(data, weights=weights)
    pairs = estimator(lambda row: {"where": lambda o: is_in(row, o) & (o["x"] > -1)}).fit(
        data, weights=weights
    )
    assert_allclose(found.params, pairs.params, rtol=1e-10)
    assert_allclose(found.influence(), pairs.influence(), atol=1e-8)


def test_a_count_follows_frequencies_and_ignores_sampling_weights(rng):
    data, counts, weights = survivors(rng), rng.integers(0, 4, 300), rng.uniform(1, 3, 300)
    estimator = eq.Equations(lambda theta, row, sample: sample.count(at_risk="time") - theta, 0.0)
    expected = np.average((data["time"] >= data["time"][:, None]) @ counts, weights=counts * weights)
    assert_allclose(estimator.fit(data, freq_weights=counts, weights=weights).params, expected)


@pytest.mark.parametrize(
    ("message", "change"),
    [("at or after the exit 'time' in row 0", 0), (r"'time' \(a time\) is missing in row 0", np.nan)],
)
def test_bad_times(rng, message, change):
    data = survivors(rng)
    data["time"] = np.append(data["entry"][0] + change, data["time"][1:])
    estimator = eq.Equations(
        lambda t, row, sample: sample.mean(lambda o: o["x"], at_risk=("entry", "time")) - t, 0.0
    )
    with pytest.raises(eq.DataError, match=message):
        estimator.fit(data)


def test_a_partial_likelihood_in_a_raw_year_and_its_square(rng):
    def partial(theta, row, sample):
        def log_risk(subject):
            return subject["X"] @ theta["beta"]

        return log_risk(row) - sample.log_mean_exp(log_risk, at_risk="time")

    cox = eq.Likelihood(partial, {"beta": eq.coefficients("X")}, columns={"X": "0 + g + I(g**2)"})
    data = survivors(rng)
    raw, centred = (cox.fit({**data, "g": data["g"] + origin}).tidy().iloc[1, :2] for origin in (2015, 0))
    assert_allclose(raw, centred, rtol=1e-6)

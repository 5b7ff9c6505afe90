"""`sample.mean` and its relatives: their values, and their share of the influence function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from support import influence_by_differences, stratified_data, weighted_mean

import eqsolve as eq


def test_weighted_mean_has_the_augmented_influence_function():
    frame = stratified_data()
    fit = eq.Equations(weighted_mean, {"mean": 0}).fit(frame)
    cells = frame.groupby("stratum")["y"]
    imputed, seen = cells.transform("mean"), cells.transform("count") / cells.transform("size")
    expected = ((frame["y"] - imputed) / seen).fillna(0) + imputed - imputed.mean()
    assert_allclose(fit.influence()["mean"], expected, atol=1e-10)
    assert_allclose(fit.bse, np.linalg.norm(expected) / 120)


def tilted(theta, row, sample):
    centre = sample.log_mean_exp(
        lambda other: theta * other["y"], "stratum", lambda other: other.observed("y")
    )
    return -((row["x"] + 1 - centre) ** 2) - theta**2


def nested(theta, row, sample):
    def weight(other):
        return other.observed("y") / sample.at(other).mean(lambda third: third.observed("y"), by="stratum")

    return (
        sample.mean(lambda other: other["y"], where=lambda other: other["x"] > 0, weight=weight)
        + row["x"]
        - theta
    )


def kernel(theta, row, sample):
    near = sample.mean(lambda other: jnp.exp(-theta * (other["x"] - row["x"]) ** 2), by="stratum")
    return near - 0.5


@pytest.mark.parametrize(
    "estimator", [eq.Likelihood(tilted, 0.0), eq.Equations(nested, 0.0), eq.Equations(kernel, 0.5)], ids=repr
)
def test_influence_equals_finite_differences_in_the_weights(estimator):
    fit = estimator.fit(stratified_data())
    assert_allclose(fit.influence()[:8], influence_by_differences(fit, range(8)), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("values", ["distinct", "tied"])
@pytest.mark.parametrize("kind", ["equations", "likelihood"])
def test_pairs_in_blocks_give_the_v_statistic(values, kind):
    x = np.random.default_rng(0).normal(size=1501)
    x = x.round(1) if values == "tied" else x

    def gini(theta, row, sample):
        gap = sample.mean(lambda other: jnp.abs(other["x"] - row["x"])) - theta
        return gap if kind == "equations" else -(gap**2)

    fit = (eq.Equations if kind == "equations" else eq.Likelihood)(gini, 0.0).fit({"x": x})
    each = np.abs(x[:, None] - x).mean(axis=1)
    assert_allclose(fit.params, each.mean(), rtol=1e-12)
    assert_allclose(fit.influence()["theta"], 2 * (each - each.mean()), atol=1e-10)
    traced = fit._estimate.problem.system.program.traced[0]
    assert traced.row_floats <= 128 if values == "tied" else traced.block_rows(2) < 100


def test_an_average_that_ignores_the_row_is_computed_once():
    fit = eq.Likelihood(tilted, 0.0).fit(stratified_data())
    assert fit._estimate.problem.system.program.row_floats < 10


def test_log_mean_exp_does_not_overflow():
    x = np.random.default_rng(0).normal(size=30) + 5000
    fit = eq.Equations(
        lambda theta, row, sample: sample.log_mean_exp(lambda other: other["x"]) - theta, 0.0
    ).fit({"x": x})
    assert_allclose(fit.params, special.logsumexp(x) - np.log(30), rtol=1e-14)


def test_empty_cells():
    data = {"y": [1.0, 3.0, np.nan, np.nan], "group": ["a", "a", "b", "b"]}

    def seen(other):
        return other.observed("y")

    def guarded(theta, row, sample):
        return (
            jnp.array(
                [
                    sample.mean(lambda other: other["y"], "group", seen, empty=10.0),
                    sample.is_empty("group", seen),
                ]
            )
            - theta
        )

    assert_allclose(eq.Equations(guarded, np.zeros(2)).fit(data).params, [6, 0.5])
    with pytest.raises(eq.DataError, match=r"group=b.*empty="):
        eq.Equations(
            lambda theta, row, sample: sample.mean(lambda other: other["y"], "group", seen) - theta, 0.0
        ).fit(data)


def test_conditions_name_rows_and_cells():
    def psi(theta, row):
        row.require(row["y"] < 9, "Too large.")
        row.warn_unless(row["y"] < theta + 1, "Above the mean.", cell="group")
        return row["y"] - theta

    with pytest.raises(eq.DataError, match=r"Too large. See row 2"):
        eq.Equations(psi, 0.0).fit({"y": [1, 2, 9], "group": list("abc")})
    with pytest.warns(eq.EqsolveWarning, match=r"Above the mean. See the cell \(group=c\)"):
        eq.Equations(psi, 0.0).fit({"y": [1, 2, 6], "group": list("abc")})


def instrument_given_response(smooth_in, roughness=0.0):
    def loglik(theta, row, sample):
        def log_density(other):
            mean = theta[0] + theta[1] * other["z"] + roughness * jnp.sign(other["z"] - 0.5)
            return -((row["y"] - mean) ** 2) / 2

        return log_density(row) - sample.log_mean_exp(log_density, smooth_in=smooth_in)

    return eq.Likelihood(loglik, np.array([0.0, 1.0]))


def smooth_data(key, n):
    z = jax.random.uniform(key, (n,))
    return {"z": z, "y": 3 * z + jax.random.normal(jax.random.fold_in(key, 1), (n,))}


@pytest.mark.parametrize(("roughness", "nodes"), [(0.0, 32), (0.01, None)])
def test_interpolated_pairs_equal_the_exact_sum_or_give_way_to_it(roughness, nodes):
    data = smooth_data(jax.random.key(0), 400)
    quick, exact = (instrument_given_response(name, roughness).fit(data) for name in ("z", None))
    assert quick._estimate.problem.table.nodes == nodes
    assert_allclose(quick.params, exact.params, atol=1e-9)
    assert_allclose(quick.influence(), exact.influence(), atol=1e-7)


@pytest.mark.slow
def test_interpolated_pairs_in_batches():
    estimators = {"quick": instrument_given_response("z"), "exact": instrument_given_response(None)}
    result = eq.simulate(smooth_data, estimators, None, n=400, replicates=4, seed=0, chunk_size=2)
    values = result.estimates()[["estimate", "std_error"]].to_numpy().reshape(2, -1)
    assert_allclose(*values, atol=1e-8)
    assert_allclose(
        *(each.fit(result.data(0)).bootstrap(4, seed=0).draws for each in estimators.values()), atol=1e-7
    )

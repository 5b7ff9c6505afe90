import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import influence_by_differences, logistic, logistic_data, mean_of, two_phase_data

import eqsolve as eq
from eqsolve.models import GLM, MissingCovariateLogit

Y = {"y": np.random.default_rng(0).gamma(2, 1, 80)}


def variance(theta, row):
    return (row["y"] - theta["mean"]) ** 2 - theta["variance"]


def test_stack_equals_the_joint_equations():
    stacked = eq.stack(mean_of("y"), eq.Equations(variance, {"variance": eq.positive(1)})).fit(Y)
    joint = eq.Equations(
        lambda t, row: [row["y"] - t["mean"], variance(t, row)], {"mean": 0, "variance": 1}
    ).fit(Y)
    pd.testing.assert_frame_equal(stacked.cov_params(), joint.cov_params(), rtol=1e-9)
    assert_allclose(stacked.params, [Y["y"].mean(), Y["y"].var()])


def test_a_later_likelihood_does_not_pull_on_earlier_parameters():
    later = eq.Likelihood(
        lambda t, row: -((row["y"] ** 2 - t["mean"] * t["slope"]) ** 2) - t["mean"] ** 2, {"slope": 0}
    )
    fit = eq.stack(mean_of("y"), later).fit(Y)
    assert_allclose(fit.params, [Y["y"].mean(), np.mean(Y["y"] ** 2) / Y["y"].mean()])
    assert_allclose(fit.influence()[:4], influence_by_differences(fit, range(4)), rtol=1e-6)


def test_built_in_models_stack_by_name():
    data = two_phase_data()
    first, second = MissingCovariateLogit("y ~ x + z", ["w"], "ipw"), GLM("y ~ w + z", family="binomial")
    gap = eq.Equations(lambda theta, row: theta["ipw[z]"] - theta["naive"][2] - theta["gap"], {"gap": 0})
    fit = eq.stack(ipw=first, naive=second, contrast=gap).fit(data)
    expected = eq.compare(ipw=first.fit(data), naive=second.fit(data)).difference(parameters=["z"])
    assert_allclose(fit.tidy().loc["contrast[gap]"], expected.loc["z"], rtol=1e-7)
    assert_allclose(fit.bse["ipw[x]"], first.fit(data).bse["x"], rtol=1e-8)
    with pytest.raises(eq.DataError, match="name the parts"):
        eq.stack(first, second).fit(data)


def test_coupled_parts_read_later_parameters():
    first = eq.Equations(lambda t, row: row["y"] - t["a"] - t["b"], {"a": 0})
    second = eq.Equations(lambda t, row: row["y"] ** 2 - t["a"] + t["b"], {"b": 0})
    one, two = Y["y"], Y["y"] ** 2
    fit = eq.stack(first, second, coupled=True).fit(Y)
    assert_allclose(
        [fit.params["a"], fit.bse["b"]], [np.mean(one + two) / 2, np.std(one - two) / 2 / np.sqrt(80)]
    )
    with pytest.raises(eq.DataError, match="Unknown parameter 'b'"):
        eq.stack(first, second).fit(Y)


def test_pilot_and_start_choose_the_root_and_leave_no_trace():
    def two_roots(theta, row):
        return (theta["mean"] - row["y"]) * (theta["mean"] + 5)

    assert_allclose(
        eq.stack(eq.Equations(two_roots, {"mean": -3}, pilot=mean_of("y"))).fit(Y).tidy(),
        mean_of("y").fit(Y).tidy(),
        rtol=1e-8,
    )
    started = eq.Equations(
        two_roots,
        {"mean": -6},
        start=lambda theta, sample: {"mean": sample.mean(lambda other: other["y"]) + 1},
    )
    assert_allclose(started.fit(Y).params, Y["y"].mean())


@pytest.mark.parametrize("kind", ["likelihood", "equations"])
def test_a_fixed_parameter_is_an_offset(kind):
    data = logistic_data()
    fit = logistic(kind).fit(data, fixed={"beta[1]": 0.5})
    expected = sm.Logit(data["y"], data["X"][:, [0, 2]], offset=0.5 * data["X"][:, 1]).fit(
        disp=0, tol=1e-13, cov_type="HC0"
    )
    assert_allclose(
        [fit.params, fit.bse], [np.insert(expected.params, 1, 0.5), np.insert(expected.bse, 1, 0)], rtol=1e-8
    )
    assert fit.fixed == ("beta[1]",) and np.isnan(fit.pvalues["beta[1]"])
    assert (fit.bootstrap(20, seed=0).draws["beta[1]"] == 0.5).all()


def test_constraints_report_on_the_natural_scale():
    y = Y["y"]

    def psi(theta, row):
        return (
            (row["y"] > 1) - theta["share"],
            row["y"] * jnp.array([1, 2, 3]) - theta["steps"],
            row["y"] - theta["size"],
        )

    init = {"share": eq.unit_interval(0.5), "steps": eq.ordered([0, 1, 2]), "size": eq.positive(9)}
    fit = eq.Equations(psi, init).fit(Y)
    values = np.column_stack([y > 1, y, 2 * y, 3 * y, y])
    assert_allclose([fit.params, fit.bse], [values.mean(axis=0), values.std(axis=0) / np.sqrt(80)], rtol=1e-8)
    assert_allclose(fit.refit(fixed={"share": 0.25}).params["share"], 0.25)
    for bad in (eq.positive(0), eq.unit_interval(1), eq.ordered([1, 1])):
        with pytest.raises(eq.DataError, match="must be"):
            eq.Equations(psi, {**init, "size": bad}).fit(Y)
    with pytest.warns(eq.EqsolveWarning, match="on the bound"):
        beyond = eq.Equations(lambda theta, row: -row["y"] - theta, eq.positive(1)).fit(Y)
    assert_allclose([beyond.params, beyond.bse], [[0], [np.nan]], atol=1e-30)


def test_sandwich_at_estimates_found_elsewhere():
    data = logistic_data()
    frame = pd.DataFrame({"y": data["X"][:, 1] + data["y"], "x": data["y"]})
    other = sm.OLS(frame["y"], sm.add_constant(frame["x"])).fit(cov_type="HC0")
    fit = GLM("y ~ x").fit(frame, at=other.params.to_numpy())
    assert (fit.params.to_numpy() == other.params.to_numpy()).all()
    assert_allclose(fit.bse, other.bse, rtol=1e-10)
    with pytest.warns(eq.EqsolveWarning, match="do not solve"):
        away = mean_of("y").fit(Y, at={"mean": 0.0})
    assert_allclose(away.bse, np.linalg.norm(Y["y"]) / 80)


def test_report_keeps_nuisance_parameters_apart():
    parts = mean_of("y"), eq.Equations(variance, {"variance": 1})
    fit = eq.stack(*parts, report=lambda theta: {"cv": jnp.sqrt(theta["variance"]) / theta["mean"]}).fit(Y)
    assert_allclose(fit.params["cv"], Y["y"].std() / Y["y"].mean())
    pd.testing.assert_frame_equal(fit.nuisance.tidy(), eq.stack(*parts).fit(Y).tidy())


def poisson_moments(theta, row):
    return jnp.array([row["y"] - theta[0], (row["y"] - theta[0]) ** 2 - theta[0]])


@pytest.mark.parametrize("method", ["two-step", "iterated", "cue"])
def test_gmm_influence_allows_for_the_weight_matrix(method):
    fit = eq.GMM(poisson_moments, np.array([2.0]), method=method).fit(Y)
    assert list(fit.params.index) == ["theta[0]"]
    assert_allclose(fit.influence()[:4], influence_by_differences(fit, range(4)), rtol=1e-6)


@pytest.mark.slow
def test_j_test_has_its_size_with_clusters_and_has_power():
    estimator, rng = eq.GMM(poisson_moments, np.array([2.0])), np.random.default_rng(0)
    cluster = np.arange(1200) // 3
    pvalues = [
        estimator.fit({"y": rng.poisson(3, 400)[cluster]}, cluster=cluster).j_test().pvalue
        for _ in range(200)
    ]
    assert abs(np.mean(np.array(pvalues) < 0.1) - 0.1) < 4 * np.sqrt(0.09 / 200)
    assert estimator.fit({"y": rng.negative_binomial(3, 0.5, 1200)}).j_test().pvalue < 1e-6
    with pytest.raises(eq.DataError, match="exactly identified"):
        eq.GMM(lambda theta, row: row["y"] - theta, 0.0).fit(Y).j_test()


def test_theta_is_a_pytree():
    def psi(theta, row):
        return jax.grad(lambda t: -((row["y"] - t["mean"]) ** 2))(theta)["mean"]

    assert_allclose(eq.Equations(psi, {"mean": 0}).fit(Y).params, Y["y"].mean())

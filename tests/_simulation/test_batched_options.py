"""Options that run in a batch give what plain fits give, and need none."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import compilations, mean_of

import eqsolve as eq
from eqsolve._batches.batch import Batch
from eqsolve._batches.encoding import Encoder
from eqsolve._batches.replicate_fits import ReplicateFits
from eqsolve._errors import host_lock
from eqsolve._replicates.runner import Running, run_jobs
from eqsolve._resampling.schemes import Resampling
from eqsolve._results.bootstrapping import job_for
from eqsolve.models import GLM, MissingCovariateLogit, NonignorableMean, TwoPhase

# The plain fits that are compared warn of what the simulation counts.
pytestmark = pytest.mark.filterwarnings("ignore::eqsolve.EqsolveWarning")


def generate(key, n):
    x, z, noise, chance = jax.random.normal(key, (4, n))
    rows = jnp.arange(n)
    groups = {"g": rows % 31, "h": rows // 5, "few": rows % 3, "other": rows // 60, "alone": rows == 0}
    numbers = {"x": x, "z": z, "y": x + noise, "d": x + noise > 0, "w": x > 0, "weight": 1 + z**2}
    return {**groups, **numbers, "gappy": eq.mask(x, chance < 0.7), "count": rows % 3}


def simulate(estimator, n=170, replicates=4, **options):
    return eq.simulate(
        generate, {"m": estimator}, None, n=n, replicates=replicates, seed=2, chunk_size=4, **options
    )


def assert_plain(study, estimator):
    for replicate, found in study.estimates().groupby("replicate"):
        expected = estimator.fit(study.data(replicate)).tidy()[["estimate", "std_error", "lower", "upper"]]
        assert_allclose(found[expected.columns], expected, rtol=1e-7, atol=1e-9)


@pytest.fixture
def no_plain_fits(monkeypatch):
    monkeypatch.setattr(ReplicateFits, "_plain", lambda *_: pytest.fail("a replicate got a plain fit"))


COVARIANCES = {
    "HC3": mean_of("y").using(cov_type="HC3", weights="weight", freq_weights="count"),
    "HC2 with a dispersion": GLM("y ~ gappy + z").using(cov_type="HC2", missing="drop", fixed={"z": 0.1}),
    "HC3 with averages": MissingCovariateLogit("d ~ gappy", ["w"], "ipw").using(cov_type="HC3", cluster="g"),
    "fay-graubard": GLM("d ~ x", "binomial").using(cov_type="fay-graubard", cluster="g", use_t=True),
    "model": GLM("y ~ x + z").using(cov_type="model", freq_weights="count"),
    "two-way": GLM("d ~ x", "binomial").using(cov_type="HC1", cluster=["g", "h"], use_t=True),
    "jackknife": GLM("d ~ x", "binomial").using(cov_type="jackknife", cluster=["g", "h"]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", COVARIANCES)
def test_covariances(name, no_plain_fits):
    assert_plain(simulate(COVARIANCES[name]), COVARIANCES[name])


def test_an_indefinite_two_way_covariance_is_mended_and_counted(no_plain_fits):
    estimator = GLM("y ~ x + z").using(cluster=["few", "other"])
    study = simulate(estimator, replicates=8)
    assert_plain(study, estimator)
    assert any("positive semi-definite" in cause for _, cause in study.warnings().index)


def test_a_leverage_of_one_loses_its_standard_error():
    estimator = GLM("y ~ x + alone").using(cov_type="HC3")
    study = simulate(estimator)
    assert_plain(study, estimator)
    assert study.estimates().std_error.isna().sum() == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        "scale(x) + center(z) + standardize(x * z) + I(x > x.median()) + I(z**2 / np.std(z) / x.std(ddof=2))",
        "bs(x, df=5) + poly(z, 3) + I((x * z - (x * z).min()) / weight.max())",
        "0 + bs(x, knots=[0], degree=2, include_intercept=True) + I(z**2 / (z**2).sum() / z.var())",
    ],
)
def test_common_stateful_terms_are_learnt_on_the_device(terms, no_plain_fits, monkeypatch):
    fit = Batch.fit
    monkeypatch.setattr(Batch, "fit", lambda self, *rest: fit(self, *rest) if self._coding else None)
    assert_plain(simulate(GLM(f"y ~ {terms}")), GLM(f"y ~ {terms}"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        GLM("y ~ 0 + cr(x, df=4) + z.rank()"),
        GLM("y ~ scale(gappy) + scale(z)").using(missing="drop"),
        GLM("y ~ scale(x)").using(freq_weights="count"),
        MissingCovariateLogit("d ~ scale(gappy) + I(gappy > gappy.mean())", ["w"], "ipw"),
    ],
)
def test_other_stateful_terms_are_fitted_in_a_batch(estimator, no_plain_fits):
    assert_plain(simulate(estimator), estimator)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        GLM("y ~ 0 + cr(x, df=4)").using(missing="drop"),
        TwoPhase(GLM("y ~ gappy + z"), "w"),
        TwoPhase(GLM("y ~ gappy"), "z", "ipw", selection="~ cr(z, df=3, constraints='center')"),
        TwoPhase(GLM("y ~ gappy"), strata="w", calibrate="~ bs(z, df=4)").using(freq_weights="count"),
    ],
)
def test_a_model_is_not_built_again_for_each_data_set(estimator, monkeypatch):
    builds, build = [], type(estimator).build
    monkeypatch.setattr(type(estimator), "build", lambda *each: builds.append(1) or build(*each))
    study = simulate(estimator, n=400, replicates=8)
    assert len(builds) < 8
    assert_plain(study, estimator)


def test_a_column_that_learnt_from_a_subset_does_so_in_each_data_set():
    estimator = eq.stack(GLM("y ~ scale(x) + cr(z, df=3, constraints='center')").among("w"), mean_of("y"))
    assert_plain(simulate(estimator), estimator)


NESTED = {
    "percentile": (GLM("d ~ x", "binomial"), {}),
    "bca": (MissingCovariateLogit("d ~ I(gappy > 0.4)", [], "ipw"), {"strata": "d"}),
    "studentized": (GLM("y ~ gappy").using(missing="drop", cluster="g", weights="weight"), {}),
    "basic": (GLM("y ~ scale(x)"), {"scheme": "bayesian"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("interval", NESTED)
def test_a_nested_bootstrap_is_that_of_a_plain_fit(interval, no_plain_fits):
    estimator, options = NESTED[interval]
    study = simulate(estimator, bootstrap=60, interval=interval, bootstrap_options=options)
    for replicate, found in study.estimates().groupby("replicate"):
        fit = estimator.fit(study.data(replicate))
        with jax.enable_x64(True):
            boot = alone(fit, 60, (2, replicate, 1), Resampling(**options))
        columns = ["bootstrap_se", "bootstrap_lower", "bootstrap_upper"]
        assert_allclose(found[columns], boot.tidy(method=interval).iloc[:, 1:], rtol=1e-6, atol=1e-7)


class Picky(eq.Fit):
    def review(self):
        if self.params["x"] > 1.05:
            raise eq.IdentificationError("The slope is too steep. Flatten it.")
        if self.data["z"].mean() > self.bse["x"] / 4:
            eq.warn("The covariate is off centre. Move it.")


class PickyGLM(GLM):
    fit_class = Picky


def verdicts(estimator, data):
    with warnings.catch_warnings(record=True, action="always", category=eq.EqsolveWarning) as caught:
        try:
            estimator.fit(data)
        except eq.IdentificationError:
            return 1, 0
    return 0, int(bool(caught))


@pytest.mark.slow
def test_a_models_checks_are_counted(no_plain_fits):
    study = simulate(PickyGLM("y ~ x"), replicates=24)
    failed, warned = np.sum([verdicts(PickyGLM("y ~ x"), study.data(at)) for at in range(24)], axis=0)
    assert failed and warned
    assert study.failures().to_dict() == {("m", "The slope is too steep"): failed}
    assert study.warnings().to_dict() == {("m", "The covariate is off centre"): warned}
    unchecked = simulate(PickyGLM("y ~ x"), replicates=24, review=False)
    assert not len(unchecked.failures()) + len(unchecked.warnings())


@pytest.mark.slow
def test_a_check_that_refits_gets_the_replicates_own_model(no_plain_fits):
    class Refitting(eq.Fit):
        def review(self):
            assert_allclose(self.main_part.refit().params, self.params, rtol=1e-7)
            eq.warn("It was refitted. Go on.")

    class Raked(TwoPhase):
        fit_class = Refitting

    assert simulate(Raked(mean_of("gappy"), strata="w", surrogates="z")).warnings().tolist() == [4]


def test_a_group_that_the_template_had_whole_may_have_a_gap_later():
    def cases_measured(rng, n):
        x, y = rng.normal(size=n), np.arange(n) % 2
        seen = (y == 1) | (rng.random(n) < 0.5)
        seen[1:40:2] = rng.bit_generator.seed_seq.entropy[-1] < 32
        return {"x": np.where(seen, x, np.nan), "y": y}

    model = TwoPhase(mean_of("x"), method="ipw", selection="~ y")
    study = eq.simulate(cases_measured, {"m": model}, None, n=100, replicates=34, seed=1, review=False)
    found = study.estimates().query("replicate == 33")[["estimate", "std_error"]]
    assert_allclose(found, model.fit(study.data(33)).tidy()[found.columns], rtol=1e-7)


def test_formulas_are_not_coded_while_another_chunk_counts_warnings(monkeypatch):
    held, on_host = [], Encoder.on_host
    monkeypatch.setattr(
        Encoder, "on_host", lambda *each: held.append(host_lock._is_owned()) or on_host(*each)
    )
    simulate(PickyGLM("y ~ x + z.rank()"), replicates=8)
    assert len(held) >= 2 and all(held)


@pytest.mark.slow
def test_a_weak_instrument_is_counted_as_one_cause():
    def weak(rng, n):
        z, u = rng.normal(size=(2, n))
        y = u + 0.2 * z + rng.normal(size=n)
        return {"z": z, "u": u, "y": np.where(rng.random(n) < 0.7, y, np.nan)}

    model = NonignorableMean("y ~ u + z", missingness="~ u")
    study = eq.simulate(weak, {"m": model}, None, n=300, replicates=12, seed=0, chunk_size=4)
    warned = sum(verdicts(model, study.data(at))[1] for at in range(12))
    assert 1 < warned < 12
    assert study.warnings().tolist() == [warned]


@pytest.mark.slow
def test_sample_sizes_share_their_code():
    estimator = GLM("y ~ x + z + w")
    with compilations() as seen:
        together = simulate(estimator, n=[90, 170])
    assert sum(traced.fun_name == "chunk" for traced in seen) == 1
    assert_allclose(
        together.estimates().query("scenario == 'n=90'").std_error,
        simulate(estimator, n=90).estimates().std_error,
        rtol=1e-9,
    )


def alone(fit, replicates, *arguments):
    """One data set's bootstrap, with a seed such as a simulation gives it."""
    job = job_for(fit, replicates, *arguments)
    return eq.Bootstrap(fit, job, run_jobs([job], replicates, Running(), "bootstrap"), Running())

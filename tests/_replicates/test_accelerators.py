"""What can be known of a GPU run without a GPU: that it lowers, and how often it crosses to the host."""

from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import compiled_only, logistic, logistic_data, lowering_for_cuda, mean_of

import eqsolve as eq
from eqsolve._jax import functions
from eqsolve._jax.precision import in_float32
from eqsolve._jax.runtime import Workload
from eqsolve._resampling import draws


def generate(key, n):
    x, noise = jax.random.normal(key, (2, n))
    return {"x": x, "y": 1.0 * (x + noise > 0), "g": jnp.arange(n) % 40, "h": jnp.arange(n) // 7}


def study(formula="y ~ x", replicates=8, bootstrap=None, **options):
    model = eq.models.GLM(formula, "binomial").using(**options)
    return eq.simulate(
        generate, {"m": model}, None, n=280, replicates=replicates, seed=1, chunk_size=8, bootstrap=bootstrap
    )


def resampled(replicates=8, **options):
    return logistic().fit(logistic_data()).bootstrap(replicates, seed=1, chunk_size=8, **options)


RUNS = {
    "studentized bootstrap": lambda: resampled(40).conf_int(0.5, "studentized"),
    "stratified bootstrap": lambda: resampled(strata=np.arange(300) % 3),
    "jackknife": lambda: logistic().fit(logistic_data(), cov_type="jackknife"),
    "two-way HC2 of splines": lambda: study("y ~ bs(x, df=4)", cov_type="HC2", cluster=["g", "h"]),
    "model-based": lambda: study("y ~ scale(x)", cov_type="model"),
    "nested": lambda: study(bootstrap=50),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_batched_programs_lower_for_cuda_without_callbacks(name):
    with lowering_for_cuda():
        RUNS[name]()


@pytest.mark.slow
@pytest.mark.parametrize(
    "run", [resampled, partial(resampled, scheme="bayesian"), study, partial(study, cov_type="HC3")]
)
def test_a_chunk_crosses_to_the_host_a_fixed_few_times(run):
    """A transfer is an array that a program gets from the host, or returns other than as generated data."""
    call = functions._Version.__call__

    def transfers(chunks):
        sizes = []

        def counting(self, arguments):
            result = call(self, arguments)
            if self._workload is Workload.BATCH:
                sizes.extend(
                    np.size(leaf) for leaf in jax.tree.leaves(arguments) if not isinstance(leaf, jax.Array)
                )
                sizes.extend(
                    leaf.size for leaf in ([] if isinstance(result, dict) else jax.tree.leaves(result))
                )
            return result

        with (
            compiled_only(),
            mock.patch.object(functions._Version, "__call__", counting),
            mock.patch("eqsolve._jax.arrays.platform", lambda: "gpu"),
            mock.patch.object(draws, "platform", lambda: "gpu"),
        ):
            run(replicates=8 * chunks)
        return sizes

    two, three, six = map(transfers, (2, 3, 6))
    each = len(three) - len(two)
    assert 0 < each <= 12 and len(six) - len(three) == 3 * each
    assert max(six) < 280  # nothing with an entry for each subject


def test_a_surveys_resamples_are_drawn_on_the_device_with_the_designs_variance(rng):
    data = {"y": rng.normal(size=120), "stratum": np.arange(120) % 10, "village": np.arange(120) % 30}
    fit = mean_of("y").fit(data, survey=eq.Survey(strata="stratum", ids="village"))
    with (
        mock.patch.object(draws, "platform", lambda: "gpu"),
        mock.patch.object(draws.Draws, "_draw_page", side_effect=AssertionError),
    ):
        boot = fit.bootstrap(4000, seed=1)
        assert np.allclose(np.bincount(data["stratum"], boot.weights(3)), 12)
    assert np.allclose(boot.bse, fit.bse, rtol=4 / np.sqrt(2 * 4000))


def test_products_in_single_precision_ask_for_all_of_it():
    with jax.enable_x64(True):
        square = in_float32(lambda x: x @ x, jnp.ones((3, 3)))
        text = jax.jit(square).trace(jnp.ones((3, 3))).lower(lowering_platforms=("cuda",)).as_text()
    assert "HIGHEST" in text and "f32" in text

"""Times every batched path on the default device, and checks it against plain fits on the CPU.

It needs only the library's own dependencies: `python -m benchmarks.device [name ...]`.
"""

import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq
from benchmarks import logistic
from benchmarks.table import duration
from eqsolve import models

# In standard errors.
TOLERANCE = 1e-4
HEADER = (
    "| Path | Fits | First run | Warm, for each fit | On the CPU | Gap, in standard errors |\n"
    "|---|--:|--:|--:|--:|--:|"
)
LOGIT = models.GLM("y ~ x + z", "binomial")
SURVEY = eq.Survey(weights="weight", strata="region", ids="village")


def on_cpu():
    return jax.default_device(jax.devices("cpu")[0])


def generate(key, n):
    x, z, error, noise, chance, wait = jax.random.normal(key, (6, n))
    y, w, row = 1.0 * (1.7 * noise < 0.7 * x + 0.3 * z - 0.5), 1.0 * (x + error > 0), jnp.arange(n)
    return {
        "x": x,
        "z": z,
        "y": y,
        "w": w,
        "level": x + noise,
        "time": jnp.exp(wait - x / 2),
        "costly": eq.mask(x, 1.7 * chance < y + w / 2 - 0.5),
        "village": row % 100,
        "region": row % 10,
        "weight": 1.0 + row % 3,
    }


@cache
def frame(n=2000):
    with on_cpu():
        return eq.simulate(generate, {"m": LOGIT}, None, n=n, replicates=1, seed=0, progress=False).data(0)


def gap(found, expected, errors):
    return float(np.max(np.abs(np.asarray(found) - np.asarray(expected)) / np.asarray(errors)))


def from_plain(params, errors, fit):
    return max(gap(params, fit.params, fit.bse), gap(errors, fit.bse, fit.bse))


def bootstrap(estimator, count, data=frame, **options):
    """Devices draw other resamples, so one of this device's is fitted again from its weights."""
    boot = estimator.fit(data()).bootstrap(count, seed=1, progress=False, **options)

    def check():
        if boot.scheme == "rao-wu":
            plain = estimator.fit(data().assign(weight=data()["weight"] * weights))
        else:
            plain = estimator.fit(
                data(), **{"weights" if boot.scheme == "bayesian" else "freq_weights": weights}
            )
        return gap(boot.draws.loc[1], plain.params, boot.bse)

    weights = boot.weights(1)
    return check


def studentized(count):
    boot = LOGIT.fit(frame()).bootstrap(count, seed=1, progress=False)
    limits, weights = boot.conf_int(2 / 8, "studentized"), [boot.weights(each) for each in range(count)]

    def check():
        fit, refits = LOGIT.fit(frame()), [LOGIT.fit(frame(), freq_weights=each) for each in weights]
        pivots = np.array([(each.params - fit.params) / each.bse for each in refits])
        return gap(
            limits.T,
            fit.params.to_numpy() - fit.bse.to_numpy() * np.quantile(pivots, [7 / 8, 1 / 8], axis=0),
            fit.bse,
        )

    return check


def jackknife(count):
    def fitted():
        return LOGIT.fit(frame(count), cov_type="jackknife")

    fit = fitted()
    return lambda: from_plain(fit.params, fit.bse, fitted())


def simulation(estimator, count, n=500, resamples=None):
    study = eq.simulate(
        generate,
        {"m": estimator},
        None,
        n=n,
        replicates=count // (resamples or 1),
        seed=1,
        bootstrap=resamples,
        progress=False,
    )
    found, data = study.estimates().query("replicate == 1"), study.data(1)

    def check():
        # A nested bootstrap draws other resamples on each device, so only its mean error can be compared.
        summary = study.summary()
        assert not resamples or np.allclose(summary["bootstrap_ase"], summary["ase"], rtol=0.1)
        return from_plain(found["estimate"], found["std_error"], estimator.fit(data))

    return check


@cache
def outcomes(count):
    drawn = np.random.default_rng(0).random((1000, count)) < 1 / (1 + np.exp(-frame(1000)[["x"]].to_numpy()))
    return pd.concat([frame(1000)[["x", "z"]], pd.DataFrame(1 * drawn).add_prefix("y")], axis=1)


def each_outcome(count):
    data = outcomes(count)
    fits = LOGIT.fit_each(data, columns={"y": [f"y{at}" for at in range(count)]}, progress=False)
    return lambda: from_plain(fits.params.loc["y1"], fits.bse.loc["y1"], LOGIT.fit(data.assign(y=data["y1"])))


def each_group(count):
    data = frame(200 * count).assign(site=np.arange(200 * count) % count)
    fits = LOGIT.fit_each(data, by="site", progress=False)
    return lambda: from_plain(fits.params.loc[1], fits.bse.loc[1], LOGIT.fit(data.query("site == 1")))


@cache
def permuted_fits(device):
    solve, y = LOGIT.solver(frame(500)), frame(500)["y"].to_numpy()
    return jax.jit(jax.vmap(lambda shift: solve({"y": jnp.roll(y, shift)})))


def solver(count):
    with jax.enable_x64(True):
        found = jax.block_until_ready(permuted_fits(jax.config.jax_default_device)(np.arange(count)))
    shifted = frame(500).assign(y=np.roll(frame(500)["y"], 1))
    return lambda: from_plain(np.asarray(found.params)[1], np.asarray(found.bse)[1], LOGIT.fit(shifted))


@cache
def wide():
    return dict(zip("Xy", logistic.make_data(20_000, 20), strict=True))


RAKED = models.TwoPhase(models.GLM("y ~ costly + z", "binomial"), "w")
# Each is a function of the number of fits, which returns its check; and that number.
PATHS = {
    "bootstrap": (partial(bootstrap, LOGIT), 10_000),
    "bootstrap, n=20,000, p=20": (partial(bootstrap, logistic.estimator(20), data=wide), 1000),
    "bootstrap, Bayesian": (partial(bootstrap, LOGIT, scheme="bayesian"), 4000),
    "bootstrap, clusters": (partial(bootstrap, LOGIT.using(cluster="village")), 4000),
    "bootstrap, survey": (partial(bootstrap, LOGIT.using(survey=SURVEY)), 4000),
    "bootstrap, Cox": (partial(bootstrap, models.Cox("time ~ x + z", "y")), 2000),
    "bootstrap, quantile": (partial(bootstrap, models.Quantile("level ~ x")), 256),
    "bootstrap, studentized": (studentized, 64),
    "jackknife": (jackknife, 2000),
    "simulation": (partial(simulation, LOGIT), 16_384),
    "simulation, HC3 with clusters": (
        partial(simulation, LOGIT.using(cov_type="HC3", cluster="village")),
        4096,
    ),
    "simulation, survey": (partial(simulation, LOGIT.using(survey=SURVEY)), 1024),
    "simulation, raking": (partial(simulation, RAKED), 2048),
    "simulation, nested": (partial(simulation, LOGIT, resamples=200), 128 * 200),
    "fit_each, outcomes": (each_outcome, 4096),
    "fit_each, groups": (each_group, 1000),
    "solver under vmap": (solver, 1024),
}


def timed(path, count):
    began = time.perf_counter()
    check = path(count)
    return time.perf_counter() - began, check


def device_line():
    return f"Device: {jax.local_device_count()} × {jax.local_devices()[0].device_kind}, jax {jax.__version__}"


def measured(name):
    """The times of the first run, of a warm fit, and of one on the CPU; and the gap."""
    warnings.filterwarnings("ignore", ".*rests on few", eq.EqsolveWarning)
    path, count = PATHS[name]
    (first, _), (warm, check) = timed(path, count), timed(path, count)
    is_cpu = jax.default_backend() == "cpu"
    with on_cpu():
        cpu = warm if is_cpu else [timed(path, count)[0] for _ in range(2)][1]
        return (first, warm / count, cpu / count), check()


def main(names):
    if unknown := set(names) - set(PATHS):
        raise SystemExit(f"There is no path {unknown.pop()!r}. Choose from: {'; '.join(PATHS)}.")
    # Each path has a new process and no disk cache, so that its first run compiles everything.
    os.environ["EQSOLVE_CACHE"], wrong = "off", []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        print(pool.submit(device_line).result(), HEADER, sep="\n\n")
        for name in names or PATHS:
            times, found = pool.submit(measured, name).result()
            cells = [name, f"{PATHS[name][1]:,}", *map(duration, times), f"{found:.0e}"]
            print(f"| {' | '.join(cells)} |", flush=True)
            wrong += [] if found <= TOLERANCE else [name]
    if wrong:
        raise SystemExit(f"These differ from the CPU's plain fits: {'; '.join(wrong)}.")


if __name__ == "__main__":
    main(sys.argv[1:])

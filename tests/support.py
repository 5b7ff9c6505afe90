"""Data and per-subject functions that several test files use."""

import contextlib
import functools
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq
from eqsolve._batches import each as fitting_each
from eqsolve._batches.replicate_fits import ReplicateFits
from eqsolve._jax import functions

ROOT = Path(__file__).parent.parent

WILMS_FORMULA = "relapse ~ unfavorable + C(stage)"


def logistic_loglik(theta, row):
    eta = row["X"] @ theta["beta"]
    return row["y"] * eta - jnp.logaddexp(0, eta)


def logistic_score(theta, row):
    return row["X"] * (row["y"] - jax.nn.sigmoid(row["X"] @ theta["beta"]))


def logistic(kind="likelihood", start=(0, 0, 0)):
    init = {"beta": np.array(start)}
    return (
        eq.Likelihood(logistic_loglik, init) if kind == "likelihood" else eq.Equations(logistic_score, init)
    )


def logistic_data(seed=0, n=300):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.normal(size=n), rng.random(n) < 0.4])
    return {"X": X, "y": 1.0 * (rng.random(n) < 1 / (1 + np.exp(-X @ [-0.3, 0.8, 0.5])))}


def mean_of(column):
    return eq.Equations(lambda theta, row: row[column] - theta["mean"], {"mean": 0})


def average_of(f):
    return eq.Equations(lambda theta, row: f(row) - theta["mean"], {"mean": 0.0})


def weighted_mean(theta, row, sample):
    seen = sample.mean(lambda other: other.observed("y"), by="stratum")
    return row.observed("y") / seen * (row["y"] - theta["mean"])


def stratified_data(seed=0, n=120):
    rng = np.random.default_rng(seed)
    stratum = rng.integers(0, 3, n)
    y = np.where(rng.random(n) < 0.5 + 0.2 * stratum, stratum + rng.normal(size=n), np.nan)
    return pd.DataFrame({"y": y, "stratum": np.array(["a", "b", "c"])[stratum], "x": rng.normal(size=n)})


def two_phase_data(seed=0, n=600):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-1, 1, n), rng.integers(0, 2, n)
    y, w = 1 * (rng.random(n) < 1 / (1 + np.exp(0.7 - 1.1 * x - 0.8 * z))), 1 * (x > 0)
    chance = 1 / (1 + np.exp(y + 0.5 * z - 0.5 * w - 0.5))
    return pd.DataFrame(
        {
            "y": y,
            "x": np.where(rng.random(n) < chance, x, np.nan),
            "z": z,
            "w": w,
            "chance": chance,
            "age": rng.uniform(20, 80, n),
        }
    )


def influence_by_differences(fit, rows, step=1e-4):
    """n times the derivative of the estimates in each row's weight."""
    slopes = []
    for row in rows:
        nudge = step * (np.arange(fit.nobs) == row)
        slopes.append(
            (fit.refit(weights=1 + nudge).params - fit.refit(weights=1 - nudge).params) / (2 * step)
        )
    return fit.nobs * np.array(slopes)


@contextlib.contextmanager
def compilations():
    """Collects each program that the engine makes, whether it is then interpreted or compiled."""
    seen, make = [], functions._Version
    with mock.patch.object(
        functions, "_Version", lambda *arguments: seen.append(arguments[0]) or make(*arguments)
    ):
        yield seen


@contextlib.contextmanager
def plain_fits():
    """Collects the simulated replicates that the batch leaves to a plain fit."""
    redone, plain = [], ReplicateFits._plain
    with mock.patch.object(ReplicateFits, "_plain", lambda *each: redone.append(each[2]) or plain(*each)):
        yield redone


@contextlib.contextmanager
def every_fit_batched():
    """Lets `fit_each` batch however few fits, and collects the reasons for any that it then makes alone."""
    reasons = []
    with (
        mock.patch.object(fitting_each, "_FEWEST_IN_A_BATCH", 1),
        mock.patch.object(
            fitting_each, "warn_of_plain_fits", lambda found, total: reasons.extend(found.elements())
        ),
    ):
        yield reasons


@contextlib.contextmanager
def interpretations():
    """Interprets whatever can be, even if it has been compiled before, and collects those calls."""
    calls, call, version = [], functions._Version.__call__, functions.Function._version

    @functools.cache
    def uncompiled(known):
        return functions._Version(known._traced, known._workload, 1)

    def noted(self, arguments):
        result = call(self, arguments)
        calls.extend([self] if self.executable is None else [])
        return result

    with (
        mock.patch.object(functions.Function, "_version", lambda *each: uncompiled(version(*each))),
        mock.patch.object(functions._Version, "__call__", noted),
        mock.patch.object(functions, "_PATIENCE", np.inf),
    ):
        yield calls


def compiled_only():
    """Nothing is interpreted on a device that the user has chosen."""
    return jax.default_device(jax.devices()[0])


@contextlib.contextmanager
def lowering_for_cuda():
    """Fails unless some batched program runs, and each lowers for CUDA with no call back to the host."""
    used, call = set(), functions._Version.__call__
    with mock.patch.object(
        functions._Version, "__call__", lambda self, each: used.add(self) or call(self, each)
    ):
        yield
    batched = [each._traced for each in used if "BATCH" in each._workload.name]
    assert batched
    with jax.enable_x64(True):
        for traced in batched:
            text = traced.lower(lowering_platforms=("cuda",)).as_text()
            assert not any(word in text for word in ("callback", "lapack", "infeed", "outfeed"))


def remedy_data():
    """Twelve unequal sites, a skewed covariate, and a `rare` exposure that separates `event` and `count`."""
    rng = np.random.default_rng(32)
    site = np.repeat(np.arange(12), [4, 6, 9, 5, 14, 7, 3, 11, 8, 20, 6, 10])
    n = len(site)
    x, z = rng.lognormal(size=n), rng.normal(size=n)
    treated = 1 * (site % 4 == 0)
    y = 0.5 * x + 0.3 * z + treated + rng.normal(size=12)[site] + rng.normal(size=n) * (1 + treated)
    rare = 1 * (np.arange(n) % 13 == 0)
    event = np.where(rare, 1, rng.random(n) < 1 / (1 + np.exp(1 - z)))
    count = np.where(rare, 0, rng.poisson(np.exp(z / 2)))
    time = rng.exponential(np.exp(-z / 2))
    covariates = {"site": site, "x": x, "z": z, "treated": treated, "rare": rare}
    return pd.DataFrame(covariates | {"y": y, "event": event, "count": count, "time": time})

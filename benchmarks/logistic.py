"""Logistic regression written by the user: bootstraps, simulations and single fits."""

import shutil
import subprocess
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from benchmarks import by_hand
from benchmarks.harness import Contender, Ready, Run, Workload

CHECKED = 3


def make_data(n, p):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    X[:, 0] = 1
    return X, 1.0 * (rng.random(n) < 1 / (1 + np.exp(-X @ slopes(p))))


def estimator(p):
    import jax.numpy as jnp

    import eqsolve as eq

    def loglik(theta, row):
        eta = row["X"] @ theta["beta"]
        return row["y"] * eta - jnp.logaddexp(0, eta)

    return eq.Likelihood(loglik, init={"beta": np.zeros(p)})


def replicates_of(fit, shared):
    """Some of eqsolve's replicates, with their resamples shared for the peers to fit."""
    boot = fit.bootstrap(CHECKED, seed=0)
    shared["counts"] = np.array([boot.weights(replicate) for replicate in range(CHECKED)])
    return boot.draws


def loop(refit, n):
    """A bootstrap that calls `refit(rows)` for each replicate."""
    rng = np.random.default_rng(1)
    return Ready(
        lambda count: [refit(rng.integers(0, n, n)) for _ in range(count)],
        lambda shared: [refit(np.repeat(np.arange(n), counts)) for counts in shared["counts"]],
    )


def eqsolve_bootstrap(n, p):
    (X, y), model = make_data(n, p), estimator(p)
    data = {"X": X, "y": y}
    return Ready(
        lambda count: model.fit(data).bootstrap(count, seed=1, progress=False),
        lambda shared: replicates_of(model.fit(data), shared),
    )


def statsmodels_bootstrap(n, p):
    from statsmodels.api import Logit

    X, y = make_data(n, p)
    start = Logit(y, X).fit(disp=0).params
    return loop(
        lambda rows: Logit(y[rows], X[rows], check_rank=False).fit(start, disp=0, skip_hessian=True).params, n
    )


def fit_with_delicatessen(X, y, start):
    from delicatessen import MEstimator
    from delicatessen.estimating_equations import ee_regression

    fit = MEstimator(lambda theta: ee_regression(theta, X, y, "logistic"), init=start)
    fit.estimate()
    return fit.theta, np.sqrt(np.diag(fit.variance))


def delicatessen_bootstrap(n, p):
    X, y = make_data(n, p)
    start = fit_with_delicatessen(X, y, np.zeros(p))[0]
    return loop(lambda rows: fit_with_delicatessen(X[rows], y[rows], start)[0], n)


def numpy_bootstrap(n, p, chunk=25):
    """Newton's method on a chunk of weight vectors at a time, with every Hessian from one matrix product."""
    (X, y), rng = make_data(n, p), np.random.default_rng(1)
    products = (X[:, :, None] * X[:, None, :]).reshape(n, -1)

    def solve(weights, start):
        beta = np.tile(start, (len(weights), 1))
        for _ in range(25):
            risk = 1 / (1 + np.exp(-beta @ X.T))
            hessians = ((weights * risk * (1 - risk)) @ products).reshape(-1, p, p)
            step = np.linalg.solve(hessians, ((weights * (y - risk)) @ X)[:, :, None])[:, :, 0]
            beta += step
            if np.abs(step).max() < 1e-5:  # the error left is the square of this
                break
        return beta

    def draw():
        picks = rng.integers(0, n, (chunk, n), dtype=np.uint32) + n * np.arange(chunk)[:, None]
        return np.bincount(picks.ravel(), minlength=chunk * n).reshape(chunk, n).astype(float)

    start = solve(np.ones((1, n)), np.zeros(p))[0]
    return Ready(
        lambda count: [solve(draw(), start) for _ in range(count // chunk)],
        lambda shared: solve(shared["counts"], start),
    )


def vmap_bootstrap(n, p):
    return by_hand.vmap_bootstrap(*make_data(n, p), chunk=50 if n * p < 100_000 else 10)


def numba_bootstrap(n, p):
    return by_hand.numba_bootstrap(*make_data(n, p))


def slopes(p):
    return np.linspace(-1, 1, p) / np.sqrt(p)


def generate(key, n, p=5):
    import jax
    import jax.numpy as jnp

    first, second = jax.random.split(key)
    X = jnp.column_stack([jnp.ones(n), jax.random.normal(first, (n, p - 1))])
    return {"X": X, "y": 1.0 * jax.random.bernoulli(second, jax.nn.sigmoid(X @ slopes(p)))}


def eqsolve_simulation(n, p):
    import eqsolve as eq

    def run(count):
        return eq.simulate(
            partial(generate, p=p), {"own": model}, None, n=n, replicates=count, seed=1, progress=False
        )

    def answer(shared):
        study = run(CHECKED)
        shared["data"] = [study.data(replicate) for replicate in range(CHECKED)]
        return study.estimates()[["estimate", "std_error"]].to_numpy().reshape(CHECKED, p, 2).swapaxes(1, 2)

    model = estimator(p)
    return Ready(run, answer)


def vmap_simulation(n, p):
    return by_hand.vmap_simulation(partial(generate, p=p), n)


def numba_simulation(n, p):
    return by_hand.numba_simulation(slopes(p), n)


def r_bootstrap(n, p):
    return in_r("boot.R", np.column_stack(make_data(n, p)))


def in_r(script, data):
    folder = tempfile.TemporaryDirectory()
    np.savetxt(Path(folder.name, "data.txt"), data)

    def call(argument):
        command = ["Rscript", str(Path(__file__).with_name(script)), folder.name, str(argument)]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{script} failed:\n{done.stderr}")
        return np.array(done.stdout.split(), float)

    def answer(shared):
        np.savetxt(Path(folder.name, "counts.txt"), shared["counts"])
        return call("check").reshape(CHECKED, -1)

    return Ready(lambda count: float(call(count)[0]), answer)


def without_answer(prepare, *arguments):
    return prepare(*arguments)._replace(answer=None)


def repeated(fit):
    def run(count):
        for _ in range(count):
            last[:] = fit()

    last = []
    return Ready(run, lambda shared: last)


def eqsolve_fit(n, p):
    (X, y), model = make_data(n, p), estimator(p)

    def fit():
        result = model.fit({"X": X, "y": y})
        return result.params, result.bse

    return repeated(fit)


def statsmodels_fit(n, p):
    from statsmodels.api import Logit

    X, y = make_data(n, p)

    def fit():
        result = Logit(y, X, check_rank=False).fit(disp=0, cov_type="HC0")
        return result.params, result.bse

    return repeated(fit)


def delicatessen_fit(n, p):
    import delicatessen.estimating_equations  # noqa: F401 (imports are not timed)

    X, y = make_data(n, p)
    return repeated(lambda: fit_with_delicatessen(X, y, np.zeros(p)))


def _r(count):
    return [Contender("R boot, glm.fit", r_bootstrap, count)] if shutil.which("Rscript") else []


def _numba(prepare, count):
    return [Contender("parallel numba loop", prepare, count)] if find_spec("numba") else []


WORKLOADS = {
    "bootstrap": Workload(
        "Bootstrap, logistic, n=2,000, p=5, 10,000 replicates",
        {"n": 2000, "p": 5},
        [
            Contender("eqsolve", eqsolve_bootstrap, 10_000),
            Contender("statsmodels loop", statsmodels_bootstrap, 1000),
            Contender("delicatessen loop", delicatessen_bootstrap, 200),
            Contender("batched NumPy Newton", numpy_bootstrap, 5000),
            Contender("hand-written `vmap`", vmap_bootstrap, 5000),
            *_numba(numba_bootstrap, 5000),
            *_r(300),
        ],
    ),
    "bootstrap-large": Workload(
        "Bootstrap, logistic, n=20,000, p=20, 1,000 replicates",
        {"n": 20_000, "p": 20},
        [
            Contender("eqsolve", eqsolve_bootstrap, 1000),
            Contender("statsmodels loop", statsmodels_bootstrap, 40),
            Contender("hand-written `vmap`", vmap_bootstrap, 200),
            *_numba(numba_bootstrap, 200),
            *_r(15),
        ],
    ),
    "simulation-own": Workload(
        "Simulation, logistic with sandwiches, n=500, p=5, 10,000 replicates",
        {"n": 500, "p": 5},
        [
            Contender("eqsolve", eqsolve_simulation, 10_000),
            Contender("hand-written `vmap`", vmap_simulation, 10_000),
            *_numba(numba_simulation, 10_000),
        ],
    ),
    "large-fit": Workload(
        "One logistic fit with sandwich, n=1,000,000, p=20",
        {"n": 1_000_000, "p": 20},
        [
            Contender("eqsolve", eqsolve_fit, 1),
            Contender("statsmodels", statsmodels_fit, 1),
            Contender("delicatessen", delicatessen_fit, 1, rounds=1),
        ],
        runs=(Run.FIRST,),
    ),
    "small-fit": Workload(
        "Repeated logistic fit with sandwich, n=2,000, p=5",
        {"n": 2000, "p": 5},
        [
            Contender("eqsolve", eqsolve_fit, 300),
            Contender("statsmodels", statsmodels_fit, 300),
        ],
    ),
}

"""What an option, a hard case or a larger size costs, beside the same work without it."""

from functools import partial

import numpy as np

from benchmarks import logistic
from benchmarks.harness import Contender, Ready, Run, Workload

RESAMPLES = 200


def rare_category(events):
    """A resample is separated if it lacks all of the category's events, as 5% do when there are three."""
    (X, y), model = logistic.make_data(2000, 5), logistic.estimator(5)
    X[:, -1] = 0
    X[np.r_[np.flatnonzero(y)[:events], np.flatnonzero(1 - y)[:40]], -1] = 1
    fit = model.fit({"X": X, "y": y})
    return Ready(lambda count: fit.bootstrap(count, seed=1, progress=False))


def simulation(formula="y ~ x + z", resamples=None, tests=None, **options):
    """With `resamples`, the count is of those."""
    import jax
    import jax.numpy as jnp

    import eqsolve as eq

    def generate(key, n):
        x, z, noise = jax.random.logistic(key, (3, n))
        return {
            "x": x,
            "z": z,
            "y": x / 2 + noise > 0,
            "firm": jnp.arange(n) // 10,
            "year": jnp.arange(n) % 40,
        }

    estimators = {"glm": eq.models.GLM(formula, "binomial").using(**options)}
    run = partial(eq.simulate, generate, estimators, None, n=500, seed=1, bootstrap=resamples, progress=False)
    joint = {"Wald": {"joint": ["x", "z"]}, "score": {"joint": eq.ScoreTest(["x", "z"])}}.get(tests)
    return Ready(lambda count: run(replicates=count // (resamples or 1), tests=joint))


def poisson_simulation(resamples=None):
    import jax
    import jax.numpy as jnp

    import eqsolve as eq

    def generate(key, n):
        first, second = jax.random.split(key)
        x, z = jax.random.normal(first, (2, n))
        return {"x": x, "z": z, "y": jax.random.poisson(second, jnp.exp(0.5 + 0.3 * x))}

    estimators = {"glm": eq.models.GLM("y ~ x + z", "poisson")}
    run = partial(eq.simulate, generate, estimators, None, n=150, seed=1, bootstrap=resamples, progress=False)
    return Ready(lambda count: run(replicates=count // (resamples or 1)))


def two_phase_simulation(method, review=True):
    import jax

    import eqsolve as eq

    def generate(key, n):
        z, own, error, noise, chance = jax.random.normal(key, (5, n))
        x = z / 2 + own
        w, y = 1.0 * (x + error > 0), 1.0 * (1.7 * noise < 0.7 * x + 0.3 * z - 0.5)
        return {"y": y, "z": z, "w": w, "x": eq.mask(x, 1.7 * chance < y + w / 2 - 0.7)}

    model = eq.models.TwoPhase(eq.models.GLM("y ~ x + z", "binomial"), "w", method)
    run = partial(eq.simulate, generate, {"m": model}, None, n=500, seed=1, review=review, progress=False)
    return Ready(lambda count: run(replicates=count))


def beside_unchecked(method):
    unchecked = Contender(
        "an unchecked `ipw` fit", partial(two_phase_simulation, "ipw", False), 4096, is_baseline=True
    )
    return Workload(
        f"Simulation, `TwoPhase` with its checks, n=500, `{method}`",
        {},
        [Contender("eqsolve", partial(two_phase_simulation, method), 4096), unchecked],
    )


def wide(as_equations):
    import jax

    import eqsolve as eq

    X, y = logistic.make_data(85_000, 103)
    model = logistic.estimator(103)
    if as_equations:
        model = eq.Equations(
            lambda theta, row: (row["y"] - jax.nn.sigmoid(row["X"] @ theta)) * row["X"], np.zeros(103)
        )

    def fit():
        result = model.fit({"X": X, "y": y})
        return result.params, result.bse

    return logistic.repeated(fit)


def power_study(searches):
    import jax

    import eqsolve as eq

    def generate(key, n):
        x, z, noise = jax.random.logistic(key, (3, n))
        return {"x": x, "z": z, "y": x / 10 + noise > 0}

    model, options = eq.models.GLM("y ~ x + z", "binomial"), {"seed": 1, "progress": False}
    if searches:
        return Ready(lambda count: eq.power_search(generate, model, "x", between=(50, 3000), **options))
    return Ready(lambda count: eq.simulate(generate, {"m": model}, None, n=1000, replicates=2000, **options))


def beside_hc0(title, count=4096, **options):
    ours = Contender("eqsolve", partial(simulation, **options), count)
    return Workload(
        f"Simulation, logistic, n=500, {title}",
        {},
        [ours, Contender("a fit with HC0", simulation, 4096, is_baseline=True)],
    )


WORKLOADS = {
    "separated": Workload(
        "Bootstrap, n=2,000, 5% of resamples separated, processor time",
        {},
        [
            Contender("eqsolve", partial(rare_category, 3), 10_000),
            Contender("none separated", partial(rare_category, 20), 10_000, is_baseline=True),
        ],
        processor_time=True,
    ),
    "hc3": beside_hc0("HC3", cov_type="HC3"),
    "two-way": beside_hc0("two-way clusters", cluster=["firm", "year"]),
    "stateful": beside_hc0("`scale(x)`", formula="y ~ scale(x) + scale(z)"),
    "nested": beside_hc0(f"one of {RESAMPLES} nested resamples", 256 * RESAMPLES, resamples=RESAMPLES),
    "nested-small": Workload(
        f"Simulation, Poisson, n=150, one of {RESAMPLES} nested resamples",
        {},
        [
            Contender("eqsolve", partial(poisson_simulation, RESAMPLES), 512 * RESAMPLES),
            Contender("a simulated fit", poisson_simulation, 16_384, is_baseline=True),
        ],
    ),
    "wald": beside_hc0("a joint Wald test", tests="Wald"),
    "score": beside_hc0("a joint score test", tests="score"),
    "power": Workload(
        "`power_search`, logistic, n from 50 to 3,000",
        {},
        [
            Contender("eqsolve", partial(power_study, True), 1),
            Contender("one simulation, n=1,000", partial(power_study, False), 1, is_baseline=True),
        ],
        runs=(Run.FIRST,),
    ),
    "checks": beside_unchecked("ipw"),
    "checks-raking": beside_unchecked("raking"),
    "wide": Workload(
        "`Equations`, n=85,000, p=103",
        {},
        [
            Contender("eqsolve", partial(wide, True), 1),
            Contender("the same `Likelihood`", partial(wide, False), 1, is_baseline=True),
        ],
    ),
}

"""How eqsolve's own time and memory grow with n, replicates, strata and parameters."""

from functools import partial

import numpy as np

from benchmarks import logistic
from benchmarks.harness import Contender, Ready, Run, Workload, measure


def many_strata(method, strata, n=20_000):
    from eqsolve import models

    rng = np.random.default_rng(0)
    w, x = rng.integers(0, strata, n), rng.normal(size=n)
    y = 1 * (rng.random(n) < 1 / (1 + np.exp(-x)))
    data = {"y": y, "w": w, "x": np.where(rng.random(n) < 0.5 + 0.2 * y, x, np.nan)}
    model = models.MissingCovariateLogit("y ~ x", ["w"], method)

    def run(count):
        fit = model.fit(data)
        return fit.bootstrap(count, seed=1, progress=False) if count > 1 else fit

    return Ready(run)


def _alone(prepare, size, count):
    timing = measure(Workload("", size, [Contender("eqsolve", prepare, count)]), rounds=2)[0][0]
    return timing.seconds(Run.REPEAT)[-1], timing.memory


def _row(title, change, base, grown):
    times = f"{base[0]:.3g} → {grown[0]:.3g} s | {grown[0] / base[0]:.1f}×"
    return f"| {title} | {change} | {times} | {base[1]:.2f} → {grown[1]:.2f} GB |"


def rows(workloads, names):
    """Lines of a Markdown table."""
    yield "| Workload | Change | Warm time | Growth | Peak memory |\n|---|---|---|---|---|"
    for name in names:
        if name in workloads and (size := workloads[name].size):
            ours, key = workloads[name].contenders[0], next(iter(size))
            base = _alone(ours.prepare, size, ours.count)
            yield _row(name, "10 × n", base, _alone(ours.prepare, {**size, key: 10 * size[key]}, ours.count))
            if ours.count > 1:
                yield _row(name, "10 × replicates", base, _alone(ours.prepare, size, 10 * ours.count))
    if "strata" in names:
        few, many = (_alone(partial(many_strata, "jcl"), {"strata": count}, 100) for count in (20, 200))
        yield _row("`jcl` with 100 bootstrap replicates, n=20,000", "20 → 200 strata", few, many)
    if "parameters" in names:
        few, many = (_alone(logistic.eqsolve_bootstrap, {"n": 20_000, "p": p}, 100) for p in (20, 200))
        yield _row("Logistic with 100 bootstrap replicates, n=20,000", "20 → 200 parameters", few, many)

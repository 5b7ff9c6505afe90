"""What the score intervals of ten parameters cost, beside the fit itself."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.harness import Contender, Ready, Workload


def logistic(n, intervals):
    import eqsolve as eq

    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 9))).add_prefix("x")
    data["y"] = data.sum(axis=1) / 3 + rng.logistic(size=n) > 0
    model = eq.models.GLM("y ~ .", "binomial")
    fit = model.fit(data)
    # A result keeps its intervals, so each turn asks a new one.
    once = (lambda: fit.with_covariance().conf_int(method="score")) if intervals else partial(model.fit, data)
    return Ready(lambda count: [once() for _ in range(count)])


WORKLOADS = {
    f"score-intervals-{n}": Workload(
        f"Score intervals of ten logistic coefficients, n={n:,}",
        {"n": n},
        [
            Contender("eqsolve", partial(logistic, intervals=True), 30),
            Contender("the fit", partial(logistic, intervals=False), 30, is_baseline=True),
        ],
    )
    for n in (500, 5000)
}

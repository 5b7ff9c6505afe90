"""Bootstraps of other likelihoods that a user might write, whose special functions cost more."""

from functools import partial

import numpy as np

from benchmarks.harness import Contender, Ready, Workload
from benchmarks.logistic import loop, make_data, replicates_of


def data_for(name, n, p):
    (X, y), rng = make_data(n, p), np.random.default_rng(2)
    mean = np.exp(X @ np.linspace(-1, 1, p) / np.sqrt(p))
    outcomes = {
        "Probit": y,
        "Poisson": rng.poisson(mean),
        "NegativeBinomial": rng.negative_binomial(2, 2 / (2 + mean)),
    }
    return X, 1.0 * outcomes[name]


def eqsolve_bootstrap(name, n, p):
    import jax.numpy as jnp
    from jax.scipy.special import gammaln
    from jax.scipy.stats import norm

    import eqsolve as eq

    def loglik(theta, row):
        y, eta = row["y"], row["X"] @ theta["beta"]
        if name == "Probit":
            return y * norm.logcdf(eta) + (1 - y) * norm.logcdf(-eta)
        if name == "Poisson":
            return y * eta - jnp.exp(eta) - gammaln(y + 1)
        size, mean = 1 / theta["alpha"], jnp.exp(eta)
        ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return ways + size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))

    dispersion = {"alpha": eq.positive(1.0)} if name == "NegativeBinomial" else {}
    model, data = (
        eq.Likelihood(loglik, {"beta": np.zeros(p), **dispersion}),
        dict(zip("Xy", data_for(name, n, p), strict=True)),
    )
    return Ready(
        lambda count: model.fit(data).bootstrap(count, seed=1, progress=False),
        lambda shared: replicates_of(model.fit(data), shared),
    )


def statsmodels_bootstrap(name, n, p):
    import statsmodels.api

    model, (X, y) = getattr(statsmodels.api, name), data_for(name, n, p)
    start = model(y, X).fit(disp=0).params
    return loop(
        lambda rows: (
            model(y[rows], X[rows], check_rank=False).fit(start, "newton", disp=0, skip_hessian=True).params
        ),
        n,
    )


WORKLOADS = {
    title.lower().replace(" ", "-"): Workload(
        f"Bootstrap, {title}, n=2,000, p=5, 10,000 replicates",
        {"n": 2000, "p": 5},
        [
            Contender("eqsolve", partial(eqsolve_bootstrap, name), 10_000),
            Contender("statsmodels loop", partial(statsmodels_bootstrap, name), 300),
        ],
    )
    for name, title in {
        "Probit": "probit",
        "Poisson": "Poisson",
        "NegativeBinomial": "negative binomial",
    }.items()
}

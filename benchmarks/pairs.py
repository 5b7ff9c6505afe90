"""Case A2 of Fang, Zhao & Shao (2018): `adjusted`, whose pseudo-likelihood is a sum over pairs."""

import numpy as np

from benchmarks.harness import Contender, Workload
from benchmarks.logistic import repeated


def make_data(n):
    rng = np.random.default_rng(0)
    z = rng.random(n)
    u = rng.normal(2 - 4 * z**2)
    y = rng.normal(-2 + u + z)
    return {"y": y, "z": z, "u": np.where(rng.normal(size=n) < 1 - u + np.abs(y), u, np.nan)}


def eqsolve_adjusted(n):
    from eqsolve import models

    data = make_data(n)
    model = models.NonignorableCovariateGLM(
        "y ~ u + z",
        family="gaussian",
        instrument="z",
        covariate_model="u ~ I(z**2)",
        method="adjusted",
        variance=1.0,
    )

    def fit():
        result = model.fit(data)
        return result.params, result.bse

    return repeated(fit)


def dense_adjusted(n):
    """Compiled Newton steps on the whole n × n matrix, started from complete-case regressions."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    data = make_data(n)
    y, z, seen, u = data["y"], data["z"], ~np.isnan(data["u"]), np.nan_to_num(data["u"])
    arrays, ones = tuple(map(jnp.asarray, (y, z, seen, u))), jnp.ones(n)

    def pseudo(theta, weights, y, z, seen, u):
        intercept, slope, beta, level, curve, log_variance = theta
        log_f = -((y[:, None] - intercept - slope * u[:, None] - beta * z) ** 2) / 2
        log_f -= (u[:, None] - level - curve * z**2) ** 2 / (2 * jnp.exp(log_variance))
        return (weights * seen) @ (
            jnp.diag(log_f) - jax.nn.logsumexp(log_f, axis=1, b=weights / weights.sum())
        )

    def regressors(theta, z):
        return jnp.column_stack([jnp.ones_like(z), theta[3] + theta[4] * z**2])

    def stacked(theta, weights, y, z, seen, u):
        X = regressors(theta, z)
        adjusted = (weights * (y - X @ theta[6:] - theta[2] * z)) @ X
        return jnp.concatenate([jax.grad(pseudo)(theta[:6], weights, y, z, seen, u), adjusted])

    value = jax.jit(pseudo)
    derivatives = jax.jit(lambda *arguments: (jax.grad(pseudo)(*arguments), jax.hessian(pseudo)(*arguments)))
    linearised = jax.jit(
        lambda *arguments: (jax.jacfwd(stacked)(*arguments), jax.jacrev(stacked, 1)(*arguments))
    )

    def fit():
        outcome = np.linalg.lstsq(np.column_stack([np.ones(n), u, z])[seen], y[seen])[0]
        covariate, squares, *_ = np.linalg.lstsq(np.column_stack([np.ones(n), z**2])[seen], u[seen])
        theta = np.concatenate([outcome, covariate, np.log(squares / seen.sum())])
        for _ in range(100):
            gradient, hessian = map(np.asarray, derivatives(theta, ones, *arrays))
            curvatures, directions = np.linalg.eigh(-hessian)
            step, height = (
                directions @ (directions.T @ gradient / np.abs(curvatures)),
                value(theta, ones, *arrays),
            )
            while not value(theta + step, ones, *arrays) >= height - 1e-9:
                step /= 2
            theta = theta + step
            if np.abs(step).max() < 1e-6:  # the error left is the square of this
                break
        theta = np.append(theta, np.linalg.lstsq(np.asarray(regressors(theta, z)), y - theta[2] * z)[0])
        influence = np.linalg.solve(*linearised(theta, ones, *arrays))
        return theta[[6, 7, 2]], np.linalg.norm(influence, axis=1)[[6, 7, 2]]

    return repeated(fit)


WORKLOADS = {
    "pairs": Workload(
        "fang2018 case A2, `adjusted` with standard errors, n=500",
        {"n": 500},
        [
            Contender("eqsolve", eqsolve_adjusted, 10),
            Contender("dense autodiff", dense_adjusted, 10),
        ],
    )
}

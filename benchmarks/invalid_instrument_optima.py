"""Where a general optimiser ends on the pseudo-likelihood of fang2018's case B4, for its reproduction page.

The function is written out again here, so this also checks the library's maximum.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import minimize

import eqsolve as eq
from eqsolve.models._studies import fang2018

DATA_SETS = 200
TRUTH = np.array([-1.0, -1.0, 1.0, -2.0, 2.0, 0.0])


@jax.jit
@jax.value_and_grad
def loss(theta, y, u, z, complete):
    intercept, slope, beta, level, curve, log_sd = theta

    def log_f(y, u, z):
        eta = intercept + slope * u + beta * z
        return y * eta - jnp.logaddexp(0, eta) - ((u - level - curve * z**2) / jnp.exp(log_sd)) ** 2 / 2

    return -complete @ (log_f(y, u, z) - jax.nn.logsumexp(log_f(y[:, None], u[:, None], z), axis=1))


def ends(number):
    data = fang2018.case_b(jax.random.key(number), 500, **fang2018.CASES["B4"])
    arrays = data["y"], data["u"].values, data["z"], 1.0 * data["u"].observed
    starts = {"truth": TRUTH, "zero": TRUTH * [0, 0, 0, 1, 1, 1], "β = −1": TRUTH * [1, 1, -1, 1, 1, 1]}
    for name, start in starts.items():
        found = minimize(loss, start, arrays, method="BFGS", jac=True, options={"maxiter": 100})
        yield {"data": number, "start": name, "loss": found.fun, "beta": found.x[2]}


if __name__ == "__main__":
    with jax.enable_x64(True):
        found = pd.DataFrame([end for number in range(DATA_SETS) for end in ends(number)])
    found["lower"] = found.loss > found.groupby("data").loss.transform("min") + 0.01
    found["near 0"] = found.beta < 0.3
    table = found.groupby("start", sort=False).agg(
        mean=("beta", "mean"), sd=("beta", "std"), near_zero=("near 0", "mean"), lower=("lower", "mean")
    )
    print(eq.export_table(table, "markdown", digits=2))

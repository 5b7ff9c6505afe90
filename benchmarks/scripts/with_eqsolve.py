import jax.numpy as jnp
import numpy as np

import eqsolve as eq


def loglik(theta, row):
    eta = row["X"] @ theta["beta"]
    return row["y"] * eta - jnp.logaddexp(0, eta)


data = np.loadtxt("data.txt")
fit = eq.Likelihood(loglik, {"beta": np.zeros(5)}).fit({"X": data[:, :-1], "y": data[:, -1]})
print(fit.bootstrap(2000, seed=1).conf_int().to_numpy())
print(*fit.params)

"""Prints where general solvers end on fang2018's pseudo-likelihood, for its reproduction page.

B4 has an invalid instrument, and B2 is the same case with a valid one. The function is written out again
here, so this also checks the library's maximum.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.optimize import minimize, root

import eqsolve as eq
from eqsolve.models._studies import fang2018
from eqsolve.models._studies._judge import published_cells

N, DATA_SETS, EVALUATIONS = 500, 200, 100
CASES = ("B2", "B4")


@jax.jit
@jax.value_and_grad
def loss(theta, y, u, z, complete):
    intercept, slope, beta, level, curve, log_sd = theta

    def log_f(y, u, z):
        eta = intercept + slope * u + beta * z
        return y * eta - jnp.logaddexp(0, eta) - ((u - level - curve * z**2) / jnp.exp(log_sd)) ** 2 / 2

    return -complete @ (log_f(y, u, z) - jax.nn.logsumexp(log_f(y[:, None], u[:, None], z), axis=1))


def complete_case_fit(*arrays):
    *columns, complete = map(np.asarray, arrays)
    y, u, z = (column[complete > 0] for column in columns)
    outcome = sm.Logit(y, sm.add_constant(np.c_[u, z])).fit(disp=False)
    covariate = sm.OLS(u, sm.add_constant(z**2)).fit()
    return np.r_[outcome.params, covariate.params, np.log(covariate.scale) / 2]


def ends(case, number):
    data = fang2018.case_b(jax.random.key(number), N, **fang2018.CASES[case])
    arrays = data["y"], data["u"].values, data["z"], 1.0 * data["u"].observed
    start = complete_case_fit(*arrays)
    solutions = {
        "Maximising, by BFGS": minimize(loss, start, arrays, jac=True, options={"maxiter": EVALUATIONS}),
        "Seeking a root of the score, by Powell's method": root(
            lambda theta: loss(theta, *arrays)[1], start, options={"maxfev": EVALUATIONS}
        ),
    }
    losses = {name: float(loss(found.x, *arrays)[0]) for name, found in solutions.items()}
    for name, found in solutions.items():
        yield {"solver": name, "beta": found.x[2], "is_lower": losses[name] > min(losses.values()) + 1}


def rows(case):
    found = pd.DataFrame([end for number in range(DATA_SETS) for end in ends(case, number)])
    for name, own in found.groupby("solver", sort=False):
        yield case, name, own.beta.mean(), own.beta.std(), f"{own.is_lower.mean():.0%}"
    cells = published_cells("fang2018").set_index(["scenario", "estimator", "parameter", "statistic"])
    printed = cells["published"].sort_index()[case, "pseudo", "z"]
    mean = fang2018.CASES[case]["beta"] * (1 + printed["relative_bias_percent"] / 100)
    yield case, "Printed", mean, printed["sd"], ""


if __name__ == "__main__":
    with jax.enable_x64(True):
        table = [row for case in CASES for row in rows(case)]
    columns = ["Case", "Solver", "Mean of β", "SD of β", "Ends lower than the other"]
    print(eq.export_table(pd.DataFrame(table, columns=columns), "markdown", digits=2, index=False))

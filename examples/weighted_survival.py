"""Survival curves weighted for treatment and for censoring, in an artificial cohort whose truth is known.

Frail subjects are treated more often, die sooner and are lost sooner. Each subject has a row for each year.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit

import eqsolve as eq
from eqsolve.models import GLM, Survival


def generate(rng, n):
    frail = rng.integers(0, 2, n)
    treated = 1 * (rng.random(n) < expit(1.5 * frail - 0.75))
    death = rng.geometric(expit(-2.5 + 1.5 * frail - 0.7 * treated))
    loss = rng.geometric(expit(-3 + 2 * frail))
    people = pd.DataFrame({"id": range(n), "frail": frail, "treated": treated, "death": death, "loss": loss})
    years = people.loc[people.index.repeat(np.minimum(np.minimum(death, loss), 5))]
    year = years.groupby("id").cumcount() + 1
    years = years.assign(year=year, died=1 * (year == years.death), lost=1 * (year == years.loss))
    return years.drop(columns=["death", "loss"]).reset_index(drop=True)


def weight(theta, row):
    treats, loses = (jax.nn.sigmoid(row[f"{part}.X"] @ theta[part]) for part in ("treatment", "censoring"))
    return 1 / jnp.where(row["treated"], treats, 1 - treats) / (1 - loses) ** (row["year"] - 1)


crude = Survival("year", "died", by="treated", entry="year - 1", times=5)
weighted = crude.weighted_by(weight)
models = {
    "treatment": GLM("treated ~ frail", "binomial").among("year == 1"),
    "censoring": GLM("lost ~ frail", "binomial").among("died == 0"),
}
estimator = eq.stack(models, weighted, report=weighted).using(cluster="id")
truth = [np.mean(expit(2.5 - np.array([0, 1.5]) + 0.7 * treated) ** 5) for treated in (0, 1)]

if __name__ == "__main__":
    cohort = generate(np.random.default_rng(1), 3000)
    fit = estimator.fit(cohort)
    print(
        eq.compare(crude=crude.fit(cohort, cluster="id"), weighted=fit),
        f"Truth: {np.round(truth, 3)}",
        sep="\n",
    )
    print(fit.differences().tidy(), fit.curves(), sep="\n")

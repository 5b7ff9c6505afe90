"""A weighted GEE for dropout, with a tipping-point analysis, in an artificial trial whose truth is known.

Patients with a poor last score leave more often. Each has a row for every planned visit, in time order.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit

import eqsolve as eq
from eqsolve.models import GEE, GLM


def generate(rng, n):
    treated, visit = np.arange(n)[:, None] % 2, np.arange(4)
    score = 0.15 * treated * visit + 0.8 * rng.normal(size=(n, 1)) + 0.6 * rng.normal(size=(n, 4))
    last = np.roll(score, 1, axis=1)
    seen = np.cumprod((visit == 0) | (rng.random((n, 4)) < expit(1.8 + 0.7 * last)), axis=1)
    could_leave = (visit > 0) & (np.roll(seen, 1, axis=1) == 1)
    columns = {"id": np.arange(n)[:, None], "treated": treated, "visit": visit, "seen": seen}
    columns |= {
        "score": np.where(seen, score, np.nan),
        "last": last * could_leave,
        "could_leave": could_leave,
    }
    return pd.DataFrame({name: np.broadcast_to(each, (n, 4)).ravel() for name, each in columns.items()})


def weight(theta, row):
    """It gets all of a patient's rows, so the chance of being seen is a running product."""
    stays = jnp.where(row["could_leave"], jax.nn.sigmoid(row["stay.X"] @ theta["stay"]), 1.0)
    return row["seen"] / jnp.cumprod(stays)


def analysis(shift=0.0):
    """As if each score that a treated patient missed were lower by `shift` than the weights suppose."""

    def missed(theta, row):
        return row["treated"] * (row["visit"] == 3) * (1 - row["seen"] - theta["missed"])

    outcome = GEE("score ~ treated * C(visit)", unit="id", time="visit").weighted_by(weight)
    return eq.stack(
        {"stay": GLM("seen ~ last", "binomial").among("could_leave")},
        outcome,
        eq.Equations(missed, {"missed": 0.0}),
        report=lambda theta: {
            "effect": theta["treated"] + theta["treated:C(visit)[T.3]"] - shift * theta["missed"]
        },
    )


if __name__ == "__main__":
    trial = generate(np.random.default_rng(1), 1000)
    table = pd.concat(
        {shift: analysis(shift).fit(trial).tidy() for shift in np.arange(7) / 4}, names=["shift"]
    )
    print("The effect at the last visit, which is truly 0.45:", table.round(3), sep="\n")
    print(f"Its interval first includes 0 at a shift of {(table['lower'] < 0).idxmax()[0]}.")

"""An artificial survey with three stages. `r_surveys.json` has R's results for it."""

import functools

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

import eqsolve as eq

CLUSTERS = (2, 3, 4, 2, 3, 5, 2)
ONE_STAGE = {"weights": "w", "strata": "region", "ids": "psu"}
THREE_STAGES = {"strata": "region", "ids": ["psu", "block", "row"], "fpc": ["N1", "N2", "N3"]}
BRR, FAY, BOOT = ([f"{kind}{at}" for at in range(16)] for kind in ("brr", "fay", "boot"))
WITH_FAY = {"weights": "w", "replicate_weights": FAY, "scale": 1 / (16 * 0.7**2)}


def uniform(count, stream):
    """Arithmetic, so that R's results hold whatever NumPy's generators draw."""
    return ((np.arange(1, count + 1) * (7919 + 1009 * stream) % 10007) ** 2 % 10007 + 0.5) / 10007


@functools.cache
def _sample():
    rows = [
        (region, psu, block, row)
        for region, count in enumerate(CLUSTERS)
        for psu in range(count)
        for block in range(2 + (region + psu) % 2)
        for row in range(6 + block)
    ]
    data = pd.DataFrame(rows, columns=["region", "psu", "block", "row"])
    region, psu, n = data.region, data.psu, len(data)
    cluster = data.groupby(["region", "psu"]).ngroup().to_numpy()
    shared, x, b = uniform(sum(CLUSTERS), 0)[cluster] - 0.5, 3 * uniform(n, 1) - 1.5, uniform(n, 2) < 0.4
    eta = 0.8 * x + 0.5 * b + shared + 0.1 * region - 0.5
    level, w = 2 + eta + 2 * uniform(n, 3), 5 + region + 4 * uniform(n, 4)
    data = data.assign(
        x=x,
        b=1 * b,
        y=1 * (uniform(n, 5) < 1 / (1 + np.exp(-eta))),
        level=level,
        time=np.ceil(-10 * np.log(uniform(n, 6)) * np.exp(-eta)),
        w=w,
        # Both leave out whole clusters, and the domain a whole stratum too.
        part=(uniform(n, 7) < 0.7) & (region != 3) & (cluster % 4 != 1),
        gappy=level.where((uniform(n, 8) < 0.8) & (cluster != 6)),
        # The last cluster of two regions is a stratum by itself.
        split=region + 10 * cluster * np.isin(cluster, [4, 18]),
        N=200 + 50 * region,
        N1=np.array([2, 5, 8, 6, 30, 9, 4])[region],
        N2=4 + psu,
        N3=10 + 2 * data.block,
    )
    signs = hadamard(16)[:, 1 + region] * (1 - 2 * (psu.to_numpy() % 2))
    draws = np.floor(3 * uniform(16 * sum(CLUSTERS), 9)).reshape(16, -1)[:, cluster]
    factors = np.vstack([1 + signs, 1 + 0.7 * signs, draws])
    return data.join(pd.DataFrame((factors * w.to_numpy()).T, columns=BRR + FAY + BOOT))


def sample():
    return _sample().copy()


def _total(theta, row, sample):
    return sample.total(lambda other: other["level"]) - theta["total"]


TOTAL = eq.Equations(_total, {"total": 0.0})
LOGIT = eq.models.GLM("y ~ x + b", "binomial")


DESIGNS = {"one": ONE_STAGE, "three": THREE_STAGES, "fay": WITH_FAY}
NHANES = eq.Survey(weights="WTMEC2YR", strata="SDMVSTRA", ids="SDMVPSU")


def assert_equals_r(fit, expected, errors=1e-6):
    assert_allclose(fit.params, expected["estimate"], rtol=1e-6)
    assert_allclose(fit.bse, expected["se"], rtol=errors)

"""Tests that the rows and the columns of a two-way table are independent."""

from __future__ import annotations

import numpy as np

from eqsolve._inference.distributions import f_above
from eqsolve._inference.hypotheses import HypothesisTest, chi_squared_test, require_degrees


def _pearson(table: np.ndarray) -> float:
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    return float(((table - expected) ** 2 / expected).sum())


def pearson_test(counts: np.ndarray) -> HypothesisTest:
    """Without a continuity correction."""
    return chi_squared_test("Pearson's test", _pearson(counts), (len(counts) - 1) * (counts.shape[1] - 1))


def rao_scott_test(shares: np.ndarray, covariance: np.ndarray, design_degrees: int) -> HypothesisTest:
    """Pearson's statistic with Rao and Scott's (1984) second-order correction, as an F.

    `covariance` is the design's, for the cells' `shares` taken row by row.
    """
    require_degrees(design_degrees)
    rows, columns = ((np.eye(count) - 1 / count)[:, 1:] for count in shares.shape)
    interactions, cells = np.kron(rows, columns), shares.ravel()
    scaled = interactions / np.where(cells > 1e-14, cells, np.inf)[:, None]
    # Its eigenvalues are the interactions' design effects, over the sample size.
    effects = np.linalg.pinv(interactions.T @ scaled, hermitian=True) @ scaled.T @ covariance @ scaled
    statistic, df = _pearson(shares) / effects.trace(), effects.trace() ** 2 / (effects @ effects).trace()
    return HypothesisTest(
        "Rao-Scott test",
        statistic,
        df,
        float(f_above(df, df * design_degrees, statistic)),
        df * design_degrees,
    )

"""Whether resamples can lose a parameter or become separated, so that each root needs a check."""

from __future__ import annotations

import numpy as np

# A resample lacks all of so many units with probability around e⁻²⁰.
_ENOUGH = 20
_RESCALINGS = 11


def rests_on_few(influence: np.ndarray, sizes: np.ndarray) -> bool:
    """False only if, in every direction, enough units pull the estimate each way.

    `influence` is that of one copy of each unit. Which way a unit pulls does not depend on how hard, so the
    units are scaled towards equal lengths and a sum of 0, where the bound below is tightest.
    """
    shares = influence
    for attempt in range(_RESCALINGS):
        values, vectors = np.linalg.eigh((shares.T * sizes) @ shares)
        if not values[0] > 1e-6 * values[-1]:
            return True
        shares = shares @ (vectors / np.sqrt(values))
        squares, imbalance = (shares**2).sum(axis=1), sizes @ shares
        # In any direction Σu² = 1 and Σu⁴ ≤ fourth. By Hölder's inequality Σ|u| ≥ 1 / √fourth, and m units
        # hold at most (m³ × fourth)^¼ of that.
        fourth = np.linalg.eigvalsh((shares.T * (sizes * squares)) @ shares)[-1]
        if (fourth**-0.5 - np.linalg.norm(imbalance)) / 2 > (_ENOUGH**3 * fourth) ** 0.25:
            return False
        # Short ones grow only a little, since they may be no more than rounding.
        typical = np.sqrt(sizes @ squares / sizes.sum())
        scales = (
            typical / np.maximum(np.sqrt(squares), typical / 4)
            if attempt % 2 == 0
            else 1 - shares @ imbalance
        )
        shares = shares * scales.clip(1e-3)[:, None]
    return True

"""Whether resamples can lose a parameter or become separated, so that each root needs a check."""

from __future__ import annotations

import numpy as np

# A resample lacks all of so many units with probability around e⁻²⁰.
_ENOUGH = 20
_RESCALINGS = 11


def rests_on_few(influence: np.ndarray, sizes: np.ndarray) -> bool:
    """False only if, in every direction, enough units have a positive influence and enough a negative one.

    `influence` is that of one copy of each unit. Only the signs matter, so
    the units are scaled towards equal lengths and a sum of 0, where the bound below is tightest.
    """
    shares = influence
    for attempt in range(_RESCALINGS):
        values, vectors = np.linalg.eigh((shares.T * sizes) @ shares)
        if not values[0] > 1e-6 * values[-1]:
            return True
        shares = shares @ (vectors / np.sqrt(values))
        lengths, imbalance = np.linalg.norm(shares, axis=1), sizes @ shares
        # In any direction Σu² = 1, and |u| lies between u² / length and the length. So each side holds at
        # least `each_side`, and so many units at most the sum of the longest.
        inverse_lengths = sizes / np.where(lengths > 0, lengths, 1.0)
        each_side = (
            np.linalg.eigvalsh((shares.T * inverse_lengths) @ shares)[0] - np.linalg.norm(imbalance)
        ) / 2
        if each_side > _sum_of_longest(lengths, sizes):
            return False
        # Short ones grow only a little, since they may be no more than rounding.
        typical = np.sqrt(sizes @ lengths**2 / sizes.sum())
        scales = typical / np.maximum(lengths, typical / 4) if attempt % 2 == 0 else 1 - shares @ imbalance
        shares = shares * scales.clip(1e-3)[:, None]
    return True


def _sum_of_longest(lengths: np.ndarray, sizes: np.ndarray) -> float:
    candidates = np.argpartition(-lengths * (sizes > 0), min(_ENOUGH, len(sizes)) - 1)[:_ENOUGH]
    copies = np.ceil(sizes[candidates]).clip(0, _ENOUGH).astype(int)
    return float(np.sort(np.repeat(lengths[candidates], copies))[-_ENOUGH:].sum())

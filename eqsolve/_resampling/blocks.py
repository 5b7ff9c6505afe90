"""The moving-block bootstrap's draws, for rows in time order."""

from __future__ import annotations

import numpy as np

from eqsolve._resampling.draws import OWN_STREAM, PAGE_NUMBERS


class BlockDraws:
    """How often each of the `periods` in use is drawn, in numbered replicates.

    Blocks of `length` periods start anywhere, and are joined until the series is as long as it was. They wrap
    round its end, so that the first and last periods are drawn as often as the others.
    """

    def __init__(self, periods: np.ndarray, length: int, seed: tuple[int, ...]) -> None:
        self.seed, self.length, self._periods = seed, length, periods - periods.min()
        self._span = int(self._periods.max()) + 1
        self._page = max(1, PAGE_NUMBERS // self._span)

    @property
    def structure(self) -> list[np.ndarray]:
        return [self._periods, np.array([self.length])]

    def __call__(self, replicates: np.ndarray) -> np.ndarray:
        pages, within = np.divmod(replicates, self._page)
        numbers, position = np.unique(pages, return_inverse=True)
        starts = np.concatenate(list(map(self._starts, numbers)))[position * self._page + within]
        drawn = (starts[:, :, None] + np.arange(self.length)).reshape(len(starts), -1)[:, : self._span]
        cells = drawn % self._span + self._span * np.arange(len(drawn))[:, None]
        return np.bincount(cells.ravel(), minlength=drawn.size).reshape(drawn.shape)[:, self._periods]

    def _starts(self, page: int) -> np.ndarray:
        rng = np.random.default_rng(np.random.SeedSequence([*self.seed, page], spawn_key=(OWN_STREAM,)))
        return rng.integers(0, self._span, (self._page, -(-self._span // self.length)))

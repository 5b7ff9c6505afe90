"""What is kept of each fit in a chunk of data sets."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from eqsolve._batches.batch import Intervals
from eqsolve._errors import (
    EqsolveError,
    collected_warnings,
)
from eqsolve._replicates.store import Chunk, cause_of
from eqsolve._results.fit import Fit

# Each replicate's results have these rows, then the others if it is bootstrapped.
STATISTICS = ("estimate", "std_error", "df")
BOOTSTRAP_STATISTICS = ("bootstrap_se", "bootstrap_lower", "bootstrap_upper", "bootstrap_failed")


class Outcomes(NamedTuple):
    """Each replicate's statistics, the cause if it failed, and its first warning.

    `sources` has a row of ones for the parameters that take another fit's interval, and then its statistics.
    `pvalues` has a column for each test. `inverted` has any score or profile limits, and the statistic at 0.
    """

    values: np.ndarray
    causes: np.ndarray
    cautions: np.ndarray
    sources: np.ndarray
    pvalues: np.ndarray
    inverted: np.ndarray

    @classmethod
    def empty(cls, count: int, statistics: int, parameters: int, tests: int = 0) -> Outcomes:
        sources = np.zeros((count, 1 + len(STATISTICS), parameters))
        return cls(
            np.full((count, statistics, parameters), np.nan),
            np.full(count, None),
            np.full(count, None),
            sources,
            np.full((count, tests), np.nan),
            np.full((count, 3, parameters), np.nan),
        )

    def take(self, item: int, fit: Fit, intervals: Intervals) -> None:
        """Keep the statistics of a plain fit."""
        self.values[item, : len(STATISTICS)] = fit._linear.values, fit._errors, fit._degrees
        if fit._interval != "wald":
            found = fit._inverted(fit._interval, intervals.alpha, tests_zero=intervals.tests_zero)
            self.inverted[item] = *found.limits.T, found.at_zero

    def take_source(self, item: int, fit: Fit, labels: Sequence[str]) -> None:
        """Keep the statistics behind any intervals of the model's own."""
        borrowed, source = fit.interval_source()
        self.sources[item] = 0.0
        for label in borrowed:
            found = (source.params[label], source.bse[label], source.df[label]) if source else [np.nan] * 3
            self.sources[item, :, labels.index(label)] = 1.0, *found

    def take_tests(self, item: int, names: Sequence[str], pvalue_of: Callable[[str], float]) -> None:
        """A test that cannot be made leaves the fit, with a warning."""
        for position, name in enumerate(names):
            try:
                self.pvalues[item, position] = pvalue_of(name)
            except EqsolveError as error:
                self.warn(item, [f"The test {name!r} failed, because of this error ({cause_of(str(error))})"])

    def chunk(self) -> Chunk:
        """What a simulation stores. A failed fit has only its cause."""
        failed = self.causes.astype(bool)
        self.values[failed], self.pvalues[failed] = np.nan, np.nan
        chunk = {"values": self.values, "cause": self.causes, "warning": self.cautions}
        return chunk | {"tests": self.pvalues} if self.pvalues.shape[1] else chunk

    def warn(self, item: int, messages: Sequence[str]) -> None:
        if messages and not self.cautions[item]:
            self.cautions[item] = cause_of(messages[0])

    @contextmanager
    def recording(self, item: int, errors: type[EqsolveError] = EqsolveError) -> Iterator[None]:
        """Count any of these `errors`, and the first warning, as a replicate's."""
        with collected_warnings() as messages:
            try:
                yield
            except errors as error:
                self.causes[item] = cause_of(str(error))
        self.warn(item, messages)

"""One scenario of a simulation, as a job for the runner."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from eqsolve._batches.batch import Intervals, Sharing, data_sets_in_a_chunk
from eqsolve._batches.data_sets import Drawn, Generated, reveal
from eqsolve._batches.outcomes import BOOTSTRAP_STATISTICS, STATISTICS
from eqsolve._batches.replicate_fits import Nested, ReplicateFits
from eqsolve._batches.template import template_size
from eqsolve._batches.testing import Test
from eqsolve._data.frame import Data, numbers_in
from eqsolve._errors import (
    DataError,
    changed_since_pickled,
    host_lock,
)
from eqsolve._jax.runtime import in_float64
from eqsolve._replicates.checkpoint import Description, digest
from eqsolve._replicates.job import Checksum, are_wanted
from eqsolve._replicates.resuming import Earlier
from eqsolve._replicates.runner import batch_size_for
from eqsolve._replicates.store import Chunk
from eqsolve._simulation.editions import faults_in
from eqsolve._simulation.external import External, ExternalFits
from eqsolve._simulation.generators import Compiled, OnHost, Scenario, as_given, generator_for, same_data
from eqsolve._simulation.scenarios import (
    Method,
    Truth,
    true_values,
)
from eqsolve._types import Values


@dataclass
class ScenarioJob:
    generate: Callable[..., object]
    estimators: dict[str, Method]
    n: int
    settings: Scenario
    seed: int
    nested: Nested | None
    sharing: Sharing
    batch_size: int
    review: bool
    pickled_data: list[float] | None = None
    tests: Mapping[str, Test] | None = None
    alpha: float = 0.05
    # The true values in one replicate's data, if they vary.
    truth: Callable[[Any], Truth] | None = None

    def __getstate__(self) -> dict[str, object]:
        state = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return state | {"pickled_data": self.pickled_data or self._digest_of_data()}

    @cached_property
    def generator(self) -> Compiled | OnHost:
        return generator_for(self.generate, self.n, self.settings, self.seed)

    @cached_property
    def first_replicates(self) -> list[Generated]:
        count, found = max(2, template_size(self.n)), []
        for first in range(0, count, self.batch_size):
            drawn = self.generator.draw(np.arange(first, first + self.batch_size))
            found += [
                self.generator.split(drawn, item) for item in range(min(self.batch_size, count - first))
            ]
        first_data, *others = (Data.copy_of(reveal(columns, True)) for columns in found)
        if all(same_data(first_data, other) for other in others):
            raise DataError(
                "The generator gives the same data in every replicate. Draw from its first argument, not "
                "from a fixed seed."
            )
        return found[:1] if self.n > 10_000 else found

    @cached_property
    def fits(self) -> dict[str, ReplicateFits | ExternalFits]:
        return dict(self.bound())

    def bound(self) -> Iterator[tuple[str, ReplicateFits | ExternalFits]]:
        """Makes `fits`, one at a time."""
        made: dict[str, ReplicateFits | ExternalFits] = {}
        for name, each in self.estimators.items():
            with host_lock:
                if isinstance(each, External):
                    made[name] = ExternalFits(
                        each, self.generator, self.batch_size, self.alpha, self.tests or {}
                    )
                else:
                    arguments = self.generator, self.first_replicates, self.sharing, self.nested
                    made[name] = ReplicateFits(
                        each,
                        *arguments,
                        review=self.review,
                        intervals=Intervals(self.alpha),
                        tests=self.tests,
                    )
            yield name, made[name]
        vars(self)["fits"] = made

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        return {name: fits.labels for name, fits in self.fits.items()}

    def true_values_in(self, columns: Generated) -> dict[str, float]:
        assert self.truth
        with host_lock:
            return true_values(self.truth(as_given(columns, True)), self.labels)

    def _truths(self, drawn: Drawn, replicates: np.ndarray) -> np.ndarray:
        names = list(self.true_values_in(self.first_replicates[0]))
        found = np.full((len(replicates), len(names)), np.nan)
        for item in np.flatnonzero(are_wanted(replicates)).tolist():
            values = self.true_values_in(self.generator.split(drawn, item))
            if values.keys() != set(names):
                raise DataError("`truth` gives other parameters in some replicates. Give the same in all.")
            found[item] = [values[name] for name in names]
        return found

    def check_function(self, fits: ReplicateFits | ExternalFits) -> None:
        fits.check_function(self.generator.draw(np.arange(self.batch_size)), self.batch_size)

    def chunk_size(self, replicates: int) -> int:
        return chunk_size_for(self.sharing, self.nested)

    def design(self) -> Description:
        options = {name: fits.options for name, fits in self.fits.items() if isinstance(fits, ReplicateFits)}
        tests = {name: list(fits.tests) for name, fits in self.fits.items() if fits.tests}
        surveys = {
            name: [repr(each.survey), each.domain and str(each.domain)]
            for name, each in options.items()
            if each.survey
        }
        remedies = {
            name: [
                each.small_sample,
                each.cov_type == "HAC",
                each.lags,
                each.interval,
                each.interval != "wald" and self.alpha,
            ]
            for name, each in options.items()
            if each.small_sample or each.cov_type == "HAC" or each.interval != "wald"
        }
        return {
            "kind": "simulation",
            "seed": self.seed,
            "n": self.n,
            "scenario": {name: _as_json(value) for name, value in self.settings.items()},
            "estimators": [[name, *fits.labels] for name, fits in self.fits.items()],
            "bootstrap": self.nested
            and asdict(self.nested) | {"interval": self.nested.interval or "percentile"},
            "data": self._digest_of_data(),
            **({"survey design": surveys} if surveys else {}),
            **({"tests": tests} if tests else {}),
            **({"kind of interval": remedies} if remedies else {}),
        }

    def _digest_of_data(self) -> list[float]:
        data = [Data.copy_of(reveal(columns, False)) for columns in self.first_replicates]
        numbers = [numbers_in(each[name], name, each.index) for each in data for name in each.names]
        return digest(each for each in numbers if each is not None)

    def checksum(self) -> Checksum:
        traces = [self.generator.recording.portable_digest] if isinstance(self.generator, Compiled) else []
        sums = self._digest_of_data()
        for fits in self.fits.values():
            own = fits.checksum()
            traces, sums = traces + own.traces, sums + own.sums
        return Checksum(traces, sums)

    def run(self, replicates: np.ndarray) -> Chunk:
        drawn = self.generator.draw(replicates)
        every_fits = list(self.fits.values())
        chunk: Chunk = {"truth": self._truths(drawn, replicates)} if self.truth else {}
        # Neighbouring chunks begin with different estimators, so that each core compiles another.
        for number in np.roll(np.arange(len(every_fits)), -(replicates[0] // len(replicates))).tolist():
            result = every_fits[number].run(drawn, replicates, self.seed)
            chunk |= {f"{name}{number}": values for name, values in result.items()}
        return chunk

    def has_failure(self, chunk: Chunk) -> np.ndarray:
        """For each replicate, whether any estimator failed in it, or in one of its resamples."""
        numbers = range(len(self.estimators))
        failed = [chunk[f"cause{number}"].astype(bool) for number in numbers]
        if self.nested:
            row = (STATISTICS + BOOTSTRAP_STATISTICS).index("bootstrap_failed")
            failed += [(chunk[f"values{number}"][:, row : row + 1, 0] > 0).any(axis=1) for number in numbers]
        return np.any(failed, axis=0)

    def in_edition(self, edition: int) -> Earlier:
        found = [faults_in(edition, fits) for fits in self.fits.values() if isinstance(fits, ReplicateFits)]

        def explain(stored: Chunk, fresh: Chunk) -> None:
            for number, faults in enumerate(found):
                faults.explain(stored, fresh, number)

        return Earlier(self, [fault for faults in found for kind in faults for fault in kind], explain)

    @in_float64
    def data(self, replicate: int, unmasked: bool) -> pd.DataFrame | dict[str, Values]:
        if stored := self.pickled_data:
            present = self._digest_of_data()
            if not (len(stored) == len(present) and np.allclose(stored, present, 1e-9, 0)):
                raise changed_since_pickled()
        if isinstance(self.generator, OnHost):
            now, then = (
                Data.copy_of(reveal(each, True))
                for each in (self.generator.draw(np.zeros(1, int))[0], self.first_replicates[0])
            )
            if not same_data(now, then):
                raise DataError(
                    "The generator, or a value that it refers to, has changed since the simulation, so it "
                    "would now give other data. Put it back as it was, or simulate again."
                )
        drawn = self.generator.draw(
            np.full(self.batch_size if isinstance(self.generator, Compiled) else 1, replicate)
        )
        return as_given(self.generator.split(drawn, 0), unmasked)


def _as_json(value: object) -> str:
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    plain = np.asarray(value)
    return repr(plain.tolist()) if plain.dtype.kind in "biufU" else type(value).__name__


def chunk_size_for(sharing: Sharing, nested: Nested | None) -> int:
    size = data_sets_in_a_chunk(sharing.larger)
    # Each replicate of a chunk holds its resamples at once.
    return (
        min(size, batch_size_for(sharing.n * nested.replicates // 8, least=8, most=1024)) if nested else size
    )

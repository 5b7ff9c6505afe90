"""Monte Carlo studies: every estimator on every simulated data set of every scenario."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from eqsolve._batches.batch import SPARE_NUMBERS, Sharing, data_sets_in_a_chunk
from eqsolve._batches.data_sets import Drawn, Generated, reveal
from eqsolve._batches.replicate_fits import (
    BOOTSTRAP_STATISTICS,
    STATISTICS,
    Nested,
    ReplicateFits,
    warn_of_plain_fits,
)
from eqsolve._batches.template import template_size
from eqsolve._batches.testing import Test
from eqsolve._data.frame import Data, numbers_in
from eqsolve._equations.compiler import forget_if_plain
from eqsolve._errors import (
    DataError,
    changed_since_pickled,
    check_alpha,
    check_choice,
    check_count,
    host_lock,
    warn,
)
from eqsolve._estimators.base import Estimator
from eqsolve._jax.runtime import accelerator_memory, in_float64, on_all_cores, refuse_if_forked
from eqsolve._machine import require_memory
from eqsolve._replicates.checkpoint import Description, digest
from eqsolve._replicates.job import Checksum, are_wanted
from eqsolve._replicates.resuming import Earlier
from eqsolve._replicates.runner import Running, batch_size_for, checked_seed, run_jobs
from eqsolve._replicates.store import Chunk, Store, require_room
from eqsolve._resampling.schemes import Resampling
from eqsolve._results.bootstrap import interval_method
from eqsolve._simulation.editions import faults_in
from eqsolve._simulation.external import External, ExternalFits
from eqsolve._simulation.generators import Compiled, OnHost, Scenario, as_given, generator_for, same_data
from eqsolve._simulation.results import Case, Simulation
from eqsolve._simulation.scenarios import (
    Method,
    Methods,
    Scenarios,
    Truth,
    estimators_for,
    factors_of,
    named_scenarios,
    reads_data,
    shown_name,
    true_values,
)
from eqsolve._types import Groups, Values

if TYPE_CHECKING:
    from distributed import Client


_Method = TypeVar("_Method", Estimator, External)


def full_data(estimator: _Method) -> _Method:
    """For `simulate`: a benchmark estimator that sees the values that `mask` hides from the others."""
    benchmark = copy.copy(estimator)
    benchmark._sees_masked_values = True
    return benchmark


@dataclass
class _Job:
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
                    made[name] = ReplicateFits(each, *arguments, review=self.review, tests=self.tests)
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
        return _chunk_size(self.sharing, self.nested)

    def design(self) -> Description:
        options = {name: fits.options for name, fits in self.fits.items() if isinstance(fits, ReplicateFits)}
        tests = {name: list(fits.tests) for name, fits in self.fits.items() if fits.tests}
        surveys = {
            name: [repr(each.survey), each.domain and str(each.domain)]
            for name, each in options.items()
            if each.survey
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


@in_float64
def simulate(
    generate: Callable[..., object],
    estimators: Methods,
    truth: Truth | Callable[..., Truth] | None,
    *,
    n: int | Sequence[int] | None = None,
    replicates: int,
    seed: int | None = None,
    scenarios: Scenarios | None = None,
    tests: Mapping[str, Test] | None = None,
    alpha: float = 0.05,
    bootstrap: int | None = None,
    interval: str | None = None,
    bootstrap_options: Mapping[str, Groups] | None = None,
    review: bool = True,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
    client: Client | None = None,
) -> Simulation:
    """Fit every estimator to the same `replicates` simulated data sets of `n` subjects.

    Args:
        generate: `generate(key, n)` returns a dict of arrays, NaN (or `mask`ed) where missing. Written in
            JAX, it runs compiled. Written in NumPy or pandas, it gets a NumPy `Generator` for `key`.
        estimators: By name. Give one weights, clusters, a survey or a covariance with `.using(...)`, and wrap
            another package's in `External`. The dict, or any entry, may be a function of a scenario's dict.
        truth: True values by parameter label, or a function of a scenario's dict that returns them. For a
            truth that varies by replicate, the function takes `(scenario, data)`, with nothing masked.
        n: The sample size, or several.
        seed: The same seed gives the same replicates, to rounding, however the work is divided.
        scenarios: Keyword arguments for `generate`, which may include `n`: a list of dicts, a dict of named
            ones, or a `grid`. Scenarios share their random numbers.
        tests: Hypotheses by name, each as for `Fit.wald_test` or else a `ScoreTest`, for `Simulation.tests`.
            Each is tested by every estimator that has its parameters.
        alpha: One minus the level of the intervals and tests.
        bootstrap: The number of resamples in a bootstrap within each replicate. `interval` is its kind of
            interval, as for `Bootstrap.conf_int`, and `bootstrap_options` may hold its `scheme`, `strata` and
            `cluster`.
        review: Count what the checks of each finished fit find: a model's own (`Fit.review`), and the one
            that no standard error rests on few subjects.
        chunk_size, progress, checkpoint, client: As for `Fit.bootstrap`.

    Returns:
        A `Simulation`. A fit that fails is counted with its cause, and stops nothing.

    Raises:
        DataError: If the generator cannot be repeated, or the truth or a test names no estimator's parameter.
    """
    refuse_if_forked()
    forget_if_plain()
    running = Running(chunk_size, progress, checkpoint, client)
    replicates, seed = check_count("replicates", replicates), checked_seed(seed, running)
    check_alpha(alpha)
    nested = None
    if bootstrap is not None:
        for option in bootstrap_options or ():
            check_choice("bootstrap option", option, Resampling._fields)
        nested = Nested(
            check_count("bootstrap", bootstrap, 2),
            None if interval is None else interval_method(interval),
            alpha,
            dict(bootstrap_options or {}),
        )
    study = Study(generate, estimators, truth, tests, alpha, nested, review)
    named = named_scenarios(scenarios, n)
    sizes = {name: check_count("n", settings.get("n")) for name, settings in named.items()}
    sharings = {name: _sharing(size, sizes.values(), replicates) for name, size in sizes.items()}
    cases, store = study.run(named, sharings, replicates, seed, running)
    result = Simulation(
        cases, store, alpha=alpha, seed=seed, is_grid=scenarios is not None or isinstance(n, Iterable)
    )
    if len(failures := result.failures()):
        worst = failures.idxmax()
        warn(
            f"{failures.sum():,} fits failed and are left out of the summary; most often "
            f"({failures.max():,} times) {worst[-2]!r}: {worst[-1]}. See .failures(), and .data(replicate) "
            "to examine one."
        )
    return result


@dataclass(frozen=True)
class Study:
    """What is done to each data set. The arguments are those of `simulate`."""

    generate: Callable[..., object]
    estimators: Methods
    truth: Truth | Callable[..., Truth] | None
    tests: Mapping[str, Test] | None
    alpha: float
    nested: Nested | None
    review: bool

    def __post_init__(self) -> None:
        if not isinstance(self.tests, Mapping | None):
            raise DataError("tests= takes a dict of hypotheses by name, such as {'joint': ['w', 'z']}.")

    def _job(
        self, settings: Scenario, sharing: Sharing, replicates: int, seed: int, running: Running
    ) -> _Job:
        require_memory(
            400 * sharing.n * (running.chunk_size or 1),
            f"Simulating {sharing.n:,} subjects",
            "Use a smaller n or chunk_size.",
            None if running.client else accelerator_memory(),
        )
        size = running.chunk_size or min(
            _chunk_size(sharing, self.nested), 1 << (replicates - 1).bit_length()
        )
        own = {key: value for key, value in settings.items() if key != "n"}
        estimators = estimators_for(self.estimators, settings)
        job = _Job(self.generate, estimators, sharing.n, own, seed, self.nested, sharing, size, self.review)
        job.tests, job.alpha = self.tests, self.alpha
        if callable(self.truth) and reads_data(self.truth):
            job.truth = partial(self.truth, dict(settings))
        job.generator  # noqa: B018 (traced here, where the caller's settings of JAX apply)
        return job

    def _case(self, job: _Job, name: Hashable, settings: Scenario, factors: dict[str, Any]) -> Case:
        if job.truth:
            truth = job.true_values_in(job.first_replicates[0])
        else:
            truth = true_values(self.truth(settings) if callable(self.truth) else self.truth, job.labels)
        tests = {estimator: fits.tests for estimator, fits in job.fits.items()}
        return Case(job.labels, truth, job.data, factors, shown_name(name, settings, factors), tests)

    def run(
        self,
        scenarios: Mapping[Hashable, Scenario],
        sharings: Mapping[Hashable, Sharing],
        replicates: int,
        seed: int,
        running: Running,
    ) -> tuple[dict[Hashable, Case], Store]:
        jobs = {
            name: self._job(each, sharings[name], replicates, seed, running)
            for name, each in scenarios.items()
        }
        on_all_cores([partial(getattr, job, "first_replicates") for job in jobs.values()])
        cases, factors = {}, factors_of(scenarios)

        def trials() -> Iterator[Callable[[], None]]:
            """One for each estimator and pattern of gaps. The first compile while the rest are bound."""
            tried = set()
            for name, job in jobs.items():
                for estimator, fits in job.bound():
                    if (key := (id(job.estimators[estimator]), fits.gaps)) not in tried:
                        tried.add(key)
                        yield partial(job.check_function, fits)
                cases[name] = self._case(job, name, scenarios[name], factors[name])
            numbers = sum(8 * len(labels) for case in cases.values() for labels in case.labels.values())
            require_room(replicates, numbers)

        count = sum(len(job.estimators) for job in jobs.values())
        on_all_cores(trials() if count > 1 else list(trials()))
        every_fits = [fits for job in jobs.values() for fits in job.fits.values()]
        for test in self.tests or ():
            if all(test in fits.unsuited for fits in every_fits):
                raise DataError(f"No estimator can make the test {test!r}. {every_fits[0].unsuited[test]}")
        for caution in dict.fromkeys(each for fits in every_fits for each in fits.cautions):
            warn(caution)
        store = run_jobs(list(jobs.values()), replicates, running, "simulation")
        warn_of_plain_fits(store.tally, replicates * count)
        return cases, store


def _chunk_size(sharing: Sharing, nested: Nested | None) -> int:
    size = data_sets_in_a_chunk(sharing.larger)
    # Each replicate of a chunk holds its resamples at once.
    return (
        min(size, batch_size_for(sharing.n * nested.replicates // 8, least=8, most=1024)) if nested else size
    )


def _sharing(size: int, sizes: Iterable[int], replicates: int) -> Sharing:
    """Similar sample sizes share the compiled code of the largest, if padding costs less than compiling."""
    larger = max(sizes)
    for each in sorted(sizes, reverse=True):
        if each >= size and (larger - each) * replicates > SPARE_NUMBERS // 4:
            larger = each
    return Sharing(size, larger, replicates)

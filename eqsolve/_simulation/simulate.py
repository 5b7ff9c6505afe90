"""Monte Carlo studies: every estimator on every simulated data set of every scenario."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from eqsolve._batches.batch import SPARE_NUMBERS, Sharing, data_sets_in_a_chunk
from eqsolve._batches.data_sets import Generated, reveal
from eqsolve._batches.replicate_fits import (
    BOOTSTRAP_STATISTICS,
    STATISTICS,
    Nested,
    ReplicateFits,
    warn_of_plain_fits,
)
from eqsolve._batches.template import template_size
from eqsolve._data.frame import Data, numbers_in
from eqsolve._equations.compiler import forget_if_plain
from eqsolve._errors import (
    DataError,
    changed_since_pickled,
    check_alpha,
    check_choice,
    check_count,
    host_lock,
    listing,
    unknown,
    warn,
)
from eqsolve._estimators.base import Estimator
from eqsolve._jax.runtime import accelerator_memory, in_float64, on_all_cores, refuse_if_forked
from eqsolve._machine import require_memory
from eqsolve._replicates.checkpoint import Description, digest
from eqsolve._replicates.job import Checksum
from eqsolve._replicates.resuming import Earlier
from eqsolve._replicates.runner import Running, batch_size_for, checked_seed, run_jobs
from eqsolve._replicates.store import Chunk, require_room
from eqsolve._resampling.schemes import Resampling
from eqsolve._results.bootstrap import interval_method
from eqsolve._simulation.editions import faults_in
from eqsolve._simulation.generators import Compiled, OnHost, Scenario, generator_for, same_data
from eqsolve._simulation.results import Case, Simulation
from eqsolve._types import Groups, Values

if TYPE_CHECKING:
    from distributed import Client


_Truth: TypeAlias = Mapping[str, ArrayLike]
_Scenarios: TypeAlias = Mapping[Any, Scenario] | Sequence[Scenario]


def full_data(estimator: Estimator) -> Estimator:
    """For `simulate`: a benchmark estimator that sees the values that `mask` hides from the others."""
    benchmark = copy.copy(estimator)
    benchmark._sees_masked_values = True
    return benchmark


def grid(**values: Sequence[object]) -> dict[str, dict[str, Any]]:
    """For `scenarios=`: every combination of the values, named as in "n=200, slope=0.5"."""
    return _named([dict(zip(values, chosen, strict=True)) for chosen in itertools.product(*values.values())])


def _named(scenarios: Sequence[Scenario]) -> dict[str, dict[str, Any]]:
    named = {", ".join(f"{name}={value}" for name, value in each.items()): dict(each) for each in scenarios}
    if len(named) < len(scenarios):
        raise DataError("Two scenarios are the same. Remove one, or name them in a dict.")
    return named


@dataclass
class _Job:
    generate: Callable[..., object]
    estimators: dict[str, Estimator]
    n: int
    settings: Scenario
    seed: int
    nested: Nested | None
    sharing: Sharing
    batch_size: int
    review: bool
    pickled_data: list[float] | None = None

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
    def fits(self) -> dict[str, ReplicateFits]:
        return dict(self.bound())

    def bound(self) -> Iterator[tuple[str, ReplicateFits]]:
        """Makes `fits`, one at a time."""
        made = {}
        for name, each in self.estimators.items():
            with host_lock:
                made[name] = ReplicateFits(
                    each,
                    self.generator,
                    self.first_replicates,
                    self.sharing,
                    self.nested,
                    review=self.review,
                )
            yield name, made[name]
        vars(self)["fits"] = made

    def check_function(self, fits: ReplicateFits) -> None:
        fits.check_function(self.generator.draw(np.arange(self.batch_size)), self.batch_size)

    def chunk_size(self, replicates: int) -> int:
        return _chunk_size(self.sharing, self.nested)

    def design(self) -> Description:
        options = {name: fits.options for name, fits in self.fits.items()}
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
        chunk: Chunk = {}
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
            failed += [chunk[f"values{number}"][:, row, 0] > 0 for number in numbers]
        return np.any(failed, axis=0)

    def in_edition(self, edition: int) -> Earlier:
        found = [faults_in(edition, fits) for fits in self.fits.values()]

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
        data = Data.copy_of(reveal(self.generator.split(drawn, 0), unmasked))
        return data.frame if len(data.frame.columns) == len(data.names) else data.columns


def _as_json(value: object) -> str:
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    plain = np.asarray(value)
    return repr(plain.tolist()) if plain.dtype.kind in "biufU" else type(value).__name__


@in_float64
def simulate(
    generate: Callable[..., object],
    estimators: Mapping[str, Estimator],
    truth: _Truth | Callable[[dict[str, Any]], _Truth] | None,
    *,
    n: int | Sequence[int] | None = None,
    replicates: int,
    seed: int | None = None,
    scenarios: _Scenarios | None = None,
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
        estimators: By name. Give one weights, clusters, a survey or a covariance with `.using(...)`.
        truth: True values by parameter label, or a function of a scenario's dict that returns them.
        n: The sample size, or several.
        seed: The same seed gives the same replicates, to rounding, however the work is divided.
        scenarios: Keyword arguments for `generate`, which may include `n`: a list of dicts, a dict of named
            ones, or a `grid`. Scenarios share their random numbers.
        alpha: One minus the level of the intervals and tests.
        bootstrap: The number of resamples in a bootstrap within each replicate. `interval` is its kind of
            interval, as for `Bootstrap.conf_int`, and `bootstrap_options` may hold its `scheme`, `strata` and
            `cluster`.
        review: Count what the checks of each finished fit find: a model's own (`Fit.review`), and the one
            that no standard error rests on few subjects.
        chunk_size, progress, checkpoint, client: As for `Fit.bootstrap`.
    """
    refuse_if_forked()
    forget_if_plain()
    running = Running(chunk_size, progress, checkpoint, client)
    replicates, seed = check_count("replicates", replicates), checked_seed(seed, running)
    check_alpha(alpha)
    if (
        not isinstance(estimators, Mapping)
        or not estimators
        or not all(isinstance(e, Estimator) for e in estimators.values())
    ):
        raise DataError(
            "`estimators` must be a dict of estimators, not yet fitted, such as {'glm': models.GLM(...)}."
        )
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
    named = _scenarios(scenarios, n)
    sizes = {name: check_count("n", settings.get("n")) for name, settings in named.items()}
    jobs, cases = [], {}
    for name, settings in named.items():
        size, sharing = sizes[name], _sharing(sizes[name], sizes.values(), replicates)
        require_memory(
            400 * size * (chunk_size or 1),
            f"Simulating {size:,} subjects",
            "Use a smaller n or chunk_size.",
            None if client else accelerator_memory(),
        )
        batch_size = chunk_size or min(_chunk_size(sharing, nested), 1 << (replicates - 1).bit_length())
        own = {key: value for key, value in settings.items() if key != "n"}
        jobs.append(_Job(generate, dict(estimators), size, own, seed, nested, sharing, batch_size, review))
        jobs[-1].generator  # noqa: B018 (traced here, where the caller's settings of JAX apply)
    on_all_cores([partial(getattr, job, "first_replicates") for job in jobs])

    def trials() -> Iterator[Callable[[], None]]:
        """One for each estimator and pattern of gaps. The first compile while the rest are being bound."""
        tried = set()
        for job, (name, settings) in zip(jobs, named.items(), strict=True):
            for estimator, fits in job.bound():
                if (estimator, fits.gaps) not in tried:
                    tried.add((estimator, fits.gaps))
                    yield partial(job.check_function, fits)
            labels = {estimator: fits.labels for estimator, fits in job.fits.items()}
            cases[name] = Case(
                labels, _true_values(truth(settings) if callable(truth) else truth, labels), job.data
            )
        require_room(
            replicates, sum(8 * len(labels) for case in cases.values() for labels in case.labels.values())
        )

    on_all_cores(trials() if len(jobs) * len(estimators) > 1 else list(trials()))
    for caution in dict.fromkeys(
        each for job in jobs for fits in job.fits.values() for each in fits.cautions
    ):
        warn(caution)
    store = run_jobs(jobs, replicates, running, "simulation")
    warn_of_plain_fits(store.tally, replicates * len(jobs) * len(estimators))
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


def _scenarios(scenarios: _Scenarios | None, n: int | Sequence[int] | None) -> dict[Hashable, dict[str, Any]]:
    if scenarios is None:
        scenarios = {"": {}}
    named = scenarios if isinstance(scenarios, Mapping) else _named(scenarios)
    if not named or not all(isinstance(settings, Mapping) for settings in named.values()):
        raise DataError(
            "`scenarios` must hold dicts of arguments for generate. For all combinations, use "
            "eq.grid(a=[...], b=[...])."
        )
    if not isinstance(n, Iterable):
        return {name: {"n": n, **settings} for name, settings in named.items()}
    if any("n" in settings for settings in named.values()):
        raise DataError("The sample sizes are given twice. Give them in n= or in the scenarios.")
    return {
        f"n={size}, {name}" if name else f"n={size}": {"n": size, **each}
        for size in n
        for name, each in named.items()
    }


def _true_values(truth: _Truth | None, labels: dict[str, tuple[str, ...]]) -> dict[str, float]:
    known = list(dict.fromkeys(label for each in labels.values() for label in each))
    if truth is None:
        return dict.fromkeys(known, np.nan)
    if not isinstance(truth, Mapping | pd.Series):
        raise DataError(f"`truth` must map parameter labels to values. The labels are {listing(known, 20)}.")
    values: dict[str, float] = {}
    for name, value in truth.items():
        values |= {
            f"{name}{list(at) if at else ''}": float(np.asarray(value)[at])
            for at in np.ndindex(np.shape(value))
        }
    for label in values:
        if label not in known:
            raise unknown("parameter in truth", label, known)
    for estimator, own in labels.items():
        if not set(own) & set(values):
            raise DataError(f"`truth` has no parameter of {estimator!r}. Add any of: {listing(own, 20)}.")
    return values

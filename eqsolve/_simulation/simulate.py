"""Monte Carlo studies: every estimator on every simulated data set of every scenario."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeVar

from eqsolve._batches.batch import SPARE_NUMBERS, Sharing
from eqsolve._batches.replicate_fits import Nested, warn_of_plain_fits
from eqsolve._batches.testing import Test
from eqsolve._equations.compiler import forget_if_plain
from eqsolve._errors import (
    DataError,
    check_alpha,
    check_choice,
    check_count,
    warn,
)
from eqsolve._estimators.base import Estimator
from eqsolve._jax.runtime import accelerator_memory, in_float64, on_all_cores, refuse_if_forked
from eqsolve._machine import require_memory
from eqsolve._replicates.runner import Running, checked_seed, run_jobs
from eqsolve._replicates.store import Store, require_room
from eqsolve._resampling.schemes import Resampling
from eqsolve._results.bootstrap import interval_method
from eqsolve._simulation.external import External
from eqsolve._simulation.generators import Scenario
from eqsolve._simulation.job import ScenarioJob, chunk_size_for
from eqsolve._simulation.results import Case, Simulation
from eqsolve._simulation.scenarios import (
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
from eqsolve._types import Groups

if TYPE_CHECKING:
    from distributed import Client


_Method = TypeVar("_Method", Estimator, External)


def full_data(estimator: _Method) -> _Method:
    """For `simulate`: let an estimator see the values that `mask` hides, as a benchmark for the others.

    Args:
        estimator: An estimator, or an `External`.

    Returns:
        A copy that is fitted to the data before any masking.

    >>> import eqsolve as eq
    >>> methods = {"full": eq.full_data(eq.models.GLM("y ~ x")), "gaps": eq.models.MissingDataGLM("y ~ x")}
    """
    benchmark = copy.copy(estimator)
    benchmark._sees_masked_values = True
    return benchmark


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
    """Run a simulation study: fit every estimator to the same simulated data sets, and measure how they do.

    Args:
        replicates: The number of data sets in each scenario.
        generate: `generate(key, n)` returns a dict of arrays, NaN (or `mask`ed) where missing. Written in
            JAX, it runs compiled. Written in NumPy or pandas, it gets a NumPy `Generator` for `key`.
        estimators: By name. Give one weights, a survey, a covariance or a kind of interval with
            `.using(...)`, and wrap another package's in `External`. The dict, or any entry, may be a function
            of a scenario's dict.
        truth: True values by parameter label, or a function of a scenario's dict that returns them. For a
            truth that varies by replicate, the function takes `(scenario, data)`, with nothing masked.
        n: The sample size, or several.
        seed: The same seed gives the same replicates, to rounding, however the work is divided.
        scenarios: Keyword arguments for `generate`, which may include `n`: a list of dicts, a dict of named
            ones, or a `grid`. Scenarios share their random numbers.
        tests: Hypotheses by name, each as for `Fit.wald_test` or else a `ScoreTest`, for `Simulation.tests`.
            Each is tested by every estimator that has its parameters.
        alpha: One minus the level of the intervals and tests.
        bootstrap: The number of resamples in a bootstrap within each replicate.
        interval: That bootstrap's kind of interval, as for `Bootstrap.conf_int`.
        bootstrap_options: A dict with its `scheme`, `strata`, `cluster` or `length`.
        review: Count what the checks of each finished fit find: a model's own (`Fit.review`), and the one
            that no standard error rests on few subjects.
        chunk_size, progress, checkpoint, client: As for `Fit.bootstrap`.

    Returns:
        A `Simulation`. A fit that fails is counted with its cause, and stops nothing.

    Raises:
        DataError: If the generator cannot be repeated, or the truth or a test names no estimator's parameter.

    >>> import eqsolve as eq
    >>> def generate(rng, n):
    ...     return {"y": rng.normal(size=n)}
    >>> methods = {"mean": eq.models.GLM("y ~ 1")}
    >>> study = eq.simulate(generate, methods, {"Intercept": 0}, n=100, replicates=20, seed=1)
    >>> list(study.summary().index)
    [('mean', 'Intercept')]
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
    ) -> ScenarioJob:
        require_memory(
            400 * sharing.n * (running.chunk_size or 1),
            f"Simulating {sharing.n:,} subjects",
            "Use a smaller n or chunk_size.",
            None if running.client else accelerator_memory(),
        )
        size = running.chunk_size or min(
            chunk_size_for(sharing, self.nested), 1 << (replicates - 1).bit_length()
        )
        own = {key: value for key, value in settings.items() if key != "n"}
        estimators = estimators_for(self.estimators, settings)
        job = ScenarioJob(
            self.generate, estimators, sharing.n, own, seed, self.nested, sharing, size, self.review
        )
        job.tests, job.alpha = self.tests, self.alpha
        if callable(self.truth) and reads_data(self.truth):
            job.truth = partial(self.truth, dict(settings))
        job.generator  # noqa: B018 (traced here, where the caller's settings of JAX apply)
        return job

    def _case(self, job: ScenarioJob, name: Hashable, settings: Scenario, factors: dict[str, Any]) -> Case:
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


def _sharing(size: int, sizes: Iterable[int], replicates: int) -> Sharing:
    """Similar sample sizes share the compiled code of the largest, if padding costs less than compiling."""
    larger = max(sizes)
    for each in sorted(sizes, reverse=True):
        if each >= size and (larger - each) * replicates > SPARE_NUMBERS // 4:
            larger = each
    return Sharing(size, larger, replicates)

"""`Estimator.fit_each`: many fits of one frame, in batches of similar size, and the rest one at a time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from eqsolve._batches.batch import SPARE_NUMBERS, Sharing, data_sets_in_a_chunk
from eqsolve._batches.fits import STORED_INTERVALS, Fits, Found
from eqsolve._batches.members import Members
from eqsolve._batches.naming import with_named_options
from eqsolve._batches.outcomes import STATISTICS, Outcomes
from eqsolve._batches.replicate_fits import UNLIKE, ReplicateFits, warn_of_plain_fits
from eqsolve._batches.template import template_size
from eqsolve._data.frame import Data, evenly_spaced
from eqsolve._data.layout import widths_for
from eqsolve._errors import DataError, EqsolveError, collected_warnings, host_lock, warn
from eqsolve._formulas.design import Design
from eqsolve._replicates.job import Checksum, are_wanted
from eqsolve._replicates.runner import Running, run_jobs
from eqsolve._replicates.store import Chunk
from eqsolve._results.bootstrap import counted
from eqsolve._results.fit import Fit, Fitter
from eqsolve._solve.fitting import bind, survey_reader
from eqsolve._solve.options import FitOptions
from eqsolve._types import Groups

# Fewer fits than this are quicker one at a time than compiled.
_FEWEST_IN_A_BATCH = 32
_OTHER_EQUATIONS = (
    "the model chooses other equations for one data set than for several together. Give it the strata or "
    "formulas that it now chooses by default"
)


@dataclass(frozen=True)
class PlainFits:
    """Makes the plain fit of any of the `members`."""

    estimator: Fitter
    members: Members
    options: FitOptions

    def arguments(self, number: int) -> tuple[Data, FitOptions]:
        if self.options.survey is None or (rows := self.members.rows(number)) is None:
            return self.members.data(number), self.options
        data = self.members.data(number, all_rows=True)
        domain = np.isin(np.arange(len(data)), rows)
        if self.options.domain is not None:
            domain &= survey_reader(self.estimator, data, self.options).inside
        return data, replace(self.options, domain=domain)

    def __call__(self, number: int) -> Fit:
        return self.estimator._reported_fit(*self.arguments(number))

    def found(self, number: int) -> Found:
        labels: tuple[str, ...] = ()
        untested, outcomes = labels, Outcomes.empty(1, len(STATISTICS), 0)
        proportions = np.zeros(0, bool)
        with host_lock, outcomes.recording(0):
            fit = self(number)
            own = Outcomes.empty(1, len(STATISTICS), len(fit.labels))
            own.take(0, fit, STORED_INTERVALS)
            own.take_source(0, fit, fit.labels)
            labels, untested, outcomes = (
                fit.labels,
                tuple(fit.untested()),
                outcomes._replace(values=own.values, sources=own.sources, inverted=own.inverted),
            )
            proportions = fit._proportions
        return Found(np.array([number]), labels, untested, outcomes, proportions)

    def require_sound(self) -> None:
        """Raise a mistake that is no one data set's, such as an unknown column, and not count it for each."""
        errors: list[DataError] = []
        for everything in False, True:
            self.members.share(everything=everything)
            for number in evenly_spaced(np.arange(len(self.members.keys)), 8):
                try:
                    with collected_warnings():
                        bind(self.estimator, *self.arguments(number))
                    return
                except DataError as error:
                    errors.append(error)
        self.members.share(everything=False)
        if len(set(map(str, errors[len(errors) // 2 :]))) == 1:
            raise errors[-1]


@dataclass
class _Job:
    """Fits the members `numbers`, in any batch. It keeps what it finds, since labels may differ."""

    plain: PlainFits
    numbers: np.ndarray
    batch: ReplicateFits | None = None
    untested: tuple[str, ...] = ()
    reason: str | None = None
    found: list[Found] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)

    def chunk_size(self, replicates: int) -> int:
        return data_sets_in_a_chunk(int(self.plain.members.sizes[self.numbers[0]])) if self.batch else 1

    def checksum(self) -> Checksum:
        raise NotImplementedError

    def run(self, replicates: np.ndarray) -> Chunk:
        numbers, wanted = self.numbers[replicates], are_wanted(replicates)
        alone, reasons = wanted, np.full(len(numbers), self.reason)
        if self.batch:
            outcomes, reasons = self.batch.batched(numbers, replicates, 0)
            for item in np.flatnonzero(wanted).tolist():
                outcomes.warn(item, self.batch.cautions)
            alone = wanted & reasons.astype(bool)
            done = wanted & ~alone
            self.found.append(
                Found(
                    numbers[done],
                    self.batch.labels,
                    self.untested,
                    Outcomes(*(each[done] for each in outcomes)),
                    self.batch.proportions,
                )
            )
        for number, reason in zip(numbers[alone].tolist(), reasons[alone], strict=True):
            self.found.append(found := self.plain.found(number))
            self.reasons += [reason] if reason and found.labels else []
        return {}


def fit_each(
    estimator: Fitter,
    data: Data,
    options: FitOptions,
    by: Groups | None,
    columns: Mapping[str, Sequence[str]] | None,
    running: Running,
) -> Fits:
    data, options = with_named_options(data, options)
    plain = PlainFits(estimator, Members(data, by, columns, drops=options.missing == "drop"), options)
    plain.require_sound()
    sizes = plain.members.sizes
    # A domain's fit reads only its own rows, where a batch would read the whole survey.
    if options.survey is not None and by is not None:
        jobs = [_Job(plain, np.arange(len(sizes)))]
    else:
        order = np.argsort(-sizes, kind="stable")
        classes = np.searchsorted(widths_for(sizes, SPARE_NUMBERS // 8), sizes[order])
        jobs = [job for each in np.unique(classes) for job in _jobs(plain, order[classes == each], running)]
    run_jobs(jobs, [len(job.numbers) for job in jobs], running, "fit_each", "fits")
    warn_of_plain_fits(Counter(reason for job in jobs for reason in job.reasons), len(sizes))
    fits = Fits(estimator, plain.members.keys, [each for job in jobs for each in job.found], plain, options)
    if len(failures := fits.failures):
        warn(f"{failures.sum():,} of the {len(fits):,} fits failed. {counted(failures)} See .problems().")
    if len(warned := fits.warnings):
        warn(f"{warned.sum():,} of the {len(fits):,} fits have a warning. {counted(warned)} See .problems().")
    return fits


def _jobs(plain: PlainFits, numbers: np.ndarray, running: Running) -> list[_Job]:
    """For members of similar size, the largest first."""
    if len(numbers) < _FEWEST_IN_A_BATCH:
        return [_Job(plain, numbers)]
    if (batch := _batch(plain, numbers)) is None:
        return [_Job(plain, numbers, reason=UNLIKE)]
    if batch.why_unbatched:
        return [_Job(plain, numbers, reason=batch.why_unbatched)]
    lacking = _lack_a_level(plain.members, numbers, batch)
    job, rest = _Job(plain, numbers[~lacking], batch), _Job(plain, numbers[lacking], reason=UNLIKE)
    if len(job.numbers) and not _agrees_with_plain_fits(job, running):
        return [_Job(plain, numbers, reason=_OTHER_EQUATIONS)]
    return [each for each in (job, rest) if len(each.numbers)]


def _batch(plain: PlainFits, numbers: np.ndarray) -> ReplicateFits | None:
    """Its template pools several members, or is the largest alone if one of those has a fault."""
    members, size = plain.members, int(plain.members.sizes[numbers[0]])
    estimator = plain.estimator.using(**vars(plain.options))
    for count in template_size(size), 1:
        first = evenly_spaced(numbers, count)
        with suppress(EqsolveError), collected_warnings():
            columns = [members.split(first, item) for item in range(len(first))]
            return ReplicateFits(
                estimator,
                members,
                columns,
                Sharing(size, size, len(numbers)),
                None,
                review=True,
                intervals=STORED_INTERVALS,
            )
    return None


def _lack_a_level(members: Members, numbers: np.ndarray, batch: ReplicateFits) -> np.ndarray:
    """Such a group has other terms, even if a penalty lets the batch solve for the template's."""
    designs = [each for each in batch.pooled.plan.derived if isinstance(each, Design)]
    names = {factor.groups for design in designs for term in design.terms for factor in term}
    lacking = np.zeros(len(numbers), bool)
    for name in () if members.constant else names & set(members.shared.names):
        codes, levels = pd.factorize(members.shared[name])[0], pd.Series(batch.pooled.data[name]).nunique()
        lacking |= [len(set(codes[members.rows(each)].tolist()) - {-1}) != levels for each in numbers]
    return lacking


def _agrees_with_plain_fits(job: _Job, running: Running) -> bool:
    """A model may choose its equations by the look of the data, so the largest and smallest are compared."""
    assert job.batch
    size = running.size_for(job, len(job.numbers))
    numbers = np.resize(evenly_spaced(job.numbers, size), size)
    job.batch.check_function(numbers, size)
    outcomes, reasons = job.batch.batched(numbers, np.arange(size), 0)
    solved = np.flatnonzero(~(reasons.astype(bool) | outcomes.causes.astype(bool)))
    for item in evenly_spaced(solved, 2):
        own = job.plain.found(int(numbers[item]))
        if own.labels != job.batch.labels:
            return False
        job.untested, (expected, found) = (
            own.untested,
            (own.outcomes.values[0, :2], outcomes.values[item, :2]),
        )
        if (np.abs(found - expected) > 1e-4 * expected[1] + 1e-9 * np.abs(expected[0])).any():
            return False
    return True

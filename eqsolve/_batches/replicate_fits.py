"""One estimator applied to chunks of data sets."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from eqsolve._batches.batch import Batch, Intervals, Sharing, batch_for
from eqsolve._batches.compiled_fit import ChunkFits
from eqsolve._batches.data_sets import DataSets, Drawn, Generated
from eqsolve._batches.estimates import BatchedEstimate, UnlikeTemplate, from_arrays
from eqsolve._batches.outcomes import BOOTSTRAP_STATISTICS, STATISTICS, Outcomes
from eqsolve._batches.template import Template
from eqsolve._batches.testing import UNTESTED, Test, Testing
from eqsolve._data.frame import Data
from eqsolve._equations.plan import Kind
from eqsolve._errors import (
    ConvergenceError,
    DataError,
    EqsolveError,
    EquationOrderError,
    LocalTotalError,
    NotSmoothError,
    StandInError,
    collected_warnings,
    host_lock,
    warn,
)
from eqsolve._inference.confidence_sets import IN_PIECES, UNBOUNDED, has_pieces, require_invertible
from eqsolve._inference.covariance import Covariance, check_series
from eqsolve._inference.few_units import CAUSES, is_checked
from eqsolve._inference.hypotheses import limits_of, require_degrees
from eqsolve._inference.inversion import Inverted
from eqsolve._inference.proportions import are_proportions
from eqsolve._inference.small_samples import dependent_units, few_clusters
from eqsolve._jax.recording import Recording
from eqsolve._jax.runtime import on_all_cores
from eqsolve._replicates.checkpoint import digest
from eqsolve._replicates.job import TALLY, Checksum, are_wanted
from eqsolve._replicates.runner import Running
from eqsolve._replicates.store import Chunk
from eqsolve._resampling.refitter import first_messages
from eqsolve._resampling.schemes import Resampling
from eqsolve._resampling.together import run_together
from eqsolve._results.bootstrap import NOT_STUDENTIZED, Bootstrap
from eqsolve._results.bootstrapping import job_for
from eqsolve._results.fit import Fit, Fitter
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.fitting import estimate
from eqsolve._solve.options import Domain

FAULTS_OF_THE_FUNCTION = (NotSmoothError, StandInError, EquationOrderError, LocalTotalError)
UNLIKE = (
    "their levels, gaps or sizes are unlike those of the data sets that the batch was made for. Merge rare "
    "categories, and code each column in one way"
)
UNSETTLED = (
    "the batch's solver did not settle them, as happens far from the start or on a constraint's bound. Give "
    "the estimator a nearer init, or start="
)
# Fewer plain fits than this take no longer than compiling.
MANY_FITS = 100


@dataclass(frozen=True)
class Nested:
    """A bootstrap inside each replicate. An `interval` of None is each bootstrap's usual one."""

    replicates: int
    interval: str | None
    alpha: float
    options: dict[str, Any]


class ReplicateFits:
    """The `first` replicates, pooled, give the structure. The fits run compiled where they can.

    A replicate that the compiled code cannot settle, and any estimator that it cannot express, gets a plain
    fit.
    """

    def __init__(
        self,
        estimator: Fitter,
        data_sets: DataSets,
        first: list[Generated],
        sharing: Sharing,
        nested: Nested | None,
        *,
        review: bool,
        intervals: Intervals,
        tests: Mapping[str, Test] | None = None,
    ) -> None:
        self.estimator, self.nested, self.intervals = estimator, nested, intervals
        self.options = options = estimator._options({})
        ways = options.cluster if isinstance(options.cluster, list | tuple) else [options.cluster]
        columns = (options.weights, options.freq_weights, options.domain, *ways)
        if not all(isinstance(name, str | Domain | None) for name in columns):
            raise DataError(
                "In a simulation, a domain, weights and clusters must be names of generated columns, not "
                "arrays."
            )
        self.reviews = review and estimator.fit_class.review is not Fit.review
        self.borrows = estimator.fit_class.interval_source is not Fit.interval_source
        self.resamples = bool(nested) or options.refits
        if nested and nested.interval == "studentized" and options.survey is not None:
            raise DataError(NOT_STUDENTIZED)
        self.template, self.counts_units = (
            Template(estimator, data_sets, first),
            review and is_checked(options),
        )
        self.pooled = self.template.problem
        # No data set could have these, so they are errors and not failures.
        require_invertible(self.pooled, options, options.interval)
        if options.cov_type == "HAC":
            check_series(self.pooled.sampling, options.lags)
        self.labels = self.pooled.plan.structure.reported.labels
        # What every plain fit would warn of, whatever its data.
        self.cautions = self.pooled.cautions
        unsolved = Estimate(self.pooled, options, self.pooled.plan.initial)
        self.testing, self.proportions = (
            Testing(tests or {}, unsolved),
            are_proportions(unsolved, unsolved.structure.reported),
        )
        self.tests, self.unsuited = self.testing.names, self.testing.unsuited
        decision = batch_for(
            self.template,
            sharing,
            self.testing,
            intervals,
            resamples=self.resamples,
            counts_units=self.counts_units,
            reviews=self.reviews or self.borrows,
        )
        self.batch = decision if isinstance(decision, Batch) else None
        self.why_unbatched = decision if isinstance(decision, str) else None

    @property
    def gaps(self) -> tuple[bool, ...] | None:
        """Which of the columns that the compiled fits read have gaps."""
        return self.batch.encoder.gappy if self.batch else None

    def checksum(self) -> Checksum:
        plan = self.pooled.plan
        report = Recording(plan.structure.reported.function, plan.start).portable_digest
        arrays = [*self.pooled.table.arrays, plan.start, np.array([*plan.fixed.values()])]
        return Checksum([self.pooled.compiler.portable_digest, report], digest(arrays))

    def check_function(self, drawn: Drawn, batch_size: int) -> None:
        """Raise now for faults of the function itself, which would make every replicate quietly wrong."""
        batch, suspect = self.batch, [0]
        if batch:
            program, has_gaps = batch.program(), any(batch.encoder.gappy)
            holds_equations = any(
                b.kind is Kind.EQUATIONS and b.span.start <= at < b.span.stop
                for b in program.blocks
                for at in self.pooled.plan.fixed
            )
            suspect = [0] if program.may_jump or holds_equations or self.pooled.plan.structure.unit else []
            if (has_gaps or program.uses_total) and (found := batch.fit(drawn, batch_size)):
                suspect += np.flatnonzero(found.grows_with_sample & found.clean)[:1].tolist()
                trials = [partial(batch.fit, drawn, batch_size, choice) for choice in (1, 2) if has_gaps]
                for other in on_all_cores(trials):
                    assert other is not None
                    same = np.isclose(
                        found.values[:, :2], other.values[:, :2], rtol=1e-9, atol=0, equal_nan=True
                    )
                    suspect += np.flatnonzero(~same.all(axis=(1, 2)))[:1].tolist()
        pairs = zip(self.pooled.system.program.traced, self.pooled.plan.structure.blocks, strict=True)
        if self.pooled.small_groups or any(each.has_pairs and not block.is_built_in for each, block in pairs):
            suspect.append(0)
        # A score test leaves out the equations of the parameters that it holds, which must be their own.
        is_scored = self.testing.nulls and any(
            b.kind is Kind.EQUATIONS for b in self.pooled.plan.structure.blocks
        )
        for item in dict.fromkeys([*suspect, *([0] if is_scored else [])]):
            with host_lock, collected_warnings():
                try:
                    own = estimate(self.estimator, self._data(drawn, item), self.options)
                    if caution := dependent_units(own):
                        self.cautions.append(caution)
                    for name in self.tests if is_scored else ():
                        self.testing.of_fit(self.estimator._result(own), name)
                except EqsolveError as error:
                    if isinstance(error, FAULTS_OF_THE_FUNCTION):
                        raise

    def run(self, drawn: Drawn, replicates: np.ndarray, seed: int) -> Chunk:
        outcomes, left = self.batched(drawn, replicates, seed)
        alone = {
            item: fit for item in np.flatnonzero(left).tolist() if (fit := self._plain(drawn, item, outcomes))
        }
        if self.resamples:
            self._resample(alone, replicates, seed, outcomes)
        for item, fit in alone.items() if self.counts_units else ():
            outcomes.warn(item, [fit._few_units] if not outcomes.causes[item] and fit._few_units else [])
        left[outcomes.causes.astype(bool)] = None
        chunk = outcomes.chunk() | {TALLY: left}
        if (inverts := self.options.interval != "wald") or self.proportions.any():
            statistics, sources, inverted = (
                each.swapaxes(0, 1)
                for each in (outcomes.values[:, :3], outcomes.sources, outcomes.inverted[:, :2])
            )
            inverted[:, outcomes.causes.astype(bool)] = np.nan
            limits = limits_of(
                statistics, sources, self.intervals.alpha, inverted if inverts else None, self.proportions
            )
            chunk["limits"] = np.stack(limits, axis=1)
        return chunk | {"source": outcomes.sources} if self.borrows else chunk

    def batched(self, drawn: Drawn, replicates: np.ndarray, seed: int) -> tuple[Outcomes, np.ndarray]:
        """What the batch finds, and for each replicate the reason why it still needs a plain fit, or None."""
        wanted, statistics = (
            are_wanted(replicates),
            STATISTICS + BOOTSTRAP_STATISTICS if self.nested else STATISTICS,
        )
        outcomes = Outcomes.empty(len(replicates), len(statistics), len(self.labels), len(self.tests))
        left = np.where(wanted, self.why_unbatched or UNLIKE, np.array(None))
        if not (self.batch and (found := self.batch.fit(drawn, len(replicates)))):
            return outcomes, left
        self._take(self.batch, found, outcomes)
        is_open = wanted & ~found.irregular & ~outcomes.causes.astype(bool)
        left[~found.irregular] = None
        left[is_open & ~found.clean] = UNSETTLED
        if found.inverted:
            left[is_open & _needs_care(found.inverted, self.options.interval)] = UNSETTLED
        outcomes.pvalues[:] = self.batch.pvalues(found)
        left[is_open & found.clean & np.isnan(outcomes.pvalues).any(axis=1)] = UNTESTED
        passes = np.zeros_like(found.clean) if found.passes_screens is None else found.passes_screens
        to_review, fits = ~passes & (self.reviews or self.borrows), {}
        for item in np.flatnonzero(is_open & ~left.astype(bool) & (to_review | self.resamples)).tolist():
            try:
                if fit := self._finish(self.batch, drawn, found, item, outcomes, to_review[item]):
                    fits[item] = fit
            except UnlikeTemplate:
                left[item] = UNLIKE
        self._resample(fits, replicates, seed, outcomes)
        if found.inverted:
            for message, flags in (
                (IN_PIECES, has_pieces(found.inverted)),
                (UNBOUNDED, found.inverted.is_open.any(axis=2)),
            ):
                for item in np.flatnonzero(flags.any(axis=1) & ~left.astype(bool)).tolist():
                    outcomes.warn(item, [message])
        for item in np.flatnonzero(found.few_units).tolist():
            outcomes.warn(item, [CAUSES[found.few_units[item]]])
        return outcomes, left

    def _take(self, batch: Batch, found: ChunkFits, outcomes: Outcomes) -> None:
        outcomes.values[:, : len(STATISTICS)] = found.values
        if found.inverted:
            outcomes.inverted[:, :2], outcomes.inverted[:, 2] = (
                found.inverted.limits.swapaxes(1, 2),
                found.inverted.at_zero,
            )
        for messages, fatal in (outcomes.causes, True), (outcomes.cautions, False):
            messages[:] = first_messages(batch.program(), found.violations, fatal=fatal)
        for item, caution in enumerate(() if found.cautions is None else found.cautions):
            outcomes.warn(item, [caution] if caution else [])
        _, coefficients, clusters = found.sizes
        if clusters is None:
            return
        for item in np.flatnonzero(found.clean).tolist():
            if len(batch.encoder.clusters) == 2 and self.options.cov_type != "jackknife":
                with collected_warnings() as own_messages:
                    covariance = Covariance(found.covariance[item]).without_negative_variances()
                outcomes.values[item, 1] = covariance.errors_of(found.slopes[item])
                outcomes.warn(item, own_messages)
            few = few_clusters(int(clusters[item]), int(coefficients[item]), self.options)
            outcomes.warn(item, [few] if few else [])

    def _data(self, drawn: Drawn, item: int) -> Data:
        return Data.copy_of(self.template.columns(drawn, item))

    def _finish(
        self, batch: Batch, drawn: Drawn, found: ChunkFits, item: int, outcomes: Outcomes, reviews: bool
    ) -> Fit | None:
        """The model's checks of a replicate that the batch has solved. It gives any fit to resample."""
        solved = partial(BatchedEstimate, batch, partial(self._data, drawn, item), found, item)
        own: Estimate = solved(rebuilt=False)
        if reviews:
            caution, passed = outcomes.cautions[item], False
            with suppress(Exception):  # a check that meets the template's plan can fail in any way
                passed = self._passes_review(own, item, outcomes)
            if not passed:
                outcomes.causes[item], outcomes.cautions[item] = None, caution
                self._passes_review(own := solved(rebuilt=True), item, outcomes)
        if outcomes.causes[item] or not self.resamples:
            return None
        if batch.settings.in_full:
            return self.estimator._result(from_arrays(batch, self._data(drawn, item), found, item))
        with host_lock, collected_warnings():
            return self.estimator._result(Estimate(own.problem, own.options, own.theta))

    def _passes_review(self, own: Estimate, item: int, outcomes: Outcomes) -> bool:
        with host_lock, outcomes.recording(item):
            self._by_own_rules(self.estimator._result(own), item, outcomes)
        return not outcomes.causes[item]

    def _by_own_rules(self, fit: Fit, item: int, outcomes: Outcomes) -> None:
        """A model's checks of a fit, and any intervals of its own."""
        if self.reviews:
            fit.review()
        if self.borrows:
            outcomes.take_source(item, fit, self.labels)

    def _plain(self, drawn: Drawn, item: int, outcomes: Outcomes) -> Fit | None:
        """A fit of one replicate as the user would make it, unless that fails."""
        outcomes.causes[item] = outcomes.cautions[item] = None
        with host_lock, outcomes.recording(item):
            fit = self.estimator._result(estimate(self.estimator, self._data(drawn, item), self.options))
            if fit._view.labels != self.labels:
                raise DataError("a category is absent, so the parameters differ")
            require_degrees(fit.df_resid)
            fit._check()
            outcomes.take(item, fit, self.intervals)
            self._by_own_rules(fit, item, outcomes)
        if outcomes.causes[item]:
            return None
        outcomes.pvalues[item] = np.nan
        with host_lock, collected_warnings():
            outcomes.take_tests(item, self.tests, partial(self.testing.of_fit, fit))
        return fit

    def _resample(
        self, fits: Mapping[int, Fit], replicates: np.ndarray, seed: int, outcomes: Outcomes
    ) -> None:
        """The jackknife of each of a chunk's `fits`, and their nested bootstraps, which share a batch."""
        nested, jobs = self.nested, {}
        for item, fit in fits.items():
            with outcomes.recording(item, ConvergenceError):
                if self.options.refits:
                    fit._check_errors()
                    outcomes.values[item, 1] = fit._errors
                if nested:
                    own_seed, resampling = (seed, int(replicates[item]), 1), Resampling(**nested.options)
                    jobs[item] = job_for(fit, nested.replicates, own_seed, resampling)
        if not nested:
            return
        stores = run_together(list(jobs.values()), nested.replicates, len(replicates))
        for (item, job), store in zip(jobs.items(), stores, strict=True):
            with outcomes.recording(item, ConvergenceError):
                boot = Bootstrap(fits[item], job, store, Running(progress=False))
                limits, failed = (
                    boot._limits(nested.alpha, nested.interval),
                    np.full(len(self.labels), boot.failed),
                )
                outcomes.values[item, len(STATISTICS) :] = boot._errors, *limits, failed


def _needs_care(found: Inverted, method: str) -> np.ndarray:
    """For each replicate, whether a search failed, or ended where the careful solver may go on."""
    return (np.isnan(found.limits) | (found.is_open & (method == "profile"))).any(axis=(1, 2))


def warn_of_plain_fits(reasons: Counter[str], total: int) -> None:
    """Say once why a run was slow, if many of its `total` fits were made one at a time."""
    if (count := reasons.total()) >= max(MANY_FITS, total / 50):
        warn(
            f"{count:,} of the {total:,} fits were made one at a time, which is slow but changes no result. "
            f"Most often that was because {reasons.most_common(1)[0][0]}."
        )

"""One estimator applied to chunks of simulated data sets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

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
)
from eqsolve._estimators.base import Estimator
from eqsolve._inference.covariance import Covariance
from eqsolve._inference.few_units import FEW_UNITS, is_checked
from eqsolve._inference.hypotheses import require_degrees
from eqsolve._inference.small_samples import dependent_units, few_clusters
from eqsolve._jax.recording import Recording
from eqsolve._jax.runtime import on_all_cores
from eqsolve._replicates.checkpoint import digest
from eqsolve._replicates.job import Checksum, are_wanted
from eqsolve._replicates.runner import Running
from eqsolve._replicates.store import Chunk, cause_of
from eqsolve._resampling.refitter import first_messages
from eqsolve._resampling.schemes import Resampling
from eqsolve._results.bootstrap import NOT_STUDENTIZED
from eqsolve._results.bootstrapping import resample
from eqsolve._results.fit import Fit
from eqsolve._simulation.batch import Batch, Sharing, batch_for
from eqsolve._simulation.compiled_fit import ChunkFits
from eqsolve._simulation.estimates import BatchedEstimate, UnlikeTemplate, from_arrays
from eqsolve._simulation.generators import Compiled, Drawn, Generated, OnHost, host_lock
from eqsolve._simulation.template import Template
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.fitting import estimate
from eqsolve._solve.options import Domain

# Each replicate's results have these rows, then the others if it is bootstrapped.
STATISTICS = ("estimate", "std_error", "df")
BOOTSTRAP_STATISTICS = ("bootstrap_se", "bootstrap_lower", "bootstrap_upper", "bootstrap_failed")
_FAULTS_OF_THE_FUNCTION = (NotSmoothError, StandInError, EquationOrderError, LocalTotalError)


@dataclass(frozen=True)
class Nested:
    """A bootstrap inside each replicate. An `interval` of None is each bootstrap's usual one."""

    replicates: int
    interval: str | None
    alpha: float
    options: dict[str, Any]


class _Outcomes(NamedTuple):
    """Each replicate's statistics, the cause if it failed, and its first warning.

    `sources` has a row of ones for the parameters that take another fit's interval, and then its statistics.
    """

    values: np.ndarray
    causes: np.ndarray
    cautions: np.ndarray
    sources: np.ndarray

    def warn(self, item: int, messages: Sequence[str]) -> None:
        if messages and not self.cautions[item]:
            self.cautions[item] = cause_of(messages[0])


class ReplicateFits:
    """The `first` replicates, pooled, give the structure. The fits run compiled where they can.

    A replicate that the compiled code cannot settle, and any estimator that it cannot express, gets a plain
    fit.
    """

    def __init__(
        self,
        estimator: Estimator,
        generator: Compiled | OnHost,
        first: list[Generated],
        sharing: Sharing,
        nested: Nested | None,
        *,
        review: bool,
    ) -> None:
        self.estimator, self.generator, self.nested = estimator, generator, nested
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
            Template(estimator, generator, first),
            review and is_checked(options),
        )
        self.pooled = self.template.problem
        self.labels = self.pooled.plan.structure.reported.labels
        # What every plain fit would warn of, whatever its data.
        self.cautions = self.pooled.cautions
        decision = batch_for(self.template, sharing, resamples=self.resamples, counts_units=self.counts_units)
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
        for item in dict.fromkeys(suspect):
            with host_lock, collected_warnings():
                try:
                    if caution := dependent_units(
                        estimate(self.estimator, self._data(drawn, item), self.options)
                    ):
                        self.cautions.append(caution)
                except EqsolveError as error:
                    if isinstance(error, _FAULTS_OF_THE_FUNCTION):
                        raise

    def run(self, drawn: Drawn, replicates: np.ndarray, seed: int) -> Chunk:
        batch_size, wanted = len(replicates), are_wanted(replicates)
        statistics = STATISTICS + BOOTSTRAP_STATISTICS if self.nested else STATISTICS
        values = np.full((batch_size, len(statistics), len(self.labels)), np.nan)
        sources, redo = (
            np.zeros((batch_size, 1 + len(STATISTICS), len(self.labels))),
            np.ones(batch_size, bool),
        )
        outcomes = _Outcomes(values, np.full(batch_size, None), np.full(batch_size, None), sources)
        seeds = [(seed, replicate, 1) for replicate in replicates.tolist()]
        if self.batch and (found := self.batch.fit(drawn, batch_size)):
            self._take(self.batch, found, outcomes)
            redo = found.irregular | (~found.clean & ~outcomes.causes.astype(bool))
            solved = np.flatnonzero(wanted & ~redo & ~outcomes.causes.astype(bool)).tolist()
            for item in solved if self.reviews or self.borrows or self.resamples else ():
                try:
                    self._finish(self.batch, drawn, found, item, seeds[item], outcomes)
                except UnlikeTemplate:
                    redo[item] = True
            for item in np.flatnonzero(found.has_few_units).tolist():
                outcomes.warn(item, [FEW_UNITS])
        for item in np.flatnonzero(redo & wanted).tolist():
            self._plain(drawn, item, seeds[item], outcomes)
        values[outcomes.causes.astype(bool)] = np.nan
        chunk = {"values": values, "cause": outcomes.causes, "warning": outcomes.cautions}
        return chunk | {"source": sources} if self.borrows else chunk

    def _take(self, batch: Batch, found: ChunkFits, outcomes: _Outcomes) -> None:
        outcomes.values[:, : len(STATISTICS)] = found.values
        for messages, fatal in (outcomes.causes, True), (outcomes.cautions, False):
            messages[:] = first_messages(batch.program(), found.violations, fatal=fatal)
        for item, caution in enumerate(() if found.cautions is None else found.cautions):
            outcomes.warn(item, [caution] if caution else [])
        _, coefficients, clusters = found.sizes
        if clusters is None:
            return
        for item in np.flatnonzero(found.clean).tolist():
            if found.covariance is not None and self.options.cov_type != "jackknife":
                with collected_warnings() as own_messages:
                    covariance = Covariance(found.covariance[item]).without_negative_variances()
                outcomes.values[item, 1] = covariance.errors_of(found.slopes[item])
                outcomes.warn(item, own_messages)
            few = few_clusters(int(clusters[item]), int(coefficients[item]), self.options)
            outcomes.warn(item, [few] if few else [])

    def _data(self, drawn: Drawn, item: int) -> Data:
        return Data.copy_of(self.template.columns(drawn, item))

    def _finish(
        self,
        batch: Batch,
        drawn: Drawn,
        found: ChunkFits,
        item: int,
        seed: tuple[int, ...],
        outcomes: _Outcomes,
    ) -> None:
        """The model's checks and the resampling, for a replicate that the batch has solved."""
        solved = partial(BatchedEstimate, batch, partial(self._data, drawn, item), found, item)
        own: Estimate = solved(rebuilt=False)
        if self.reviews or self.borrows:
            caution, passed = outcomes.cautions[item], False
            with suppress(Exception):  # a check that meets the template's plan can fail in any way
                passed = self._passes_review(own, item, outcomes)
            if not passed:
                outcomes.causes[item], outcomes.cautions[item] = None, caution
                self._passes_review(own := solved(rebuilt=True), item, outcomes)
        if self.resamples and not outcomes.causes[item]:
            if batch.settings.in_full:
                own = from_arrays(batch, self._data(drawn, item), found, item)
            else:
                with host_lock, collected_warnings():
                    own = Estimate(own.problem, own.options, own.theta)
            self._resample(self.estimator._result(own), item, seed, outcomes)

    def _passes_review(self, own: Estimate, item: int, outcomes: _Outcomes) -> bool:
        self._guarded(
            partial(self._by_own_rules, self.estimator._result(own), item, outcomes), item, outcomes
        )
        return not outcomes.causes[item]

    def _by_own_rules(self, fit: Fit, item: int, outcomes: _Outcomes) -> None:
        """A model's checks of a fit, and any intervals of its own."""
        if self.reviews:
            fit.review()
        labels, source = fit.interval_source() if self.borrows else ((), None)
        outcomes.sources[item] = 0.0
        for label in labels:
            found = (
                (source.params[label], source.bse[label], source.df_resid or np.inf)
                if source
                else [np.nan] * 3
            )
            outcomes.sources[item, :, self.labels.index(label)] = 1.0, *found

    def _guarded(self, step: Callable[[], None], item: int, outcomes: _Outcomes) -> None:
        """Run code that may be the user's, and count its warning or its error."""
        with host_lock, collected_warnings() as caught:
            try:
                step()
            except EqsolveError as error:
                outcomes.causes[item] = cause_of(str(error))
        outcomes.warn(item, caught)

    def _plain(self, drawn: Drawn, item: int, seed: tuple[int, ...], outcomes: _Outcomes) -> None:
        """A fit of one replicate as the user would make it."""
        outcomes.causes[item] = outcomes.cautions[item] = None
        fits: list[Fit] = []

        def fit_it() -> None:
            fits.append(
                fit := self.estimator._result(estimate(self.estimator, self._data(drawn, item), self.options))
            )
            if fit._view.labels != self.labels:
                raise DataError("a category is absent, so the parameters differ")
            require_degrees(fit.df_resid)
            fit._check()
            degrees = np.full(len(self.labels), fit.df_resid or np.inf)
            outcomes.values[item, : len(STATISTICS)] = fit._linear.values, fit._errors, degrees
            self._by_own_rules(fit, item, outcomes)

        self._guarded(fit_it, item, outcomes)
        if self.resamples and not outcomes.causes[item]:
            self._resample(fits[0], item, seed, outcomes)
        if self.counts_units and not outcomes.causes[item] and fits[0]._few_units:
            outcomes.warn(item, [FEW_UNITS])

    def _resample(self, fit: Fit, item: int, seed: tuple[int, ...], outcomes: _Outcomes) -> None:
        """The jackknife and the nested bootstrap, each of which is a batch of its own."""
        with collected_warnings() as messages:
            try:
                if self.options.refits:
                    fit._check_errors()
                    outcomes.values[item, 1] = fit._errors
                if nested := self.nested:
                    resampling, running = Resampling(**nested.options), Running(progress=False)
                    boot = resample(fit, nested.replicates, seed, resampling, running)
                    limits, failed = (
                        boot._limits(nested.alpha, nested.interval),
                        np.full(len(self.labels), boot.failed),
                    )
                    outcomes.values[item, len(STATISTICS) :] = boot._errors, *limits, failed
            except ConvergenceError as error:
                outcomes.causes[item] = cause_of(str(error))
        outcomes.warn(item, messages)

"""A survey's own resamples: the Rao–Wu bootstrap, the stratified jackknife and supplied replicate weights.

For a total, each has exactly the variance of the design, with its corrections and all its stages.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from eqsolve._data.calibration import UNCALIBRATED, CalibratedDesign
from eqsolve._data.frame import first_of_each
from eqsolve._data.survey_design import ReplicateDesign, Stage, StagedDesign, SurveyDesign
from eqsolve._errors import DataError
from eqsolve._resampling.draws import Draws
from eqsolve._resampling.fragility import rests_on_few
from eqsolve._resampling.refitter import Refitter
from eqsolve._resampling.units import Units
from eqsolve._solve.estimate import Estimate
from eqsolve._types import Array

_ROWS_FOR_A_PARAMETER = 200


class Replication(NamedTuple):
    """`drawn` gives some replicates for the refitter. Each stands for `copies`, and counts `scales` times."""

    refitter: Refitter
    drawn: Callable[[np.ndarray], np.ndarray]
    copies: np.ndarray
    scales: np.ndarray


def _by_last_stage(estimate: Estimate, design: StagedDesign) -> tuple[Refitter, np.ndarray]:
    """A refitter whose units are those of the last stage, and a row of the design for each."""
    # A resample reweights subjects, unless a unit stands for several that it can draw apart.
    reweights = bool((design.stages[0].copies == 1).all())
    # Later stages' units come and go with their clusters, of which their own influence says nothing.
    fragile = True if len(design.stages) > 1 else None
    refitter = Refitter(estimate, None, design.codes(-1), keeps_subjects=reweights, fragile=fragile)
    units = refitter.units
    return refitter, design.rows[first_of_each(units.of_subject, len(units.sizes))]


@dataclass(frozen=True)
class _Recalibrated:
    """From factors for all the sampled rows, to those of a refitter whose units are some `rows`."""

    design: CalibratedDesign
    rows: np.ndarray

    def __call__(self, factors: Array) -> np.ndarray:
        return self.design.recalibrated(np.asarray(factors))[:, self.rows]


def _by_row(estimate: Estimate, design: CalibratedDesign) -> tuple[Refitter, _Recalibrated]:
    """Calibration gives each row a factor of its own, even within a cluster."""
    rows, codes = np.unique(design.rows, return_inverse=True)
    refitter = Refitter(estimate, None, codes, keeps_subjects=True, fragile=True)
    refitter.undrawn = UNCALIBRATED
    return refitter, _Recalibrated(design, rows)


class _RescaledStage(NamedTuple):
    """`unit` has this stage's unit for each of the refitter's, and `spread` the SD of its factor.

    A unit that is `lone` moves against the mean of `among` units, and not against 0.
    """

    draws: Draws
    unit: np.ndarray
    spread: np.ndarray
    lone: np.ndarray | None = None
    among: float = 1.0

    def factors(self, replicates: np.ndarray) -> Array:
        drawn = self.draws(replicates)[:, self.unit] / self.draws.units.sizes[self.unit]
        moves = self.spread * (drawn - 1)
        if self.lone is None:
            return 1 + moves
        against = moves * self.lone[self.unit] / self.among
        once = np.unique(self.unit, return_index=True)[1]
        return (1 + moves - against) / (1 - against) * (1 - against[:, once]).prod(axis=1, keepdims=True)


class RaoWuDraws:
    """What multiplies the weights of the refitter's units, in numbered replicates.

    Each stage draws one unit fewer than a group has. Its factors are drawn towards 1 until they add just that
    group's share of the variance, given how the earlier stages' factors vary. None is ever negative.
    """

    _then: _Recalibrated | None = None

    def __init__(
        self,
        design: StagedDesign,
        rows: np.ndarray,
        seed: tuple[int, ...],
        is_total: bool,
        then: _Recalibrated | None = None,
    ) -> None:
        self._then = then
        self.seed, self.structure, self._stages = seed, design.structure(), []
        mean_square = np.ones(len(rows))
        for number, stage in enumerate(design.stages):
            unit = stage.of_row[rows]
            spread = np.sqrt(stage.share[stage.group[unit]] / mean_square)
            mean_square = mean_square * (1 + spread**2)
            # The whole design is drawn, so that one seed gives every domain the same resamples.
            units = Units(stage.copies, stage.group, stage.of_row, None, True)
            draws = Draws(units, (*seed, number), bayesian=False, rescaled=True, own_stream=True)
            adjusted = design.adjusted if is_total and not number else ()
            self._stages.append(_RescaledStage(draws, unit, spread, *adjusted))

    def __call__(self, replicates: np.ndarray) -> Array:
        factors = functools.reduce(operator.mul, (stage.factors(replicates) for stage in self._stages))
        return self._then(factors) if self._then else factors


def rao_wu(
    estimate: Estimate, design: SurveyDesign, seed: tuple[int, ...], is_total: bool
) -> tuple[Refitter, RaoWuDraws]:
    calibrated = design if isinstance(design, CalibratedDesign) else None
    design = calibrated.sampled if calibrated else design
    if not isinstance(design, StagedDesign):
        raise DataError(
            "A survey with replicate weights names no clusters to resample. The fit's own standard errors "
            "already come from those replicates, so use conf_int()."
        )
    if any((design.shares(stage) > stage.share).any() for stage in design.stages):
        raise DataError(
            'No resample has the variance that lonely="average" asks for. Use lonely="adjust", merge the '
            'strata, or take cov_type="jackknife".'
        )
    if calibrated:
        refitter, recalibrated = _by_row(estimate, calibrated)
        draws = RaoWuDraws(design, design.rows, seed, is_total, recalibrated)
        draws.structure += [calibrated.calibration.totals]
        return refitter, draws
    refitter, rows = _by_last_stage(estimate, design)
    return refitter, RaoWuDraws(design, rows, seed, is_total)


def replication_of(estimate: Estimate, design: SurveyDesign) -> Replication:
    if isinstance(design, CalibratedDesign):
        return _of_calibrated(estimate, design)
    if isinstance(design, ReplicateDesign):
        return _supplied(estimate, design)
    assert isinstance(design, StagedDesign)
    refitter, rows = _by_last_stage(estimate, design)
    return Replication(refitter, *_stratified_jackknife(estimate, design, rows))


def _of_calibrated(estimate: Estimate, design: CalibratedDesign) -> Replication:
    (refitter, recalibrated), sampled = _by_row(estimate, design), design.sampled
    if isinstance(sampled, ReplicateDesign):
        supplied = sampled.replicates() / sampled.weights
        factors, copies, scales = partial(supplied.take, axis=0), np.ones(len(supplied)), sampled.scales
    else:
        assert isinstance(sampled, StagedDesign)
        factors, copies, scales = _stratified_jackknife(estimate, sampled, sampled.rows)
    return Replication(refitter, lambda replicates: recalibrated(factors(replicates)), copies, scales)


def _supplied(estimate: Estimate, design: ReplicateDesign) -> Replication:
    counts = estimate.problem.sampling.counts
    refitter = Refitter(estimate, None, None, keeps_subjects=True, fragile=False)
    units, subjects = refitter.units, counts / design.weights
    # Weights of 0 remove whole clusters at once, so what matters is whether enough rows are left.
    influence = np.asarray(refitter.anchor.influence)
    refitter.fragile = any(
        _are_too_few(influence, units.of_subject, counts, np.flatnonzero((weights > 0) & (counts > 0)))
        for weights in design.replicates()
        if weights.min() <= 0
    )

    def drawn(replicates: np.ndarray) -> np.ndarray:
        found = np.empty((len(replicates), len(units.sizes)))
        for row, replicate in zip(found, replicates, strict=True):
            row[:] = np.bincount(units.of_subject, design.replicates(replicate) * subjects, len(row))
        return found

    return Replication(refitter, drawn, np.ones(len(design.scales)), design.scales)


def _are_too_few(influence: np.ndarray, row_of: np.ndarray, counts: np.ndarray, left: np.ndarray) -> bool:
    """Whether the rows that are `left` may not determine the estimate. If some of them do, all do."""
    some = left[:: max(1, len(left) // (_ROWS_FOR_A_PARAMETER * influence.shape[1]))]
    return rests_on_few(influence[row_of[some]], counts[some])


def _stratified_jackknife(
    estimate: Estimate, design: StagedDesign, rows: np.ndarray
) -> tuple[Any, np.ndarray, np.ndarray]:
    """The fields of a `Replication` after the first, whose factors are for these `rows` of the design."""
    left_out, copies, scales = [], [], []
    for stage in design.stages:
        shares, sampled = design.shares(stage), stage.sampled
        units, alike = _distinct_units(stage, design.rows, shares > 0)
        is_adjusted = stage is design.stages[0] and design.survey.lonely == "adjust"
        among = design.adjusted[1] if is_adjusted and estimate.grows_with_sample else np.inf
        left_out += [
            partial(_without, stage, sampled, stage.of_row[rows], among, each) for each in units.tolist()
        ]
        copies.append(alike)
        scales.append(alike * (shares * (1 - 1 / sampled))[stage.group[units]])
    return (
        lambda replicates: np.array([left_out[each]() for each in replicates]),
        np.concatenate(copies),
        np.concatenate(scales),
    )


def _distinct_units(stage: Stage, rows: np.ndarray, varies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The units to leave out, and how many give each refit. A group's empty units all give the same."""
    used, matters = stage.units_among(rows), (varies & stage.groups_among(rows))[stage.group]
    keys = np.where(used, np.arange(len(used)), -1 - stage.group)[matters]
    _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
    return np.flatnonzero(matters)[first], np.bincount(kind, stage.copies[matters])


def _without(stage: Stage, sampled: np.ndarray, units: np.ndarray, among: float, unit: int) -> np.ndarray:
    """The factors of `units` when one copy of `unit` is left out, and its group makes up for it.

    A lone unit moves against the mean of `among` units.
    """
    group = stage.group[unit]
    factors = np.where(stage.group[units] == group, sampled[group] / (sampled[group] - 1), 1.0)
    factors = factors * (1 - (units == unit) / stage.copies[unit])
    return factors - (factors[stage.group[units] == group][0] - 1) / among if stage.lonely[group] else factors

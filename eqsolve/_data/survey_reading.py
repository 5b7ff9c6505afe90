"""Reads and checks a survey's columns, on all the rows that were given."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eqsolve._data.calibration import calibrated
from eqsolve._data.columns import describe_cell
from eqsolve._data.frame import (
    ROUNDING,
    Data,
    GapError,
    describe_rows,
    first_of_each,
    group_codes,
    made_whole,
    numbers_in,
)
from eqsolve._data.sampling import Sampling, per_row, read_weights
from eqsolve._data.survey import Survey
from eqsolve._data.survey_design import ReplicateDesign, Stage, StagedDesign, SurveyDesign
from eqsolve._errors import DataError, listing, warn
from eqsolve._types import PerRow


@contextmanager
def _whole_sample() -> Iterator[None]:
    """Dropping a row for a gap in the design would change the design, so `missing="drop"` must not see it."""
    try:
        yield
    except GapError as error:
        raise DataError(
            f"{str(error).partition(', and it must be known')[0]}. A survey's design and domain must be "
            "known for every row, even one that is dropped for other gaps. Fill it in, or remove the rows "
            "that are no part of the sample."
        ) from None


class SurveyReader:
    """`inside` marks the rows that are in the domain, which may have a `name`, and have a weight.

    `survey` is already a design when a fit is repeated on its own rows.
    """

    def __init__(
        self,
        survey: Survey | SurveyDesign,
        domain: PerRow | None,
        name: str | None,
        data: Data,
        freq_weights: PerRow | None,
    ) -> None:
        self._survey, self._data, self._freq_weights = survey, data, freq_weights
        self._domain = name
        self._designs: dict[Hashable, SurveyDesign] = {}
        with _whole_sample():
            self._weights = (
                read_weights(data, survey.weights, "weights")
                if isinstance(survey, Survey)
                else survey.weights
            )
            if len(self._weights) != len(data):
                raise DataError(
                    f"The data has {len(data):,} rows, but the fit's design has {len(self._weights):,} in "
                    "use. Give refit the rows of fit.data, or fit the new sample with estimator.fit."
                )
            self.inside = self._weights > 0
            if domain is not None:
                self.inside &= _read_domain(data, domain, name)

    def design(self, unit: Hashable = None) -> SurveyDesign:
        """The survey's design. Without clusters, it samples the estimator's `unit`, or else the rows."""
        if unit not in self._designs:
            with _whole_sample():
                design = self._read(unit)
                if isinstance(self._survey, Survey) and self._survey.population:
                    design = calibrated(design, self._data, self._subjects(unit))
                self._designs[unit] = design
        return self._designs[unit]

    def _subjects(self, unit: Hashable) -> np.ndarray:
        """The number in each row. A unit counts once, in its first record."""
        sampling = Sampling.read(self._data, None, self._freq_weights, [])
        if unit is not None:
            sampling = sampling.in_units(group_codes([self._data[unit]])[0], self._data, unit)
        return sampling.counts

    def _read(self, unit: Hashable) -> SurveyDesign:
        survey, data, rows = self._survey, self._data, np.arange(len(self._data))
        if isinstance(survey, SurveyDesign):
            return replace(survey, domain=self._domain or survey.domain)
        if survey.replicate_weights:
            replicates = _read_replicates(data, survey.replicate_weights, self._weights)
            scales = _scales(survey, len(replicates))
            counted = replicates if scales.all() else replicates[scales > 0]
            return ReplicateDesign(survey, self._weights, rows, self._domain, counted, scales[scales > 0])
        counts = Sampling.read(data, None, self._freq_weights, []).counts
        found = _read_stages(survey, data, counts, unit)
        weights = self._weights
        if survey.fpc and not survey.weights:
            if not found.chances.all():
                raise DataError(
                    "Without weights=, the weights come from fpc=, which then needs a finite population size "
                    "at every stage. Give the others, or name the weights."
                )
            weights = 1 / found.chances
        return StagedDesign(survey, weights, rows, self._domain, found.stages, found.sizes)


def _read_domain(data: Data, domain: PerRow, name: str | None) -> np.ndarray:
    numbers = numbers_in(per_row(data, domain, "the domain"), "domain", data.index)
    name = "domain=" if name is None else f"domain={name!r}"
    if numbers is None or ((numbers != 0) & (numbers != 1)).any():
        raise DataError(
            f"{name} must be true or false (or 1 or 0) in every row. Write a condition, such as 'sex == 2'."
        )
    if not numbers.any():
        raise DataError(f"The domain is empty: {name} is false in every row. Check its condition.")
    return numbers == 1


class _Stages(NamedTuple):
    """`chances` are the products of each row's sampling fractions."""

    stages: tuple[Stage, ...]
    sizes: tuple[int, ...]
    chances: np.ndarray


class _Groups(NamedTuple):
    """For messages: the groups of a stage are the cells of `columns`, and each has one of `rows`."""

    data: Data
    columns: tuple[str, ...]
    rows: np.ndarray

    def named(self, chosen: np.ndarray) -> str:
        if not self.columns:
            return "the sample"
        return listing(
            [f"[{describe_cell(self.data.frame, self.columns, row)}]" for row in self.rows[chosen]]
        )


def _read_stages(survey: Survey, data: Data, counts: np.ndarray, unit: Hashable) -> _Stages:
    # A row that counts nobody is not in the sample. It is never in use, so any code will do for it.
    present = np.flatnonzero(counts > 0)
    position = np.maximum(np.cumsum(counts > 0) - 1, 0)

    def codes_of(name: Hashable, role: str) -> np.ndarray:
        return group_codes([per_row(data, name if isinstance(name, str) else data[name], role)])[0][present]

    outer = (survey.strata,) if survey.strata else ()
    parents = group_codes([codes_of(survey.strata, "the strata")])[0] if outer else 0 * present
    labels = [codes_of(name, "the clusters") for name in survey.ids or ()]
    labels = labels or [present if unit is None else codes_of(unit, "the unit")]
    stages, sizes, chances = [], [], np.ones(len(present))
    for number, own in enumerate(labels):
        units, count = group_codes([parents, own])
        first, leaders = first_of_each(units, count), first_of_each(parents, int(parents.max()) + 1)
        copies = np.ones(count) if survey.ids else counts[present[first]]
        sizes.append(int(copies.sum()))
        sampled = np.bincount(parents[first], copies)
        groups = _Groups(data, (*outer, *(survey.ids or ())[:number]), present[leaders])
        fractions = np.zeros(len(sampled))
        if survey.fpc and number < len(survey.fpc):
            fractions = sampled / _population(survey.fpc[number], groups, present, parents, sampled)
        if chances.any():
            share = chances[leaders] * (1 - fractions)
            stage = Stage(units[position], parents[first], copies, share, (sampled == 1) & (share > 0))
            stages.append(_with_remedy(stage, survey, groups, number))
        parents, chances = units, chances * fractions[parents]
    return _Stages(tuple(stages), tuple(sizes), chances[position])


def _population(
    name: str, groups: _Groups, present: np.ndarray, of_row: np.ndarray, sampled: np.ndarray
) -> np.ndarray:
    """The number of units from which each group's were drawn."""
    numbers = numbers_in(per_row(groups.data, name, "the population size"), name, groups.data.index)
    if numbers is None:
        raise DataError(f"fpc={name!r} must hold population sizes, not labels. Convert it, or name another.")
    numbers = made_whole(numbers)
    sizes = numbers[groups.rows]
    if (varies := np.bincount(of_row, ~np.isclose(numbers[present], sizes[of_row], ROUNDING, 0)) > 0).any():
        raise DataError(
            f"The population size {name!r} varies within {groups.named(varies)}. It is the number of units "
            "that could have been drawn there, so give all those rows the same one, or correct strata= and "
            "ids=."
        )
    if (small := sizes < sampled).any():
        raise DataError(
            f"The population size {name!r} is below the sample's in {groups.named(small)}: "
            f"{sizes[small][0]:g}, where {sampled[small][0]:,.0f} were drawn. fpc= takes numbers of units in "
            "the population, not sampling fractions. If whole clusters were drawn, name them in ids=."
        )
    return sizes


def _with_remedy(stage: Stage, survey: Survey, groups: _Groups, number: int) -> Stage:
    """The stage, with the survey's choice applied to the groups that have one unit."""
    if not stage.lonely.any():
        return stage
    unit = "cluster" if survey.ids else "subject"
    if number == 0 and len(stage.group) == 1:
        raise DataError(f"The survey has a single {unit}, which gives no variance. Check ids= and the data.")
    if survey.lonely == "fail":
        place = f", from which stage {number + 1} drew one" if number else ""
        raise DataError(
            f"A stratum with one {unit} has no estimate of its variance: see {groups.named(stage.lonely)}"
            f"{place}. Merge it with a similar one, or choose Survey(lonely=...): "
            '"certainty" or "remove" gives it no variance, "adjust" measures it from the overall mean, which '
            'is conservative, and "average" gives it the mean variance of the others. If the data is a '
            "subset, pass all the rows and use domain=."
        )
    # After the first stage, a lone unit is the mean of all those in its cluster.
    if survey.lonely != "adjust" or number:
        return stage._replace(share=stage.share * ~stage.lonely)
    # Beside an empty unit, a lone one adds its squared total: to the sandwich, and to any resampling.
    partners = np.flatnonzero(stage.lonely)
    return stage._replace(
        group=np.append(stage.group, partners), copies=np.append(stage.copies, np.ones(len(partners)))
    )


def _read_replicates(data: Data, names: Sequence[str], weights: np.ndarray) -> np.ndarray:
    """One set of weights in each row. A column may be a matrix that holds several."""
    parts = []
    for name in names:
        if (numbers := numbers_in(data[name], name, data.index)) is None:
            raise DataError(f"The replicate weight {name!r} must hold numbers. Convert it, or name another.")
        parts.append(part := numbers.reshape(len(data), -1).T)
        if not np.isfinite(part).all():
            raise DataError(
                f"The replicate weight {name!r} is missing or infinite in "
                f"{describe_rows(data.index, ~np.isfinite(part).all(axis=0))}. Fill it in, with 0 where a "
                "replicate leaves a row out."
            )
        if not weights.all() and (stray := (weights == 0) & part.any(axis=0)).any():
            raise DataError(
                f"The replicate weight {name!r} is not 0 in {describe_rows(data.index, stray)}, where the "
                "sampling weight is. Check that they belong together, or set both to 0 there."
            )
    replicates = np.concatenate(parts, dtype=float)
    if len(replicates) < 2:
        raise DataError("replicate_weights= needs at least two columns. List the names of them all.")
    _check_each_replicate(replicates, np.repeat(names, list(map(len, parts))), weights)
    typical = replicates.mean(axis=0)
    are_factors = 2 * np.abs(typical - (weights > 0)).sum() < np.abs(typical - weights).sum()
    if are_factors or not weights.sum() / 2 <= typical.sum() <= 2 * weights.sum():
        warn(
            f"The replicate weights do not look like the sampling weights: they average {typical.mean():.4g} "
            f"and {weights.mean():.4g}, or differ row by row. Each must be a whole set of weights, so "
            "multiply any factors by the sampling weights, and name those in weights=."
        )
    return replicates


def _check_each_replicate(replicates: np.ndarray, names: np.ndarray, weights: np.ndarray) -> None:
    """A pattern of names can also match a flag or an identifier, which alone can swamp the variance."""
    used = weights > 0
    is_flag = np.ptp(replicates[:, used], axis=1) == 0
    if np.ptp(weights[used]) and 0 < (is_flag := is_flag & replicates.any(axis=1)).sum() < len(names) / 2:
        raise DataError(
            f"The replicate weight {listing(list(map(repr, names[is_flag].tolist())))} is the same in every "
            "row, though the sampling weights vary, so it is a flag rather than a set of weights. Leave it "
            "out of replicate_weights=."
        )
    gaps = np.abs(np.log(np.maximum(replicates.sum(axis=1), 1e-300) / np.median(replicates.sum(axis=1))))
    if (is_odd := gaps > max(np.log(2), 20 * np.median(gaps))).any():
        warn(
            f"The replicate weight {listing(list(map(repr, names[is_odd].tolist())))} adds up to a total far "
            "from the other replicates', so it decides much of the variance. If it is a flag or an "
            "identifier, leave it out of replicate_weights=."
        )


def _scales(survey: Survey, count: int) -> np.ndarray:
    rscales = np.asarray(1.0 if survey.rscales is None else survey.rscales, float)
    if rscales.ndim and len(rscales) != count:
        raise DataError(f"rscales= has {len(rscales):,} entries for {count:,} replicates. Give one for each.")
    return (survey.scale or 1.0) * rscales * np.ones(count)

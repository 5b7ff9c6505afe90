"""Weights calibrated to population totals (Deville and Särndal, 1992), and the variance that follows.

A weight is multiplied by exp(x'λ) when raking, or by 1 + x'λ if linear, where x has a row's indicators and
numbers and λ makes the weighted totals of x the population's. One complete cross-classification gives
post-stratification either way.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqsolve._data.columns import describe_cell, show_level
from eqsolve._data.frame import Data, numbers_in
from eqsolve._data.sampling import per_row
from eqsolve._data.survey_design import Deviations, SurveyDesign
from eqsolve._errors import DataError, listing
from eqsolve._jax.arrays import sum_by

_TOLERANCE, _AGREEMENT, _MOST_STEPS = 1e-11, 1e-7, 100
UNCALIBRATED = "the weights cannot be calibrated, as when a category has nobody left"


class _Margin(NamedTuple):
    """One entry of `population`: each row's category or number, and the totals with their labels."""

    name: str
    values: np.ndarray
    totals: np.ndarray
    labels: list[str]
    is_numeric: bool


@dataclass(frozen=True, eq=False)
class Calibration:
    """`terms` has x for each distinct kind of row, in units of its spread, and `totals` are in the same."""

    terms: np.ndarray
    kind_of_row: np.ndarray
    totals: np.ndarray
    rakes: bool

    def factors(self, weights: np.ndarray) -> np.ndarray:
        """What multiplies each of several sets of weights. It is NaN for a set that cannot be calibrated."""
        terms, sums = (
            self.terms,
            np.array([np.bincount(self.kind_of_row, each, len(self.terms)) for each in weights]),
        )
        allowed = _TOLERANCE * (np.abs(sums) @ np.abs(terms) + np.abs(self.totals))
        factors = np.ones_like(sums)
        with np.errstate(all="ignore"):
            for _ in range(_MOST_STEPS):
                gaps = self.totals - (sums * factors) @ terms
                is_solved = (np.abs(gaps) <= allowed).all(axis=1)
                if not len(going := np.flatnonzero(~is_solved & np.isfinite(gaps).all(axis=1))):
                    break
                slopes = sums[going] * (factors[going] if self.rakes else 1.0)
                inverses = np.linalg.pinv((terms.T * slopes[:, None]) @ terms, 1e-13, hermitian=True)
                moves = (inverses @ gaps[going, :, None])[..., 0] @ terms.T * (sums[going] != 0)
                # No weight changes by more than a factor of e² in one step.
                longest = np.maximum(np.abs(moves).max(axis=1, keepdims=True) / 2, 1.0)
                factors[going] = (
                    factors[going] * np.exp(moves / longest) if self.rakes else factors[going] + moves
                )
        return np.where(is_solved[:, None], factors, np.nan)[:, self.kind_of_row]


@dataclass(frozen=True, eq=False)
class CalibratedDesign(SurveyDesign):
    """`all_weights` are calibrated. `drawn` is the design as it was sampled, with all its rows in use.

    Each row counts for so many `subjects` in the totals.
    """

    drawn: SurveyDesign
    subjects: np.ndarray
    calibration: Calibration

    @cached_property
    def _in_use(self) -> SurveyDesign:
        return self.drawn.take(self.rows)

    @cached_property
    def sampled(self) -> SurveyDesign:
        """The rows that have a weight, all of which the variance and the resamples involve."""
        return self.drawn.take(np.flatnonzero(self.drawn.all_weights > 0))

    @property
    def clusters(self) -> np.ndarray | None:
        return self._in_use.clusters

    @property
    def fractions(self) -> np.ndarray:
        return self._in_use.fractions

    def _own_degrees(self) -> int:
        return self._in_use.degrees

    def labels(self) -> Iterator[np.ndarray]:
        return self._in_use.labels()

    def structure(self) -> list[np.ndarray]:
        return [*self.drawn.structure(), self.all_weights, self.calibration.totals]

    def deviations(self, values: np.ndarray) -> Deviations:
        """The totals have no variance, so only the residuals from a regression on x count.

        As in R, that regression has the weights from before the calibration.
        """
        terms, kinds = self.calibration.terms, self.calibration.kind_of_row
        before, after = self.drawn.all_weights, self.all_weights
        squares = (terms.T * np.bincount(kinds, before * self.subjects, len(terms))) @ terms
        by_kind = sum_by(values * (before[self.rows] / self.weights)[:, None], kinds[self.rows], len(terms))
        fitted = terms @ (np.linalg.pinv(squares, 1e-13, hermitian=True) @ (terms.T @ by_kind))
        residuals = sum_by(values, self.rows, len(after)) - fitted[kinds] * (after * self.subjects)[:, None]
        return self.sampled.deviations(residuals[self.sampled.rows])

    def recalibrated(self, factors: np.ndarray) -> np.ndarray:
        """Turn resamples' factors for the `sampled` weights into factors for the calibrated ones."""
        weights = np.zeros((len(factors), len(self.all_weights)))
        weights[:, self.sampled.rows] = factors * self.sampled.weights
        weights *= self.calibration.factors(weights * self.subjects)
        return weights / np.where(self.all_weights > 0, self.all_weights, 1.0)

    def _facts(self) -> list[str]:
        names = ", ".join(_name_of(key) for key in self.survey.population or ())
        return [*self.drawn._facts(), f"calibrated to {names} ({self.survey.calibration})"]


def calibrated(design: SurveyDesign, data: Data, subjects: np.ndarray) -> CalibratedDesign:
    """`design` has all the rows of `data`."""
    survey, weights = design.survey, design.all_weights * subjects
    margins = [_margin(key, totals, data, weights) for key, totals in (survey.population or {}).items()]
    _require_one_population(margins)
    kinds, kind_of_row = np.unique(np.array([each.values for each in margins]), axis=1, return_inverse=True)
    terms = np.hstack(
        [
            values[:, None] if each.is_numeric else 1.0 * (values[:, None] == np.arange(len(each.totals)))
            for each, values in zip(margins, kinds, strict=True)
        ]
    )
    totals, sums = np.concatenate([each.totals for each in margins]), np.bincount(kind_of_row, weights)
    scale = np.sqrt(sums @ terms**2 / sums.sum())
    scale = np.where(scale > 0, scale, 1.0)
    totals = _consistent(terms[sums > 0] / scale, totals / scale, margins)
    calibration = Calibration(terms / scale, kind_of_row, totals, survey.calibration == "raking")
    factors = calibration.factors(weights[None])[0]
    names = listing([each.name for each in margins])
    if np.isnan(factors).any():
        raise DataError(
            f"The population totals of {names} are out of reach: no positive weights for this sample give "
            "them all. Check their units, and that a mean lies within the sample's range; or merge thin "
            "categories."
        )
    if (is_negative := (factors <= 0) & (weights > 0)).any():
        raise DataError(
            f"The population totals of {names} are out of reach of linear calibration, which gives "
            f'{is_negative.sum():,} rows a weight of 0 or less. Use calibration="raking", or merge '
            "categories."
        )
    return CalibratedDesign(
        survey, design.all_weights * factors, design.rows, design.domain, design, subjects, calibration
    )


def _name_of(key: Any) -> str:
    return key if isinstance(key, str) else " by ".join(key)


def _margin(key: Any, totals: Any, data: Data, weights: np.ndarray) -> _Margin:
    name, names = _name_of(key), [key] if isinstance(key, str) else list(key)
    columns = [per_row(data, each, "a variable of the calibration") for each in names]
    if not isinstance(totals, Mapping):
        if (numbers := numbers_in(columns[0], name, data.index)) is None or not np.isfinite(numbers).all():
            raise DataError(
                f"population= has one total for {name!r}, which must then be a column of finite numbers. For "
                "categories, give a dict with the count of each."
            )
        return _Margin(name, numbers.astype(float), np.array([totals]), [name], True)
    levels = [_as_text(level, len(names), name) for level in totals]
    if len(set(levels)) < len(levels):
        raise DataError(f"population= has a category of {name!r} twice. Give each one count.")
    codes, seen = pd.factorize(pd.MultiIndex.from_arrays([np.asarray(each) for each in columns]))
    place = {level: at for at, level in enumerate(levels)}
    values = np.array([place.get(tuple(map(show_level, level)), -1) for level in seen])[codes]
    counts = np.array(list(totals.values()), float)
    if (is_stray := (weights > 0) & (np.append(counts, 0.0)[values] == 0)).any():
        raise DataError(
            f"The sample has {describe_cell(data.frame, names, int(np.argmax(is_stray)))}, for which "
            "population= has no count above 0. Give it one, or recode it. The categories there are "
            f"{listing(list(totals), 20)}."
        )
    labels = [", ".join(map("=".join, zip(names, level, strict=True))) for level in levels]
    if (is_empty := (counts > 0) & (np.bincount(values.clip(0), weights, len(counts)) == 0)).any():
        raise DataError(
            "A category of the population is empty in the sample: "
            f"{listing(np.array(labels)[is_empty].tolist())}. No weight can stand for it, so merge it with a "
            "similar one, in the data and in population=."
        )
    return _Margin(name, values.astype(float), counts, labels, False)


def _as_text(level: Hashable, count: int, name: str) -> tuple[str, ...]:
    """A category is matched by its text, so that 1, 1.0 and "1" are the same."""
    parts = level if isinstance(level, tuple) else (level,)
    if len(parts) != count:
        raise DataError(f"Each category of {name!r} in population= needs {count} value(s), not {level!r}.")
    return tuple(map(show_level, parts))


def _require_one_population(margins: list[_Margin]) -> None:
    sizes = {each.name: each.totals.sum() for each in margins if not each.is_numeric}
    if sizes and np.ptp(list(sizes.values())) > _AGREEMENT * max(sizes.values()):
        raise DataError(
            "The margins disagree on the size of the population: "
            f"{listing([f'{size:,.10g} by {name}' for name, size in sizes.items()], 10)}. If that is only "
            "rounding, scale each to one size."
        )


def _consistent(terms: np.ndarray, totals: np.ndarray, margins: list[_Margin]) -> np.ndarray:
    """The totals, less the rounding by which they break an identity among the terms. More is an error."""
    nearest = terms.T @ np.linalg.lstsq(terms.T, totals, rcond=1e-10)[0]
    if (is_off := np.abs(nearest - totals) > 10 * _AGREEMENT * np.abs(totals).max()).any():
        labels = np.array([label for each in margins for label in each.labels])
        raise DataError(
            f"The margins disagree on {listing(labels[is_off].tolist(), 8)}: in the sample some of these add "
            "up to others, and their population totals do not. Correct them, or leave out the coarser margin."
        )
    return nearest

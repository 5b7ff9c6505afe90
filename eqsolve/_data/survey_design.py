"""A survey's design as read from the data: another way to add up the influence function.

A design always describes the whole sample. A domain, or rows dropped for their gaps, only change which of its
rows are in use.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from eqsolve._data.survey import Survey
from eqsolve._errors import DataError
from eqsolve._jax.arrays import namespace, sum_by

# A squared length, relative to a replicate's own, below which it adds no direction to the others.
_DEPENDENT = 1e-10


class Deviations(NamedTuple):
    """The variance is the sum of the squares of `values`, each taken `copies` times."""

    values: np.ndarray
    copies: np.ndarray


@dataclass(frozen=True, eq=False)
class SurveyDesign(ABC):
    """`all_weights` are those of the whole sample, and `rows` the positions in it of the rows in use.

    `domain` is the name of the domain's column, for the summary.
    """

    survey: Survey
    all_weights: np.ndarray
    rows: np.ndarray
    domain: str | None

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, rows=self.rows[rows])

    @property
    def weights(self) -> np.ndarray:
        return self.all_weights[self.rows]

    @property
    def clusters(self) -> np.ndarray | None:
        """The first stage's cluster of each row in use, if the design knows them."""
        return None

    @property
    def fractions(self) -> np.ndarray:
        """The sampling fraction of each row in use, as far as the variance is corrected for it."""
        return np.zeros(len(self.rows))

    @cached_property
    def degrees(self) -> int:
        """Of freedom, among the rows in use."""
        return self._own_degrees() if self.survey.df is None else self.survey.df

    @abstractmethod
    def _own_degrees(self) -> int: ...

    @abstractmethod
    def deviations(self, values: np.ndarray) -> Deviations:
        """For the variance of the total of `values`, which are already weighted."""

    @abstractmethod
    def labels(self) -> Iterator[np.ndarray]:
        """Values for the rows in use, on which all the records of one subject must agree."""

    @abstractmethod
    def structure(self) -> list[np.ndarray]:
        """Arrays that are equal if two designs add up the same values in the same way."""

    @abstractmethod
    def _facts(self) -> list[str]: ...

    def is_like(self, other: SurveyDesign) -> bool:
        mine, theirs = self.structure(), other.structure()
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))

    def describe(self) -> str:
        survey = self.survey
        weights = f"weights {survey.weights}" if survey.weights else "equal weights"
        if survey.fpc and not survey.weights:
            weights = "weights from the population sizes"
        facts = [weights, *self._facts(), f"{self.degrees:,} degrees of freedom"]
        text = f"Survey design: {'; '.join(facts)}."
        if (used := len(np.unique(self.rows))) < len(self.all_weights) or self.domain:
            domain = f" Domain {self.domain}:" if self.domain else ""
            text += f"{domain} {used:,} of the design's {len(self.all_weights):,} rows are in use."
        return text


class Stage(NamedTuple):
    """One stage of sampling, which drew units from groups: strata, or the units of the stage before.

    `of_row` has each row's unit, `group` each unit's group, and `copies` how many alike a unit stands for.
    A group's `share` multiplies its variance: 1 − f, times the sampling fractions of the earlier stages.
    `lonely` marks the groups that had one unit out of several.
    """

    of_row: np.ndarray
    group: np.ndarray
    copies: np.ndarray
    share: np.ndarray
    lonely: np.ndarray

    @property
    def sampled(self) -> np.ndarray:
        return np.bincount(self.group, self.copies)

    def units_among(self, rows: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_row[rows], minlength=len(self.group)) > 0

    def groups_among(self, rows: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, self.units_among(rows)) > 0


@dataclass(frozen=True, eq=False)
class StagedDesign(SurveyDesign):
    """`stages` are those that add to the variance. `sizes` counts the units of every stage."""

    stages: tuple[Stage, ...]
    sizes: tuple[int, ...]

    def codes(self, stage: int) -> np.ndarray:
        """The unit of each row in use, numbered from 0 without gaps."""
        return np.unique(self.stages[stage].of_row[self.rows], return_inverse=True)[1]

    @property
    def clusters(self) -> np.ndarray | None:
        return self.codes(0) if self.survey.ids else None

    def shares(self, stage: Stage) -> np.ndarray:
        """Each group's share, with the others standing in for lonely ones if that was asked for."""
        if self.survey.lonely != "average":
            return stage.share
        used = stage.groups_among(self.rows)
        if not (others := (used & ~stage.lonely).sum()):
            raise DataError(
                'Every stratum in use has one cluster, so lonely="average" has nothing to average. Use '
                'lonely="adjust", or merge strata.'
            )
        return stage.share * (used.sum() / others)

    def _own_degrees(self) -> int:
        first = self.stages[0]
        return int(first.copies @ first.units_among(self.rows) - first.groups_among(self.rows).sum())

    @cached_property
    def adjusted(self) -> tuple[np.ndarray, float]:
        """The first stage's units that `lonely="adjust"` measures from the mean, and how many that is over.

        As in R, only the strata in use count.
        """
        first = self.stages[0]
        units = first.groups_among(self.rows)[first.group] & (
            np.arange(len(first.group)) <= first.of_row.max()
        )
        return units & first.lonely[first.group] & (self.survey.lonely == "adjust"), float(
            first.copies @ units
        )

    def deviations(self, values: np.ndarray) -> Deviations:
        found = []
        for stage in self.stages:
            totals, sampled = sum_by(values, stage.of_row[self.rows], len(stage.group)), stage.sampled
            if stage is self.stages[0] and self.survey.lonely == "adjust":
                lone, count = self.adjusted
                totals = totals - lone[:, None] * totals.sum(axis=0) / count
            means = sum_by(totals, stage.group, len(sampled)) / sampled[:, None]
            factors = np.sqrt(self.shares(stage) * sampled / np.maximum(sampled - 1, 1))
            found.append((totals / stage.copies[:, None] - means[stage.group]) * factors[stage.group, None])
        copies = np.concatenate([stage.copies for stage in self.stages])
        return Deviations(namespace(values).concatenate(found), copies)

    @property
    def fractions(self) -> np.ndarray:
        if not self.survey.fpc:
            return super().fractions
        # Subscripts within subscripts would take mypy minutes.
        counted = [stage.share[stage.group][stage.of_row][self.rows] for stage in self.stages]
        total: np.ndarray = np.sum(counted, axis=0)
        return 1 - total

    def labels(self) -> Iterator[np.ndarray]:
        return (stage.of_row[self.rows] for stage in self.stages)

    def structure(self) -> list[np.ndarray]:
        averages = self.survey.lonely == "average"
        return [part for each in self.stages for part in each._replace(lonely=each.lonely & averages)]

    def _facts(self) -> list[str]:
        survey, strata = self.survey, len(self.stages[0].share)
        facts = (
            [f"{strata:,} {'strata' if strata > 1 else 'stratum'} ({survey.strata})"] if survey.strata else []
        )
        if survey.ids:
            counts = [
                f"{size:,} clusters ({name})" for size, name in zip(self.sizes, survey.ids, strict=True)
            ]
            facts.append(", then ".join(counts))
        else:
            facts.append(f"{self.sizes[0]:,} units sampled singly")
        facts.append(f"population sizes {', '.join(survey.fpc)}" if survey.fpc else "with replacement")
        if lonely := sum(int(stage.lonely.sum()) for stage in self.stages):
            facts.append(f"lonely={survey.lonely!r} for {lonely:,} with one cluster")
        return facts


@dataclass(frozen=True, eq=False)
class ReplicateDesign(SurveyDesign):
    """Each row of `all_replicates` is a set of weights, whose squared deviation counts `scales` times."""

    all_replicates: np.ndarray
    scales: np.ndarray

    def replicates(self, chosen: int | slice = np.s_[:]) -> np.ndarray:
        """The weights of one, or of all, for the rows in use."""
        weights = self.all_replicates[chosen]
        return weights if self._is_whole else weights.take(self.rows, axis=-1)

    @cached_property
    def _is_whole(self) -> bool:
        return np.array_equal(self.rows, np.arange(len(self.all_weights)))

    def _own_degrees(self) -> int:
        count = len(self.scales)
        # Replicates that are independent on some of the rows are so on all.
        some = self.rows[:: max(1, len(self.rows) // (16 * count))]
        is_full = _rank(self.all_replicates.take(some, axis=1)) == count
        return (count if is_full else _rank(self.replicates())) - 1

    def deviations(self, values: np.ndarray) -> Deviations:
        totals = self.replicates() @ (values / self.weights[:, None])
        centre = values.sum(axis=0) if self.survey.mse else totals.mean(axis=0)
        return Deviations((totals - centre) * np.sqrt(self.scales)[:, None], np.ones(len(totals)))

    def labels(self) -> Iterator[np.ndarray]:
        return iter(self.replicates())

    def structure(self) -> list[np.ndarray]:
        return [self.all_weights, self.all_replicates, self.scales, np.array(self.survey.mse)]

    def _facts(self) -> list[str]:
        least, most = self.scales.min(), self.scales.max()
        scale = f"scale {least:.4g}" if least == most else f"scales {least:.4g} to {most:.4g}"
        centre = "the estimate" if self.survey.mse else "their mean"
        return [f"{len(self.scales):,} replicate weights with {scale}, measured from {centre}"]


def _rank(weights: np.ndarray) -> int:
    products = weights @ weights.T
    lengths = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1.0))
    return int((np.linalg.eigvalsh(products / np.outer(lengths, lengths)) > _DEPENDENT).sum())

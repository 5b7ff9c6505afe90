"""A survey in a simulation. The batch sees only its weights, and each design adds up the influence."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from eqsolve._batches.compiled_fit import ChunkFits
from eqsolve._data.frame import Data, group_codes
from eqsolve._data.sampling import Sampling
from eqsolve._data.survey_design import SurveyDesign
from eqsolve._errors import DataError, collected_warnings
from eqsolve._formulas.parsing import ADDED
from eqsolve._inference.hypotheses import require_degrees
from eqsolve._inference.small_samples import residual_degrees
from eqsolve._inference.survey_warnings import models_selection, survey_warning
from eqsolve._solve.fitting import Planner, survey_reader
from eqsolve._solve.options import FitOptions
from eqsolve._solve.problem import Problem

WEIGHTS = f"{ADDED}weight in the survey's domain"

_Columns = Mapping[str, ArrayLike]
_Found = TypeVar("_Found")


class Sampled(NamedTuple):
    """One data set's `design`, or None if it needs a plain fit; and its weights, 0 outside the domain."""

    design: SurveyDesign | None
    weights: np.ndarray


def _where_possible(read: Callable[[Data], _Found], parts: Sequence[_Columns]) -> list[_Found | None]:
    """A fault in some of the first data sets is their failure. In all of them, it is the user's to mend."""
    found: list[_Found | None] = []
    errors = []
    for part in parts:
        try:
            found.append(read(Data.copy_of(part)))
        except DataError as error:
            found.append(None)
            errors.append(error)
    if len(errors) == len(parts):
        raise errors[0]
    return found


def as_weighted(
    estimator: Planner, options: FitOptions, parts: Sequence[_Columns]
) -> tuple[FitOptions, list[_Columns]]:
    """Options and data sets for the template, which once pooled is no sample of the design."""
    inside = _where_possible(lambda data: survey_reader(estimator, data, options).inside, parts)
    weighted: list[_Columns] = [
        {**part, WEIGHTS: np.zeros(len(Data.copy_of(part))) if rows is None else 1.0 * rows}
        for part, rows in zip(parts, inside, strict=True)
    ]
    return replace(options, survey=None, domain=None, weights=WEIGHTS, cov_type="HC0", use_t=False), weighted


@dataclass(frozen=True)
class Surveyed:
    estimator: Planner
    options: FitOptions
    unit: Hashable
    has_selection: bool
    is_descriptive: bool

    @classmethod
    def of(
        cls, estimator: Planner, options: FitOptions, pooled: Problem, parts: Sequence[_Columns]
    ) -> Surveyed:
        unit = pooled.plan.structure.unit
        surveyed = cls(
            estimator,
            options,
            unit and unit.name,
            models_selection(pooled),
            pooled.plan.structure.blocks[-1].is_descriptive,
        )
        with collected_warnings():
            _where_possible(surveyed.read, parts)
        return surveyed

    def read(self, data: Data) -> Sampled:
        reader = survey_reader(self.estimator, data, self.options)
        design = reader.design(self.unit)
        if self.unit is not None:
            ones = np.ones(len(data))
            Sampling(ones, ones, design=design).in_units(group_codes([data[self.unit]])[0], data, self.unit)
        return Sampled(design, design.weights * reader.inside)

    def sampled(self, columns: _Columns) -> Sampled:
        """A plain fit is left to report any error or warning."""
        data = Data.copy_of(columns)
        try:
            with collected_warnings() as messages:
                found = self.read(data)
        except DataError:
            return Sampled(None, np.ones(len(data)))
        return found._replace(design=None) if messages else found

    def finished(
        self, found: ChunkFits, samples: Sequence[Sampled], origins: Sequence[np.ndarray] | None
    ) -> ChunkFits:
        """Add each design's errors and degrees of freedom. `origins` has the rows before any split."""
        found, cautions = found._replace(values=found.values.copy()), np.full(len(samples), None)
        if is_tested := found.covariance is not None:
            # The covariance becomes that of the reported parameters themselves.
            identities = np.tile(np.eye(found.values.shape[2]), (len(samples), 1, 1))
            found = found._replace(covariance=0 * identities, slopes=identities)
        for item, (whole, _) in enumerate(samples):
            found.irregular[item] |= whole is None
            if whole is None or found.irregular[item] or not found.clean[item]:
                continue
            rows = np.flatnonzero(found.in_use[item])
            design = whole.take(rows if origins is None else origins[item][rows])
            df = None
            if self.options.uses_t:
                df = residual_degrees(
                    design.degrees, int(found.sizes.coefficients[item]), self.is_descriptive
                )
            try:
                require_degrees(df)
                deviations, copies = design.deviations(found.influence[item, rows])
            except DataError:
                found.irregular[item] = True
                continue
            found.values[item, 1], found.values[item, 2] = np.sqrt(copies @ deviations**2), df or np.inf
            if is_tested:
                found.covariance[item] = (deviations.T * copies) @ deviations
            cautions[item] = survey_warning(design, df, self.has_selection)
        return found._replace(cautions=cautions)

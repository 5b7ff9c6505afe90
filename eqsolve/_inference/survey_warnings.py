"""Where a survey's variance is not to be trusted, for single fits and compiled replicates alike."""

from __future__ import annotations

from typing import TYPE_CHECKING

from eqsolve._inference.hypotheses import NO_DEGREES
from eqsolve._solve.problem import Problem

if TYPE_CHECKING:
    from eqsolve._data.survey_design import SurveyDesign

# The share of a variance that a population correction may wrongly remove without a warning.
_SMALL_FRACTION = 0.05


def models_selection(problem: Problem) -> bool:
    """Whether the estimator makes up for missing values or weights its subjects, beyond the design."""
    sources = (source for read in problem.table.reads for source in read.sources)
    return problem.plan.structure.has_estimated_weights or any(
        problem.sources.gaps(source).any() for source in sources
    )


def survey_warning(design: SurveyDesign, df_resid: int | None, has_selection: bool) -> str | None:
    if df_resid is not None and df_resid < 1:
        return NO_DEGREES
    squares = design.weights**2
    if has_selection and (fraction := squares @ design.fractions / squares.sum()) > _SMALL_FRACTION:
        return (
            "The population correction also shrinks the variance that comes from missing values or estimated "
            f"weights. A census would still have that part, and it is about {fraction:.0%} too small here. "
            "Leave fpc= out for standard errors that are conservative."
        )
    return None

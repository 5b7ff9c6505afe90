"""`Ordinal`: its arguments, its outcome's order and its result. The equations are in `proportional_odds`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq
from eqsolve.models._common.arguments import outcome_of
from eqsolve.models._regression.glm_fit import ProbabilitiesFit
from eqsolve.models._regression.proportional_odds import ProportionalOdds, cut_labels

_NUMBERS = ("integer", "floating", "mixed-integer-float", "boolean")


def level_list(levels: Sequence[Hashable] | None) -> list[Hashable] | None:
    if isinstance(levels, str | set | frozenset) or not (levels is None or np.iterable(levels)):
        raise eq.DataError("levels= takes a list of the outcome's values, from lowest to highest.")
    return None if levels is None else list(levels)


def ordered_outcome(
    design: eq.Design, data: pd.DataFrame, levels: list[Hashable] | None, role: str | None = "the outcome"
) -> eq.Categories:
    """The outcome coded 0, 1, ... in an order that the user has stated, without levels that nobody has."""
    name = outcome_of(design)
    found = eq.Categories(name, data, role=role)
    if levels is not None:
        found = eq.Categories(name, data, levels=_in_order(found, levels), role=role)
    elif not _has_order(data[name], found.levels):
        raise eq.DataError(
            f"The outcome {name!r} has no stated order: its values are {_some(found.labels)}. List them "
            "from lowest to highest in levels=, or recode it as integers or an ordered categorical."
        )
    if len(found.levels) < 2:
        raise eq.DataError(
            f"The outcome {name!r} must take at least two values, but it takes {len(found.levels)}. Check "
            "the column, and any filter on the rows."
        )
    return found


def _has_order(values: pd.Series, levels: Sequence[Any]) -> bool:
    if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered:
        return True
    if levels and pd.api.types.infer_dtype(levels) not in _NUMBERS:
        return False
    if any(level % 1 for level in levels):
        raise eq.DataError(
            f"The outcome {values.name!r} has fractional values, so it looks like a measurement. Use GLM; "
            "or, if they are grades, list them in levels= or convert it to an ordered categorical."
        )
    return list(levels) == sorted(levels)


def _in_order(found: eq.Categories, levels: list[Hashable]) -> list[Hashable]:
    """The values present, in the order of `levels`, which may spell numbers as text as the shell does."""
    positions = []
    for value, label in zip(found.levels, found.labels, strict=True):
        matches = [at for at, level in enumerate(levels) if level == value or str(level) == label]
        if len(matches) != 1:
            raise eq.DataError(
                f"levels= must list each value of {found.variables[0]!r} once, but it has {label!r} "
                f"{len(matches)} times. The values are {_some(found.labels)}."
            )
        positions += matches
    return [found.levels[at] for at in np.argsort(positions)]


def _some(labels: Sequence[str]) -> str:
    return ", ".join(labels if len(labels) <= 10 else [*labels[:10], "..."])


class OrdinalFit(ProbabilitiesFit):
    """The result of a proportional odds model. `predict` gives the probability of each level."""

    def effect_scale(self) -> str:
        """The odds are those of a higher rather than a lower level, at any cut-point."""
        return "log odds"

    def slope_labels(self) -> Sequence[str]:
        cuts = cut_labels(self._outcome())
        return [label for label in self.labels if label not in cuts]

    def notes(self) -> Sequence[str | pd.DataFrame]:
        outcome = self._outcome()
        name = outcome.variables[0]
        convention = (
            f"Levels of {name}: {' < '.join(outcome.labels)}. logit P({name} <= j) = cut_j - x'b, so a "
            "positive coefficient favours higher levels."
        )
        return [convention, *super().notes()]


class Ordinal(eq.Model):
    """The proportional odds model, logit P(Y ≤ j) = cut_j − x'β, by maximum likelihood.

    Signs and labels are those of R's `polr`: a positive coefficient favours higher levels, and the
    cut-point between levels 1 and 2 is "1|2". The cut-points take the place of an intercept.

    Args:
        formula: Such as "y ~ x + C(group)". The outcome holds integers or is an ordered categorical.
        levels: The outcome's values from lowest to highest, for text or to override its own order.

    Raises:
        DataError: When it is fitted, if the outcome's levels have no known order.

    >>> import eqsolve as eq
    >>> fit = eq.models.Ordinal("stage ~ local_unfavorable").fit(eq.datasets.wilms())
    >>> list(fit.params.index)
    ['local_unfavorable', '1|2', '2|3', '3|4']
    """

    fit_class = OrdinalFit

    def __init__(self, formula: str, *, levels: Sequence[Hashable] | None = None) -> None:
        self.formula, self.levels = formula, level_list(levels)

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        design = eq.Design(self.formula, data, role="a covariate")
        outcome = ordered_outcome(design, data, self.levels)
        odds = ProportionalOdds.of(design, outcome)
        return odds.likelihood(odds.loglik, {"X": design, "y": outcome})

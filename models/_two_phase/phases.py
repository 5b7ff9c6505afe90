"""The roles of a model's variables, what a method needs of the selection, and what it then gets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Flag, auto
from typing import Any

import pandas as pd

import eqsolve as eq
from eqsolve.models._two_phase.columns import KnownByLevel
from eqsolve.models._two_phase.selection import Selection, Source, selection_model
from eqsolve.models._two_phase.weighting import Weighting


@dataclass(frozen=True)
class Variables:
    """The roles of a model's variables in one data set.

    `phase_one` is the always-observed outcome or its surrogate, `validated` marks the records that have all
    the incomplete variables, and `complete` names the formula's other covariates.
    """

    phase_one: eq.Categories
    validated: eq.CompleteCases
    complete: tuple[str, ...]

    @property
    def incomplete(self) -> tuple[str, ...]:
        return self.validated.variables


class Needs(Flag):
    """What a method reads of the selection, and what it assumes of the strata."""

    NOTHING = 0
    OWN_RATE = auto()
    RATES_AT_EVERY_LEVEL = auto()
    STRATA = auto()
    # Within each stratum.
    CONSTANT_RATES = auto()
    CONSTANT_COVARIATES = auto()
    # It takes continuous variables: in a default selection model, and where it needs strata, in a regression.
    WORKING_MODELS = auto()

    RATES_AND_STRATA = RATES_AT_EVERY_LEVEL | STRATA
    RATES_BY_STRATUM = RATES_AND_STRATA | CONSTANT_RATES
    HOMOGENEOUS_STRATA = RATES_BY_STRATUM | CONSTANT_COVARIATES


@dataclass(frozen=True)
class Phases:
    """The derived columns "phase_one", "validated" and, if needed, "V"; and the selection probabilities.

    `working` names the continuous variables that vary within strata, for a working regression to allow for.
    """

    columns: dict[str, Any]
    selection: Selection
    working: tuple[str, ...] = ()

    def stacked(self, *parts: eq.Estimator, report: Sequence[str], coupled: bool = False) -> eq.Estimator:
        """The parts, after the selection model if there is one."""
        if self.selection.source is Source.LOGISTIC_MODEL:
            parts = (selection_model(self.columns["selection_terms"], self.columns["validated"]), *parts)
        return eq.stack(*parts, report=report, coupled=coupled)

    def weighting(self, data: pd.DataFrame) -> Weighting:
        """The same selection probabilities, as `TwoPhase` takes them."""
        columns, source = self.columns, self.selection.source
        if source is Source.CELL_FREQUENCIES:
            names = (*columns["phase_one"].variables, *columns["V"].variables)
            return Weighting(columns["validated"], eq.Cells(names, data.astype({names[0]: "category"})))
        if source is Source.KNOWN_BY_LEVEL:
            known = [columns[f"known_{level}"] for level in range(self.selection.levels)]
            rates = KnownByLevel(columns["phase_one"], known)
        else:
            rates = columns["known_0" if source is Source.KNOWN else "selection_terms"]
        return Weighting(columns["validated"], eq.Cells([], data), rates)

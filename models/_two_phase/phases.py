"""The roles of a model's variables, what a method needs of the selection, and what it then gets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Flag, auto
from typing import Any

import pandas as pd

import eqsolve as eq
from eqsolve.models._two_phase.selection import Selection, Source, selection_loglik


@dataclass(frozen=True)
class Variables:
    """The roles of a model's variables in one data set.

    `phase_one` is the always-observed outcome or its surrogate, `incomplete` the variables with gaps, and
    `complete` the formula's other covariates.
    """

    phase_one: eq.Categories
    incomplete: tuple[str, ...]
    complete: tuple[str, ...]


class Needs(Flag):
    """What a method reads of the selection, and what it assumes of the strata."""

    NOTHING = 0
    OWN_RATE = auto()
    RATES_AT_EVERY_LEVEL = auto()
    STRATA = auto()
    # Within each stratum.
    CONSTANT_RATES = auto()
    CONSTANT_COVARIATES = auto()

    RATES_AND_STRATA = RATES_AT_EVERY_LEVEL | STRATA
    RATES_BY_STRATUM = RATES_AND_STRATA | CONSTANT_RATES
    HOMOGENEOUS_STRATA = RATES_BY_STRATUM | CONSTANT_COVARIATES


@dataclass(frozen=True)
class Phases:
    """The derived columns "phase_one", "validated" and, if needed, "V"; and the selection probabilities."""

    columns: dict[str, Any]
    selection: Selection

    def stacked(self, *parts: eq.Estimator, report: Sequence[str]) -> eq.Estimator:
        """The parts, after the selection model if there is one."""
        if self.selection.source is not Source.LOGISTIC_MODEL:
            return eq.stack(*parts, report=report)
        labels = [f"selection[{label}]" for label in self.columns["selection_terms"].labels]
        model = eq.Likelihood(selection_loglik, {"selection": pd.Series(0.0, labels)}, columns=self.columns)
        return eq.stack(model, *parts, report=report)

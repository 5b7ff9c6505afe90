"""What the models for data missing at random share: their arguments, strata and selection probabilities."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd

import eqsolve as eq
from eqsolve.models._common.arguments import Names, names_in
from eqsolve.models._two_phase.columns import AtEachLevel, SelectionTerms, Validated, is_formula
from eqsolve.models._two_phase.fit import TwoPhaseFit
from eqsolve.models._two_phase.phases import Needs, Phases, Variables
from eqsolve.models._two_phase.selection import Selection, Source


class TwoPhaseModel(eq.Model):
    """A model whose incomplete variables are missing at random given an outcome and a stratum."""

    fit_class: ClassVar[type[eq.Fit]] = TwoPhaseFit
    method: str

    def __init__(
        self, formula: str, surrogates: Names, strata: Names | None, selection: Names | None
    ) -> None:
        self.formula, self.surrogates = formula, names_in(surrogates)
        self.strata = None if strata is None else names_in(strata)
        if not (selection is None or all(isinstance(name, str) for name in names_in(selection))):
            raise eq.DataError(
                "selection= takes a formula such as '~ y + w', or names of columns of known probabilities."
            )
        self.selection = selection

    @abstractmethod
    def _variables(self, data: pd.DataFrame) -> Variables: ...

    def _notes(self, data: pd.DataFrame) -> list[str]:
        return []

    def _stratum_names(self, variables: Variables) -> list[str]:
        names = [*self.surrogates, *variables.complete] if self.strata is None else self.strata
        # Cells are always crossed with the outcome, so naming it changes nothing.
        return [name for name in dict.fromkeys(names) if name not in variables.phase_one.variables]

    def _phases(self, data: pd.DataFrame, variables: Variables, *, needs: Needs, remedy: str) -> Phases:
        """The columns and the selection that a method needs.

        `remedy` ends the error for a variable that cannot define strata.
        """
        chosen = Validated(variables.incomplete)
        columns: dict[str, Any] = {"phase_one": variables.phase_one, "validated": chosen}
        levels, names = len(variables.phase_one.levels), self._stratum_names(variables)
        # An unknown name is an error even if this method does not read it.
        for name in (*self.surrogates, *names):
            eq.Categories(name, data.iloc[:1])
        if not needs:
            return Phases(columns, Selection(Source.CELL_FREQUENCIES, levels))
        if not chosen.values(data).any():
            raise eq.DataError(
                f"No record has all of {', '.join(variables.incomplete)}. Remove a variable from the formula."
            )
        at_levels = Needs.RATES_AT_EVERY_LEVEL in needs
        source = self._add_selection(columns, data, variables, at_levels=at_levels)
        known_by_cell = source is Source.KNOWN and at_levels
        if source is Source.CELL_FREQUENCIES or Needs.STRATA in needs or known_by_cell:
            if self.strata is None:
                unnamed = [name for name in variables.complete if name not in self.surrogates]
                eq.Cells(unnamed, data, strict=True, remedy=remedy)
            columns["V"] = eq.Cells(names, data, remedy=remedy)
            cells = columns["V"].values(data)
            constant = list(variables.complete) if Needs.CONSTANT_COVARIATES in needs else []
            if Needs.CONSTANT_RATES in needs and source is Source.LOGISTIC_MODEL:
                constant += columns["selection_terms"].variables
            elif Needs.CONSTANT_RATES in needs and source is Source.KNOWN_BY_LEVEL:
                constant += names_in(self.selection)
            for name in constant:
                if name not in variables.phase_one.variables and _varies(data[name], [cells]):
                    raise eq.DataError(
                        f"Method {self.method!r} needs {name!r} to be constant within strata. Add it to "
                        f"strata=. {remedy}"
                    )
            if known_by_cell and _varies(data[self.selection], [cells, variables.phase_one.values(data)]):
                raise eq.DataError(
                    f"The known probabilities {self.selection!r} vary within cells of the outcome and "
                    "strata, so their values at the other outcomes are unknown. Give selection= one column "
                    "for each level of the outcome."
                )
        return Phases(columns, Selection(source, levels))

    def _add_selection(
        self, columns: dict[str, Any], data: pd.DataFrame, variables: Variables, *, at_levels: bool
    ) -> Source:
        if self.selection is None:
            return Source.CELL_FREQUENCIES
        chosen = columns["validated"].values(data) == 1
        if is_formula(self.selection, data):
            columns["selection_terms"] = SelectionTerms(self.selection, data, chosen)
            if at_levels:
                columns["selection_at_levels"] = AtEachLevel(columns["selection_terms"], variables.phase_one)
            return Source.LOGISTIC_MODEL
        names, levels = names_in(self.selection), variables.phase_one.labels
        if not isinstance(self.selection, str) and len(names) != len(levels):
            raise eq.DataError(
                "selection= must name one column, or one for each outcome level in order: "
                f"{', '.join(levels)}."
            )
        own = 0 if len(names) == 1 else variables.phase_one.values(data)
        for level, name in enumerate(names):
            columns[f"known_{level}"] = eq.Numeric(name, data, role="a selection probability")
            rates = columns[f"known_{level}"].values(data)
            invalid = (rates < 0) | (rates > 1) | ((own == level) & (rates == 1 - chosen))
            if invalid.any():
                raise eq.DataError(
                    f"The selection probability {name!r} is {rates[invalid][0]:g} in row "
                    f"{data.index[invalid][0]}. It must lie between 0 and 1, above 0 for a validated record "
                    "and below 1 for any other. Pass probabilities, not weights."
                )
        return Source.KNOWN if len(names) == 1 else Source.KNOWN_BY_LEVEL


def _varies(values: pd.Series, keys: list[np.ndarray]) -> bool:
    by_cell = values.reset_index(drop=True).groupby(keys)
    if values.dtype.kind == "f":
        # Probabilities computed row by row may differ in their last bits.
        return bool((by_cell.max() - by_cell.min() > 1e-12 * values.abs().max()).any())
    return bool(by_cell.nunique().max() > 1)

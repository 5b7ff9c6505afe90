"""What the models for data missing at random share: their arguments, strata and selection probabilities."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import pandas as pd

import eqsolve as eq
from eqsolve.models._common.arguments import Names, names_in, outcome_of
from eqsolve.models._two_phase.columns import AtEachLevel, SelectionTerms, is_formula, present, varies
from eqsolve.models._two_phase.fit import TwoPhaseFit
from eqsolve.models._two_phase.phases import Needs, Phases, Variables
from eqsolve.models._two_phase.selection import Selection, Source
from eqsolve.models._two_phase.terms import default_selection, is_discrete


class TwoPhaseModel(eq.Model):
    """A model whose incomplete variables are missing at random given an outcome and a stratum."""

    fit_class: type[eq.Fit] = TwoPhaseFit
    method: str
    _needs: ClassVar[Mapping[str, Needs]]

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
    def _phase_one(self, data: pd.DataFrame, design: eq.Design) -> eq.Categories:
        """The outcome that everybody has, or its surrogate."""

    @abstractmethod
    def _estimator(self, data: pd.DataFrame, design: eq.Design, variables: Variables) -> eq.Estimator: ...

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        design = eq.Design(self.formula, data)
        phase_one, outcome = self._phase_one(data, design), outcome_of(design)
        gaps = () if present(data[outcome]).all() else (outcome,)
        complete = tuple(name for name in design.variables if name not in design.incomplete)
        variables = Variables(phase_one, eq.CompleteCases((*gaps, *design.incomplete), data), complete)
        return self._estimator(data, design, variables).with_findings(variables)

    @abstractmethod
    def _notes(self, variables: Variables, outcome: eq.Categories) -> list[str]: ...

    def _stratum_names(self, variables: Variables) -> list[str]:
        names = [*self.surrogates, *variables.complete] if self.strata is None else self.strata
        # Cells are always crossed with the outcome, so naming it changes nothing.
        return [name for name in dict.fromkeys(names) if name not in variables.phase_one.variables]

    def _continuous(self, data: pd.DataFrame, names: Sequence[str]) -> list[str]:
        named = [*self.surrogates, *(self.strata or ())]
        return [name for name in dict.fromkeys(names) if not is_discrete(name, data, is_named=name in named)]

    def _selection(self, data: pd.DataFrame, variables: Variables) -> Names | None:
        """`selection`, or a default model if cells would have to hold a continuous variable."""
        if (
            self.selection is not None
            or self.strata is not None
            or Needs.WORKING_MODELS not in self._needs[self.method]
        ):
            return self.selection
        names = [*variables.phase_one.variables, *self._stratum_names(variables)]
        return default_selection(names, data, names[:1]) if self._continuous(data, names[1:]) else None

    @abstractmethod
    def _remedy(self) -> str:
        """The end of the error for a variable that cannot define this method's strata."""

    def _call(self, **changes: object) -> str:
        """The call of this model with other options."""
        given = {name: each for name, each in (vars(self) | changes).items() if name[0] != "_"}
        shown = [f"{name}={each!r}" for name, each in given.items() if repr(each) not in ("None", "[]")]
        return f"models.{type(self).__name__}({', '.join(shown)})"

    def _phases(self, data: pd.DataFrame, variables: Variables, *, needs: Needs) -> Phases:
        """The columns and the selection that a method needs."""
        columns: dict[str, Any] = {"phase_one": variables.phase_one, "validated": variables.validated}
        levels, names = len(variables.phase_one.levels), self._stratum_names(variables)
        # An unknown name is an error even if this method does not read it.
        for name in (*self.surrogates, *names):
            eq.Categories(name, data.iloc[:1])
        if not needs:
            return Phases(columns, Selection(Source.CELL_FREQUENCIES, levels))
        at_levels = Needs.RATES_AT_EVERY_LEVEL in needs
        selection = self._selection(data, variables)
        source = _add_selection(selection, columns, data, variables, at_levels=at_levels)
        known_by_cell = source is Source.KNOWN and at_levels
        if not (source is Source.CELL_FREQUENCIES or Needs.STRATA in needs or known_by_cell):
            return Phases(columns, Selection(source, levels))
        has_regression = Needs.WORKING_MODELS | Needs.CONSTANT_COVARIATES in needs
        columns["V"] = self._cells(data, variables, leave_continuous=has_regression)
        cells = columns["V"].values(data)

        def varying(names: Sequence[str]) -> list[str]:
            others = [name for name in dict.fromkeys(names) if name not in variables.phase_one.variables]
            return [name for name in others if varies(data[name], [cells])]

        constant = list(variables.complete) if Needs.CONSTANT_COVARIATES in needs else []
        if Needs.CONSTANT_RATES in needs and source is Source.LOGISTIC_MODEL:
            constant += columns["selection_terms"].variables
        faults, working = varying(constant), []
        # Named strata leave the surrogates out, unless a regression is needed anyway.
        if has_regression and (self.strata is None or self._continuous(data, faults)):
            working = self._continuous(data, varying([*self.surrogates, *faults]))
        if Needs.CONSTANT_RATES in needs and source is Source.KNOWN_BY_LEVEL and not working:
            faults += varying(names_in(selection))
        for name in (name for name in faults if name not in working):
            remedy = f" {self._remedy()}" if self._continuous(data, [name]) and not has_regression else ""
            raise eq.DataError(
                f"Method {self.method!r} needs {name!r} to be constant within strata. Add it to "
                f"strata=.{remedy}"
            )
        if known_by_cell and varies(data[self.selection], [cells, variables.phase_one.values(data)]):
            raise eq.DataError(
                f"The known probabilities {self.selection!r} vary within cells of the outcome and strata, so "
                "their values at the other outcomes are unknown. Give selection= one column for each level "
                "of the outcome."
            )
        return Phases(columns, Selection(source, levels), tuple(working))

    def _cells(self, data: pd.DataFrame, variables: Variables, *, leave_continuous: bool) -> eq.Cells:
        names, remedy = self._stratum_names(variables), self._remedy()
        if self.strata is None:
            continuous = self._continuous(data, names) if leave_continuous else []
            names = [name for name in names if name not in continuous]
            eq.Cells(
                [name for name in names if name not in self.surrogates], data, strict=True, remedy=remedy
            )
        return eq.Cells(names, data, remedy=remedy)


def _add_selection(
    selection: Names | None,
    columns: dict[str, Any],
    data: pd.DataFrame,
    variables: Variables,
    *,
    at_levels: bool,
) -> Source:
    if selection is None:
        return Source.CELL_FREQUENCIES
    chosen = columns["validated"].values(data) == 1
    if is_formula(selection, data):
        columns["selection_terms"] = SelectionTerms(selection, data, chosen)
        if at_levels:
            columns["selection_at_levels"] = AtEachLevel(columns["selection_terms"], variables.phase_one)
        return Source.LOGISTIC_MODEL
    names, levels = names_in(selection), variables.phase_one.labels
    if not isinstance(selection, str) and len(names) != len(levels):
        raise eq.DataError(
            f"selection= must name one column, or one for each outcome level in order: {', '.join(levels)}."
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

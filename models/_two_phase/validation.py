"""What every two-phase result shows of who is validated."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

import eqsolve as eq
from eqsolve.models._common.arguments import names_in
from eqsolve.models._two_phase.columns import SelectionTerms, is_formula
from eqsolve.models._two_phase.selection import selection_model

_MOST_CELLS, _SHOWN_CELLS = 20, 10


def by_cell(table: pd.DataFrame, keys: Sequence[pd.Series]) -> pd.DataFrame:
    """The sums of a table with a row for each record."""
    groups = [key.reset_index(drop=True) for key in keys] or [
        pd.Series("all", range(len(table)), name="stratum")
    ]
    return table.groupby(groups, observed=True, dropna=False).sum()


def cell_counts(keys: Sequence[pd.Series], subjects: pd.Series, chosen: np.ndarray) -> pd.DataFrame:
    table = by_cell(
        pd.DataFrame({"subjects": subjects.to_numpy(), "validated": subjects.to_numpy() * chosen}), keys
    )
    return table.assign(share_validated=table["validated"] / table["subjects"])


def cell_notes(cells: pd.DataFrame) -> list[str | pd.DataFrame]:
    if len(cells) <= _MOST_CELLS:
        return ["Missingness by cell:", cells]
    title = f"The {_SHOWN_CELLS} of {len(cells):,} cells with the fewest validated (missingness() has all):"
    return [title, cells.nsmallest(_SHOWN_CELLS, "validated")]


def count_note(incomplete: Sequence[str], validated: int, subjects: int) -> str:
    return (
        f"Incomplete: {', '.join(map(str, incomplete))}. Validated: {validated:,} of {subjects:,} "
        f"({validated / subjects:.1%})."
    )


def selection_notes(
    selection: Sequence[str] | str | None, strata: Sequence[str], data: pd.DataFrame, chosen: np.ndarray
) -> list[str]:
    if selection is None:
        return [f"Selection probabilities are cell frequencies. Strata: {', '.join(strata) or 'none'}."]
    if is_formula(selection, data):
        note = f"Selection probabilities come from the logistic model {selection}; see nuisance."
        return [note, *SelectionTerms(selection, data, chosen).notes()]
    return [f"Selection probabilities are known: {', '.join(names_in(selection))}."]


class _SelectionFit(eq.Fit):
    def notes(self) -> Sequence[str | pd.DataFrame]:
        return ["The event is being validated.", *self.findings.notes()]


class SelectionModel(eq.Model):
    """The logistic regression of being validated."""

    fit_class = _SelectionFit

    def __init__(self, formula: str, validated: eq.Column) -> None:
        self.formula, self._validated = formula, validated

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        terms = SelectionTerms(self.formula, data, self._validated.values(data) == 1)
        return selection_model(terms, self._validated, prefix=None).with_findings(terms)

    def __repr__(self) -> str:
        return f"Selection model {self.formula}"

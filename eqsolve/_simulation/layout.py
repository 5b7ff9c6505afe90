"""A study's cells arranged by its factors, for wide tables and for figures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from eqsolve._errors import DataError, check_choice, check_count

TITLES = {
    "truth": "Truth",
    "bias": "Bias",
    "relative_bias": "Relative bias",
    "median_bias": "Median bias",
    "sd": "Empirical SD",
    "ase": "Mean SE",
    "rmse": "RMSE",
    "relative_se_error": "Relative error of the SE",
    "coverage": "Coverage",
    "bias_eliminated_coverage": "Bias-eliminated coverage",
    "width": "Mean width",
    "rejection": "Rejection rate",
    "relative_efficiency": "Relative efficiency",
}


def listed(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


class Measured(NamedTuple):
    """A flat `frame`, whose rows are told apart by its `factors`. The scenario's name is the last of them."""

    frame: pd.DataFrame
    factors: tuple[str, ...]

    def only(self, wanted: str | Sequence[str] | None) -> Measured:
        """The rows of some parameters, or of some tests."""
        column = "test" if "test" in self.factors else "parameter"
        for name in listed(wanted):
            check_choice(column, name, self.frame[column].unique())
        return (
            self
            if wanted is None
            else self._replace(frame=self.frame[self.frame[column].isin(listed(wanted))])
        )

    def checked(self, factors: Sequence[str]) -> list[str]:
        names = [f"scenario_{name}" if f"scenario_{name}" in self.factors else name for name in factors]
        for name in names:
            check_choice("factor", name, self.factors)
        if len(set(names)) < len(names):
            raise DataError("A factor is named twice. Give each one place.")
        return names

    def others(self, placed: Sequence[str]) -> list[str]:
        """The further factors that it takes to tell every row from the rest."""

        def groups(names: Sequence[str]) -> int:
            return len(self.frame[list(names)].astype(str).drop_duplicates()) if names else 1

        needed: list[str] = []
        for name in self.factors:
            if name not in placed and groups([*placed, *needed, name]) > groups([*placed, *needed]):
                needed.append(name)
        return needed

    def require_measure(self, name: str) -> None:
        known = [each for each in self.frame if each not in self.factors and not each.endswith("_mcse")]
        check_choice("measure", name, known)


def wide_table(
    cells: Measured,
    rows: list[str],
    across: list[str],
    measures: list[str],
    digits: int | Mapping[str, int],
    mcse: bool,
) -> pd.DataFrame:
    """See `Simulation.table`. The levels of each factor keep the order that the study gave them."""
    if not measures:
        raise DataError("The table needs at least one measure, such as measures=['bias'].")
    for name in (*measures, *(digits if isinstance(digits, Mapping) else ())):
        cells.require_measure(name)
    parts = []
    for name in dict.fromkeys(measures):
        places = check_count("digits", digits.get(name, 3) if isinstance(digits, Mapping) else digits, 0)
        errors = cells.frame.get(f"{name}_mcse" if mcse else None, np.nan * cells.frame[name])
        places *= cells.frame[name].dtype.kind == "f"
        texts = [_cell(*each, places) for each in zip(cells.frame[name], errors, strict=True)]
        parts.append(cells.frame[list(cells.factors)].assign(measure=name, **{"": texts}))
    long = Measured(pd.concat(parts, ignore_index=True), (*cells.factors, "measure"))
    placed = long.checked([*rows, *across, *([] if "measure" in rows + across else ["measure"])])
    rows, across = placed[: len(rows)] + long.others(placed), placed[len(rows) :]
    (down, index), (along, columns) = _levels(long.frame, rows), _levels(long.frame, across)
    table = np.full((len(index), len(columns)), "", object)
    table[down, along] = long.frame[""].to_numpy()
    return pd.DataFrame(table, index, columns)


def _levels(frame: pd.DataFrame, names: list[str]) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among the combinations of some factors, and those."""
    if not names:
        return np.zeros(len(frame), int), pd.Index([""])
    codes = np.column_stack([pd.factorize(frame[name], use_na_sentinel=False)[0] for name in names])
    _, first, positions = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    index = pd.MultiIndex.from_frame(frame[names].iloc[first])
    return positions.ravel(), index if len(names) > 1 else index.get_level_values(0)


def _cell(value: float, error: float, digits: int) -> str:
    if np.isnan(value):
        return ""
    return f"{value:z.{digits}f}" + ("" if np.isnan(error) else f" ({error:.{digits}f})")

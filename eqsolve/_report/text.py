"""Summaries that print as text and display as tables in notebooks."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from eqsolve._report.export import export_table
from eqsolve._report.numbers import column_format, p_value

Section: TypeAlias = str | pd.DataFrame


class Summary(str):
    """Text that shows without quotes at a prompt, and as HTML tables in a notebook."""

    _sections: tuple[Section, ...]

    @classmethod
    def of(cls, sections: Sequence[Section]) -> Summary:
        text = ""
        for before, section in zip([None, *sections], sections, strict=False):
            joined = before is None or (
                isinstance(before, str) and (isinstance(section, str) or before.endswith(":"))
            )
            spaced = isinstance(section, str) and section.endswith(":")
            text += "" if before is None else "\n" if joined and not spaced else "\n\n"
            text += _wrapped(section) if isinstance(section, str) else _shown(section).to_string()
        summary = cls(text)
        summary._sections = tuple(sections)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return "\n".join(
            f"<p>{html.escape(section)}</p>"
            if isinstance(section, str)
            else export_table(_shown(section), "html")
            for section in self._sections
        )


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 110, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    shown = pd.DataFrame({name: _formatted(table[name]) for name in table}, index=table.index)
    return shown.rename_axis(None) if shown.index.name == "parameter" else shown


def _formatted(column: pd.Series) -> list[str]:
    if column.dtype.kind != "f":
        return [f"{value:,}" if column.dtype.kind in "iu" else str(value) for value in column]
    if str(column.name).endswith("p_value"):
        return ["" if np.isnan(p) else p_value(p, 4) for p in column]
    return formatted(column.to_numpy(float))


def formatted(values: np.ndarray) -> list[str]:
    style = column_format(values, 4, 2, 1e7)
    return ["" if np.isnan(value) else format(value, style) for value in values]


def is_baseline(label: object) -> bool:
    """Whether a label is an intercept's, of a stacked part too, or a cut-point's such as "1|2"."""
    return re.fullmatch(r"(.*\[)?Intercept\]?|[^\[\](){}|]+\|[^\[\](){}|]+", str(label)) is not None


def percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"

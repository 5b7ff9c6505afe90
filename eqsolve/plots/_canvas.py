"""What the plots share: axes, safe labels and grouped intervals."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from eqsolve._errors import DataError, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

REFERENCE_LINE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 1}
# Series differ in shape as well as colour, for print and for colour-blind readers.
MARKERS = "osD^vPX<>"
# The length of an error bar, in Monte Carlo standard errors.
STANDARD_ERRORS = 1.96


def axes(ax: Axes | None, *, rows: int = 0) -> Axes:
    """The caller's axes, or new ones tall enough for `rows` lines."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", extra="plot", purpose="Plotting")
        _, ax = pyplot.subplots(figsize=(7, np.clip(1.5 + 0.2 * rows, 4, 40)), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(label: object) -> str:
    """A label from the data, kept from being read as mathematics."""
    return str(label).replace("$", r"\$")


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def chosen(wanted: str | Iterable[str] | None, available: Iterable[str]) -> list[str]:
    """The parameters asked for, in that order, or all of them."""
    known = list(dict.fromkeys(available))
    names = known if wanted is None else [wanted] if isinstance(wanted, str) else list(dict.fromkeys(wanted))
    if unknown := [name for name in names if name not in known]:
        raise DataError(f"There is no parameter {unknown[0]!r}. Choose from: {', '.join(map(str, known))}.")
    if not names:
        raise DataError("There is nothing to plot. Give at least one result and one parameter.")
    return names


def one_parameter(wanted: str | None, available: Iterable[str]) -> str:
    names = chosen(wanted, available)
    if len(names) > 1:
        raise DataError(f"Name the parameter to plot, one of: {', '.join(map(str, names))}.")
    return names[0]


def checked_table(table: Any, columns: Sequence[str], expected: str) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table.columns):
        raise DataError(f"Expected {expected}, or a frame with the columns {', '.join(columns)}.")
    return table


def grouped_intervals(
    ax: Axes, series: Mapping[str, pd.DataFrame], rows: Sequence[str], *, legend: bool
) -> None:
    """One band a row label and, within it, a point (`estimate`) and a line (`lower`, `upper`) a series."""
    step = min(0.8 / len(series), 0.2)
    handles = []
    for number, table in enumerate(series.values()):
        values = table.reindex(rows)[["estimate", "lower", "upper"]].astype(float)
        heights = np.arange(len(rows)) + step * (number - (len(series) - 1) / 2)
        marker = MARKERS[number % len(MARKERS)]
        (points,) = ax.plot(values["estimate"].to_numpy(), heights, marker, markersize=4.5, zorder=3)
        # Lines, not error bars: a bootstrap interval need not contain its estimate.
        ax.hlines(heights, values["lower"], values["upper"], color=points.get_color(), linewidth=1.4)
        handles.append(points)
    for row in range(1, len(rows), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
    ax.set_yticks(range(len(rows)), [literal(row) for row in rows])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    if legend:
        names = [literal(name) for name in series]
        ax.legend(handles, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

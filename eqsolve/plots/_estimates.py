"""Estimates with their intervals."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from eqsolve._report.text import is_baseline
from eqsolve.plots._canvas import (
    REFERENCE_LINE,
    Axes,
    axes,
    checked_table,
    chosen,
    grouped_intervals,
    percent,
)

_INTERVAL = ["estimate", "lower", "upper"]


def forest(
    results: Any,
    parameters: str | Iterable[str] | None = None,
    *,
    alpha: float | None = None,
    odds_ratios: bool = False,
    ratios: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the estimates and intervals of one result, or of several side by side.

    Args:
        results: A fit, a bootstrap or the `tidy()` frame of either, or a dict from names to those.
        parameters: The labels to show. By default, all but a ratio's intercepts and cut-points.
        alpha: One minus the level of the intervals, 0.05 by default. A frame's intervals are drawn as they
            are, and the axis states their level only if this is given.
        odds_ratios: Exponentiate log odds ratios, on a logarithmic axis.
        ratios: The same for any model with a log or logit link.
        ax: The axes to draw on. By default there is a new figure.

    Returns:
        The axes.

    Raises:
        DataError: If a parameter is unknown, or the results have no intervals.

    >>> import eqsolve as eq
    >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
    >>> eq.plots.forest(fit, odds_ratios=True).get_xscale()
    'log'
    """
    named = results if isinstance(results, Mapping) else {"": results}
    level = 0.05 if alpha is None else alpha
    tables = {
        name: checked_table(
            result.tidy(alpha=level) if callable(getattr(result, "tidy", None)) else result,
            _INTERVAL,
            "a fit or a bootstrap",
        )[_INTERVAL]
        for name, result in named.items()
    }
    kind = "odds_ratios" if odds_ratios else "ratios" if ratios else None
    if kind and parameters is None:
        parameters = [label for name, table in tables.items() for label in _ratios(named[name], table, kind)]
    rows = chosen(parameters, [label for table in tables.values() for label in table.index])
    ax = axes(ax, rows=len(rows) * len(tables))
    if kind:
        tables = {name: np.exp(table) for name, table in tables.items()}
        _use_ratio_scale(ax)
    ax.axvline(1 if kind else 0, **REFERENCE_LINE)
    grouped_intervals(ax, tables, rows, legend=len(tables) > 1)
    level_unknown = alpha is None and any(isinstance(result, pd.DataFrame) for result in named.values())
    interval = "interval" if level_unknown else f"{percent(1 - level)} interval"
    ax.set_xlabel(f"{'Odds ratio' if odds_ratios else 'Ratio' if ratios else 'Estimate'} and {interval}")
    return ax


def _ratios(result: Any, table: pd.DataFrame, kind: str) -> list[str]:
    """The labels that have such ratios. A fit knows its own, and of a frame only the labels can tell."""
    fit = getattr(result, "fit", result)
    labels = getattr(fit, kind)().index if hasattr(type(fit), kind) else table.index
    return [label for label in labels if not is_baseline(label)]


def _use_ratio_scale(ax: Axes) -> None:
    """A log axis labelled 0.5, 1, 2 rather than in powers of ten."""
    from matplotlib.ticker import FuncFormatter

    def minor_label(value: float, _: int) -> str:
        low, high = sorted(ax.get_xlim())
        shown = "123456789" if high / low < 5 else "25" if high / low < 2000 else ""
        return f"{value:g}" if f"{value:e}"[0] in shown else ""

    ax.set_xscale("log")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(FuncFormatter(minor_label))


def sensitivity(curve: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw a `NonignorableMean` estimate against the tilt, with its pointwise interval.

    Args:
        curve: The frame from `fit.sensitivity(tilts)`.
        ax: The axes to draw on. By default there is a new figure.

    Returns:
        The axes.

    Raises:
        DataError: If the frame lacks `estimate`, `lower` or `upper`.

    >>> import pandas as pd
    >>> import eqsolve as eq
    >>> curve = pd.DataFrame({"estimate": [1, 2], "lower": [0, 1], "upper": [2, 3]}, index=[0.0, 0.5])
    >>> eq.plots.sensitivity(curve).get_xlabel()
    'Tilt'
    """
    curve = checked_table(curve, _INTERVAL, "the result of fit.sensitivity(tilts)").sort_index()
    ax = axes(ax)
    tilts = curve.index.to_numpy(dtype=float)
    (line,) = ax.plot(tilts, curve["estimate"].to_numpy(), marker=".", label="Estimate")
    band: dict[str, Any] = {"color": line.get_color(), "linewidth": 0, "label": "Pointwise interval"}
    ax.fill_between(tilts, curve["lower"], curve["upper"], alpha=0.2, **band)
    if (tilts <= 0).any() and (tilts >= 0).any():
        ax.axvline(0, label="Missing at random", **REFERENCE_LINE)
    ax.set(xlabel="Tilt", ylabel="Mean")
    ax.legend(frameon=False)
    return ax

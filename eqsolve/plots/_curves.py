"""Survival curves, and residuals against time."""

from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from eqsolve._errors import DataError, collected_warnings
from eqsolve.plots._canvas import REFERENCE_LINE, Axes, axes, checked_table, literal, one_parameter

_MOST_CURVES, _LEAST_TIMES = 10, 8
_DASHES = ("-", "--", "-.", ":")


def survival(curves: Any, *, intervals: bool = True, at_risk: bool = True, ax: Axes | None = None) -> Axes:
    """Draw survival or cumulative incidence curves.

    Args:
        curves: A `Survival` fit, a Cox fit's `margins`, or the frame from a Cox fit's `survival(data)`.
        intervals: Shade the pointwise 95% intervals, or those of a frame.
        at_risk: For a `Survival` fit, print the numbers at risk below the axis.
        ax: The axes to draw on. By default there is a new figure.

    Returns:
        The axes.

    Raises:
        DataError: If there are more than ten curves.

    >>> import eqsolve as eq
    >>> fit = eq.models.Survival("time", "dead").fit({"time": [1, 2, 3, 4], "dead": [1, 0, 1, 0]})
    >>> eq.plots.survival(fit).get_ylabel()
    'Survival probability'
    """
    fit = None if isinstance(curves, pd.DataFrame) or not hasattr(curves, "curves") else curves
    curves = curves if fit is None else fit.curves()
    curves = checked_table(curves, ["estimate", "lower", "upper"], "the result of fit.survival(data)")
    groups = curves.groupby(level=0, sort=False) if curves.index.nlevels > 1 else [("", curves)]
    if len(groups) > _MOST_CURVES:
        raise DataError(
            f"There are {len(groups):,} curves. Give survival() at most {_MOST_CURVES} rows to plot."
        )
    ax, is_incidence = axes(ax), curves.attrs.get("incidence", False)
    for number, (name, curve) in enumerate(groups):
        times = curve.index.get_level_values(-1).to_numpy(float)
        order = np.argsort(times, kind="stable")
        values = np.vstack(
            [np.full(3, 1.0 - is_incidence), curve[["estimate", "lower", "upper"]].to_numpy()[order]]
        )
        times = np.append(min(0.0, times.min()), times[order])
        dashes = _DASHES[number % len(_DASHES)]
        (line,) = ax.step(times, values[:, 0], where="post", linestyle=dashes, label=literal(name))
        if intervals:
            ax.fill_between(
                times,
                values[:, 1],
                values[:, 2],
                step="post",
                alpha=0.18,
                color=line.get_color(),
                linewidth=0,
            )
    ax.set(xlabel="Time", ylabel="Cumulative incidence" if is_incidence else "Survival probability")
    ax.set_ylim(0, None if is_incidence else 1.02)
    ax.margins(x=0)
    if len(groups) > 1:
        ax.legend(title=curves.index.names[0] and literal(curves.index.names[0]), frameon=False)
    if at_risk and hasattr(fit, "at_risk"):
        _numbers_at_risk(fit, ax)
    return ax


def _numbers_at_risk(fit: Any, ax: Axes) -> None:
    first, last = ax.get_xlim()
    ax.set_xticks(ticks := [each for each in ax.get_xticks() if first <= each <= last])
    table = fit.at_risk(ticks)

    def write(text: str, x: float, line: int, left: int = 0, **style: Any) -> None:
        where: dict[str, Any] = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        ax.annotate(
            text, (x, 0), (-left, -46 - 13 * line), size="small", annotation_clip=False, **where, **style
        )

    write("At risk", first, 0, 18, ha="right", weight="bold")
    for line, (name, counts) in enumerate(table.iterrows(), len(table) > 1):
        if len(table) > 1:
            write(literal(name), first, line, 18, ha="right")
        for time, count in zip(ticks, counts, strict=True):
            write(f"{count:,}", time, line, ha="center")


def schoenfeld(fit: Any, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a Cox coefficient's scaled Schoenfeld residuals against time, to judge proportional hazards.

    The curve is a natural spline through them, with a pointwise 95% band. It estimates the coefficient at
    each time, so under proportional hazards it stays near the dashed line of the fitted coefficient.

    Args:
        fit: A Cox fit.
        parameter: The coefficient, if there are several.
        ax: The axes to draw on. By default there is a new figure.

    Returns:
        The axes.

    Raises:
        DataError: If the fit is not a Cox model's, or the coefficient is unknown.

    >>> import eqsolve as eq
    >>> data = {"time": [1, 2, 3, 4, 5, 6], "dead": [1, 1, 0, 1, 1, 1], "x": [1, 0, 1, 1, 0, 0]}
    >>> eq.plots.schoenfeld(eq.models.Cox("time ~ x", "dead").fit(data)).get_ylabel()
    'Log hazard ratio of x'
    """
    if not hasattr(fit, "schoenfeld_residuals"):
        raise DataError("Only a Cox fit has Schoenfeld residuals. Give one.")
    name, table = one_parameter(parameter, fit.labels), fit.schoenfeld_residuals()
    events = pd.DataFrame(
        {"time": table.index, "residual": table[name].to_numpy(), "w": table.attrs["weights"]}
    )
    ax = axes(ax)
    ax.plot(events["time"], events["residual"], ".", markersize=3, color="0.5", rasterized=len(events) > 5000)
    ax.axhline(fit.params[name], **REFERENCE_LINE)
    if events["time"].nunique() >= _LEAST_TIMES:
        grid = np.linspace(events["time"].min(), events["time"].max(), 200)
        with collected_warnings():
            trend = import_module("eqsolve.models").GLM("residual ~ cr(time, df=3, constraints='center')")
            curve = trend.fit(events, weights="w").predict({"time": grid})
        (line,) = ax.plot(grid, curve["estimate"])
        ax.fill_between(grid, curve["lower"], curve["upper"], alpha=0.18, color=line.get_color(), linewidth=0)
    ax.set(xlabel="Time", ylabel=f"Log hazard ratio of {literal(name)}")
    return ax

"""Survival curves."""

import numpy as np
import pandas as pd

from eqsolve._errors import DataError
from eqsolve.plots._canvas import Axes, axes, checked_table, literal

_MOST_CURVES = 10
_DASHES = ("-", "--", "-.", ":")


def survival(curves: pd.DataFrame, *, intervals: bool = True, ax: Axes | None = None) -> Axes:
    """The result of a Cox fit's `survival(data)`: a curve for each row of `data`, named by its index."""
    curves = checked_table(curves, ["estimate", "lower", "upper"], "the result of fit.survival(data)")
    groups = curves.groupby(level=0, sort=False) if curves.index.nlevels > 1 else [("", curves)]
    if len(groups) > _MOST_CURVES:
        raise DataError(
            f"There are {len(groups):,} curves. Give survival() at most {_MOST_CURVES} rows to plot."
        )
    ax = axes(ax)
    for number, (name, curve) in enumerate(groups):
        times = curve.index.get_level_values(-1).to_numpy(float)
        order = np.argsort(times, kind="stable")
        values = np.vstack([np.ones(3), curve[["estimate", "lower", "upper"]].to_numpy()[order]])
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
    ax.set(xlabel="Time", ylabel="Survival probability", ylim=(0, 1.02))
    ax.margins(x=0)
    if len(groups) > 1:
        ax.legend(title=curves.index.names[0] and literal(curves.index.names[0]), frameon=False)
    return ax

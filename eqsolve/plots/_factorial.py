"""A factorial simulation in panels: any measure against a factor, power curves, and zip plots."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from eqsolve._data.frame import evenly_spaced
from eqsolve._errors import DataError, require
from eqsolve._simulation.layout import TITLES, Measured, listed
from eqsolve._simulation.power import PowerSearch
from eqsolve._simulation.results import NullValues, Simulation
from eqsolve.plots._canvas import (
    MARKERS,
    REFERENCE_LINE,
    STANDARD_ERRORS,
    Axes,
    literal,
    one_parameter,
    percent,
)

_LINES = "-", "--", "-.", ":"
_MOST_IN_A_ROW, _MOST_PANELS = 4, 60
# With more replicates than this, a zip plot draws evenly spaced ones.
_MOST_INTERVALS = 2000


def performance(
    simulation: Simulation,
    measure: str,
    x: str = "n",
    panels: str | Sequence[str] = (),
    *,
    parameters: str | Sequence[str] | None = None,
    reference: str | None = None,
    null: NullValues = 0.0,
    ax: Any = None,
) -> np.ndarray:
    """Any measure against a factor, ± 1.96 Monte Carlo standard errors, with a line for each estimator.

    Args:
        simulation: The result of `simulate`.
        measure: A column of its summary, such as "coverage".
        x: The factor along the axis.
        panels: The factor whose levels go side by side. Any other that varies makes rows of panels.
        parameters: Show only these.
        reference, null: As for `Simulation.summary`.
        ax: Axes to draw on, one for each panel. By default there is a new figure.

    Returns:
        The axes, as an array of rows and columns.

    Raises:
        DataError: If there is no such measure, factor or parameter.

    >>> eq.plots.performance(study, "coverage", x="n", panels="slope")  # doctest: +SKIP
    """
    cells = _checked(simulation)._cells(False, reference, null).only(parameters)
    cells.require_measure(measure)
    ideals = {"coverage": 1 - simulation.alpha, "rejection": simulation.alpha, "efficiency": 1.0}
    ideal = (ideals | {"bias": 0.0, "error": 0.0}).get(measure.rpartition("_")[2])
    title = TITLES.get(measure, measure.replace("_", " ").capitalize())
    return _lines(cells, measure, x, listed(panels), ["estimator"], title, ideal, ax)


def power(
    simulation: Simulation | PowerSearch,
    x: str = "n",
    panels: str | Sequence[str] = (),
    *,
    tests: str | Sequence[str] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Power curves, with a line for each estimator and test, and the level of the tests as a dashed line.

    Args:
        simulation: The result of `simulate`. If it has no tests, its intervals test each parameter against
            0. The result of `power_search` gives its curve, with the answer and its interval.
        x, panels, ax: As for `performance`.
        tests: Show only these tests, or parameters.

    Returns:
        The axes, as an array of rows and columns.

    Raises:
        DataError: If there is no such factor or test.

    >>> eq.plots.power(study, x="effect", panels="n")  # doctest: +SKIP
    """
    if isinstance(simulation, PowerSearch):
        found = simulation
        grid = _lines(
            Measured(found.curve, (found.vary,)), "rejection", found.vary, [], [], "Power", found.power, ax
        )
        grid[0, 0].axvspan(found.lower, found.upper, color="0.88", linewidth=0, zorder=0)
        grid[0, 0].axvline(found.value, **REFERENCE_LINE)
    else:
        has_tests = any(any(case.tests.values()) for case in _checked(simulation)._cases.values())
        cells, series = simulation._cells(has_tests).only(tests), ["estimator", "test"][: 1 + has_tests]
        grid = _lines(
            cells, "rejection", x, listed(panels), series, TITLES["rejection"], simulation.alpha, ax
        )
    for each in grid.flat:
        each.set_ylim(0, 1.02)
    return grid


def zip_plot(
    simulation: Simulation,
    parameter: str | None = None,
    *,
    where: dict[str, Any] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Every replicate's interval, ranked by how far it is from the truth, in a panel for each estimator.

    Intervals that miss are coloured. If coverage is right they begin at the dashed line, and if they lie to
    one side the estimator is biased (Morris, White and Crowther, 2019).

    Args:
        simulation: The result of `simulate`.
        parameter: The one to show, if several have a true value.
        where: Show only the scenarios with these values of their factors, such as `{"n": 200}`.
        ax: As for `performance`.

    Returns:
        The axes, as an array with a row for each scenario.

    Raises:
        DataError: If the parameter has no true value, or no scenario is left.

    >>> eq.plots.zip_plot(study, "x", where={"n": 200})  # doctest: +SKIP
    """
    summary = _checked(simulation).summary().dropna(subset="truth")
    parameter = one_parameter(parameter, summary.index.get_level_values(-1))
    runs = {(run.scenario, run.estimator): run for run in simulation._runs()}
    own = [run for run in runs.values() if parameter in run.labels and parameter in run.truth]
    cells = simulation._with_factors(summary).only(parameter)
    frame = cells.frame.assign(**{"": np.arange(len(own))})
    for name, value in zip(cells.checked(list(where or {})), (where or {}).values(), strict=True):
        frame = frame[frame[name] == value]
    if frame.empty:
        raise DataError(f"No scenario has {where}. See the factors' values in simulation.tidy().")
    cells = cells._replace(frame=frame)
    grid, parts = _panels(cells, ["estimator"], cells.others(["estimator"]), ax)
    for panel, part in parts:
        run = own[part[""].item()]
        truth, kept = run.truth[parameter], run.causes == 0
        shift = truth - truth.mean()
        at = run.labels.index(parameter)
        estimates, lower, upper = (
            (run.columns[name][:, at] - shift)[kept] for name in ("estimate", "lower", "upper")
        )
        _zip(panel, estimates, lower, upper, truth.mean(), simulation.alpha)
    _label(
        grid,
        f"{percent(1 - simulation.alpha)} intervals for {parameter}",
        "Centile of distance from the truth",
    )
    return grid


def _zip(
    ax: Axes, estimates: np.ndarray, lower: np.ndarray, upper: np.ndarray, truth: float, alpha: float
) -> None:
    # The distance is in half-widths of each interval, so that all that miss are above all that cover.
    with np.errstate(all="ignore"):
        distances = (truth - estimates) / (np.where(truth > estimates, upper, lower) - estimates)
    order = np.argsort(distances)[: (~np.isnan(distances)).sum()]
    shown = evenly_spaced(np.arange(len(order)), _MOST_INTERVALS)
    colours = np.where(distances[order[shown]] > 1, "C3", "0.7")
    heights = 100 * (shown + 1) / max(len(order), 1)
    ax.hlines(heights, lower[order[shown]], upper[order[shown]], colors=colours.tolist(), linewidth=0.6)
    ax.axvline(truth, color="black", linewidth=0.8)
    ax.axhline(100 * (1 - alpha), color="black", linewidth=0.8, linestyle="--")
    ax.set_ylim(0, 101)


def _checked(simulation: object) -> Simulation:
    if not isinstance(simulation, Simulation):
        raise DataError(f"Expected the result of eq.simulate(...), not {type(simulation).__name__}.")
    return simulation


def _groups(frame: pd.DataFrame, names: Sequence[str]) -> dict[str, pd.Index]:
    """The rows of each combination of some factors, by its title."""
    groups: dict[str, list[Any]] = {}
    for row in frame.index:
        pairs = ((name, frame.at[row, name]) for name in names)
        title = ", ".join(
            str(value)
            if name in ("estimator", "parameter", "test", "scenario")
            else f"{name.removeprefix('scenario_')} = {value}"
            for name, value in pairs
        )
        groups.setdefault(title, []).append(row)
    return {title: pd.Index(rows) for title, rows in groups.items()}


def _panels(
    cells: Measured, across: list[str], down: list[str], ax: Any
) -> tuple[np.ndarray, Iterator[tuple[Axes, pd.DataFrame]]]:
    """The axes, and each one's cells. A single factor with many levels is wrapped into rows."""
    columns, rows = _groups(cells.frame, across), _groups(cells.frame, down)
    parts = [
        (", ".join(filter(None, titles)), cells.frame.loc[rows[titles[1]].intersection(columns[titles[0]])])
        for titles in ((column, row) for row in rows for column in columns)
    ]
    if len(parts) > _MOST_PANELS:
        raise DataError(f"The figure would have {len(parts)} panels. Choose fewer parameters or scenarios.")
    width = len(columns) if len(rows) > 1 else min(len(columns), _MOST_IN_A_ROW)
    height = -(-len(parts) // width)
    if ax is None:
        pyplot = require("matplotlib.pyplot", extra="plot", purpose="Plotting")
        size = max(4.5, 0.8 + 2.4 * width), 1.2 + 2.1 * height
        sharey = "row" if "parameter" in down else "parameter" not in across
        grid = pyplot.subplots(
            height, width, figsize=size, sharex=True, sharey=sharey, squeeze=False, layout="constrained"
        )[1]
        for each in grid.flat:
            each.spines[["top", "right"]].set_visible(False)
    elif (grid := np.atleast_2d(np.asarray(ax, object))).size < len(parts):
        raise DataError(f"The figure has {len(parts)} panels, but ax= has {grid.size}. Give one for each.")
    for each in grid.flat[len(parts) :] if ax is None else ():
        each.set_visible(False)
    for each, (title, _) in zip(grid.flat, parts, strict=False):
        each.set_title(literal(title), fontsize="medium")
    return grid, ((each, part) for each, (_, part) in zip(grid.flat, parts, strict=False) if len(part))


def _label(grid: np.ndarray, below: str, beside: str) -> None:
    for column in grid.T:
        for each in [each for each in column if each.get_visible()][-1:]:
            each.set_xlabel(literal(below))
            each.tick_params(labelbottom=True)
    for each in grid[:, 0]:
        each.set_ylabel(beside)


def _lines(
    cells: Measured,
    measure: str,
    x: str,
    panels: list[str],
    series: list[str],
    title: str,
    ideal: float | None,
    ax: Any,
) -> np.ndarray:
    x, *panels = cells.checked([x, *panels])
    frame = cells.frame
    series = [name for name in series if name not in (x, *panels)]
    series = [name for name in series if frame[name].nunique() > 1] or series[:1]
    panels += cells.others([x, *panels, *series])
    grid, parts = _panels(cells, panels[:1], panels[1:], ax)
    levels = list(frame[x].unique())
    is_numeric = frame[x].dtype.kind in "if"
    positions = frame[x] if is_numeric else frame[x].map(levels.index)
    lines, handles = _groups(frame, series), {}
    for panel, part in parts:
        for number, (name, rows) in enumerate(lines.items()):
            own = part.loc[positions[rows.intersection(part.index)].sort_values().index]
            # Lines are set a little apart, so that their error bars can all be seen.
            apart = (number - (len(lines) - 1) / 2) * 0.012 * np.ptp(positions.to_numpy())
            handles[name] = panel.errorbar(
                positions[own.index].to_numpy() + apart,
                own[measure].to_numpy(),
                STANDARD_ERRORS * own[f"{measure}_mcse"].to_numpy() if f"{measure}_mcse" in own else None,
                color=f"C{number}",
                marker=MARKERS[number % len(MARKERS)],
                linestyle=_LINES[number % len(_LINES)] if is_numeric else "",
                markersize=4,
                linewidth=1.1,
            )
        if ideal is not None:
            panel.axhline(ideal, **REFERENCE_LINE)
        if is_numeric and len(levels) <= _MOST_IN_A_ROW:
            panel.set_xticks(levels, [f"{each:g}" for each in levels])
        if not is_numeric:
            panel.set_xticks(range(len(levels)), map(literal, levels))
            panel.set_xlim(-0.5, len(levels) - 0.5)
    _label(grid, x.removeprefix("scenario_"), title)
    if series:
        # A figure that leaves out failed replicates can flatter an estimator, so the legend counts them.
        failed = {name: frame.loc[rows, "failed"].max() for name, rows in lines.items()}
        names = [
            literal(name) + (f" (up to {failed[name]:,} failed)" if failed[name] else "") for name in handles
        ]
        if ax is None:
            grid[0, 0].figure.legend(
                handles.values(),
                names,
                loc="outside lower center",
                ncols=min(len(names), max(2, grid.shape[1] + 1)),
                frameon=False,
            )
        else:
            grid[0, 0].legend(handles.values(), names, frameon=False)
    return grid

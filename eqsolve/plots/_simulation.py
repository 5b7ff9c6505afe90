"""How estimators performed in a simulation, with the Monte Carlo error of each figure."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from eqsolve._errors import DataError
from eqsolve.plots._canvas import (
    REFERENCE_LINE,
    STANDARD_ERRORS,
    Axes,
    axes,
    checked_table,
    chosen,
    grouped_intervals,
    percent,
)


def bias(simulation: Any, parameters: str | Iterable[str] | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw each estimator's bias, with 1.96 Monte Carlo standard errors on either side.

    Args:
        simulation: What `eq.simulate` returned.
        parameters: The labels to show. By default, all that have a true value.
        ax: The axes to draw on. By default there is a new figure.

    Returns:
        The axes.

    Raises:
        DataError: If a parameter is unknown.

    >>> import eqsolve as eq
    >>> def generate(rng, n):
    ...     return {"y": rng.normal(size=n)}
    >>> methods = {"mean": eq.models.GLM("y ~ 1")}
    >>> study = eq.simulate(generate, methods, {"Intercept": 0}, n=100, replicates=20, seed=1)
    >>> ax = eq.plots.bias(study)
    """
    ax = _measure(simulation, "bias", parameters, ax)
    ax.axvline(0, **REFERENCE_LINE)
    ax.set_xlabel(f"Bias ± {STANDARD_ERRORS} Monte Carlo SE")
    return ax


def coverage(
    simulation: Any, parameters: str | Iterable[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw how often each estimator's intervals covered the truth, against their nominal level.

    Args:
        simulation, parameters, ax: As for `bias`.

    Returns:
        The axes.

    Raises:
        DataError: If a parameter is unknown.

    >>> import eqsolve as eq
    >>> def generate(rng, n):
    ...     return {"y": rng.normal(size=n)}
    >>> methods = {"mean": eq.models.GLM("y ~ 1")}
    >>> study = eq.simulate(generate, methods, {"Intercept": 0}, n=100, replicates=20, seed=1)
    >>> ax = eq.plots.coverage(study)
    """
    ax = _measure(simulation, "coverage", parameters, ax)
    nominal = 1 - simulation.alpha
    ax.axvline(nominal, **REFERENCE_LINE)
    ax.set_xlabel(f"Coverage of {percent(nominal)} intervals ± {STANDARD_ERRORS} Monte Carlo SE")
    return ax


def _measure(simulation: Any, measure: str, parameters: str | Iterable[str] | None, ax: Axes | None) -> Axes:
    if not hasattr(simulation, "summary"):
        raise DataError(f"Expected the result of eq.simulate(...), not {type(simulation).__name__}.")
    summary = checked_table(
        simulation.summary(), [measure, f"{measure}_mcse"], "the result of eq.simulate(...)"
    )
    names = chosen(parameters, summary.index.get_level_values(-1))
    rows: dict[str, None] = {}
    series: dict[str, dict[str, list[float]]] = {}
    failed: dict[str, int] = {}
    for name in names:
        for (*scenario, estimator, _), cell in summary[summary.index.get_level_values(-1) == name].iterrows():
            row = ", ".join(map(str, [name, *map(getattr(simulation, "_shown", str), scenario)]))
            rows[row] = None
            margin = STANDARD_ERRORS * cell[f"{measure}_mcse"]
            limits = [cell[measure], cell[measure] - margin, cell[measure] + margin]
            series.setdefault(estimator, {})[row] = limits
            failed[estimator] = max(failed.get(estimator, 0), int(cell["failed"]))
    # A figure that leaves out failed replicates can flatter an estimator, so the legend counts them.
    tables = {
        f"{estimator} (up to {failed[estimator]:,} failed)" if failed[estimator] else estimator: (
            pd.DataFrame.from_dict(cells, orient="index", columns=["estimate", "lower", "upper"])
        )
        for estimator, cells in series.items()
    }
    ax = axes(ax, rows=len(rows) * len(tables))
    grouped_intervals(ax, tables, list(rows), legend=True)
    return ax

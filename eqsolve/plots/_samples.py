"""Plots of draws and of subjects."""

from typing import Any

import numpy as np

from eqsolve._errors import DataError
from eqsolve._report.patterns import count_patterns
from eqsolve.plots._canvas import REFERENCE_LINE, Axes, axes, literal, one_parameter, percent


def bootstrap(
    result: Any,
    parameter: str | None = None,
    *,
    alpha: float = 0.05,
    method: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a histogram of one parameter's bootstrap draws, with its estimate and interval.

    Args:
        result: What `fit.bootstrap()` returned.
        parameter: Its label, if there are several.
        alpha, method: As for `Bootstrap.conf_int`.
        ax: The axes to draw on. By default there is a new figure.

    Returns:
        The axes.

    Raises:
        DataError: If the result is not a bootstrap, or has no such parameter.

    >>> import eqsolve as eq
    >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
    >>> ax = eq.plots.bootstrap(fit.bootstrap(200, seed=1), "stage")
    """
    if not hasattr(result, "draws"):
        raise DataError(f"Expected the result of fit.bootstrap(...), not {type(result).__name__}.")
    name = one_parameter(parameter, result.draws.columns)
    method = result._method(method) if hasattr(result, "_method") else method or "percentile"
    draws = result.draws[name].to_numpy()
    lower, upper = result.conf_int(alpha=alpha, method=method).loc[name, ["lower", "upper"]]
    ax = axes(ax)
    # A fixed rule: data-driven bin widths give millions of bins when a few draws are far out.
    ax.hist(draws, bins=int(np.clip(np.sqrt(len(draws)), 5, 60)), alpha=0.6)
    ax.axvline(result.params[name], color="black", linewidth=1.2, label="Estimate")
    ax.axvline(
        lower, color="black", linewidth=1, linestyle="--", label=f"{percent(1 - alpha)} interval ({method})"
    )
    ax.axvline(upper, color="black", linewidth=1, linestyle="--")
    failed = f"; {result.failed:,} failed" if result.failed else ""
    ax.set(xlabel=literal(name), ylabel=f"Replicates ({len(draws):,}{failed})")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def influence(fit: Any, parameter: str | None = None, *, labels: int = 3, ax: Axes | None = None) -> Axes:
    """Draw each row's influence on one estimate, in the order of the data.

    Args:
        fit: A fit.
        parameter: Its label, if there are several.
        labels: How many of the largest to name by their index.
        ax: The axes to draw on. By default there is a new figure.

    Returns:
        The axes.

    Raises:
        DataError: If the fit has no such parameter.

    >>> import eqsolve as eq
    >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
    >>> ax = eq.plots.influence(fit, "stage")
    """
    if not hasattr(fit, "influence"):
        raise DataError(f"Expected a fit, not {type(fit).__name__}.")
    table = fit.influence()
    name = one_parameter(parameter, table.columns)
    values = table[name].to_numpy()
    ax = axes(ax)
    ax.axhline(0, **REFERENCE_LINE)
    ax.scatter(np.arange(len(values)), values, s=10, alpha=0.6, linewidths=0, rasterized=len(values) > 5000)
    # Identical rows have the same influence: name only the first, or the labels would overprint.
    distinct, first = np.unique(values, return_index=True)
    for row in first[np.argsort(-np.abs(distinct))[: max(labels, 0)]]:
        label = literal(table.index[row])
        ax.annotate(label, (row, values[row]), xytext=(3, 3), textcoords="offset points", fontsize="small")
    ax.set(xlabel="Row position", ylabel=f"Influence on {literal(name)}")
    return ax


def missingness(data: Any, *, max_patterns: int = 20, ax: Axes | None = None) -> Axes:
    """Draw which columns are missing together, with a row for each pattern and its gaps dark.

    Args:
        data: A frame, or a dict of arrays. With more than 30 columns, the complete ones are left out.
        max_patterns: How many of the most frequent patterns to show.
        ax: The axes to draw on. By default there is a new figure.

    Returns:
        The axes.

    >>> import eqsolve as eq
    >>> ax = eq.plots.missingness(eq.datasets.wilms())
    """
    if max_patterns < 1:
        raise DataError(f"max_patterns must be at least 1, not {max_patterns}.")
    names, patterns, counts = count_patterns(data)
    incomplete = patterns.any(axis=0)
    columns = np.flatnonzero(incomplete | (len(names) <= 30) | (not incomplete.any()))
    shown = patterns[:max_patterns, columns]
    ax = axes(ax, rows=len(shown) + 5)

    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    colors = {"Observed": "0.88", "Missing": "#1f4e79"}
    palette = ListedColormap(list(colors.values()))
    ax.pcolormesh(shown.astype(int), cmap=palette, vmin=0, vmax=1, edgecolors="white", linewidth=1)
    column_labels = [literal(names[column]) for column in columns]
    ax.set_xticks(
        np.arange(len(columns)) + 0.5, column_labels, rotation=45, ha="right", rotation_mode="anchor"
    )
    row_labels = [f"{count:,} ({count / counts.sum():.1%})" for count in counts[:max_patterns]]
    ax.set_yticks(np.arange(len(shown)) + 0.5, row_labels)
    rest = counts[max_patterns:]
    ax.set(ylim=(len(shown), 0), ylabel="Rows")
    if len(rest):
        ax.set_xlabel(f"Not shown: {rest.sum():,} row(s) in {len(rest):,} rarer pattern(s)")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    handles = [Patch(color=color, label=label) for label, color in colors.items()]
    ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax

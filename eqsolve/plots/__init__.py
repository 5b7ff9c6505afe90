"""Plots of fits, bootstraps, missingness and simulations. They need the `plot` extra (matplotlib).

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from eqsolve.plots._curves import schoenfeld, survival
from eqsolve.plots._estimates import forest, sensitivity
from eqsolve.plots._factorial import performance, power, zip_plot
from eqsolve.plots._samples import bootstrap, influence, missingness
from eqsolve.plots._simulation import bias, coverage

__all__ = [
    "bias",
    "bootstrap",
    "coverage",
    "forest",
    "influence",
    "missingness",
    "performance",
    "power",
    "schoenfeld",
    "sensitivity",
    "survival",
    "zip_plot",
]

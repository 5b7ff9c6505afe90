"""Estimating equations on JAX.

Write a method as a function of one subject; the engine solves it and supplies sandwich variances,
influence functions, bootstraps and simulations.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from eqsolve._errors import (
    ConvergenceError,
    DataError,
    EqsolveError,
    EqsolveWarning,
    IdentificationError,
    warn,
)

__version__ = "0.1.0"

# Names load on first use, so that the command line can answer --help without importing JAX.
_HOMES = {
    "_batch.bootstrap": ["Bootstrap"],
    "_batch.generators": ["mask"],
    "_batch.simulation": ["full_data", "grid", "simulate"],
    "_batch.simulation_results": ["Simulation"],
    "_data.columns": ["Categories", "Cells", "Column"],
    "_data.design": ["Design", "Numeric"],
    "_equations.parameters": ["ordered", "positive", "unit_interval"],
    "_equations.subject": ["Row", "Sample"],
    "_estimators.base": ["Estimator", "Model"],
    "_estimators.functions": ["Equations", "Likelihood", "coefficients"],
    "_estimators.gmm": ["GMM", "GMMFit"],
    "_estimators.stack": ["stack"],
    "_files": ["read_table"],
    "_inference.compare": ["Comparison", "compare"],
    "_inference.fit": ["Fit"],
    "_inference.hypotheses": ["HypothesisTest"],
    "_report.export": ["export_table"],
    "_report.patterns": ["missing_patterns"],
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names}


def __getattr__(name: str) -> object:
    if name in ("datasets", "models", "plots"):
        return _import_module(f"eqsolve.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'eqsolve' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"eqsolve.{_HOME_OF[name]}"), name)
    return globals()[name]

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
    collected_warnings,
    warn,
)
from eqsolve._garbage import collector_paused as _collector_paused

if _TYPE_CHECKING:
    from eqsolve import datasets as datasets
    from eqsolve import models as models
    from eqsolve import plots as plots
    from eqsolve._batches.fits import Fits as Fits
    from eqsolve._batches.solver import Solver as Solver
    from eqsolve._batches.solver import SolverResult as SolverResult
    from eqsolve._data.columns import Categories as Categories
    from eqsolve._data.columns import Cells as Cells
    from eqsolve._data.columns import Column as Column
    from eqsolve._data.survey import Survey as Survey
    from eqsolve._equations.parameters import Theta as Theta
    from eqsolve._equations.parameters import ordered as ordered
    from eqsolve._equations.parameters import positive as positive
    from eqsolve._equations.parameters import unit_interval as unit_interval
    from eqsolve._equations.row import Row as Row
    from eqsolve._equations.sample import Sample as Sample
    from eqsolve._estimators.base import Estimator as Estimator
    from eqsolve._estimators.complete_cases import CompleteCases as CompleteCases
    from eqsolve._estimators.complete_cases import ImputedScores as ImputedScores
    from eqsolve._estimators.cross_fitting import CrossFit as CrossFit
    from eqsolve._estimators.functions import Equations as Equations
    from eqsolve._estimators.functions import Likelihood as Likelihood
    from eqsolve._estimators.functions import coefficients as coefficients
    from eqsolve._estimators.gmm import GMM as GMM
    from eqsolve._estimators.gmm import GMMFit as GMMFit
    from eqsolve._estimators.log_density import LogDensity as LogDensity
    from eqsolve._estimators.model import Model as Model
    from eqsolve._estimators.stack import stack as stack
    from eqsolve._files import read_table as read_table
    from eqsolve._formulas.design import Design as Design
    from eqsolve._formulas.design import Numeric as Numeric
    from eqsolve._inference.hypotheses import HypothesisTest as HypothesisTest
    from eqsolve._inference.hypotheses import ScoreTest as ScoreTest
    from eqsolve._jax.steps import step as step
    from eqsolve._report.export import export_table as export_table
    from eqsolve._report.patterns import missing_patterns as missing_patterns
    from eqsolve._results.bootstrap import Bootstrap as Bootstrap
    from eqsolve._results.comparison import Comparison as Comparison
    from eqsolve._results.comparison import compare as compare
    from eqsolve._results.fit import Fit as Fit
    from eqsolve._results.pooling import Pooled as Pooled
    from eqsolve._results.pooling import pool as pool
    from eqsolve._results.screens import Screen as Screen
    from eqsolve._simulation.external import External as External
    from eqsolve._simulation.generators import mask as mask
    from eqsolve._simulation.power import PowerSearch as PowerSearch
    from eqsolve._simulation.power import power_search as power_search
    from eqsolve._simulation.results import Simulation as Simulation
    from eqsolve._simulation.scenarios import grid as grid
    from eqsolve._simulation.simulate import full_data as full_data
    from eqsolve._simulation.simulate import simulate as simulate
    from eqsolve._tables.characteristics import TableOne as TableOne
    from eqsolve._tables.results_table import results_table as results_table
    from eqsolve._tables.table_one import table_one as table_one

__version__ = "0.2.0"

# Names load on first use, so that the command line can answer --help without importing JAX.
_HOMES = {
    "_batches.fits": ["Fits"],
    "_batches.solver": ["Solver", "SolverResult"],
    "_results.bootstrap": ["Bootstrap"],
    "_simulation.generators": ["mask"],
    "_simulation.simulate": ["full_data", "simulate"],
    "_simulation.scenarios": ["grid"],
    "_simulation.external": ["External"],
    "_simulation.power": ["PowerSearch", "power_search"],
    "_estimators.cross_fitting": ["CrossFit"],
    "_simulation.results": ["Simulation"],
    "_data.columns": ["Categories", "Cells", "Column"],
    "_data.survey": ["Survey"],
    "_formulas.design": ["Design", "Numeric"],
    "_equations.parameters": ["Theta", "ordered", "positive", "unit_interval"],
    "_equations.row": ["Row"],
    "_equations.sample": ["Sample"],
    "_jax.steps": ["step"],
    "_estimators.base": ["Estimator"],
    "_estimators.model": ["Model"],
    "_estimators.complete_cases": ["CompleteCases", "ImputedScores"],
    "_estimators.functions": ["Equations", "Likelihood", "coefficients"],
    "_estimators.gmm": ["GMM", "GMMFit"],
    "_estimators.stack": ["stack"],
    "_files": ["read_table"],
    "_results.comparison": ["Comparison", "compare"],
    "_results.fit": ["Fit"],
    "_results.screens": ["Screen"],
    "_results.pooling": ["Pooled", "pool"],
    "_inference.hypotheses": ["HypothesisTest", "ScoreTest"],
    "_estimators.log_density": ["LogDensity"],
    "_tables.results_table": ["results_table"],
    "_tables.characteristics": ["TableOne"],
    "_tables.table_one": ["table_one"],
    "_report.export": ["export_table"],
    "_report.patterns": ["missing_patterns"],
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names}
_MODULES = ("datasets", "models", "plots")

__all__ = ["ConvergenceError", "DataError", "EqsolveError", "EqsolveWarning", "IdentificationError", "warn"]
__all__ += ["collected_warnings", *_HOME_OF, *_MODULES]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _loaded(module: str) -> object:
    with _collector_paused():
        return _import_module(f"eqsolve.{module}")


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return _loaded(name)
    if name not in _HOME_OF:
        raise AttributeError(f"module 'eqsolve' has no attribute {name!r}")
    globals()[name] = getattr(_loaded(_HOME_OF[name]), name)
    return globals()[name]

"""Built-in models, and the simulation studies of the papers that they come from."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from eqsolve.models._descriptive.means import Means as Means
    from eqsolve.models._descriptive.means import Totals as Totals
    from eqsolve.models._missing_data.any_likelihood import MissingData as MissingData
    from eqsolve.models._missing_data.model import MissingDataGLM as MissingDataGLM
    from eqsolve.models._nonignorable_covariate.model import (
        NonignorableCovariateGLM as NonignorableCovariateGLM,
    )
    from eqsolve.models._nonignorable_mean.density import RespondentDensity as RespondentDensity
    from eqsolve.models._nonignorable_mean.model import NonignorableMean as NonignorableMean
    from eqsolve.models._regression.cox import Cox as Cox
    from eqsolve.models._regression.gee import GEE as GEE
    from eqsolve.models._regression.glm import GLM as GLM
    from eqsolve.models._regression.multinomial import Multinomial as Multinomial
    from eqsolve.models._regression.ordinal import Ordinal as Ordinal
    from eqsolve.models._regression.quantile import Quantile as Quantile
    from eqsolve.models._studies import reproduce as reproduce
    from eqsolve.models._survival.model import Survival as Survival
    from eqsolve.models._two_phase.any_estimator import TwoPhase as TwoPhase
    from eqsolve.models._two_phase.covariate_logit import MissingCovariateLogit as MissingCovariateLogit
    from eqsolve.models._two_phase.covariate_ordinal import MissingCovariateOrdinal as MissingCovariateOrdinal
    from eqsolve.models._two_phase.outcome_logit import MissingOutcomeLogit as MissingOutcomeLogit

# Each loads on first use, so that a script does not wait for the libraries of models that it never fits.
_HOME_OF = {
    "GLM": "_regression.glm",
    "Cox": "_regression.cox",
    "Survival": "_survival.model",
    "GEE": "_regression.gee",
    "Multinomial": "_regression.multinomial",
    "MissingData": "_missing_data.any_likelihood",
    "Means": "_descriptive.means",
    "Totals": "_descriptive.means",
    "MissingCovariateLogit": "_two_phase.covariate_logit",
    "MissingCovariateOrdinal": "_two_phase.covariate_ordinal",
    "MissingDataGLM": "_missing_data.model",
    "MissingOutcomeLogit": "_two_phase.outcome_logit",
    "NonignorableCovariateGLM": "_nonignorable_covariate.model",
    "NonignorableMean": "_nonignorable_mean.model",
    "Ordinal": "_regression.ordinal",
    "Quantile": "_regression.quantile",
    "RespondentDensity": "_nonignorable_mean.density",
    "TwoPhase": "_two_phase.any_estimator",
    "reproduce": "_studies",
}
__all__ = [*_HOME_OF]


def __dir__() -> list[str]:
    return [*__all__]


def __getattr__(name: str) -> object:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'eqsolve.models' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"eqsolve.models.{_HOME_OF[name]}"), name)
    return globals()[name]

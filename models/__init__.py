"""Built-in models, and the simulation studies of the papers that they come from."""

from eqsolve.models._missing_data.model import MissingDataGLM
from eqsolve.models._nonignorable_covariate.model import NonignorableCovariateGLM
from eqsolve.models._nonignorable_mean.density import RespondentDensity
from eqsolve.models._nonignorable_mean.model import NonignorableMean
from eqsolve.models._regression.cox import Cox
from eqsolve.models._regression.glm import GLM
from eqsolve.models._regression.ordinal import Ordinal
from eqsolve.models._regression.quantile import Quantile
from eqsolve.models._studies import reproduce
from eqsolve.models._two_phase.covariate_logit import MissingCovariateLogit
from eqsolve.models._two_phase.covariate_ordinal import MissingCovariateOrdinal
from eqsolve.models._two_phase.outcome_logit import MissingOutcomeLogit

__all__ = [
    "GLM",
    "Cox",
    "MissingCovariateLogit",
    "MissingCovariateOrdinal",
    "MissingDataGLM",
    "MissingOutcomeLogit",
    "NonignorableCovariateGLM",
    "NonignorableMean",
    "Ordinal",
    "Quantile",
    "RespondentDensity",
    "reproduce",
]

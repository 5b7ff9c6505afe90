"""Built-in models, and the simulation studies of the papers that they come from."""

from eqsolve.models._glm import GLM
from eqsolve.models._missing_covariate_logit import MissingCovariateLogit
from eqsolve.models._missing_covariate_ordinal import MissingCovariateOrdinal
from eqsolve.models._missing_outcome_logit import MissingOutcomeLogit
from eqsolve.models._nonignorable_density import RespondentDensity
from eqsolve.models._nonignorable_glm import NonignorableCovariateGLM
from eqsolve.models._nonignorable_mean import NonignorableMean
from eqsolve.models._ordinal import Ordinal
from eqsolve.models._studies import reproduce

__all__ = [
    "GLM",
    "MissingCovariateLogit",
    "MissingCovariateOrdinal",
    "MissingOutcomeLogit",
    "NonignorableCovariateGLM",
    "NonignorableMean",
    "Ordinal",
    "RespondentDensity",
    "reproduce",
]

"""Built-in models, and the simulation studies of the papers that they come from."""

from eqsolve.models._glm import GLM
from eqsolve.models._missing_covariate_logit import MissingCovariateLogit

__all__ = [
    "GLM",
    "MissingCovariateLogit",
]

"""The built-in models and their options, as the command line offers them.

To offer a new constructor option, describe it in `OPTIONS` and list it under its models in `MODELS`. Only
options that the user gives are passed on, so defaults live in the models alone.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple


class Option(NamedTuple):
    """A keyword of a model's constructor; `outcome_surrogate` is `--outcome-surrogate`."""

    help: str
    metavar: str
    # What the value says about the file, so that only the columns in use are read.
    refers_to: Literal["column", "formula", "column or formula", "nothing"] = "nothing"
    # "one or more" passes a lone value as itself and several as a list.
    takes: Literal["one", "one or more", "list"] = "one"
    type: Callable[[str], object] = str


class Model(NamedTuple):
    """A class in `eqsolve.models`, looked up only when it is fitted."""

    class_name: str
    help: str
    options: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    methods: tuple[str, ...] = ()
    # Whether coefficients are log odds ratios; None if that depends on the family and link.
    log_odds: bool | None = True
    # Whether it takes --by itself, so that its groups have a joint covariance.
    takes_groups: bool = False


OPTIONS = {
    "family": Option("outcome distribution: gaussian, binomial, poisson or gamma", "NAME"),
    "link": Option("link function, if not the family's usual one", "NAME"),
    "offset": Option("column, or expression such as log(time), added to the linear predictor", "COLUMN"),
    "trials": Option("number of trials, when a binomial outcome counts events", "COLUMN", "column"),
    "event": Option("the value of a binary outcome or a status that counts as the event", "LABEL"),
    "status": Option("says whether the time is that of an event or of censoring", "COLUMN", "column"),
    "entry": Option("time after which a row is at risk", "COLUMN", "column"),
    "ties": Option("efron (the default) or breslow", "NAME"),
    "censored": Option("the value of the status that censors; the others then compete", "LABEL"),
    "times": Option("times at which to estimate the curves", "TIME", takes="list", type=float),
    "measure": Option("probability (the default) or restricted_mean", "NAME"),
    "unit": Option("the subject or cluster that each record belongs to", "COLUMN", "column"),
    "correlation": Option("exchangeable (the default), independence, ar1 or unstructured", "NAME"),
    "time": Option("each record's time or visit", "COLUMN", "column"),
    "record_weights": Option("weights that may differ between a unit's records", "COLUMN", "column"),
    "base": Option("the category that the others are compared with", "LABEL"),
    "quantile": Option("such as 0.5, the default, or 0.1 0.5 0.9", "SHARE", takes="one or more", type=float),
    "surrogates": Option(
        "always observed stand-ins for the incomplete covariates", "COLUMN", "column", "list"
    ),
    "outcome_surrogate": Option("always observed stand-in for the outcome", "COLUMN", "column"),
    "strata": Option(
        "columns whose cells determine who is complete, or for cox have their own baseline hazard",
        "COLUMN",
        "column",
        "list",
    ),
    "selection": Option(
        'logistic model for being complete, such as "~ y + w", or columns of known probabilities',
        "FORMULA|COLUMN",
        "column or formula",
        "one or more",
    ),
    "auxiliary": Option(
        "columns outside the formula that predict the missing values", "COLUMN", "column", "list"
    ),
    "points": Option("size of the numerical integral, a power of 2", "N", type=int),
    "pieces": Option("for cox with --missing-data: pieces of constant baseline hazard", "N", type=int),
    "levels": Option("the outcome's values, from lowest to highest", "LABEL", takes="list"),
    "outcome_probabilities": Option(
        "known probability of each level in the stratum, for method cumulative", "COLUMN", "column", "list"
    ),
    "instrument": Option(
        "predicts the incomplete covariate, but not whether it is missing", "COLUMN", "column", "one or more"
    ),
    "covariate_model": Option(
        'model for the incomplete covariate, such as "u ~ z"', "FORMULA", "formula", "one or more"
    ),
    "missingness": Option('covariates of the model for not responding, such as "~ u"', "FORMULA", "formula"),
    "variance": Option('model for the respondents\' log variance, such as "~ 1"', "FORMULA", "formula"),
    "tilt": Option("hold the response's coefficient in the missingness model here", "NUMBER", type=float),
    "response_rate": Option("population response rate, for a retrospective sample", "SHARE", type=float),
}

MODELS = {
    "glm": Model(
        "GLM", "generalised linear model", ("family", "link", "offset", "trials", "event"), log_odds=None
    ),
    "ordinal": Model("Ordinal", "proportional odds", ("levels",)),
    "multinomial": Model("Multinomial", "categories with no order", ("base",)),
    "gee": Model(
        "GEE",
        "repeated or clustered outcomes, by generalised estimating equations",
        ("family", "link", "offset", "event", "unit", "correlation", "time", "record_weights"),
        required=("unit",),
        log_odds=None,
    ),
    "survival": Model(
        "Survival",
        "Kaplan-Meier survival or cumulative incidence; the formula is the column of times",
        ("status", "entry", "event", "censored", "times", "measure"),
        required=("status",),
        log_odds=False,
        takes_groups=True,
    ),
    "cox": Model(
        "Cox",
        "proportional hazards",
        ("status", "entry", "strata", "ties", "event"),
        required=("status",),
        log_odds=False,
    ),
    "quantile": Model("Quantile", "quantile regression", ("quantile",), log_odds=False),
    "means": Model(
        "Means", "means and proportions of terms such as 'bmi + C(race)'", log_odds=False, takes_groups=True
    ),
    "totals": Model(
        "Totals", "population totals and counts of such terms", log_odds=False, takes_groups=True
    ),
    "missing-data-glm": Model(
        "MissingDataGLM",
        "GLM by maximum likelihood, any pattern of gaps, missing at random",
        ("family", "link", "offset", "event", "auxiliary", "covariate_model", "points"),
        log_odds=None,
    ),
    "missing-covariate-logit": Model(
        "MissingCovariateLogit",
        "logistic regression, covariates missing at random",
        ("surrogates", "strata", "selection", "event"),
        methods=("jcl", "vl", "npml", "ipw", "jul", "cc"),
    ),
    "missing-outcome-logit": Model(
        "MissingOutcomeLogit",
        "logistic regression, outcome missing at random",
        ("outcome_surrogate", "surrogates", "strata", "selection", "event"),
        required=("outcome_surrogate",),
        methods=("jcl", "vl", "ipw", "cc"),
    ),
    "missing-covariate-ordinal": Model(
        "MissingCovariateOrdinal",
        "proportional odds, covariates missing at random",
        ("surrogates", "strata", "selection", "levels", "outcome_probabilities"),
        methods=("conditional", "jcl", "cumulative", "ipw", "cc"),
    ),
    "nonignorable-covariate-glm": Model(
        "NonignorableCovariateGLM",
        "GLM, a covariate missing not at random",
        ("family", "instrument", "covariate_model", "event"),
        required=("instrument",),
        methods=("adjusted", "pseudo", "joint", "mar", "cc"),
        log_odds=None,
    ),
    "nonignorable-mean": Model(
        "NonignorableMean",
        "mean of a response missing not at random",
        ("missingness", "variance", "family", "link", "tilt", "response_rate", "event"),
        methods=("el", "adaptive", "adaptive_kernel", "cc"),
        log_odds=False,
    ),
}

# With --two-phase, these describe the second phase and go to TwoPhase, whatever the model is.
PHASE_OPTIONS = ("surrogates", "strata", "selection")
# With --missing-data, these go to MissingData, around one of these models.
GAP_OPTIONS, LIKELIHOODS = (
    ("auxiliary", "covariate_model", "points", "pieces"),
    ("glm", "ordinal", "multinomial", "cox"),
)
STUDIES = ("wang2002", "lee2012", "hsieh2011", "fang2018", "liu2022", "coverage")

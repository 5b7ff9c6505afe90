"""The options of a fit."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from eqsolve._data.scope import Scope
from eqsolve._errors import DataError, check_choice, check_count
from eqsolve._types import Groups, PerRow

if TYPE_CHECKING:
    from eqsolve._data.survey import Survey
    from eqsolve._data.survey_design import SurveyDesign

_COV_TYPES = ("HC0", "HC1", "HC2", "HC3", "fay-graubard", "jackknife", "HAC", "model", "replicate")
INTERVALS = ("wald", "score", "profile")
_OF_COVARIANCE = ("cov_type", "cluster_correction", "use_t", "small_sample", "lags")
DEFAULT_MAX_STEPS = 200


class Optimizer(Hashable, Protocol):
    """One of optax's."""

    @property
    def init(self) -> Callable[..., object]: ...

    @property
    def update(self) -> Callable[..., object]: ...


class Domain(NamedTuple):
    """A survey's domain as a function of the row, or as an expression whose names are those of `scope`."""

    rule: Any
    scope: Scope

    def __str__(self) -> str:
        return self.rule if isinstance(self.rule, str) else getattr(self.rule, "__name__", "function")


def as_domain(given: Any) -> Any:
    """A condition keeps the values that its names have now."""
    is_condition = callable(given) or (isinstance(given, str) and not given.isidentifier())
    return Domain(given, Scope(given)) if is_condition else given


@dataclass(frozen=True)
class FitOptions:
    """The keyword arguments of `Estimator.fit`. A refit on a fit's own rows has its design as `survey`."""

    weights: PerRow | None = None
    freq_weights: PerRow | None = None
    cluster: Groups | None = None
    survey: Survey | SurveyDesign | None = None
    domain: PerRow | Domain | None = None
    missing: str = "keep"
    fixed: Mapping[str, ArrayLike] | None = None
    at: Mapping[str, ArrayLike] | ArrayLike | None = None
    cov_type: str = "HC0"
    cluster_correction: bool | None = None
    use_t: bool | None = None
    optimizer: Optimizer | None = None
    max_steps: int = DEFAULT_MAX_STEPS
    small_sample: bool = False
    lags: int | None = None
    interval: str = "wald"

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        check_choice("cov_type", self.cov_type, _COV_TYPES)
        check_choice("interval", self.interval, INTERVALS)
        if self.small_sample:
            self._check_small_sample()
        if self.lags is not None and self.cov_type != "HAC":
            raise DataError('lags= is for Newey and West\'s standard errors. Add cov_type="HAC".')
        if self.lags is not None:
            check_count("lags", self.lags, 0)
        for name in ("weights", "freq_weights", "cluster", "domain"):
            # The result keeps its options for refits, so they must not follow the caller's later edits.
            if isinstance(value := getattr(self, name), np.ndarray | pd.Series | list):
                object.__setattr__(self, name, value.copy())
        object.__setattr__(self, "domain", as_domain(self.domain))
        if self.survey is not None:
            self._check_survey()
        elif self.domain is not None:
            raise DataError(
                "domain= needs survey=. Without a design, fit a subset with estimator.among(...)."
            )
        elif self.cov_type == "replicate":
            raise DataError('cov_type="replicate" needs survey=eq.Survey(replicate_weights=...).')

    def _check_small_sample(self) -> None:
        if self.survey is not None:
            raise DataError(
                "small_sample=True does not apply to a survey, whose variance and degrees of freedom come "
                'from its design. Leave it out. With few clusters, try interval="score".'
            )
        if self.cov_type != "HC2" or self.cluster_correction or self.use_t not in (None, True):
            raise DataError(
                "small_sample=True is HC2 with degrees of freedom of its own. Leave out cov_type=, "
                "cluster_correction= and use_t=."
            )

    def _check_survey(self) -> None:
        own = "replicate" if _usual_covariance(self.survey) == "replicate" else "jackknife"
        for name, argument in (("weights", "weights"), ("cluster", "ids")):
            if getattr(self, name) is not None:
                raise DataError(
                    f"survey= cannot be combined with {name}=, because the design says how the rows were "
                    f"sampled. Name that column in Survey({argument}=...) instead."
                )
        if self.cov_type not in ("HC0", own):
            raise DataError(
                f'cov_type="{self.cov_type}" does not follow this survey design. Use "HC0", which '
                f'linearises, or "{own}", which refits.'
            )
        if self.cluster_correction:
            raise DataError(
                "A survey's variance already corrects for its number of clusters. Leave "
                "cluster_correction= out."
            )

    @property
    def uses_t(self) -> bool:
        return (self.survey is not None or self.small_sample) if self.use_t is None else bool(self.use_t)

    @property
    def refits(self) -> bool:
        """Whether the covariance comes from refits, and not from the linearisation."""
        return self.cov_type in ("jackknife", "replicate")

    def changed(self, **changes: Any) -> FitOptions:
        """A `cov_type` of None is the usual one, which follows a change of survey or of `small_sample`."""
        is_usual = self.small_sample or self.cov_type == _usual_covariance(self.survey)
        merged = overridden({**vars(self), "cov_type": None if is_usual else self.cov_type}, changes)
        if merged.get("cov_type") is None:
            merged["cov_type"] = "HC2" if merged.get("small_sample") else _usual_covariance(merged["survey"])
        return FitOptions(**{name: value for name, value in merged.items() if value is not None})

    def of_covariance(self) -> FitOptions:
        """Only what decides the covariance without a survey. It holds no data, and can be a key."""
        return FitOptions(**{name: getattr(self, name) for name in _OF_COVARIANCE})


def overridden(options: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A change to another kind of covariance also drops the settings of the last one."""
    dropped: tuple[str, ...] = ()
    if changes.get("small_sample"):
        dropped = _OF_COVARIANCE
    elif "cov_type" in changes:
        dropped = ("small_sample", *(() if changes["cov_type"] == "HAC" else ("lags",)))
    return {name: value for name, value in options.items() if name not in dropped} | dict(changes)


def check_options(names: Iterable[str]) -> None:
    for name in names:
        check_choice("option of fit", name, FitOptions.__dataclass_fields__)


def _usual_covariance(survey: object) -> str:
    if survey is None:
        return "HC0"
    from eqsolve._data.survey import Survey
    from eqsolve._data.survey_design import SurveyDesign

    if isinstance(survey, SurveyDesign):
        survey = survey.survey
    if not isinstance(survey, Survey):
        raise DataError(
            f"survey= takes an eq.Survey, not {type(survey).__name__}. Write, for example, "
            "survey=eq.Survey(weights='w', strata='region', ids='village')."
        )
    return "replicate" if survey.replicate_weights else "HC0"

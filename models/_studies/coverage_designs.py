"""The designs of `eqsolve reproduce coverage`. In each, the assumptions of the model under test hold.

Every outcome has the linear predictor 0.5 x + 0.3 z, before the covariates are put in their units.
"""

from collections.abc import Callable
from enum import StrEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import sigmoid
from jax.scipy.special import logit, ndtr

import eqsolve as eq
from eqsolve import models
from eqsolve.models._studies._design import Generated, Run
from eqsolve.models._studies.coverage import REMEDIES

SIZES, REPLICATES = (200, 2000), 1000
_SLOPES = {"x": 0.5, "z": 0.3}
# Dollars, and a calendar year.
_ORIGINS, _UNITS = {"x": 50_000.0, "z": 2010.0}, {"x": 15_000.0, "z": 5.0}
_TILT = 0.5


class Design(StrEnum):
    RAW = "raw units"
    SKEWED = "skewed"
    RARE = "rare outcome"
    THIN = "thin cell"
    CLUSTERS = "clusters"
    FEW_CLUSTERS = "12 clusters"

    @property
    def is_clustered(self) -> bool:
        return self in (Design.CLUSTERS, Design.FEW_CLUSTERS)


class _Subjects:
    """The covariates, and a standard normal `error` that is correlated within sites if there are any."""

    def __init__(self, key: Array, n: int, design: Design, *, normal_x: bool = False) -> None:
        normal_key, uniform_key, site_key, self.key = jax.random.split(key, 4)
        z, noise, error, self.blur = jax.random.normal(normal_key, (4, n))
        self.first, self.second, third = jax.random.uniform(uniform_key, (3, n))
        self.design, self.frailty, self.extra = design, jnp.ones(n), {}
        if design is Design.SKEWED:
            z, noise = _lognormal(z), noise if normal_x else _lognormal(noise)
        elif design is Design.THIN:
            z = 1.0 * (third < 0.05)
        elif design.is_clustered:
            # Sites differ in size, and z is a property of the site.
            count = 12 if design is Design.FEW_CLUSTERS else 40 if n == min(SIZES) else 100
            site = jnp.floor(count * (jnp.arange(n) / n) ** 0.6).astype(int)
            z, shared = jax.random.normal(site_key, (2, count))[:, site]
            z = 1.0 * (site % 4 == 1) if design is Design.FEW_CLUSTERS else z
            error, self.frailty = 0.2**0.5 * shared + 0.8**0.5 * error, jnp.exp(shared / 2 - 1 / 8)
            self.extra = {"site": site}
        self.x, self.z, self.error = z / 2 + noise, z, error

    @property
    def predictor(self) -> Array:
        return _SLOPES["x"] * self.x + _SLOPES["z"] * self.z

    @property
    def baseline(self) -> float:
        """About 5% of subjects have a rare event."""
        return -3.2 if self.design is Design.RARE else -0.5

    def binary(self, shift: Array | float = 0.0) -> Array:
        return 1.0 * (logit(ndtr(self.error)) < self.baseline + self.predictor + shift)

    def ordinal(self) -> Array:
        latent = self.baseline + self.predictor + logit(ndtr(self.error))
        return 1.0 * (latent > 0) + (latent > 1)

    def columns(self, seen: Array | None = None, **others: object) -> Generated:
        """With x missing where it is not `seen`."""
        own = {"x": self.x, "z": self.z}
        if self.design is Design.RAW:
            own = {name: _ORIGINS[name] + _UNITS[name] * values for name, values in own.items()}
        gaps = {} if seen is None else {"x": eq.mask(own["x"], seen)}
        return {**own, **gaps, **self.extra, **others}


def _lognormal(normal: Array) -> Array:
    """With skewness 3.3, and about mean 0 and variance 1."""
    return (jnp.exp(0.75 * normal) - 1.32) / 1.15


def _normal(key: Array, n: int, design: Design) -> Generated:
    subjects = _Subjects(key, n, design)
    return subjects.columns(y=subjects.predictor + subjects.error)


def _binary(key: Array, n: int, design: Design) -> Generated:
    subjects = _Subjects(key, n, design)
    return subjects.columns(y=subjects.binary())


def _counts(key: Array, n: int, design: Design) -> Generated:
    subjects = _Subjects(key, n, design)
    mean = subjects.frailty * jnp.exp(subjects.baseline + subjects.predictor)
    return subjects.columns(y=1.0 * jax.random.poisson(subjects.key, mean))


def _ordinal(key: Array, n: int, design: Design) -> Generated:
    subjects = _Subjects(key, n, design)
    return subjects.columns(y=subjects.ordinal())


def _survival(key: Array, n: int, design: Design) -> Generated:
    subjects = _Subjects(key, n, design)
    event = -jnp.log(ndtr(subjects.error)) / jnp.exp(subjects.baseline + subjects.predictor)
    return subjects.columns(time=jnp.minimum(event, 2 * subjects.first), y=1.0 * (event < 2 * subjects.first))


def _two_phase(key: Array, n: int, design: Design, *, levels: int = 2, normal_x: bool = False) -> Generated:
    """About half have x, chosen by the outcome and by `w`, a two-valued surrogate of x."""
    subjects = _Subjects(key, n, design, normal_x=normal_x)
    y = subjects.binary() if levels == 2 else subjects.ordinal()
    w = 1.0 * (subjects.x + 0.7 * subjects.blur > 0)
    # The likelihood leaves the surrogate out, so there selection may not depend on it.
    log_odds = -0.5 + y / (levels - 1) + (0.25 if normal_x else 0.5 * w)
    return subjects.columns(subjects.first < sigmoid(log_odds), y=y, w=w)


def _missing_outcome(key: Array, n: int, design: Design) -> Generated:
    """The default method needs categories, so both covariates are 0 or 1."""
    subjects = _Subjects(key, n, design)
    subjects.x, subjects.z = 1.0 * (subjects.x > 0), 1.0 * (subjects.z > 0)
    y = subjects.binary()
    surrogate = 1.0 * (subjects.second < 0.1 + 0.75 * y)
    return subjects.columns(y=eq.mask(y, subjects.first < sigmoid(surrogate - 0.25)), y0=surrogate)


def _nonignorable_covariate(key: Array, n: int, design: Design) -> Generated:
    subjects = _Subjects(key, n, design, normal_x=True)
    v = 12**0.5 * (subjects.second - 0.5)
    subjects.x += v**2 - 1
    y = subjects.binary(v) if design is Design.RARE else subjects.predictor + v + subjects.error
    return subjects.columns(subjects.first < sigmoid(1 - subjects.x / 2 + y / 2), y=y, v=v)


def _nonignorable_response(key: Array, n: int, design: Design) -> Generated:
    """The instrument is x. Nonrespondents have the respondents' distribution, tilted."""
    subjects = _Subjects(key, n, design)
    eta = 2 * subjects.predictor
    if design is Design.RARE:
        eta += subjects.baseline - 0.7
        missing = subjects.first < sigmoid(-1 + jax.nn.softplus(eta + _TILT) - jax.nn.softplus(eta))
        y = 1.0 * (logit(ndtr(subjects.error)) < eta + _TILT * missing)
    else:
        missing = subjects.first < sigmoid(-1 - 0.4 * subjects.z + _TILT * eta)
        y = eta + _TILT * missing + subjects.error
    return subjects.columns(y=eq.mask(y, ~missing))


def _nominal(key: Array, n: int, design: Design) -> Generated:
    """The third category has no slopes. The second, which has them, is the binary outcome's event."""
    subjects = _Subjects(key, n, design)
    return subjects.columns(y=jnp.where(subjects.binary(-np.log(2)), 1.0, 2.0 * (subjects.first < 0.5)))


def _described(key: Array, n: int, design: Design) -> Generated:
    """With weights that make a total estimate the mean."""
    return {**_binary(key, n, design), "share": jnp.full(n, 1 / n)}


def _slopes(design: Design) -> dict[str, float]:
    return {name: slope / (_UNITS[name] if design is Design.RAW else 1) for name, slope in _SLOPES.items()}


def _mean_of(values: Callable[[Array, int], Array]) -> float:
    """Over four million subjects, whose error is under a thirtieth of a standard error."""
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), 2000)
        return float(jax.lax.map(lambda key: values(key, max(SIZES)).mean(), keys).mean())


def _mean_and_tilt(design: Design) -> dict[str, float]:
    mean = _mean_of(lambda key, n: _nonignorable_response(key, n, design)["y"].values)  # type: ignore[attr-defined]
    return {"mean": mean, "tilt": _TILT}


def _means(design: Design) -> dict[str, float]:
    def mean(name: str) -> float:
        return _mean_of(lambda key, n: jnp.asarray(_binary(key, n, design)[name]))

    return {name: mean(name) for name in "xy"}


def _surviving(design: Design) -> dict[str, float]:
    def chance(key: Array, n: int) -> Array:
        subjects = _Subjects(key, n, design)
        return jnp.exp(-jnp.exp(subjects.baseline + subjects.predictor))

    return {"survival[time=1]": _mean_of(chance)}


class Case(NamedTuple):
    """A model's data and its estimator. One for a continuous outcome may have another for a `rare` one.

    `remedies` are those that its warnings can name, and Firth's penalty if it applies.
    """

    generate: Callable[..., Generated]
    estimator: eq.Estimator
    designs: tuple[Design, ...] = tuple(Design)
    rare: eq.Estimator | None = None
    truth: Callable[[Design], dict[str, float]] = _slopes
    remedies: tuple[str, ...] = ("small_sample", "score")

    def run(self, name: str, design: Design) -> Run:
        estimator = self.rare if self.rare and design is Design.RARE else self.estimator
        return Run(
            partial(self.generate, design=design),
            {name: estimator.using(cluster="site") if design.is_clustered else estimator},
            self.truth(design),
            {f"{design}, n={n}": {"n": n} for n in (SIZES[:1] if design is Design.FEW_CLUSTERS else SIZES)},
            REPLICATES,
        )

    def remedies_in(self, design: Design) -> list[str]:
        """Firth's profile intervals need independent subjects."""
        return [each for each in self.remedies if not (each == "firth" and design.is_clustered)]


_FORMULA, _NOT_RARE = "y ~ x + z", tuple(each for each in Design if each is not Design.RARE)
# A thin cell is no trouble for an overall mean, and the twelve clusters' z is fixed rather than sampled.
_FOR_MEANS = (Design.RAW, Design.SKEWED, Design.RARE, Design.CLUSTERS)
_EVERY_REMEDY = tuple(REMEDIES)
_LOGISTIC = models.GLM(_FORMULA, "binomial")
_instrumented = partial(
    models.NonignorableCovariateGLM, "y ~ x + z + v", instrument="v", covariate_model="x ~ z + I(v**2)"
)
_tilted = partial(models.NonignorableMean, _FORMULA, missingness="~ z")
CASES = {
    "gaussian": Case(_normal, models.GLM(_FORMULA), _NOT_RARE),
    "binomial": Case(_binary, _LOGISTIC, remedies=_EVERY_REMEDY),
    "poisson": Case(_counts, models.GLM(_FORMULA, "poisson"), remedies=_EVERY_REMEDY),
    "Ordinal": Case(_ordinal, models.Ordinal(_FORMULA), remedies=_EVERY_REMEDY),
    "Cox": Case(_survival, models.Cox("time ~ x + z", "y"), remedies=_EVERY_REMEDY),
    "Quantile": Case(_normal, models.Quantile(_FORMULA), _NOT_RARE, remedies=("small_sample",)),
    "Multinomial": Case(
        _nominal,
        models.Multinomial(_FORMULA),
        truth=lambda design: {f"{name}[y=1]": slope for name, slope in _slopes(design).items()},
    ),
    "GEE": Case(_binary, models.GEE(_FORMULA, "binomial", "site"), (Design.CLUSTERS, Design.FEW_CLUSTERS)),
    "Survival": Case(_survival, models.Survival("time", "y", times=1), _FOR_MEANS, truth=_surviving),
    "Means": Case(_binary, models.Means("x + y"), _FOR_MEANS, truth=_means),
    "Totals": Case(_described, models.Totals("x + y").using(weights="share"), _FOR_MEANS[:3], truth=_means),
    "TwoPhase": Case(_two_phase, models.TwoPhase(_LOGISTIC, ["w"])),
    "MissingDataGLM": Case(partial(_two_phase, normal_x=True), models.MissingDataGLM(_FORMULA, "binomial")),
    "MissingData": Case(
        partial(_two_phase, levels=3, normal_x=True), models.MissingData(models.Ordinal(_FORMULA))
    ),
    "MissingCovariateLogit": Case(_two_phase, models.MissingCovariateLogit(_FORMULA, ["w"])),
    "MissingCovariateOrdinal": Case(
        partial(_two_phase, levels=3), models.MissingCovariateOrdinal(_FORMULA, ["w"])
    ),
    "MissingOutcomeLogit": Case(
        _missing_outcome,
        models.MissingOutcomeLogit(_FORMULA, "y0"),
        (Design.RARE, Design.THIN, Design.CLUSTERS, Design.FEW_CLUSTERS),
    ),
    "NonignorableCovariateGLM": Case(
        _nonignorable_covariate, _instrumented(), rare=_instrumented("binomial"), remedies=("small_sample",)
    ),
    "NonignorableMean": Case(
        _nonignorable_response, _tilted(), rare=_tilted(family="binomial"), truth=_mean_and_tilt
    ),
}

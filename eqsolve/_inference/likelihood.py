"""Inference that needs a true likelihood: information, likelihood ratios and profiles."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from eqsolve._equations.parameters import to_natural
from eqsolve._equations.plan import Kind, Stage
from eqsolve._equations.sums import Sums
from eqsolve._errors import ConvergenceError, DataError, EqsolveError, listing, unknown, warn
from eqsolve._inference.hypotheses import HypothesisTest, chi_squared_test, critical_value
from eqsolve._jax.arrays import embedded
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.root import Root, TracedRoot
from eqsolve._solve.system import System, TracedSystem

# The first stride of a profile from a bound, on the free scale.
_FROM_A_BOUND = 6.5


class TracedLikelihood(NamedTuple):
    """A true likelihood's inverse information at a root, and the objective that a profile follows."""

    covariance: Callable[[TracedRoot], jax.Array]
    objective: Callable[[TracedRoot], jax.Array]


@dataclass(frozen=True)
class Information:
    """A true likelihood without its data. `stage` is its sum, in the parameters of `span`.

    Only the `counted` entries of its Hessian are information. `penalised` is the block that adds Firth's
    penalty.
    """

    what: str
    stage: Stage
    span: range
    counted: np.ndarray
    penalised: int | None

    def covariance(self, system: System, root: Root) -> Any:
        """The inverse of the observed information, given the likelihood's own `system`."""
        outside = np.array([at for at in root.plan.free if at not in self.span], int)
        root.require(
            ~root.evaluate(root.plan.structure.reported).slopes[:, outside].any(),
            lambda: DataError(
                f"{self.what} covers only the likelihood's own parameters. Use the sandwich variance."
            ),
        )
        inverse = root.inverse(-system.sums(self.stage, root.theta).jacobian * self.counted, definite=True)
        root.require(
            root.xp.isfinite(inverse).all(),
            lambda: DataError(
                "The observed information is not positive definite here. Use the sandwich variance."
            ),
        )
        return embedded(inverse, np.array(self.stage.free, int), len(root.theta))

    def traced(self, system: TracedSystem) -> TracedLikelihood:
        def objective(root: TracedRoot) -> jax.Array:
            own, number = (system, 0) if self.penalised is None else (root.system, self.penalised)
            return own.program.objective(number, root.theta, *own.arguments[:2])

        return TracedLikelihood(partial(self.covariance, system), objective)


class TrueLikelihood:
    """The log-likelihood behind an estimate.

    Constructing it fails, saying `what` was asked, if there is none.
    """

    def __init__(self, estimate: Estimate, what: str) -> None:
        self.estimate, self.plan = estimate, estimate.problem.plan
        structure = self.plan.structure
        block = structure.density
        if block is not None:
            same = [
                n
                for n, b in enumerate(structure.blocks)
                if b.function is block.function and b.span == block.span and not b.is_penalised
            ]
            self.system = estimate.problem.system if same else estimate.problem.side_system(block)[0]
            number = same[0] if same else 0
        penalised = {n: b.span for n, b in enumerate(structure.blocks) if b.is_penalised and not b.pilot}
        if (
            block is None
            or (self.system.program.traced[number].uses_averages and not block.is_partial)
            or any(span != block.span for span in penalised.values())
        ):
            raise DataError(
                f"{what} needs a true likelihood, and this estimator solves estimating equations or "
                "maximises a pseudo-likelihood. Use the sandwich variance with wald_test or score_test, or "
                "the bootstrap."
            )
        estimate.require_independent_subjects(what)
        self.what, self.span = what, range(block.span.start, block.span.stop)
        self.free = [int(at) for at in self.plan.free if at in self.span]
        self.estimated = sorted([*self.free, *(at for at in self.plan.bounds if at in self.span)])
        self.block, self._number, self._penalised = block, number, next(iter(penalised), None)
        self._stage = Stage(number, tuple(self.free), block.span.start, True, True)

    def sums(self, theta: np.ndarray) -> Sums[np.ndarray]:
        return self.system.sums(self._stage, theta)

    @property
    def maximum(self) -> float:
        return float(self.sums(self.estimate.theta).objective)

    @property
    def contributing(self) -> float:
        """The number of subjects with a term in the likelihood."""
        terms, slopes, _ = self.system.each_row(self._number, self.estimate.theta)
        return float(self.system.weights @ ((terms != 0) | slopes.any(axis=1)))

    @property
    def information(self) -> Information:
        structure = self.plan.structure
        # Blocks that maximise the likelihood one at a time are orthogonal, so their cross terms estimate 0.
        owner = np.searchsorted([block.span.stop for block in structure.blocks], self.free, side="right")
        counted = structure.coupled | (owner[:, None] == owner)
        return Information(self.what, self._stage._replace(block=0), self.span, counted, self._penalised)

    def covariance(self) -> np.ndarray:
        """The inverse of the observed information."""
        return replace(self.information, stage=self._stage).covariance(self.system, self.estimate)

    def _objective(self, theta: np.ndarray) -> float:
        """What the estimate maximises, which has any penalty."""
        if self._penalised is None:
            return float(self.sums(theta).objective)
        return float(self.estimate.system.sums(self._stage._replace(block=self._penalised), theta).objective)

    @cached_property
    def _highest(self) -> float:
        return self._objective(self.estimate.theta)

    def _deviance(self, theta: np.ndarray) -> float:
        deviance = 2 * (self._highest - self._objective(theta))
        if deviance < -1e-6:
            raise ConvergenceError(
                "A restricted fit has a higher likelihood than the full one, which is therefore only a local "
                "maximum. Fit again from other starting values."
            )
        return max(deviance, 0.0)

    def ratio_test(self, null: Mapping[str, ArrayLike]) -> HypothesisTest:
        restricted = self.plan.holding(null)
        tested = newly_held(self.estimate, restricted.fixed)
        if (able := self.estimate.able_to_hold(tested)) is not self.estimate:
            return TrueLikelihood(able, self.what).ratio_test(null)
        if outside := [self.plan.label(at) for at in tested if at not in self.span]:
            raise DataError(f"{listing(outside)} is not a parameter of the likelihood. Use wald_test for it.")
        return chi_squared_test(
            "Likelihood-ratio test", self._deviance(self.estimate.held(restricted)), len(tested)
        )

    def interval(self, label: str, alpha: float) -> tuple[float, float]:
        """The values that the likelihood-ratio test does not reject."""
        from scipy.optimize import brentq

        natural = self.plan.structure.natural
        testable = [self.plan.label(at) for at in self.estimated]
        if label not in testable:
            raise unknown("estimated parameter of the likelihood", label, testable)
        position, index = self.estimated[testable.index(label)], natural.labels.index(label)
        entry = next(
            (e for e in natural.entries if e.constraint and index in range(e.span.start, e.span.stop)), None
        )
        if entry and entry.constraint == "increasing" and index > entry.offset:
            raise DataError(
                f"{label!r} is part of an increasing vector, so it cannot be profiled alone. Use conf_int."
            )
        if (able := self.estimate.able_to_hold([position])) is not self.estimate:
            return TrueLikelihood(able, self.what).interval(label, alpha)
        estimate, target = self.estimate, critical_value(alpha, None)
        centre = estimate.theta[position]
        reach = target * np.sqrt((estimate.bread @ estimate.meat @ estimate.bread.T)[position, position])
        if position in self.plan.bounds:
            reach = _FROM_A_BOUND

        def excess(value: float) -> float:
            held = estimate.held(replace(self.plan, fixed={**self.plan.fixed, position: value}))
            return np.sqrt(self._deviance(held)) - target

        def limit(side: int) -> float:
            if position in self.plan.bounds and side * centre > 0:
                return side * np.inf
            inner, stride = centre, side * reach
            for _ in range(12):
                try:
                    if excess(inner + stride) >= 0:
                        return brentq(excess, inner, inner + stride, xtol=1e-9 * reach)
                    inner, stride = inner + stride, 2 * stride
                except EqsolveError:
                    stride /= 4
            if abs(stride) < 100 * reach:
                raise ConvergenceError(
                    f"The profile of {label!r} cannot be followed to its limit. Use conf_int or the "
                    "bootstrap."
                )
            warn(
                f"The profile likelihood of {label!r} does not fall far enough on one side, so that limit "
                "is unbounded."
            )
            return side * np.inf

        constraint = entry.constraint if entry else None
        lower, upper = (float(to_natural(np.array([limit(side)]), constraint)[0]) for side in (-1, 1))
        return lower, upper


def newly_held(estimate: Estimate, fixed: Mapping[int, float]) -> list[int]:
    """The positions that a hypothesis fixes beyond those that the fit did."""
    before = estimate.problem.plan.fixed
    tested = [at for at in fixed if at not in before]
    if not tested or any(fixed[at] != value for at, value in before.items()):
        raise DataError(
            "The hypothesis must restrict estimated parameters, not ones already fixed. Name others."
        )
    return tested


def inverse_information(estimate: Estimate, slopes: np.ndarray) -> np.ndarray:
    """For functions with these slopes, of the parameters that one block maximises its objective in."""
    blocks = [block for block in estimate.structure.blocks if slopes[:, block.span].any()]
    if len(blocks) > 1 or any(block.kind is not Kind.LIKELIHOOD for block in blocks):
        raise DataError(
            "Only the parameters of one Likelihood have an information. For their covariance, use "
            "cov_params()."
        )
    return slopes @ estimate.bread @ slopes.T

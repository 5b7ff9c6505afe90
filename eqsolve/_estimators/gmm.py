"""The generalised method of moments, for more equations than parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from eqsolve._data.frame import Data
from eqsolve._data.periods import newey_west
from eqsolve._equations.bodies import flatten
from eqsolve._equations.parameters import Init, Theta, View, layout_of, leaves_in
from eqsolve._equations.plan import Kind, Plan, takes_sample
from eqsolve._equations.row import Row
from eqsolve._equations.sample import Sample
from eqsolve._equations.trees import regrouped
from eqsolve._errors import DataError, EqsolveError, check_choice
from eqsolve._estimators.functions import Equations, Likelihood, PerSubject
from eqsolve._estimators.stack import reporting, stack
from eqsolve._inference.hypotheses import HypothesisTest, referred_test
from eqsolve._jax.elimination import invert
from eqsolve._jax.runtime import in_float64
from eqsolve._results.fit import Fit
from eqsolve._solve import linear
from eqsolve._types import Array, SubjectFunction

_FIRST = "first_step"


class _Moments:
    """The user's moment function g, and the per-subject terms whose sums are the GMM criteria."""

    view: View | None = None  # which the pickles of 0.1.0 lack

    def __init__(self, function: SubjectFunction, init: Init, initial_weight: np.ndarray | None) -> None:
        self.function, self.initial_weight = function, initial_weight
        view = layout_of(init).view
        self.view = replace(view, function=lambda values: values)
        self.entries, self.size, self.bare = view.entries, len(view.labels), view.bare

    def at(self, theta: Theta, row: Row, values: jax.Array | None = None) -> jax.Array:
        """g, with the estimator's own parameters replaced by the vector `values` if given."""
        values = theta._vector[: self.size] if values is None else values
        own = regrouped(leaves_in(self.entries, values))
        named = {name: each for name, each in theta.items() if name.partition(".")[0] != _FIRST} | own
        if self.view and len(named) == len(own):
            theta = self.view.named(values)
        else:
            theta = Theta(named, theta._vector.at[: self.size].set(values), theta._labels)
        moments = flatten(self.function(theta["theta"] if self.bare else theta, row))
        if moments.size < self.size:
            raise DataError(
                f"GMM needs at least as many moments as its {self.size} parameters, but got {moments.size}."
            )
        return moments

    def weight(self, theta: Theta, sample: Sample, values: jax.Array | None = None) -> jax.Array:
        return invert(sample.mean(lambda other: jnp.outer(g := self.at(theta, other, values), g)))

    def criterion(self, theta: Theta, row: Row, sample: Sample, weight: Array) -> jax.Array:
        return -0.5 * self.at(theta, row) @ (weight @ sample.mean(lambda other: self.at(theta, other)))

    def first_step(self, theta: Theta, row: Row, sample: Sample) -> jax.Array:
        count = self.at(theta, row).size
        weight = np.eye(count) if self.initial_weight is None else self.initial_weight
        if weight.shape != (count, count):
            raise DataError(
                f"initial_weight must be {count} by {count}, one row for each moment, not {weight.shape}."
            )
        return self.criterion(theta, row, sample, weight)

    def second_step(self, theta: Theta, row: Row, sample: Sample) -> jax.Array:
        return self.criterion(theta, row, sample, self.weight(theta, sample, theta[_FIRST]))

    def updated(self, theta: Theta, row: Row, sample: Sample) -> jax.Array:
        return self.criterion(theta, row, sample, self.weight(theta, sample))

    def iterated(self, theta: Theta, row: Row, sample: Sample) -> jax.Array:
        own = theta._vector[: self.size]
        slope = sample.mean(lambda other: jax.jacfwd(lambda values: self.at(theta, other, values))(own))
        return (slope.T @ self.weight(theta, sample)) @ self.at(theta, row)

    def from_first_step(self, theta: Theta, sample: Sample) -> dict[str, jax.Array]:
        return regrouped(leaves_in(self.entries, theta[_FIRST]))


class _MomentSums(NamedTuple):
    """Σg, its Jacobian in the `free` parameters, and (Σgg')⁻¹ over subjects or clusters."""

    total: np.ndarray
    slope: np.ndarray
    precision: np.ndarray
    free: np.ndarray


class GMMFit(Fit):
    """A `GMM` result, with the test of the over-identifying restrictions."""

    def _moment_sums(self, *, first_step: bool) -> _MomentSums:
        estimate = self._estimate
        problem, theta = estimate.problem, estimate.theta
        block = problem.plan.structure.blocks[-1]
        at = block.function.__self__.at  # type: ignore[attr-defined]
        system, _ = problem.side_system(
            replace(block, function=lambda t, row: at(t, row), kind=Kind.VALUES, start=None, piloted_by=())
        )
        moments, slopes, _ = system.each_row(0, theta)
        free = [at for at in problem.plan.free if at >= block.span.start]
        total, slope = system.weights @ moments, np.tensordot(system.weights, slopes, 1)[:, free]
        if first_step:
            earlier = problem.plan.to_original(theta).copy()
            earlier[block.span] = earlier[problem.plan.structure.blocks[-2].span]
            moments = system.each_row(0, problem.plan.from_original(earlier)).terms
        if len(problem.sampling.clusters) > 1:
            raise DataError(
                "This needs at most one way of clustering. Fit again with a single cluster column."
            )
        sampling, lags = problem.sampling, self.lags
        spread = sampling.unit_sums(moments).squares if lags is None else newey_west(sampling, moments, lags)
        precision = linear.inverse(spread)
        if precision is None:
            raise DataError(
                "The moments' covariance is singular. Drop redundant moments, or use more clusters."
            )
        return _MomentSums(total, slope, precision, np.array(free))

    @in_float64
    def j_test(self) -> HypothesisTest:
        """Hansen's test that all the moments have mean zero. It allows for clusters, lags and weights.

        Returns:
            A `HypothesisTest`, with a degree of freedom for each moment beyond the number of parameters.

        Raises:
            DataError: If there are no such moments.

        >>> import eqsolve as eq
        >>> two_readings = eq.GMM(lambda theta, row: row[["a", "b"]] - theta["mean"], {"mean": 0.0})
        >>> two_readings.fit({"a": [1, 2, 3, 6] * 9, "b": [2, 5, 2, 4] * 9}).j_test().df
        1
        """
        total, slope, precision, _ = self._moment_sums(first_step=self.estimator.method == "two-step")
        if len(total) == slope.shape[1]:
            raise DataError(
                "The model is exactly identified, so there is nothing to test. The J test needs more moments."
            )
        statistic, sampling = total @ precision @ total, self._estimate.problem.sampling
        is_weighted = sampling.weighted or self._estimate.problem.plan.structure.has_estimated_weights
        if self.estimator.method != "cue" or sampling.clusters or is_weighted or self.lags is not None:
            # Zero when the fit's weight matrix was this one; otherwise what an efficient step would remove.
            gradient = slope.T @ precision @ total
            statistic -= gradient @ np.linalg.solve(slope.T @ precision @ slope, gradient)
        return referred_test("J test", statistic, len(total) - slope.shape[1], self._survey_df)

    def _model_covariance(self) -> np.ndarray:
        self._estimate.require_independent_subjects("The conventional GMM variance")
        _, slope, precision, free = self._moment_sums(first_step=False)
        covariance = np.zeros((len(self._estimate.theta),) * 2)
        covariance[np.ix_(free, free)] = np.linalg.inv(slope.T @ precision @ slope)
        return covariance


class GMM(PerSubject):
    """The generalised method of moments, for more equations than parameters.

    It minimises ḡ(θ)' W ḡ(θ), where ḡ is the mean of the subjects' moments and W is the inverse of the mean
    of gg'. The default sandwich allows for estimating W, and holds even if the moments are misspecified.
    `cov_type="model"` gives the conventional (G'WG)⁻¹/n.

    Args:
        function: Of `(theta, row)`. It returns one subject's moments g.
        init: As for `Equations`.
        **options: Those of `Equations`.
        method: Where W is computed: at a first estimate ("two-step"), at the estimate itself ("iterated"), or
            at each θ that is tried ("cue", for continuously updated).
        initial_weight: The W of the first estimate. By default it is the identity.

    Raises:
        DataError: If the function takes `sample`, or has fewer moments than parameters.

    >>> import eqsolve as eq
    >>> two_readings = eq.GMM(lambda theta, row: row[["a", "b"]] - theta["mean"], {"mean": 0.0})
    >>> two_readings.fit({"a": [1, 2, 3, 6] * 9, "b": [2, 4, 2, 4] * 9}).params.round(2).to_dict()
    {'mean': 3.0}
    """

    fit_class = GMMFit

    def __init__(
        self,
        function: SubjectFunction,
        init: Init | Callable[..., Init],
        *,
        method: str = "two-step",
        initial_weight: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        super().__init__(function, init, **options)
        check_choice("method", method, ("two-step", "iterated", "cue"))
        if takes_sample(function):
            raise DataError(
                "A GMM moment function takes (theta, row). Estimate averages in an earlier part of eq.stack."
            )
        self.method = method
        self._initial_weight = None if initial_weight is None else np.array(initial_weight, dtype=float)

    def remedy_for(self, error: EqsolveError) -> str | None:
        advice = "GMM also fails if moments are nearly collinear, so centre any variable that is far from 0."
        if _FIRST in str(error) and self._initial_weight is None:
            advice += (
                " Its first step weights all moments alike; if their sizes differ greatly, rescale them, or "
                'pass initial_weight= or method="iterated".'
            )
        return advice

    def _plan(self, data: Data) -> Plan:
        init, columns = self._bind(data)
        moments = _Moments(self._function, init, self._initial_weight)
        predict = self._predict
        if moments.bare:
            init, inner = {"theta": init}, predict
            predict = (lambda theta, row: inner(theta["theta"], row)) if inner else None
        first = Likelihood(
            moments.first_step,
            init,
            pseudo=True,
            columns=columns,
            start=self._start,
            pilot=self._pilot,
            unit=self._unit,
        )
        options: dict[str, Any] = {"columns": columns, "predict": predict, "unit": self._unit}
        options |= {"outcomes": self._outcomes, "probability": self._probability}
        options |= {"descriptive": self._descriptive, "proportions": self._proportions}
        second = Likelihood(moments.second_step, init, pseudo=True, start=moments.from_first_step, **options)
        two_step = stack({_FIRST: first}, second)
        if self.method == "two-step":
            plan = two_step._plan(data)
            first_step, second_step = (block.span for block in plan.structure.blocks[-2:])
            plan = replace(
                plan, copies={second_step.start + at: first_step.start + at for at in range(moments.size)}
            )
        elif self.method == "iterated":
            plan = Equations(moments.iterated, init, pilot=two_step, **options)._plan(data)
        else:
            plan = Likelihood(moments.updated, init, pseudo=True, pilot=two_step, **options)._plan(data)
        own = replace(plan.structure.blocks[-1].own, bare=moments.bare)
        reported = reporting(
            replace(plan, structure=replace(plan.structure, natural=own, reported=own)), self._report
        )
        view = reported.structure.reported
        return replace(
            plan, structure=replace(plan.structure, reported=view, counted=(own,), declared=(view,))
        )

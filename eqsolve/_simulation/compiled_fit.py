"""A whole fit, from generated columns to standard errors, as one function for `vmap`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._data.reads import Read
from eqsolve._data.sampling import UnitSums, unit_sums
from eqsolve._equations import interpolation
from eqsolve._equations.plan import Plan
from eqsolve._equations.program import Program
from eqsolve._equations.sums import Linearisation, Sums
from eqsolve._inference.few_units import (
    ENOUGH_UNITS,
    MOST_LEVERAGE,
    effective_units,
    excess_leverages,
    is_exact,
    levered_blocks,
)
from eqsolve._inference.small_samples import Sizes, count_coefficients
from eqsolve._jax.arrays import as_index
from eqsolve._jax.elimination import eliminate, invert
from eqsolve._jax.steps import Smoothing
from eqsolve._replicates.runner import lanes_for
from eqsolve._simulation.compiled_covariance import Way, inflated, ways_of
from eqsolve._simulation.encoding import Encoded, Encoder, Inputs
from eqsolve._simulation.generators import reveal
from eqsolve._solve.compiled_newton import solve_stages
from eqsolve._solve.newton import error_scale
from eqsolve._solve.options import FitOptions
from eqsolve._solve.problem import Problem
from eqsolve._solve.smoothing import settled_in_batch
from eqsolve._solve.totals import grows_with_sample
from eqsolve._types import Arrays, ArrayT


class Settings(NamedTuple):
    """What decides the code besides the program. `encoding` is the digest of an encoding on the device.

    `in_full` asks for all that resampling a replicate needs, and `by_row` for what a survey's variance does.
    `counts_units` asks whether any standard error rests on few.
    """

    unmasked: bool
    encoding: str | None
    covariance: FitOptions
    in_full: bool
    by_row: bool
    counts_units: bool


class Information(NamedTuple):
    """A true likelihood, for the model-based variance. `counted` marks entries of its Hessian."""

    program: Program
    reads: tuple[Read, ...]
    free: np.ndarray
    counted: np.ndarray


class Lanes(NamedTuple, Generic[ArrayT]):
    """What was found in each replicate. `values` has the estimates, errors and degrees of freedom.

    `units` counts any clusters.

    With two ways of clustering there are the `covariance` of the free parameters and the `slopes` in them.
    A survey has the rows `in_use` and their `pulls` on the estimates, and gets its `cautions` on the host.
    So do the replicates' own `problems`, if they were made.
    """

    values: ArrayT
    theta: ArrayT
    clean: ArrayT
    irregular: ArrayT
    violations: ArrayT
    grows_with_sample: ArrayT
    units: ArrayT | None
    coefficients: ArrayT
    has_few_units: ArrayT
    covariance: ArrayT | None
    slopes: ArrayT | None
    data: Encoded | None
    linearisation: Linearisation[ArrayT] | None
    smoothing: Smoothing | None
    in_use: ArrayT | None = None
    pulls: ArrayT | None = None
    cautions: np.ndarray | None = None
    problems: Sequence[Problem] = ()


class _Sandwich(NamedTuple):
    """`covariance` has its small-sample factors. `units` counts those of the way that has fewest."""

    covariance: jax.Array
    inverse: jax.Array
    meat: jax.Array
    units: jax.Array
    grows_with_sample: jax.Array
    linearisation: Linearisation[jax.Array] | None


@dataclass(frozen=True)
class CompiledFit:
    """`program` may interpolate its averages, in which case `exact` checks its root. Both have `reads`."""

    program: Program
    exact: Program
    reads: tuple[Read, ...]
    information: Information | None
    plan: Plan
    encoder: Encoder
    settings: Settings

    def chunk(
        self,
        inputs: Inputs,
        lengths: jax.Array,
        initial: jax.Array,
        smoothing: Smoothing | None,
        stand_in: jax.Array,
    ) -> Lanes[jax.Array]:
        lanes = len(lengths)
        copies = 4 * (self.program.size if self._has_leverage else 1)
        most = lanes_for(self.program.rows * self.program.row_floats * copies)
        together = max(size for size in range(1, min(most, lanes) + 1) if lanes % size == 0)
        if together == lanes:
            return jax.vmap(self._one, (0, 0, None, None, None))(
                inputs, lengths, initial, smoothing, stand_in
            )
        return jax.lax.map(
            lambda each: self._one(each[0], each[1], initial, smoothing, stand_in),
            (inputs, lengths),
            batch_size=together if together > 1 else None,
        )

    @property
    def _has_leverage(self) -> bool:
        return self.settings.covariance.cov_type in ("HC2", "HC3", "fay-graubard")

    @property
    def _reuses_jacobian(self) -> bool:
        return len(self.plan.stages) == 1 and not (self.settings.in_full or self.program.has_steps)

    @property
    def _reuses_sums(self) -> bool:
        """The solver's last sums hold the sandwich, unless averages, clusters or other blocks add to it."""
        return self._reuses_jacobian and not (
            self.program.uses_sample or self.encoder.clusters or self._has_leverage or self.settings.by_row
        )

    def _one(
        self,
        inputs: Inputs,
        length: jax.Array,
        initial: jax.Array,
        smoothing: Smoothing | None,
        stand_in: jax.Array,
    ) -> Lanes[jax.Array]:
        plan, free, view = self.plan, as_index(self.plan.free), self.plan.structure.reported
        if isinstance(inputs, Mapping):
            inputs = self.encoder.on_device(reveal(inputs, self.settings.unmasked, jnp), length)
        data = self.encoder.encode(inputs, length, stand_in, self.program.rows)
        arrays: Arrays = self.encoder.chosen(data.arrays, self.reads)
        weights = data.counts * data.weights
        # Newton's last step is taken, which squares the error; only the sums are a step behind.
        tolerance = 1e-5 if not self._reuses_jacobian else 1e-7 if plan.basis else 1e-9
        squares, sums = weights * data.weights, None
        if smoothing:
            end, clean = settled_in_batch(
                self.program, plan.free, initial, (*arrays, *smoothing), weights, squares
            )
            theta, smoothing = end.theta, smoothing._replace(covariance=end.covariance)
            arrays = (*arrays, *smoothing)
            violations = (self.program.residual(theta, arrays, weights).violations > 0) & (
                clean | self.program.data_only
            )
        else:
            theta, clean, violations, sums = solve_stages(
                self.program, plan.stages, initial, arrays, weights, squares, tolerance
            )
        slopes = jax.jacfwd(view.function)(theta)
        plain = jax.jacfwd((plan.original or plan.structure).coefficients)(plan.to_original(theta))
        sizes = Sizes(data.counts.sum(), jnp.asarray(count_coefficients(plain, free)), None)
        covariance, inverse, meat, units, grows, linearisation = self._sandwich(
            theta, sums, data, arrays, sizes
        )
        if self.exact is not self.program:
            step = inverse @ self.exact.residual(theta, arrays, weights).value[free]
            allowed = interpolation.TOLERANCE * error_scale(theta[free], inverse, meat, jnp)
            clean &= (jnp.abs(step) <= allowed).all()
        if self.information:
            covariance = self._inverse_information(self.information, theta, data, slopes)
        slopes, is_two_way = slopes[:, free], len(data.clusters) == 2
        variances = ((slopes @ covariance) * slopes).sum(axis=1)
        sizes = sizes._replace(clusters=units if data.clusters else None)
        degrees = sizes.degrees if self.settings.covariance.use_t else jnp.inf
        errors = jnp.sqrt(jnp.maximum(variances, 0.0) if is_two_way else variances)
        values = jnp.stack([view.function(theta), errors, jnp.full(len(variances), degrees, float)])
        clean &= jnp.isfinite(values[:2]).all() & (units > 1) & (degrees > 0)
        if is_two_way or self._has_leverage:
            clean &= ~grows
        pulls, has_few_units = None, jnp.array(False)
        if self.settings.by_row or self.settings.counts_units:
            scores = (linearisation or self.program.for_variance(theta, arrays, weights)).scores
            influence = -scores[:, free] @ (slopes @ inverse).T
            if self.settings.by_row:
                pulls = influence * weights[:, None]
            else:
                has_few_units = self._has_few_units(theta, data, arrays, inverse, influence, values)
        return Lanes(
            values,
            theta,
            clean,
            data.irregular,
            violations,
            grows,
            units if data.clusters else None,
            jnp.asarray(sizes.coefficients),
            has_few_units,
            covariance if is_two_way else None,
            slopes if is_two_way else None,
            data._replace(arrays=self.encoder.chosen(data.arrays, self.reads))
            if self.settings.in_full
            else None,
            linearisation if self.settings.in_full else None,
            smoothing,
            None if pulls is None else data.counts > 0,
            pulls,
        )

    def _has_few_units(
        self,
        theta: jax.Array,
        data: Encoded,
        arrays: Arrays,
        inverse: jax.Array,
        influence: jax.Array,
        values: jax.Array,
    ) -> jax.Array:
        def by_unit(columns: jax.Array) -> list[UnitSums[jax.Array]]:
            ways = self._ways(data)[:2]
            return [unit_sums(columns, data.counts, data.weights, codes, groups) for codes, groups, _ in ways]

        is_few = jnp.stack([effective_units(way) < ENOUGH_UNITS for way in by_unit(influence / values[1])])
        for number in levered_blocks(self.program):
            weights, span = data.counts * data.weights, self.program.blocks[number].span
            placing = jnp.asarray(np.eye(len(theta))[span, self.plan.free])
            leverages = self.program.leverages(number, theta, arrays, weights, placing @ inverse @ placing.T)
            for way in by_unit(excess_leverages(leverages, weights)):
                is_few |= ((way.sums[:, 0] > MOST_LEVERAGE) & (way.counts > 0)).any()
        return (is_few & ~is_exact(values[0], values[1])).any()

    def _ways(self, data: Encoded) -> list[Way]:
        return ways_of(data.clusters, list(map(self.encoder.groups, self.encoder.clusters)))

    def _sandwich(
        self, theta: jax.Array, sums: Sums[jax.Array] | None, data: Encoded, arrays: Arrays, sizes: Sizes
    ) -> _Sandwich:
        grows = jnp.array(False)
        if sums and self._reuses_sums:
            inverse = invert(sums.jacobian)
            covariance = inverse @ sums.meat @ inverse.T * sizes.factor(self.settings.covariance)
            return _Sandwich(covariance, inverse, sums.meat, data.counts.sum(), grows, None)
        free, weights = as_index(self.plan.free), data.counts * data.weights
        linearisation = residual, jacobian, scores = self.program.for_variance(theta, arrays, weights)
        inverse, counts = (
            invert(sums.jacobian if sums and self._reuses_jacobian else jacobian[free][:, free]),
            [],
        )
        meats: list[jax.Array] = []
        if self._has_leverage:
            leverage = self.program.each_jacobian(theta, arrays, weights)[:, free][:, :, free] @ inverse
        total = jnp.zeros_like(inverse)
        for codes, groups, sign in self._ways(data):
            by_unit = unit_sums(scores[:, free], data.counts, data.weights, codes, groups)
            meat, units = by_unit.squares, by_unit.counts.sum()
            if self.program.uses_total and not meats:
                excess = weights @ scores[:, free] - residual[free]
                grows = jnp.asarray(grows_with_sample(excess, meat.diagonal()))
                meat -= jnp.outer(excess, excess) / units
            meats.append(meat)
            counts.append(units)
            if self._has_leverage:
                pull = unit_sums(leverage, data.counts, data.weights, codes, groups).sums
                meat = inflated(by_unit, pull, self.settings.covariance.cov_type).squares
            total += (
                sign
                * meat
                * sizes._replace(clusters=None if codes is None else units).factor(self.settings.covariance)
            )
        return _Sandwich(
            inverse @ total @ inverse.T, inverse, meats[0], jnp.stack(counts).min(), grows, linearisation
        )

    def _inverse_information(
        self, information: Information, theta: jax.Array, data: Encoded, slopes: jax.Array
    ) -> jax.Array:
        """NaN if it is not positive definite, or if what is reported is not the likelihood's alone."""
        program, reads, own, counted = information
        hessian = program.sums(
            0, theta, self.encoder.chosen(data.arrays, reads), data.counts, data.counts
        ).jacobian
        inverse, pivots = eliminate(
            -hessian[np.ix_(*[own - program.blocks[0].span.start] * 2)] * counted, pivoting=False
        )
        is_valid = (pivots > 0).all() & ~slopes[:, np.setdiff1d(self.plan.free, own)].any()
        placing = 1.0 * (self.plan.free[:, None] == own)
        return placing @ jnp.where(is_valid, inverse, jnp.nan) @ placing.T

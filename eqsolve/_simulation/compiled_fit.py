"""A whole fit, from generated columns to standard errors, as one function for `vmap`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._data.sampling import unit_sums
from eqsolve._equations import interpolation
from eqsolve._equations.plan import Plan
from eqsolve._equations.program import Program
from eqsolve._equations.sums import Sums
from eqsolve._inference.small_samples import Sizes, corrects_clusters, count_coefficients
from eqsolve._jax.elimination import invert
from eqsolve._replicates.runner import lanes_for
from eqsolve._simulation.encoding import Encoded, Encoder, Inputs
from eqsolve._simulation.generators import reveal
from eqsolve._solve.compiled_newton import solve_stages
from eqsolve._solve.newton import error_scale
from eqsolve._solve.options import FitOptions
from eqsolve._solve.totals import grows_with_sample
from eqsolve._types import ArrayT, Number


class Settings(NamedTuple):
    """What decides the code besides the program. `encoding` is the digest of an encoding on the device."""

    unmasked: bool
    encoding: str | None
    covariance: FitOptions
    uncorrected: bool


class Lanes(NamedTuple, Generic[ArrayT]):
    """What was found in each replicate. `values` has the estimates, errors and degrees of freedom."""

    values: ArrayT
    clean: ArrayT
    irregular: ArrayT
    violations: ArrayT
    grows_with_sample: ArrayT
    units: ArrayT
    coefficients: ArrayT


class _Sandwich(NamedTuple):
    inverse: jax.Array
    meat: jax.Array
    units: jax.Array
    grows_with_sample: jax.Array


@dataclass(frozen=True)
class CompiledFit:
    """`program` may interpolate its averages, in which case `exact` checks its root."""

    program: Program
    exact: Program
    plan: Plan
    encoder: Encoder
    settings: Settings

    def chunk(
        self, inputs: Inputs, live: jax.Array | None, initial: jax.Array, stand_in: jax.Array
    ) -> Lanes[jax.Array]:
        lanes = len(jax.tree.leaves(inputs)[0])
        most = lanes_for(self.program.rows * self.program.row_floats)
        together = max(size for size in range(1, min(most, lanes) + 1) if lanes % size == 0)
        if together == lanes:
            return jax.vmap(self._one, (0, 0, None, None))(inputs, live, initial, stand_in)
        return jax.lax.map(
            lambda each: self._one(each[0], each[1], initial, stand_in),
            (inputs, live),
            batch_size=together if together > 1 else None,
        )

    @property
    def _reuses_sums(self) -> bool:
        """The solver's last sums hold the sandwich, unless averages, clusters or other blocks add to it."""
        return len(self.plan.stages) == 1 and not self.program.uses_sample and self.encoder.cluster is None

    def _one(
        self, inputs: Inputs, live: jax.Array | None, initial: jax.Array, stand_in: jax.Array
    ) -> Lanes[jax.Array]:
        plan, free, view = self.plan, self.plan.free, self.plan.structure.reported
        if isinstance(inputs, Mapping):
            inputs = self.encoder.on_device(reveal(inputs, self.settings.unmasked, jnp))
        data = self.encoder.encode(inputs, live, stand_in, self.program.rows)
        weights = data.counts * data.weights
        # Newton's last step is taken, which squares the error; only the sums are a step behind.
        tolerance = 1e-5 if not self._reuses_sums else 1e-7 if plan.basis else 1e-9
        theta, clean, violations, sums = solve_stages(
            self.program, plan.stages, initial, data.arrays, weights, weights * data.weights, tolerance
        )
        inverse, meat, units, grows = self._sandwich(theta, sums, data)
        if self.exact is not self.program:
            step = inverse @ self.exact.residual(theta, data.arrays, weights).value[free]
            allowed = interpolation.TOLERANCE * error_scale(theta[free], inverse, meat, jnp)
            clean &= (jnp.abs(step) <= allowed).all()
        slopes = plain = jax.jacfwd(view.function)(theta)
        if plan.original:
            plain = jax.jacfwd(plan.original.reported.function)(plan.to_original(theta))
        coefficients = jnp.asarray(count_coefficients(plain, free))
        sizes = Sizes(data.counts.sum(), coefficients, units if self.encoder.cluster else None)
        bread = slopes[:, free] @ inverse
        variances = ((bread @ meat) * bread).sum(axis=1) * self._factor(sizes)
        degrees = sizes.degrees if self.settings.covariance.use_t else jnp.inf
        values = jnp.stack(
            [view.function(theta), jnp.sqrt(variances), jnp.full(len(variances), degrees, float)]
        )
        clean &= jnp.isfinite(values[:2]).all() & (units > 1)
        return Lanes(values, clean, data.irregular, violations, grows, units, coefficients)

    def _sandwich(self, theta: jax.Array, sums: Sums[jax.Array], data: Encoded) -> _Sandwich:
        grows = jnp.array(False)
        if self._reuses_sums:
            return _Sandwich(invert(sums.jacobian), sums.meat, data.counts.sum(), grows)
        free, weights, cluster = self.plan.free, data.counts * data.weights, self.encoder.cluster
        residual, jacobian, scores = self.program.linearise(theta, data.arrays, weights)
        groups = self.encoder.groups(cluster) if cluster else 0
        by_unit = unit_sums(scores[:, free], data.counts, data.weights, data.clusters, groups)
        meat, units = by_unit.squares, by_unit.counts.sum()
        if self.program.uses_total:
            excess = weights @ scores[:, free] - residual[free]
            grows = jnp.asarray(grows_with_sample(excess, meat))
            if not self.settings.uncorrected:
                meat -= jnp.outer(excess, excess) / units
        return _Sandwich(invert(jacobian[np.ix_(free, free)]), meat, units, grows)

    def _factor(self, sizes: Sizes) -> Number:
        options = self.settings.covariance
        if self.settings.uncorrected and counted_subjects_twice(options, self.encoder):
            return sizes.factor(options) * sizes.subjects / (sizes.subjects - 1)
        if sizes.clusters is None and options.cluster_correction:
            sizes = sizes._replace(clusters=sizes.subjects)
        return sizes.factor(options)


def counted_subjects_twice(options: FitOptions, encoder: Encoder) -> bool:
    """Whether a checkpoint from before the correction holds errors with a needless n / (n − 1)."""
    return options.cov_type == "HC1" and encoder.cluster is None and corrects_clusters(options)

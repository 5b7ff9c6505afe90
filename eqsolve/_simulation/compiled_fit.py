"""A whole fit, from generated columns to standard errors, as one function for `vmap`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._data.reads import Read
from eqsolve._equations.plan import Plan
from eqsolve._equations.program import Program
from eqsolve._equations.sums import Linearisation
from eqsolve._inference.few_units import (
    has_few_units,
)
from eqsolve._inference.likelihood import TrueLikelihood
from eqsolve._inference.sandwich import WITH_LEVERAGE, sandwich
from eqsolve._inference.small_samples import sizes_of
from eqsolve._replicates.runner import batch_size_for
from eqsolve._simulation.encoding import Encoded, Encoder, Inputs
from eqsolve._simulation.generators import reveal
from eqsolve._solve.options import FitOptions
from eqsolve._solve.problem import Problem
from eqsolve._solve.root import TracedRoot, is_negligible
from eqsolve._solve.solvers import solve_in_batch
from eqsolve._solve.system import TracedSystem
from eqsolve._types import Arrays


class Settings(NamedTuple):
    """What decides the code besides the program. `encoding` is the digest of an encoding on the device.

    `in_full` asks for all that resampling a replicate needs, and `counts_units` whether any standard error
    rests on few. With `by_row`, a survey's design will add up each row's influence on the host.
    """

    unmasked: bool
    encoding: str | None
    cov_type: str
    cluster_correction: bool | None
    uses_t: bool
    in_full: bool
    by_row: bool
    counts_units: bool


class Density(NamedTuple):
    """A true likelihood with its own program, for the model-based variance."""

    likelihood: TrueLikelihood
    program: Program
    reads: tuple[Read, ...]


class ChunkFits(NamedTuple):
    """What was found in each replicate. `values` has the estimates, errors and degrees of freedom.

    A replicate is `clean` if its fit needs nothing more, and `irregular` if its data are unlike the
    template's. The fields from `covariance` on are there only if the settings need them. The host adds the
    last two.
    """

    values: Any
    theta: Any
    tuning_arrays: Any
    clean: Any
    irregular: Any
    violations: Any
    grows_with_sample: Any
    sizes: Any
    has_few_units: Any
    covariance: Any
    slopes: Any
    data: Encoded | None
    linearisation: Linearisation[Any] | None
    in_use: Any
    influence: Any
    cautions: np.ndarray | None = None
    problems: Sequence[Problem] = ()


@dataclass(frozen=True)
class CompiledFit:
    """`program` may interpolate its averages, in which case `exact` checks its root. Both have `reads`."""

    program: Program
    exact: Program
    reads: tuple[Read, ...]
    density: Density | None
    plan: Plan
    encoder: Encoder
    options: FitOptions
    settings: Settings

    def chunk(self, inputs: Inputs, lengths: jax.Array, *shared: Any) -> ChunkFits:
        """Fit each data set of a chunk. `shared` are the last arguments of `_one`, which all of them get."""
        count, copies = len(lengths), 4 * (self.program.size if self.options.cov_type in WITH_LEVERAGE else 1)
        most = batch_size_for(self.program.rows * self.program.row_floats * copies)
        together = max(size for size in range(1, min(most, count) + 1) if count % size == 0)

        def one(each: tuple[Inputs, jax.Array]) -> ChunkFits:
            return self._one(*each, *shared)

        if together == count:
            return jax.vmap(one)((inputs, lengths))
        return jax.lax.map(one, (inputs, lengths), batch_size=together if together > 1 else None)

    def _one(
        self, inputs: Inputs, length: jax.Array, start: jax.Array, tuning_arrays: Arrays, stand_in: jax.Array
    ) -> ChunkFits:
        plan, settings, encoder = self.plan, self.settings, self.encoder
        if isinstance(inputs, Mapping):
            inputs = encoder.on_device(reveal(inputs, settings.unmasked, jnp), length)
        data = encoder.encode(inputs, length, stand_in, self.program.rows)
        arrays, weights = encoder.chosen(data.arrays, self.reads), data.counts * data.weights
        system = TracedSystem(self.program, (*arrays, *tuning_arrays), weights, weights * data.weights)
        solved, system = solve_in_batch(system, plan, start, keeps_sums=not settings.in_full)
        root = TracedRoot(plan, system, encoder.sampling(data), self.options, solved.theta, solved.sums)
        if self.exact is not self.program:
            step = root.bread @ self.exact.residual(solved.theta, arrays, weights).value
            root.require(is_negligible(step, root))

        found, covariance = root.evaluate(plan.structure.reported), self._covariance(root, data)
        variances, sizes = ((found.slopes @ covariance) * found.slopes).sum(axis=1), sizes_of(root)
        # The host mends a two-way covariance that is indefinite.
        is_two_way, grows = len(data.clusters) == 2, jnp.asarray(root.grows_with_sample)
        errors = jnp.sqrt(jnp.maximum(variances, 0.0) if is_two_way else variances)
        degrees = sizes.degrees if settings.uses_t else jnp.inf
        units = sizes.subjects if sizes.clusters is None else sizes.clusters
        root.require(
            jnp.isfinite(found.values + errors).all() & (units > 1) & (degrees > 0) & ~(grows & is_two_way)
        )
        return ChunkFits(
            values=jnp.stack([found.values, errors, jnp.full(len(errors), degrees, float)]),
            theta=solved.theta,
            tuning_arrays=system.arguments.arrays[len(arrays) :],
            clean=solved.clean & root.is_valid,
            irregular=data.irregular,
            violations=solved.violations,
            grows_with_sample=grows,
            sizes=sizes._replace(subjects=cast(Any, None)),  # which the host does not need
            has_few_units=has_few_units(root, found, errors) if settings.counts_units else jnp.array(False),
            covariance=covariance if is_two_way else None,
            slopes=found.slopes if is_two_way else None,
            data=data._replace(arrays=arrays) if settings.in_full else None,
            linearisation=root.linearisation if settings.in_full else None,
            in_use=data.counts > 0 if settings.by_row else None,
            influence=root.scores @ (found.slopes @ root.bread).T * weights[:, None]
            if settings.by_row
            else None,
        )

    def _covariance(self, root: TracedRoot, data: Encoded) -> jax.Array:
        """For refits and surveys it is only the plain sandwich, which the host replaces."""
        if not self.density:
            return sandwich(root, self.options)
        likelihood, program, reads = self.density
        arrays = self.encoder.chosen(data.arrays, reads)
        return likelihood.covariance(root, TracedSystem(program, arrays, data.counts, data.counts))

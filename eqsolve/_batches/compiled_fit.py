"""A whole fit, from generated columns to standard errors, as one function for `vmap`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._batches.data_sets import reveal
from eqsolve._batches.device_coding import Constants, DeviceCoding
from eqsolve._batches.encoding import Encoded, Encoder, Inputs
from eqsolve._batches.screening import Screening
from eqsolve._data.reads import Read
from eqsolve._equations.compiler import Compiler
from eqsolve._equations.plan import Plan
from eqsolve._equations.program import Program
from eqsolve._equations.sums import Linear, Linearisation
from eqsolve._inference.few_units import (
    has_few_units,
)
from eqsolve._inference.likelihood import TrueLikelihood
from eqsolve._inference.sandwich import WITH_LEVERAGE, sandwich
from eqsolve._inference.small_samples import Sizes, sizes_of
from eqsolve._jax.arrays import in_groups
from eqsolve._replicates.runner import batch_size_for
from eqsolve._solve.compiled_newton import Effort
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.options import FitOptions
from eqsolve._solve.problem import Problem
from eqsolve._solve.root import TracedRoot, is_negligible
from eqsolve._solve.solvers import solve_in_batch
from eqsolve._solve.system import TracedSystem
from eqsolve._types import Arrays


class Null(NamedTuple):
    """A score test's hypothesis: the `values` of θ at these `positions`."""

    positions: tuple[int, ...]
    values: tuple[float, ...]


class Settings(NamedTuple):
    """What decides the code besides the program. `encoding` is the digest of an encoding on the device.

    `in_full` asks for all that resampling a replicate needs, and `counts_units` whether any standard error
    rests on few. With `by_row`, a survey's design will add up each row's influence on the host. A batch that
    is `tested` returns the covariance, and is solved again under any `nulls`.
    """

    unmasked: bool
    encoding: str | None
    cov_type: str
    cluster_correction: bool | None
    uses_t: bool
    in_full: bool
    by_row: bool
    counts_units: bool
    tested: bool
    nulls: tuple[Null, ...]


class Density:
    """A problem's true likelihood with its own programs, for the model-based variance."""

    def __init__(self, problem: Problem, options: FitOptions) -> None:
        structure = problem.plan.structure
        self._likelihood = TrueLikelihood(Estimate(problem, options, problem.plan.initial), "")
        assert structure.density
        self._compiler = Compiler(replace(structure, blocks=(structure.density,)), problem.sources)
        self.reads = self._compiler.reads

    def program(self, encoder: Encoder, rows: int) -> Program:
        return self._compiler.program(encoder.table(self.reads, rows))

    def covariance(self, encoder: Encoder, arrays: Arrays, root: TracedRoot) -> jax.Array:
        """`arrays` has one for each of the encoder's reads."""
        counts = root.sampling.counts
        system = TracedSystem(
            self.program(encoder, len(counts)), encoder.chosen(arrays, self.reads), counts, counts
        )
        return self._likelihood.covariance(root, system)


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
    passes_screens: Any
    covariance: Any
    slopes: Any
    data: Encoded | None
    linearisation: Linearisation[Any] | None
    in_use: Any
    influence: Any
    at_nulls: Sequence[tuple[Any, Any]]
    cautions: np.ndarray | None = None
    problems: Sequence[Problem] = ()


@dataclass(frozen=True)
class CompiledFit:
    """`program` may interpolate its averages, in which case `exact` checks its root. Both have `reads`."""

    program: Program
    exact: Program
    reads: tuple[Read, ...]
    density: Density | None
    screening: Screening | None
    plan: Plan
    encoder: Encoder
    coding: DeviceCoding | None
    options: FitOptions
    settings: Settings

    def chunk(self, inputs: Inputs, lengths: jax.Array, *shared: Any) -> ChunkFits:
        """Fit each data set of a chunk. `shared` are the last arguments of `_one`, which all of them get."""
        copies = 4 * (self.program.size if self.options.cov_type in WITH_LEVERAGE else 1)
        most = batch_size_for(self.program.rows * self.program.row_floats * copies)
        return in_groups(lambda each: self._one(*each, *shared), (inputs, lengths), most)

    def _one(
        self,
        inputs: Inputs,
        length: jax.Array,
        constants: Constants,
        start: jax.Array,
        tuning_arrays: Arrays,
        stand_in: jax.Array,
    ) -> ChunkFits:
        plan, settings, encoder = self.plan, self.settings, self.encoder
        if isinstance(inputs, Mapping):
            assert self.coding
            inputs = self.coding.sources(reveal(inputs, settings.unmasked, jnp), constants, length)
        data = encoder.encode(inputs, length, stand_in, self.program.rows)
        arrays, weights = encoder.chosen(data.arrays, self.reads), data.counts * data.weights
        system = TracedSystem(self.program, (*arrays, *tuning_arrays), weights, weights * data.weights)
        solved, system = solve_in_batch(system, plan, start, keeps_sums=not settings.in_full)
        root = TracedRoot(plan, system, encoder.sampling(data), self.options, solved.theta, solved.sums)
        if self.exact is not self.program:
            step = root.bread @ self.exact.residual(solved.theta, arrays, weights).value
            root.require(is_negligible(step, root))

        model_based = partial(self.density.covariance, encoder, data.arrays) if self.density else None
        found, covariance, errors, sizes = inferred(root, model_based)
        degrees = sizes.degrees if settings.uses_t else jnp.inf
        root.require(degrees > 0)
        has_covariance = len(data.clusters) == 2 or settings.tested
        return ChunkFits(
            values=jnp.stack([found.values, errors, jnp.full(len(errors), degrees, float)]),
            theta=solved.theta,
            tuning_arrays=system.arguments.arrays[len(arrays) :],
            clean=solved.clean & root.is_valid,
            irregular=data.irregular,
            violations=solved.violations,
            grows_with_sample=jnp.asarray(root.grows_with_sample),
            sizes=sizes._replace(subjects=cast(Any, None)),  # which the host does not need
            has_few_units=has_few_units(root, found, errors) if settings.counts_units else jnp.array(False),
            passes_screens=self.screening.passes(encoder, data.arrays, root) if self.screening else None,
            covariance=covariance if has_covariance else None,
            slopes=found.slopes if has_covariance else None,
            data=data._replace(arrays=arrays) if settings.in_full else None,
            linearisation=root.linearisation if settings.in_full else None,
            in_use=data.counts > 0 if settings.by_row else None,
            influence=root.scores @ (found.slopes @ root.bread).T * weights[:, None]
            if settings.by_row
            else None,
            at_nulls=[_at_null(root, system, each, model_based) for each in settings.nulls],
        )


def _at_null(
    root: TracedRoot, system: TracedSystem, null: Null, model_based: Callable[[TracedRoot], jax.Array] | None
) -> tuple[jax.Array, jax.Array]:
    """For a score test: the Newton step from the restricted estimate, or NaN, and the covariance there."""
    plan = replace(root.plan, fixed={**root.plan.fixed, **dict(zip(*null, strict=True))})
    start = root.theta.at[np.array(null.positions)].set(np.array(null.values))
    solved, _ = solve_in_batch(system, plan, start, Effort(is_warm=True))
    held = TracedRoot(root.plan, system, root.sampling, root.options, solved.theta, None)
    covariance, step = inferred(held, model_based)[1], held.bread @ held.linearisation.residual
    return jnp.where(solved.clean & held.is_valid & ~solved.violations.any(), step, jnp.nan), covariance


def inferred(
    root: TracedRoot, model_based: Callable[[TracedRoot], jax.Array] | None
) -> tuple[Linear, jax.Array, jax.Array, Sizes]:
    """What is reported, the covariance of θ, the standard errors and the sizes, which must all be valid.

    The covariance is the sandwich unless it is `model_based`. A jackknife's is left to the host.
    """
    found = root.evaluate(root.plan.structure.reported)
    covariance = model_based(root) if model_based else sandwich(root, root.options)
    variances, sizes = ((found.slopes @ covariance) * found.slopes).sum(axis=1), sizes_of(root)
    # A two-way covariance may be indefinite, which the caller mends.
    is_two_way = len(root.sampling.clusters) == 2
    errors = jnp.sqrt(jnp.maximum(variances, 0.0) if is_two_way else variances)
    root.require(
        jnp.isfinite(found.values + errors).all() & ~jnp.asarray(root.grows_with_sample & is_two_way)
    )
    root.require((sizes.subjects if sizes.clusters is None else sizes.clusters) > 1)
    return found, covariance, errors, sizes

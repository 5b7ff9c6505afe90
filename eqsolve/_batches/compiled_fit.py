"""A whole fit, from generated columns to standard errors, as one function for `vmap`."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._batches.data_sets import reveal
from eqsolve._batches.device_coding import Constants, DeviceCoding
from eqsolve._batches.encoding import Encoded, Encoder, Inputs
from eqsolve._batches.screening import Screening
from eqsolve._data.periods import is_short, lags_of, period_count
from eqsolve._data.reads import Read
from eqsolve._equations.compiler import Compiler
from eqsolve._equations.plan import Plan
from eqsolve._equations.program import Program
from eqsolve._equations.sums import Linear, Linearisation
from eqsolve._inference.distributions import interpolated_critical
from eqsolve._inference.few_units import (
    few_units_cause,
)
from eqsolve._inference.inversion import Inversion, Inverted
from eqsolve._inference.leverage import WITH_LEVERAGE
from eqsolve._inference.likelihood import TracedLikelihood, TrueLikelihood
from eqsolve._inference.sandwich import sandwich
from eqsolve._inference.satterthwaite import Satterthwaite
from eqsolve._inference.small_samples import Sizes, is_sandwich_too_small, sizes_of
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
    is `tested` returns the covariance, and is solved again under any `nulls`. Any `intervals` are the key of
    an inversion, and `contrasts` those of the hypotheses that need degrees of freedom.
    """

    unmasked: bool
    encoding: str | None
    covariance: FitOptions
    in_full: bool
    by_row: bool
    counts_units: bool
    tested: bool
    nulls: tuple[Null, ...]
    intervals: Hashable
    contrasts: Hashable


class Density:
    """A problem's true likelihood with its own programs, for the model-based variance and profiles."""

    def __init__(self, problem: Problem, options: FitOptions) -> None:
        structure = problem.plan.structure
        self._information = TrueLikelihood(Estimate(problem, options, problem.plan.initial), "").information
        assert structure.density
        self._compiler = Compiler(replace(structure, blocks=(structure.density,)), problem.sources)
        self.reads = self._compiler.reads

    def program(self, encoder: Encoder, rows: int) -> Program:
        return self._compiler.program(encoder.table(self.reads, rows))

    def traced(self, encoder: Encoder, arrays: Arrays, counts: Any) -> TracedLikelihood:
        """`arrays` has one for each of the encoder's reads."""
        system = TracedSystem(
            self.program(encoder, len(counts)), encoder.chosen(arrays, self.reads), counts, counts
        )
        return self._information.traced(system)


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
    few_units: Any
    passes_screens: Any
    covariance: Any
    slopes: Any
    data: Encoded | None
    linearisation: Linearisation[Any] | None
    in_use: Any
    influence: Any
    at_nulls: Sequence[tuple[Any, Any]]
    test_degrees: Sequence[Any]
    inverted: Inverted | None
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
    inversion: Inversion | None
    contrasts: Sequence[Callable[[TracedRoot], jax.Array]]

    def chunk(self, inputs: Inputs, lengths: jax.Array, *shared: Any) -> ChunkFits:
        """Fit each data set of a chunk. `shared` are the last arguments of `_one`, which all of them get."""
        copies = 4 * (self.program.size if self.options.cov_type in WITH_LEVERAGE else 1)
        # Each limit has a search of its own, and a group waits for its longest.
        copies *= 4 * len(self.inversion.constraints) if self.inversion else 1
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
        critical: jax.Array,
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

        likelihood = self.density.traced(encoder, data.arrays, data.counts) if self.density else None
        found, covariance, errors, sizes = inferred(root, likelihood)
        degrees = jnp.full(len(errors), sizes.degrees if settings.covariance.uses_t else jnp.inf, float)
        root.require(degrees[0] > 0)
        test_degrees = []
        if self.options.small_sample:
            degrees = (satterthwaite := Satterthwaite(root)).each(found.slopes)
            test_degrees = [satterthwaite.joint(slopes_at(root)) for slopes_at in self.contrasts]
        _require_no_warning(root, covariance)
        has_covariance = len(data.clusters) == 2 or settings.tested
        return ChunkFits(
            values=jnp.stack([found.values, errors, degrees]),
            theta=solved.theta,
            tuning_arrays=system.arguments.arrays[len(arrays) :],
            clean=solved.clean & root.is_valid,
            irregular=data.irregular,
            violations=solved.violations,
            grows_with_sample=jnp.asarray(root.grows_with_sample),
            sizes=sizes._replace(subjects=cast(Any, None)),  # which the host does not need
            few_units=few_units_cause(root, found, errors).cause if settings.counts_units else jnp.array(0),
            passes_screens=self.screening.passes(encoder, data.arrays, root) if self.screening else None,
            covariance=covariance if has_covariance else None,
            slopes=found.slopes if has_covariance else None,
            data=data._replace(arrays=arrays) if settings.in_full else None,
            linearisation=root.linearisation if settings.in_full else None,
            in_use=data.counts > 0 if settings.by_row else None,
            influence=root.scores @ (found.slopes @ root.bread).T * weights[:, None]
            if settings.by_row
            else None,
            at_nulls=[_at_null(root, system, each, likelihood) for each in settings.nulls],
            test_degrees=test_degrees,
            inverted=self.inversion(root, likelihood, self._critical(critical, degrees, solved.clean))
            if self.inversion
            else None,
        )

    def _critical(self, table: jax.Array, degrees: jax.Array, is_solved: jax.Array) -> jax.Array:
        """`table` is from `critical_table`. NaN stops the searches of a replicate that has no estimate."""
        assert self.inversion
        degrees = degrees if self.inversion.method == "score" else jnp.full_like(degrees, jnp.inf)
        return jnp.where(is_solved, interpolated_critical(table, degrees), jnp.nan)


def _require_no_warning(root: TracedRoot, covariance: jax.Array) -> None:
    """These are rare, so a plain fit is left to word them."""
    if root.options.cov_type == "HAC":
        root.require(~is_short(period_count(root.sampling), lags_of(root.sampling, root.options.lags) + 1))
    if root.plan.structure.is_penalised and root.options.cov_type != "model" and not root.options.refits:
        root.require(~is_sandwich_too_small(root, covariance))


def _at_null(
    root: TracedRoot, system: TracedSystem, null: Null, likelihood: TracedLikelihood | None
) -> tuple[jax.Array, jax.Array]:
    """For a score test: the Newton step from the restricted estimate, or NaN, and the covariance there."""
    plan = replace(root.plan, fixed={**root.plan.fixed, **dict(zip(*null, strict=True))})
    start = root.theta.at[np.array(null.positions)].set(np.array(null.values))
    solved, _ = solve_in_batch(system, plan, start, Effort(is_warm=True))
    held = TracedRoot(root.plan, system, root.sampling, root.options, solved.theta, None)
    covariance, step = inferred(held, likelihood)[1], held.bread @ held.linearisation.residual
    return jnp.where(solved.clean & held.is_valid & ~solved.violations.any(), step, jnp.nan), covariance


def inferred(
    root: TracedRoot, likelihood: TracedLikelihood | None
) -> tuple[Linear, jax.Array, jax.Array, Sizes]:
    """What is reported, the covariance of θ, the standard errors and the sizes, which must all be valid.

    A model-based covariance comes from the `likelihood`. A jackknife's is left to the host.
    """
    found = root.evaluate(root.plan.structure.reported)
    is_model_based = likelihood and root.options.cov_type == "model"
    covariance = (
        likelihood.covariance(root) if likelihood and is_model_based else sandwich(root, root.options)
    )
    variances, sizes = ((found.slopes @ covariance) * found.slopes).sum(axis=1), sizes_of(root)
    # A two-way covariance may be indefinite, which the caller mends.
    is_two_way = len(root.sampling.clusters) == 2
    errors = jnp.sqrt(jnp.maximum(variances, 0.0) if is_two_way else variances)
    root.require(
        jnp.isfinite(found.values + errors).all() & ~jnp.asarray(root.grows_with_sample & is_two_way)
    )
    root.require((sizes.subjects if sizes.clusters is None else sizes.clusters) > 1)
    return found, covariance, errors, sizes

"""`Estimator.solver`: a fit as a pure function, for `jax.jit`, `jax.vmap` and `jax.grad`."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from eqsolve._batches.batch import obstacles
from eqsolve._batches.compiled_fit import inferred
from eqsolve._batches.device_coding import Constants
from eqsolve._batches.naming import with_named_options
from eqsolve._batches.pure_fit import PureFit
from eqsolve._batches.replacing import Replacements
from eqsolve._batches.replicate_fits import FAULTS_OF_THE_FUNCTION
from eqsolve._data.frame import Data
from eqsolve._errors import DataError, EqsolveError, collected_warnings, listing, warn
from eqsolve._inference.covariance import check_series
from eqsolve._inference.sandwich import semi_definite
from eqsolve._inference.small_samples import dependent_units
from eqsolve._jax.errors import derivatives_explained, tracers_refused
from eqsolve._jax.lapack import without_batches
from eqsolve._jax.runtime import in_float64
from eqsolve._results.fit import Fitter
from eqsolve._solve.fitting import bind, estimate
from eqsolve._solve.options import FitOptions
from eqsolve._solve.problem import Problem


class SolverResult(NamedTuple):
    """What a `Solver` returns: JAX arrays, in the order of its `labels`. It is a pytree.

    `params` has the estimates and `cov` their covariance. Both are NaN unless the fit `converged`.
    """

    params: jax.Array
    cov: jax.Array
    converged: jax.Array

    @property
    @in_float64
    def bse(self) -> jax.Array:
        """Standard errors."""
        variances = jnp.diagonal(self.cov, axis1=-2, axis2=-1)
        # A held parameter's error is 0, where the root's infinite slope would spoil the others' gradients.
        return jnp.where(variances == 0, 0.0, jnp.sqrt(jnp.where(variances == 0, 1.0, variances)))


class Solver:
    """A fit as a pure JAX function, which works under `jax.jit`, `jax.vmap` and `jax.grad`.

    `Estimator.solver` makes one, and its help has the arguments of a call and an example. `labels` names the
    parameters.
    """

    def __init__(self, estimator: Fitter, data: Data, options: FitOptions) -> None:
        if options.refits:
            raise DataError(
                f'cov_type="{options.cov_type}" refits on the host, which a solver cannot. Pass '
                'cov_type="HC0", or map the solver over the weights of the refits yourself.'
            )
        if options.interval == "score":
            raise DataError(
                "A solver gives estimates and their covariance, and no intervals. Leave interval= out."
            )
        data, options = with_named_options(data, options)
        self._estimator, self._options = estimator, options
        problem, root = _tried(estimator, data, options)
        if reason := next((text for text, holds in obstacles(problem, options).items() if holds), None):
            raise DataError(f"This fit has no solver, because {reason}.")
        if options.cov_type == "HAC":
            check_series(problem.sampling, options.lags)
        self._problem = problem = replace(problem.interpolated(None), plan=replace(problem.plan, bounds=()))
        starts = [problem.plan.initial] if root is None else [problem.plan.initial, root]
        self._starts = np.array(starts[-1:] if problem.tuning.arrays else starts)
        self._replacements = Replacements(estimator, problem, options)
        self._versions: dict[Hashable, tuple[Callable[..., SolverResult], Constants]] = {}
        self.labels: tuple[str, ...] = problem.plan.structure.reported.labels

    def __call__(
        self,
        columns: Mapping[str, ArrayLike] | None = None,
        *,
        weights: ArrayLike | None = None,
        fixed: Mapping[str, ArrayLike] | None = None,
    ) -> SolverResult:
        """Fit again. Any of the arguments may be traced, and the result can be differentiated in them.

        Args:
            columns: Arrays in place of numeric columns, of the same shapes. Formulas follow them.
            weights: How many subjects each row of the data stands for, as in a resample. They may be
                fractional, and take the place of any `freq_weights`.
            fixed: Other values for parameters that were held when the solver was made.

        Returns:
            A `SolverResult`. A fit that fails raises nothing: `converged` is false and the rest is NaN. To
            learn why, give the same data to `fit`.

        Raises:
            DataError: If JAX's 64-bit mode is off, or an argument has the wrong name or shape.
        """
        if not jax.config.jax_enable_x64:
            raise DataError(
                'A solver needs JAX\'s 64-bit mode. Call jax.config.update("jax_enable_x64", True) at the '
                "start of the program, or work inside `with jax.enable_x64(True):`."
            )
        arrays, counts = self._replacements.checked(columns, weights)
        held = self._held(dict(fixed)) if fixed is not None and len(fixed) else {}
        types = {name: each.dtype for name, each in sorted(arrays.items())}
        if (key := tuple(types.items())) not in self._versions:
            with tracers_refused():
                fit = PureFit(self._problem, self._options, self._starts, types)
                self._versions[key] = jax.jit(partial(self._solved, fit)), jax.device_put(fit.constants)
        function, constants = self._versions[key]
        with derivatives_explained():
            return function(constants, arrays, counts, held)

    def _solved(
        self, fit: PureFit, constants: Constants, columns: Any, counts: Any, held: Mapping[int, Any]
    ) -> SolverResult:
        in_use, sampling, are_valid = self._replacements.applied(columns, counts)
        root, likelihood = fit(in_use, constants, sampling, held)

        @without_batches
        def summary() -> tuple[jax.Array, ...]:
            (values, slopes), covariance, *_ = inferred(root, likelihood)
            covariance = semi_definite(covariance)[0] if len(sampling.clusters) == 2 else covariance
            return values, slopes @ covariance @ slopes.T, root.is_valid & are_valid

        params, cov, converged = summary()
        # A product makes the derivatives of a failed fit NaN too.
        factor = jnp.where(converged, 1.0, jnp.nan)
        return SolverResult(params * factor, cov * factor, converged)

    def _held(self, fixed: Mapping[str, ArrayLike]) -> dict[int, Any]:
        plan = self._problem.plan
        held = dict(replace(plan, fixed={}).fixing(fixed, jnp).fixed)
        if estimated := [plan.label(at) for at in held if at not in plan.fixed]:
            raise DataError(
                f"{listing(estimated)} was not held when the solver was made. Make it with "
                "estimator.solver(data, fixed=...), at any value."
            )
        if self._builds_on_held_values:
            raise DataError(
                "This model writes its held values into its equations. Make a solver for each value."
            )
        return held

    @cached_property
    @tracers_refused()
    def _builds_on_held_values(self) -> bool:
        problem = self._problem.original or self._problem
        plan = problem.plan
        moved = np.asarray(plan.structure.natural.function(jnp.asarray(plan.initial + 0.37)))
        positions = plan.structure.estimated
        fixed = {plan.label(at): moved[positions.index(at)] for at in plan.fixed if at in positions}
        with collected_warnings():
            other = bind(self._estimator, problem.given, replace(self._options, fixed=fixed))
        return other.compiler.portable_digest != problem.compiler.portable_digest

    def __repr__(self) -> str:
        return f"Solver of {self._estimator!r} for {len(self._problem.given):,} rows"


def _tried(estimator: Fitter, data: Data, options: FitOptions) -> tuple[Problem, np.ndarray | None]:
    """The problem and its root, after the checks that only a plain fit makes of the function.

    The data may be only a placeholder, which need have no root.
    """
    try:
        with collected_warnings():
            found = estimate(estimator, data, options)
        problem, root, cautions = found.problem, found.theta, [dependent_units(found)]
    except EqsolveError as error:
        problem, root, cautions = bind(estimator, data, options), None, []
        if isinstance(error, FAULTS_OF_THE_FUNCTION) or problem.needs_tuning:
            raise
    for caution in filter(None, [*problem.cautions, *cautions]):
        warn(caution)
    return problem, root

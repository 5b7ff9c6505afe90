"""A root of the estimating equations, with the bread, the meat and the scores that every variance needs.

It is written once for plain fits, whose arrays are NumPy's, and for the replicates of a batch, whose arrays
are traced. They differ only in how they invert a matrix, and in what a failed requirement does.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp

from eqsolve._data.sampling import Sampling
from eqsolve._equations import interpolation
from eqsolve._equations.parameters import View
from eqsolve._equations.plan import Plan
from eqsolve._equations.sums import Linear, Linearisation, Sums
from eqsolve._errors import DataError, EqsolveError, IdentificationError, listing
from eqsolve._jax.arrays import as_index, embedded, namespace
from eqsolve._jax.elimination import eliminate, invert
from eqsolve._solve import linear
from eqsolve._solve.newton import error_scale
from eqsolve._solve.options import FitOptions
from eqsolve._solve.system import System


class Root(ABC):
    """`theta` is θ̂ on the free scale. `sums` are the solver's last, if they hold the whole Jacobian."""

    theta: Any
    sums: Sums[Any] | None
    options: FitOptions

    @property
    @abstractmethod
    def plan(self) -> Plan: ...

    @property
    @abstractmethod
    def system(self) -> System: ...

    @property
    @abstractmethod
    def sampling(self) -> Sampling: ...

    @abstractmethod
    def require(self, holds: Any, error: Callable[[], EqsolveError]) -> None:
        """Unless it `holds`, a plain fit raises, and a batch leaves the replicate to a plain fit."""

    @abstractmethod
    def inverse(self, matrix: Any, *, definite: bool = False) -> Any:
        """The inverse.

        It is not finite if the matrix is singular, or should be positive `definite` and is not.
        """

    @abstractmethod
    def evaluate(self, view: View, theta: Any = None) -> Linear:
        """A view's values at θ̂, or at another `theta`, and their derivatives there."""

    def by_subject(self, values: Any) -> Any:
        """Values for the system's rows, which may hold identical rows once, for each row in use."""
        return values

    @property
    def xp(self) -> ModuleType:
        return namespace(self.theta)

    def of_free(self, matrices: Any) -> Any:
        """The rows and columns of the parameters that are estimated."""
        free = as_index(self.plan.free)
        return matrices[..., free, :][..., free]

    @cached_property
    def linearisation(self) -> Linearisation[Any]:
        return self.system.for_variance(self.theta)

    @cached_property
    def _excess(self) -> Any:
        """The sum of the scores less U. It is 0 unless the estimate grows with the sample, like a total."""
        if not self.system.program.uses_total:
            return None
        residual, _, scores = self.linearisation
        excess = self.system.weights @ scores - residual
        return excess * (excess**2 > 1e-12 * self.system.squares @ scores**2).any()

    @property
    def grows_with_sample(self) -> Any:
        return self._excess is not None and self._excess.any()

    @property
    def scores(self) -> Any:
        """∂U/∂w for each row in use. A survey centres them itself, in its strata and beyond its domain."""
        is_survey = self.options.survey is not None
        return self.by_subject(self.linearisation.scores) if is_survey else self.centred_scores

    @property
    def centred_scores(self) -> Any:
        """Less the mean that a total's scores have, which is no variance in a sample of fixed size."""
        scores, sampling = self.by_subject(self.linearisation.scores), self.sampling
        if self._excess is None:
            return scores
        if (way := sampling.clusterings()[0]).codes is None:
            return scores - self._excess / (sampling.counts.sum() * sampling.weights)[:, None]
        sizes, units = sampling.unit_sums(self.xp.ones(len(scores)), way)
        return scores - self._excess / (units.sum() * sizes[way.codes])[:, None]

    @cached_property
    def meat(self) -> Any:
        """Σψψ' over independent subjects."""
        if self.sums and not self.system.program.uses_sample:
            return self.sums.meat
        scores, squares = self.linearisation.scores, self.system.squares
        if self._excess is not None:
            scores, squares = self.centred_scores, self.sampling.counts * self.sampling.weights**2
        # NumPy halves the work for a matrix times its own transpose.
        weighted = scores * self.xp.sqrt(squares)[:, None]
        return weighted.T @ weighted

    @property
    def jacobian(self) -> Any:
        return self.sums.jacobian if self.sums else self.linearisation.jacobian

    @cached_property
    def bread(self) -> Any:
        """−(∂U/∂θ)⁻¹, with zeros for parameters that are not estimated."""
        plan, jacobian = self.plan, self.of_free(self.jacobian)

        def not_finite() -> EqsolveError:
            return DataError(
                "The derivatives needed for the variance are not finite at the estimate. Look for sqrt, log "
                "or a division at 0, also in the unselected branch of jnp.where, and make that argument safe."
            )

        def singular() -> EqsolveError:
            names = listing([plan.label(at) for at in plan.free[linear.undetermined(jacobian)]])
            return IdentificationError(
                f"The Jacobian is singular in {names} at these values. Hold a parameter with fixed=."
            )

        self.require(self.xp.isfinite(jacobian.sum() + self.of_free(self.meat).sum()), not_finite)
        self.require(self.xp.isfinite(inverse := self.inverse(jacobian)).all(), singular)
        return embedded(-inverse, plan.free, len(self.theta))


class TracedRoot(Root):
    """One replicate of a batch. `is_valid` says whether every requirement so far has held."""

    def __init__(
        self,
        plan: Plan,
        system: System,
        sampling: Sampling,
        options: FitOptions,
        theta: jax.Array,
        sums: Sums[jax.Array] | None,
    ) -> None:
        self._plan, self._system, self._sampling = plan, system, sampling
        self.options, self.theta, self.sums, self.is_valid = options, theta, sums, jnp.array(True)

    @property
    def plan(self) -> Plan:
        return self._plan

    @property
    def system(self) -> System:
        return self._system

    @property
    def sampling(self) -> Sampling:
        return self._sampling

    def require(self, holds: Any, error: Callable[[], EqsolveError] | None = None) -> None:
        self.is_valid &= holds

    def inverse(self, matrix: jax.Array, *, definite: bool = False) -> jax.Array:
        if not definite:
            return invert(matrix)
        inverse, pivots = eliminate(matrix, pivoting=False)
        return jnp.where((pivots > 0).all(), inverse, jnp.nan)

    def evaluate(self, view: View, theta: Any = None) -> Linear:
        return with_slopes(view, self.theta if theta is None else theta)


def with_slopes(view: View, theta: jax.Array) -> Linear:
    return Linear(view.function(theta), jax.jacfwd(view.function)(theta))


def is_negligible(step: Any, root: Root) -> Any:
    """Whether a root found with interpolated averages is so short a `step` from the exact one."""
    scale = error_scale(root.theta, root.bread, root.meat, root.xp)
    return (root.xp.abs(step) <= interpolation.TOLERANCE * scale).all()

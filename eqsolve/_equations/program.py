"""Sums over subjects as functions of the parameters and the weights: U(θ, w) and its derivatives.

These are pure JAX functions of (θ, arrays, weights). Single fits compile them as they are; bootstraps
and simulations put them under `vmap`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._equations import directions
from eqsolve._equations.plan import Kind, Structure
from eqsolve._equations.row_blocks import in_blocks
from eqsolve._equations.sums import ByRow, Linearisation, Outline, Residual, Sums, powers
from eqsolve._equations.tracing import Traced
from eqsolve._equations.workloads import Compilable
from eqsolve._jax.arrays import as_index, in_groups, sum_by
from eqsolve._jax.dependence import Mark
from eqsolve._jax.steps import SHARP, Smoothing
from eqsolve._types import Arrays

_Sums = TypeVar("_Sums")
_ByRow = TypeVar("_ByRow")


class _Terms(NamedTuple):
    each: jax.Array
    flags: jax.Array
    total: jax.Array


class _Visit(NamedTuple):
    objective: jax.Array
    residual: jax.Array
    terms: jax.Array
    violations: jax.Array


class _LinearSums(NamedTuple):
    """`indirect` is the slope of U in each subject's weight within the averages, if there are any."""

    residual: jax.Array
    slopes: jax.Array
    indirect: jax.Array | None


class _Block(NamedTuple):
    """What a program keeps of a block. Not its function, which may refer to the data."""

    span: slice
    size: int
    kind: Kind


class Program(Compilable):
    """A structure's blocks, traced for tables of one shape. Any smoothing follows the `columns` arrays."""

    def __init__(
        self, structure: Structure, traced: list[Traced], starts: list[Traced | None], rows: int, columns: int
    ) -> None:
        super().__init__(traced, rows, structure.size)
        self.columns, self.has_steps = columns, any(each.step_spreads for each in traced)
        self.blocks = [_Block(block.span, block.size, block.kind) for block in structure.blocks]
        self.coupled, self.starts = structure.coupled, starts
        self.solved = [number for number, block in enumerate(structure.blocks) if not block.pilot]
        self.conditions = [(n, condition) for n in self.solved for condition in traced[n].conditions]
        self.data_only = np.array([flag for n in self.solved for flag in traced[n].data_only])
        self.fatal = np.array([condition.error is not None for _, condition in self.conditions])
        self.explains_failure = np.array([condition.explains_failure for _, condition in self.conditions])
        self.uses_sample = any(traced[number].uses_sample for number in self.solved)
        self.uses_averages = any(traced[number].uses_averages for number in self.solved)
        self.uses_total = any(traced[number].uses_total for number in self.solved)

    @property
    def may_jump(self) -> bool:
        """Whether the estimating function holds an operation that can be discontinuous in θ."""
        for number in self.solved:
            marks, likelihood = self.traced[number].marks, self.blocks[number].kind is Kind.LIKELIHOOD
            if Mark.JUMP in marks or (likelihood and Mark.KINK in marks):
                return True
        return False

    @property
    def is_continuous(self) -> bool:
        """Whether it has neither a possible jump nor a step."""
        return not (self.may_jump or self.has_steps)

    def start(self, number: int, theta: jax.Array, arrays: Arrays, weights: jax.Array) -> jax.Array:
        """θ after the block's own choice of starting values, wherever those are finite."""
        traced = self.starts[number]
        assert traced is not None
        chosen = traced.function(theta, [array[0] for array in arrays[: self.columns]], arrays, weights)[0]
        return jnp.where(jnp.isfinite(chosen), chosen, theta)

    def sums(
        self,
        number: int | None,
        theta: jax.Array,
        arrays: Arrays,
        weights: jax.Array,
        squares: jax.Array,
        copies: int = 1,
    ) -> Sums[jax.Array]:
        """A block's sums in its own parameters, or the whole system's. `squares` weights the meat.

        The cache is to hold `copies` of its largest array.
        """
        if number is None:
            residual, jacobian, scores = self.linearise(theta, arrays, weights)
            violations = self.residual(theta, arrays, weights).violations
            return Sums(
                jnp.zeros(()), residual, jacobian, *powers(scores, weights, squares, self.rows), violations
            )
        block = self.blocks[number]

        def visit(
            rows: Arrays, multipliers: jax.Array, row_squares: jax.Array
        ) -> tuple[Sums[jax.Array], None]:
            def residual(own: jax.Array) -> tuple[tuple[jax.Array, jax.Array | None], _Visit]:
                found = self._visit(number, own, theta, rows, multipliers, arrays, weights)
                return (found.residual, found.terms if block.kind is Kind.LIKELIHOOD else None), found

            most = self.traced[number].directions(len(multipliers), block.size)
            (jacobian, slopes), found = directions.forward(residual, theta[block.span], most)
            scores = found.terms if slopes is None else slopes
            meat, quartic = powers(scores, multipliers, row_squares, self.rows)
            # The subjects' own terms lose less to cancellation than their factors do.
            value = multipliers @ scores if slopes is None else found.residual
            return Sums(found.objective, value, jacobian, meat, quartic, found.violations), None

        tangents, forward = copies * (block.size + 1), block.kind is not Kind.LIKELIHOOD
        sums = self._in_blocks(number, tangents, visit, arrays, weights, squares, forward=forward)[0]
        return sums._replace(violations=self._place_violations({number: sums.violations}))

    def outline(
        self, number: int, theta: jax.Array, arrays: Arrays, weights: jax.Array, squares: jax.Array
    ) -> Outline[jax.Array]:
        """What `sums` has without its matrices."""
        block = self.blocks[number]

        def visit(
            rows: Arrays, multipliers: jax.Array, row_squares: jax.Array
        ) -> tuple[Outline[jax.Array], None]:
            def terms(own: jax.Array) -> jax.Array:
                moved = _splice(theta, block, own)
                return self._terms(number, moved, rows, multipliers, arrays, weights).each

            objective, scores = jnp.zeros(()), terms(theta[block.span])
            if block.kind is Kind.LIKELIHOOD:
                objective, scores = multipliers @ scores, jax.jacfwd(terms)(theta[block.span])
            return Outline(objective, multipliers @ scores, row_squares @ scores**2), None

        tangents = block.size + 1 if block.kind is Kind.LIKELIHOOD else 1
        found = self._in_blocks(number, tangents, visit, arrays, weights, squares, summed=False, forward=True)
        return found[0]

    def residual(
        self, theta: jax.Array, arrays: Arrays, weights: jax.Array, batch_size: int = 4
    ) -> Residual[jax.Array]:
        """U and the violations. Row blocks are sized so that `batch_size` of them fit in the cache."""
        widened = weights.astype(float)
        parts, violations = [jnp.zeros(block.size) for block in self.blocks], {}
        for number in self.solved:

            def visit(
                rows: Arrays, multipliers: jax.Array, number: int = number
            ) -> tuple[Residual[jax.Array], None]:
                own = theta[self.blocks[number].span]
                found = self._visit(number, own, theta, rows, multipliers.astype(float), arrays, widened)
                return Residual(found.residual, found.violations), None

            parts[number], violations[number] = self._in_blocks(number, batch_size, visit, arrays, weights)[0]
        return Residual(jnp.concatenate(parts), self._place_violations(violations))

    def objective(self, number: int, theta: jax.Array, arrays: Arrays, weights: jax.Array) -> jax.Array:
        """A likelihood block's weighted sum, in a form that can be differentiated in bounded memory."""

        @jax.checkpoint
        def visit(rows: Arrays, multipliers: jax.Array) -> tuple[jax.Array, None]:
            return self._terms(number, theta, rows, multipliers, arrays, weights).total, None

        return self._in_blocks(number, 4, visit, arrays, weights)[0]

    def linearise(self, theta: jax.Array, arrays: Arrays, weights: jax.Array) -> Linearisation[jax.Array]:
        residuals = [jnp.zeros(block.size) for block in self.blocks]
        jacobian = jnp.zeros((self.size, self.size))
        scores = [jnp.zeros((self.rows, block.size)) for block in self.blocks]
        for number in self.solved:
            seen = [self.blocks[n].span for n in self.solved if n <= number or self.coupled]
            moving = np.concatenate([np.arange(span.start, span.stop) for span in seen])
            visit = self._linear_visit(number, moving, theta, arrays, weights)
            sums, direct = self._in_blocks(number, len(moving) + 1, visit, arrays, weights)
            residuals[number] = sums.residual
            jacobian = jacobian.at[self.blocks[number].span, as_index(moving)].set(sums.slopes)
            scores[number] = direct if sums.indirect is None else direct + sums.indirect
        return Linearisation(jnp.concatenate(residuals), jacobian, jnp.concatenate(scores, axis=1))

    def linearise_values(
        self, theta: jax.Array, arrays: Arrays, weights: jax.Array
    ) -> Linearisation[jax.Array]:
        """The same for the sum of a lone block of values, in all the parameters."""
        visit = self._linear_visit(0, np.arange(self.size), theta, arrays, weights)
        sums, direct = self._in_blocks(0, self.size + 1, visit, arrays, weights)
        return Linearisation(
            sums.residual, sums.slopes, direct if sums.indirect is None else direct + sums.indirect
        )

    def smoothing_in(self, arrays: Arrays) -> Smoothing:
        return Smoothing(*arrays[self.columns :])

    def smoothed(self, arrays: Arrays, smoothing: Smoothing) -> Arrays:
        return (*arrays[: self.columns], *smoothing)

    @property
    def for_variance(self) -> Callable[[jax.Array, Arrays, jax.Array], Linearisation[jax.Array]]:
        """`linearise`, but any steps are sharp in the residual and the scores."""
        return self._with_sharp_scores if self.has_steps else self.linearise

    def _with_sharp_scores(
        self, theta: jax.Array, arrays: Arrays, weights: jax.Array
    ) -> Linearisation[jax.Array]:
        found = self.linearise(theta, arrays, weights)
        if len(arrays) == self.columns:
            return found
        sharp = self.smoothed(arrays, self.smoothing_in(arrays)._replace(sharpness=SHARP))
        return self.linearise(theta, sharp, weights)._replace(jacobian=found.jacobian)

    def step_information(self, theta: jax.Array, arrays: Arrays, weights: jax.Array) -> jax.Array:
        """The inverse of a covariance under which each step's argument has about its present size."""
        total = jnp.zeros((self.size, self.size))
        for number, traced in enumerate(self.traced):

            def visit(rows: Arrays, multipliers: jax.Array, traced: Traced = traced) -> tuple[list, None]:
                assert traced.step_spreads
                over_rows = jax.vmap(traced.step_spreads, (None, 0, None, None), axis_size=len(multipliers))
                found = over_rows(theta, rows, arrays, weights)
                return jax.tree.map(
                    lambda each: jnp.tensordot(multipliers, jnp.nan_to_num(each), 1), found
                ), None

            sums = (
                self._in_blocks(number, self.size**2, visit, arrays, weights)[0]
                if traced.step_spreads
                else []
            )
            for squares, slopes in sums:
                total += slopes / jnp.where(squares > 0, squares, weights.sum())
        return total

    def _linear_visit(
        self, number: int, moving: np.ndarray, theta: jax.Array, arrays: Arrays, weights: jax.Array
    ) -> Callable[[Arrays, jax.Array], tuple[_LinearSums, jax.Array]]:
        """Weights act directly, as multipliers of their own terms, and indirectly, through the averages."""
        block, averaged = self.blocks[number], self.traced[number].uses_sample
        own = as_index(np.searchsorted(moving, np.arange(block.span.start, block.span.stop)))
        at = as_index(moving)
        inner = weights if averaged else None

        def total(
            values: jax.Array, inner: jax.Array | None, rows: Arrays, multipliers: jax.Array
        ) -> tuple[jax.Array, jax.Array]:
            moved = values if len(moving) == self.size else theta.at[at].set(values)
            terms = self._terms(number, moved, rows, multipliers, arrays, weights if inner is None else inner)
            return terms.total, terms.each

        def of_likelihood(rows: Arrays, multipliers: jax.Array) -> tuple[_LinearSums, jax.Array]:
            def gradient(values: jax.Array) -> tuple[tuple[jax.Array, ...], jax.Array]:
                (slope, by_weight), terms = jax.grad(total, (0, 1), has_aux=True)(
                    values, inner, rows, multipliers
                )
                return (slope[own], by_weight, terms), slope[own]

            most = self.traced[number].directions(len(multipliers), len(moving))
            (slopes, indirect, direct), residual = directions.forward(gradient, theta[at], most)
            return _LinearSums(residual, slopes, indirect[:, own] if averaged else None), direct[:, own]

        def of_equations(rows: Arrays, multipliers: jax.Array) -> tuple[_LinearSums, jax.Array]:
            def by_weight(inner: jax.Array) -> jax.Array:
                return total(theta[at], inner, rows, multipliers)[0]

            most = self.traced[number].directions(len(multipliers), len(moving))
            slopes, direct = directions.forward(lambda x: total(x, inner, rows, multipliers), theta[at], most)
            indirect = directions.backward(by_weight, weights, most).T if averaged else None
            return _LinearSums(multipliers @ direct, slopes, indirect), direct

        return of_likelihood if block.kind is Kind.LIKELIHOOD else of_equations

    def each_row(self, number: int, theta: jax.Array, arrays: Arrays, weights: jax.Array) -> ByRow[jax.Array]:
        def visit(rows: Arrays, multipliers: jax.Array) -> tuple[None, ByRow[jax.Array]]:
            def terms(theta: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
                values, flags, _ = self._terms(
                    number, theta, rows, jnp.ones_like(multipliers), arrays, weights
                )
                return values, (values, flags)

            slopes, (values, flags) = jax.jacfwd(terms, has_aux=True)(theta)
            return None, ByRow(values, slopes, flags)

        return self._in_blocks(number, self.size + 1, visit, arrays, weights, summed=False)[1]

    def own_slopes(
        self, number: int, theta: jax.Array, arrays: Arrays, weights: jax.Array, mixtures: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Each row's terms, and the derivative in the block's own parameters of `terms @ mixtures`."""
        block = self.blocks[number]

        def visit(
            rows: Arrays, multipliers: jax.Array, own_mixtures: jax.Array
        ) -> tuple[None, tuple[jax.Array, jax.Array]]:
            def mixed(own: jax.Array) -> tuple[jax.Array, jax.Array]:
                moved, ones = _splice(theta, block, own), jnp.ones_like(multipliers)
                terms = self._terms(number, moved, rows, ones, arrays, weights)[0].reshape(len(ones), -1)
                return (terms * own_mixtures).sum(axis=1), terms

            return None, jax.jacfwd(mixed, has_aux=True)(theta[block.span])[::-1]

        return self._in_blocks(number, block.size + 1, visit, arrays, weights, mixtures, summed=False)[1]

    def along(
        self, number: int, thetas: jax.Array, arrays: Arrays, weights: jax.Array, directions: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """A block's terms with each row at several θ of its own, and their slopes in as many directions."""
        at_several = jax.vmap(self.traced[number].function, (0, None, None, None))
        over_rows = jax.vmap(at_several, (0, 0, None, None))
        return jax.jvp(
            lambda at: over_rows(at, arrays[: self.columns], arrays, weights)[0], (thetas,), (directions,)
        )

    def each_jacobian(self, theta: jax.Array, arrays: Arrays, weights: jax.Array) -> jax.Array:
        """Each subject's share of the Jacobian, ∂²U/∂w∂θ."""
        return jax.jacfwd(lambda theta: self.linearise(theta, arrays, weights).scores)(theta)

    def curvatures(
        self,
        theta: jax.Array,
        arrays: Arrays,
        weights: jax.Array,
        subjects: Any,
        units: jax.Array,
        share: Any,
    ) -> jax.Array:
        """U's second derivative as each of the `units` gains weight, and all lose that `share` of theirs.

        `subjects` has each one's row, its unit, and the weight that it gains.
        """
        rows, codes, gains = subjects

        def one(unit: jax.Array) -> jax.Array:
            move = sum_by(jnp.where(codes == unit, gains, 0.0), rows, len(weights)) - share * weights

            def slope(at: jax.Array) -> jax.Array:
                return jax.jvp(lambda moved: self.residual(theta, arrays, moved).value, (at,), (move,))[1]

            return jax.jvp(slope, (weights,), (move,))[1]

        return in_groups(one, units, max(1, (1 << 17) // (self.rows * self.row_floats)))

    def leverages(
        self, number: int, theta: jax.Array, arrays: Arrays, weights: jax.Array, inverse: jax.Array
    ) -> jax.Array:
        """The trace of `inverse` times each row's share of the block's Jacobian, with averages held."""
        block = self.blocks[number]

        def visit(rows: Arrays, multipliers: jax.Array) -> tuple[None, jax.Array]:
            def trace(multipliers: jax.Array) -> jax.Array:
                def residual(own: jax.Array) -> jax.Array:
                    return self._visit(number, own, theta, rows, multipliers, arrays, weights).residual

                return (jax.jacfwd(residual)(theta[block.span]) * inverse.T).sum()

            return None, jax.grad(trace)(multipliers)

        return self._in_blocks(number, block.size + 1, visit, arrays, weights, summed=False)[1]

    def _terms(
        self,
        number: int,
        theta: jax.Array,
        rows: Arrays,
        multipliers: jax.Array,
        arrays: Arrays,
        weights: jax.Array,
    ) -> _Terms:
        traced = self.traced[number]
        over_rows = jax.vmap(traced.function, (None, 0, None, None), axis_size=len(multipliers))
        terms, flags, factors = over_rows(theta, rows, arrays, weights)
        if traced.uses_sample:
            # A row that a resample leaves out may sit in an empty cell, where its term is undefined.
            terms = jnp.where((multipliers != 0).reshape((-1,) + (1,) * (terms.ndim - 1)), terms, 0.0)
        return _Terms(terms, flags, traced.total(factors, multipliers))

    def _visit(
        self,
        number: int,
        own: jax.Array,
        theta: jax.Array,
        rows: Arrays,
        multipliers: jax.Array,
        arrays: Arrays,
        weights: jax.Array,
    ) -> _Visit:
        """Some rows, with the block's parameters at `own`."""
        block = self.blocks[number]

        def total(own: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            terms = self._terms(number, _splice(theta, block, own), rows, multipliers, arrays, weights)
            return terms.total, (terms.each, _count(terms.flags, multipliers))

        if block.kind is Kind.LIKELIHOOD:
            (objective, (terms, flags)), residual = jax.value_and_grad(total, has_aux=True)(own)
            return _Visit(objective, residual, terms, flags)
        residual, (terms, flags) = total(own)
        return _Visit(jnp.zeros(()), residual, terms, flags)

    def _place_violations(self, found: dict[int, jax.Array]) -> jax.Array:
        return jnp.concatenate([found.get(n, jnp.zeros(len(self.traced[n].conditions))) for n in self.solved])

    def _in_blocks(
        self,
        number: int,
        tangents: int,
        visit: Callable[..., tuple[_Sums, _ByRow]],
        arrays: Arrays,
        *weights: jax.Array,
        summed: bool = True,
        forward: bool = False,
    ) -> tuple[_Sums, _ByRow]:
        """Run `visit` on blocks of rows.

        With only `forward` derivatives, the blocks can share the averages.
        """
        traced = self.traced[number]
        hoists = forward and traced.uses_averages and traced.spills(self.rows, tangents)
        most_rows = traced.block_rows(tangents, summed=summed, redoes_averages=not hoists)
        return in_blocks(visit, most_rows, arrays[: self.columns], *weights, hoists=hoists)


def _splice(theta: jax.Array, block: _Block, own: jax.Array) -> jax.Array:
    return jnp.concatenate([theta[: block.span.start], own, theta[block.span.stop :]])


def _count(flags: jax.Array, multipliers: jax.Array) -> jax.Array:
    return jnp.any(flags & (multipliers != 0)[:, None], axis=0).astype(float)

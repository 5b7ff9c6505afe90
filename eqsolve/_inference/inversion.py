"""Intervals that invert a score or likelihood-ratio test, as a pure function for plain fits and batches.

The fit that holds g(θ) at a value solves U(θ) = λ ∇g. For one of the parameters, that leaves out its own
equation, as `score_test` does. Such fits are followed outward from the estimate on each side, each starting
from the last, and every value at which the test changes its verdict is located. All the searches share a
`vmap`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._equations.parameters import View, to_free, to_natural
from eqsolve._inference.likelihood import TracedLikelihood
from eqsolve._inference.sandwich import sandwich, semi_definite
from eqsolve._jax.arrays import in_groups
from eqsolve._replicates.runner import batch_size_for
from eqsolve._solve.newton import error_scale
from eqsolve._solve.root import TracedRoot

# Distances are in half-widths of the Wald interval. The first trial only finds a slope, and the next is a
# little beyond that interval's limit.
_PROBE, _FIRST, _WELL_BEYOND, _FAR = 1e-3, 1.2, 4.0, 1e5
_MOST_CHANGES, _MOST_POINTS, _MOST_FAILURES, _MOST_STEPS = 4, 120, 8, 15
_TOLERANCE = 1e-7


class Inverted(NamedTuple):
    """For each value, and for its lower and then its upper side.

    `changes` has the values at which the verdict changes, from the estimate outward, and then NaN. A side
    `is_open` if the test still kept the farthest value that was `reached`. `limits` enclose all that was
    kept, and are NaN if the search failed. `at_zero` is the signed statistic of the test against 0, if asked
    for.
    """

    limits: Any
    changes: Any
    is_open: Any
    reached: Any
    at_zero: Any


class _Point(NamedTuple):
    """A held fit, at a signed `distance` from the estimate. `tangent` is how θ moves with that distance."""

    distance: jax.Array
    theta: jax.Array
    tangent: jax.Array
    statistic: jax.Array


class _Search(NamedTuple):
    """`outer` is the farthest fit so far. While a change is being located, it lies within `bracket`.

    `last` is the latest fit, and `before` the distance and the statistic of the one before. A trial goes only
    a `share` of the way after a failure. One is made where the statistic is expected to `peak`.
    """

    outer: _Point
    last: _Point
    before: jax.Array
    bracket: jax.Array
    is_locating: jax.Array
    changes: jax.Array
    crossings: jax.Array
    share: jax.Array
    failures: jax.Array
    points: jax.Array
    peak: jax.Array
    going: jax.Array


@dataclass(frozen=True)
class Inversion:
    """`method` is "score" or "profile". A value with one of the `constraints` is held on its free scale."""

    method: str
    view: View
    constraints: Sequence[str | None]
    tests_zero: bool

    def key(self, size: int) -> tuple[object, ...]:
        return self.method, self.view.digest(size), tuple(self.constraints), self.tests_zero

    def __call__(self, root: TracedRoot, likelihood: TracedLikelihood | None, critical: Any) -> Inverted:
        """`critical` has, for each value, the largest z or t that the test keeps."""
        count, program = len(self.view.labels), root.system.program
        most = batch_size_for(program.rows * max(program.row_floats, program.size))
        paths = _Paths(self, root, likelihood)
        lanes = jnp.arange(count).repeat(2), jnp.tile(jnp.array([-1.0, 1.0]), count)
        found = in_groups(lambda lane: paths.side(lane[0], lane[1], critical[lane[0]]), lanes, most)
        limits, changes, is_open, reached = jax.tree.map(lambda x: x.reshape(count, 2, *x.shape[1:]), found)
        limits = jnp.where(jnp.isnan(limits).any(axis=1, keepdims=True), jnp.nan, limits)
        at_zero = jnp.full(count, jnp.nan)
        if self.tests_zero:
            at_zero = in_groups(lambda at: paths.at_zero(at, critical[at]), jnp.arange(count), most)
        limits, changes, reached = (self.rescaled(each, to_natural) for each in (limits, changes, reached))
        return Inverted(limits, changes, is_open, reached, at_zero)

    def rescaled(self, values: jax.Array, change: Callable[[Any, str | None], Any]) -> jax.Array:
        """`values`, whose first axis follows the labels, carried to or from the free scale."""
        for constraint in sorted(set(filter(None, self.constraints))):
            at = np.flatnonzero([each == constraint for each in self.constraints])
            values = values.at[at].set(change(values[at], constraint))
        return values

    def freed(self, values: jax.Array) -> jax.Array:
        return self.rescaled(values, lambda each, constraint: to_free(each, constraint, jnp))


def constraints_of(view: View, natural: View) -> tuple[str | None, ...]:
    """For each of the view's labels, the constraint that keeps that parameter within bounds, if any."""
    known = {
        label: entry.constraint
        for entry in natural.entries
        if entry.constraint not in (None, "increasing")
        for label in natural.labels[entry.span]
    }
    return tuple(map(known.get, view.labels))


class _Paths:
    def __init__(self, inversion: Inversion, root: TracedRoot, likelihood: TracedLikelihood | None) -> None:
        self._inversion, self._root, self._likelihood = inversion, root, likelihood
        self._scale = error_scale(root.theta, root.bread, root.meat, jnp)
        self._covariance = self._covariance_at(root)
        self._maximum = likelihood.objective(root) if likelihood and inversion.method == "profile" else None

    def _covariance_at(self, root: TracedRoot) -> jax.Array:
        if self._likelihood and root.options.cov_type == "model":
            return self._likelihood.covariance(root)
        covariance = sandwich(root, root.options)
        return semi_definite(covariance)[0] if len(root.sampling.clusters) == 2 else covariance

    def _linear(self, at: jax.Array, root: TracedRoot) -> tuple[jax.Array, jax.Array, jax.Array]:
        """g, its slopes, and how the held fit moves with it."""
        inversion = self._inversion
        value, slopes = jax.value_and_grad(lambda x: inversion.freed(inversion.view.function(x))[at])(
            root.theta
        )
        along = root.bread @ (slopes @ root.plan.pairing)
        return value, slopes, along / (slopes @ along)

    def _start(self, at: jax.Array, critical: jax.Array) -> tuple[jax.Array, jax.Array, _Point]:
        """The estimate of g, the half-width of its Wald interval, and the fit itself as a point."""
        centre, slopes, along = self._linear(at, self._root)
        width = critical * jnp.sqrt(slopes @ self._covariance @ slopes)
        return centre, width, _Point(jnp.zeros(()), self._root.theta, width * along, jnp.zeros(()))

    def _held(
        self,
        at: jax.Array,
        centre: Any,
        width: Any,
        near: _Point,
        distance: Any,
        tolerance: Callable[..., Any],
    ) -> _Point:
        """By Newton's method from a fit that is `near`. The statistic is NaN unless that converges."""
        whole = self._root

        def advance(state: tuple[Any, Any, _Point, Any]) -> tuple[Any, Any, _Point, Any]:
            steps, last_size, point, _ = state
            root = TracedRoot(whole.plan, whole.system, whole.sampling, whole.options, point.theta, None)
            value, slopes, along = self._linear(at, root)
            step = root.bread @ root.linearisation.residual
            move = step + along * (centre + width * distance - value - slopes @ step)
            if self._likelihood and self._maximum is not None:
                squared = 2 * (self._maximum - self._likelihood.objective(root)) + 1e-12
            else:
                squared = (slopes @ step) ** 2 / (slopes @ self._covariance_at(root) @ slopes)
            size = jnp.abs(move / (self._scale + 1e-3 * jnp.abs(point.theta - whole.theta))).max()
            is_done = size <= tolerance(statistic := jnp.sqrt(squared))
            goes_on = (
                ~is_done & (steps < _MOST_STEPS) & jnp.isfinite(size) & ((steps < 3) | (size < last_size))
            )
            statistic = jnp.where(is_done & jnp.isfinite(statistic), statistic, jnp.nan)
            return steps + 1, size, _Point(distance, point.theta + move, width * along, statistic), goes_on

        first = near._replace(distance=distance, theta=near.theta + (distance - near.distance) * near.tangent)
        state = jnp.array(0), jnp.array(jnp.inf), first, jnp.isfinite(first.theta).all()
        found = jax.lax.while_loop(lambda state: state[3], advance, state)[2]
        return found._replace(
            statistic=jnp.where(state[3] & self._is_allowed(found), found.statistic, jnp.nan)
        )

    def _is_allowed(self, point: _Point) -> Any:
        """Whether it meets what the function requires of the parameters."""
        program, (arrays, weights, _) = self._root.system.program, self._root.system.arguments
        if not (checked := program.fatal & ~program.data_only).any():
            return True
        return ~((program.residual(point.theta, arrays, weights).violations > 0) & checked).any()

    def side(self, at: jax.Array, sign: jax.Array, critical: jax.Array) -> tuple[jax.Array, ...]:
        """One side's fields of `Inverted`, on the free scale."""
        centre, half_width, start = self._start(at, critical)
        width, start = sign * half_width, start._replace(tangent=sign * start.tangent)

        def tolerance(statistic: jax.Array) -> jax.Array:
            """Far from a change, only the verdict matters."""
            return jnp.clip(1e-2 * jnp.abs(statistic - critical), _TOLERANCE, 1e-2)

        def advance(old: _Search) -> _Search:
            wanted = jnp.where(old.is_locating, _secant(old, critical), _farther(old, critical))
            distance = old.last.distance + old.share * (wanted - old.last.distance)
            point = self._held(at, centre, width, old.last, distance, tolerance)
            new = _chosen(
                jnp.isnan(point.statistic), _after_failure(old, critical), _after(old, point, critical)
            )
            return new._replace(points=old.points + 1, going=new.going & (old.points < _MOST_POINTS))

        zero, no, pair = jnp.array(0), jnp.array(False), jnp.zeros(2)
        changes = jnp.full(_MOST_CHANGES, jnp.nan)
        first = _Search(
            start,
            start,
            pair,
            pair,
            no,
            changes,
            zero,
            jnp.ones(()),
            zero,
            zero,
            jnp.zeros(()),
            half_width > 0,
        )
        end = jax.lax.while_loop(lambda search: search.going, advance, first)
        is_kept = end.outer.statistic <= critical
        # A later change that could not be located is put where it makes the set largest.
        changes = _noted(end, jnp.where(is_kept, end.bracket[0], end.bracket[1]))
        changes = jnp.where(end.is_locating, changes, end.changes)
        limit = jnp.where(is_kept, jnp.inf, jnp.nanmax(changes))
        is_lost = (end.crossings == 0) & (end.is_locating | (end.outer.distance < _WELL_BEYOND))
        limit = jnp.where(half_width == 0, centre, jnp.where(is_lost, jnp.nan, centre + width * limit))
        is_open = is_kept & ~is_lost
        return limit, centre + width * changes, is_open, centre + width * end.outer.distance

    def at_zero(self, at: jax.Array, critical: jax.Array) -> jax.Array:
        """The signed statistic for the value 0, or NaN if no fit holds it there."""
        centre, width, start = self._start(at, critical)
        goal = (self._inversion.freed(jnp.zeros(len(self._inversion.constraints)))[at] - centre) / width

        def advance(state: tuple[_Point, Any, Any]) -> tuple[_Point, Any, Any]:
            last, share, points = state
            distance = jnp.where(share < 1, last.distance + share * (goal - last.distance), goal)
            point = self._held(at, centre, width, last, distance, lambda _: _TOLERANCE)
            failed = jnp.isnan(point.statistic)
            return _chosen(failed, last, point), jnp.where(failed, share / 3, 2 * share), points + 1

        def goes_on(state: tuple[_Point, Any, Any]) -> jax.Array:
            return (state[0].distance != goal) & jnp.isfinite(goal) & (state[2] < 3 * _MOST_FAILURES)

        end = jax.lax.while_loop(goes_on, advance, (start, jnp.ones(()), jnp.array(0)))[0]
        return jnp.where(end.distance == goal, -jnp.sign(goal) * end.statistic, jnp.nan)


def _chosen(flag: jax.Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda one, other: jnp.where(flag, one, other), first, second)


def _peak(probe: _Point, critical: jax.Array) -> jax.Array:
    """Where the statistic is greatest, if the equations are linear, as a ratio's or an instrument's are.

    Then (distance / statistic)² is a parabola, whose slope at 0 decides this. The values that are rejected
    lie around it, and can be a narrow gap within the Wald interval.
    """
    return 2 * probe.distance / (1 - (critical * probe.distance / probe.statistic) ** 2)


def _farther(search: _Search, critical: jax.Array) -> jax.Array:
    """The strides are short while values are kept, since a gap between two trials goes unseen."""
    distance = search.outer.distance
    when_kept = jnp.maximum(jnp.maximum(2 * distance, distance**2 / 8), _FIRST)
    when_kept = jnp.where(search.peak > 1.001 * distance, jnp.minimum(when_kept, search.peak), when_kept)
    when_rejected = jnp.maximum(4 * distance, distance**2 / 8)
    return jnp.select([distance == 0, search.outer.statistic <= critical], [_PROBE, when_kept], when_rejected)


def _secant(search: _Search, critical: jax.Array) -> jax.Array:
    """Through the last two fits, or else the middle of the bracket."""
    last, (distance, statistic) = search.last, search.before
    guess = last.distance + (critical - last.statistic) * (last.distance - distance) / (
        last.statistic - statistic
    )
    return jnp.where(
        (guess >= search.bracket[0]) & (guess <= search.bracket[1]), guess, search.bracket.mean()
    )


def _noted(search: _Search, change: jax.Array) -> jax.Array:
    """The changes with one more. Of very many, the last is kept, which is all that the limit needs."""
    return jnp.where(
        jnp.arange(_MOST_CHANGES) == jnp.minimum(search.crossings, _MOST_CHANGES - 1), change, search.changes
    )


def _after(old: _Search, point: _Point, critical: jax.Array) -> _Search:
    """The search once it has one more held fit."""
    is_like_outer = (point.statistic <= critical) == (old.outer.statistic <= critical)
    narrowed = jnp.where(jnp.arange(2) == is_like_outer, point.distance, old.bracket)
    new = old._replace(
        outer=_chosen(old.is_locating, old.outer, point),
        last=point,
        before=jnp.stack([old.last.distance, old.last.statistic]),
        bracket=jnp.where(old.is_locating, narrowed, jnp.stack([old.outer.distance, point.distance])),
        is_locating=old.is_locating | ~is_like_outer,
        share=jnp.minimum(2 * old.share, 1.0),
        peak=jnp.where(old.outer.distance == 0, _peak(point, critical), old.peak),
    )
    guess = _secant(new, critical)
    is_located = new.is_locating & (jnp.abs(guess - point.distance) <= 10 * _TOLERANCE * point.distance)
    located = new._replace(
        last=new.outer,
        before=jnp.stack([guess, critical]),
        is_locating=jnp.array(False),
        changes=_noted(old, guess),
        crossings=old.crossings + 1,
    )
    new = _chosen(is_located, located, new)
    rise, margin = point.statistic - old.last.statistic, point.statistic - critical
    is_level = (jnp.abs(rise) < 0.01 * jnp.abs(margin)) & (point.distance > 1.5 * old.last.distance)
    # Far out, a fit is more likely to fail in rounding than to show another change.
    is_settled = ~old.is_locating & (point.distance > _WELL_BEYOND) & (is_level | ((margin > 0) & (rise > 0)))
    return new._replace(going=new.is_locating | ((new.outer.distance < _FAR) & ~is_settled))


def _after_failure(old: _Search, critical: jax.Array) -> _Search:
    """Try a shorter stride, unless the test rejects and its statistic was still rising."""
    may_change = old.is_locating | (old.last.statistic <= critical) | (old.last.statistic < old.before[1])
    return old._replace(
        share=old.share / 3, failures=old.failures + 1, going=may_change & (old.failures < _MOST_FAILURES)
    )

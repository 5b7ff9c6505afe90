"""Safeguarded Newton iteration. Its tests are in standard errors, so units do not matter."""

from __future__ import annotations

import enum
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np

from eqsolve._equations.sums import Sums
from eqsolve._solve import linear
from eqsolve._types import ArrayT

Evaluate = Callable[[np.ndarray], Sums[np.ndarray]]

# Steps are measured against the standard error plus this share of the estimate.
_RELATIVE_FLOOR = 1e-4
TOLERANCE = 1e-9
_ROUNDING_TOLERANCE = 1e-5
# So many steps outward, none of them shorter, mean that there is no finite root.
_ENDLESS = 150
# So many steps in a row, each cut to so small a share of itself, mean that only rounding still improves.
_CRAWLING, _LEAST_SHARE = 8, 1e-8
_EPSILON = np.finfo(float).eps


class Status(enum.Enum):
    CONVERGED = "converged"
    NOT_FINITE = "non-finite estimating function"
    DIVERGED = "no finite estimate (separation)"
    SINGULAR = "parameters not identified"
    ILL_CONDITIONED = "nearly collinear"
    NO_DENSITY = "no density at a step"
    STALLED = "no root found"
    OUT_OF_STEPS = "step limit reached"


class Outcome(NamedTuple):
    """Where an iteration ended. `culprits` marks the parameters to name if it failed.

    `cancel` says that they drop out of the equations, but for rounding.
    """

    status: Status
    x: np.ndarray
    sums: Sums
    culprits: np.ndarray | None = None
    cancel: bool = False


def is_finite(sums: Sums[np.ndarray]) -> bool:
    return bool(np.isfinite(sums.objective + sums.residual.sum() + sums.jacobian.sum() + sums.meat.sum()))


def error_scale(x: ArrayT, inverse: ArrayT, meat: ArrayT, xp: ModuleType = np) -> ArrayT:
    """Standard errors, with floors where they are zero or lost in rounding."""
    variance = xp.abs(((inverse @ meat) * inverse).sum(axis=1))
    rounding = 1e-10 * xp.abs(inverse) @ xp.sqrt(meat.diagonal())
    return xp.sqrt(variance) + rounding + _RELATIVE_FLOOR * xp.abs(x) + 1e-300


class _Path:
    """Watches for the signature of separation: steps that never shrink while the Jacobian fades."""

    def __init__(self) -> None:
        self.unstable = self.running = self.longest_run = 0
        self.culprits: np.ndarray | None = None
        self._last: np.ndarray | None = None

    def note(self, x: np.ndarray, move: np.ndarray, carried: np.ndarray, scale: np.ndarray) -> None:
        """`carried` is the move as the new Jacobian would have made it; they agree near a regular root."""
        step = move / scale
        length = np.abs(step).max()
        if length <= TOLERANCE:
            return
        unstable = np.abs((carried - move) / scale).max() > 0.3 * length
        last = None if self._last is None else self._last / scale
        outward = (x * step / scale).sum() > 0
        onward = last is not None and outward and step @ last > 0.7 * last @ last
        self.unstable = self.unstable + 1 if unstable else 0
        self.running = self.running + 1 if unstable and onward else 0
        if self.running > self.longest_run and self.running <= 15:
            self.culprits = np.abs(step) > 1e-2 * length
        self.longest_run = max(self.longest_run, self.running)
        self._last = move


def newton(
    evaluate: Evaluate,
    x: np.ndarray,
    sums: Sums[np.ndarray],
    *,
    maximise: bool,
    max_steps: int,
    rows: float,
    residual_at: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Outcome:
    """Iterate from `x`, where the sums are `sums`. `rows` is the effective sample size.

    `residual_at` is for equations whose residual costs far less than their sums.
    """
    path, previous, last_size, crawling = _Path(), None, np.inf, 0
    start, curvature = x, -sums.jacobian

    def failure(status: Status) -> Outcome:
        if path.longest_run >= 8 or path.running >= 4:
            return Outcome(Status.DIVERGED, x, sums, path.culprits)
        if maximise and (gone := _gone_at_once(evaluate, start, curvature, x, sums)).any():
            return Outcome(Status.DIVERGED, x, sums, gone)
        if status is Status.SINGULAR:
            return Outcome(status, x, sums, linear.undetermined(sums.jacobian))
        unsolved = np.abs(sums.residual) / (np.sqrt(sums.meat.diagonal()) + 1e-300)
        return Outcome(status, x, sums, unsolved >= 0.01 * unsolved.max())

    if not is_finite(sums):
        return Outcome(Status.NOT_FINITE, x, sums)
    for _ in range(max_steps):
        inverse = linear.inverse(sums.jacobian)
        regular = inverse is not None and (not maximise or linear.is_negative_definite(sums.jacobian))
        near = False
        if inverse is not None:
            step, scale = -inverse @ sums.residual, error_scale(x, inverse, sums.meat)
            if not np.isfinite(scale + step).all():
                # Beside a standard error that has overflowed, any step would look small.
                return failure(Status.STALLED)
            size = np.abs(step / scale).max()
            if previous is not None:
                path.note(x, x - previous[0], inverse @ previous[1] @ (x - previous[0]), scale)
            settled = (
                size <= TOLERANCE
                or 0.5 * last_size <= size <= _ROUNDING_TOLERANCE
                or _is_exact(x, sums, rows)
            )
            if regular and settled:
                return (
                    failure(Status.SINGULAR)
                    if path.unstable >= 4
                    else Outcome(Status.CONVERGED, x + step, sums)
                )
            near, last_size = regular and size < 1e-3, size
        else:
            solved = (np.abs(sums.residual) <= 1e-6 * np.sqrt(sums.meat.diagonal())).all()
            if solved or _is_exact(x, sums, rows) or path.running >= 4:
                return failure(Status.SINGULAR)
        if path.running >= _ENDLESS or (regular and path.running in (4, 8) and runs_on(evaluate, x, sums)):
            return Outcome(Status.DIVERGED, x, sums, path.culprits)
        is_hopeless = None
        if maximise:
            step = step if regular else _uphill(sums)
            improves = _higher(sums, step)
        else:
            step = step if regular else -linear.least_squares(sums.jacobian, sums.residual)
            closer = _Closer(sums, (inverse, scale) if inverse is not None else None)
            improves = closer.improves
            if residual_at and not near:
                is_hopeless = partial(closer.is_hopeless, residual_at)
        found = _search(evaluate, x, step, (lambda trial, length: True) if near else improves, is_hopeless)
        if found is None:
            return failure(Status.STALLED)
        previous = (x, sums.jacobian)
        x, sums, length = found
        if (crawling := crawling + 1 if length < _LEAST_SHARE else 0) >= _CRAWLING:
            return failure(Status.STALLED)
    return failure(Status.OUT_OF_STEPS)


def runs_on(evaluate: Evaluate, x: np.ndarray, sums: Sums[np.ndarray]) -> bool:
    """Whether Newton's step is still the same far along its own line, which saves walking there.

    Where several parameters run off together, the Jacobian is singular to rounding after some 25 steps.
    """
    if not is_finite(sums) or (inverse := linear.inverse(sums.jacobian)) is None:
        return False
    step, scale = -inverse @ sums.residual, error_scale(x, inverse, sums.meat)
    if not (x * step / scale**2).sum() > 0:
        return False
    ahead = np.where(np.abs(step / scale) > 1e-2 * np.abs(step / scale).max(), step, 0.0)
    for stride in _ENDLESS, 22, 14:
        far = evaluate(x + stride * ahead)
        if is_finite(far) and (inverse := linear.inverse(far.jacobian)) is not None:
            change = np.abs((inverse @ far.residual + ahead) / scale).max()
            is_no_lower = far.objective >= sums.objective - 1e-12 * abs(sums.objective)
            return bool(is_no_lower and change < 0.3 * np.abs(ahead / scale).max())
    return False


def _gone_at_once(
    evaluate: Evaluate, start: np.ndarray, curvature: np.ndarray, x: np.ndarray, sums: Sums[np.ndarray]
) -> np.ndarray:
    """The parameters that a long step took to where the likelihood has levelled off, at its highest."""
    from scipy.linalg import eigh

    if linear.inverse(curvature) is None or not linear.is_negative_definite(-curvature):
        return np.zeros(len(x), bool)
    shares, directions = eigh(-sums.jacobian, curvature)
    faded = directions[:, np.abs(shares) < 1e-8]
    move, rounding = faded @ faded.T @ curvature @ (x - start), 1e-10 * abs(sums.objective)
    sizes = np.abs(move) * np.sqrt(curvature.diagonal())
    is_level = sizes.any() and evaluate(x + move / 4).objective >= sums.objective - rounding
    has_risen = is_level and evaluate(x - move).objective < sums.objective - 1e4 * rounding
    return (sizes > 1e-2 * sizes.max()) & has_risen


def _is_exact(x: np.ndarray, sums: Sums[np.ndarray], rows: float) -> bool:
    """Whether every subject's terms are at rounding level, as in a perfect fit or a pure identity."""
    return bool(
        (np.sqrt(sums.meat.diagonal() * rows) <= 1e3 * _EPSILON * np.abs(sums.jacobian) @ np.abs(x)).all()
    )


def _uphill(sums: Sums[np.ndarray]) -> np.ndarray:
    """Newton's step with each curvature made negative, and a push off any saddle."""
    curvature, spread = np.abs(sums.jacobian.diagonal()), sums.meat.diagonal()
    scale = np.sqrt(np.where(curvature > 0, curvature, np.where(spread > 0, spread, 1.0)))
    values, vectors = np.linalg.eigh(-sums.jacobian / scale[:, None] / scale)
    slopes = vectors.T @ (sums.residual / scale)
    lengths = slopes / np.maximum(np.abs(values), 1e-10 * max(np.abs(values).max(), 1.0))
    if values[0] < -1e-8 and abs(slopes[0]) < 1e-3:
        lengths[0] = np.copysign(max(1.0, abs(lengths[0])), slopes[0])
    return vectors @ lengths / scale


def _higher(sums: Sums[np.ndarray], step: np.ndarray) -> Callable[[Sums[np.ndarray], float], bool]:
    slope, rounding = sums.residual @ step, 8 * _EPSILON * abs(sums.objective)
    return lambda trial, length: trial.objective - sums.objective >= 1e-4 * length * slope - rounding


class _Closer:
    """A step counts if it shrinks the standardised residual, or the Newton correction (Deuflhard's test)."""

    def __init__(self, sums: Sums[np.ndarray], newton_metric: tuple[np.ndarray, np.ndarray] | None) -> None:
        spread = np.sqrt(sums.meat.diagonal())
        metrics = [np.diag(1 / np.where(spread > 0, spread, np.inf))]
        if newton_metric is not None:
            metrics = [newton_metric[0] / newton_metric[1][:, None], *metrics[: int((spread > 0).all())]]
        self._norms = [(metric, np.linalg.norm(metric @ sums.residual)) for metric in metrics]
        self._slopes = np.abs(sums.jacobian).sum(axis=0)

    def _shrinks(self, residual: np.ndarray, length: float) -> bool:
        return any(np.linalg.norm(m @ residual) < (1 - 1e-4 * length) * norm for m, norm in self._norms)

    def is_hopeless(
        self, residual_at: Callable[[np.ndarray], np.ndarray], x: np.ndarray, length: float
    ) -> bool:
        return not self._shrinks(residual_at(x), length)

    def improves(self, trial: Sums[np.ndarray], length: float) -> bool:
        # A step that flattens the equations, as when a logistic curve saturates, leaves no way back.
        flattened = np.abs(trial.jacobian).sum(axis=0) < 1e-6 * self._slopes
        return self._shrinks(trial.residual, length) and (length < 1e-3 or not flattened.any())


def _search(
    evaluate: Evaluate,
    x: np.ndarray,
    step: np.ndarray,
    improves: Callable[[Sums[np.ndarray], float], bool],
    is_hopeless: Callable[[np.ndarray, float], bool] | None,
) -> tuple[np.ndarray, Sums[np.ndarray], float] | None:
    """The first of ever shorter steps that is finite and improves, with its share of `step`."""
    length = 1.0
    for attempt in range(60):
        trial = x + length * step
        if (trial == x).all() or not np.isfinite(step).all():
            break
        if not (is_hopeless and attempt > 1 and is_hopeless(trial, length)):
            sums = evaluate(trial)
            if is_finite(sums) and improves(sums, length):
                return trial, sums, length
        length *= 0.5 if attempt < 6 else 0.2
    return None

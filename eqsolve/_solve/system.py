"""A program with its arrays and weights, evaluated from the host."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, NoReturn, TypeVar

import jax
import numpy as np

from eqsolve._data.padding import bucket, filled
from eqsolve._data.table import Table
from eqsolve._equations.plan import Stage
from eqsolve._equations.program import Program
from eqsolve._equations.sums import ByRow, Linear, Linearisation, Outline, Sums, restricted
from eqsolve._errors import changed_since_pickled
from eqsolve._jax.arrays import OnDevices
from eqsolve._jax.functions import Function, HostFunction
from eqsolve._jax.runtime import Workload, on_all_cores, platform
from eqsolve._jax.steps import Smoothing
from eqsolve._types import Arrays

_Tree = TypeVar("_Tree")
# About so many evaluations solve a stage.
_NEWTON_STEPS = 6
_SLAB_ROWS = 1 << 14


class Arguments(NamedTuple):
    arrays: Arrays
    weights: Any
    squares: Any


class System:
    """U(θ) for one set of weights, evaluated from the host. `squares` are the weights of the meat.

    The program may have more rows than the table. They get no weight, and no results.
    """

    def __init__(self, program: Program, table: Table, weights: np.ndarray, squares: np.ndarray) -> None:
        if not weights.all() and not table.size_classes:
            # A row without weight could still spread a NaN; a copy of a row in use cannot.
            table = table.take(np.where(weights != 0, np.arange(table.rows), np.argmax(weights != 0)))
        self.program, self.table, self.weights, self.squares = program, table, weights, squares
        self.effective_rows = weights.sum() ** 2 / (squares.sum() or 1.0)

    def reweighted(self, factors: np.ndarray) -> System:
        return System(self.program, self.table, self.weights * factors, self.squares * factors)

    def smoothed(self, smoothing: Smoothing) -> System:
        return System(self.program, replace(self.table, smoothing=smoothing), self.weights, self.squares)

    @cached_property
    def _padded(self) -> OnDevices[Arguments]:
        rows = self.program.rows
        weights, squares = (filled(each, rows, 0.0) for each in (self.weights, self.squares))
        return OnDevices(Arguments(self.table.filled(rows), weights, squares))

    @property
    def arguments(self) -> Arguments:
        return self._padded.here()

    def _run(self, method: Callable[..., object], number: int | None, theta: np.ndarray, *more: Any) -> Any:
        """A method of the program, for block `number` if it takes one. The results are NumPy arrays."""
        function = self.program.compiled(
            (method.__name__, number), method if number is None else partial(method, number)
        )
        return function(theta, *self.arguments[:2], *more)

    def _own_rows(self, by_row: _Tree) -> _Tree:
        return jax.tree.map(lambda each: each[: self.table.rows], by_row)

    def start(self, number: int, theta: np.ndarray) -> np.ndarray:
        return self._run(self.program.start, number, theta)

    def residual(self, theta: np.ndarray) -> np.ndarray:
        return self._run(self.program.residual, None, theta).value

    def linearise(self, theta: np.ndarray) -> Linearisation[np.ndarray]:
        found = self._run(self.program.linearise, None, theta)
        return found._replace(scores=self._own_rows(found.scores))

    def for_variance(self, theta: np.ndarray) -> Linearisation[np.ndarray]:
        found = self._run(self.program.for_variance, None, theta)
        return found._replace(scores=self._own_rows(found.scores))

    def step_information(self, theta: np.ndarray) -> np.ndarray:
        return self._run(self.program.step_information, None, theta)

    def each_row(self, number: int, theta: np.ndarray) -> ByRow[np.ndarray]:
        return self._own_rows(self._run(self.program.each_row, number, theta))

    def each_jacobian(self, theta: np.ndarray) -> np.ndarray:
        return self._own_rows(self._run(self.program.each_jacobian, None, theta))

    def curvatures(self, theta: np.ndarray, rows: Any, codes: Any, gains: Any, units: Any, share: Any) -> Any:
        """See `Program.curvatures`."""
        size, count = bucket(len(rows)), len(units)
        subjects = filled(rows, size), filled(codes, size), filled(gains, size, 0.0)
        return self._run(self.program.curvatures, None, theta, subjects, filled(units, bucket(count)), share)[
            :count
        ]

    def leverages(self, number: int, theta: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        return self._own_rows(self._run(self.program.leverages, number, theta, inverse))

    def own_slopes(self, number: int, theta: np.ndarray, mixtures: np.ndarray) -> Linear:
        mixtures = filled(mixtures, self.program.rows)
        return Linear(*self._own_rows(self._run(self.program.own_slopes, number, theta, mixtures)))

    def along(self, number: int, thetas: np.ndarray, directions: np.ndarray) -> Linear:
        thetas, directions = (filled(each, self.program.rows) for each in (thetas, directions))
        return Linear(*self._own_rows(self._run(self.program.along, number, thetas, directions)))

    def _sums(self, stage: Stage) -> Function:
        function = partial(self.program.sums, stage.block)
        return self.program.compiled(("sums", stage.block), function, calls=_NEWTON_STEPS)

    def sums(self, stage: Stage, theta: np.ndarray) -> Sums[np.ndarray]:
        if not self._goes_by_slabs(stage):
            return restricted(self._sums(stage)(theta, *self.arguments), stage.local)
        function = self.program.compiled(
            ("slab", stage.block),
            partial(self.program.sums, stage.block, copies=4),
            # Here both sides of each product are only as wide as the parameters.
            workload=Workload.WIDE_BATCH if self.program.size > 32 else Workload.BATCH,
        )
        parts = on_all_cores([partial(function, theta, *slab) for slab in self._slabs])
        return restricted(Sums(*(np.sum(each, axis=0) for each in zip(*parts, strict=True))), stage.local)

    def outline(self, stage: Stage, theta: np.ndarray) -> Outline[np.ndarray]:
        if stage.block is None or not self.has_costly_jacobian(stage) or self._goes_by_slabs(stage):
            sums = self.sums(stage, theta)
            return Outline(sums.objective, sums.residual, sums.meat.diagonal())
        function = self.program.compiled(
            ("outline", stage.block), partial(self.program.outline, stage.block), calls=3
        )
        objective, residual, spread = function(theta, *self.arguments)
        return Outline(objective, residual[stage.local], spread[stage.local])

    def has_costly_jacobian(self, stage: Stage) -> bool:
        """Whether a Jacobian costs many residuals, and enough to repay one more program."""
        return len(stage.free) >= 64 and self.table.rows * len(stage.free) ** 2 >= 1e8

    def _goes_by_slabs(self, stage: Stage) -> bool:
        """Whether the cores can each sum their own rows, which needs long data and no averages."""
        is_additive = stage.block is not None and not self.program.traced[stage.block].uses_sample
        return (
            is_additive
            and self.table.rows > 2 * _SLAB_ROWS
            and platform() == "cpu"
            and not self.table.smoothing
        )

    @cached_property
    def _slabs(self) -> list[Arguments]:
        def slab(values: np.ndarray, first: int, filler: float | None = None) -> np.ndarray:
            return filled(values[first : first + _SLAB_ROWS], _SLAB_ROWS, filler)

        return [
            Arguments(
                [slab(each, first) for each in self.table.arrays],
                slab(self.weights, first, 0.0),
                slab(self.squares, first, 0.0),
            )
            for first in range(0, self.table.rows, _SLAB_ROWS)
        ]


class TracedSystem(System):
    """The same methods for one replicate of a batch, whose arrays are traced and already padded."""

    def __init__(self, program: Program, arrays: Arrays, weights: Any, squares: Any) -> None:
        self.program, self._arrays, self.weights, self.squares = program, arrays, weights, squares

    @property
    def arguments(self) -> Arguments:
        return Arguments(self._arrays, self.weights, self.squares)

    def _run(self, method: Callable[..., object], number: int | None, theta: Any, *more: Any) -> Any:
        return (method if number is None else partial(method, number))(
            theta, self._arrays, self.weights, *more
        )

    def _own_rows(self, by_row: _Tree) -> _Tree:
        return by_row

    def curvatures(self, theta: Any, rows: Any, codes: Any, gains: Any, units: Any, share: Any) -> Any:
        return self._run(self.program.curvatures, None, theta, (rows, codes, gains), units, share)

    def sums(self, stage: Stage, theta: Any) -> Sums[Any]:
        return restricted(self.program.sums(stage.block, theta, *self.arguments), stage.local)


class NoProgram:
    """Stands for the program of an unpickled result whose functions now fail."""

    def compiled(self, key: Hashable, function: Callable[..., object]) -> HostFunction:
        """Functions of θ alone, which the stored tables need, still work."""
        return HostFunction(function, Workload.SINGLE)

    def __getattr__(self, name: str) -> NoReturn:
        raise changed_since_pickled()


class OutdatedSystem(System):
    """The system of an unpickled result whose functions have changed. It refuses to compute."""

    @property
    def arguments(self) -> Arguments:
        raise changed_since_pickled()

    def sums(self, stage: Stage, theta: np.ndarray) -> Sums[np.ndarray]:
        raise changed_since_pickled()

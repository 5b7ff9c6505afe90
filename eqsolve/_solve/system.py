"""A program with its arrays and weights, evaluated from the host."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from eqsolve._data.table import Table
from eqsolve._equations.plan import Stage
from eqsolve._equations.program import Program
from eqsolve._equations.sums import ByRow, Linear, Linearisation, Sums, restricted
from eqsolve._solve.compiled_newton import Solved, solve_stages
from eqsolve._solve.newton import TOLERANCE
from eqsolve._types import Array, Arrays


class System:
    """U(θ) for one set of weights, evaluated from the host. `squares` are the weights of the meat."""

    def __init__(self, program: Program, table: Table, weights: np.ndarray, squares: np.ndarray) -> None:
        if not weights.all():
            # A row without weight could still spread a NaN; a copy of a row in use cannot.
            table = table.take(np.where(weights != 0, np.arange(table.rows), np.argmax(weights != 0)))
        self.program, self.table, self.weights, self.squares = program, table, weights, squares
        self.effective_rows = weights.sum() ** 2 / squares.sum()

    def reweighted(self, factors: np.ndarray) -> System:
        return System(self.program, self.table, self.weights * factors, self.squares * factors)

    @cached_property
    def _arguments(self) -> tuple[Arrays, Array, Array]:
        # Passing small arrays with each call costs less than placing them on the device first.
        if sum(array.nbytes for array in self.table.arrays) < 1 << 18:
            return self.table.arrays, self.weights, self.squares
        return self.table.on_device, jax.device_put(self.weights), jax.device_put(self.squares)

    def _run(
        self, method: Callable[..., object], number: int | None, theta: np.ndarray, *more: np.ndarray
    ) -> Any:
        """A method of the program, for block `number` if it takes one. The results are NumPy arrays."""
        function = self.program.compiled(
            (method.__name__, number), method if number is None else partial(method, number)
        )
        return jax.tree.map(np.asarray, function(theta, *self._arguments[:2], *more))

    def start(self, number: int, theta: np.ndarray) -> np.ndarray:
        return self._run(self.program.start, number, theta)

    def residual(self, theta: np.ndarray) -> np.ndarray:
        return self._run(self.program.residual, None, theta).value

    def linearise(self, theta: np.ndarray) -> Linearisation[np.ndarray]:
        return self._run(self.program.linearise, None, theta)

    def each_row(self, number: int, theta: np.ndarray) -> ByRow[np.ndarray]:
        return self._run(self.program.each_row, number, theta)

    def each_jacobian(self, theta: np.ndarray) -> np.ndarray:
        return self._run(self.program.each_jacobian, None, theta)

    def own_slopes(self, number: int, theta: np.ndarray, mixtures: np.ndarray) -> Linear:
        return Linear(*self._run(self.program.own_slopes, number, theta, mixtures))

    def along(self, number: int, thetas: np.ndarray, directions: np.ndarray) -> Linear:
        return Linear(*self._run(self.program.along, number, thetas, directions))

    def sums(self, stage: Stage, theta: np.ndarray) -> Sums[np.ndarray]:
        function = self.program.compiled(
            ("sums", stage.block), partial(self.program.sums, stage.block), small=True
        )
        sums = function(theta, *self._arguments)
        return restricted(sums, stage.local)

    def solve_compiled(self, stage: Stage, theta: np.ndarray) -> Solved[np.ndarray]:
        function = partial(solve_stages, self.program, [stage], tolerance=TOLERANCE)
        return self.program.compiled(("solve", stage), function, small=True)(theta, *self._arguments)

"""How hard a program's functions are compiled, and where they are kept."""

from __future__ import annotations

from collections.abc import Callable, Hashable

from eqsolve._equations.tracing import Traced
from eqsolve._jax.functions import Function, HostFunction
from eqsolve._jax.runtime import Workload

# Each distinct transform of a fit adds one, so a long loop of them must not keep them all.
_KEPT_FUNCTIONS = 128
# An average that takes so many numbers for each row is a sum over pairs.
_PAIRS_A_ROW = 128


class Compilable:
    """The `traced` terms of so many `rows`, in `size` parameters."""

    def __init__(self, traced: list[Traced], rows: int, size: int) -> None:
        self.traced, self.rows, self.size = traced, rows, size
        self._compiled: dict[Hashable, Function] = {}

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in self.traced) + sum(
            each.nbytes for each in list(self._compiled.values())
        )

    @property
    def row_floats(self) -> int:
        return max(traced.row_floats for traced in self.traced)

    @property
    def is_wide(self) -> bool:
        """Whether a batch's time is in large matrix products."""
        return self.size >= 8 and self.rows >= 4096

    @property
    def in_batch(self) -> Workload:
        if any(each.uses_averages and each.row_floats >= _PAIRS_A_ROW for each in self.traced):
            return Workload.PAIRS_BATCH
        return Workload.WIDE_BATCH if self.is_wide else Workload.BATCH

    def compiled(
        self,
        key: Hashable,
        function: Callable[..., object],
        *,
        calls: int | None = 1,
        workload: Workload = Workload.SINGLE,
    ) -> Function:
        """`function`, kept as long as the program is. It returns NumPy arrays."""
        if (known := self._compiled.get(key)) is not None:
            return known
        if len(self._compiled) >= _KEPT_FUNCTIONS:
            self._compiled.clear()
        return self._compiled.setdefault(key, HostFunction(function, workload, calls))

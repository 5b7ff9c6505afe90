"""The values that a subject's missing categories and counts could have, which are summed over."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.integrals import IMPOSSIBLE
from eqsolve.models._missing_data.regression import Regression
from eqsolve.models._missing_data.variables import Kind, Variable

_MOST_SETTINGS = 512
# Up to this many, there is room for every pattern of gaps, so that similar data share their code.
_FEW_SETTINGS = 8


class Settings:
    """Every subject gets `size` settings: as many as the one who lacks most needs."""

    def __init__(self, regressions: Sequence[Regression], data: pd.DataFrame) -> None:
        self._counts = {each: _number_of_values(each.variable, data) for each in regressions}
        needed = np.ones(len(data))
        for each, count in self._counts.items():
            needed[np.isnan(each.variable.column.values(data))] *= count
        if needed.max() > _MOST_SETTINGS:
            worst = int(needed.argmax())
            names = [e.variable.name for e in regressions if np.isnan(e.variable.column.values(data)[worst])]
            raise eq.DataError(
                f"Row {data.index[worst]} lacks {', '.join(names)}, which could have {needed.max():,.0f} "
                f"combinations of values, and the limit is {_MOST_SETTINGS}. Use fewer incomplete "
                "categorical variables, or merge categories. A missing count is summed over only if there "
                "are auxiliary variables."
            )
        self._all = prod(self._counts.values())
        self.size = self._all if self._all <= _FEW_SETTINGS else int(needed.max())

    def of(self, row: eq.Row) -> tuple[dict[Variable, Array], Array]:
        """Each variable's number in each setting, and log-weights that remove the spare settings."""
        slots, used, numbers = np.arange(float(self.size)), jnp.ones(()), {}
        for each, count in self._counts.items():
            seen = each.seen(row) == 1
            numbers[each.variable] = jnp.where(seen, each.value(row), jnp.floor((slots + 0.5) / used) % count)
            used *= jnp.where(seen, 1.0, count)
        log_weights = jnp.where(slots < used, 0.0, IMPOSSIBLE)
        if self.size == self._all:
            return numbers, log_weights
        # A simulated data set that needs more room than the first ones did is then fitted by itself.
        return numbers, jnp.where(used <= self.size, log_weights, jnp.nan)

    def check_counts(self, row: eq.Row, numbers: dict[Variable, Array], shares: Array) -> None:
        """`shares` are the settings' probabilities, given what the subject shows."""
        for each, count in self._counts.items():
            if each.kind is Kind.COUNT:
                row.warn_unless(
                    (each.seen(row) == 1) | (shares @ (numbers[each.variable] == count - 1) < 1e-5),
                    f"A missing {each.variable.name!r} is summed over counts up to about twice the largest "
                    "that was observed, and the model expects more. Check those records' covariates, or fit "
                    "without auxiliary variables.",
                )


def _number_of_values(variable: Variable, data: pd.DataFrame) -> int:
    if variable.kind is not Kind.COUNT:
        return len(variable.levels) or 2
    largest = max(np.nanmax(variable.column.values(data)), 0.0)
    return 16 * int(np.ceil((2 * largest + 12) / 16))

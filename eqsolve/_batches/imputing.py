"""The fit to imputed values behind `ImputedScores`, on the device, for data sets like a template."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eqsolve._batches.pure_fit import PureFit
from eqsolve._data.columns import Cells
from eqsolve._data.frame import Data
from eqsolve._data.imputation import (
    FEW_VALUES,
    MOST_COPIES,
    MOST_LABELS,
    Ranked,
    Reach,
    guessed,
    measurements,
)
from eqsolve._data.sampling import Sampling
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.options import FitOptions
from eqsolve._solve.root import TracedRoot


class TracedImputation:
    """It takes from the `template` which variables are measurements, and the levels of the others.

    The other arguments are those of `imputed`, and `found` is the fit to its result.
    """

    def __init__(
        self,
        template: Data,
        incomplete: Mapping[str, Reach],
        known: np.ndarray,
        predictors: Sequence[str],
        cells: Sequence[str],
        found: Estimate,
    ) -> None:
        seen, self._incomplete = template.take(known), incomplete
        self._complete = list(dict.fromkeys([*predictors, *cells]))
        if (
            any(template[name].ndim > 1 for name in [*incomplete, *self._complete])
            or found.problem.tuning.arrays
        ):
            raise NotImplementedError
        self._measured = [name for name in predictors if measurements(template[name], template) is not None]
        groups = [cells] * bool(cells) + [[name] for name in predictors if name not in self._measured]
        self._groups = [_cells(names, template, MOST_LABELS) for names in groups]
        discrete = [name for name in incomplete if measurements(seen[name], seen) is None]
        self._discrete = _cells(discrete, seen, MOST_COPIES)
        self._fit = PureFit(found.problem, FitOptions(), found.plan.initial[None], None)

    def __call__(self, data: Mapping[str, Any]) -> tuple[TracedRoot, jax.Array]:
        """The fit to the copies, and which rows it used. It is not valid for data unlike the template."""
        numeric = [data[name] for name in self._complete if not isinstance(data[name], pd.Series)]
        if not numeric or any(isinstance(data[name], pd.Series) for name in self._incomplete):
            raise NotImplementedError
        live = ~jnp.isnan(jnp.array(numeric)).any(axis=0)
        known = live & ~jnp.isnan(jnp.array([data[name] for name in self._incomplete])).any(axis=0)
        holds, terms = [], [jnp.ones((len(live), 1))]

        def indicators(cells: Cells, rows: jax.Array) -> jax.Array:
            found = 1.0 * (cells.traced(data)[:, None] == np.arange(len(cells.labels))) * rows[:, None]
            holds.append(found.sum() == rows.sum())
            return found

        def ranked(name: str, rows: jax.Array) -> Ranked:
            holds.append((found := Ranked(jnp.asarray(data[name], float), 1.0 * rows)).distinct > FEW_VALUES)
            return found

        terms += [indicators(each, live) for each in self._groups]
        terms += [ranked(name, live).scores[:, None] for name in self._measured]
        chosen, discrete = indicators(self._discrete, known), self._discrete.variables
        measured = {name: [ranked(name, known)] for name in self._incomplete if name not in discrete}
        guesses = guessed(jnp.hstack(terms), chosen, measured, self._incomplete, 1.0 * known, single=False)
        rows = np.resize(np.arange(len(live)), len(guesses.shares))
        # A row that is only padding takes a real one's values, and counts nobody.
        filled = jnp.where(live[rows], rows, jnp.argmax(live))
        copies = {
            name: data[name].iloc[rows]
            if isinstance(data[name], pd.Series)
            else jnp.asarray(data[name])[filled]
            for name in self._complete
        }
        copies |= {name: jnp.asarray(data[name])[guesses.examples] for name in discrete}
        copies |= {name: each[:, 0] for name, each in guesses.measured.items()}
        sampling: Any = Sampling(1.0 * live[rows], guesses.shares)  # type: ignore[arg-type]
        root = self._fit(copies, self._fit.constants, sampling, {})[0]
        root.require(jnp.array(holds).all() & chosen.any(axis=0).all())
        return root, live


def _cells(names: Sequence[str], data: Data, most: int) -> Cells:
    cells = Cells(names, data.frame[list(names)].astype("category"))
    if len(cells.labels) > most:
        raise NotImplementedError
    return cells

"""`LogDensity`: another estimator's log-likelihood, as a function that a model can integrate."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eqsolve._data.columns import Column
from eqsolve._data.frame import Data, gaps_in
from eqsolve._data.reads import Derived, variant
from eqsolve._data.sources import Sources
from eqsolve._equations.bodies import flatten
from eqsolve._equations.compiler import Compiler
from eqsolve._equations.parameters import Constrained, Theta, to_free
from eqsolve._equations.plan import Block, takes_sample
from eqsolve._equations.row import Row
from eqsolve._errors import DataError, EqsolveError, collected_warnings
from eqsolve._estimators.base import Estimator
from eqsolve._jax.runtime import in_float64
from eqsolve._solve.fitting import estimate
from eqsolve._solve.options import FitOptions


class LogDensity:
    """One subject's log-likelihood under an estimator, for use inside a model that wraps it.

    Give the wrapping `Likelihood` its `init`, `columns` and `report`. Its function can then call this object,
    with other values in place of some columns. The starting values come from a fit with the gaps filled in.

    Args:
        estimator: One with a true likelihood of single records, and no weights, subsets or options of its
            own.
        data: The data, which may have gaps.

    Attributes:
        reads: The names of the data's own columns, and of `columns`, that the likelihood or prediction reads.
        predicts: Whether the estimator has a `predict`, whose `outcomes` and `probability` are here too.

    Raises:
        DataError: If the estimator has no such likelihood.

    >>> import eqsolve as eq
    >>> data = eq.datasets.wilms()
    >>> inner = eq.LogDensity(eq.models.GLM("relapse ~ stage", "binomial"), data)
    >>> doubled = eq.Likelihood(lambda theta, row: 2 * inner(theta, row), inner.init, columns=inner.columns)
    >>> doubled.fit(data).params.round(2).to_dict()
    {'Intercept': -2.8, 'stage': 0.44}
    """

    @in_float64
    def __init__(self, estimator: Estimator, data: pd.DataFrame) -> None:
        filled = _filled(Data.behind(data))
        plan = estimator._held_plan(filled)
        structure, density = plan.structure, plan.structure.density
        if density is None or takes_sample(density.function) or structure.unit:
            raise DataError(
                f"{estimator!r} has no true likelihood of a single record. Use models.TwoPhase around it, or "
                "impute the data and combine the fits with eq.pool."
            )
        if plan.fixed or structure.is_penalised or any(each.multipliers for each in structure.blocks):
            raise DataError(
                f"{estimator!r} has options, weights or a subset. Give them to the model around it."
            )
        self._density, self._predict, self._structure = density, structure.predict, structure
        self.predicts, predict = bool(structure.predict), structure.predict or density
        self.outcomes, self.probability = predict.outcomes, predict.is_probability
        aliases = {**predict.aliases, **density.aliases}
        if any(source != aliases[name] for name, source in predict.aliases.items()):
            raise DataError(f"The parts of {estimator!r} give one name to two columns. Rename one.")
        self.columns: dict[str, Column] = {
            name: plan.derived[base.position]
            for name, source in aliases.items()
            if isinstance(base := variant(source).base, Derived)
        }
        blocks = replace(structure, blocks=(density, predict))
        read = {
            variant(each).base
            for read in Compiler(blocks, Sources(filled, plan.derived)).reads
            for each in read.sources
        }
        self.reads = [name for name, source in aliases.items() if variant(source).base in read]
        self.reads += [str(name) for name in filled.names if name in read]
        natural = np.asarray(structure.natural.function(jnp.asarray(plan.start)))
        with suppress(EqsolveError), collected_warnings():
            if not (found := estimate(estimator, filled, FitOptions())).plan.bounds:
                natural = found.evaluate(found.structure.natural).values
        self.init: dict[str, Any] = {}
        for entry in structure.natural.entries:
            start: Any = pd.Series(natural[entry.span], structure.natural.labels[entry.span])
            # A Series keeps any labels, but not the shape that the user's own `transform` expects.
            if list(start.index) == [
                f"{entry.name}{list(at) if at else ''}" for at in np.ndindex(entry.shape)
            ]:
                start = start.to_numpy().reshape(entry.shape)
            self.init[entry.name] = Constrained(start, entry.constraint) if entry.constraint else start
        names, reported = [entry.name for entry in structure.reported.entries], structure.reported
        is_selection = set(names) <= set(self.init) and set(reported.labels) <= set(structure.natural.labels)
        self.report: list[str] | Callable[[Theta], object] = names if is_selection else self._reported

    def _flat(self, theta: Theta) -> jax.Array:
        entries, structure = self._structure.natural.entries, self._structure
        free = jnp.concatenate(
            [to_free(jnp.ravel(theta[entry.name]), entry.constraint, jnp) for entry in entries]
        )
        return free @ np.eye(structure.size)[structure.estimated]

    def _reported(self, theta: Theta) -> dict[str, jax.Array]:
        view = self._structure.reported
        return dict(zip(view.labels, view.function(self._flat(theta)), strict=True))

    def _value(
        self, block: Block, theta: Theta, row: Row, replaced: Mapping[str, jax.Array] | None
    ) -> jax.Array:
        return flatten(block.function(block.theta(self._flat(theta)), row._with(_replaced=replaced or {})))

    def _masked(
        self, theta: Theta, row: Row, replaced: Mapping[str, jax.Array] | None, needed: list[str]
    ) -> jax.Array:
        aliases = {
            name: variant(source)._replace(keeps_gaps=True) for name, source in row._lens.aliases.items()
        }
        row = row._with(_lens=row._lens._replace(aliases=aliases))
        is_whole = row.observed(*needed) == 1
        row = row._with(_excused=~is_whole if row._excused is None else row._excused | ~is_whole)
        return jnp.where(is_whole, self._value(self._density, theta, row, replaced).reshape(()), 0.0)

    def __call__(self, theta: Theta, row: Row, replaced: Mapping[str, jax.Array] | None = None) -> jax.Array:
        """The log-likelihood, with `replaced` values under some of the names in `reads`.

        It is 0 for a subject with a gap in any other of them. It may be called inside `jax.vmap`, and so it
        leaves the estimator's `require` and `warn_unless` to `check`.
        """
        needed = [name for name in self.reads if name not in (replaced or ())]
        return self._masked(theta, row._with(_is_muted=True), replaced, needed)

    def check(self, theta: Theta, row: Row, replaced: Mapping[str, jax.Array] | None = None) -> None:
        """Apply the estimator's `require` and `warn_unless`, if the subject has no gaps.

        Args:
            theta, row: Those that the wrapping function was given.
            replaced: Values to use in place of some of the columns in `reads`.
        """
        self._masked(theta, row, replaced, self.reads)

    def predict(self, theta: Theta, row: Row, replaced: Mapping[str, jax.Array] | None = None) -> jax.Array:
        """The wrapped estimator's prediction for one subject.

        Args:
            theta, row, replaced: As for `check`.

        Returns:
            A vector, even if it has one entry.
        """
        assert self._predict
        return self._value(self._predict, theta, row._with(_is_muted=True), replaced)


def _filled(data: Data) -> Data:
    """Each gap gets one of the column's observed values, in turn."""
    changed = {}
    for name, values in data.frame.items():
        if 0 < (gaps := gaps_in(values)).sum() < len(values):
            rows = np.arange(len(values))
            rows[gaps] = np.resize(rows[~gaps], gaps.sum())
            changed[name] = values.iloc[rows].set_axis(values.index)
    return data.with_columns(changed)

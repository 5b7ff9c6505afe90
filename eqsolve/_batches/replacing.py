"""The columns and counts that a solver is given, checked and carried to the rows in use.

Those rows, and the clusters or the design, were settled when the solver was made. Values that would have
settled them otherwise are refused.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._data.frame import numbers_in
from eqsolve._data.sampling import Sampling, cluster_ways
from eqsolve._errors import DataError, EqsolveError
from eqsolve._jax.arrays import is_traced
from eqsolve._jax.errors import tracers_refused
from eqsolve._results.fit import Fitter
from eqsolve._solve.options import FitOptions
from eqsolve._solve.problem import Problem


class Replacements:
    """`options` give any weights and clusters by name."""

    def __init__(self, estimator: Fitter, problem: Problem, options: FitOptions) -> None:
        self._estimator, self._problem, self._options, self._given = (
            estimator,
            problem,
            options,
            problem.given,
        )
        origins = problem.split.rows if problem.split else np.arange(len(problem.source))
        self._in_use, self._dropped = origins[problem.kept], origins[problem.dropped]
        self._decides: dict[str, bool] = {}

    def _numbers(self, name: Any) -> np.ndarray:
        values = self._given[name]
        if (numbers := numbers_in(values, name, self._given.index)) is None:
            raise DataError(
                f"Column {name!r} holds labels or dates. Code it as numbers before making the solver."
            )
        return numbers

    def checked(self, columns: Any, counts: Any) -> tuple[dict[str, jax.Array], jax.Array | None]:
        if not hasattr({} if columns is None else columns, "items"):
            raise DataError("A solver takes a dict of columns first, as in solve({'y': values}).")
        arrays = {}
        for name, values in () if columns is None else columns.items():
            arrays[name] = _array(values, old := self._numbers(name), f"Column {name!r}")
            if self._decides_rows(name) and not (
                is_traced(arrays[name]) or np.array_equal(arrays[name], old, True)
            ):
                raise DataError(
                    f"Column {name!r} decides the rows in use, their counts or their design, which a solver "
                    "keeps. Give the change as weights=, or make another solver."
                )
        return arrays, None if counts is None else _array(counts, np.zeros(len(self._given)), "weights=")

    def _decides_rows(self, name: str) -> bool:
        if name not in self._decides:
            with tracers_refused():
                self._decides[name] = name in self._design_columns() or self._changes_split(name)
        return self._decides[name]

    def _design_columns(self) -> set[Hashable]:
        problem, options = self._problem, self._options
        names: set[Any] = {
            options.freq_weights,
            options.domain,
            *cluster_ways(options.cluster, len(self._given)),
        }
        names |= self._estimator._subsetting(problem.source if problem.split else self._given, options.domain)
        names |= {unit.name} if (unit := problem.plan.structure.unit) else set()
        if problem.sampling.stated is not None:
            # Matched sets are the clusters.
            cells = [each for read in problem.compiler.reads if read.kind == "cell" for each in read.sources]
            names |= set(problem.sources.variables(cells))
        if design := problem.sampling.design:
            survey = design.survey
            names |= {
                survey.weights,
                survey.strata,
                *(survey.ids or ()),
                *(survey.fpc or ()),
                *survey._calibrated_columns,
            }
            if survey.replicate_weights:
                read = problem.sources.variables(
                    each for read in problem.compiler.reads for each in read.sources
                )
                names |= set(self._given.names) - set(read)
        return names

    def _changes_split(self, name: str) -> bool:
        """Only a model's own code knows which columns count its subjects, so other values are tried."""
        if (split := self._problem.split) is None:
            return False
        for values in self._numbers(name)[::-1], self._numbers(name) + 1:
            try:
                other = self._estimator._whole_split(self._given.with_columns({name: values}))
            except EqsolveError:
                return True
            if not (
                other
                and np.array_equal(other.rows, split.rows)
                and np.array_equal(other.counts, split.counts, True)
            ):
                return True
        return False

    def applied(
        self, columns: Mapping[str, jax.Array], counts: jax.Array | None
    ) -> tuple[dict[str, jax.Array], Sampling, jax.Array]:
        """The columns and the sampling of the rows in use, and whether the others are rightly left out."""
        problem, options, sampling = self._problem, self._options, self._problem.sampling
        holds: list[Any] = [True]
        for name, new in columns.items():
            old = self._numbers(name)
            holds.append((jnp.isnan(new) == np.isnan(old))[self._dropped].all())
            holds.append(jnp.array_equal(new, old, True) if self._decides[name] else True)
        weights: Any = jnp.asarray(sampling.weights)
        subjects: Any = jnp.asarray(sampling.record_counts)
        if isinstance(options.weights, str) and options.weights in columns:
            new = columns[options.weights]
            weights = new[self._in_use].astype(float)
            holds.append(((new == 0) == (self._numbers(options.weights) == 0)).all())
        if counts is not None:
            subjects = counts[self._in_use] * (problem.split.counts[problem.kept] if problem.split else 1.0)
            if options.freq_weights is not None:
                holds.append((counts[self._numbers(options.freq_weights) == 0] == 0).all())
        for each in weights, subjects:
            holds.append(((each >= 0) & jnp.isfinite(each) & (each == sampling.for_every_record(each))).all())
        most = tuple(int(codes.max()) + 1 for codes in sampling.clusters)
        sampling = replace(
            sampling, counts=subjects * (sampling.counts > 0), weights=weights, most_clusters=most
        )
        return {name: each[self._in_use] for name, each in columns.items()}, sampling, jnp.array(holds).all()


def _array(values: Any, like: np.ndarray, what: str) -> jax.Array:
    try:
        array = jnp.asarray(values.to_numpy() if hasattr(values, "to_numpy") else values)
    except (TypeError, ValueError):
        raise DataError(f"{what} must be an array of numbers. Convert it, with NaN for its gaps.") from None
    if array.shape != like.shape:
        raise DataError(
            f"{what} has shape {array.shape}, but the solver was made for {like.shape}. For several at once, "
            "use jax.vmap; for fewer rows, give the others weights of 0."
        )
    return array.astype(float if jnp.issubdtype(array.dtype, jnp.floating) else int)

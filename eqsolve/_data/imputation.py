"""A few weighted guesses of every row's incomplete variables, made from its complete ones alone.

They serve only to build auxiliary variables, so a poor model costs precision and never consistency. Numbers
enter by their ranks.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from enum import Enum, auto
from importlib import import_module
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from eqsolve._data.frame import Data, group_codes, numbers_in, rows_of, without_index
from eqsolve._jax.arrays import namespace, while_loop
from eqsolve._jax.elimination import invert
from eqsolve._types import Values

FEW_VALUES, MOST_COPIES, MOST_LABELS = 6, 16, 50
# Keeps the fits finite when a predictor is redundant, or foretells a level perfectly.
_RIDGE = 0.1
_LEAST_SHARE = 1e-8
# The normal scores of the quantiles through which guesses are interpolated.
_KNOTS = np.array([-1.645, -0.675, 0.0, 0.675, 1.645])


class Reach(Enum):
    """How far guesses may go.

    Holding them to the observed range is the last resort: a record at its edge then shapes its own guess,
    which biases the raked estimate by a tenth of a standard error or so.
    """

    ANYWHERE = auto()
    SAME_SIGN = auto()
    OBSERVED = auto()


class Imputed(NamedTuple):
    """Copies of all the rows, one below the other. Each row's `shares` add up to 1 over the copies."""

    data: Data
    shares: np.ndarray


class Guesses(NamedTuple):
    """For each copied row: a known row with its discrete values, its other values, and its share."""

    examples: Any
    measured: dict[str, Any]
    shares: Any


def _ndtri(shares: Any) -> Any:
    return import_module("scipy.special" if namespace(shares) is np else "jax.scipy.special").ndtri(shares)


def _running_sums(values: Any) -> Any:
    """In NumPy's order of addition, whose rounding decides which of two middle values is the median."""
    if namespace(values) is np:
        return np.cumsum(values)
    return jax.lax.scan(lambda total, each: (total + each,) * 2, 0 * values[0], values)[1]


class Ranked:
    """A column of numbers, to and from its normal scores. Rows that count nobody are left out."""

    def __init__(self, values: Any, counts: Any) -> None:
        xp, rows = namespace(values), len(values)
        keys = xp.where(counts > 0, values, np.inf if values.dtype.kind == "f" else np.iinfo(np.int64).max)
        order = xp.argsort(keys)
        self._sorted, upto = keys[order], xp.cumsum(counts[order])
        is_last = xp.append(self._sorted[1:] != self._sorted[:-1], True) & (counts[order] > 0)
        before = xp.append(0.0, xp.maximum.accumulate(xp.where(is_last, upto, 0.0))[:-1])
        shares = xp.where(is_last, upto - before, 0.0) / upto[-1]
        self._upto, self.distinct = _running_sums(shares), is_last.sum()
        self._last = xp.argmax(xp.where(is_last, xp.arange(rows), 0))
        middles = xp.where(is_last, self._upto - shares / 2, 1.0)
        middles = xp.minimum.accumulate(middles[::-1])[::-1][xp.argsort(order)]
        self.scores = _ndtri(xp.where(counts > 0, middles, 0.5))

    def _observed_at(self, scores: Any) -> Any:
        xp = namespace(self._upto)
        edges = xp.where(xp.arange(len(self._upto)) < self._last, _ndtri(self._upto.clip(max=1.0)), np.inf)
        return self._sorted[xp.searchsorted(edges, scores)]

    def value_at(self, scores: Any, reach: Reach) -> Any:
        xp, least = namespace(self._upto), self._sorted[0]
        if reach is Reach.OBSERVED:
            return self._observed_at(scores)
        quantiles = self._observed_at(_KNOTS)
        if reach is Reach.ANYWHERE or least < 0:
            smooth = _extended(scores, quantiles)
        else:
            smooth = (
                np.exp(_extended(scores, np.log(quantiles)))
                if least
                else _extended(scores, quantiles).clip(0)
            )
        return xp.where(self.distinct <= MOST_LABELS, self._observed_at(scores), smooth)


def _extended(scores: Any, values: Any) -> Any:
    """The broken line through `values` at the knots, which goes on beyond them."""
    xp = namespace(values)
    piece = (scores[:, None] > _KNOTS[1:-1]).sum(axis=1)
    return values[piece] + (scores - xp.asarray(_KNOTS)[piece]) * (xp.diff(values) / np.diff(_KNOTS))[piece]


def measurements(values: Values, data: Data) -> np.ndarray | None:
    """A column for each of a variable's entries, unless it holds labels or only a few values."""
    numbers = None if values.dtype == "category" else numbers_in(values, "", data.index)
    if numbers is None or (numbers.ndim == 1 and len(np.unique(numbers)) <= FEW_VALUES):
        return None
    return numbers.reshape(len(numbers), -1)


def _indicators(columns: Sequence[Values]) -> np.ndarray:
    codes, groups = group_codes(columns)
    return 1.0 * (codes[:, None] == np.arange(groups if groups <= MOST_LABELS else 0))


def _softmax(logits: Any) -> Any:
    odds = namespace(logits).exp(logits - logits.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def _solved(matrix: Any, target: Any) -> Any:
    return np.linalg.solve(matrix, target) if namespace(matrix) is np else invert(matrix) @ target


def _multinomial(predictors: Any, chosen: Any, counts: Any) -> Any:
    """The ridge coefficients of each level, by Newton's method."""
    xp, shape = namespace(predictors), (predictors.shape[1], chosen.shape[1])

    def height(coefficients: Any) -> Any:
        own = (_softmax(predictors @ coefficients) * chosen).sum(axis=1)
        return counts @ xp.log(own.clip(1e-300)) - _RIDGE * (coefficients**2).sum() / 2

    def advance(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        number, coefficients, _ = state
        shares, before = _softmax(predictors @ coefficients), height(coefficients)
        slope = predictors.T @ (counts[:, None] * (chosen - shares)) - _RIDGE * coefficients
        crossed = (predictors[:, :, None] * shares[:, None, :]).reshape(len(counts), -1)
        own = ((predictors.T * counts) @ crossed).reshape(shape[0], 1, *shape) * xp.eye(shape[1])[:, None, :]
        curvature = own.reshape(slope.size, -1) - (crossed.T * counts) @ crossed + _RIDGE * xp.eye(slope.size)
        step = while_loop(
            xp,
            lambda step: (xp.abs(step).max() > 0.1) & (height(coefficients + step) < before),
            lambda step: step / 2,
            _solved(curvature, slope.ravel()).reshape(shape),
        )
        return number + 1, coefficients + step, xp.abs(step).max()

    start = xp.zeros(()), xp.zeros(shape), xp.ones(())
    return (
        start[1]
        if shape[1] == 1
        else while_loop(xp, lambda s: (s[0] < 100) & (s[2] >= 1e-7), advance, start)[1]
    )


def _deviations(residuals: Any, counts: Any, most: int) -> Any:
    """Up to `most` points with mean 0 and the residuals' covariance, or else just 0."""
    variables = residuals.shape[1]
    signs: np.ndarray = np.ones((1, 1))
    while len(signs) <= variables:
        signs = np.kron([[1, 1], [1, -1]], signs)
    if not variables or len(signs) > most:
        return np.zeros((1, variables))
    spread = (residuals.T * counts) @ residuals / counts.sum()
    return (
        signs[:, 1 : variables + 1]
        @ namespace(residuals).linalg.cholesky(spread + 1e-9 * np.eye(variables)).T
    )


def guessed(
    terms: Any,
    chosen: Any,
    ranked: Mapping[str, list[Ranked]],
    reaches: Mapping[str, Reach],
    counts: Any,
    *,
    single: bool,
) -> Guesses:
    """A multinomial model of the discrete variables' combinations, then a normal one of the others' scores.

    `chosen` marks each row's combination, and only known rows have `counts`. With `single` there is one copy,
    which has the likeliest values.
    """
    xp, rows = namespace(terms), len(terms)
    shares = _softmax(terms @ _multinomial(terms, chosen, counts * chosen.sum(axis=1)))
    if single:
        levels, shares = shares.argmax(axis=1)[None], xp.ones((rows, 1))
    else:
        levels = np.arange(chosen.shape[1])[:, None].repeat(rows, axis=1)
    scores = xp.array([each.scores for columns in ranked.values() for each in columns]).reshape(-1, rows).T
    both = xp.hstack([terms, chosen])
    slopes = _solved((both.T * counts) @ both + _RIDGE * xp.eye(both.shape[1]), (both.T * counts) @ scores)
    deviations = _deviations(scores - both @ slopes, counts, 1 if single else MOST_COPIES // len(levels))
    means = terms @ slopes[: terms.shape[1]] + slopes[terms.shape[1] :][levels]
    normal = iter((deviations[:, None, None] + means).reshape(len(deviations) * len(levels) * rows, -1).T)
    return Guesses(
        chosen.argmax(axis=0)[np.tile(levels.ravel(), len(deviations))],
        {
            name: xp.column_stack([each.value_at(next(normal), reaches[name]) for each in columns])
            for name, columns in ranked.items()
        },
        xp.tile(shares.clip(_LEAST_SHARE).T.ravel(), len(deviations)) / len(deviations),
    )


def imputed(
    data: Data,
    incomplete: Mapping[str, Reach],
    known: np.ndarray,
    predictors: Sequence[Hashable],
    cells: Sequence[Hashable],
    *,
    single: bool,
) -> Imputed:
    """Guesses of the `incomplete` variables, from `predictors` and `cells`, by the rows that are `known`."""
    everyone, seen = np.ones(len(data)) if data.counts is None else data.counts, data.take(known)
    terms = [np.ones((len(data), 1)), *([_indicators([data[name] for name in cells])] if cells else [])]
    for name in predictors:
        if (numbers := measurements(data[name], data)) is None:
            terms.append(_indicators([data[name]]))
        else:
            terms += [Ranked(column, everyone).scores[:, None] for column in numbers.T]
    counts, position = everyone * known, (np.cumsum(known) - 1).clip(0)
    found = {name: measurements(seen[name], seen) for name in incomplete}
    ranked = {
        name: [Ranked(each, counts) for each in numbers[position].T]
        for name, numbers in found.items()
        if numbers is not None
    }
    discrete = [name for name in incomplete if name not in ranked]
    codes = group_codes([seen[name] for name in discrete])[0] if discrete else np.zeros(len(seen), int)
    sizes: np.ndarray = np.bincount(codes, everyone[known])
    common = np.argsort(-sizes, kind="stable")[:MOST_COPIES]
    chosen = 1.0 * (codes[position, None] == common) * known[:, None]
    guesses = guessed(np.hstack(terms), chosen, ranked, incomplete, counts, single=single)
    values = {name: without_index(rows_of(data[name], guesses.examples)) for name in discrete}
    values |= {name: each.reshape(-1, *data[name].shape[1:]) for name, each in guesses.measured.items()}
    rows = np.resize(np.arange(len(data)), len(guesses.shares))
    others = {name: without_index(rows_of(data[name], rows)) for name in data.names if name not in values}
    return Imputed(Data(others | values, pd.RangeIndex(len(rows))), guesses.shares)

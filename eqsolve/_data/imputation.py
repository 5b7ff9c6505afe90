"""A few weighted guesses of every row's incomplete variables, made from its complete ones alone.

They serve only to build auxiliary variables, so a poor model costs precision and never consistency. Numbers
enter by their ranks.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd

from eqsolve._data.frame import Data, group_codes, numbers_in, rows_of
from eqsolve._types import Values

_FEW_VALUES, _MOST_COPIES, _MOST_LABELS = 6, 16, 50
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


class _Ranked:
    """A column of numbers, to and from its normal scores."""

    def __init__(self, values: np.ndarray, counts: np.ndarray) -> None:
        from scipy.special import ndtri

        self._levels, codes = np.unique(values, return_inverse=True)
        shares = np.bincount(codes, counts) / counts.sum()
        self._edges = ndtri(np.cumsum(shares)[:-1])
        self.scores = ndtri(np.cumsum(shares) - shares / 2)[codes]

    def value_at(self, scores: np.ndarray, reach: Reach) -> np.ndarray:
        if reach is Reach.OBSERVED or len(self._levels) <= _MOST_LABELS:
            return self._levels[np.searchsorted(self._edges, scores)]
        quantiles, least = self.value_at(_KNOTS, Reach.OBSERVED), self._levels[0]
        if reach is Reach.ANYWHERE or least < 0:
            return _extended(scores, quantiles)
        return np.exp(_extended(scores, np.log(quantiles))) if least else _extended(scores, quantiles).clip(0)


def _extended(scores: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The broken line through `values` at the knots, which goes on beyond them."""
    piece = np.searchsorted(_KNOTS[1:-1], scores)
    return values[piece] + (scores - _KNOTS[piece]) * (np.diff(values) / np.diff(_KNOTS))[piece]


def _measurements(values: Values, data: Data) -> np.ndarray | None:
    """A column for each of a variable's entries, unless it holds labels or only a few values."""
    numbers = None if values.dtype == "category" else numbers_in(values, "", data.index)
    if numbers is None or (numbers.ndim == 1 and len(np.unique(numbers)) <= _FEW_VALUES):
        return None
    return numbers.reshape(len(numbers), -1)


def _indicators(columns: Sequence[Values]) -> np.ndarray:
    codes, groups = group_codes(columns)
    return 1.0 * (codes[:, None] == np.arange(groups if groups <= _MOST_LABELS else 0))


def _predictors(
    data: Data, names: Sequence[Hashable], cells: Sequence[Hashable], counts: np.ndarray
) -> np.ndarray:
    parts = [np.ones((len(data), 1)), *([_indicators([data[name] for name in cells])] if cells else [])]
    for name in names:
        if (numbers := _measurements(data[name], data)) is None:
            parts.append(_indicators([data[name]]))
        else:
            parts += [_Ranked(column, counts).scores[:, None] for column in numbers.T]
    return np.hstack(parts)


def _softmax(logits: np.ndarray) -> np.ndarray:
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def _multinomial(predictors: np.ndarray, chosen: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The ridge coefficients of each level, by Newton's method."""
    shape = predictors.shape[1], chosen.shape[1]

    def height(coefficients: np.ndarray) -> float:
        own = (_softmax(predictors @ coefficients) * chosen).sum(axis=1)
        return counts @ np.log(own.clip(1e-300)) - _RIDGE * (coefficients**2).sum() / 2

    coefficients = np.zeros(shape)
    for _ in range(100):
        shares = _softmax(predictors @ coefficients)
        slope = predictors.T @ (counts[:, None] * (chosen - shares)) - _RIDGE * coefficients
        crossed = (predictors[:, :, None] * shares[:, None, :]).reshape(len(counts), -1)
        own = ((predictors.T * counts) @ crossed).reshape(shape[0], 1, *shape) * np.eye(shape[1])[:, None, :]
        curvature = own.reshape(slope.size, -1) - (crossed.T * counts) @ crossed + _RIDGE * np.eye(slope.size)
        step = np.linalg.solve(curvature, slope.ravel()).reshape(shape)
        while np.abs(step).max() > 0.1 and height(coefficients + step) < height(coefficients):
            step /= 2
        coefficients += step
        if np.abs(step).max() < 1e-7:
            break
    return coefficients


def _deviations(residuals: np.ndarray, counts: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` points with mean 0 and the residuals' covariance, or else just 0."""
    variables = residuals.shape[1]
    signs: np.ndarray = np.ones((1, 1))
    while len(signs) <= variables:
        signs = np.kron([[1, 1], [1, -1]], signs)
    if not variables or len(signs) > most:
        return np.zeros((1, variables))
    spread = (residuals.T * counts) @ residuals / counts.sum()
    return signs[:, 1 : variables + 1] @ np.linalg.cholesky(spread + 1e-9 * np.eye(variables)).T


def imputed(
    data: Data,
    incomplete: Mapping[str, Reach],
    known: np.ndarray,
    predictors: Sequence[Hashable],
    cells: Sequence[Hashable],
    *,
    single: bool,
) -> Imputed:
    """From the rows that are `known`: a multinomial model of the discrete variables' combinations, and then a
    normal one of the others' scores. With `single` there is one copy, which has the likeliest values.
    """
    everyone = np.ones(len(data)) if data.counts is None else data.counts
    terms, seen, counts = _predictors(data, predictors, cells, everyone), data.take(known), everyone[known]
    found = {name: _measurements(seen[name], seen) for name in incomplete}
    measured = {name: numbers for name, numbers in found.items() if numbers is not None}
    discrete = [name for name in incomplete if name not in measured]

    codes = _combinations(seen, discrete)
    common = np.argsort(-np.bincount(codes, counts), kind="stable")[:_MOST_COPIES]
    chosen = 1.0 * (codes[:, None] == common)
    among = chosen.any(axis=1)
    shares = _softmax(terms @ _multinomial(terms[known][among], chosen[among], counts[among]))
    if single:
        levels, shares = shares.argmax(axis=1)[None], np.ones((len(data), 1))
    else:
        levels = np.arange(len(common))[:, None].repeat(len(data), axis=1)

    ranked = {name: [_Ranked(column, counts) for column in numbers.T] for name, numbers in measured.items()}
    scores = (
        np.array([each.scores for columns in ranked.values() for each in columns]).reshape(-1, len(seen)).T
    )
    both = np.hstack([terms[known], chosen])
    slopes = np.linalg.solve(
        (both.T * counts) @ both + _RIDGE * np.eye(both.shape[1]), (both.T * counts) @ scores
    )
    deviations = _deviations(scores - both @ slopes, counts, 1 if single else _MOST_COPIES // len(levels))
    means = terms @ slopes[: terms.shape[1]] + slopes[terms.shape[1] :][levels]

    copies = len(deviations) * len(levels)
    guesses = iter((deviations[:, None, None] + means).reshape(copies * len(data), -1).T)
    examples = chosen.argmax(axis=0)[np.tile(levels.ravel(), len(deviations))]
    values = {name: _bare(rows_of(seen[name], examples)) for name in discrete}
    for name, columns in ranked.items():
        filled = np.column_stack([each.value_at(next(guesses), incomplete[name]) for each in columns])
        values[name] = filled.reshape(-1, *seen[name].shape[1:])
    rows = np.tile(np.arange(len(data)), copies)
    others = {name: _bare(rows_of(data[name], rows)) for name in data.names if name not in values}
    return Imputed(
        Data(others | values, pd.RangeIndex(len(rows))),
        np.tile(shares.clip(_LEAST_SHARE).T.ravel(), len(deviations)) / len(deviations),
    )


def _combinations(data: Data, names: Sequence[Hashable]) -> np.ndarray:
    return group_codes([data[name] for name in names])[0] if names else np.zeros(len(data), int)


def _bare(values: Values) -> Values:
    return values.reset_index(drop=True) if isinstance(values, pd.Series) else values

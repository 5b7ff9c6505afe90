"""What a model tells a batch about its own checks, so that most fits need no review on the host."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from eqsolve._data.columns import Column
from eqsolve._types import SubjectFunction


@dataclass(frozen=True)
class Screen:
    """For `Fit.screens`: a quick test, made in a compiled batch, that `Fit.review` would find nothing.

    A fit passes if every part that is given does. One that fails is reviewed as usual, so a screen may be
    stricter than the review, but never laxer.

    Args:
        function: Of `(theta, row)` or `(theta, row, sample)`, called at the estimates. It sees every
            parameter, and the derived columns of the model's last part. None of its calls of
            `row.warn_unless` may fail, and the mean of each value that it returns must be near 0.
        columns: More derived columns for `function`. Each is computed from one data set alone.
        limit: How many standard errors from 0 those means may be.
        strong: Groups of parameter labels, each with the least Wald statistic that it must have for a label.

    >>> import eqsolve as eq
    >>> screen = eq.Screen(lambda theta, row: row["y"] - theta["mean"], limit=3.0)
    """

    function: SubjectFunction | None = None
    columns: Mapping[str, Column] = field(default_factory=dict)
    limit: float = 3.0
    strong: Sequence[tuple[Sequence[str], float]] = ()

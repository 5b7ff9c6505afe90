"""A status column, coded as events or as causes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import position_in

MOST_CAUSES = 20


class OneCause(eq.Categories):
    """1 for the `event` among a status's several values. Any other end censors it."""

    def __init__(self, status: eq.Categories, event: Hashable, data: pd.DataFrame, role: str | None) -> None:
        if event is None or len(status.levels) > MOST_CAUSES:
            raise eq.DataError(
                f"Column {status.variables[0]!r} must take exactly two values, but it takes "
                f"{len(status.levels)}: {', '.join(status.labels[:MOST_CAUSES])}. For the hazard of one "
                "cause among a few, name it with event=."
            )
        others = list(status.levels)
        chosen = others.pop(position_in(status, "event", event))
        super().__init__(status.variables[0], data, levels=[others[0], chosen, *others[1:]], role=role)

    def values(self, data: pd.DataFrame) -> np.ndarray:
        return np.where((codes := super().values(data)) > 1, 0.0, codes)

    def traced(self, data: Mapping[str, Array]) -> Array:
        codes = super().traced(data)
        return jnp.where(jnp.isfinite(codes) & (codes > 1), 0.0, codes)


def events_in(status: str, event: Hashable, data: pd.DataFrame, role: str | None = None) -> eq.Categories:
    """1 for an event. Data with no censoring has only one value."""
    found = eq.Categories(status, data)
    if len(found.levels) > 2:
        return OneCause(found, event, data, role)
    if len(found.levels) != 1:
        # 1 for censoring and 2 for an event is the other convention of R's survival.
        event = 2 if event is None and set(found.levels) == {1, 2} else event
        return eq.Categories.binary(status, data, event=event, role=role)
    (only,) = found.levels
    if not (only == 1 if event is None else only == event or found.labels[0] == str(event)):
        raise eq.DataError(
            f"There are no events: {status!r} is {found.labels[0]} in every row. Check it, and "
            "any filter on the rows. If that value is the event, say so with event=."
        )
    return eq.Categories(status, data, levels=[0 if only else 1, only], role=role)


def causes_in(status: str, censored: Hashable, data: pd.DataFrame) -> eq.Categories:
    """0 for the value that is `censored`, and 1, 2, ... for the others."""
    found = eq.Categories(status, data, role="the status")
    first = found.levels[position_in(found, "censored", censored)]
    others = [each for each in found.levels if each != first]
    if not 0 < len(others) <= MOST_CAUSES:
        raise eq.DataError(
            f"Column {status!r} has {len(others):,} values besides the one that is censored. It needs from 1 "
            f"to {MOST_CAUSES} causes."
        )
    return eq.Categories(status, data, levels=[first, *others], role="the status")

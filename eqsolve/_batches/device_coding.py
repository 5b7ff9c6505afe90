"""Computes formulas and other derived columns on the device, from the columns that differ between fits."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from eqsolve._batches.encoding import Encoder
from eqsolve._data.columns import Column
from eqsolve._data.frame import Data, numbers_in
from eqsolve._data.variants import OwnRows, looks_at_other_rows, only_among
from eqsolve._equations.program import Program
from eqsolve._jax.arrays import agree
from eqsolve._jax.recording import Recording
from eqsolve._types import Values


class Constants(NamedTuple):
    """What is the same in every fit: each source's values or None, and the numeric columns for the others."""

    sources: Sequence[Any]
    columns: Mapping[str, Any]


@dataclass(frozen=True)
class DeviceCoding:
    """The `constants` are arguments of the compiled code, and the columns `on_host` are part of it."""

    encoder: Encoder
    constants: Constants
    on_host: Mapping[str, Values]
    digest: str = ""

    def sources(self, varying: Mapping[str, Any], constants: Constants, length: Any) -> list[jax.Array]:
        """The encoder's sources, as floats with NaN for gaps. Rows from `length` on are only padding."""
        encoder = self.encoder
        data = {
            name: each if isinstance(each, pd.Series) else jnp.asarray(each, float)
            for name, each in {**constants.columns, **varying}.items()
        }
        if data and encoder.looks_at_all_rows:
            data = only_among(jnp.arange(len(next(iter(data.values())))) < length, data)
        data |= self.on_host

        def values(source: Any, column: Any, known: Any) -> jax.Array:
            if known is not None:
                return known
            return data[source] if column is None else jnp.asarray(column.traced(data), float)

        return list(map(values, encoder.sources, encoder.columns, constants.sources))


def variables_of(encoder: Encoder) -> list[tuple[str, ...]]:
    """The data columns behind each source."""
    pairs = zip(encoder.sources, encoder.columns, strict=True)
    return [column._depends_on if column else (cast(str, source),) for source, column in pairs]


class Example(NamedTuple):
    """A data set, its `varying` columns with any padding, and the host's sources for the rows `kept`."""

    data: Data
    varying: Mapping[str, ArrayLike]
    kept: np.ndarray
    expected: list[np.ndarray]


def device_coding(
    encoder: Encoder, program: Program, example: Example, known: Sequence[np.ndarray | None]
) -> DeviceCoding | None:
    """The coding, if every source that is not `known` has a traced version that agrees with the host's."""
    data, varying, kept, expected = example
    traced = [
        column for column, values in zip(encoder.columns, known, strict=True) if column and values is None
    ]
    # Rows that are left out would count in the statistics, and a user's column cannot learn again.
    if encoder.is_stateful and (encoder.counts or encoder.drops_gaps):
        return None
    if any(
        each._is_users
        and not isinstance(each, OwnRows)
        and (each.stateful or looks_at_other_rows(each, data.take(kept)))
        for each in traced
    ):
        return None
    # Part of a design is computed from all of the design's variables.
    numbers, labels = by_type(
        data, {name: None for names in variables_of(encoder) for name in names if name not in varying}
    )
    # Some terms can be computed only on the host, and so only from columns that are not arguments.
    for arguments, on_host in [(numbers, labels), *([({}, numbers | labels)] if numbers else [])]:
        coding = DeviceCoding(encoder, Constants(known, arguments), on_host)
        try:
            recording = Recording(coding.sources, varying, coding.constants, len(data))
            found = program.compiled(("encode", recording.digest), recording.__call__)(
                varying, coding.constants, len(data)
            )
        except Exception:  # any formula code that JAX cannot trace
            continue
        triples = zip(found, expected, encoder.columns, strict=True)
        if all(agree([own[kept]], [host], _tolerance(column, encoder)) for own, host, column in triples):
            return replace(coding, digest=recording.digest)
    return None


def _tolerance(column: Column | None, encoder: Encoder) -> float:
    """Statistics of a column lose a few digits, and two solvers stop at different points."""
    return 1e-8 if column and column._is_iterative else 1e-10 if encoder.is_stateful else 1e-12


def by_type(data: Data, names: Collection[str]) -> tuple[dict[str, Values], dict[str, Values]]:
    """The columns of numbers, and those of labels."""
    numbers, labels = {}, {}
    for name in names:
        values = data[name]
        if values.dtype == "category" or (found := numbers_in(values, name, data.index)) is None:
            labels[name] = pd.Series(values).reset_index(drop=True)
        else:
            numbers[name] = found
    return numbers, labels

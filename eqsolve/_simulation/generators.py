"""The user's data generator: compiled under `vmap` if JAX can trace it, and otherwise called on the host."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from eqsolve._batches.data_sets import DataSets, Drawn, Generated, Masked, reveal
from eqsolve._data.frame import Data, is_numeric
from eqsolve._errors import DataError
from eqsolve._jax.functions import Function
from eqsolve._jax.recording import Recording
from eqsolve._jax.runtime import Workload
from eqsolve._replicates.seeding import globally_seeded

# The generator's keyword arguments.
Scenario: TypeAlias = Mapping[str, Any]


def mask(values: ArrayLike, observed: ArrayLike) -> Masked:
    """For a generator: make some values of a column missing, while `full_data` estimators still see them.

    Args:
        values: The whole column.
        observed: True where a value is seen. The other estimators get NaN elsewhere.

    Returns:
        A column to put in the generator's dict.

    >>> import eqsolve as eq
    >>> def generate(rng, n):
    ...     return {"y": eq.mask(rng.normal(size=n), rng.random(n) < 0.7)}
    """
    return Masked(values, observed)


def generator_for(
    generate: Callable[..., object], n: int, settings: Scenario, seed: int
) -> Compiled | OnHost:
    """Numbers in `settings` are traced if the generator allows it, so that other values reuse its code."""
    if not callable(generate):
        raise DataError("simulate takes a function generate(key, n) first, which returns a dict of arrays.")
    kinds = {name: _numeric_kind(value) for name, value in settings.items()}
    errors = []
    for traced in dict.fromkeys(
        tuple(name for name in kinds if kinds[name] in allowed) for allowed in ("if", "f", "")
    ):
        try:
            return Compiled(generate, n, settings, seed, traced)
        except Exception as error:  # NumPy code fails under tracing in many ways
            errors.append(error)
    for style in ("numpy", "key"):
        try:
            return OnHost(generate, n, settings, seed, style)
        except DataError:
            raise
        except Exception as error:
            errors.append(error)
    # A bug shows itself under the calling convention that the generator was written for.
    misread = isinstance(errors[-2], TypeError) and "Generator" in str(errors[-2])
    raise errors[-1 if misread else -2]


def _numeric_kind(value: object) -> str:
    listed = isinstance(value, np.ndarray | jax.Array) or (
        isinstance(value, list | tuple) and all(isinstance(v, Real) for v in value)
    )
    return np.asarray(value).dtype.kind if listed or isinstance(value, Real) else "O"


@functools.lru_cache(maxsize=32)
def _slot(key: Hashable) -> list[Callable[..., Generated]]:
    return []


class Compiled(DataSets):
    """Replicate r comes from `fold_in(key(seed), r)`."""

    is_traced = True

    def __init__(
        self,
        generate: Callable[..., object],
        n: int,
        settings: Scenario,
        seed: int,
        traced: tuple[str, ...],
    ) -> None:
        static = {name: value for name, value in settings.items() if name not in traced}
        self.numbers = jax.tree.map(np.asarray, {name: settings[name] for name in traced})
        self.key, self.rows = jax.random.key(seed), n
        names: list[str] = []

        def one(key: jax.Array, numbers: Scenario) -> Generated:
            columns = generate(key, n, **static, **numbers)
            if not isinstance(columns, Mapping):
                raise TypeError("a compiled generator returns a dict")
            names[:] = columns
            columns = jax.tree.map(
                jnp.asarray, dict(columns), is_leaf=lambda leaf: isinstance(leaf, list | tuple)
            )
            lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(columns)}
            if len(lengths) != 1 or () in lengths:
                raise TypeError("columns differ in length")
            return columns

        self.recording = Recording(one, self.key, self.numbers)
        if not (slot := _slot(self.recording.digest)):
            # Randomness that bypasses the key would be frozen, and give every replicate the same values.
            if Recording(one, self.key, self.numbers).digest != self.recording.digest:
                raise TypeError("the generator draws random numbers without its key")
            slot.append(_batched(self.recording))
        self._draw, self.names = slot[0], names

    def draw(self, replicates: np.ndarray) -> Generated:
        """Columns on the device, with the replicate as their first axis."""
        return self._draw(self.key, replicates, self.numbers)

    def split(self, drawn: Drawn, item: int) -> Generated:
        return {name: jax.tree.map(lambda leaf: np.asarray(leaf)[item], drawn[name]) for name in self.names}

    def stacked(self, drawn: Drawn) -> Generated:
        return drawn


def _batched(one: Recording) -> Callable[..., Generated]:
    def draw(key: jax.Array, replicates: jax.Array, numbers: Scenario) -> Generated:
        return jax.vmap(lambda replicate: one(jax.random.fold_in(key, replicate), numbers))(replicates)

    return Function(draw, Workload.BATCH)


@dataclass
class OnHost(DataSets):
    """Replicate r gets `default_rng([seed, r])`, or a JAX key if that is what the generator uses."""

    generate: Callable[..., object]
    rows: int
    settings: Scenario
    seed: int
    style: str

    def __post_init__(self) -> None:
        first, second = (Data.copy_of(reveal(self._one(0), False)) for _ in range(2))
        if not same_data(first, second):
            raise DataError(
                "The generator gives different data for the same replicate, so the run could not be "
                "repeated. Draw every random number from its first argument, a NumPy Generator or a JAX key."
            )

    def _one(self, replicate: int) -> Generated:
        sequence = np.random.SeedSequence([self.seed, replicate])
        source = (
            np.random.default_rng(sequence)
            if self.style == "numpy"
            else jax.random.fold_in(jax.random.key(self.seed), replicate)
        )
        with globally_seeded(self.seed, replicate):
            columns = self.generate(source, self.rows, **self.settings)
        if isinstance(columns, Mapping):
            return columns
        frame = Data.copy_of(columns).frame
        return {name: frame[name] for name in frame}

    def draw(self, replicates: np.ndarray) -> list[Generated]:
        made = {replicate: self._one(replicate) for replicate in dict.fromkeys(replicates.tolist())}
        return [made[replicate] for replicate in replicates.tolist()]

    def split(self, drawn: Drawn, item: int) -> Generated:
        return drawn[item]

    def stacked(self, drawn: Drawn) -> Generated | None:
        def form(columns: Generated) -> object:
            return jax.tree.map(lambda each: (np.shape(each), is_numeric(each) or object()), dict(columns))

        if any(form(each) != form(drawn[0]) for each in drawn):
            return None
        return jax.tree.map(lambda *each: np.stack(each), *map(dict, drawn))


def same_data(first: Data, second: Data) -> bool:
    return first.names == second.names and all(
        pd.Series(np.ravel(first[name])).equals(pd.Series(np.ravel(second[name]))) for name in first.names
    )


def as_given(columns: Generated, unmasked: bool) -> Any:
    """One data set for a user: a frame, or a dict if a column has more than one axis."""
    data = Data.copy_of(reveal(columns, unmasked))
    return data.frame if len(data.frame.columns) == len(data.names) else data.columns

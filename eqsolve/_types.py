"""Names for the types that every layer shares."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, TypeAlias, TypeVar

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

# For code that is written once and runs in NumPy on the host or in JAX under a trace.
Array: TypeAlias = np.ndarray | jax.Array
Number: TypeAlias = float | Array
# The same, for a type whose arrays are either all on the host or all traced.
ArrayT = TypeVar("ArrayT", np.ndarray, jax.Array)

# The arrays that a function reads, with the subjects along their first axes; or one subject's entries.
Arrays: TypeAlias = Sequence[Array]
# A function of `(theta, row)` or `(theta, row, sample)`.
SubjectFunction: TypeAlias = Callable[..., object]
# A column of data: NumPy's or pandas's.
Values: TypeAlias = np.ndarray | pd.Series
# A column's name, or else an entry for each row.
PerRow: TypeAlias = str | ArrayLike | pd.Series
# That, or a list of those.
Groups: TypeAlias = PerRow | Sequence[PerRow]


class PolarsColumn(Protocol):
    @property
    def name(self) -> str: ...


class PolarsFrame(Protocol):
    def get_columns(self) -> Sequence[PolarsColumn]: ...


DataLike: TypeAlias = pd.DataFrame | PolarsFrame | Mapping[str, ArrayLike]

"""The options of a fit."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from eqsolve._errors import check_choice, check_count
from eqsolve._types import Groups, PerRow

_COV_TYPES = ("HC0", "HC1", "HC2", "HC3", "fay-graubard", "jackknife", "model")
DEFAULT_MAX_STEPS = 200


class Optimizer(Hashable, Protocol):
    """One of optax's."""

    @property
    def init(self) -> Callable[..., object]: ...

    @property
    def update(self) -> Callable[..., object]: ...


@dataclass(frozen=True)
class FitOptions:
    """The keyword arguments of `Estimator.fit`."""

    weights: PerRow | None = None
    freq_weights: PerRow | None = None
    cluster: Groups | None = None
    missing: str = "keep"
    fixed: Mapping[str, ArrayLike] | None = None
    at: Mapping[str, ArrayLike] | ArrayLike | None = None
    cov_type: str = "HC0"
    cluster_correction: bool | None = None
    use_t: bool = False
    optimizer: Optimizer | None = None
    max_steps: int = DEFAULT_MAX_STEPS

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        check_choice("cov_type", self.cov_type, _COV_TYPES)
        for name in ("weights", "freq_weights", "cluster"):
            # The result keeps its options for refits, so they must not follow the caller's later edits.
            if isinstance(value := getattr(self, name), np.ndarray | pd.Series | list):
                object.__setattr__(self, name, value.copy())

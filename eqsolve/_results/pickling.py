"""Results that can be pickled, with the lambdas and closures that they hold."""

from __future__ import annotations

import pickle
import sys
from collections.abc import Callable
from typing import Self

from eqsolve import __version__
from eqsolve._errors import DataError
from eqsolve._jax.runtime import in_float64


class Picklable:
    """Compiled code is left out, and made again when it is needed."""

    def _complete(self) -> None:
        """Compute whatever should stay readable even if the user's function changes."""

    @in_float64
    def __reduce__(self) -> tuple[Callable[[str, bytes], object], tuple[str, bytes]]:
        import cloudpickle

        self._complete()
        return restored, (_versions(), cloudpickle.dumps((type(self), vars(self))))

    def __copy__(self) -> Self:
        clone = object.__new__(type(self))
        vars(clone).update(vars(self))
        return clone


def _versions() -> str:
    return f"eqsolve {__version__} on Python {sys.version_info.major}.{sys.version_info.minor}"


@in_float64
def restored(versions: str, payload: bytes) -> object:
    """Pickles refer to this by name, so it must stay here for them to get their error."""
    if versions != _versions():
        raise DataError(
            f"This pickle was made by {versions}, and only that can open it; this is {_versions()}. Open it "
            "there, and save its tables, such as tidy() or draws, with to_csv."
        )
    kind, state = pickle.loads(payload)
    result = object.__new__(kind)
    vars(result).update(state)
    return result

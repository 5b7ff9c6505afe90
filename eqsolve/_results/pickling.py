"""Results that can be pickled, with the lambdas and closures that they hold.

Format 1 has two parts. The result itself opens only in the code and the Python that made it. Beside it is a
plain copy of its tables, of built-in, NumPy and pandas types, which opens in any later release.
"""

from __future__ import annotations

import copy
import functools
import hashlib
import io
import pickle
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import eqsolve
from eqsolve import __version__
from eqsolve._errors import DataError, EqsolveError, collected_warnings, warn
from eqsolve._jax.runtime import in_float64
from eqsolve._results import migration

_FORMAT = 1
_PYTHON = f"Python {sys.version_info.major}.{sys.version_info.minor}"


class Picklable:
    """Compiled code is left out, and made again when it is needed.

    `_STORED` names what the plain copy has: attributes, and with "()" the results of methods.
    """

    _STORED: tuple[str, ...] = ()

    def _complete(self) -> None:
        """Compute whatever should stay readable even if the user's function changes."""

    @in_float64
    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        import cloudpickle

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, value: object) -> Any:
                # A result inside another needs no plain copy of its own.
                if not isinstance(value, Picklable):
                    return super().reducer_override(value)
                value._complete()
                return object.__new__, (type(value),), vars(value)

        plain = self._plain_copy()
        Pickler(whole := io.BytesIO()).dump(self)
        return opened, (_FORMAT, _maker(), plain, whole.getvalue())

    def _plain_copy(self, names: Sequence[str] | None = None) -> dict[str, object]:
        plain: dict[str, object] = {}
        for name in names or self._STORED:
            # Not every result has every table.
            with collected_warnings(), suppress(EqsolveError, AttributeError):
                value = getattr(self, name.removesuffix("()"))
                value = value() if name.endswith("()") else value
                plain[name] = _plain(value)
        return plain | {"text": repr(self)}

    def __copy__(self) -> Self:
        clone = object.__new__(type(self))
        vars(clone).update(vars(self))
        return clone


class StoredResult:
    """The tables of a result that other code, or another Python, pickled. It can compute nothing new."""

    def __init__(self, maker: str, plain: dict[str, Any]) -> None:
        self._maker, self._plain = maker, plain

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._plain:
            value = self._plain[name]
            return StoredResult(self._maker, value) if isinstance(value, dict) else copy.copy(value)

        def method(*arguments: object, **options: object) -> object:
            if arguments or options or f"{name}()" not in self._plain:
                raise DataError(
                    f"This result was pickled by {self._maker}, so here it has only what was stored, with no "
                    f"arguments: {', '.join(self._plain)}. For anything else, open it there or fit again."
                )
            return copy.copy(self._plain[f"{name}()"])

        return method

    def __dir__(self) -> list[str]:
        return [name.removesuffix("()") for name in self._plain]

    def __repr__(self) -> str:
        return self._plain["text"]


def _plain(value: object) -> object:
    if isinstance(value, Picklable):
        return value._plain_copy()
    return "".join(value) if isinstance(value, str) else value


def _maker() -> str:
    return f"eqsolve {__version__} (source {_source_digest()}) on {_PYTHON}"


@functools.cache
def _source_digest() -> str:
    """Private classes change between commits that have one version number."""
    folders = Path(__file__).parent.parent, Path(eqsolve.models.__file__).parent
    digests = {
        hashlib.sha1(path.read_text("utf-8").encode()).digest()
        for each in folders
        for path in each.rglob("*.py")
    }
    return hashlib.sha1(b"".join(sorted(digests))).hexdigest()[:12]


@in_float64
def opened(version: int, maker: str, plain: dict[str, object], whole: bytes) -> object:
    """Pickles refer to this function by name, so it must stay here."""
    if version > _FORMAT:
        raise DataError(f"This pickle was made by {maker}, in format {version}. Install a newer eqsolve.")
    if maker != _maker():
        return StoredResult(maker, plain)
    try:
        return pickle.loads(whole)
    except Exception as error:  # a function that was edited or removed can fail in any way
        warn(
            f"Only the tables of this result could be opened, because a function that it needs now fails "
            f"({error!r}). For anything else, put that function back as it was, or fit again."
        )
        return StoredResult(f"{maker}, with functions that have since changed", plain)


@in_float64
def restored(maker: str, payload: bytes) -> object:
    """The same for the pickles of 0.1.0, which have no plain copy."""
    if not maker.endswith(_PYTHON):
        raise DataError(
            f"This pickle was made by {maker}, and only that Python can open it; this is {_PYTHON}. Open it "
            "there with this eqsolve and pickle it again, and its tables will open anywhere."
        )
    kind, state = migration.loads(payload)
    result = object.__new__(kind)
    vars(result).update(state)
    return result

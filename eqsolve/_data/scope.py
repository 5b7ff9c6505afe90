"""The caller's functions and variables, as a formula sees them."""

from __future__ import annotations

import re
import sys
from collections import ChainMap
from collections.abc import Iterator, Mapping
from importlib import import_module
from types import FrameType, ModuleType
from typing import NamedTuple

from eqsolve._errors import is_library_frame, warn

# Outside brackets a word can only be a column, or a function that is called.
_CODE = re.compile(r"[\w.]*[({\[].*[)}\]]", re.DOTALL)
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
# By place and name, the identity of the value that the newest estimator took.
_last_taken: dict[tuple[str, str], int] = {}


class _Module(NamedTuple):
    """A module by its name, because a module itself can be neither copied nor pickled."""

    name: str


class Scope:
    """The values that the names in some formulas had where, and when, their estimator was made.

    `arguments` may hold the formulas at any depth. A name that had no value then is looked for when needed.
    `is_built_in` says that the estimator is one of the library's models.
    """

    is_built_in = False

    def __init__(self, *arguments: object, is_built_in: bool = False) -> None:
        self.is_built_in = is_built_in
        self._values: dict[str, object] = {}
        for inner in (each for given in arguments if isinstance(given, tuple) for each in given):
            # A model that wraps an estimator may code that one's formulas again.
            self._values |= getattr(getattr(inner, "_scope", None), "_values", {})
        texts = [_code_in(text) for text in _texts_in(arguments)]
        self._place, visible = _caller() if any(texts) else ("", {})
        for name in {name for text in texts for name in _NAME.findall(text)}:
            if name in visible:
                self._keep(name, visible[name])
                _last_taken[self._place, name] = id(visible[name])

    def _keep(self, name: str, value: object) -> None:
        self._values[name] = _Module(value.__name__) if isinstance(value, ModuleType) else value

    def __contains__(self, name: str) -> bool:
        if name not in self._values and name in (visible := _caller()[1]):
            self._keep(name, visible[name])
        return name in self._values

    def __getitem__(self, name: str) -> object:
        value = self._values[name]
        return import_module(value.name) if isinstance(value, _Module) else value

    def warn_if_reassigned(self, name: str) -> None:
        """Whoever assigns a name again and then fits an old estimator may expect either value."""
        place, visible = _caller()
        if place != self._place or name not in visible:
            return
        now, then = visible[name], self[name]
        same = now is then or (isinstance(now, int | float | str) and type(now) is type(then) and now == then)
        # Estimators made in a loop over the name are each meant to keep their own value.
        if not same and _last_taken.get((place, name)) != id(now):
            warn(
                f"{name!r} has been assigned again since this estimator was made, and its formula keeps the "
                "earlier value. Make the estimator again to use the new one."
            )


def _code_in(text: str) -> str:
    """The part of a formula, or of an expression such as "dose / unit", that may be Python."""
    if "~" in text:
        return " ".join(_CODE.findall(text))
    return "" if text.isidentifier() else text


def _texts_in(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts_in(item)


def _caller() -> tuple[str, Mapping[str, object]]:
    """The nearest code outside the library, and the names that it sees. The command line has none."""
    frame: FrameType | None = sys._getframe()
    while frame and is_library_frame(frame):
        if frame.f_globals["__name__"].startswith("eqsolve._cli"):
            return "", {}
        frame = frame.f_back
    if frame is None:
        return "", {}
    # A comprehension or an inner function also sees the functions that it is written in.
    layers, name, outer = [frame.f_locals], frame.f_code.co_qualname, frame.f_back
    while outer and "<locals>" in name:
        if outer.f_globals is frame.f_globals and name.startswith(f"{outer.f_code.co_qualname}.<locals>."):
            layers.append(outer.f_locals)
        outer = outer.f_back
    function = re.sub(r"(\.<locals>)?\.?<\w+>$", "", name)
    return f"{frame.f_globals.get('__name__')}:{function}", ChainMap(*layers, frame.f_globals)

"""Opens the pickles of 0.1.0, whose private classes and fields have since moved or been renamed."""

from __future__ import annotations

import io
import pickle
import re
from importlib import import_module
from typing import Any, ClassVar

_BUILD: Any = pickle._Unpickler.dispatch[pickle.BUILD[0]]
# From a module and a name in 0.1.0 to today's.
_MOVED = {
    ("_results.fit", "_unreported"): ("_results.estimates", "unreported"),
    ("_simulation.batch", "Sharing"): ("_batches.batch", "Sharing"),
    ("_simulation.replicate_fits", "Nested"): ("_batches.replicate_fits", "Nested"),
    ("_simulation.simulate", "_Job"): ("_simulation.job", "ScenarioJob"),
    ("_estimators.base", "Model"): ("_estimators.model", "Model"),
    ("_data.layout", "Shelf"): ("_data.layout", "SizeClass"),
    ("models._two_phase.columns", "Validated"): ("_estimators.complete_cases", "CompleteCases"),
    ("models._missing_data.formulas", "Factor"): ("_results.migration", "_Factor"),
}
# By class, the fields that have other names, or None for those that are gone.
_FIELDS: dict[str, dict[str, str | None]] = {
    "Data": {"columns": "_columns", "frame": None},
    "Estimate": {"_linearised": "linearisation", "uncorrected": None},
    "ScenarioJob": {"lanes": "batch_size"},
    "Table": {"shelves": "size_classes"},
}


class _Factor:
    """Makes `MissingDataGLM`'s factor from the three fields that it had."""

    def __new__(cls, text: str, source: str, is_column: bool) -> Any:
        logarithm = None if is_column else re.fullmatch(r"(?:np\.|numpy\.)?log\(`?(.*?)`?\)", text)
        factor = import_module("eqsolve.models._missing_data.formulas").Factor
        return factor(text, source, (), is_column, None, logarithm and logarithm[1])


class _Unpickler(pickle._Unpickler):
    """Python's own unpickler, since the one in C has no way to change a state before it is set."""

    dispatch: ClassVar[dict[int, Any]] = dict(pickle._Unpickler.dispatch)
    stack: list[Any]

    def find_class(self, module: str, name: str) -> Any:
        owner, dot, method = name.partition(".")
        if moved := _MOVED.get((module.removeprefix("eqsolve."), owner)):
            module, name = f"eqsolve.{moved[0]}", moved[1] + dot + method
        return super().find_class(module, name)

    def _build(self) -> None:
        kind, state = type(self.stack[-2]), self.stack[-1]
        if kind.__module__.startswith("eqsolve.") and (fields := _FIELDS.get(kind.__name__)):
            self.stack[-1] = {new: value for old, value in state.items() if (new := fields.get(old, old))}
        _BUILD(self)

    dispatch[pickle.BUILD[0]] = _build


def loads(payload: bytes) -> Any:
    return _Unpickler(io.BytesIO(payload)).load()

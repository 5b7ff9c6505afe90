"""The Python code of one term, with whatever it takes from whole columns frozen."""

from __future__ import annotations

import ast
import copy
import datetime
from collections.abc import Callable, Collection, Mapping
from numbers import Number

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eqsolve._formulas import relearnt
from eqsolve._formulas.frozen import FrozenBins, FrozenTransform, as_table, unwrapped
from eqsolve._formulas.names import Parsed, library_names, names_from_r, picklable
from eqsolve._formulas.variables import Columns

# A variable given to one of these has its gaps dealt with by the term itself.
_GAP_FUNCTIONS = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite"),
    *("fillna", "nan_to_num", "ffill", "bfill", "interpolate", "combine_first"),
}
_OPERATORS = (ast.BinOp, ast.UnaryOp, ast.Compare)
_SCALARS = (Number, np.generic, str, datetime.date, datetime.timedelta)
_COLLECTIONS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)

Subjects = Callable[[Collection[str], Collection[str]], Columns]


class Expression:
    """`variables` are the columns that it reads, and `needed` those whose gaps make it a gap."""

    def __init__(self, parsed: Parsed) -> None:
        self._tree, self._columns, self._values = parsed.tree, parsed.columns, dict(parsed.values)
        self.variables, self.needed = self._reads(self._tree), self._needs(self._tree)
        self.is_one_call = isinstance(self._tree, ast.Call) and not self._reads(self._tree.func)
        self.callers = {
            name: value
            for name, value in parsed.values.items()
            if value is not library_names().get(name, names_from_r().get(name))
        }
        # What each constant that freezing made was learnt from, innermost first.
        self._learnt: dict[str, ast.expr] = {}
        for node in ast.walk(self._tree):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub | ast.Mult | ast.Pow):
                node.left, node.right = _call("_number", node.left), _call("_number", node.right)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_values": {name: picklable(each) for name, each in self._values.items()}}

    def _reads(self, node: ast.AST) -> tuple[str, ...]:
        names = (each.id for each in ast.walk(node) if isinstance(each, ast.Name))
        return tuple(dict.fromkeys(self._columns[name] for name in names if name in self._columns))

    def _needs(self, node: ast.AST) -> tuple[str, ...]:
        handled: set[str] = set()
        for call in ast.walk(node):
            if (
                isinstance(call, ast.Call)
                and isinstance(call.func, ast.Attribute)
                and call.func.attr in _GAP_FUNCTIONS
            ):
                handled.update(self._reads(call.func.value) or self._reads(call))
        return tuple(name for name in self._reads(node) if name not in handled)

    def __call__(self, columns: Columns) -> object:
        return self._evaluate(self._tree, columns)

    def _run(self, node: ast.expr, values: Mapping[str, object], columns: Mapping[str, object]) -> object:
        bound = {alias: columns[name] for alias, name in self._columns.items() if name in columns}
        return eval(
            compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval"), {**values, **bound}
        )

    def _evaluate(self, node: ast.expr, columns: Columns) -> object:
        """Integers keep their type, for labels and indexing, unless floats show that they overflow."""
        integers = [name for name in self._reads(node) if columns[name].dtype.kind == "i"]
        met_integers = bool(integers)

        def widened(values: object) -> object:
            nonlocal met_integers
            met_integers |= _kind_of(values) in "iu"
            return _cast(values, "biu", np.int64)

        def in_floats() -> object:
            floats = {
                name: columns[name].astype(float) for name in integers if _is_exact_in_floats(columns[name])
            }
            number = {
                "_number": lambda values: (
                    _cast(values, "biu", float) if _is_exact_in_floats(values) else values
                )
            }
            return self._run(node, self._values | number, {**columns, **floats})

        try:
            result = self._run(node, self._values | {"_number": widened}, columns)
        except (ValueError, OverflowError):  # a negative power, or a constant beyond 64 bits
            return in_floats()
        if not met_integers or isinstance(node, ast.Name) or "str" in _words(node):
            return result
        try:
            wide = in_floats()
        except Exception:  # an index, a bit operation, or anything else that only integers can do
            return result
        return result if same_values(result, wide) else wide

    def _callee(self, node: ast.AST) -> object:
        """The function that a call calls, unless it is a method of the data."""
        if not isinstance(node, ast.Call) or self._reads(node.func):
            return None
        if isinstance(node.func, ast.Name):
            return _same if node.func.id == "_number" else self._values.get(node.func.id)
        return self._run(node.func, self._values | {"_number": _same}, {})

    def _is_elementwise(self, node: ast.AST) -> bool:
        """Whether this step, given columns, certainly treats each row by itself."""
        if isinstance(node, _OPERATORS):
            return not isinstance(getattr(node, "op", None), ast.MatMult)
        callee = self._callee(node)
        known = (_same, library_names()["I"], library_names()["C"], np.where, np.clip, abs)
        is_ufunc = isinstance(callee, np.ufunc) and callee.signature is None
        return is_ufunc or isinstance(callee, FrozenTransform) or any(callee is each for each in known)

    def _operands(self, node: ast.AST) -> list[ast.expr]:
        """The inputs of a step that come from columns."""
        children = [*node.args, *(k.value for k in node.keywords)] if isinstance(node, ast.Call) else None
        return [
            each
            for each in children or ast.iter_child_nodes(node)
            if isinstance(each, ast.expr) and self._reads(each)
        ]

    @property
    def is_elementwise(self) -> bool:
        """Whether it is plain from the code that no row looks at another."""
        return self._is_plain(self._tree) and all(
            isinstance(value, _SCALARS) for value in self.callers.values()
        )

    def _is_plain(self, node: ast.expr) -> bool:
        return isinstance(node, ast.Name) or (
            self._is_elementwise(node) and all(map(self._is_plain, self._operands(node)))
        )

    def freeze(self, subjects: Subjects) -> None:
        """Replace each statistic of whole columns, such as `x.mean()` or a spline's knots, by its value.

        `subjects(variables, needed)` gives the columns for the subjects who have all of `needed`.
        """
        self._tree = self._frozen(self._tree, subjects)

    def _frozen(self, node: ast.expr, subjects: Subjects) -> ast.expr:
        if isinstance(node, ast.Name | ast.Lambda) or not self._reads(node):
            return node
        if isinstance(node, ast.Call):
            # A method is no value by itself, so the search goes on from its owner.
            if isinstance(node.func, ast.Attribute):
                node.func.value = self._frozen(node.func.value, subjects)
            node.args = [self._frozen(each, subjects) for each in node.args]
            for keyword in node.keywords:
                keyword.value = self._frozen(keyword.value, subjects)
        elif not hasattr(node, "generators"):
            for field, child in ast.iter_fields(node):
                if isinstance(child, list):
                    child[:] = [
                        self._frozen(each, subjects) if isinstance(each, ast.expr) else each for each in child
                    ]
                elif isinstance(child, ast.expr):
                    setattr(node, field, self._frozen(child, subjects))
        is_value = isinstance(node, ast.Call | ast.Attribute | ast.Subscript | ast.BinOp)
        if not is_value or not self._reads(node) or self._is_elementwise(node):
            return node
        columns, callee = subjects(self._reads(node), self._needs(node)), self._callee(node)
        if isinstance(node, ast.Call) and callable(callee) and (kind := _frozen_kind(callee)):
            arguments = [self._evaluate(each, columns) for each in node.args]
            options = {str(each.arg): self._evaluate(each.value, columns) for each in node.keywords}
            node.func = self._constant(kind(callee, arguments, options), copy.copy(node))
            return node
        value = self._evaluate(node, columns)
        return (
            self._constant(value, node) if _is_statistic(value, len(next(iter(columns.values())))) else node
        )

    @property
    def is_frozen(self) -> bool:
        return bool(self._learnt)

    def _constant(self, value: object, source: ast.expr) -> ast.Name:
        name = f"_frozen{len(self._values)}"
        self._values[name], self._learnt[name] = value, source
        return ast.Name(name, ast.Load())

    def gaps(self, columns: Columns) -> np.ndarray:
        """The rows for which the term has no value, as `x.diff()` has none for the first.

        A NaN that arithmetic makes of good numbers, as `np.log(-1)` does, is a mistake rather than a gap.
        """
        rows = len(next(iter(columns.values())))

        def gaps_of(node: ast.expr) -> np.ndarray:
            operands = self._operands(node)
            if isinstance(node, ast.Call) and getattr(node.func, "attr", None) == "astype":
                return gaps_of(self._operands(node.func)[0])
            is_choice = self._callee(node) is np.where
            if self._is_elementwise(node) and not is_choice:
                return np.any([np.zeros(rows, bool), *map(gaps_of, operands)], axis=0)
            own = pd.isna(as_table(self._evaluate(node, columns)))
            found = own.any(axis=1) if len(own) == rows else np.zeros(rows, bool)
            return found | gaps_of(operands[0]) if is_choice and operands else found

        return gaps_of(self._tree)

    def applied(self) -> tuple[object, str] | None:
        """The function and the column, if the term is a call such as `np.log(x)` or `C(x, ...)`."""
        node = self._tree
        if not (isinstance(node, ast.Call) and node.args and isinstance(node.args[0], ast.Name)):
            return None
        return (
            (self._callee(node), self._columns[node.args[0].id]) if node.args[0].id in self._columns else None
        )

    def grouping(self) -> str | None:
        """The column whose own values are the term's categories, as in `C(stage)`; otherwise None."""
        if isinstance(self._tree, ast.Name):
            return self._columns.get(self._tree.id)
        return applied[1] if (applied := self.applied()) and applied[0] is library_names()["C"] else None

    def traced(self, columns: Mapping[str, jax.Array]) -> jax.Array:
        """On the device, with whatever was frozen learnt again from these columns."""
        if not self.is_elementwise:
            raise NotImplementedError
        values = self._in_jax()
        for name, source in self._learnt.items():
            values[name] = self._relearnt(name, source, values, columns)
        return jnp.asarray(self._run(self._tree, values, columns), float)

    def _in_jax(self) -> dict[str, object]:
        swapped = {
            name: getattr(jnp, v.__name__) for name, v in self._values.items() if isinstance(v, np.ufunc)
        }
        return self._values | swapped | {"np": jnp, "_number": lambda values: _cast(values, "b", float)}

    def traced_as_frozen(self, columns: Mapping[str, jax.Array]) -> jax.Array:
        """On the device, with the statistics and knots of the fitted data."""
        frozen = {name: v.piecewise() for name, v in self._values.items() if isinstance(v, FrozenTransform)}
        return jnp.asarray(self._run(self._tree, self._in_jax() | frozen, columns), float)

    def _relearnt(
        self, name: str, call: ast.expr, values: Mapping[str, object], columns: Mapping[str, jax.Array]
    ) -> object:
        """A statistic's value, or a transform's function."""
        if not isinstance(call, ast.Call):
            raise NotImplementedError
        callee, missing = self._callee(call), any_missing(columns, self._reads(call))

        def observed(column: object) -> jax.Array:
            column = jnp.asarray(column, float)
            return jnp.where(missing, jnp.nan, jnp.where(jnp.isnan(column), jnp.inf, column))

        if isinstance(self._values[name], FrozenTransform):
            for known, transform in relearnt.TRANSFORMS.items():
                if callee is library_names()[known]:
                    return lambda column, *rest, **options: transform(observed(column), *rest, **options)
        statistic = str(getattr(call.func, "attr", ""))
        is_method = callee is None and isinstance(call.func, ast.Attribute)
        operands = [getattr(call.func, "value", call), *call.args] if is_method else call.args
        is_known = statistic in relearnt.STATISTICS and (is_method or callee is getattr(np, statistic))
        if not is_known or len(operands) != 1 or not self._is_plain(operands[0]):
            raise NotImplementedError
        options = {"ddof": 1} if is_method and statistic in ("std", "var") else {}
        options |= {str(each.arg): ast.literal_eval(each.value) for each in call.keywords}
        return relearnt.STATISTICS[statistic](observed(self._run(operands[0], values, columns)), **options)


def any_missing(columns: Mapping[str, jax.Array], names: Collection[str]) -> jax.Array:
    return jnp.stack([jnp.isnan(columns[name]) for name in names]).any(axis=0)


def _same(values: object) -> object:
    return values


def _call(name: str, argument: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), [argument], [])


def _words(node: ast.AST) -> set[object]:
    return {getattr(each, field, None) for each in ast.walk(node) for field in ("id", "attr")} | {
        each.value for each in ast.walk(node) if isinstance(each, ast.Constant)
    }


def _kind_of(values: object) -> str:
    return getattr(getattr(values, "dtype", None), "kind", "O")


def _cast(values: object, kinds: str, dtype: type) -> object:
    """NumPy adds booleans by `or`, and the parts of a date come as 32-bit integers."""
    return values.astype(dtype) if _kind_of(values) in kinds and hasattr(values, "astype") else values


def _is_exact_in_floats(values: object) -> bool:
    return _kind_of(values) not in "iu" or bool(np.abs(np.asarray(values, float)).max(initial=0) <= 2**53)


def _frozen_kind(function: object) -> type[FrozenBins | FrozenTransform] | None:
    if function is pd.cut or function is pd.qcut:
        return FrozenBins
    is_stateful = (
        getattr(function, "__is_stateful_transform__", False) and function is not library_names()["lag"]
    )
    return FrozenTransform if is_stateful else None


def _is_statistic(value: object, rows: int) -> bool:
    value = unwrapped(value)
    if isinstance(value, dict | list | tuple):
        parts = list(value.values() if isinstance(value, dict) else value)
        return (isinstance(value, dict) or len(parts) != rows) and all(
            _is_statistic(part, rows) for part in parts
        )
    return isinstance(value, _SCALARS) or (isinstance(value, _COLLECTIONS) and value.shape[:1] != (rows,))


def same_values(first: object, second: object) -> bool:
    """Equal to rounding, with gaps in the same places."""
    left, right = as_table(first), as_table(second)
    if left.shape != right.shape:
        return False
    if left.dtype.kind in "biuf" and right.dtype.kind in "biuf":
        left, right = left.astype(float), right.astype(float)
        size = np.abs(np.nan_to_num(right, posinf=0, neginf=0)).max(axis=0, initial=0)
        return bool(np.isclose(left, right, rtol=1e-9, atol=1e-13 * size, equal_nan=True).all())
    gaps = pd.isna(left)
    return bool((gaps == pd.isna(right)).all() and (left[~gaps] == right[~gaps]).all())

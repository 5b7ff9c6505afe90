"""A formula as it was coded on one set of rows: its factors, and how they multiply into columns."""

from __future__ import annotations

import copy
import itertools
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from eqsolve._data.frame import column_of, describe_rows
from eqsolve._data.origin import Origin
from eqsolve._errors import DataError, EqsolveError, EqsolveWarning
from eqsolve._formulas.factor import Factor, lookup
from eqsolve._formulas.frozen import unwrapped
from eqsolve._formulas.names import Parsed, parse, remedy_in
from eqsolve._formulas.parsing import parsed
from eqsolve._formulas.quoting import shown
from eqsolve._formulas.variables import Rows, Variable
from eqsolve._types import Array

if TYPE_CHECKING:
    from formulaic import ModelSpec, SimpleFormula

_FEW_COLUMNS = 50
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")


class _Part(NamedTuple):
    """A factor in a product: `matrix` has a row for each level, or else `fields` picks its columns."""

    factor: str
    matrix: np.ndarray | None
    fields: np.ndarray | None
    is_reduced: bool = False


class _Product(NamedTuple):
    scale: float
    parts: tuple[_Part, ...]


class Term(NamedTuple):
    factors: tuple[str, ...]
    columns: list[int]


class Coding:
    """formulaic parses the formula, and decides its columns and labels. The values are computed here."""

    def __init__(
        self, formula: str, data: pd.DataFrame, origin: Origin, intercept: bool, exclude: Collection[str]
    ) -> None:
        self.formula = formula
        with explained(formula):
            terms, self.response = parsed(formula if intercept else f"{formula} + 1", data, exclude)
            parsers = {
                factor.expr: _parser(factor.expr, factor.eval_method.value == "lookup", data, origin)
                for term in terms
                for factor in term.factors
                if factor.eval_method.value != "literal"
            }
            names = dict.fromkeys(name for parser in parsers.values() for name in parser().columns.values())
            if self.response in names:
                raise DataError(
                    f"{self.response!r} is on both sides of {formula!r}. Remove it from the right."
                )
            self.variables = {name: Variable.learn(name, data) for name in names}
            # A copy of just its own columns, by which it knows the fitted rows again.
            self.data = data = data[list(names)].copy()
            rows = Rows(data, self.variables)
            self.factors = {text: Factor(text, parser, rows, origin) for text, parser in parsers.items()}
            self._refuse_too_many_columns(terms, origin)
            self._lay_out(terms)
        if not intercept:
            self._drop_intercept()
        self.needed = tuple(name for name in names if any(name in f.needed for f in self.factors.values()))
        self.incomplete = tuple(name for name in self.needed if len(rows.complete([name])) < len(data))
        self.matrix = self.assembled(
            {text: factor.fitted for text, factor in self.factors.items()}, data.index
        )

    def _refuse_too_many_columns(self, terms: SimpleFormula, origin: Origin) -> None:
        """Refuse a huge design before it is made, which takes minutes. The solver diagnoses a small one."""
        rows = len(self.data)
        subjects = rows if origin.counts is None else origin.counts.sum()
        for text, factor in self.factors.items():
            if (levels := len(factor.levels or ())) > max(_FEW_COLUMNS, 0.9 * subjects):
                raise DataError(
                    f"The term {text!r} has {levels:,} categories in {rows:,} rows, so it looks like an "
                    "identifier, and each subject would get a coefficient. Remove it from the formula. If it "
                    "groups the rows, pass it as cluster=; if it is a measurement, convert it to numbers."
                )
        widths = {
            text: each.fitted.shape[1] if each.levels is None else len(each.levels) - 1
            for text, each in self.factors.items()
        }
        columns = {str(term): math.prod(widths.get(each.expr, 1) for each in term.factors) for term in terms}
        # A user's own estimator may have a penalty, which allows more columns than rows.
        if origin.scope.is_built_in and (total := sum(columns.values())) > max(_FEW_COLUMNS, rows):
            widest = max(reversed(columns), key=columns.__getitem__)
            raise DataError(
                f"The formula {self.formula!r} has at least {total:,} columns, and {rows:,} rows cannot "
                f"determine so many. Remove terms such as {widest!r}, or merge their categories."
            )

    def _lay_out(self, terms: SimpleFormula) -> None:
        """Has formulaic code a few rows that show every level, with each factor as if it were a column."""
        from formulaic import SimpleFormula
        from formulaic.parser import types

        def as_column(factor: types.Factor) -> types.Factor:
            return types.Factor(factor.expr, eval_method="lookup") if factor.expr in self.factors else factor

        rows = max([1, *(len(factor.levels or ()) for factor in self.factors.values())])
        examples = {text: _resized(factor.example, rows) for text, factor in self.factors.items()}
        plain = SimpleFormula([types.Term(map(as_column, term.factors)) for term in terms], _ordering="none")
        spec = plain.get_model_matrix(
            pd.DataFrame(index=range(rows)), na_action="ignore", output="numpy", context=examples
        ).model_spec
        self.labels: tuple[str, ...] = tuple(spec.column_names)
        self.terms = [
            Term(tuple(f.expr for f in term.factors if f.expr in self.factors), list(columns))
            for term, columns in spec.term_indices.items()
        ]
        for factor, contrasts in spec.factor_contrasts.items():
            self.factors[factor.expr].declare(list(contrasts.levels))
        self._products = [
            _Product(
                float(scoped.scale),
                tuple(_part(self.factors[each.factor.expr], each.reduced, spec) for each in scoped.factors),
            )
            for term in spec.structure
            for scoped in term.scoped_terms
        ]

    def _drop_intercept(self) -> None:
        self.labels, self._products = self.labels[1:], self._products[1:]
        self.terms = [Term(factors, [at - 1 for at in columns]) for factors, columns in self.terms[1:]]

    def factors_by_column(self) -> Iterator[tuple[tuple[str, int, bool], ...]]:
        for _, parts in self._products:
            choices = [
                [
                    (name, at, not is_reduced)
                    for at in range(np.asarray(fields if matrix is None else matrix).shape[-1])
                ]
                for name, matrix, fields, is_reduced in parts
            ]
            # The first factor's columns vary fastest.
            yield from (chosen[::-1] for chosen in itertools.product(*choices[::-1]))

    def read(self, data: pd.DataFrame, held: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each factor on `data`, unless `held` gives its values."""
        rows = Rows(data, self.variables)
        with explained(self.formula):
            return {
                text: held[text] if text in held else each.read(rows) for text, each in self.factors.items()
            }

    def read_one(self, factor: Factor, data: pd.DataFrame) -> np.ndarray:
        with explained(self.formula):
            return factor.read(Rows(data, self.variables))

    def multiplied(self, factors: Mapping[str, Array], rows: int, xp: ModuleType) -> Array:
        """The matrix, in NumPy or `jax.numpy`. An entry is NaN for a gap, and infinite if it is undefined."""
        blocks = [xp.zeros((rows, 0))]
        for scale, parts in self._products:
            product, missing = xp.full((rows, 1), scale), xp.zeros((rows, 1), bool)
            for name, matrix, fields, _ in parts:
                values = factors[name]
                missing = missing | xp.isnan(values[:, :1])
                if matrix is None:
                    values = values[:, fields]
                else:
                    known = xp.isfinite(values)
                    values = xp.where(
                        known, xp.asarray(matrix)[xp.where(known, values, 0).astype(int)[:, 0]], values
                    )
                if xp is not np:
                    # A gap would otherwise spoil the derivatives of the other factors.
                    values = xp.where(missing, 0.0, values)
                product = (values[:, :, None] * product[:, None, :]).reshape(rows, -1)
            blocks.append(xp.where(missing, xp.nan, xp.where(xp.isnan(product), xp.inf, product)))
        return xp.concatenate(blocks, axis=1)

    def assembled(self, factors: Mapping[str, np.ndarray], index: pd.Index) -> np.ndarray:
        with np.errstate(all="ignore"):
            matrix = np.ascontiguousarray(self.multiplied(factors, len(index), np))
        if (undefined := np.isinf(matrix)).any():
            position = int(np.argmax(undefined.any(axis=0)))
            raise DataError(
                f"The term {self.labels[position]!r} is not finite in "
                f"{describe_rows(index, undefined[:, position])}. Correct those values, or change the term."
            )
        return matrix


def _parser(text: str, is_column: bool, data: pd.DataFrame, origin: Origin) -> Callable[[], Parsed]:
    """A function that gives a fresh copy of a factor's code, since freezing changes it."""
    if is_column:
        column_of(data, text)
    code = lookup(text) if is_column else parse(text, data.columns, origin.scope)
    return lambda: code._replace(tree=copy.deepcopy(code.tree))


def _resized(example: object, rows: int) -> object:
    from formulaic.materializers.types import FactorValues

    def resize(values: object) -> object:
        if isinstance(values, dict):
            return {name: resize(part) for name, part in values.items()}
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.iloc[np.arange(rows) % len(values)].reset_index(drop=True)
        return np.repeat(np.asarray(values), rows, axis=0)

    metadata = getattr(example, "__formulaic_metadata__", None)
    return FactorValues(resize(unwrapped(example)), metadata=metadata) if metadata else resize(example)


def _part(factor: Factor, reduced: bool, spec: ModelSpec) -> _Part:
    metadata = getattr(factor.example, "__formulaic_metadata__", None)
    if metadata and factor.levels is not None:
        levels = pd.Series(pd.Categorical.from_codes(range(len(factor.levels)), pd.Index(factor.levels)))
        coded = metadata.encoder(
            levels, reduced_rank=reduced, drop_rows=[], encoder_state={}, model_spec=spec
        )
        return _Part(factor.text, np.asarray(unwrapped(coded), dtype=float), None, reduced)
    fields, plain = np.arange(factor.fitted.shape[1]), unwrapped(factor.example)
    if reduced and metadata and metadata.spans_intercept and isinstance(plain, dict):
        fields = np.delete(fields, list(plain).index(metadata.drop_field))
    return _Part(factor.text, None, fields, reduced)


@contextmanager
def explained(formula: str) -> Iterator[None]:
    from formulaic.errors import FormulaicError

    try:
        with np.errstate(all="ignore"):
            yield
    except (EqsolveError, EqsolveWarning):
        raise
    except Exception as error:
        if remedy := remedy_in(formula):
            raise DataError(f"The formula {formula!r} cannot be evaluated. {remedy}") from error
        if isinstance(error, FormulaicError | SyntaxError):
            raise DataError(
                f"The formula {formula!r} cannot be evaluated. Check its syntax, and put column names with "
                f"spaces in `backticks`. {shown(_COLOURS.sub('', str(error)))}"
            ) from error
        raise DataError(
            f"The formula {formula!r} cannot be evaluated on this data. {type(error).__name__}: {error} "
            "Check each term's arguments, and that new values lie within the range of any spline."
        ) from error

"""R's operators in a term's Python code, where Python would quietly read them otherwise.

In Python `age^2` is an exclusive or, and `age > 50 & smoker` compares age with `50 & smoker`.
"""

from __future__ import annotations

import ast
import re

import pandas as pd

from eqsolve._formulas.quoting import STRING, name_behind

_WORDS = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}


def as_meant(code: str, data: pd.DataFrame) -> str:
    """The code with R's powers and logic spelt in Python. Python's own uses of those signs stay."""
    code = re.sub(rf"({STRING})|(?<![\w.])as\.factor(?=\()", lambda found: found[1] or "factor", code)
    return _with_logic(_with_powers(code, data), data)


def _tree(code: str) -> ast.expr | None:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        return None


def _column(node: ast.AST, data: pd.DataFrame) -> str | None:
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q" and node.args:
        return getattr(node.args[0], "value", None)
    name = (name_behind(node.id) or node.id) if isinstance(node, ast.Name) else None
    return name if name in data else None


def _reads_data(node: ast.AST, data: pd.DataFrame) -> bool:
    return any(_column(each, data) for each in ast.walk(node))


def _with_powers(code: str, data: pd.DataFrame) -> str:
    def is_number(node: ast.expr) -> bool:
        """Rather than something that may be true or false."""
        if name := _column(node, data):
            return name in data and not pd.DataFrame(data[name]).dropna().isin([0, 1]).all(axis=None)
        is_arithmetic = isinstance(getattr(node, "op", None), ast.Add | ast.Sub | ast.Mult | ast.Div)
        return is_arithmetic or not (_reads_data(node, data) or getattr(node, "value", None) == 1)

    def caret(found: re.Match[str]) -> str:
        # The plus marks this power among any others.
        tree = None if found[1] else _tree(f"{code[: found.start()]}**+{code[found.end() :]}")
        for node in ast.walk(tree) if tree else ():
            match node:
                case ast.BinOp(base, ast.Pow(), ast.UnaryOp(ast.UAdd(), power)):
                    if is_number(base) or is_number(power):
                        return "**"
        return found[0]

    return re.sub(rf"({STRING})|\^", caret, code)


def _with_logic(code: str, data: pd.DataFrame) -> str:
    worded = re.sub(rf"({STRING})|&&?|\|\|?|!(?!=)", lambda found: found[1] or _WORDS[found[0]], code)
    if (tree := _tree(worded)) is None:
        return code
    operands = [each for node in ast.walk(tree) if isinstance(node, ast.BoolOp) for each in node.values]
    # As in `flags & 4 == 4`, which picks out a bit.
    if not all(_reads_data(each, data) for each in operands):
        return code
    as_python = _tree(code)
    if as_python and ast.dump(_Elementwise(tests=False).visit(tree)) == ast.dump(as_python):
        return code
    return ast.unparse(_Elementwise(tests=True).visit(ast.parse(worded.strip(), mode="eval")))


class _Elementwise(ast.NodeTransformer):
    """`and`, `or` and `not` for whole columns. If it `tests`, any number but 0 is true."""

    def __init__(self, *, tests: bool) -> None:
        self._tests = tests

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        joined, *others = (
            ast.Compare(each, [ast.NotEq()], [ast.Constant(0)])
            if self._tests and isinstance(each, ast.Name)
            else self.visit(each)
            for each in node.values
        )
        for each in others:
            joined = ast.BinOp(joined, ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr(), each)
        return joined

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        is_not = isinstance(node.op, ast.Not)
        return ast.Compare(node.operand, [ast.Eq()], [ast.Constant(0)]) if is_not else node

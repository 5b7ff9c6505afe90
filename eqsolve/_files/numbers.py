"""Reading numbers whose decimal mark is not declared.

"1,234.5" and "12,5" can be read only one way. "1,234" and "1.234" cannot: they take their meaning from the
rest of the file, and are refused where it does not settle the matter.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from eqsolve._errors import DataError, warn

_OTHER = {".": ",", ",": "."}


def _pattern(mark: str) -> re.Pattern[str]:
    groups = rf"[1-9]\d{{0,2}}(?P<gap>[{_OTHER[mark]} '’])\d{{3}}(?:(?P=gap)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    return re.compile(rf"[+-]?(?:(?:\d+|{groups}{lakhs})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {mark: _pattern(mark) for mark in _OTHER}
_TO_PYTHON = {mark: str.maketrans(mark, ".", _OTHER[mark] + " '’") for mark in _OTHER}
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NOT_PLAIN = re.compile(r"[^0-9.eE+-]")
_FULL_WIDTH = {code: unicodedata.normalize("NFKC", chr(code)) for code in range(0xFF0B, 0xFF1A)} | {
    0x2212: "-"
}


def parse(token: str, mark: str) -> float:
    """The token's value with this decimal mark, or NaN if it is not a finite number."""
    if not token.isascii():
        token = token.translate(_FULL_WIDTH)
    value = float(token.translate(_TO_PYTHON[mark])) if _PATTERNS[mark].fullmatch(token) else math.nan
    return value if math.isfinite(value) else math.nan


def is_number(token: str) -> bool:
    """Whether the token is a number with either decimal mark."""
    return not (math.isnan(parse(token, ".")) and math.isnan(parse(token, ",")))


def parse_all(tokens: Sequence[str], mark: str) -> np.ndarray:
    """`parse` for a column, quickly where it holds only what programs write."""
    if mark == "." and not _NOT_PLAIN.search("".join(tokens)):
        try:
            values = np.array(tokens, dtype=float)
            return np.where(np.isfinite(values), values, np.nan)
        except ValueError:
            pass
    return np.array([parse(token, mark) for token in tokens], dtype=float)


def _proof(tokens: Sequence[str], mark: str) -> str | None:
    """A token that is a number only with this decimal mark."""
    joined = "".join(tokens)
    if mark not in joined and _OTHER[mark] not in joined:
        return None
    if mark == "," and "," not in joined and not any(token.count(".") > 1 for token in tokens):
        return None
    for token in tokens:
        if not math.isnan(parse(token, mark)) and math.isnan(parse(token, _OTHER[mark])):
            return token
    return None


class NumberStyle:
    """Settles the decimal mark of each column of one file."""

    def __init__(self, declared: str | None, separator: str | None, columns: Sequence[np.ndarray]) -> None:
        self._declared = declared
        self._usual = {",": ".", ";": ","}.get(separator or "")
        self._columns = columns

    @cached_property
    def _proofs(self) -> list[tuple[np.ndarray, str]]:
        """Each mark that some mostly numeric column proves, with that column."""
        proofs = []
        for column in self._columns:
            tokens = [cell.strip() for cell in set(column) if isinstance(cell, str)]
            if 2 * sum(map(is_number, tokens)) >= len(tokens):
                proofs += [(column, mark) for mark in _OTHER if _proof(tokens, mark)]
        return proofs

    def mark(self, column: np.ndarray, tokens: Sequence[str], place: Callable[[str], str]) -> str:
        """The decimal mark of `column`, whose distinct tokens are given. `place` describes where one is."""
        if self._declared:
            return self._declared
        point, comma = _proof(tokens, "."), _proof(tokens, ",")
        if point and comma:
            raise DataError(
                f"Decimal points and decimal commas are mixed: {place(point)}, but {place(comma)}. Correct "
                "the file, or pass text= if the column holds labels."
            )
        if comma and self._usual == ".":
            warn(
                f"Commas were read as decimal marks in a file that commas separate: {place(comma)}. Pass "
                'decimal="," to confirm that, or text= if the column holds labels.'
            )
        proven = "." if point else "," if comma else None
        if proven == "." and "," not in "".join(tokens):
            return "."
        doubtful = [token for token in tokens if _TWO_READINGS.fullmatch(token)]
        # One mistyped "1,5" must not turn a column of "1.234" into thousands: that takes "1.234,5".
        grouped = any(_OTHER[proven] in token and _proof([token], proven) for token in tokens if proven)
        if not doubtful or (proven and (grouped or all(proven in token for token in doubtful))):
            return proven or "."

        elsewhere = {mark for other, mark in self._proofs if other is not column}
        if not elsewhere and not proven and self._usual == "." and "," not in "".join(doubtful):
            return "."
        if len(elsewhere) == 1 and proven in (None, *elsewhere):
            (mark,) = elsewhere
            if self._usual in (None, mark) or all(mark in token for token in doubtful):
                return mark
        raise DataError(
            f"It is unclear whether a mark separates decimals or thousands: {place(doubtful[0])}. Pass "
            'decimal="." if the file writes one and a half as 1.5, or decimal="," if it writes 1,5.'
        )

"""Column names in formulas. No parser ever sees one that is quoted, so a header can never run as code."""

from __future__ import annotations

import re
from keyword import iskeyword

STRING = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_QUOTED = re.compile(rf"{STRING}|`((?:[^`]|``)*)`", re.DOTALL)
_PLACEHOLDER = re.compile(r"_quoted_([0-9a-f]*)_")


def quoted(name: str) -> str:
    """A name as a formula spells it: in backticks if need be, with its own backticks doubled."""
    is_plain = name.isascii() and name.isidentifier() and not iskeyword(name)
    return name if is_plain and not _PLACEHOLDER.search(name) else "`" + name.replace("`", "``") + "`"


def placeholder(name: str) -> str:
    return f"_quoted_{name.encode(errors='surrogatepass').hex()}_"


def name_behind(word: str) -> str | None:
    """The name that a placeholder stands for, or None for any other word."""
    found = _PLACEHOLDER.fullmatch(word)
    return found and bytes.fromhex(found[1]).decode(errors="surrogatepass")


def hidden(text: str) -> str:
    """Replace each quoted name by a placeholder."""
    return _QUOTED.sub(lambda m: m[0] if m[1] is None else placeholder(m[1].replace("``", "`")), text)


def shown(text: str) -> str:
    """Replace each placeholder by its name in backticks."""
    return _PLACEHOLDER.sub(lambda m: "`" + str(name_behind(m[0])).replace("`", "``") + "`", text)

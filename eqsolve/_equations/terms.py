"""The labels that belong to one term of a formula, such as `C(stage)` or `age:sex`."""

import itertools
import re
from collections.abc import Callable, Sequence

from eqsolve._errors import unknown

# A level or a spline's column, in brackets. A level may hold brackets itself, as an interval does.
_FIELD = r"(\[(?:(?!\]:).)*\])?"
_MOST_FACTORS = 5


def labels_in(name: object, labels: Sequence[str]) -> list[str]:
    """The label `name`, or else those of the term `name`, or of `part[term]` in a stack. Perhaps none.

    Failing those, "stage" or "C(stage)" is the categories of that column, however they are coded.
    """
    if name in labels or not isinstance(name, str):
        return [label for label in labels if label == name]
    term = re.sub(r"[\s`]", "", name).replace('"', "'")
    within = re.fullmatch(r"([\w.]+)\[(.*)\]", term)
    for spelt in re.escape, _as_meant:
        patterns = [_pattern(term, spelt)]
        if within:
            patterns.append(rf"{re.escape(within[1])}\[({_pattern(within[2], spelt)})\]")
        if found := [each for each in labels if re.fullmatch("|".join(patterns), re.sub(r"[\s`]", "", each))]:
            return found
    return []


def _as_meant(factor: str) -> str:
    column = re.escape(re.sub(r"^(?:C|factor|as\.factor)\((.*)\)$", r"\1", factor))
    grouped = rf"(?:C|factor)\({column}(?:,(?:(?!\)\[).)*)?\)"
    return f"(?:{re.escape(factor.replace('^', '**'))}|{grouped}|{column}(?=\\[))"


def labels_of(name: object, labels: Sequence[str]) -> list[str]:
    """As `labels_in`, but a name with no label is an error."""
    if not (found := labels_in(name, labels)):
        raise unknown("parameter", name, labels)
    return found


def _pattern(term: str, spelt: Callable[[str], str]) -> str:
    factors, depth = [""], 0
    for character in term:
        depth += (character in "([{") - (character in ")]}")
        if character == ":" and depth == 0:
            factors.append("")
        else:
            factors[-1] += character
    orders = itertools.permutations(factors) if len(factors) <= _MOST_FACTORS else [tuple(factors)]
    return "|".join(":".join(spelt(factor) + _FIELD for factor in order) for order in orders)

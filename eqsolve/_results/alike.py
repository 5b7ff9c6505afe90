"""Whether fits estimate the same things, so that they can be pooled."""

from __future__ import annotations

import re
from collections.abc import Iterator

from eqsolve._data.columns import Categories
from eqsolve._data.origin import same_columns
from eqsolve._errors import DataError, listing, warn
from eqsolve._formulas.design import Design
from eqsolve._results.fit import Fit

_REMEDY = "Fit one estimator, with the same options, to every data set."


def check_alike(fits: list[Fit]) -> None:
    """Refuse fits whose parameters differ in meaning, and warn where they may."""
    first = fits[0]
    for number, fit in enumerate(fits, 1):
        if odd := set(fit.labels) ^ set(first.labels):
            raise DataError(
                f"Fits 1 and {number} differ in the parameters {listing(sorted(odd))}. Fit one estimator to "
                "every data set, and merge any category that some imputations lack."
            )
    if difference := _first_difference(list(map(_meaning, fits))):
        raise DataError(f"{difference}, so their parameters mean different things. {_REMEDY}")
    if difference := _first_difference(list(map(_method, fits))):
        warn(f"{difference}, so they may not estimate the same things. {_REMEDY}")
    for caution in _cautions(fits):
        warn(caution)


def _first_difference(descriptions: list[dict[str, object]]) -> str | None:
    for number, each in enumerate(descriptions, 1):
        for aspect, own in each.items():
            if (first := descriptions[0].get(aspect, own)) != own:
                shown = f" ({first} and {own})" if isinstance(own, str) else ""
                return f"Fits 1 and {number} differ in {aspect}{shown}"
    return None


def _meaning(fit: Fit) -> dict[str, object]:
    """What cannot differ between fits of one quantity."""
    found: dict[str, object] = {}
    if not fit._steps and (scale := fit.effect_scale()):
        found["their scale"] = scale
    for column in fit.derived_columns.values():
        if isinstance(column, Categories):
            aspect = f"the event or the order of the levels of {column.variables[0]!r}"
            found[f"{aspect}, which are {listing(sorted(column.labels), 50)}"] = ", ".join(column.labels)
    return found


def _sorted_terms(terms: re.Match[str]) -> str:
    return " " + " + ".join(sorted(each.strip() for each in terms[0].split("+")))


def _method(fit: Fit) -> dict[str, object]:
    """What can differ harmlessly, as when each imputation has columns of its own."""
    problem = fit._estimate.problem
    read = [source for each in problem.compiler.reads for source in each.sources]
    coded = [each.labels for each in fit.derived_columns.values() if isinstance(each, Categories)]
    return {
        "their estimators": re.sub(r"(?<=~)[^'\"]*", _sorted_terms, repr(fit.estimator)),
        "their functions": [
            getattr(block.function, "__code__", None) for block in problem.plan.structure.blocks
        ],
        "the columns that they read": listing(sorted(map(str, problem.sources.variables(read))), 50),
        "the levels of their categories": coded,
        "their transforms": [getattr(step, "digest", None) for step in fit._steps],
        "the parameters that they hold": listing(fit.fixed, 50) or "none",
        "having weights": problem.sampling.weighted,
    }


def _cautions(fits: list[Fit]) -> Iterator[str]:
    problem = fits[0]._estimate.problem
    if all(fit.params.equals(fits[0].params) for fit in fits):
        yield (
            "The fits all have the same estimates, so pooling adds no variance. Check that each was given "
            "its own imputed data set."
        )
    if any(fit._estimate.problem.dropped.any() for fit in fits):
        yield (
            "A fit dropped rows with gaps, so its data was not wholly imputed. Leave out the original data "
            "if it is among them, and impute every variable of the model."
        )
    if labels := [label for fit in fits for label in fit.interval_source()[0]]:
        yield (
            f"The model does not trust its standard error of {listing(sorted(set(labels)))}, as with a weak "
            "instrument, and Rubin's rules rest on it. The pooled interval may be too short."
        )
    designs = [each for each in problem.plan.derived if isinstance(each, Design)]
    for factor in (factor for design in designs for factor in design._factors if factor.stateful):
        if not all(
            same_columns(problem.data.frame, fit._estimate.problem.data.frame, factor.variables)
            for fit in fits
        ):
            yield (
                f"The term {factor.text!r} learns its knots or statistics from each imputed data set, so its "
                "coefficients, and perhaps the intercept, mean different things in each. Write those values "
                "into the formula."
            )
            return

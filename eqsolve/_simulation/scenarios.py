"""A study's scenarios: their names, their factors as tables show them, their estimators and their truth."""

from __future__ import annotations

import inspect
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from eqsolve._errors import DataError, listing, unknown
from eqsolve._estimators.base import Estimator
from eqsolve._simulation.external import External
from eqsolve._simulation.generators import Scenario

# A larger array is shown only by its type.
_MOST_ENTRIES = 12

Truth: TypeAlias = Mapping[str, ArrayLike]
Scenarios: TypeAlias = Mapping[Any, Scenario] | Sequence[Scenario]
Method: TypeAlias = Estimator | External
Methods: TypeAlias = Mapping[str, Method | Callable[[Any], Method]] | Callable[[Any], Mapping[str, Method]]


def grid(**values: Sequence[object]) -> dict[str, dict[str, Any]]:
    """For `simulate(scenarios=...)`: every combination of some factors' values.

    Args:
        **values: For each argument of the generator, the values to try.

    Returns:
        A dict from a name for each scenario to its arguments.

    >>> import eqsolve as eq
    >>> list(eq.grid(n=[100, 400], slope=[0.5]))
    ['n=100, slope=0.5', 'n=400, slope=0.5']
    """
    return _named([dict(zip(values, chosen, strict=True)) for chosen in itertools.product(*values.values())])


def _named(scenarios: Sequence[Scenario]) -> dict[str, dict[str, Any]]:
    named = {", ".join(f"{name}={value}" for name, value in each.items()): dict(each) for each in scenarios}
    if len(named) < len(scenarios):
        raise DataError("Two scenarios are the same. Remove one, or name them in a dict.")
    return named


def named_scenarios(
    scenarios: Scenarios | None, n: int | Sequence[int] | None
) -> dict[Hashable, dict[str, Any]]:
    if scenarios is None:
        scenarios = {"": {}}
    named = scenarios if isinstance(scenarios, Mapping) else _named(scenarios)
    if not named or not all(isinstance(settings, Mapping) for settings in named.values()):
        raise DataError(
            "`scenarios` must hold dicts of arguments for generate. For all combinations, use "
            "eq.grid(a=[...], b=[...])."
        )
    if not isinstance(n, Iterable):
        return {name: {"n": n, **settings} for name, settings in named.items()}
    if any("n" in settings for settings in named.values()):
        raise DataError("The sample sizes are given twice. Give them in n= or in the scenarios.")
    return {
        f"n={size}, {name}" if name else f"n={size}": {"n": size, **each}
        for size in n
        for name, each in named.items()
    }


def factors_of(scenarios: Mapping[Hashable, Scenario]) -> dict[Hashable, dict[str, Any]]:
    """Each scenario's settings as numbers or short texts. Different values of one factor stay different."""
    levels: dict[tuple[str, str], list[object]] = {}
    for settings in scenarios.values():
        for name, value in settings.items():
            if isinstance(shown := _readable(value), _Name):
                known = levels.setdefault((name, shown), [])
                known += [] if any(value is each for each in known) else [value]

    def numbered(name: str, value: object) -> object:
        if not isinstance(shown := _readable(value), _Name):
            return shown
        known = levels[name, shown]
        position = next(at for at, each in enumerate(known) if each is value)
        return f"{shown} {position + 1}" if len(known) > 1 else str(shown)

    return {
        scenario: {name: numbered(name, value) for name, value in settings.items()}
        for scenario, settings in scenarios.items()
    }


class _Name(str):
    """The name of a function or of an object's type, which others may share."""


def _readable(value: Any) -> object:
    if isinstance(value, str | bool | np.bool_):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(f"{value:.12g}") + 0.0
    if isinstance(shape := getattr(value, "shape", ()), tuple) and math.prod(shape) > _MOST_ENTRIES:
        return _Name(type(value).__name__)
    if isinstance(value, Mapping | pd.Series):
        return "{" + ", ".join(f"{name}: {_readable(each)}" for name, each in value.items()) + "}"
    if isinstance(value, np.ndarray | jax.Array):
        return _readable(value.tolist())
    if isinstance(value, list | tuple):
        return "(" + ", ".join(str(_readable(each)) for each in value) + ")"
    if not (callable(value) or " at 0x" in (text := str(value)) or "\n" in text):
        return text
    name = getattr(getattr(value, "func", value), "__name__", type(value).__name__)
    return _Name("function" if name == "<lambda>" else name)


def shown_name(name: Hashable, settings: Scenario, factors: Mapping[str, Any]) -> Hashable:
    """A name such as `grid` makes, with its values as the factors show them."""
    for factor, value in settings.items():
        name = (
            name.replace(f"{factor}={value}", f"{factor}={factors[factor]}")
            if isinstance(name, str)
            else name
        )
    return name


def estimators_for(given: Methods, scenario: Scenario) -> dict[str, Method]:
    chosen = given(dict(scenario)) if callable(given) else given
    remedy = (
        "`estimators` must be a dict of estimators, not yet fitted, such as {'glm': models.GLM(...)}, or a "
        "function of the scenario that gives one. Wrap a function of the data in eq.External."
    )
    if not isinstance(chosen, Mapping) or not chosen:
        raise DataError(remedy)
    found = {}
    for name, each in chosen.items():
        try:
            found[name] = each(dict(scenario)) if callable(each) else each
        except Exception as error:  # a function of the data fails in any way on a scenario
            raise DataError(f"The function for {name!r} raised {error!r} on a scenario. {remedy}") from error
        if not isinstance(found[name], Estimator | External):
            raise DataError(remedy)
    return found


def reads_data(truth: object) -> bool:
    """Whether it is a function of the scenario and of the replicate's data."""
    if not callable(truth):
        return False
    try:
        inspect.signature(truth).bind(None)
    except TypeError:
        return True
    return False


def true_values(truth: Truth | None, labels: dict[str, tuple[str, ...]]) -> dict[str, float]:
    known = list(dict.fromkeys(label for each in labels.values() for label in each))
    if truth is None:
        return dict.fromkeys(known, np.nan)
    if not isinstance(truth, Mapping | pd.Series):
        raise DataError(f"`truth` must map parameter labels to values. The labels are {listing(known, 20)}.")
    values: dict[str, float] = {}
    for name, value in truth.items():
        values |= {
            f"{name}{list(at) if at else ''}": float(np.asarray(value)[at])
            for at in np.ndindex(np.shape(value))
        }
    for label in values:
        if label not in known:
            raise unknown("parameter in truth", label, known)
    for estimator, own in labels.items():
        if not set(own) & set(values):
            raise DataError(f"`truth` has no parameter of {estimator!r}. Add any of: {listing(own, 20)}.")
    return values

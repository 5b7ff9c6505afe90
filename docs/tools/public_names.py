"""The public classes and functions, for the site's reference and for the tests of their docstrings."""

import inspect

import eqsolve as eq
from eqsolve._estimators.margins import MarginsFit


def by_module():
    return {
        module.__name__: {
            name: item
            for name in sorted(module.__all__, key=str.lower)
            if callable(item := getattr(module, name))
        }
        for module in (eq, eq.models, eq.plots, eq.datasets)
    }


def classes_of_results():
    """By what gives them: the subclasses of `Fit` that add methods for users, and have no public name."""
    models = {f"models.{name}": item for name, item in by_module()["eqsolve.models"].items()}
    found = {name: getattr(item, "fit_class", eq.Fit) for name, item in models.items()} | {
        "margins": MarginsFit
    }
    return {name: each for name, each in found.items() if added_members(each)}


def added_members(result):
    return [name for name, _ in inspect.getmembers(result) if name[0] != "_" and not hasattr(eq.Fit, name)]

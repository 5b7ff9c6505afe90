"""Every public name has a whole docstring, and its example runs."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest
from public_names import by_module, classes_of_results

import eqsolve as eq

# Users get these from the library, and do not construct them.
RECEIVED = (eq.Row, eq.Sample, eq.Theta, eq.Estimator, eq.Solver, eq.SolverResult, eq.HypothesisTest)
RECEIVED += (eq.Bootstrap, eq.Comparison, eq.Pooled, eq.Fits, eq.Simulation, eq.PowerSearch, eq.TableOne)
# The library calls these, on a user's subclass.
HOOKS = {"build", "split_rows", "remedy_for", "notes", "review", "screens", "untested", "interval_source"}
HOOKS |= {"effect_scale", "slope_labels", "outcome_labels", "values", "traced", "relearnt"}
PLUMBING = {"tree_flatten", "tree_unflatten", "decided", "checked", "why_undecided"}


def documented():
    found = {name: item for names in by_module().values() for name, item in names.items()}
    for owner in [*filter(inspect.isclass, found.values()), *classes_of_results().values()]:
        for base in (each for each in owner.__mro__ if each.__module__.startswith("eqsolve")):
            members = {name: each for name, each in vars(base).items() if name[0] != "_"}
            found |= {
                f"{base.__name__}.{name}": getattr(base, name)
                for name, each in members.items()
                if inspect.isroutine(each) or isinstance(each, property)
            }
    return found


ITEMS = documented()


@pytest.mark.parametrize("name", ITEMS)
def test_it_is_whole(name):
    item, own_name = ITEMS[name], name.rpartition(".")[2]
    text = inspect.getdoc(item)
    assert text
    is_class = inspect.isclass(item)
    is_override = own_name in HOOKS and name.partition(".")[0] not in eq.__all__
    if not callable(item) or own_name in PLUMBING or is_override:
        return
    if is_class and (item in RECEIVED or issubclass(item, (eq.Fit, Exception))):
        return
    text += (is_class and item.__init__.__doc__) or ""
    arguments = [
        each for each in inspect.signature(item).parameters if each not in ("self", "args", "kwargs")
    ]
    described = (
        " ".join(re.findall(r"^ +([\w*, ]+):", text, re.M)).replace(",", " ").replace("*", " ").split()
    )
    assert [each for each in arguments if each not in described] == []
    assert is_class or "Returns:" in text or inspect.signature(item).return_annotation in (None, "None")
    assert ">>>" in text or own_name in HOOKS or name.startswith("LogDensity.")


@pytest.mark.filterwarnings("ignore:.*rests on few:eqsolve.EqsolveWarning")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name == "reproduce"))
        for name, item in ITEMS.items()
        if ">>>" in (item.__doc__ or "")
    ],
)
def test_its_example_runs(name):
    example = doctest.DocTestParser().get_doctest(ITEMS[name].__doc__, {}, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert result.attempted and not result.failed

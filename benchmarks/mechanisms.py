"""Prints the times of docs/architecture.md: a job with each mechanism for speed, and without it.

A mechanism is switched off by replacing one private name, in a process of its own.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pkgutil import resolve_name

import numpy as np

from benchmarks import counts_and_probits, logistic, options, scaling, two_phase
from benchmarks.harness import Contender, Ready, Run, Workload, measure


def two_phase_fit():
    import eqsolve as eq

    model = eq.models.TwoPhase(
        eq.models.GLM("relapse ~ unfavorable + C(stage)", "binomial"), ["local_unfavorable"]
    )
    return Ready(lambda count: model.fit(eq.datasets.wilms()))


def demo():
    folder, arguments = tempfile.TemporaryDirectory(), [sys.executable, "-m", "eqsolve", "demo"]

    def run(count):
        cache = os.environ.get("CACHE_OF_DEMO", folder.name)
        subprocess.run(arguments, env=os.environ | {"EQSOLVE_CACHE": cache}, capture_output=True, check=True)

    return Ready(run)


def always(value):
    return lambda old: lambda *arguments: value


def unchanged(old):
    return lambda first, *others: first


def with_argument(at, value):
    return lambda old: lambda *arguments: old(*arguments[:at], value, *arguments[at + 1 :])


WIDE = "Fit with 103 parameters", partial(options.wide, True), 1
NPML = "`npml` with 200 strata", partial(scaling.many_strata, "npml", 200), 1
LOGISTIC = "Logistic bootstrap", partial(logistic.eqsolve_bootstrap, 2000, 5), 10_000
LARGE = "Bootstrap with n=20,000", partial(logistic.eqsolve_bootstrap, 20_000, 20), 4000
# Each has its job, and by name what switches it off.
MECHANISMS = {
    "Interpreter": (("First `TwoPhase` fit", two_phase_fit, 1), {"_jax.functions:_PATIENCE": lambda old: 0}),
    "Disk cache": (("`eqsolve demo`, repeated", demo, 1), {}),
    "Summation": (WIDE, {"_jax.summation:is_plain": always(True)}),
    "Special functions": (
        ("Probit bootstrap", partial(counts_and_probits.eqsolve_bootstrap, "Probit", 2000, 5), 10_000),
        {"_jax.rewriting:_faster": unchanged},
    ),
    "Thin products": (
        ("wang2002 simulation", partial(two_phase.eqsolve_table_1, 500), 2000),
        {"_jax.functions:with_thin_products_fused": unchanged},
    ),
    "θ'x for x'θ": (LARGE, {"_jax.rewriting:_parameters_first": unchanged}),
    "Single precision": (LARGE, {"_resampling.refitter:is_plain": always(True)}),
    "Regrouping": (LOGISTIC, {"_solve.broyden:_advanced": with_argument(5, 0)}),
    "Hoisting": (NPML, {"_jax.hoisting:is_plain": always(True)}),
    "A few directions at a time": (
        NPML,
        {f"_equations.directions:{name}": with_argument(2, sys.maxsize) for name in ("forward", "backward")},
    ),
    "Approach": (WIDE, {"_solve.stages:approach": always(None)}),
    "Slabs": (
        ("Fit with n=1,000,000", partial(logistic.eqsolve_fit, 1_000_000, 20), 1),
        {"_solve.system:_SLAB_ROWS": lambda old: sys.maxsize},
    ),
}


def without(mechanism):
    (_, prepare, _), replacements = MECHANISMS[mechanism]
    os.environ["CACHE_OF_DEMO"] = "off"
    for path, replaced in replacements.items():
        module, name = f"eqsolve.{path}".split(":")
        setattr(resolve_name(module), name, replaced(resolve_name(f"{module}:{name}")))
    return prepare()


def row(mechanism):
    title, prepare, count = MECHANISMS[mechanism][0]
    run = Run.FIRST if title.startswith("First") else Run.REPEAT
    both = [Contender("with", prepare, count), Contender("without", partial(without, mechanism), count)]
    timings, _ = measure(Workload(title, {}, both, runs=(run,), tolerance=1e-5), rounds=5)
    on, off = (np.median(each.seconds(run)) for each in timings)
    return f"| {mechanism} | {title} | {on:.2f} | {off:.2f} |"


if __name__ == "__main__":
    os.environ["EQSOLVE_CACHE"] = "off"
    print("| Mechanism | Job | With | Without |\n|---|---|--:|--:|")
    for each in sys.argv[1:] or MECHANISMS:
        print(row(each), flush=True)

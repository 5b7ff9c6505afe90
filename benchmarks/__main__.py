"""Prints the tables of docs/performance.md."""

import argparse
import compileall
import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks import (
    counts_and_probits,
    cox,
    intervals,
    logistic,
    many_fits,
    missing_data,
    options,
    pairs,
    raking,
    scaling,
    surveys,
    table,
    two_phase,
    whole_jobs,
)
from benchmarks.harness import measure

MODULES = (
    *(whole_jobs, logistic, many_fits, counts_and_probits, cox, two_phase),
    *(raking, missing_data, surveys, pairs, options, intervals),
)
WORKLOADS = {name: workload for module in MODULES for name, workload in module.WORKLOADS.items()}
GROWN = ["bootstrap", "bootstrap-large", "small-fit", "wilms", "simulation", "pairs", "strata", "parameters"]


def device():
    """Asked of another process, so that this one holds none of a GPU's memory."""
    code = "import jax; print(len(each := jax.local_devices()), '×', each[0].device_kind)"
    return subprocess.check_output([sys.executable, "-c", code], text=True).strip()


def report(names, rounds):
    print(table.HEADER)
    notes, gaps = [], []
    for name in names:
        workload = WORKLOADS[name]
        if len(workload.contenders) < 2:
            notes.append(f"Left out {name}, which needs Rscript.")
            continue
        timings, gap = measure(workload, rounds)
        gaps += [] if gap is None else [gap]
        print(*table.rows(workload, timings), sep="\n", flush=True)
    if gaps:
        notes.append(f"Answers agree to {max(gaps):.0e}.")
    print("", *notes, sep="\n")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"any of {', '.join(WORKLOADS)}; with --scaling, of {', '.join(GROWN)}"
    )
    parser.add_argument("--rounds", type=int, default=3, help="timed runs of each contender")
    parser.add_argument("--scaling", action="store_true", help="run eqsolve alone, at ten times each size")
    arguments = parser.parse_args()
    known = GROWN if arguments.scaling else list(WORKLOADS)
    if unknown := set(arguments.names) - set(known):
        parser.error(f"unknown workload {unknown.pop()!r}; choose from {', '.join(known)}")
    # A disk cache would hide compilation from first runs, and several processes may share a GPU.
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ |= {"EQSOLVE_CACHE": "off", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    # As installing would have.
    for folder in "eqsolve", "models":
        compileall.compile_dir(Path(__file__).parent.parent / folder, quiet=1)
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "numpy", "statsmodels", "delicatessen")
    )
    print(
        f"Device: {device()}. "
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {packages}\n"
    )
    if arguments.scaling:
        for line in scaling.rows(WORKLOADS, arguments.names or known):
            print(line, flush=True)
    else:
        report(arguments.names or known, arguments.rounds)


if __name__ == "__main__":
    main()

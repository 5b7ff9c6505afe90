"""Prints the tables of docs/performance.md."""

import argparse
import os
import platform
from importlib.metadata import version

import numpy as np

from benchmarks import logistic, pairs, scaling, two_phase
from benchmarks.harness import measure

WORKLOADS = logistic.WORKLOADS | two_phase.WORKLOADS | pairs.WORKLOADS


def duration(seconds):
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def ratio(value):
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}" if value >= 10 else f"{value:.2g}"


def report(workload, rounds):
    timings, gap = measure(workload, rounds)
    each = [np.array(timing.cold if workload.cold else timing.warm) / timing.count for timing in timings]
    ours, compiling = each[0], np.median(timings[0].cold) - np.median(timings[0].warm)
    print(f"\n### {workload.title}\n")
    print(
        "| | Each | eqsolve is faster by | Target | Breaks even at | Peak memory |\n|---|---|---|---|---|---|"
    )
    limit = workload.memory_target
    verdict = f" (under {limit} GB: {'met' if timings[0].memory < limit else '**missed**'})" if limit else ""
    print(f"| eqsolve | {duration(np.median(ours))} | | | | {timings[0].memory:.2f} GB{verdict} |")
    for contender, timing, theirs in zip(workload.contenders[1:], timings[1:], each[1:], strict=True):
        ratios, target = np.resize(theirs, len(ours)) / ours, contender.target
        saved = np.median(theirs) - np.median(ours)
        cells = [
            contender.name,
            duration(np.median(theirs)),
            f"**{ratio(np.median(ratios))}×** ({ratio(ratios.min())} to {ratio(ratios.max())})",
            f"{ratio(target)}×: {'met' if np.median(ratios) >= target else '**missed**'}" if target else "",
            "" if timing.count == 1 else f"{np.ceil(compiling / saved):,.0f}" if saved > 0 else "never",
            f"{timing.memory:.2f} GB",
        ]
        print(f"| {' | '.join(cells)} |")
    cold, warm = (duration(np.median(times)) for times in (timings[0].cold, timings[0].warm))
    whole = f"eqsolve's whole run: {cold} cold, {warm} warm."
    if workload.size:
        whole += f" Answers agree to {gap:.0e}."
    print(f"\n{whole}", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    extra = ["strata", "parameters"]
    parser.add_argument(
        "names", nargs="*", help=f"any of {', '.join(WORKLOADS)}; with --scaling also {', '.join(extra)}"
    )
    parser.add_argument("--rounds", type=int, default=5, help="timed runs of each contender")
    parser.add_argument("--scaling", action="store_true", help="run eqsolve alone, at ten times each size")
    arguments = parser.parse_args()
    known = [*WORKLOADS, *extra] if arguments.scaling else list(WORKLOADS)
    if unknown := set(arguments.names) - set(known):
        parser.error(f"unknown workload {unknown.pop()!r}; choose from {', '.join(known)}")
    # A disk cache would hide compilation from the cold times.
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "numpy", "statsmodels", "delicatessen")
    )
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {packages}")
    if arguments.scaling:
        for line in scaling.rows(WORKLOADS, arguments.names or known):
            print(line, flush=True)
    else:
        for name in arguments.names or known:
            report(WORKLOADS[name], arguments.rounds)


if __name__ == "__main__":
    main()

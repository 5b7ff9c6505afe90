"""A workload's lines in the table of docs/performance.md."""

import numpy as np

from benchmarks.harness import Run

HEADER = (
    "| Work | eqsolve | Peer | Its time | Ratio (range) | Target | Breaks even at | Peak GB, ours and its |\n"
    "|---|---|---|---|---|---|---|---|"
)


def duration(seconds):
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def ratio(value):
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"


def verdict(target, is_met):
    return f"{target}: {'met' if is_met else '**missed**'}"


def rows(workload, timings):
    for run in workload.runs:
        title = workload.title + (f"; {run.value}" if Run.FIRST in workload.runs else "")
        own = duration(np.median(timings[0].seconds(run)) / timings[0].count)
        for contender, timing in zip(workload.contenders[1:], timings[1:], strict=True):
            cells = [title, own, contender.name, *_comparison(workload, contender, timings[0], timing, run)]
            yield f"| {' | '.join(cells)} |"
            title = own = ""


def _comparison(workload, contender, ours, theirs, run):
    own, peer = (timing.seconds(run) / timing.count for timing in (ours, theirs))
    ratios = np.resize(peer, len(own)) / own
    ratios = 1 / ratios if contender.limit else ratios
    middle, targets = np.median(ratios), []
    if contender.limit:
        targets.append(verdict(f"under {contender.limit:g}", middle < contender.limit))
    elif target := contender.first_target if run is Run.FIRST else contender.target:
        targets.append(verdict(f"{ratio(target)}×", middle >= target))
    is_first_peer = contender is workload.contenders[1]
    if workload.memory_target and is_first_peer:
        targets.append(verdict(f"under {workload.memory_target} GB", ours.memory < workload.memory_target))
    if workload.compilation_target is not None and run is Run.REPEAT:
        most = max(each.compilations for each in ours.runs[run])
        targets.append(
            verdict(f"{workload.compilation_target} compilations", most <= workload.compilation_target)
        )
    even = ""
    if theirs.count > 1 and not (contender.limit or contender.released):
        compiling = np.median(ours.seconds(Run.FIRST)) - np.median(ours.seconds(Run.REPEAT))
        saved = np.median(peer) - np.median(own)
        even = f"{np.ceil(max(compiling, 0) / saved):,.0f}" if saved > 0 else "never"
    headline = f"costs **{ratio(middle)}** times" if contender.limit else f"**{ratio(middle)}×**"
    return [
        duration(np.median(peer)),
        f"{headline} ({ratio(ratios.min())} to {ratio(ratios.max())})",
        "; ".join(targets),
        even,
        f"{ours.memory:.2f}, {theirs.memory:.2f}",
    ]

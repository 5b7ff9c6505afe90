"""A workload's lines in the table of docs/performance.md."""

import numpy as np

from benchmarks.harness import Run

HEADER = (
    "| Work | eqsolve | Peer | Its time | Ratio (range) | Breaks even at | Peak GB, ours and its |\n"
    "|---|---|---|---|---|---|---|"
)


def duration(seconds):
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def ratio(value):
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"


def rows(workload, timings):
    for run in workload.runs:
        title = workload.title + (f"; {run.value}" if Run.FIRST in workload.runs else "")
        own = duration(np.median(timings[0].seconds(run)) / timings[0].count)
        for contender, timing in zip(workload.contenders[1:], timings[1:], strict=True):
            cells = [title, own, contender.name, *_comparison(contender, timings[0], timing, run)]
            yield f"| {' | '.join(cells)} |"
            title = own = ""


def _comparison(contender, ours, theirs, run):
    own, peer = (timing.seconds(run) / timing.count for timing in (ours, theirs))
    ratios = np.resize(peer, len(own)) / own
    ratios = 1 / ratios if contender.is_baseline else ratios
    middle = np.median(ratios)
    even = ""
    if theirs.count > 1 and not contender.is_baseline and ours.runs[Run.REPEAT]:
        compiling = np.median(ours.seconds(Run.FIRST)) - np.median(ours.seconds(Run.REPEAT))
        saved = np.median(peer) - np.median(own)
        even = f"{np.ceil(max(compiling, 0) / saved):,.0f}" if saved > 0 else "never"
    headline = f"costs **{ratio(middle)}** times" if contender.is_baseline else f"**{ratio(middle)}×**"
    return [
        duration(np.median(peer)),
        f"{headline} ({ratio(ratios.min())} to {ratio(ratios.max())})",
        even,
        f"{ours.memory:.2f}, {theirs.memory:.2f}",
    ]

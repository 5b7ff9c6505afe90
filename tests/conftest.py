import gc
import json
import os
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent
SHARED_DATA = ROOT.parent / "shared" / "data"
WORKERS_PEAKS = []

# Set before JAX is imported; subprocesses inherit the compilation cache.
os.environ.setdefault("EQSOLVE_CACHE", str(ROOT / ".cache"))
# Compilation is much of the suite's time. `make test-optimised` runs some tests as users do.
# XLA ends the process, with no Python error, on a flag that it does not know.
XLA_FLAGS = (
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1"
)
if version("jaxlib").startswith("0.10."):
    XLA_FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", XLA_FLAGS)
# Two test processes share the cores, where idle BLAS threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Tracing makes millions of objects, few of which are garbage.
gc.set_threshold(100_000)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that take longest")
    parser.addoption("--exhaustive", action="store_true", help="run every test, which takes most of an hour")
    parser.addoption("--part", default="1/1", help="run one share of the tests, such as 2/3")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Tests that share programs go to one worker: those of a file, or of one estimator's properties."""
    part, parts = map(int, config.getoption("part").split("/"))
    left_out = (
        [] if config.getoption("exhaustive") else ["exhaustive", *["slow"] * (not config.getoption("slow"))]
    )
    numbers, chosen = {}, []
    for item in items:
        group = item.path.stem
        if group == "test_properties" and hasattr(item, "callspec"):
            group += "".join(filter(str.isalnum, item.callspec.params.get("name", "")))
            if item.module.is_slow(item.function, **item.callspec.params):
                item.add_marker(pytest.mark.slow)
            if item.module.is_exhaustive(item.function, **item.callspec.params):
                item.add_marker(pytest.mark.exhaustive)
        item.add_marker(pytest.mark.xdist_group(group))
        is_in_part = numbers.setdefault(group, len(numbers)) % parts == part - 1
        chosen.append(is_in_part and not any(map(item.get_closest_marker, left_out)))
    config.hook.pytest_deselected(items=[item for item, runs in zip(items, chosen, strict=True) if not runs])
    items[:] = [item for item, runs in zip(items, chosen, strict=True) if runs]


def pytest_sessionfinish(session):
    # A worker that searched all of JAX's objects for garbage would be killed before it could exit.
    gc.freeze()
    getattr(session.config, "workeroutput", {})["peak"] = peak_gigabytes()


def peak_gigabytes():
    if sys.platform == "win32":
        return np.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    WORKERS_PEAKS.append(getattr(node, "workeroutput", {}).get("peak", np.nan))


def pytest_terminal_summary(terminalreporter):
    peaks = [peak_gigabytes(), *WORKERS_PEAKS]
    by_process = " + ".join(f"{each:.1f}" for each in peaks)
    terminalreporter.write_line(f"Peak memory of the test processes: {by_process} = {sum(peaks):.1f} GB")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def r_reference():
    """Results from R's osDesign, survey, survival, sandwich and MASS; the file names the versions."""
    return json.loads((ROOT / "tests" / "r_reference.json").read_text())


@pytest.fixture(scope="session")
def r_remedies():
    """Results from R's clubSandwich, brglm2 and sandwich."""
    return json.loads((ROOT / "tests" / "_inference" / "r_remedies.json").read_text())


@pytest.fixture(scope="session")
def r_tables():
    """Means, totals, margins, tests and calibrations from R's survey."""
    return json.loads((ROOT / "tests" / "_tables" / "r_tables.json").read_text())


@pytest.fixture(scope="session")
def shared_csv():
    """Reads a data set that the project may not redistribute, or skips the test."""

    def read(name):
        if not (SHARED_DATA / name).exists():
            pytest.skip(f"{name} is not redistributed with the project and was not found")
        return pd.read_csv(SHARED_DATA / name)

    return read

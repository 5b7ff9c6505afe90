"""The library works inside other people's programs: forked, threaded, or on a Windows console."""

import ast
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import ROOT, mean_of

import eqsolve as eq

FORKED = """
import multiprocessing, numpy as np, eqsolve as eq
def one(replicates):
    fit = eq.models.GLM("y ~ x", "binomial").fit({"x": np.sin(range(500)), "y": np.arange(500) % 2})
    return replicates and fit.bootstrap(replicates, seed=1).bse["x"]
one(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.map_async(one, [200]).get(60)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_pool_is_told_to_spawn():
    done = subprocess.run([sys.executable, "-c", FORKED], capture_output=True, text=True, timeout=120)
    assert 'get_context("spawn")' in done.stderr.splitlines()[-1]


def test_threads_leave_no_warning_filter_behind():
    def generate(rng, n):
        x = rng.normal(size=n)
        return {
            "x": x,
            "g": rng.choice(["a", "b"], n),
            "y": np.where(rng.random(n) < 0.1, np.nan, x + rng.normal(size=n)),
        }

    model = eq.models.GLM("y ~ scale(x) + C(g)").using(missing="drop")

    def work(seed):
        eq.read_table(ROOT / "tests" / "data" / "from_openxlsx.xlsx")
        model.fit(generate(np.random.default_rng(seed), 300))
        eq.simulate(generate, {"m": model}, None, n=300, replicates=8, seed=seed, chunk_size=4)

    work(0)  # Imports add filters of their own.
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(work, range(12)))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


def test_every_message_prints_in_a_windows_code_page():
    unprintable = []
    for path in [*(ROOT / "eqsolve").rglob("*.py"), *(ROOT / "models").rglob("*.py")]:
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
        texts = [n.value for n in nodes if isinstance(n, ast.Constant) and id(n) not in docstrings]
        # The readers of files and the exports name the characters that they accept or escape.
        if "_files" not in path.parts and path.name != "export.py":
            unprintable += [
                (path.name, text)
                for text in texts
                if isinstance(text, str)
                and len(text) > 1
                and text.encode("cp1252", "replace").decode("cp1252") != text
            ]
    assert unprintable == []


def test_a_workbook_written_by_openxlsx():
    # R: openxlsx::write.xlsx(data.frame(y = c(1, 3, 2), x = 1:3), path)
    found = eq.read_table(ROOT / "tests" / "data" / "from_openxlsx.xlsx")
    assert found.to_dict("list") == {"y": [1, 3, 2], "x": [1, 2, 3]}


def test_a_checkpoint_that_cannot_be_written(tmp_path, monkeypatch, rng):
    fit, path = mean_of("y").fit({"y": rng.normal(size=100)}), tmp_path / "run.npz"
    fit.bootstrap(8, seed=1, checkpoint=path)
    for bad in tmp_path, tmp_path / "absent" / "run.npz", path / "run.npz", tmp_path / ("long" * 99):
        with pytest.raises(eq.DataError, match="cannot be written"):
            fit.bootstrap(8, seed=1, checkpoint=bad)

    def full(_):
        raise OSError(28, "No space left on device")

    stored = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(eq.DataError, match="cannot be written: No space"):
        fit.bootstrap(16, seed=1, checkpoint=path)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [stored]

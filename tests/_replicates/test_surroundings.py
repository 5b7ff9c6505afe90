"""Logs, devices, compiler options and the limits of a batch system."""

import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from support import mean_of

from eqsolve import _machine
from eqsolve._cli import main


@pytest.fixture
def fit():
    return mean_of("y").fit({"y": np.arange(20.0)})


def test_progress_in_a_log_is_a_few_plain_lines(fit, monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    fit.bootstrap(2000, seed=1, chunk_size=4, progress=True)
    lines = log.getvalue().split("\n")[:-1]
    assert 1 <= len(lines) <= 11 and all(line.isprintable() for line in lines)
    assert lines[-1].startswith("bootstrap: 2,000 of 2,000")


@pytest.mark.slow
def test_progress_at_a_terminal_is_a_bar(fit, monkeypatch):
    monkeypatch.setattr(
        sys, "stderr", screen := type("Screen", (io.StringIO,), {"isatty": lambda self: True})()
    )
    fit.bootstrap(100, seed=1, progress=True)
    assert "\r" in screen.getvalue()


@pytest.mark.parametrize("closed", [False, True])
def test_no_standard_error_is_no_crash(fit, monkeypatch, capsys, tmp_path, closed):
    (stream := io.StringIO()).close()
    (path := tmp_path / "data.csv").write_text("y\n1\n2\n4\n")
    monkeypatch.setattr(sys, "stderr", stream if closed else None)
    assert len(fit.bootstrap(100, seed=1, progress=True).draws) == 100
    assert main(["describe", str(path), "--format", "csv"]) == 0
    assert capsys.readouterr().out.startswith("missing,count")


@pytest.mark.slow
def test_the_default_device_is_respected():
    script = """
import json, jax, numpy as np, eqsolve as eq
from eqsolve._jax.functions import Function
used, call = set(), Function.__call__
def spy(self, *values):
    result = call(self, *values)
    used.update(device.id for leaf in jax.tree.leaves(result) for device in leaf.devices())
    return result
Function.__call__ = spy
mean = eq.Equations(lambda theta, row: row["y"] - theta, 0.0)
def generate(key, n):
    return {"y": jax.random.normal(key, (n,))}
with jax.default_device(jax.devices()[1]):
    mean.fit({"y": np.arange(20.0)}).bootstrap(64, seed=1, chunk_size=4)
    eq.simulate(generate, {"m": mean}, None, n=9, replicates=64, chunk_size=4)
print(json.dumps(sorted(used)))
"""
    environment = {**os.environ, "XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    output = subprocess.run([sys.executable, "-c", script], env=environment, check=True, capture_output=True)
    assert json.loads(output.stdout) == [1]


SYSTEMS = {
    "Slurm on cgroup v2": {
        "proc/self/cgroup": "0::/slurm/job_7/step_0",
        "proc/self/mountinfo": "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw",
        "sys/fs/cgroup/slurm/job_7/memory.max": "1000000",
        "sys/fs/cgroup/slurm/job_7/cpu.max": "250000 100000",
        "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max",
        "sys/fs/cgroup/slurm/job_7/step_0/cpu.max": "max 100000",
        "sys/fs/cgroup/slurm/job_8/memory.max": "5",
    },
    "Slurm on cgroup v1": {
        "proc/self/cgroup": "5:cpu,cpuacct:/slurm/job_7\n4:memory:/slurm/uid_1/job_7",
        "proc/self/mountinfo": "31 23 0:27 / /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
        "32 23 0:28 / /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712",
        "sys/fs/cgroup/memory/slurm/uid_1/job_7/memory.limit_in_bytes": "1000000",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "-1",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000",
        "sys/fs/cgroup/cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": "300000",
        "sys/fs/cgroup/cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": "100000",
    },
    "a container that sees only its own group": {
        "proc/self/cgroup": "0::/docker/abc",
        "proc/self/mountinfo": "30 23 0:26 /docker/abc /sys/fs/cgroup ro - cgroup2 cgroup2 rw",
        "sys/fs/cgroup/memory.max": "1000000",
        "sys/fs/cgroup/cpu.max": "300000 100000",
    },
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_limits_follow_control_groups(system, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert _machine.core_count(tmp_path / "none") == 64 and _machine.memory_limit(tmp_path / "none") > 1e8
    for name, text in SYSTEMS[system].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert (_machine.memory_limit(tmp_path), _machine.core_count(tmp_path)) == (1e6, 3)


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_compiled_code_is_let_go_before_the_process_runs_out_of_mappings():
    script = """
import numpy as np
import eqsolve as eq
from eqsolve._jax import functions
from eqsolve._machine import share_of_mappings_used as used

def fit(rows):
    return eq.Equations(lambda theta, row: row["y"] - theta, 0.0).fit({"y": np.arange(rows)}).params.iloc[0]

functions._PATIENCE = 0
fit(10)
before = used()
for rows in 100, 300, 1000, 3000:
    fit(rows)
grown = used()
functions._MOST_MAPPINGS = (before + grown) / 2
fit(30)
assert used() < functions._MOST_MAPPINGS < grown
assert np.isclose(fit(100), 49.5)
"""
    subprocess.run([sys.executable, "-c", script], check=True)

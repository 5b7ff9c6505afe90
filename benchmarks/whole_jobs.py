"""Processes from start to exit, imports included. A first run has an empty cache, which a repeat reuses."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import release
from benchmarks.harness import Contender, Ready, Run, Workload
from benchmarks.logistic import make_data

SCRIPTS = Path(__file__).with_name("scripts")


def command(*arguments, checked=False):
    """If `checked`, it reads data.txt and prints the estimates on its last line."""
    folder, printed = tempfile.TemporaryDirectory(), []
    np.savetxt(Path(folder.name, "data.txt"), np.column_stack(make_data(2000, 5)))
    environment = {name: value for name, value in os.environ.items() if name != "EQSOLVE_CACHE"}
    environment["XDG_CACHE_HOME"] = os.path.join(folder.name, "cache")
    if sys.path[0] == release.folder():
        environment["PYTHONPATH"] = sys.path[0]

    def run(count):
        done = subprocess.run(arguments, capture_output=True, text=True, env=environment, cwd=folder.name)
        if done.returncode:
            raise RuntimeError(f"{arguments} failed:\n{done.stderr}")
        printed[:] = done.stdout.splitlines()[-1].split()

    return Ready(run, (lambda shared: [float(word) for word in printed]) if checked else None)


def script(name, interpreter=sys.executable):
    return partial(command, interpreter, SCRIPTS / name, checked=True)


def beside_the_release(title, *arguments, **targets):
    prepare = partial(command, sys.executable, "-m", "eqsolve", *arguments)
    contenders = [
        Contender("eqsolve", prepare, 1),
        Contender("first release", prepare, 1, released=True, **targets),
    ]
    return Workload(title, {}, contenders, runs=tuple(Run))


WORKLOADS = {
    "script": Workload(
        "Script: logistic, n=2,000, p=5, 2,000 resamples",
        {},
        [
            Contender("eqsolve", script("with_eqsolve.py"), 1),
            Contender("statsmodels loop", script("with_statsmodels.py"), 1, first_target=2, target=3),
            *(
                [Contender("R boot, glm.fit", script("with_boot.R", "Rscript"), 1)]
                if shutil.which("Rscript")
                else []
            ),
            Contender("first release", script("with_eqsolve.py"), 1, released=True),
        ],
        runs=tuple(Run),
    ),
    "reproduce": beside_the_release(
        "`eqsolve reproduce wang2002 --table 1`",
        "reproduce",
        "wang2002",
        "--table",
        "1",
        first_target=2,
        target=4,
    ),
    "demo": beside_the_release("`eqsolve demo`", "demo", target=2),
}

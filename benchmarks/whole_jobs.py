"""Processes from start to exit, imports included. A first run has an empty cache, which a repeat reuses."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import Contender, Ready, Run, Workload
from benchmarks.logistic import make_data

SCRIPTS = Path(__file__).with_name("scripts")


def command(*arguments):
    """It reads data.txt and prints the estimates on its last line."""
    folder, printed = tempfile.TemporaryDirectory(), []
    np.savetxt(Path(folder.name, "data.txt"), np.column_stack(make_data(2000, 5)))
    environment = {name: value for name, value in os.environ.items() if name != "EQSOLVE_CACHE"}
    environment["XDG_CACHE_HOME"] = os.path.join(folder.name, "cache")

    def run(count):
        done = subprocess.run(arguments, capture_output=True, text=True, env=environment, cwd=folder.name)
        if done.returncode:
            raise RuntimeError(f"{arguments} failed:\n{done.stderr}")
        printed[:] = done.stdout.splitlines()[-1].split()

    return Ready(run, lambda shared: [float(word) for word in printed])


def script(name, interpreter=sys.executable):
    return partial(command, interpreter, SCRIPTS / name)


WORKLOADS = {
    "script": Workload(
        "Script: logistic, n=2,000, p=5, 2,000 resamples",
        {},
        [
            Contender("eqsolve", script("with_eqsolve.py"), 1),
            Contender("statsmodels loop", script("with_statsmodels.py"), 1),
            *(
                [Contender("R boot, glm.fit", script("with_boot.R", "Rscript"), 1)]
                if shutil.which("Rscript")
                else []
            ),
        ],
        runs=tuple(Run),
    ),
}

"""The Dask cluster that `--dask` names."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from eqsolve._errors import DataError, require
from eqsolve._jax.runtime import platform, usable_devices
from eqsolve._machine import core_count

if TYPE_CHECKING:
    from distributed import Client


@contextmanager
def dask_client(scheduler: str | None) -> Iterator[Client | None]:
    if scheduler is None:
        yield None
        return
    distributed = require("distributed", extra="dask", purpose="--dask")
    with ExitStack() as stack:
        if scheduler == "local":
            # Otherwise each process would take three quarters of a GPU's memory at once.
            os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
            # One worker keeps every accelerator busy, and its chunks are sized for all of their memory.
            on_cpu = platform() == "cpu"
            cluster = distributed.LocalCluster(
                n_workers=core_count() if on_cpu else 1,
                threads_per_worker=1 if on_cpu else 2 * len(usable_devices()),
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                silence_logs=logging.ERROR,
            )
            where = {"address": stack.enter_context(cluster)}
        elif os.path.isfile(scheduler):
            where = {"scheduler_file": scheduler}
        elif ":" in scheduler:
            where = {"address": scheduler}
        else:
            raise DataError(
                f"--dask {scheduler!r} is neither a scheduler's file nor an address such as tcp://host:8786. "
                "For this machine's cores, give --dask local."
            )
        yield stack.enter_context(distributed.Client(**where))

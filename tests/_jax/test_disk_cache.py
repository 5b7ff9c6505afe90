import os
import stat
import subprocess
import sys

import jax
import numpy as np
import pytest

from eqsolve._jax import disk_cache
from eqsolve._jax.functions import Function
from eqsolve._jax.runtime import Workload

SCRIPT = """
import jax, numpy as np, eqsolve as eq
compiled = []
def listener(event, *_, **__):
    compiled.append("backend_compile" in event)
jax.monitoring.register_event_duration_secs_listener(listener)
fit = eq.Equations(lambda theta, row: row["y"] - theta, 0.0).fit({"y": np.sqrt(np.arange(50))})
print(fit.bootstrap(20, seed=1).bse.iloc[0], sum(compiled))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("EQSOLVE_CACHE", str(tmp_path))
    return tmp_path / "programs"


@pytest.fixture
def compiles(monkeypatch):
    calls, compile_it = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *each: calls.append(1) or compile_it(*each))
    return calls


def lookup(table):
    return float(Function(lambda x: (x * table).sum(), Workload.BATCH)(np.float32(1)))


def start(**environment):
    inherited = {name: value for name, value in os.environ.items() if name != "EQSOLVE_CACHE"}
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT], env=inherited | environment, stdout=subprocess.PIPE
    )


@pytest.mark.slow
def test_processes_share_the_default_folder(tmp_path):
    home = dict.fromkeys(["XDG_CACHE_HOME", "LOCALAPPDATA"], str(tmp_path))
    together = [process.communicate()[0].split() for process in [start(**home), start(**home)]]
    error, compilations = start(**home).communicate()[0].split()
    assert {each[0] for each in together} == {error}
    assert max(int(each[1]) for each in together) > 0 == int(compilations)
    (entry,) = (tmp_path / "eqsolve" / "programs").iterdir()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (entry.parent, entry)] == [0o700, 0o600]


def test_one_changed_number_is_another_program(folder, compiles):
    table = np.ones(50_000, np.float32)
    assert (lookup(table), lookup(table.copy()), len(compiles)) == (50_000, 50_000, 1)
    table[31_415] = 2
    assert (lookup(table), len(compiles)) == (50_001, 2)


def test_another_processor_gets_its_own_code(folder, compiles, monkeypatch):
    lookup(2.0)
    monkeypatch.setattr(disk_cache, "_host", lambda: ("another",))
    assert (lookup(2.0), len(compiles)) == (2, 2)


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-9] + bytes(9)])
def test_a_damaged_entry_is_replaced(folder, compiles, damage):
    lookup(2.0)
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert (lookup(2.0), lookup(2.0), len(compiles)) == (2, 2, 2)


def test_the_size_is_bounded_and_a_kill_leaves_nothing_for_long(folder, compiles, monkeypatch):
    lookup(2.0)
    (oldest,) = folder.iterdir()
    monkeypatch.setattr(disk_cache, "_MOST_BYTES", 2.5 * oldest.stat().st_size)
    lookup(3.0)
    abandoned, foreign = folder / "a.eqsolve-unfinished", folder / "notes.txt"
    for path in abandoned, foreign, *folder.iterdir():
        path.touch()
        os.utime(path, (0, 0))
    lookup(2.0)
    lookup(4.0)
    assert oldest.exists() and foreign.exists() and not abandoned.exists()
    assert (len(list(folder.iterdir())), len(compiles)) == (3, 3)


def test_a_folder_that_others_can_enter_is_not_used(folder, compiles):
    lookup(2.0)
    folder.chmod(0o777)
    assert (lookup(2.0), lookup(3.0), len(compiles), len(list(folder.iterdir()))) == (2, 3, 3, 1)


def test_an_unwritable_folder_is_passed_over(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("EQSOLVE_CACHE", str(tmp_path / "file"))
    assert lookup(2.0) == 2


def test_a_callback_is_never_stored(folder):
    def calling(value):
        return Function(lambda x: jax.pure_callback(lambda x: x * value, x, x), Workload.BATCH)(np.float32(1))

    assert (calling(2), calling(3)) == (2, 3)
    assert not list(folder.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting", ["EQSOLVE_CACHE=off", "JAX_ENABLE_COMPILATION_CACHE=false", "JAX_COMPILATION_CACHE_DIR="]
)
def test_it_can_be_turned_off(tmp_path, setting):
    process = start(XDG_CACHE_HOME=str(tmp_path), **dict([setting.split("=")]))
    assert process.communicate()[0] and not list(tmp_path.iterdir())


def test_the_users_own_jax_cache_wins(tmp_path):
    own = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "own"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert start(XDG_CACHE_HOME=str(tmp_path), **own).communicate()[0]
    assert [path.name for path in tmp_path.iterdir()] == ["own"] and list((tmp_path / "own").iterdir())


def test_an_unused_argument_of_another_type_is_another_program(folder):
    first = Function(lambda used, unused: used + 1, Workload.BATCH)
    assert [float(first(1.0, unused)) for unused in (np.ones(3), np.ones(4, np.int8), 1.0)] == [2, 2, 2]

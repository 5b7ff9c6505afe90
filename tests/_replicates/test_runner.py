"""Devices, Dask workers and checkpoints: none may change a replicate."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import released_again
from numpy.testing import assert_allclose
from released_runs import CORRECTED, DATA, LINE, UNCHANGED, WILMS, expected_of, simulation
from support import ROOT

import eqsolve as eq
from eqsolve._replicates import runner
from eqsolve._replicates.store import Store

STUDY = """
import jax, numpy as np, eqsolve as eq

def generate(key, n, slope=1.0):
    x, noise = jax.random.normal(key, (2, n))
    return {"x": x, "y": slope * x + noise}

def slope(theta, row):
    return row["x"] * (row["y"] - theta["x"] * row["x"])

def study(estimators=None, generate=generate, **options):
    options = {"n": 40, "replicates": 200, "seed": 1, "chunk_size": 8, "progress": False, **options}
    return eq.simulate(generate, estimators or {"own": eq.Equations(slope, {"x": 0})}, {"x": 1}, **options)

def resample(**options):
    x = np.arange(50.0)
    fit = eq.models.GLM("y ~ x").fit({"x": x, "y": np.sin(x) + options.pop("shift", 0)})
    return fit.bootstrap(**{"replicates": 200, "seed": 1, "chunk_size": 8, "progress": False, **options})
"""
# Run as a script's code, so that Dask sends it by value as it would a user's.
namespace = {"__name__": "__main__"}
exec(STUDY, namespace)
study, resample = namespace["study"], namespace["resample"]


def numbers(result):
    return result.estimates()[["estimate", "std_error"]].to_numpy()


@pytest.fixture
def chunks_run(monkeypatch):
    indexes, put = [], Store.put
    monkeypatch.setattr(
        Store,
        "put",
        lambda self, job, replicates, chunk: indexes.extend(replicates) or put(self, job, replicates, chunk),
    )
    return indexes


@pytest.mark.slow
def test_several_devices():
    script = (
        STUDY
        + """
import json
from eqsolve._simulation import generators
used, draw = set(), generators.Compiled.draw
def spy(self, replicates):
    drawn = draw(self, replicates)
    used.update(device.id for device in drawn["x"].devices())
    return drawn
generators.Compiled.draw = spy
print(json.dumps([study().estimates()["estimate"].tolist(), resample().draws["x"].tolist(), sorted(used)]))
"""
    )
    environment = {**os.environ, "XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    output = subprocess.run(
        [sys.executable, "-c", script], env=environment, check=True, capture_output=True
    ).stdout
    estimates, draws, devices = json.loads(output)
    assert devices == [0, 1, 2]
    assert_allclose(estimates, numbers(study())[:, 0], atol=1e-12)
    assert_allclose(draws, resample().draws["x"], atol=1e-12)


def test_chunks_follow_an_accelerators_memory():
    sizes = []
    for memory in None, 2e9, 8e10:
        with mock.patch("eqsolve._jax.runtime.accelerator_memory", return_value=memory):
            sizes.append(runner.batch_size_for(2000))
    assert 100 * sizes[0] <= sizes[2] and sizes[0] < sizes[1] < sizes[2]


@pytest.mark.slow
def test_dask_survives_the_loss_of_a_worker(monkeypatch):
    from distributed import Client, LocalCluster

    estimators = {"glm": eq.models.GLM("y ~ x"), "own": eq.Equations(namespace["slope"], {"x": 0})}
    expected, draws = numbers(study(estimators)), resample().draws
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50
    )
    with cluster, Client(cluster) as client:
        assert_allclose(resample(client=client).draws, draws, atol=1e-12)
        workers, arrived, put = list(client.run(os.getpid).values()), [], Store.put

        def kill_midway(*arguments):
            arrived.append(arguments)
            if len(arrived) == 5:
                os.kill(workers[0], signal.SIGKILL)
            put(*arguments)

        monkeypatch.setattr(Store, "put", kill_midway)
        assert_allclose(numbers(study(estimators, client=client)), expected, atol=1e-12)
        assert len(workers) == 2 and len(arrived) == 25
        client.wait_for_workers(1)
        assert workers[0] not in client.run(os.getpid).values()


@pytest.mark.parametrize(
    "run", [lambda **o: numbers(study(**o)), lambda **o: resample(**o).draws], ids=["simulate", "bootstrap"]
)
def test_interrupt_resume_and_extend(run, tmp_path, monkeypatch, chunks_run):
    path, expected, put = tmp_path / "run.npz", run(replicates=260), Store.put

    def interrupt(*arguments):
        if len(chunks_run) == 80:
            raise KeyboardInterrupt
        put(*arguments)

    chunks_run.clear()
    threads = threading.active_count()
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Store, "put", interrupt)
        run(checkpoint=path)
    assert threading.active_count() <= threads
    assert_allclose(run(checkpoint=path, chunk_size=5), expected[:200], atol=1e-12)
    assert_allclose(run(checkpoint=path, replicates=260), expected, atol=1e-12)
    assert_allclose(run(checkpoint=path, replicates=30), expected[:30], atol=1e-12)
    assert sorted(chunks_run) == list(range(260))
    assert [file.name for file in tmp_path.iterdir()] == ["run.npz"]


def test_resume_after_a_kill(tmp_path, chunks_run):
    path = tmp_path / "run.npz"
    with subprocess.Popen(
        [sys.executable, "-c", STUDY + f"study(replicates=10**6, checkpoint={str(path)!r})"]
    ) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    resumed = numbers(study(checkpoint=path))
    assert len(chunks_run) < 200
    assert_allclose(resumed, numbers(study()), atol=1e-12)


def other_generator(key, n):
    return {name: 1.001 * values for name, values in namespace["generate"](key, n).items()}


@pytest.mark.parametrize(
    ("run", "reason"),
    [
        (lambda path: study(checkpoint=path, seed=2), "seed is 1, not 2"),
        (lambda path: study(checkpoint=path, n=41), "n is 40, not 41"),
        (lambda path: study(checkpoint=path, scenarios=[{"slope": 1.0}, {"slope": 2.0}]), "1 scenario"),
        (lambda path: study(checkpoint=path, generate=other_generator), "data differ"),
        (lambda path: study({"glm": eq.models.GLM("y ~ x")}, checkpoint=path), "estimators"),
        (
            lambda path: study(
                {"own": eq.Equations(lambda t, row: row["y"] - t["x"], {"x": 0})}, checkpoint=path
            ),
            "has changed",
        ),
        (lambda path: resample(checkpoint=path), "kind is 'simulation'"),
    ],
)
def test_another_design_is_refused(run, reason, tmp_path):
    path = tmp_path / "run.npz"
    study(checkpoint=path, replicates=16)
    saved = path.read_bytes()
    with pytest.raises(eq.DataError, match=f"another design.*{reason}"):
        run(path)
    assert path.read_bytes() == saved


def with_another_outcome(path, replicates, *, has_failure):
    """As if those replicates had come out otherwise in the run that stored them."""
    stored = dict(np.load(path))
    if "0/theta" in stored:
        stored["0/theta"][replicates] += np.nan if has_failure else 1.0
        stored["0/cause"][replicates] = has_failure
    elif stored["0/values0"].shape[1] == 3:
        stored["0/values0"][replicates] += np.nan if has_failure else 1.0
        stored["0/cause0"][replicates] = has_failure
    else:
        stored["0/values0"][replicates, 3:] += np.array([1, 1, 1, has_failure])[:, None]
    header = json.loads(stored["header"].tobytes())
    header["messages"].insert(1, "no root found")
    np.savez(path, **stored | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


@pytest.mark.filterwarnings("ignore:.* failed and (are|were) left out")
@pytest.mark.parametrize(
    "run",
    [resample, study, pytest.param(partial(study, bootstrap=8), marks=pytest.mark.slow)],
    ids=["bootstrap", "simulation", "nested"],
)
def test_only_a_few_replicates_with_failures_may_come_out_differently(run, tmp_path):
    path = tmp_path / "run.npz"
    run(checkpoint=path, replicates=8)
    saved = path.read_bytes()
    for changed, has_failure in ([3], False), ([0, 1, 2, 3, 4], True):
        with_another_outcome(path, changed, has_failure=has_failure)
        with pytest.raises(eq.DataError, match="differ when computed again"):
            run(checkpoint=path, replicates=16)
        path.write_bytes(saved)
    with_another_outcome(path, [3], has_failure=True)
    stored = dict(np.load(path))
    with pytest.warns(eq.EqsolveWarning, match="Of 8 replicates .* 1 came out differently"):
        run(checkpoint=path, replicates=16)
    extended = dict(np.load(path))
    assert extended["0/done"].sum() == 16
    for name in set(stored) - {"header"}:
        np.testing.assert_array_equal(extended[name][:8], stored[name])


def test_a_bootstrap_of_other_data_is_refused(tmp_path):
    resample(checkpoint=tmp_path / "run.npz")
    with pytest.raises(eq.DataError, match="data differ"):
        resample(checkpoint=tmp_path / "run.npz", shift=1e-3)


def test_damage_is_refused_or_harmless(tmp_path):
    path = tmp_path / "run.npz"
    expected, saved = numbers(study(checkpoint=path)), path.read_bytes()
    flipped = [
        saved[:at] + bytes([saved[at] ^ 16]) + saved[at + 1 :]
        for at in np.random.default_rng(0).integers(0, len(saved), 40)
    ]
    refused = 0
    for damaged in [b"", b"notes", saved[: len(saved) // 2], *flipped]:
        path.write_bytes(damaged)
        try:
            assert_allclose(numbers(study(checkpoint=path)), expected, atol=0)
        except eq.DataError as error:
            refused += "damaged" in str(error)
        assert path.read_bytes() == damaged
    assert refused > 30


def test_a_newer_format_is_refused(tmp_path):
    path = tmp_path / "run.npz"
    np.savez(path, header=np.frombuffer(b'{"format": "eqsolve checkpoint", "version": 2}', np.uint8))
    with pytest.raises(eq.DataError, match="version 2"):
        study(checkpoint=path)


@pytest.mark.parametrize("kind", ["simulation", "bootstrap"])
def test_format_1_still_opens(kind, tmp_path, chunks_run):
    """The stored files hold 24 replicates. They must open in every later release."""
    path = tmp_path / "run.npz"
    path.write_bytes((ROOT / "tests" / "data" / f"{kind}_format_1.npz").read_bytes())

    def run(**options):
        if kind == "bootstrap":
            return resample(**options).draws
        return study(**options).estimates().drop(columns="warning", errors="ignore")

    resumed = run(checkpoint=path, replicates=32)
    assert chunks_run == list(range(24, 32))
    pd.testing.assert_frame_equal(resumed, run(replicates=32), rtol=1e-9)


def first_release(name, tmp_path):
    folder, path = ROOT / "tests" / "data" / "first_release", tmp_path / "run.npz"
    path.write_bytes((folder / f"{name}.npz").read_bytes())
    return path, expected_of(name, np.load(folder / "expected.npz"))


@pytest.mark.parametrize("name", UNCHANGED)
def test_a_released_checkpoint_extends_to_the_results_that_it_gave(name, tmp_path, chunks_run):
    path, expected = first_release(name, tmp_path)
    for replicates in 24, 40:
        assert_allclose(
            UNCHANGED[name](replicates=replicates, checkpoint=path), expected[:replicates], rtol=1e-6
        )
    if "nested" not in name:
        assert sorted(chunks_run) == list(range(16, 40))


@pytest.mark.parametrize("name", CORRECTED)
def test_a_checkpoint_with_a_corrected_fault_opens_but_is_not_extended(name, tmp_path):
    (path, expected), run = first_release(name, tmp_path), CORRECTED[name]
    stored = path.read_bytes()
    for replicates in 12, 16:
        with pytest.warns(eq.EqsolveWarning, match="since been corrected.*stored replicates"):
            assert_allclose(run(replicates=replicates, checkpoint=path), expected[:replicates], rtol=1e-6)
        assert path.read_bytes() == stored
    with pytest.warns(eq.EqsolveWarning, match=r"since been corrected.*kept as run\.edition1\.npz"):
        again = run(replicates=24, checkpoint=path)
    assert path.with_name("run.edition1.npz").read_bytes() == stored
    assert not np.allclose(again, expected[:24], rtol=1e-6)
    assert_allclose(again, run(replicates=24))
    assert_allclose(run(replicates=40, checkpoint=path), run(replicates=40))


@pytest.mark.parametrize("name", [*released_again.UNCHANGED, *released_again.CORRECTED])
def test_a_checkpoint_of_the_second_release(name, tmp_path):
    folder, path = ROOT / "tests" / "data" / "second_release", tmp_path / "run.npz"
    path.write_bytes((folder / f"{name}.npz").read_bytes())
    run, expected = (
        (released_again.UNCHANGED | released_again.CORRECTED)[name],
        np.load(folder / "expected.npz"),
    )
    with eq.collected_warnings() as said:
        assert_allclose(run(replicates=16, checkpoint=path), expected[name], rtol=1e-6)
        assert_allclose(run(replicates=24, checkpoint=path), run(replicates=24), rtol=1e-6, atol=1e-9)
    is_corrected = name in released_again.CORRECTED
    assert sum("since been corrected" in each for each in said) == 2 * is_corrected
    assert path.with_name("run.edition2.npz").exists() == is_corrected


def test_a_corrected_fault_does_not_excuse_another_estimator(tmp_path):
    path, _ = first_release("hc1", tmp_path)
    shifted = eq.Equations(lambda theta, row: row["y"] + 1 - theta["mean"], {"mean": 0.0})
    with pytest.raises(eq.DataError, match="from another design"):
        simulation(shifted.using(cov_type="HC1"))(replicates=16, checkpoint=path)
    path, _ = first_release("stratified", tmp_path)
    with pytest.raises(eq.DataError, match="from another design"):
        LINE.fit(DATA | {"y": 2 * DATA["y"]}).bootstrap(16, seed=1, strata="stratum", checkpoint=path)


def test_a_released_checkpoint_of_other_data_is_refused(tmp_path):
    path, data = tmp_path / "run.npz", eq.datasets.wilms()
    path.write_bytes((ROOT / "tests" / "data" / "first_release" / "ordinary.npz").read_bytes())
    # The rows fall into the same classes, so only the values differ.
    with pytest.raises(eq.DataError, match="from another design"):
        WILMS.fit(data.assign(unfavorable=1 - data.unfavorable)).bootstrap(24, seed=1, checkpoint=path)

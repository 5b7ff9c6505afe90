"""Compiled code is the user's function as it is now, however it reaches its settings."""

import argparse
import importlib
import math
import os
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate
from support import average_of, compilations

import eqsolve as eq

DATA = {"y": np.array([1.0, 2.0, 3.0, 6.0])}


def attribute_of(holder, read=None):
    return (lambda k: setattr(holder, "k", k)), read or (lambda y: y * holder.k)


def inherited():
    parent = type("Parent", (), {})
    child = type("Child", (parent,), {})()
    return attribute_of(parent, lambda y: y * child.k)


def behind_a_property():
    hidden = argparse.Namespace()
    holder = type("Holder", (), {"k": property(lambda self: hidden.k)})()
    return attribute_of(hidden, lambda y: y * holder.k)


def in_a_submodule():
    package = types.ModuleType("package")
    package.module = types.ModuleType("package.module")
    return attribute_of(package.module, lambda y: y * package.module.k)


def refitted_in_place():
    curve = interpolate.make_interp_spline([0, 1], [0, 1], k=1)
    return (lambda k: curve.c.__setitem__(1, k)), lambda y: y * float(curve(1.0))


def in_the_environment():
    return (
        lambda k: os.environ.update(EQSOLVE_TEST_K=str(k))
    ), lambda y: y * float(os.environ["EQSOLVE_TEST_K"])


def in_a_jitted_helper():
    holder = argparse.Namespace()
    return attribute_of(holder, jax.jit(lambda y: y * holder.k))


def in_the_body_of_a_loop():
    settings = {}

    def body(_, y):
        return y * settings["k"]

    return (lambda k: settings.update(k=k)), lambda y: jax.lax.fori_loop(0, 1, body, y)


HOLDERS = {
    "namespace": lambda: attribute_of(argparse.Namespace()),
    "installed module": lambda: attribute_of(math, lambda y: y * math.k),
    "function attribute": lambda: attribute_of(lambda: None),
    **{
        make.__name__: make
        for make in (
            inherited,
            behind_a_property,
            in_a_submodule,
            refitted_in_place,
            in_the_environment,
            in_a_jitted_helper,
            in_the_body_of_a_loop,
        )
    },
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_an_edit_is_seen_by_later_fits_and_not_by_earlier_ones(holder, monkeypatch):
    monkeypatch.setattr(math, "k", None, raising=False)
    monkeypatch.setenv("EQSOLVE_TEST_K", "")
    (edit, times_k), fits = HOLDERS[holder](), []
    estimator, plain = average_of(lambda row: times_k(row["y"])), average_of(lambda row: row["y"]).fit(DATA)
    for k in 2.0, 5.0:
        edit(k)
        fits.append((k, estimator.fit(DATA), plain.transform(lambda theta: times_k(theta["mean"]))))
    edit(7.0)
    for k, *results in fits:
        for result in results:
            assert_allclose(result.params, 3 * k)
            assert_allclose(result.bootstrap(8, seed=1).draws, k * plain.bootstrap(8, seed=1).draws)


def test_an_unchanged_function_in_doubt_does_not_compile_again():
    holder = argparse.Namespace(k=2.0)
    average_of(lambda row: row["y"] * holder.k).fit(DATA)
    with compilations() as seen:
        average_of(lambda row: row["y"] * holder.k).fit(DATA)
    assert not seen


def test_an_edited_choice_of_column_is_seen():
    holder, data = (
        argparse.Namespace(),
        {"a": [1.0, np.nan, 3.0], "b": [4.0, 5.0, 9.0], "c": [np.nan, np.nan, 1.0]},
    )
    estimator = average_of(lambda row: row.observed("a", "c") * 0 + row["b"] * row.observed(holder.name))
    for holder.name, expected in ("a", 13 / 3), ("c", 3):
        assert_allclose(estimator.fit(data).params, expected)


def test_an_edited_derivative_rule_is_seen():
    holder, identity = argparse.Namespace(slope=1.0), jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda x, dx: (x[0], holder.slope * dx[0]))
    estimator = eq.Equations(lambda theta, row: row["y"] - identity(theta["mean"]), {"mean": 0.0})
    assert_allclose(estimator.fit(DATA).bse, DATA["y"].std() / 2)
    holder.slope = 1.3
    with pytest.raises(eq.ConvergenceError, match="custom_jvp"):
        estimator.fit(DATA)


def test_a_report_keeps_its_meaning():
    holder = argparse.Namespace(k=2.0)
    fit = eq.Equations(lambda t, row: row["y"] - t, 0.0, report=lambda t: {"scaled": holder.k * t}).fit(DATA)
    holder.k = 5.0
    assert_allclose(fit.bootstrap(400, seed=1).draws.mean(), 6, rtol=0.1)
    assert_allclose(fit.refit().params, 15)


@pytest.mark.parametrize("style", ["jax", "numpy"])
def test_an_edited_generator_is_seen(style):
    holder, studies = argparse.Namespace(), {}

    def generate(key, n):
        return {"y": holder.centre + (jax.random.normal(key, (n,)) if style == "jax" else key.normal(size=n))}

    for holder.centre in 0.0, 5.0:
        study = eq.simulate(
            generate, {"m": average_of(lambda row: row["y"])}, None, n=400, replicates=4, seed=1
        )
        studies[holder.centre] = study
        assert_allclose(study.estimates().estimate, holder.centre, atol=0.3)
    if style == "jax":
        assert_allclose(studies[0].data(1).y.mean(), studies[0].estimates().estimate[1])
    else:
        with pytest.raises(eq.DataError, match="changed since the simulation"):
            studies[0].data(1)


@pytest.mark.slow
def test_a_worker_with_another_copy_of_the_users_module_is_refused(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    (tmp_path / "users_module.py").write_text(
        "K = SHIFT = 1.0\n"
        "def equation(theta, row): return K * row['y'] - theta['mean']\n"
        "def generate(rng, n): return {'y': SHIFT + rng.normal(size=n)}\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "users_module", raising=False)
    module = importlib.import_module("users_module")
    estimator = eq.Equations(module.equation, {"mean": 0.0})

    def study(**options):
        return eq.simulate(module.generate, {"m": estimator}, None, n=20, replicates=8, seed=1, **options)

    cluster = LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50)
    with cluster, Client(cluster) as client:
        assert_allclose(study(client=client).estimates().estimate, study().estimates().estimate)
        for name, runs in {
            "K": [study, lambda **o: estimator.fit(DATA).bootstrap(8, **o)],
            "SHIFT": [study],
        }.items():
            with monkeypatch.context() as patched:
                patched.setattr(module, name, 5.0)
                for run in runs:
                    with pytest.raises(eq.DataError, match="would not compute what this process does"):
                        run(client=client)


TABLE = np.array([1.0, 2.0, 3.0])
LOOKUPS = {
    "plain": lambda code: jnp.asarray(TABLE)[code],
    "jitted": jax.jit(lambda code: jnp.asarray(TABLE)[code]),
    "several": lambda code: jnp.asarray(TABLE)[jnp.array([code, 0])][0],
    "branch": lambda code: jax.lax.cond(code >= 0, lambda: jnp.asarray(TABLE)[code], lambda: 0.0),
    "loop": lambda code: jax.lax.fori_loop(0, 1, lambda _, total: total + jnp.asarray(TABLE)[code], 0.0),
    "while": lambda code: jax.lax.while_loop(
        lambda sum: sum == 0, lambda sum: sum + jnp.asarray(TABLE)[code], 0.0
    ),
    "assignment": lambda code: jnp.zeros(3).at[code].set(1.0) @ TABLE,
}


@pytest.mark.parametrize("within", ["row", "average"])
@pytest.mark.parametrize("lookup", LOOKUPS)
def test_an_index_out_of_range_is_seen_anywhere(lookup, within):
    def value(row):
        return LOOKUPS[lookup](row["code"])

    def function(theta, row, sample):
        return (value(row) if within == "row" else sample.mean(value)) - theta["mean"]

    estimator, codes = eq.Equations(function, {"mean": 0.0}), np.arange(12) % 3
    assert_allclose(estimator.fit({"code": codes}).params, 2)
    with pytest.warns(eq.EqsolveWarning, match="beyond its end"):
        estimator.fit({"code": codes + 1})


def test_a_fixed_index_out_of_range_in_an_average_or_helper_is_an_error():
    third = jax.jit(lambda values: values[2])
    for f in (
        lambda theta, row, sample: theta - sample.mean(lambda other: other["X"][2]),
        lambda theta, row, sample: theta - third(row["X"]),
    ):
        with pytest.raises(eq.DataError, match="beyond its end"):
            eq.Equations(f, 0.0).fit({"X": np.arange(8.0).reshape(4, 2)})


def test_clipping_on_purpose_is_no_fault():
    fit = average_of(
        lambda row: jnp.take(TABLE, row["code"], mode="clip") + jnp.interp(9.0 * row["code"], TABLE, TABLE)
    )
    assert_allclose(fit.fit({"code": [0, 5]}).params, 4)


STEPS = {
    "digitize": lambda u: jnp.digitize(u, jnp.zeros(1)),
    "searchsorted": lambda u: jnp.searchsorted(jnp.zeros(1), u),
    "jitted": jax.jit(lambda u: 1.0 * (u > 0)),
    "heaviside": lambda u: jnp.heaviside(u, 0.5),
    "frozen": lambda u: jax.lax.stop_gradient(1.0 * (u > 0)),
}


@pytest.mark.parametrize("within", ["row", "average"])
@pytest.mark.parametrize("step", STEPS)
def test_a_step_is_seen_anywhere(rng, step, within):
    def function(theta, row, sample):
        def above(subject):
            return STEPS[step](subject["y"] - theta["cut"])

        share = above(row) if within == "row" else sample.mean(above)
        return row["y"] - theta["cut"], share - theta["share"]

    with pytest.raises(eq.ConvergenceError, match="not smooth"):
        eq.Equations(function, {"cut": 0.0, "share": 0.5}).fit({"y": rng.normal(size=200)})


@pytest.mark.parametrize("rank", [0, 1, 3, 4])
def test_determinants_of_singular_matrices(rng, rank):
    base, change = rng.integers(-3, 4, (4, rank)) @ rng.integers(-3, 4, (rank, 4)), rng.normal(size=(4, 4))
    base[:, 0] *= rank == 4
    fit = eq.Equations(
        lambda t, row: (row["y"] - t[0], jnp.linalg.det(base + (t[0] - 3) * change) + row["y"] - t[1]),
        [3.0, 3.0],
    ).fit(DATA)
    slope = (np.linalg.det(base + 1e-6 * change) - np.linalg.det(base - 1e-6 * change)) / 2e-6
    assert_allclose(fit.params.iloc[1], 3 + np.linalg.det(base))
    assert_allclose(fit.bse.iloc[1], abs(1 + slope) * DATA["y"].std() / 2, rtol=1e-6)

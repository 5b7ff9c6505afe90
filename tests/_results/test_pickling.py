import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from support import logistic, logistic_data, mean_of

import eqsolve as eq
from eqsolve._results import pickling

SCALE = [1.0]


def scaled(theta, row):
    return SCALE[0] * row["y"] - theta["mean"]


def generate(rng, n):
    return {"y": SCALE[0] * rng.normal(size=n)}


def again(result):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.slow
def test_another_process_reads_and_extends_them(tmp_path):
    fit = (
        eq.Equations(lambda theta, row: row["y"] - theta, 0.0)
        .fit(logistic_data())
        .transform(lambda t: t / (1 - t))
    )
    boot = fit.bootstrap(200, seed=1)
    study = eq.simulate(
        lambda rng, n: {"y": rng.normal(size=n)},
        {"mean": eq.models.GLM("y ~ 1")},
        None,
        n=30,
        replicates=5,
        seed=1,
    )
    (tmp_path / "kept").write_bytes(pickle.dumps((fit, boot, study)))
    code = (
        "import pickle; fit, boot, study = pickle.load(open('kept', 'rb'));"
        "new = fit.bootstrap(200, seed=1).draws, boot.tidy(method='studentized'), "
        "study.summary(), study.data(2);"
        "pickle.dump(new, open('new', 'wb'))"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    expected = boot.draws, boot.tidy(method="studentized"), study.summary(), study.data(2)
    for found, each in zip(pickle.loads((tmp_path / "new").read_bytes()), expected, strict=True):
        assert_frame_equal(found, each)


def test_an_edited_function_leaves_the_numbers_readable_and_refuses_new_ones(monkeypatch):
    fit = eq.Equations(scaled, {"mean": 0.0}).fit(logistic_data())
    derived = logistic().fit(logistic_data()).transform(lambda theta: SCALE[0] * theta["beta"])
    boot, study = (
        fit.bootstrap(50, seed=1),
        eq.simulate(generate, {"m": mean_of("y")}, None, n=9, replicates=3, seed=1),
    )
    stored = pickle.dumps((fit, boot, study))
    monkeypatch.setitem(globals(), "SCALE", [2.0])
    old_fit, old_boot, old_study = pickle.loads(stored)
    assert (old_fit.summary(), old_boot.summary()) == (fit.summary(), boot.summary())
    assert_frame_equal(old_study.estimates(), study.estimates())
    for use in (
        lambda: old_fit.bootstrap(10),
        lambda: old_fit.with_covariance("HC3"),
        lambda: old_boot.conf_int(method="studentized"),
        lambda: old_study.data(1),
        lambda: again(derived).bootstrap(10),
    ):
        with pytest.raises(eq.DataError, match="no longer what it was"):
            use()


def test_another_version_is_refused(monkeypatch):
    fit = mean_of("y").fit({"y": np.arange(5.0)})
    stored = pickle.dumps(fit)
    assert copy.copy(fit).summary() == copy.deepcopy(fit).summary() == fit.summary()
    monkeypatch.setattr(pickling, "__version__", "99")
    with pytest.raises(eq.DataError, match="only that can open it"):
        pickle.loads(stored)


@pytest.mark.parametrize(
    "term",
    [
        *(f"{spline}(x, df=4)" for spline in ("bs", "cr", "cs", "cc")),
        "poly(x, 2) + exp10(x)",
        "scale(x) + center(x**2) + standardize(x**3)",
        "C(x > 0, Sum) + C(x > 1, contr.helmert)",
    ],
)
def test_each_of_the_formula_functions_can_be_pickled(term, rng):
    data = {"x": rng.normal(size=60), "y": rng.normal(size=60)}
    fit = eq.models.GLM(f"y ~ 0 + {term}").fit(data)
    assert_frame_equal(again(fit).predict({"x": [0.1, 0.2]}), fit.predict({"x": [0.1, 0.2]}))

import copy
import io
import pickle
import shutil
import subprocess
import sys
import tarfile

import pytest
import released_pickles
from pandas.testing import assert_frame_equal
from support import ROOT, logistic, logistic_data, mean_of, two_phase_data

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


def test_a_function_that_now_fails_leaves_the_numbers_readable(monkeypatch):
    fit = eq.Equations(scaled, {"mean": 0.0}).fit(logistic_data())
    stored, summary, influence = pickle.dumps(fit), fit.summary(), fit.influence()
    monkeypatch.setitem(globals(), "SCALE", [])
    for opened in pickle.loads(stored), again(pickle.loads(stored)):
        assert opened.summary() == summary
        assert_frame_equal(opened.influence(), influence)
        with pytest.raises(eq.DataError, match="no longer what it was"):
            opened.bootstrap(10)


def stretched(theta):
    return SCALE[0] * theta["beta"]


@pytest.mark.parametrize("name, value", [("SCALE", []), ("stretched", None)])
def test_a_transform_that_now_fails_or_is_gone_leaves_its_tables(monkeypatch, name, value):
    fit = logistic().fit(logistic_data()).transform(stretched)
    stored = pickle.dumps(fit)
    monkeypatch.setitem(globals(), name, value)
    with pytest.warns(eq.EqsolveWarning, match="Only the tables"):
        opened = pickle.loads(stored)
    assert_frame_equal(opened.tidy(), fit.tidy())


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


def test_another_version_gives_the_stored_tables_and_computes_nothing(monkeypatch):
    fit = eq.models.GLM("y ~ x", "binomial").fit(two_phase_data().dropna())
    other = fit.refit(data=fit.data.assign(x=fit.data.x + fit.data.z / 9))
    study = eq.simulate(generate, {"m": mean_of("y")}, None, n=9, replicates=3, seed=1)
    results = fit, fit.bootstrap(50, seed=1), study, eq.pool([fit, other]), eq.compare(a=fit, b=other)
    stored = pickle.dumps(results)
    assert copy.copy(fit).summary() == copy.deepcopy(fit).summary() == fit.summary()
    monkeypatch.setattr(pickling, "__version__", "99")
    opened = old_fit, old_boot, old_study, old_pooled, old_comparison = pickle.loads(stored)
    assert list(map(repr, opened)) == list(map(repr, results))
    for found, expected in (
        (old_fit.tidy(), fit.tidy()),
        (old_fit.data, fit.data),
        (old_fit.nuisance.tidy(), fit.nuisance.tidy()),
        (old_boot.draws, results[1].draws),
        (old_boot.fit.odds_ratios(), fit.odds_ratios()),
        (old_study.estimates(), study.estimates()),
        (old_pooled.tidy(), results[3].tidy()),
        (old_comparison.tidy(), results[4].tidy()),
        (again(old_fit).tidy(), fit.tidy()),
    ):
        assert_frame_equal(found, expected)
    for use in lambda: old_fit.bootstrap(), lambda: old_fit.tidy(0.1):
        with pytest.raises(eq.DataError, match="only what was stored"):
            use()
    monkeypatch.setattr(pickling, "_FORMAT", 0)
    with pytest.raises(eq.DataError, match="newer eqsolve"):
        pickle.loads(stored)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eqsolve.EqsolveWarning")
def test_the_pickles_of_the_last_release_open_whole(tmp_path):
    archive = subprocess.run(
        ["git", "archive", "2c67d63", "eqsolve", "models"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        pytest.skip("the git history is not here")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path, filter="data")
    (tmp_path / "models").rename(tmp_path / "eqsolve" / "models")
    shutil.copy(ROOT / "tests" / "released_pickles.py", tmp_path)
    subprocess.run([sys.executable, "released_pickles.py", "stored"], cwd=tmp_path, check=True)
    shutil.rmtree(tmp_path / "eqsolve")
    version, stored = pickle.loads((tmp_path / "stored").read_bytes())
    assert version == "0.1.0"
    for name, (pickled, expected) in stored.items():
        result = pickle.loads(pickled)
        assert str(result)
        for opened in result, again(result):
            for found, each in zip(released_pickles.tables(opened), expected, strict=True):
                # A simulation's summary has gained measures since.
                assert_frame_equal(
                    found[each.columns] if name == "simulation" else found, each, rtol=1e-9, obj=name
                )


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

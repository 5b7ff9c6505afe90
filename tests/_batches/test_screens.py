"""A simulation whose checks are screened on the device warns of just what plain fits warn of."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from eqsolve import models
from eqsolve._batches.replicate_fits import ReplicateFits
from eqsolve._replicates.store import cause_of

pytestmark = pytest.mark.filterwarnings("ignore::eqsolve.EqsolveWarning")
REPLICATES = 16


def generate(rng, n):
    """About half of the data sets have a weak instrument, and selection on a variable that is left out."""
    is_bad = rng.random() < 0.5
    z, a, b, w = *rng.normal(size=(2, n)), *rng.integers(0, 2, (2, n))
    x = (0.15 if is_bad else 2) * z + w + rng.normal(size=n)
    y, level = 1 * (rng.logistic(size=n) < x / 2), x + a + rng.normal(size=n)
    seen = rng.logistic(size=n) < 0.5 + w / 2 + is_bad * 4 * (b - 0.7)
    return pd.DataFrame(
        {"z": z, "a": a, "b": b, "w": w, "y": y, "level": level}
        | {"x": np.where(seen, x, np.nan), "high": np.where(seen, x > 0, np.nan)}
    )


MODELS = {
    "two phases": models.TwoPhase(models.GLM("y ~ x + b", "binomial"), "w", "ipw", ["y", "w"]),
    "raking": models.TwoPhase(models.GLM("y ~ x + b", "binomial"), "w", selection="~ y + w"),
    "selection model": models.MissingCovariateLogit("y ~ high + b", ["w"], "ipw", selection="~ y + w"),
    "mean": models.NonignorableMean("x ~ z + w", missingness="~ w"),
}


@pytest.mark.parametrize(
    "name", [each if each == "two phases" else pytest.param(each, marks=pytest.mark.slow) for each in MODELS]
)
def test_screened_replicates_have_their_plain_fits_warnings(name):
    reviewed, finish = [], ReplicateFits._finish
    with mock.patch.object(ReplicateFits, "_finish", lambda *each: reviewed.append(1) or finish(*each)):
        study = eq.simulate(generate, {"m": MODELS[name]}, None, n=500, replicates=REPLICATES, seed=1)
    found = study.estimates().drop_duplicates("replicate").set_index("replicate")
    for replicate in found.index[found.failure.isna()]:
        with eq.collected_warnings() as messages:
            MODELS[name].fit(study.data(replicate))
        causes = [cause_of(each) for each in messages if "rests on few" not in each]
        warning = found.warning.fillna("")[replicate]
        assert ("" if "rests on few" in warning else warning) == next(iter(causes), "")
    assert found.warning.notna().any() and 0 < len(reviewed) < REPLICATES

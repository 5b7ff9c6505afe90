"""Survey files as agencies publish them, and domains so small that a replicate misses them.

The expected values are from R's survey package, by `svytotal` or `svymean` on the same design.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hadamard
from support import plain_fits

import eqsolve as eq
from eqsolve.models import GLM

pytestmark = pytest.mark.filterwarnings("ignore:.*(few|degrees of freedom):eqsolve.EqsolveWarning")
TOTAL = eq.Equations(lambda total, row, sample: sample.total(lambda other: other["y"]) - total, 0.0)


def both(fit):
    return [fit.params.iloc[0], fit.bse.iloc[0]]


def with_replicates(data, factors):
    return data.join(pd.DataFrame(data[["w"]].to_numpy() * factors).add_prefix("rep"))


def replicated(data, scale):
    return eq.Survey(weights="w", replicate_weights=data.filter(like="rep").columns, scale=scale)


def test_a_flag_or_an_identifier_among_the_replicate_weights():
    rng = np.random.default_rng(15)
    data = pd.DataFrame({"w": rng.uniform(50, 150, 500), "y": rng.gamma(4, 10, 500)})
    data = with_replicates(data, 1 + 0.5 * rng.choice([-1, 1], (500, 40)))
    assert_allclose(both(TOTAL.fit(data, survey=replicated(data, 0.1))), [2056998.27, 104368.395], rtol=1e-6)
    with pytest.raises(eq.DataError, match="'rep' is the same in every row"):
        TOTAL.fit(flagged := data.assign(rep=1.0), survey=replicated(flagged, 0.1))
    with pytest.warns(eq.EqsolveWarning, match="'rep_id' adds up to a total far"):
        TOTAL.fit(numbered := data.assign(rep_id=np.arange(500)), survey=replicated(numbered, 0.1))


@pytest.fixture
def half_samples():
    rng, row = np.random.default_rng(17), np.arange(600)
    data = pd.DataFrame({"h": row // 40, "psu": row // 20 % 2})
    data = data.assign(w=rng.uniform(50, 150, 600), y=rng.gamma(2, 9, 600))
    return with_replicates(data, 1 + hadamard(16)[:, data.h + 1].T * (2 * data[["psu"]].to_numpy() - 1))


def test_a_total_is_zero_in_a_replicate_that_misses_its_domain(half_samples):
    domain = half_samples.h.isin([1, 4, 8, 11]) & (half_samples.psu == 0)
    fit = TOTAL.fit(half_samples, survey=replicated(half_samples, 1 / 16), domain=domain)
    assert_allclose(both(fit), [154563.598, 79131.6379], rtol=1e-6)


def test_the_total_of_a_domain_inside_one_cluster(half_samples):
    design = eq.Survey(weights="w", strata="h", ids="psu")
    fit = TOTAL.fit(half_samples, survey=design, domain="h == 3 & psu == 1")
    for each in fit, fit.with_covariance("jackknife"):
        assert_allclose(both(each), [40220.5284, 40220.5284], rtol=1e-6)
    draws = fit.bootstrap(50, seed=1).draws.iloc[:, 0] / 40220.5284
    assert len(draws) == 50
    assert set(draws.round(6)) == {0, 2}


def test_a_lone_cluster_in_a_small_design():
    row = np.arange(36)
    data = {"psu": row // 4, "h": np.array([0, 0, 0, 1, 2, 2, 3, 3, 3])[row // 4], "w": 2 + row % 3}
    design = eq.Survey(ids="psu", strata="h", weights="w", lonely="adjust")
    assert_allclose(TOTAL.fit(data | {"y": 3 + np.sin(row)}, survey=design).bse, 16.9357798451)


def test_a_population_size_that_is_short_by_rounding():
    stratum = np.repeat([0, 1], [49, 40])
    data = {"h": stratum, "y": np.random.default_rng(19).normal(size=89)}
    data["size"] = np.where(stratum == 0, 49 * (1 / 49) * 49, 400.0)
    fit = GLM("y ~ 1").fit(data, survey=eq.Survey(strata="h", fpc="size"))
    assert_allclose(both(fit), [0.073503174, 0.153093099], rtol=1e-6)


def generate(rng, n):
    return pd.DataFrame({"age": rng.integers(25, 75, n), "y": rng.normal(size=n), "psu": np.arange(n) // 5})


def test_a_domain_may_be_a_condition(rng):
    data, limit, model = generate(rng, 300), 50, GLM("y ~ 1").using(survey=eq.Survey(ids="psu"))
    expected = model.fit(data, domain=data.age > limit).tidy()
    for domain in "age > 50", "age > limit", "!(age <= 50)", lambda row: row["age"] > 50:
        assert_allclose(model.fit(data, domain=domain).tidy(), expected)
    assert_allclose(model.fit(data.assign(**{"over 50": data.age > 50}), domain="over 50").tidy(), expected)
    with plain_fits() as redone:
        study = eq.simulate(
            generate, {"m": model.using(domain="age > 50")}, None, n=300, replicates=4, seed=1
        )
    assert not redone
    own = model.fit(study.data(2), domain=study.data(2).age > 50)
    assert_allclose(study.estimates().loc[2, ["estimate", "std_error"]].astype(float), both(own))

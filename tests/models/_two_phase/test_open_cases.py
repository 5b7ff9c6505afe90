"""What the papers leave open: ordinal `jcl`, and a missing outcome with continuous covariates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit

import eqsolve as eq
from eqsolve.models import GLM, MissingCovariateOrdinal, MissingOutcomeLogit

pytestmark = pytest.mark.filterwarnings("ignore:.*few:eqsolve.EqsolveWarning")


def test_ordinal_jcl_maximises_its_likelihood_by_hand(rng):
    x, z = rng.normal(size=600), rng.integers(0, 2, 600)
    y, w = (
        np.digitize(0.7 * x + 0.4 * z + rng.logistic(size=600), [-0.5, 1]),
        1 * (x + rng.normal(size=600) > 0),
    )
    seen = rng.random(600) < expit(y / 2 + w / 2 - 1)
    data = pd.DataFrame({"y": y, "x": np.where(seen, x, np.nan), "z": z, "w": w})
    stratum, own = 2 * z + w, np.eye(3)[y]
    rates = pd.Series(seen).groupby([stratum, y]).mean().unstack().to_numpy()[stratum]
    weights = seen / (rates * own).sum(axis=1)

    def loss(theta):
        chances = np.diff(expit(theta[2:] - (theta[0] * x + theta[1] * z)[:, None]), prepend=0, append=1)
        means = np.array([np.average(chances, 0, weights * (stratum == each)) for each in range(4)])
        terms = np.where(seen[:, None], rates * chances, (1 - rates) * means[stratum])
        return -np.log((terms * own).sum(axis=1) / terms.sum(axis=1)).sum()

    fit = MissingCovariateOrdinal("y ~ x + z", "w", "jcl").fit(data)
    assert_allclose(fit.params, optimize.minimize(loss, [0, 0, -1, 1], tol=1e-10).x, atol=1e-5)
    with pytest.raises(eq.DataError, match="method='conditional'"):
        MissingCovariateOrdinal("y ~ x + z", "w", "jcl").fit(data.assign(w=x))


def outcomes(rng, n=1500, sensitivity=0.85):
    z = rng.normal(size=n)
    x = z / 2 + rng.normal(size=n)
    y = 1 * (rng.random(n) < expit(0.7 * x + 0.5 * z - 0.5))
    y0, w = 1 * (rng.random(n) < np.where(y, sensitivity, 0.15)), 1 * (x + 0.7 * rng.normal(size=n) > 0)
    seen = rng.random(n) < expit(1.3 * y0 + 0.5 * w + 0.3 * z - 1.2)
    return pd.DataFrame(
        {"y": np.where(seen, y, np.nan), "x": np.where(seen, x, np.nan), "z": z, "w": w, "y0": y0}
    )


def test_vl_with_continuous_covariates_is_three_logistic_regressions(rng):
    data = outcomes(rng)
    selection = GLM("seen ~ y0 + w + z", "binomial").fit(data.assign(seen=data.y.notna()))
    rows = data.dropna()
    rates = np.array([selection.predict(rows.assign(y0=at)).estimate for at in (0, 1)])
    rows, chosen = rows.assign(offset=np.log(rates[1] / rates[0])), []
    for level in 0, 1:
        surrogate = GLM("y0 ~ x + z + w", "binomial", offset="offset").fit(rows[rows.y == level])
        positive = surrogate.predict(rows.assign(offset=0.0)).estimate
        chosen.append(positive * rates[1] + (1 - positive) * rates[0])
    expected = GLM("y ~ x + z", "binomial", offset="offset").fit(
        rows.assign(offset=np.log(chosen[1] / chosen[0]))
    )
    fit = MissingOutcomeLogit("y ~ x + z", "y0", "w", "vl").fit(data)
    assert_allclose(fit.params, expected.params, atol=1e-5)
    assert "working logistic regression" in " ".join(fit.summary().split())


def test_a_surrogate_that_never_errs_gives_the_fit_with_the_outcome_known(rng):
    data = outcomes(rng)
    data = data.assign(y=data.y0.where(data.y.notna()))
    found = MissingOutcomeLogit("y ~ x + z", "y0", "w", "vl").fit(data)
    expected = eq.models.MissingCovariateLogit("y0 ~ x + z", "w", "vl").fit(data)
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], atol=1e-3)


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ z", "y ~ x"])
def test_jcl_has_more_precise_slopes_even_if_no_case_is_missed(rng, formula):
    data = outcomes(rng, sensitivity=1.0)
    jcl, ipw = (
        MissingOutcomeLogit(formula, "y0", "w" if "x" in formula else (), each).fit(data)
        for each in ("jcl", "ipw")
    )
    assert (jcl.bse < ipw.bse)[1:].all() and ((jcl.params - ipw.params).abs() < 2 * ipw.bse).all()

"""`Multinomial`, against statsmodels."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cohort_data import cohort
from numpy.testing import assert_allclose

import eqsolve as eq
from eqsolve.models import GLM, Multinomial

DATA, FORMULA = cohort(), "cause ~ C(grade) + arm * x"


def peer(formula=FORMULA, **options):
    return smf.mnlogit(formula, DATA).fit(disp=0, tol=1e-13, **options)


def test_it_equals_statsmodels():
    fit, other = Multinomial(FORMULA).fit(DATA), peer(cov_type="HC0")
    assert fit.labels[7] == "C(grade)[T.1][cause=2]"
    assert_allclose(
        [fit.params, fit.bse], [other.params.T.to_numpy().ravel(), other.bse.T.to_numpy().ravel()], 1e-7
    )
    assert_allclose(fit.with_covariance("model").bse, peer().bse.T.to_numpy().ravel(), rtol=1e-7)
    assert_allclose([fit.loglik, fit.aic], [other.llf, other.aic])
    assert_allclose(fit.predict().estimate.unstack(), other.predict(DATA))
    assert_allclose(fit.margins({"arm": 1}).params, other.predict(DATA.assign(arm=1)).mean())
    assert len(fit.odds_ratios()) == 10


def test_whole_terms_are_tested_in_every_category():
    fit, other = Multinomial(FORMULA).fit(DATA), peer(cov_type="HC0")
    expected = other.wald_test(np.eye(12)[[1, 2, 7, 8]], scalar=True)
    assert_allclose(fit.term_tests().loc["C(grade)"], [expected.statistic, 4, expected.pvalue], rtol=1e-6)
    assert [fit.wald_test(term).df for term in ("C(grade)", "x", "arm:x")] == [4, 2, 2]
    assert_allclose(fit.lr_test("C(grade)").statistic, 2 * (other.llf - peer("cause ~ arm * x").llf))


def test_the_base_changes_only_the_labels_and_two_categories_are_logistic():
    first, last = (Multinomial("cause ~ x", base).fit(DATA) for base in (None, "2"))
    assert_allclose(last.params["x[cause=0]"], -first.params["x[cause=2]"])
    assert_allclose(
        Multinomial("dead ~ x").fit(DATA).tidy(), GLM("dead ~ x", "binomial").fit(DATA).tidy(), 1e-6
    )


def test_a_category_that_a_group_never_shows_is_named_and_firth_mends_it():
    data, model = DATA.query("not (arm == 1 and cause == 2)"), Multinomial("cause ~ arm")
    with pytest.raises(eq.EqsolveError, match=r"arm\[cause=2\].*never shows"):
        model.fit(data)
    # In a saturated model the penalty adds a half to each count.
    counts = data.groupby("arm").cause.value_counts().unstack().fillna(0).to_numpy() + 0.5
    expected = np.log(counts[1, 2] / counts[1, 0] * counts[0, 0] / counts[0, 2])
    assert_allclose(model.firth().fit(data).params["arm[cause=2]"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"), [(("x ~ arm",), "categories"), (("cause ~ x", 7), "base=7")]
)
def test_bad_input(arguments, message):
    with pytest.raises(eq.DataError, match=message):
        Multinomial(*arguments).fit(DATA)

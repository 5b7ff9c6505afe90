"""`Survival`, against R's `survfit`, closed forms and finite differences."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cohort_data import cohort, r_results
from numpy.testing import assert_allclose
from survey_data import assert_equals_r

import eqsolve as eq
from eqsolve.models import GLM, Survival, TwoPhase

pytestmark = pytest.mark.filterwarnings("ignore:.*few:eqsolve.EqsolveWarning")
R, DATA, TIMES = r_results(), cohort(), [2, 5, 9]
BY_ARM = Survival("time", "dead", by="arm", times=TIMES)


@pytest.mark.parametrize(
    ("name", "options"), [("plain", {}), ("weighted", {"weights": "w"}), ("clustered", {"cluster": "site"})]
)
def test_curves_and_their_errors_equal_survfit(name, options):
    fit = BY_ARM.fit(DATA, **options)
    assert_equals_r(fit, R[name])
    assert_allclose(fit.conf_int().T, [R[name]["lower"], R[name]["upper"]], rtol=1e-6)
    assert_allclose(fit.curves(TIMES), fit.tidy()[["estimate", "std_error", "lower", "upper"]])


def test_late_entry_equals_survfit():
    fit = Survival("time", "dead", by="arm", entry="entry", times=TIMES).fit(DATA)
    assert_allclose(fit.params, R["late"]["estimate"], rtol=1e-6)
    counts = [[((own.entry < t) & (t <= own.time)).sum() for t in TIMES] for _, own in DATA.groupby("arm")]
    assert fit.at_risk(TIMES).to_numpy().tolist() == counts
    assert fit.at_risk(0).sum().item() == (DATA.entry == 0).sum()


@pytest.mark.parametrize(("name", "entry"), [("causes", None), ("late_causes", "entry")])
def test_cumulative_incidence_equals_survfit(name, entry):
    fit = Survival("time", "cause", "arm", entry, TIMES, censored=0).fit(DATA)
    assert fit.labels[3] == "incidence[arm=0, cause=2, time=2]"
    assert_equals_r(fit, R[name])
    survival = Survival("time", "dead", "arm", entry, TIMES).fit(DATA)
    total = fit.transform(lambda theta: 1 - jnp.asarray(theta["curves"]).reshape(2, 2, 3).sum(axis=1).ravel())
    assert_allclose([total.params, total.bse], [survival.params, survival.bse])
    second = Survival("time", "cause", "arm", entry, TIMES, event="2", censored=0).fit(DATA)
    assert_allclose(second.params, fit.params[list(second.labels)])


def test_medians_restricted_means_and_differences_equal_survfit():
    fit = BY_ARM.fit(DATA)
    assert_allclose(fit.medians(), np.array(R["medians"], float))
    assert_equals_r(means := fit.restricted_means(9), R["means"])
    expected = np.diff(R["means"]["estimate"])[0], np.hypot(*R["means"]["se"])
    assert_allclose(means.differences().tidy().iloc[0, :2], expected, rtol=1e-6)
    assert means.differences().pvalues.notna().all() and fit.differences().pvalues.notna().all()
    assert_allclose(fit.differences(ratios=True).ratios().ratio, fit.params[3:].to_numpy() / fit.params[:3])
    causes = Survival("time", "cause", "arm", censored=0).fit(DATA)
    assert_allclose(causes.restricted_means(9).params, R["lost"], rtol=1e-6)
    assert pickle.loads(pickle.dumps(causes)).summary() == causes.summary()


@pytest.mark.parametrize("n", [1000, 1001])
def test_without_censoring_the_median_is_the_samples_however_many_times(n, rng):
    times = rng.exponential(size=n)
    fit = Survival("time", "dead", times=1).fit({"time": times, "dead": np.ones(n)})
    shares = 1 - np.arange(1, n) / n
    logits = np.log(shares / (1 - shares)) + np.outer([-1, 1], 1.959964 / np.sqrt(n * shares * (1 - shares)))
    assert_allclose(fit.medians().iloc[0], [np.median(times), *np.sort(times)[(logits <= 0).argmax(axis=1)]])
    assert_allclose(fit.curves([100]).iloc[0], 0, atol=1e-12)
    assert_allclose(fit.restricted_means(100).params, times.mean())


def test_a_curve_that_ends_before_others_enter_stays_at_zero():
    data = {"entry": [0, 0, 3, 3], "time": [1, 2, 4, 5], "dead": [1, 1, 1, 0]}
    curve = Survival("time", "dead", entry="entry", times=1).fit(data).curves()
    assert_allclose(curve.estimate, [0.5, 0, 0, 0], atol=1e-12)


def test_estimated_weights_enter_the_variance():
    def inverse_chance(theta, row):
        return 1 / jax.nn.sigmoid((2 * row["arm"] - 1) * row["arm.X"] @ theta["arm"])

    weighted = BY_ARM.weighted_by(inverse_chance)
    estimator = eq.stack({"arm": GLM("arm ~ x + C(grade)", "binomial")}, weighted, report=weighted)
    fit, nudge = estimator.fit(DATA), 1e-4 * np.cos(DATA.index.to_numpy())
    above, below = (estimator.fit(DATA, weights=1 + side * nudge).params for side in (1, -1))
    assert_allclose((above - below) / 2, nudge @ fit.influence() / len(DATA), atol=1e-10)
    known = BY_ARM.fit(DATA, weights=fit.main_part.weights.to_numpy())
    assert_allclose(fit.params, known.params)
    assert (fit.bse < known.bse).all()
    assert_allclose(fit.curves(TIMES).std_error, fit.bse)


def test_two_phases_with_the_group_missing():
    data = DATA.assign(arm=DATA.arm.where((DATA.dead == 1) | (DATA.index % 2 == 0)))
    fit = TwoPhase(BY_ARM, strata=["dead"], method="ipw").fit(data)
    weights = data.arm.notna() / data.arm.notna().groupby(data.dead).transform("mean")
    known = BY_ARM.fit(DATA, weights=weights)
    assert_allclose(fit.params, known.params)
    assert_allclose(fit.medians()["median"], known.medians()["median"])
    assert_allclose(fit.curves(TIMES).std_error, fit.bse)
    assert "Rows and events" in TwoPhase(BY_ARM, ["x"], strata=["dead"]).fit(data).summary()


def test_default_times_are_round_and_each_data_set_has_its_own():
    model = Survival("time", "dead")
    assert model.fit(DATA).labels == tuple(f"survival[time={at}]" for at in (5, 10, 15))
    data = DATA.assign(time=DATA.time / (1 + 9 * DATA.arm))
    assert tuple(model.fit_each(data, by="arm").tidy().loc[1].index) == model.fit(data[data.arm == 1]).labels


def test_the_plot_has_bands_and_the_numbers_at_risk():
    ax = eq.plots.survival(BY_ARM.fit(DATA))
    assert len(ax.lines) == len(ax.collections) == 2
    texts = [each.get_text() for each in ax.texts]
    assert texts[:3] == ["At risk", "arm=0", str((DATA.arm == 0).sum())]
    assert eq.plots.survival(Survival("time", "cause", censored=0).fit(DATA)).lines[0].get_ydata()[0] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": 50, "by": "arm"}, "50 is beyond follow-up.*arm="),
        ({"times": [1, np.nan]}, "no gaps"),
        ({"status": "cause"}, "event="),
        ({"censored": "lost"}, "not a value of 'dead'"),
        ({"status": "cause", "censored": 0, "event": 0}, "same value"),
        ({"entry": "time"}, "no time at risk"),
        ({"by": "x"}, "continuous"),
        ({"time": "time ~ arm"}, "names of columns"),
        ({"time": "time - 1", "measure": "restricted_mean", "times": 3}, "negative times"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(eq.DataError, match=message):
        Survival(**{"time": "time", "status": "dead"} | options).fit(DATA)

"""A survey's own bootstrap and jackknife."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import mean_of
from survey_data import ONE_STAGE, THREE_STAGES, TOTAL, WITH_FAY, sample

import eqsolve as eq

MEAN = mean_of("level")
DESIGNS = {
    "one stage": ONE_STAGE,
    "three stages": THREE_STAGES,
    "no clusters": {"strata": "region", "fpc": "N"},
    "adjust": {**ONE_STAGE, "strata": "split", "fpc": "N1", "lonely": "adjust"},
    "certainty": {**THREE_STAGES, "strata": "split", "lonely": "certainty"},
}


@pytest.mark.parametrize("name", DESIGNS)
def test_resamples_of_a_total_have_the_designs_variance(name):
    data, count = sample(), 4000
    # The later stages then hold much of the variance.
    data["level"] -= data.groupby(["region", "psu"])["level"].transform("mean") - 0.1
    fit = TOTAL.fit(data, survey=eq.Survey(**DESIGNS[name]), domain="part")
    assert_allclose(fit.with_covariance("jackknife").bse, fit.bse, rtol=1e-6)
    boot = fit.bootstrap(count, seed=1, chunk_size=500)
    squares = (boot.draws - fit.params).total ** 2
    assert abs(squares.mean() - fit.bse.item() ** 2) < 4 * squares.sem()
    assert abs(boot.bias.item()) < 4 * fit.bse.item() / np.sqrt(count)
    assert boot.weights(3).min() >= 0
    assert_allclose((boot.weights(3) * fit.weights * data.level).sum(), boot.draws.total[3])


def test_a_resample_has_one_cluster_fewer_and_is_the_same_in_every_domain():
    data, design = sample(), eq.Survey(**ONE_STAGE)
    whole, part = (MEAN.fit(data, survey=design, domain=each).bootstrap(8, seed=1) for each in (None, "part"))
    factors = whole.weights(5).groupby([data.region, data.psu]).first()
    sizes = factors.groupby("region").transform("size")
    drawn = factors * (sizes - 1) / sizes
    assert_allclose(drawn, drawn.round(), atol=1e-12)
    assert_allclose(drawn.groupby("region").transform("sum"), sizes - 1)
    assert_allclose(part.weights(5), whole.weights(5) * data.part)


def test_intervals_are_widened_for_the_degrees_of_freedom():
    boot = MEAN.fit(sample(), survey=eq.Survey(**ONE_STAGE)).bootstrap(1000, seed=1)
    critical, estimate = stats.t.ppf(0.975, 14) * np.array([-1, 1]), boot.params.item()
    limits = np.quantile(boot.draws, stats.norm.cdf(critical))
    assert_allclose(boot.conf_int(method="percentile").iloc[0], limits)
    assert_allclose(boot.conf_int(method="basic").iloc[0], 2 * estimate - limits[::-1])
    assert_allclose(boot.conf_int().iloc[0], estimate + critical * boot.bse.item())
    assert "Rao-Wu bootstrap" in boot.summary() and "widened for 14 degrees" in boot.summary()
    assert pickle.loads(pickle.dumps(boot)).summary(method="bca") == boot.summary(method="bca")


def test_bca_takes_its_acceleration_from_the_design():
    data = sample().assign(level=lambda data: np.exp(data.level))
    boot = MEAN.fit(data, survey=eq.Survey(strata="b")).bootstrap(1000, seed=1)
    sizes = data.groupby("b")["level"].transform("size")
    centred = (data.level - data.groupby("b")["level"].transform("mean")) * np.sqrt(sizes / (sizes - 1))
    acceleration = (centred**3).sum() / (6 * (centred**2).sum() ** 1.5)
    shift = stats.norm.ppf((boot.draws < boot.params).mean().item())
    moved = shift + stats.t.ppf([0.025, 0.975], 359)
    levels = stats.norm.cdf(shift + moved / (1 - acceleration * moved))
    assert_allclose(boot.conf_int(method="bca").iloc[0], np.quantile(boot.draws, levels))


def test_what_a_surveys_bootstrap_refuses():
    fit = MEAN.fit(sample(), survey=eq.Survey(**ONE_STAGE))
    for options in {"scheme": "bayesian"}, {"scheme": "ordinary"}, {"strata": "b"}, {"cluster": "psu"}:
        with pytest.raises(eq.DataError, match="follows its design"):
            fit.bootstrap(**options)
    with pytest.raises(eq.DataError, match="no studentized interval"):
        fit.bootstrap(8, scheme="rao-wu").conf_int(method="studentized")
    for design, message in (
        (eq.Survey(**WITH_FAY), "no clusters to resample"),
        (eq.Survey(**ONE_STAGE | {"strata": "split"}, lonely="average"), 'lonely="average"'),
        (None, "needs a fit with survey="),
    ):
        with pytest.raises(eq.DataError, match=message):
            fit.refit(survey=design, cov_type="HC0").bootstrap(scheme="rao-wu")


def test_a_checkpoint_is_extended_but_not_under_another_design(tmp_path):
    def run(count, checkpoint=tmp_path / "run.npz", **changes):
        fit = MEAN.fit(sample(), survey=eq.Survey(**ONE_STAGE | changes))
        return fit.bootstrap(count, seed=1, checkpoint=checkpoint, chunk_size=8)

    run(8)
    assert_allclose(run(24).draws, run(24, None).draws)
    with pytest.raises(eq.DataError, match="population sizes differ"):
        run(24, fpc="N1")
    with pytest.raises(eq.DataError, match="another design"):
        MEAN.fit(sample(), weights="w").bootstrap(24, seed=1, checkpoint=tmp_path / "run.npz")

"""What a survey refuses, and says about itself."""

import doctest

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import mean_of
from survey_data import FAY, LOGIT, ONE_STAGE, THREE_STAGES, WITH_FAY, sample

import eqsolve as eq

MEAN = mean_of("level")


def test_the_docstring_example():
    example = doctest.DocTestParser().get_doctest(eq.Survey.__doc__, {}, "Survey", None, 0)
    assert doctest.DocTestRunner().run(example) == (0, 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": np.ones(3)}, "name of one column"),
        ({"strata": ["a", "b"]}, "combined in one"),
        ({"ids": [1, 2]}, "list of names"),
        ({"ids": ["a", "a"]}, "twice"),
        ({"ids": "a", "fpc": ["m", "n"]}, "2 columns for 1 stage"),
        ({"lonely": "adjusted"}, "Did you mean 'adjust'"),
        ({"df": 0}, "at least 1"),
        ({"scale": 1}, "belong to replicate_weights"),
        ({"replicate_weights": FAY}, "needs the scale=.*Fay"),
        ({"replicate_weights": pd.DataFrame(columns=FAY), "scale": 1}, "Put the values in the data"),
        ({**WITH_FAY, "scale": -1}, "positive number"),
        ({**WITH_FAY, "rscales": [1, -1]}, "none negative"),
        ({**WITH_FAY, "strata": "region"}, "already hold the strata"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(eq.DataError, match=message):
        eq.Survey(**arguments)


def changed(column, value, rows=5):
    def change(data):
        return data.assign(**{column: data[column].astype(float).mask(data.index == rows, value)})

    return change


@pytest.mark.parametrize(
    ("design", "change", "message"),
    [
        (
            {**ONE_STAGE, "strata": "split"},
            None,
            r"one cluster.*\[split=41\], \[split=185\].*certainty.*adjust.*average",
        ),
        (
            THREE_STAGES,
            lambda d: d.query("region > 0 or block == 0"),
            r"\[region=0, psu=0\].*stage 2 drew one",
        ),
        ({"strata": "level"}, None, "A stratum with one subject"),
        ({"ids": "N", "lonely": "adjust"}, lambda d: d.assign(N=1), "single cluster"),
        ({"strata": "N", "ids": "region", "lonely": "average"}, None, "nothing to average"),
        (THREE_STAGES, lambda d: d.assign(N1=4), r"'N1' is below the sample's in \[region=5\]: 4, where 5"),
        (THREE_STAGES, lambda d: d.assign(N2=0.5), "not sampling fractions"),
        (THREE_STAGES, changed("N1", 3), r"'N1' varies within \[region=0\]"),
        (THREE_STAGES, changed("N3", 30), r"'N3' varies within \[region=0, psu=0, block=0\]"),
        (THREE_STAGES, lambda d: d.assign(N1="many"), "not labels"),
        ({**THREE_STAGES, "fpc": "N1"}, None, "finite population size at every stage"),
        (ONE_STAGE, changed("w", -1), "negative"),
        ({"ids": "village"}, None, "Unknown column 'village'"),
        (WITH_FAY, changed("w", 0), "'fay0' is not 0 in row 5"),
        (WITH_FAY, changed("fay3", np.nan), "'fay3' is missing or infinite in row 5"),
        ({**WITH_FAY, "rscales": [1, 1]}, None, "2 entries for 16"),
        ({**WITH_FAY, "replicate_weights": "fay0"}, None, "at least two"),
    ],
)
def test_bad_designs(design, change, message):
    with pytest.raises(eq.DataError, match=message):
        MEAN.fit(change(sample()) if change else sample(), survey=eq.Survey(**design))


@pytest.mark.parametrize("column", ["w", "region", "psu", "row", "N2", "part"])
def test_a_gap_in_the_design_is_never_dropped(column):
    design = eq.Survey(weights="w", **THREE_STAGES)
    with pytest.raises(eq.DataError, match=f"'{column}'.* is missing in row 5. A survey's design"):
        MEAN.fit(changed(column, np.nan)(sample()), survey=design, domain="part", missing="drop")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "w"}, r"with weights=.*Survey\(weights="),
        ({"cluster": "psu"}, r"with cluster=.*Survey\(ids="),
        ({"survey": ONE_STAGE}, "takes an eq.Survey, not dict"),
        ({"survey": None, "domain": "part"}, "needs survey="),
        ({"survey": None, "cov_type": "replicate"}, "needs survey="),
        ({"domain": "region"}, "true or false"),
        ({"domain": np.zeros(361, bool)}, "domain is empty"),
        ({"cluster_correction": True}, "already corrects"),
        ({"survey": eq.Survey(**WITH_FAY), "cov_type": "jackknife"}, '"replicate", which refits'),
        *(
            ({"cov_type": kind}, '"jackknife", which refits')
            for kind in ("HC1", "HC2", "HC3", "fay-graubard", "model", "replicate")
        ),
    ],
)
def test_options_that_do_not_go_with_a_survey(options, message):
    with pytest.raises(eq.DataError, match=message):
        MEAN.fit(sample(), **{"survey": eq.Survey(**ONE_STAGE)} | options)


def test_a_part_of_a_stack_has_no_design_of_its_own():
    with pytest.raises(eq.DataError, match="cannot have its own survey="):
        eq.stack(part=MEAN.using(survey=eq.Survey())).fit(sample())


def test_a_survey_has_no_likelihood():
    fit = LOGIT.fit(sample(), survey=eq.Survey())
    for ask in (
        lambda: fit.aic,
        lambda: fit.loglik,
        lambda: fit.lr_test("x"),
        lambda: fit.profile_interval("x"),
    ):
        with pytest.raises(eq.DataError, match="not valid with a survey design"):
            ask()


def test_replicate_factors_are_told_from_weights():
    data = sample()
    factors = data.assign(**data[FAY].div(data.w, axis=0))
    for each in factors, factors.assign(w=data.w / data.w.mean()):
        with pytest.warns(eq.EqsolveWarning, match="multiply any factors"):
            MEAN.fit(each, survey=eq.Survey(**WITH_FAY), cov_type="HC0")


def test_replicate_weights_may_be_one_matrix():
    data = sample()
    arrays = {"level": data.level.to_numpy(), "w": data.w.to_numpy(), "all": data[FAY].to_numpy()}
    found = MEAN.fit(arrays, survey=eq.Survey(**WITH_FAY | {"replicate_weights": "all"}), cov_type="HC0")
    assert_allclose(found.bse, MEAN.fit(data, survey=eq.Survey(**WITH_FAY), cov_type="HC0").bse)


def test_the_summary_states_the_design():
    def summary(design, **options):
        return " ".join(MEAN.fit(sample(), survey=eq.Survey(**design), **options).summary().split())

    text = summary(THREE_STAGES, domain="part")
    assert f"Domain part: {sample().part.sum()} of the design's 361 rows" in text
    assert "linearised standard errors; 95% intervals from t(9)" in text
    blocks = sample().groupby(["region", "psu", "block"]).ngroups
    assert f"7 strata (region); 21 clusters (psu), then {blocks} clusters (block), then 361" in text
    assert "population sizes N1, N2, N3; 9 degrees of freedom" in text
    assert "lonely='adjust' for 2" in summary(ONE_STAGE | {"strata": "split", "lonely": "adjust"})
    assert "weights w; 16 replicate weights with scale 0.1276" in summary(WITH_FAY, cov_type="HC0")
    assert repr(eq.Survey(**WITH_FAY | {"scale": 0.5})) == (
        "Survey(weights='w', replicate_weights=['fay0', ..., 'fay15'], scale=0.5)"
    )

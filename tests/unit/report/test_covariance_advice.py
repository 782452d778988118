"""A fit's summary says when its design needs another covariance."""

import numpy as np
import pytest

from statsmodels_fast import LinYingHazards, Surv

from ...synthetic import make

PAIRS = np.arange(200) // 2
WEIGHTS = np.linspace(0.5, 2, 200)


def advice(res):
    res.remove_data()
    return " ".join(str(res.summary()).partition("unit of time.")[2].split())


@pytest.mark.parametrize(
    ("design", "wrong", "words", "right"),
    [
        ({"groups": PAIRS}, "nonrobust", 'Use cov_type="cluster"', {"cov_type": "cluster"}),
        ({"groups": PAIRS}, "robust", 'Use cov_type="cluster"', {"cov_type": "cluster"}),
        ({"weights": WEIGHTS}, "nonrobust", 'use cov_type="robust"', {"cov_type": "robust"}),
        ({"strata": PAIRS}, "robust", "strata as groups", {"cov_type": "cluster", "groups": PAIRS}),
    ],
)
def test_the_advice_goes_when_it_is_followed(design, wrong, words, right):
    data = make(0, n=200)
    model = LinYingHazards(data.surv, data.X, **design)
    assert words in advice(model.fit(wrong))
    assert advice(model.fit(**right)) == ""


@pytest.mark.parametrize(
    ("design", "cov_type"),
    [
        ({"groups": np.arange(200), "weights": PAIRS % 3}, "nonrobust"),
        ({"strata": PAIRS}, "nonrobust"),
        ({"strata": PAIRS % 4}, "robust"),
    ],
)
def test_a_sound_choice_gets_none(design, cov_type):
    data = make(0, n=200)
    assert advice(LinYingHazards(data.surv, data.X, **design).fit(cov_type)) == ""


def test_pairs_as_clusters_have_the_true_standard_error():
    rng, pairs = np.random.default_rng(0), np.arange(4000) // 2
    outcome = Surv(rng.exponential(size=4000), np.ones(4000))
    res = LinYingHazards(outcome, rng.normal(size=(4000, 100)), strata=pairs).fit(
        "cluster", groups=pairs
    )
    # The root mean square of 100 standard normal values has standard error 0.07.
    assert np.sqrt(np.mean(res.tvalues**2)) == pytest.approx(1, abs=0.22)

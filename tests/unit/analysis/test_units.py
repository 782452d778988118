"""A weight and a group mean the same to every entry point."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_fast as fast
from statsmodels_fast import DataWarning, LinYingHazards, Surv

from ...entry_points import ENTRY_POINTS, taking
from ...synthetic import make

pytestmark = pytest.mark.filterwarnings("ignore:The fit runs from")
SAID = "look like sampling weights"


def case_cohort(seed, effect=0.0, p=30):
    """All cases, and a tenth of the others with a weight of ten."""
    state = np.random.RandomState(seed)
    X = state.randn(3000, p)
    death = state.exponential(10 / np.exp(effect * (X[:, 0] - X[:, 1] + X[:, 2])))
    drawn = (death < 0.6) | (state.rand(3000) < 0.1)
    outcome = Surv(np.minimum(death, 0.6), death < 0.6)[drawn]
    return outcome, X[drawn], np.where(outcome.status == 1, 1, 10)


def text(res):
    return " ".join(str(res.summary()).split())


def test_the_table_has_every_entry_point():
    public = [n for n in fast.__all__ if inspect.isfunction(getattr(fast, n))]
    public += [n for n in vars(LinYingHazards) if n.startswith("fit")] + ["recalibrate"]
    assert {name.partition(",")[0] for name in ENTRY_POINTS} == set(public) - {"open_genotypes"}


@pytest.mark.filterwarnings("ignore:.*PBIC takes them as counts")
@pytest.mark.parametrize("name", taking("cov_type"))
@pytest.mark.parametrize("cov_type", ["robust", "cluster"])
def test_whole_sampling_weights_give_what_fractional_ones_do(name, cov_type):
    y, X, weights = case_cohort(0, effect=0.6)
    options = {"cov_type": cov_type, "groups": np.arange(len(y)) // 2}
    whole, fractional = (
        ENTRY_POINTS[name](y, X, weights=weights * factor, **options) for factor in (1, 1 + 1e-10)
    )
    assert_allclose(whole, fractional, 1e-6, 1e-9)


def test_the_default_sizes_count_sampled_rows_once():
    y, X, weights = case_cohort(0, p=500)
    sis = fast.fast_sis(y, X, weights=weights, cov_type="robust")
    assert len(sis.selected) == int(len(y) / np.log(len(y)))


def test_noise_stays_noise_in_stability_selection():
    y, X, weights = case_cohort(2, p=200)
    options = {"weights": weights, "n_subsamples": 10, "rng": 0}
    assert fast.stability_selection(y, X, cov_type="robust", **options).mean_size < 1
    assert fast.stability_selection(y, X, cov_type="nonrobust", **options).mean_size > 10


@pytest.mark.parametrize("name", taking("cov_type"))
def test_a_tool_that_counts_sampling_weights_says_so(name):
    y, X, weights = case_cohort(0, effect=0.6)
    call = ENTRY_POINTS[name].call
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        counted = call(y, X, weights=weights)
    assert SAID in text(counted)
    # A fit's default is "nonrobust" whatever the design. The others made a guess, and warn of it.
    assert any(SAID in str(w.message) for w in caught) != name.startswith("fit")
    if "SCAD" not in name:
        assert SAID not in text(call(y, X, weights=weights, cov_type="robust"))


def test_pbic_says_so_too_and_its_advice_works():
    y, X, weights = case_cohort(0, effect=0.6)
    model = LinYingHazards(y, X, weights=weights)
    with pytest.warns(DataWarning, match='PBIC takes them as counts.*"cv"'):
        assert SAID in text(model.fit_regularized(alpha="bic"))
    assert SAID not in text(model.fit_regularized(alpha="cv", rng=0))


def tabulated(state, n, exact):
    """People with three factors, grouped into a table of counts."""
    people = pd.DataFrame(state.randint(3, size=(n, 3)))
    death = state.exponential(20 / (1 + people[0]))
    time = np.minimum(death if exact else np.ceil(death), 5)
    table = people.assign(time=time, status=death < 5).value_counts().reset_index()
    return Surv(table["time"], table["status"]), table[[0, 1, 2]], table["count"]


def weighted(state, weights):
    data = make(state.randint(1000), n=400)
    return data.surv, data.X, weights(data.status == 1, data.X[:, 3] > np.median(data.X[:, 3]))


COUNTS = {
    "bootstrap": lambda s: weighted(s, lambda *_: s.poisson(1, 400)),
    "one to nine": lambda s: weighted(s, lambda *_: s.randint(1, 10, 400)),
    "all doubled": lambda s: weighted(s, lambda *_: np.full(400, 2)),
    "life table": lambda s: tabulated(s, s.choice([300, 3000, 50_000]), exact=False),
    "grouped survivors": lambda s: tabulated(s, s.choice([300, 3000]), exact=True),
}
SAMPLES = {
    "half of the others": lambda s: weighted(s, lambda case, _: np.where(case, 1, 2)),
    "stratified": lambda s: weighted(s, lambda case, old: np.where(case, 1, np.where(old, 3, 12))),
    "two-phase": lambda s: weighted(s, lambda _, old: np.where(old, 1, 8)),
    "rounded": lambda s: weighted(s, lambda case, _: np.where(case, 1, s.randint(2, 9, 400))),
    "survey": lambda s: weighted(s, lambda *_: s.lognormal(8, 0.7, 400).round()),
}


@pytest.mark.parametrize("design", COUNTS | SAMPLES)
def test_counts_are_told_from_sampling_weights(design):
    state = np.random.RandomState(0)
    for _ in range(20):
        y, X, weights = (COUNTS | SAMPLES)[design](state)
        facts = LinYingHazards(y, X, weights=weights)._study.facts
        assert facts.sampled_weights == (design in SAMPLES)


@pytest.mark.parametrize("screen", [fast.fast_sis, fast.fast_isis])
@pytest.mark.parametrize(
    ("design", "cov_type"),
    [
        ({}, "nonrobust"),
        ({"groups": np.arange(200) // 2}, "cluster"),
        ({"weights": np.linspace(1, 2, 200)}, "robust"),
        ({"groups": np.arange(200) // 2, "cov_type": "robust"}, "robust"),
    ],
)
def test_a_refit_has_its_screens_covariance(screen, design, cov_type):
    data = make(0, n=200, p=20)
    res = screen(data.surv, data.X, k=3, **design)
    sides = {name: value for name, value in design.items() if name != "cov_type"}
    model = LinYingHazards(data.surv, data.X[:, res.refit().params.index], **sides)
    assert_allclose(res.refit().bse, model.fit(cov_type).bse)
    assert_allclose(res.refit(cov_type="nonrobust").bse, model.fit().bse)


def test_a_validation_takes_its_errors_from_the_covariance_type():
    data = make(0, n=200)
    res, sides = data.model().fit(), {"weights": np.full(200, 4), "times": [0.5]}
    counted, sampled = (
        fast.validate(res, data.surv, data.X, cov_type=c, **sides) for c in (None, "robust")
    )
    assert_allclose(2 * counted.metrics["std err"], sampled.metrics["std err"])
    plain = fast.validate(res, data.surv, data.X, times=[0.5])
    assert_allclose(sampled.calibration(), plain.calibration())

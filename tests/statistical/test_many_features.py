"""Quick cells of benchmarks.inference and benchmarks.prediction, within Monte Carlo error."""

import numpy as np
import pytest
from scipy import stats

from benchmarks import inference, prediction
from statsmodels_fast import (
    LinYingHazards,
    cross_validate,
    fast_isis,
    fast_signature,
    multi_split,
    simulate,
    validate,
)

pytestmark = [pytest.mark.slow, pytest.mark.exhaustive]


def assert_rare(misses, rate):
    assert stats.binomtest(int(np.sum(misses)), len(misses), rate, "greater").pvalue > 0.005


@pytest.mark.parametrize("design", ["autoregressive", "DLBCL genes"])
def test_a_confounded_treatment_is_covered(design):
    rng, misses, plain = np.random.default_rng(0), [], []
    for _ in range(150):
        y, X = inference.additive(design, 1000, rng)
        for found, res in (
            (misses, LinYingHazards(y, X).fit_debiased([1000])),
            (plain, LinYingHazards(y, X[:, -1:]).fit()),
        ):
            lower, upper = np.ravel(res.conf_int())
            found.append(not lower <= inference.TREATMENT <= upper)
    assert_rare(misses, 0.08)
    assert np.mean(plain) > 0.2


def test_splitting_confirms_true_features_and_no_stand_ins():
    rng, errors, confirmed = np.random.default_rng(0), [], []
    for case in "ac" * 9:
        y, X, true, _ = inference.table_3(case, "log", rng)
        is_true = np.isin(multi_split(y, X, n_splits=20, rng=rng).selected_idx, true)
        errors.append(not is_true.all())
        confirmed.append(is_true.sum())
    assert_rare(errors, 0.05)
    assert np.mean(confirmed[::2]) >= 4.5


def test_a_signature_keeps_up_with_the_iterated_screen():
    gaps = []
    for seed, case in enumerate("abcd" * 5):
        study = simulate.isis_design(case, n=800, link="cox", rng=seed)
        old, new = ((study.endog[rows], study.exog[rows]) for rows in np.s_[:300, 300:])
        ours, theirs = fast_signature(*old, rng=seed), fast_isis(*old)
        gaps.append(validate(theirs, *new).concordance - validate(ours, *new).concordance)
    assert np.mean(gaps) < 0.02


def test_out_of_fold_intervals_cover_on_noise():
    rng, misses = np.random.default_rng(0), []
    for _ in range(150):
        y, X, _ = prediction.cohort("noise", 150, rng)
        checked = cross_validate(y, X, method="ridge", folds=3, times=[0.5], rng=rng)
        row = checked.metrics.loc["Harrell's C"]
        misses.append((not row["lower"] <= 0.5 <= row["upper"], checked.hazard_ratio_pvalue < 0.05))
    for column in np.transpose(misses):
        assert_rare(column, 0.05)

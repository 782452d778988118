"""Screening interactions with a treatment."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from statsmodels.duration.hazard_regression import PHReg

from benchmarks import null_designs
from statsmodels_fast import DataWarning, Surv, fast_sis

from ...literal import Literal
from ...synthetic import make


def test_the_table_is_that_of_the_model_with_both_main_effects(variant):
    data = make(0, n=90, p=6, **variant)
    dose, age, X = data.X[:, 0], data.X[:, 1:2], data.X[:, 2:]
    table = fast_sis(data.surv, X, interact=dose, adjust=age, statistic="coef", **data.sides).table
    for j, x in enumerate(Literal(data).within[:, 2:].T):
        slow = Literal(data.but(X=np.c_[x * dose, x, dose, age]))
        inverse = np.linalg.inv(slow.D)
        error = np.sqrt((inverse @ slow.B @ inverse)[0, 0])
        per_sd = slow.spread[1] * np.sqrt(np.cov(dose, aweights=data.weights, ddof=0))
        expected = [slow.beta[0], error, slow.beta[0] * per_sd]
        assert_allclose(table.loc[j, ["coef", "std err", "score"]].astype(float), expected, 1e-8)


def trial(n=600):
    rng = np.random.default_rng(0)
    X, arm = rng.standard_normal((n, 30)), np.arange(n) % 2
    X[:, 1] = rng.binomial(2, 0.2, n)
    linear = (arm - 0.5) * (X[:, 0] - 1.5 * X[:, 1]) + X[:, 2] - 0.7 * arm
    outcome = null_designs.censored(rng.exponential(np.exp(-linear)), rng.uniform(0, 5, n))
    frame = pd.DataFrame(X).add_prefix("g").assign(arm=np.where(arm, "drug", "control"))
    return outcome, X, arm, frame.assign(time=outcome.time, status=outcome.status)


def test_it_finds_interactions_and_not_main_effects():
    outcome, X, arm, _ = trial()
    for rule in ({"fdr": 0.01}, {"fwer": 0.01}):
        assert set(fast_sis(outcome, X, interact=arm, **rule).selected) == {0, 1}
    z = fast_sis(outcome, X, interact=arm, adjust=[2], statistic="logrank").scores
    for j in (0, 1):
        terms = np.c_[X[:, j] * arm, X[:, j], arm, X[:, 2]]
        assert 0.7 < z[j] / PHReg(outcome.time, terms, outcome.status).fit().tvalues[0] < 1.1


def test_every_way_to_give_the_treatment():
    outcome, X, arm, frame = trial()
    genes, expected = frame.filter(like="g"), fast_sis(outcome, X, interact=arm).table
    labelled, numeric = Surv(frame["time"], frame["status"]), frame.assign(arm=arm)
    for sis in (
        fast_sis(labelled, genes, interact=frame["arm"][::-1]),
        fast_sis(outcome, sparse.csc_array(X), interact=arm == 1),
        fast_sis(outcome, np.c_[X, arm], interact=30),
        fast_sis(outcome, genes, interact="arm", adjust=numeric[["arm"]]),
        fast_sis("Surv ~ genes", frame, interact="arm"),
        fast_sis("Surv ~ arm + genes", frame, interact="arm"),
        fast_sis("Surv ~ .", numeric, interact="arm"),
        fast_sis("Surv ~ .", frame, interact="arm"),
    ):
        assert_allclose(sis.table.astype(float), expected.astype(float), 1e-6)
        assert len(sis.refit().params) == 31
    assert "interaction with 'arm[T.drug]'" in " ".join(str(sis.summary()).split())


def test_a_missing_treatment_drops_its_row():
    *_, frame = trial()
    gappy = frame.assign(arm=frame["arm"].mask(frame.index < 5))
    genes = frame.filter(like="g")
    expected = fast_sis("Surv ~ .", frame[5:], interact="arm")
    for formula in ("Surv ~ .", "Surv ~ genes"):
        pvalues = fast_sis(formula, gappy, interact="arm").pvalues
        assert_allclose(pvalues[genes.columns], expected.pvalues[genes.columns], 1e-9)


def test_a_variant_that_only_one_arm_has_cannot_interact():
    outcome, X, arm, _ = trial()
    X[:, 1] *= arm
    with pytest.warns(DataWarning, match="1 feature cannot be selected"):
        assert list(fast_sis(outcome, X, interact=arm).constant) == [1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    ["additive main effects", "proportional main effects", "families of one to six, treated"],
)
@pytest.mark.filterwarnings("ignore:.*cannot be selected")
def test_main_effects_are_not_taken_for_interactions(design):
    pvalues = []
    for run in range(30):
        rng = np.random.default_rng(run)
        study = null_designs.INTERACTION_DESIGNS[design][0](rng)
        X = np.hstack([f(study.z, study.noise(rng, 5)) for f in null_designs.FEATURES.values()])
        pvalues += list(fast_sis(study.outcome, X, adjust=study.adjust, **study.options).pvalues)
    assert np.sum(np.array(pvalues) < 0.01) <= stats.binom.isf(0.001, 600, 0.015)
    assert min(pvalues) > 1e-5

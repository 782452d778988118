"""`keep` and `rng` mean the same to every entry point."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from statsmodels_fast import CV, ElasticNet, LinYingHazards, Surv, cross_validate, fast_isis
from statsmodels_fast.selection.procedures import Procedure

from ...entry_points import ENTRY_POINTS, taking
from ...synthetic import make

DATA = make(0, n=240, p=31)
GENES = pd.DataFrame(DATA.X[:, :30]).add_prefix("g")
TABLE = GENES.assign(
    time=DATA.time, status=DATA.status, age=DATA.X[:, 30], stage=np.resize(list("abc"), 240)
)
Y, CLINICAL = Surv(TABLE["time"], TABLE["status"]), "Surv ~ age + stage + GENES"
DUMMIES = pd.get_dummies(TABLE["stage"], dtype=float)[["b", "c"]].rename(
    columns="stage[T.{}]".format
)


@pytest.fixture(params=taking("keep"))
def entry(request):
    return ENTRY_POINTS[request.param]


def assert_same(first, second):
    """On the labels that both have: a result may list kept features, but not other covariates."""
    shared = first.dropna().index.intersection(second.dropna().index)
    assert len(shared) >= max(len(first.dropna()), len(second.dropna())) - 2
    assert np.any(first[shared])
    assert_allclose(first[shared], second[shared], 1e-7, 1e-10)


def test_a_term_its_labels_and_a_frame_keep_the_same_columns(entry):
    formula, table = f"Surv ~ {' + '.join(GENES)} + stage", TABLE
    by_labels = entry(Y, GENES.join(DUMMIES), keep=list(DUMMIES))
    assert_same(entry(Y, GENES, keep=DUMMIES), by_labels)
    assert_same(entry(formula, table, keep=["stage"]), by_labels)
    assert_same(entry(formula, table, keep="stage"), by_labels)


def test_a_block_can_be_kept(entry):
    data = {"Surv": Y, "genes": GENES, "clinical": DUMMIES}
    assert_same(
        entry("Surv ~ genes + clinical", data, keep=["clinical"]), entry(Y, GENES, keep=DUMMIES)
    )


def test_a_term_that_is_kept_anyway_may_be_named(entry):
    data = {**TABLE[["age", "stage"]], "Surv": Y, "genes": GENES}
    assert_same(entry("Surv ~ genes + stage", data, keep=["stage"]), entry(Y, GENES, keep=DUMMIES))


def test_an_unknown_name_is_refused(entry):
    with pytest.raises(ValueError, match=r"names 'grade'.*pass their columns"):
        entry(Y, GENES, keep=["grade"])


class TestAModelsFrame:
    def test_it_is_lined_up_and_predicts(self):
        res = LinYingHazards(Y, GENES).fit_regularized(alpha=0.1, keep=TABLE[["age"]][::-1])
        same = LinYingHazards(Y, TABLE[[*GENES, "age"]]).fit_regularized(alpha=0.1, keep=["age"])
        pd.testing.assert_series_equal(res.params, same.params)
        assert_allclose(res.predict(TABLE, "survival", [1]), same.predict(TABLE, "survival", [1]))

    def test_columns_that_the_model_has_are_not_added_again(self):
        model = LinYingHazards(Y, GENES)
        res = model.fit_regularized(alpha=10.0, keep=TABLE[["g9", "age"]])
        assert list(res.selected) == ["g9", "age"]
        assert_allclose(
            res.params[res.selected], LinYingHazards(Y, TABLE[res.selected]).fit().params
        )

    def test_its_gaps_are_missing_values(self):
        gaps = TABLE[["age"]].mask(TABLE[["g0"]].to_numpy() > 3)
        with pytest.raises(Exception, match=r'keep \(\d+ rows.*missing="drop"'):
            LinYingHazards(Y, GENES).fit_path(keep=gaps)
        res = LinYingHazards(Y, GENES, missing="drop").fit_regularized(alpha=0.1, keep=gaps)
        assert res.nobs == gaps["age"].count() < 240


class TestPlainTerms:
    def text(self, formula=CLINICAL, **options):
        model = smf.linying(formula, TABLE)
        results = model.fit_regularized(alpha=0.1, **options), model.fit_path(n_alphas=3)
        return [" ".join(str(res.summary()).split()) for res in results]

    def test_the_summary_says_that_they_are_penalised(self):
        assert all("keep=['stage', 'age']" in text for text in self.text())
        assert "keep=['stage']" in self.text(keep=["age"])[0]

    @pytest.mark.parametrize(
        "options",
        [
            {"keep": ["stage", "age"]},
            {"method": ElasticNet(weights=np.r_[0, 0, 0, np.ones(30)])},
            {"formula": "Surv ~ age + stage"},
            {"formula": "Surv ~ ."},
        ],
    )
    def test_and_is_quiet_otherwise(self, options):
        assert "keep=" not in self.text(**options)[0]

    def test_the_advice_gives_the_model_that_is_validated(self, monkeypatch):
        fitted, fit, tune = [], Procedure.fit, CV(pd.Series(np.arange(240) % 3))
        monkeypatch.setattr(Procedure, "fit", lambda *a: fitted.append(fit(*a)) or fitted[-1])
        halves = np.arange(240) // 120
        cross_validate(CLINICAL, TABLE, method="lasso", folds=halves, tune=tune, n_jobs=1)
        model = smf.linying(CLINICAL, TABLE, subset=halves == 1)
        own = model.fit_regularized(alpha=tune, keep=["stage", "age"]).params
        hazard = fitted[0][0]
        assert_allclose(hazard.params, own[hazard.study.design.labels], 1e-7)
        assert len(hazard.params) == np.count_nonzero(own)


def test_rng_draws_the_folds():
    model = LinYingHazards(Y, GENES)

    def folds(**options):
        return model.fit_regularized(n_alphas=5, **options).folds

    assert folds(rng=1).equals(folds(alpha=CV(rng=1)))
    assert folds(alpha=CV(3), rng=1).equals(folds(alpha=CV(3, rng=1), rng=2))
    assert not folds(rng=1).equals(folds(rng=2))
    alphas = [fast_isis(Y, GENES, k=6, tune="cv", rng=seed).alpha for seed in (1, 1, 2)]
    assert alphas[0] == alphas[1] == fast_isis(Y, GENES, k=6, tune=CV(rng=1)).alpha != alphas[2]


def test_a_product_can_be_kept_by_its_name(entry):
    data = {**TABLE, "Surv": Y, "genes": GENES}
    by_name = entry("Surv ~ genes + age:g30", data | {"g30": GENES["g9"]}, keep=["age:g30"])
    assert_same(by_name, entry(Y, GENES, keep=(TABLE["age"] * GENES["g9"]).to_frame("age:g30")))

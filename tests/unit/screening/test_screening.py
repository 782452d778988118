import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from statsmodels_fast import CV, PBIC, SCAD, DataWarning, ElasticNet, Surv, fast_isis, fast_sis

from ...literal import Literal
from ...synthetic import make
from ..conftest import GENES


def test_ranking_selection_and_table():
    data = make(0, n=100, p=50)
    X = pd.DataFrame(data.X).add_prefix("g")
    sis, slow = fast_sis(data.surv, X), Literal(data)
    order = np.argsort(-np.abs(slow.scores("fast")))
    assert sis.scores.index.equals(X.columns)
    assert_array_equal(sis.ranking_idx, order)
    assert list(sis.ranking) == list(sis.table.index) == list(X.columns[order])
    assert_array_equal(sis.selected_idx, order[:21])  # floor(100 / log 100)
    assert list(sis.selected) == list(sis.table.query("selected").index)
    alone = data.but(X=data.X[:, 7]).model().fit()
    assert_allclose(
        sis.table.loc["g7", ["coef", "std err", "z"]].astype(float),
        np.r_[alone.params, alone.bse, alone.tvalues],
    )
    assert list(fast_sis(data.surv, data.X, k=3).selected) == list(order[:3])
    assert len(fast_sis(data.surv, data.X, k=999).selected) == 50


def test_standardising_is_the_default_and_can_be_turned_off():
    data = make(0, p=9)
    loud = data.X * np.r_[np.ones(8), 1000]
    assert_allclose(fast_sis(data.surv, loud).scores, fast_sis(data.surv, data.X).scores)
    raw = fast_sis(data.surv, loud, standardize=False)
    assert raw.ranking[0] == 8
    assert_allclose(raw.scores, Literal(data.but(X=loud)).d / 60)


def test_adjusting_by_label_or_by_frame(frame):
    surv, X = Surv(frame["time"], frame["status"]), frame[["age", *GENES]]
    by_label = fast_sis(surv, X, adjust="age", k=9)
    assert np.isnan(by_label.scores["age"])
    assert sorted(by_label.ranking) == sorted(by_label.selected) == sorted(GENES)
    for adjust in (
        frame[["age"]].iloc[::-1],
        frame["age"],
        frame[["age"]].to_numpy(),
        frame[["age", "age"]],
    ):
        assert_allclose(fast_sis(surv, X[GENES], adjust=adjust).scores, by_label.scores[GENES])


def test_a_covariate_that_cannot_adjust_is_reported(frame):
    surv, empty = Surv(frame["time"], frame["status"]), frame[["age"]].assign(weight=np.nan)
    with pytest.warns(DataWarning, match="adjust for nothing: 'weight'"):
        fast_sis(surv, frame[GENES], adjust=empty, impute="mean")


def test_a_refit_is_the_plain_fit_and_says_that_it_ignores_selection():
    data = make(0, p=30, weights=True, strata=True)
    for screen in (
        fast_sis(data.surv, data.X, k=4, **data.sides),
        fast_isis(data.surv, data.X, **data.sides),
    ):
        res, plain = (
            screen.refit(cov_type="robust"),
            data.but(X=data.X[:, screen.selected_idx]).model().fit("robust"),
        )
        assert list(res.params.index) == list(screen.selected)
        assert_allclose(np.c_[res.params, res.bse], np.c_[plain.params, plain.bse])
        assert "P-values and intervals ignore the selection" in " ".join(str(res.summary()).split())
        assert "selection" not in str(plain.summary())


@pytest.mark.parametrize(
    "form", [np.ascontiguousarray, np.asfortranarray, pd.DataFrame, np.float32]
)
def test_the_matrix_is_not_copied_and_threads_change_nothing(form):
    data = make(0, n=300, p=20_003)
    X = form(data.X)
    for screen in (fast_sis, fast_isis):
        expected = screen(data.surv, X, n_jobs=1)
        tracemalloc.start()
        got = screen(data.surv, X, n_jobs=3)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < data.X.nbytes / 4
        assert got.table.equals(expected.table)


class TestIterated:
    def by_the_paper(self, data, statistic, k, penalty, tune):
        """Algorithm 1, from literal scores and plain penalised fits."""
        slow, selected, sets = Literal(data), [], []
        for round_ in range(5):
            scores = np.abs(
                np.nan_to_num(
                    slow.scores("z" if round_ and statistic == "fast" else statistic, selected)
                )
            )
            room = k - len(selected) if round_ else 2 * k // 3
            recruited = np.sort([*selected, *np.argsort(-scores)[:room]])
            fit = data.but(X=data.X[:, recruited]).model().fit_regularized(penalty, alpha=tune)
            sets.append(list(recruited[fit.selected_idx]))
            if len(sets[-1]) in (0, k) or sets[-1] == selected:
                break
            selected = sets[-1]
        return sets, fit.params[fit.selected]

    @pytest.mark.parametrize("statistic", ["fast", "z", "coef", "loss"])
    @pytest.mark.parametrize(
        ("penalty", "tune"), [("scad", PBIC()), ("lasso", CV(np.arange(120) % 3))]
    )
    def test_it_is_algorithm_one(self, statistic, penalty, tune):
        data = make(7, n=120, p=40, ties=True, entry=True, weights=True, strata=True)
        isis = fast_isis(
            data.surv, data.X, statistic=statistic, k=8, penalty=penalty, tune=tune, **data.sides
        )
        sets, params = self.by_the_paper(data, statistic, 8, penalty, tune)
        assert list(isis.history["selected"]) == sets
        assert len(sets) > 1
        assert_allclose(isis.params, params)
        assert_allclose(isis.predict(data.X), data.X[:, isis.selected_idx] @ params)

    def test_kept_features_stay_and_excluded_ones_never_come(self):
        data = make(0, n=150, p=30)
        weights = np.r_[np.inf, np.ones(29)]
        isis = fast_isis(data.surv, data.X, keep=[20], penalty=ElasticNet(weights=weights), k=6)
        assert all(20 in chosen for chosen in isis.history["selected"])
        assert not any(0 in recruited for recruited in isis.history["recruited"])
        assert isis.table.loc[20, "since"] == 0

    def test_max_iter(self):
        data = make(0, n=150, p=30)
        isis = fast_isis(data.surv, data.X, max_iter=1, k=9, penalty=SCAD(), tune="bic")
        assert (isis.n_iter, isis.stop_reason) == (1, "max_iter reached")
        assert isis.history.loc[1, "recruited"] == sorted(fast_sis(data.surv, data.X, k=6).selected)

    def test_an_empty_selection_is_a_valid_result(self):
        data = make(0, p=30)
        isis = fast_isis(data.surv, data.X, tune=PBIC(1000))
        assert (len(isis.selected), len(isis.params), len(isis.table)) == (0, 0, 0)
        assert "No feature is selected" in str(isis.summary())
        assert_array_equal(isis.predict(data.X), np.zeros(60))
        assert_allclose(
            isis.refit().baseline_cumhaz(0.5), Literal(data).cumhaz(np.zeros(30), 0, 0.5)
        )


@pytest.mark.parametrize(
    ("screen", "options", "message"),
    [
        (fast_sis, {"statistic": "FAST"}, "statistic must be one of 'fast'"),
        (fast_sis, {"k": 0}, "k must be a whole number"),
        (fast_sis, {"k": 2.5}, "k must be a whole number"),
        (fast_sis, {"k": 2, "fdr": 0.1}, "k and fdr are different ways"),
        (fast_sis, {"adjust": [99]}, "99, which is not a feature"),
        (fast_sis, {"adjust": range(70)}, "too many to adjust for"),
        (fast_sis, {"adjust": [0], "statistic": "cox"}, "marginal only"),
        (fast_sis, {"subset": [0, 1]}, "goes with a formula"),
        (fast_sis, {"n_jobs": 0}, "n_jobs must be"),
        (fast_isis, {"tune": 0.1}, "tune must be"),
        (fast_isis, {"max_iter": 0}, "max_iter must be"),
    ],
)
def test_bad_options(screen, options, message):
    data = make(0, p=80)
    with pytest.raises(ValueError, match=message):
        screen(data.surv, data.X, **options)

import pickle
import tracemalloc
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from statsmodels_fast import (
    CV,
    PBIC,
    DataWarning,
    Surv,
    cross_validate,
    fast_isis,
    fast_sis,
    stability_selection,
)

from ...literal import Literal
from ...synthetic import make
from ..conftest import GENES

METHODS = ["sis", "isis", "lasso"]


class TestStability:
    @pytest.mark.parametrize("method", METHODS)
    def test_frequencies_count_plain_runs_on_complementary_halves(self, method, parts):
        data, groups = make(0, n=240, p=60, weights=True, strata=True), np.arange(240) // 2
        res = stability_selection(
            data.surv,
            data.X,
            method=method,
            k=5,
            n_subsamples=6,
            groups=groups,
            rng=0,
            **data.sides,
        )
        counts = np.zeros(60)
        for half in map(data.rows, parts):
            if method == "lasso":
                counts[half.model().fit_path(max_features=5).params.columns] += 1
            else:
                screen = fast_sis if method == "sis" else fast_isis
                counts[screen(half.surv, half.X, k=5, **half.sides).selected_idx] += 1
        assert_allclose(res.frequencies, counts / 6)
        assert set(res.selected) == set(np.flatnonzero(counts >= 4)) != set()
        assert res.expected_false == pytest.approx((counts.sum() / 6) ** 2 / (0.2 * 60))
        for first, second in zip(parts[::2], parts[1::2], strict=True):
            assert_array_equal(first, ~second)
            assert_array_equal(first[::2], first[1::2])
            assert first.sum() == 120

    def test_the_default_size_keeps_the_bound_at_one(self):
        data = make(0, n=300, p=80, rho=0.0)
        res = stability_selection(data.surv, data.X, method="sis", rng=0)
        assert res.expected_false <= 1
        assert set(res.selected) >= {0, 1, 2}

    def test_summary_plot_and_saving(self, frame):
        genes = GENES  # noqa: F841
        res = stability_selection("Surv ~ age + genes", frame, n_subsamples=10, rng=0)
        assert list(res.frequencies.index) == GENES
        assert "Always in the model: 'age'" in str(pickle.loads(pickle.dumps(res)).summary())
        ax = res.plot().axes[0]
        assert_allclose(
            ax.lines[0].get_xdata(),
            res.frequencies[res.frequencies > 0].sort_values(ascending=False),
        )
        plt.close("all")


class TestCrossValidate:
    @pytest.mark.parametrize("method", METHODS)
    def test_every_fold_is_a_fresh_analysis(self, method):
        data, folds = make(1, n=150, p=30, weights=True), np.arange(150) % 3
        X = data.X.copy()
        X[::7, 0] = np.nan
        res = cross_validate(
            data.surv, X, method=method, folds=folds, k=6, tune="bic", impute="mean", **data.sides
        )
        added = 0.0
        for fold in range(3):
            rows, seen = folds != fold, (folds != fold) & ~np.isnan(X[:, 0])
            filled = data.but(
                X=np.nan_to_num(X, nan=np.average(X[seen, 0], weights=data.weights[seen]))
            )
            part = filled.rows(rows)
            if method == "isis":
                params = fast_isis(part.surv, part.X, k=6, tune="bic", **part.sides).params
            elif method == "lasso":
                params = part.model().fit_regularized(alpha="bic", max_features=6).params
            else:
                top = np.sort(fast_sis(part.surv, part.X, k=6, **part.sides).selected_idx)
                params = (
                    part.but(X=part.X[:, top])
                    .model()
                    .fit_regularized("scad", alpha="bic")
                    .params.set_axis(top)
                )
            b = params.reindex(range(30), fill_value=0).to_numpy()
            linear = filled.X @ b - np.average(part.X @ b, weights=part.weights)
            assert_allclose(res.linear_predictors[~rows], linear[~rows], 1e-8)
            below = np.average(linear[rows] < linear[~rows, None], axis=1, weights=part.weights)
            assert_allclose(res.risk_scores[~rows], below, 0, 1e-12)
            assert res.n_selected[fold] == np.count_nonzero(b) > 0
            added += np.subtract(*(b @ s.D @ b - 2 * b @ s.d for s in map(Literal, (filled, part))))
        assert res.loss == pytest.approx(added / data.weights.sum())

    def test_leave_one_out_keeps_subjects_whole(self, parts):
        data, groups = make(0, n=60, p=10), np.arange(60) // 2
        res = cross_validate(data.surv, data.X, method="sis", folds="loo", groups=groups, rng=0)
        assert [list(np.flatnonzero(~rows)) for rows in parts] == [
            [i, i + 1] for i in range(0, 60, 2)
        ]
        assert res.concordance > 0.6
        assert res.hazard_ratio > 1.3
        assert f"{res.concordance:.4f}" in str(pickle.loads(pickle.dumps(res)).summary())

    @pytest.mark.parametrize("strata", [np.arange(300) % 3, np.arange(300) // 2])
    def test_a_constant_within_each_stratum_changes_nothing(self, strata):
        data = make(0, n=300, p=3)
        shifts = 9 * np.random.RandomState(0).randn(300, 3)[strata]
        plain, shifted = (
            cross_validate(data.surv, X, keep=[0, 1], k=1, tune=PBIC(1000), strata=strata, rng=0)
            for X in (data.X, data.X + shifts)
        )
        assert plain.hazard_ratio > 1.5
        assert shifted.hazard_ratio == pytest.approx(plain.hazard_ratio)
        assert_allclose(shifted.linear_predictors, plain.linear_predictors, 0, 1e-10)

    def test_empty_models_give_a_coin_toss(self):
        data = make(0)
        noise = stats.norm.rvs(size=(60, 5), random_state=0)
        res = cross_validate(data.surv, noise, tune=PBIC(1000), rng=0)
        assert (res.concordance, res.loss, len(res.frequencies)) == (0.5, 0.0, 0)
        assert np.isnan(res.hazard_ratio)
        assert "Hazard ratio" not in str(res.summary())


TOOLS = {
    "stability": lambda *data, **options: (
        stability_selection(*data, n_subsamples=4, **options).frequencies
    ),
    "validation": lambda *data, **options: cross_validate(*data, folds=4, **options).risk_scores,
}


@pytest.mark.parametrize("tool", TOOLS.values(), ids=TOOLS)
class TestBoth:
    @pytest.mark.slow
    def test_threads_change_nothing_and_the_matrix_is_not_copied(self, tool):
        data = make(0, n=600, p=20_000)
        run = partial(tool, data.surv, data.X, k=8, tune=CV(3), rng=5)
        expected = run(n_jobs=1)
        tracemalloc.start()
        got = run(n_jobs=2)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        pd.testing.assert_series_equal(got, expected, check_exact=True)
        assert peak < data.X.nbytes / 4

    def test_constants_are_reported_once(self, tool, frame):
        with pytest.warns(DataWarning, match="'flat'") as caught:
            tool(Surv(frame["time"], frame["status"]), frame[GENES].assign(flat=1), rng=0)
        assert len(caught) == 1

    def test_split_subjects_without_groups_are_noticed(self, tool, frame):
        rows = pd.concat([frame.assign(start=0.0, time=0.1, status=0), frame.assign(start=0.1)])
        with pytest.warns(DataWarning, match="Pass groups="):
            tool("Surv(start, time, status) ~ age", rows, rng=0)
        tool("Surv(start, time, status) ~ age", rows, groups=rows.index, rng=0)

    def test_progress(self, tool, frame, capsys):
        tool("Surv ~ age", frame, rng=0, progress=True)
        assert "Resampling" in capsys.readouterr().err

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"method": "forest"}, "method must be one of"),
            ({"method": "lasso", "statistic": "z"}, "statistic has no effect"),
            ({"groups": np.zeros(90)}, "at least two rows, or two groups"),
        ],
    )
    def test_bad_options(self, tool, frame, options, message):
        with pytest.raises(ValueError, match=message):
            tool("Surv ~ age", frame, **options)

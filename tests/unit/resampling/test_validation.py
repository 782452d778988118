"""The measures of a validation. tests/parity compares them with R too."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sksurv import metrics
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.util import Surv as SksurvSurv
from statsmodels.tools.sm_exceptions import MissingDataError

from statsmodels_fast import (
    CV,
    DataWarning,
    Surv,
    cross_validate,
    fast_isis,
    fast_signature,
    validate,
)
from statsmodels_fast.survival.concordance import concordance
from statsmodels_fast.survival.risksets import RiskSets

from ...synthetic import VARIANTS, make
from ..conftest import GENES

TIMES = [0.3, 0.6, 1.2]
BOTH = make(0, n=500, p=5, weights=True, strata=True)
FIRST = BOTH.rows(slice(300)).but(weights=None)
SECOND = BOTH.rows(slice(300, None))
MODEL = FIRST.but(strata=None).model().fit()


def pairs_by_hand(data, scores, weights):
    entry = np.full(len(scores), -1.0) if data.entry is None else data.entry
    strata = np.zeros(len(scores)) if data.strata is None else data.strata
    at = data.time[:, None]
    outlives = (data.time > at) | ((data.time == at) & (data.status == 0))
    comparable = outlives & (entry < at) & (strata == strata[:, None]) & (data.status[:, None] == 1)
    pairs = comparable * np.outer(weights, weights)
    return 0.5 + (pairs * np.sign(scores[:, None] - scores)).sum() / pairs.sum() / 2


@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
def test_concordance_and_its_influence_by_counting_pairs(variant):
    data = make(0, **variant)
    weights = np.ones(60) if data.weights is None else data.weights * (np.arange(60) != 9)
    scores = np.round(data.X[:, 0])
    got = concordance(
        RiskSets(data.time, data.status == 1, data.entry, weights, data.strata), scores
    )
    assert got.value == pytest.approx(pairs_by_hand(data, scores, weights), abs=1e-13)
    nudged = [
        [pairs_by_hand(data, scores, weights * np.exp(step * row)) for row in np.eye(60)]
        for step in (1e-5, -1e-5)
    ]
    assert_allclose(got.influence, np.subtract(*nudged) / 2e-5, 0, 1e-9)


def test_against_scikit_survival():
    checked = validate(MODEL, SECOND.surv, SECOND.X, times=TIMES)
    y, scores = SksurvSurv.from_arrays(SECOND.status == 1, SECOND.time), MODEL.predict(SECOND.X)
    grid, got = checked.curves.index.to_numpy()[1:], checked.metrics["estimate"]
    survival = MODEL.predict(SECOND.X, "survival", checked.curves.index).to_numpy()
    assert got["Uno's C"] == pytest.approx(
        metrics.concordance_index_ipcw(y, y, scores, 1.2)[0], 1e-8
    )
    auc, _ = metrics.cumulative_dynamic_auc(y, y, scores, grid)
    assert_allclose(checked.curves["AUC", "estimate"].iloc[1:], auc, 1e-8)
    assert got["AUC at 1.2"] == pytest.approx(auc[-1], 1e-8)
    integrated = metrics.integrated_brier_score(y, y, survival, checked.curves.index)
    assert got["Integrated Brier"] == pytest.approx(integrated, 1e-8)
    knots, curve = kaplan_meier_estimator(y["event"], y["time"])
    plain = np.tile(curve[np.searchsorted(knots, checked.curves.index, "right") - 1], (200, 1))
    reference = metrics.integrated_brier_score(y, y, plain, checked.curves.index)
    assert got["Integrated skill"] == pytest.approx(1 - integrated / reference, 1e-8)


def test_without_censoring_errors_are_those_of_nudging_each_weight():
    data = SECOND.rows(slice(45)).but(status=np.ones(45, int))
    res = FIRST.model().fit()

    def measured(weights):
        return validate(res, data.surv, data.X, times=[0.6], weights=weights, strata=data.strata)

    base = measured(data.weights).metrics
    nudged = [measured(data.weights * np.exp(1e-6 * row)).metrics["estimate"] for row in np.eye(45)]
    slopes = (np.array(nudged) - base["estimate"].to_numpy()) / 1e-6
    assert_allclose(base["std err"], np.sqrt((slopes**2).sum(axis=0)), 1e-4)


def test_whole_weights_are_repeated_rows_and_groups_undo_the_repeats():
    counts = np.arange(200) % 3
    rows = np.repeat(np.arange(200), counts)
    data, repeated = SECOND.but(weights=counts), SECOND.rows(rows)

    def measured(data, **options):
        return validate(MODEL, data.surv, data.X, times=TIMES, strata=data.strata, **options)

    weighted = measured(data, weights=counts)
    assert_frame_equal(weighted.metrics, measured(repeated).metrics, rtol=1e-9)
    assert weighted.hazard_ratio_pvalue == pytest.approx(measured(repeated).hazard_ratio_pvalue)
    sampled, grouped = measured(data, weights=counts / 7), measured(repeated, groups=rows)
    assert_allclose(sampled.metrics["std err"], grouped.metrics["std err"], 1e-9)


def test_strata_have_their_own_censoring_and_baseline():
    res = FIRST.model().fit()
    whole = validate(res, SECOND.surv, SECOND.X, times=TIMES, strata=SECOND.strata)
    parts = [SECOND.rows(SECOND.strata == label) for label in range(3)]
    apart = [validate(res, p.surv, p.X, times=TIMES, strata=p.strata).metrics for p in parts]
    brier = [table.loc["Brier at 0.6", "estimate"] for table in apart]
    expected = np.average(brier, weights=[len(part.time) for part in parts])
    assert whole.metrics.loc["Brier at 0.6", "estimate"] == pytest.approx(expected)


@pytest.mark.parametrize("method", ["isis", "ridge", "signature"])
def test_the_added_value_is_the_difference_from_the_covariates_alone(method):
    res = {
        "isis": lambda: fast_isis(FIRST.surv, FIRST.X, keep=[0]),
        "ridge": lambda: MODEL.model.fit_regularized("ridge", alpha=CV(rng=0), keep=[0]),
        "signature": lambda: fast_signature(FIRST.surv, FIRST.X, keep=[0], rng=0),
    }[method]()
    res.remove_data()
    checked = validate(pickle.loads(pickle.dumps(res)), SECOND.surv, SECOND.X, times=TIMES)
    plain = FIRST.but(X=FIRST.X[:, :1], strata=None).model().fit()
    alone = validate(plain, SECOND.surv, SECOND.X[:, :1], times=TIMES).metrics["estimate"]
    # A signature's covariates alone are Cox's model, which ranks alike but has other curves.
    table = checked.added_value.iloc[: 5 if method == "signature" else None]
    assert_allclose(table["clinical"], alone[table.index], 1e-9)
    assert_allclose(table["difference"], (checked.metrics["estimate"] - alone)[table.index], 1e-9)
    assert table.loc["Harrell's C", "lower"] > 0
    assert table.loc["Harrell's C", "pvalue"] < 0.05


def test_features_that_are_not_selected_add_exactly_nothing():
    checked = cross_validate(FIRST.surv, FIRST.X[:, :2], keep=[0, 1], folds=3, rng=0)
    assert_allclose(checked.added_value[["difference", "pvalue"]], [[0, 1]] * 9, 0, 1e-12)


@pytest.mark.parametrize("method", ["ridge", "signature", "lasso"])
def test_each_fold_predicts_as_the_public_function_does(method):
    data, folds = FIRST.but(X=FIRST.X.copy()), np.arange(300) % 3
    data.X[::9, 0] = np.nan
    tune, options = CV(3, rng=1), {"impute": "mean", "strata": data.strata}
    checked = cross_validate(
        data.surv, data.X, method=method, folds=folds, tune=tune, times=[0.6], **options
    )
    predicted = np.empty(300)
    for fold, seed in enumerate(np.random.default_rng(1).integers(2**63, size=3)):
        part, new = data.rows(folds != fold), data.rows(folds == fold)
        if method == "signature":
            res = fast_signature(part.surv, part.X, folds=3, rng=seed, impute="mean", **part.sides)
        else:
            res = part.model(impute="mean").fit_regularized(method, alpha=CV(3, rng=seed))
        predicted[folds == fold] = 1 - res.predict(new.X, "survival", [0.6], strata=new.strata)[0.6]
    assert_allclose(
        checked.calibration(n_groups=300)["predicted"].iloc[-250:], np.sort(predicted)[-250:]
    )


def test_out_of_fold_kaplan_meier_does_not_see_the_fold_either():
    data, folds = FIRST.but(status=np.ones(300, int)), np.arange(300) % 3
    got = cross_validate(data.surv, data.X, folds=folds, times=[0.6]).metrics["estimate"]
    alive = data.time > 0.6
    plain = np.mean([(alive[i] - alive[folds != folds[i]].mean()) ** 2 for i in range(300)])
    assert got["Brier skill at 0.6"] == pytest.approx(1 - got["Brier at 0.6"] / plain)


def test_repeats_are_averaged():
    draws = np.random.default_rng(0)
    first, second = (cross_validate(FIRST.surv, FIRST.X, folds=4, rng=draws) for _ in range(2))
    both = cross_validate(FIRST.surv, FIRST.X, folds=4, repeats=2, rng=0)
    assert_allclose(both.metrics["estimate"], (first.metrics + second.metrics)["estimate"] / 2)
    assert both.loss == pytest.approx((first.loss + second.loss) / 2)
    assert both.folds.equals(first.folds)
    assert list(both.n_selected[1]) == list(second.n_selected)


class TestTheCohort:
    FORMULA = "Surv(time, status) ~ age + C(stage) + genes"

    @pytest.fixture
    def res(self, frame):
        return smf.linying(self.FORMULA, frame, strata="site", eval_env={"genes": GENES}).fit()

    def test_every_way_to_give_it(self, res, frame):
        expected = validate(res, self.FORMULA, frame).metrics
        assert "Integrated Brier" in expected.index
        shuffled, outcome = (
            frame.sample(frac=1, random_state=0),
            Surv(frame["time"], frame["status"]),
        )
        for checked in (
            validate(res, "Surv(time, status)", shuffled),
            validate(res, "time", frame, status="status", strata="site"),
            validate(res, outcome, shuffled),
            validate(res, "Surv(time, status)", {name: frame[name].to_numpy() for name in frame}),
        ):
            assert_frame_equal(checked.metrics, expected, rtol=1e-9)

    def test_rows_without_a_prediction_are_dropped_and_counted(self, res, frame):
        gaps = frame.assign(age=frame["age"].mask(np.arange(90) < 4))
        outcome, expected = (
            Surv(frame["time"], frame["status"]),
            validate(res, self.FORMULA, frame[4:]),
        )
        with pytest.raises(MissingDataError, match='missing="drop"'):
            validate(res, outcome, gaps)
        for checked in (
            validate(res, self.FORMULA, gaps),
            validate(res, outcome, gaps, missing="drop"),
        ):
            assert_frame_equal(checked.metrics, expected.metrics)
            assert checked.summary().tables[0][3][1].data == "4"
        some = validate(res, self.FORMULA, frame, subset=np.arange(90) >= 4)
        assert_frame_equal(some.metrics, expected.metrics)

    def test_a_new_centre_has_no_baseline(self, res, frame):
        checked = validate(res, self.FORMULA, frame.assign(site="east"))
        assert not checked.metrics.index.str.contains("Brier").any()
        assert checked.metrics.index.str.contains("AUC").any()
        assert "no baseline" in checked.summary().extra_txt

    def test_late_entry_and_small_strata_leave_harrell_alone(self, res, frame):
        late = validate(res, "Surv(time / 2, time, status)", frame)
        pairs = np.argsort(np.argsort(frame["time"].to_numpy())) // 2
        paired = cross_validate("Surv ~ age", frame, strata=pairs, groups=pairs, rng=0)
        for checked, reason in ((late, "enter later"), (paired, "ends too early")):
            assert list(checked.metrics.index) == ["Harrell's C"]
            assert reason in checked.summary().extra_txt
            checked.plot()
        plt.close("all")

    def test_split_subjects_are_noticed(self, res, frame):
        rows = pd.concat([frame.assign(start=0.0, time=0.1, status=0), frame.assign(start=0.1)])
        with pytest.warns(DataWarning, match="Pass groups="):
            validate(res, "Surv(start, time, status)", rows.reset_index())
        split, whole = (
            validate(res, "Surv(start, time, status)", rows),
            validate(res, self.FORMULA, frame),
        )
        assert_allclose(split.metrics.iloc[0, :2], whole.metrics.iloc[0, :2])


def test_too_few_events_have_no_interval():
    early = np.sort(SECOND.time[SECOND.status == 1])[[3, 4]]
    checked = validate(MODEL, SECOND.surv, SECOND.X, times=early)
    assert list(checked.curves.loc[early, ("AUC", "lower")].isna()) == [True, False]
    assert "needs 5 events" in checked.summary().extra_txt
    few = validate(MODEL, Surv(SECOND.time, np.arange(200) < 4), SECOND.X)
    assert few.metrics["lower"].isna().all()
    assert np.isnan(few.hazard_ratio_pvalue)
    assert "nan" not in str(few.summary())


def test_the_plots_show_the_numbers():
    checked = validate(MODEL, SECOND.surv, SECOND.X, times=TIMES)
    ax = checked.plot_risk_groups(n_groups=2).axes[0]
    high = SECOND.rows(checked.risk_scores.to_numpy() > checked.risk_scores.median())
    knots, curve = kaplan_meier_estimator(high.status == 1, high.time)
    line = next(line for line in ax.lines if line.get_label() == "high")
    assert_allclose(line.get_ydata()[np.searchsorted(line.get_xdata(), knots)], curve)
    counts = [text.get_text() for text in ax.texts][-len(ax.get_xticks()) :]
    assert counts == [str((high.time >= tick).sum()) for tick in ax.get_xticks()]
    table, points = checked.calibration(0.6), checked.plot_calibration(0.6).axes[0].lines[0]
    assert_allclose(points.get_xydata(), table[["predicted", "observed"]])
    assert list(table["rows"]) == [40] * 5
    checked.remove_data()
    assert_allclose(
        checked.plot_auc().axes[0].lines[0].get_ydata(), checked.curves["AUC", "estimate"]
    )
    plt.close("all")

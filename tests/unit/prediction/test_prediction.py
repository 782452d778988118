import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from statsmodels_fast import DataWarning, LinYingHazards, Surv, fast_isis, fast_sis

from ...synthetic import make
from ..conftest import GENES

FORMULA = "Surv(time, status) ~ cr(age, df=3, constraints='center') + stage + genes"


@pytest.fixture(params=["fit", "regularized", "isis", "refit"])
def res(request, frame):
    genes = GENES  # noqa: F841
    model = smf.linying(FORMULA, frame, strata="site")
    return {
        "fit": model.fit,
        "regularized": lambda: model.fit_regularized(alpha=0.005),
        "isis": lambda genes=GENES: fast_isis(FORMULA, frame, strata="site", tune="bic"),
        "refit": lambda genes=GENES: fast_sis(FORMULA, frame, strata="site", k=3).refit(),
    }[request.param]()


@pytest.mark.parametrize("which", ["linear", "survival"])
def test_new_data_is_matched_by_name(res, frame, which):
    times = None if which == "linear" else [0.5, 1.0]
    expected = res.predict(None, which, times)
    one_level, row = frame[frame["stage"] == "II"], frame.iloc[7]
    clinical = frame[["age", "stage", "site"]]
    for new, rows in [
        (frame.iloc[::-1, ::-1].assign(extra="x"), frame.index[::-1]),
        (one_level, one_level.index),
        (frame.iloc[[7, 7]], ["P07", "P07"]),
        (row, ["P07"]),
        (row.to_dict(), ["P07"]),
        ([row.to_dict()], ["P07"]),
        (pl.from_pandas(frame), frame.index),
        ({**clinical, "genes": frame[GENES[::-1]].iloc[::-1]}, frame.index),
        ({**clinical, "genes": frame[GENES].to_numpy()}, frame.index),
        (pd.concat({"genes": frame[GENES], **clinical}, axis=1), frame.index),
    ]:
        assert_allclose(res.predict(new, which, times), expected.loc[rows], 1e-10)
    assert res.predict(one_level, which, times).index.equals(one_level.index)


def test_an_incomplete_row_gives_nan_in_its_place(res, frame):
    new = frame.iloc[:6].copy()
    for row, column in enumerate(["age", "stage", "HLA-A", "site"]):
        new[column] = new[column].where(np.arange(6) != row)
    survival = res.predict(new, "survival", [0.5])
    assert list(survival.isna().iloc[:, 0]) == [True] * 4 + [False] * 2
    assert_allclose(survival.iloc[4:], res.predict(None, "survival", [0.5]).iloc[4:6])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(stage="IV"), "does not know: 'IV'"),
        (lambda d: d.assign(site="east"), "no baseline for the strata 'east'"),
        (lambda d: d.drop(columns="site"), "Add 'site' to the new data"),
        (lambda d: d.drop(columns="age"), "'age' is not in the data"),
        (lambda d: d.drop(columns="HLA-A"), "lacks 1 feature: 'HLA-A'"),
        (lambda d: d.assign(**{"HLA-A": "12,5"}), "is text"),
        (lambda d: d.assign(**{"HLA-A": np.inf}), "infinite"),
    ],
)
def test_new_data_that_does_not_fit(res, frame, change, message):
    with pytest.raises(ValueError, match=message):
        res.predict(change(frame), "survival", [0.5])


def test_the_training_block_is_never_reused(frame):
    genes = frame[GENES]  # noqa: F841
    res = smf.linying("Surv ~ age + genes", frame[["time", "status", "age"]]).fit()
    with pytest.raises(ValueError, match="lacks 6 features"):
        res.predict(frame[["age"]])


def test_two_blocks_with_the_same_names_are_not_confused(frame):
    blocks = {"rna": frame[GENES[:2]], "protein": frame[GENES[2:4]].set_axis(GENES[:2], axis=1)}
    res = smf.linying("Surv ~ rna + protein", {"Surv": frame[["time", "status"]], **blocks}).fit()
    assert_allclose(res.predict(blocks), frame[GENES[:4]].to_numpy() @ res.params)
    with pytest.raises(ValueError, match="both have 'HLA-A', '7SK'"):
        res.predict(frame)


def test_a_spline_does_not_silently_leave_its_range(frame):
    with pytest.raises(ValueError, match="lower_bound="):
        smf.linying("Surv ~ bs(age, df=3)", frame).fit().predict({"age": 200})


def test_plain_arrays():
    data = make(0)
    res = data.model().fit()
    assert isinstance(res.params, np.ndarray)
    assert res.model.exog_names == ["x1", "x2", "x3", "x4"]
    assert_allclose(res.predict(data.X[3]), [data.X[3] @ res.params])
    assert_allclose(res.predict(pd.DataFrame(data.X).add_prefix("g")), data.X @ res.params)
    assert_allclose(res.model.predict(np.ones(4), data.X[:2]), data.X[:2].sum(axis=1))
    with pytest.raises(ValueError, match="3 columns, and the model was built on 4"):
        res.predict(data.X[:, :3])
    single = data.but(X=data.X[:, 0]).model().fit()
    assert_allclose(single.predict([1, 2, 3]), single.params[0] * np.array([1, 2, 3]))


def test_a_refit_takes_the_wide_matrix_or_its_own_columns():
    data = make(0, p=30)
    sis = fast_sis(data.surv, data.X, k=3)
    res, own = sis.refit(), data.X[:, sis.selected_idx]
    for new in (data.X, own, pd.DataFrame(data.X).iloc[:, ::-1]):
        assert_allclose(res.predict(new), own @ res.params)


def test_imputation_uses_the_training_means(frame):
    X = frame[GENES].copy()
    X.iloc[::4, 0] = np.nan
    surv, new = Surv(frame["time"], frame["status"]), X.iloc[:2]
    model = LinYingHazards(surv, X, impute="mean")
    for res in (
        model.fit(),
        model.fit_regularized(alpha=0.01),
        fast_isis(surv, X, impute="mean"),
        fast_sis(surv, X, impute="mean").refit(),
    ):
        assert res.params["HLA-A"] != 0
        assert_allclose(res.predict(new), new.fillna(X.mean())[res.params.index] @ res.params)


@pytest.mark.parametrize("times", [None, [0.05, 0.9, 0.4]])
def test_survival_is_the_running_minimum_of_the_raw_curve(variant, times):
    data = make(0, n=150, **variant)
    res, stratum = data.model().fit(), None if data.strata is None else 0
    rows = np.r_[data.X[:20], data.X[:5] - 3 * np.sign(res.params)]
    knots = res.baseline_cumhaz().index
    grid = np.union1d(knots[knots <= 1], times or [])
    raw = res.predict(rows, "survival", grid, strata=stratum, monotone=False)
    assert raw.max().max() > 1
    expected = raw.cummin(axis=1).clip(upper=1)
    got = res.predict(rows, "survival", times, strata=stratum)
    assert_allclose(got[times or grid], expected[times or grid], 1e-10)
    if "ties" not in variant:
        assert_allclose(np.exp(-res.predict(rows, "cumhaz", times, strata=stratum)), got)


def test_nothing_is_extrapolated_past_follow_up():
    data = make(0)
    res, end = data.model().fit(), data.time.max()
    with pytest.warns(DataWarning, match="Follow-up ends at"):
        survival = res.predict(data.X[:2], "survival", [end * (1 + 1e-14), end + 1])
    assert list(survival.isna().all()) == [False, True]
    with pytest.warns(DataWarning, match="Follow-up ends at"):
        assert np.isnan(res.baseline_cumhaz(end + 1)).all()


def test_intervals():
    data = make(0, n=200)
    res, rows = data.model().fit(), data.X[:3]
    linear = res.get_prediction(rows).summary_frame(0.1)
    assert_allclose(linear[["mean_ci_lower", "mean_ci_upper"]], res.t_test(rows).conf_int(0.1))
    hazard = res.get_prediction(rows, "cumhaz", [0.2, 0.5]).summary_frame()
    survival = res.get_prediction(rows, "survival", [0.2, 0.5]).summary_frame()
    assert_allclose(hazard["mean_ci_upper"], hazard["mean"] + 1.959964 * hazard["mean_se"], 1e-6)
    assert_allclose(survival["mean_ci_lower"], np.exp(-hazard["mean_ci_upper"]))
    assert survival["mean_ci_upper"].max() <= 1
    assert survival.loc[(2, 0.5), "mean"] == res.predict(rows, "survival", 0.5).iloc[2, 0]

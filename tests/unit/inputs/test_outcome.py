import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from statsmodels_fast import LinYingHazards, Surv

from ...synthetic import make

TIME = [3.0, 1.0, 2.0]


@pytest.mark.parametrize(
    "status",
    [
        [1, 0, 1],
        [1.0, 0.0, 1.0],
        [True, False, True],
        ["1", "0", "1"],
        pd.array([1, 0, 1], dtype="Int8"),
        pd.array([True, False, True], dtype="boolean"),
        pd.Categorical([1, 0, 1], categories=[2, 1, 0]),
        pd.Categorical(["dead", "alive", "dead"]),
        ["1:DECEASED", "0:LIVING", "1:DECEASED"],
        ["1:DEAD WITH TUMOR", "0:ALIVE OR DEAD TUMOR FREE", "1:DEAD WITH TUMOR"],
        ["Dead", "ALIVE", " dead "],
        ["Yes", "no", "YES"],
        ["TRUE", "False", "true"],
        pl.Series([True, False, True]),
        pa.array(["yes", "no", "yes"]).dictionary_encode(),
    ],
    ids=str,
)
def test_status_codings(status):
    assert_array_equal(Surv(TIME, status).status, [1, 0, 1])


@pytest.mark.parametrize(
    ("status", "listed", "event", "expected"),
    [
        ([2, 1, 2], "1, 2", 2, [1, 0, 1]),
        ([0, 1, 2], "0, 1, 2", [1, 2], [0, 1, 1]),
        (["relapse", "well", "well"], "'relapse', 'well'", "relapse", [1, 0, 0]),
        (["1:ALIVE", "2:DEAD", "2:DEAD"], "'1:ALIVE', '2:DEAD'", "2:DEAD", [0, 1, 1]),
    ],
)
def test_other_codings_need_event(status, listed, event, expected):
    with pytest.raises(ValueError, match=f"values {listed},.*event="):
        Surv(TIME, status)
    assert_array_equal(Surv(TIME, status, event=event).status, expected)


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA])
def test_a_missing_status_is_not_a_censoring(gap):
    assert_array_equal(Surv(TIME, ["dead", gap, "alive"]).status, [1, np.nan, 0])
    assert_array_equal(Surv(TIME, [2, gap, 1], event=2).status, [1, np.nan, 0])


@pytest.mark.parametrize(
    ("columns", "event", "message"),
    [
        (([1, 0, 1], [3.5, 1.2, 2.0]), None, "swapped"),
        (([3, -1, 2], [1, 0, 1]), None, "negative in 1 row: 1"),
        (([3, 1, np.inf], [1, 0, 1]), None, "infinite in 1 row: 2"),
        (([0, 2, 2], TIME, [1, 0, 1]), None, "stop is not after start in 2 rows: 1, 2"),
        (([0.3, 0, 0], [0.1 + 0.2, 1, 2], [1, 0, 1]), None, "stop is not after start in 1 row"),
        ((TIME, [0, 0, 0]), None, "no events"),
        ((TIME, [1, 2, 2]), "2", "event='2' does not occur"),
        ((TIME, ["dead", "[Not Available]", "x"]), "dead", r"na_values=\['\[Not Available\]'\]"),
        ((["3", "[Not Available]", "2"], [1, 0, 1]), None, r"row 1 holds '\[Not Available\]'"),
        ((["3", "12,5", "2"], [1, 0, 1]), None, "'12,5'.*decimal="),
        ((pd.to_datetime(["2020-01-01"] * 3), [1, 0, 1]), None, "subtract a starting date"),
        ((TIME, [1, 0]), None, "status has 2 rows and time has 3"),
        (([], []), None, "no rows"),
        (("time", "status"), None, "name works only with a formula"),
    ],
)
def test_bad_outcomes_fail_at_construction(columns, event, message):
    with pytest.raises(ValueError, match=message):
        Surv(*columns, event=event)


def test_times_that_differ_by_rounding_are_tied_and_no_others():
    given = np.array([0.1 + 0.2, 0.3, 70.3 - 70.0, 0.3 + 1e-9, 2])
    time = Surv(given, [1, 1, 0, 1, 1]).time
    assert time[0] == time[1] == time[2] != time[3]
    assert given[0] != given[1]


def test_timedeltas_become_days_and_the_summary_says_so():
    data = make(0, ties=True)
    res = LinYingHazards(Surv(pd.to_timedelta(data.time * 24, unit="h"), data.status), data.X).fit()
    assert_allclose(res.params, data.model().fit().params, 1e-12)
    assert "events per day" in str(res.summary())
    assert_allclose(res.baseline_cumhaz(pd.Timedelta(hours=12)), res.baseline_cumhaz(0.5))


def test_every_spelling_of_the_outcome():
    data = make(0, entry=True)
    time, status, entry, X = data.time, data.status, data.entry, data.X
    record = np.rec.fromarrays([status == 1, time], names="cens,days").view(np.ndarray)
    censored = [
        LinYingHazards(time, X, status),
        LinYingHazards(record, X),
        LinYingHazards(pd.DataFrame({"event": status, "time": time}), X),
        LinYingHazards(pl.DataFrame({"days": time, "dead": status}), X),
    ]
    truncated = [
        LinYingHazards(time, X, status=status, entry=entry),
        LinYingHazards(pd.DataFrame({"stop": time, "status": status, "start": entry}), X),
    ]
    for models, expected in ((censored, data.but(entry=None)), (truncated, data)):
        for model in models:
            assert_allclose(model.fit().params, expected.model().fit().params, 1e-13)


def test_columns_by_name_and_as_a_structured_array():
    data = make(0, entry=True)
    named = Surv(data.entry, status=data.status, stop=data.time)
    assert named.to_frame().equals(data.surv.to_frame())
    assert_allclose(
        LinYingHazards(np.asarray(named), data.X).fit().params, data.model().fit().params
    )
    with pytest.raises(TypeError, match="event= is not a column"):
        Surv(data.time, event=data.status)


def test_status_must_be_given_exactly_once():
    data = make(0)
    with pytest.raises(ValueError, match="no status"):
        LinYingHazards(data.time, data.X)
    with pytest.raises(ValueError, match="already has its status"):
        LinYingHazards(data.surv, data.X, status=data.status)


def test_rows_can_be_selected():
    surv = Surv(pd.Series(TIME, list("abc")), pd.Series([0, 1, 1], list("cba")))
    assert surv[surv.time > 1].to_frame().to_dict("index") == {
        "a": {"time": 3.0, "status": 1.0},
        "c": {"time": 2.0, "status": 0.0},
    }

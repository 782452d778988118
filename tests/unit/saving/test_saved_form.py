"""A saved file is plain data, and a user's code cannot make it unreadable."""

import datetime
import enum
import io
import pickle
import pickletools
import sys
from decimal import Decimal
from types import ModuleType

import dask.array as da
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

from statsmodels_fast import LinYingHazards, LinYingResults, saving
from statsmodels_fast.saving import foreign

from ...saved import others, write
from ...synthetic import make


def reopened(value):
    return saving.restore(saving.FORMAT_VERSION, pickle.loads(pickle.dumps(saving.to_plain(value))))


def test_a_file_names_one_function_and_no_class():
    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    objects = others.objects()
    ours = {n: v for n, v in objects.items() if isinstance(v, saving.Saved)}
    assert len(ours) == len(objects) - 4
    named, saved = set(), pickle.dumps([write.results(), ours])
    Watching(io.BytesIO(saved)).load()
    assert named == {"statsmodels_fast.saving.restore"}
    inner = b"".join(a for _, a, _ in pickletools.genops(saved) if isinstance(a, bytes))
    assert not [word for word in (b"pandas", b"patsy", b"statsmodels", b"numpy") if word in inner]


class Arm(enum.Enum):
    A, B = 1, 2


DAYS = pd.date_range("2020-03-28", periods=3)
INDEXES = {
    "range": pd.RangeIndex(2, 8, 2, name="n"),
    "text": pd.Index(["a", None, "c"], name=("two", 1)),
    "text as objects": pd.Index(["a", "b", "c"], dtype=object),
    "nullable text": pd.Index(["a", pd.NA, "c"], dtype="string"),
    "nullable": pd.Index([1, None, 3], dtype="Int16"),
    "arrow": pd.Index([1, None, 3], dtype="int64[pyarrow]"),
    "float32": pd.Index([0.1, np.nan, np.inf], dtype="float32"),
    "mixed": pd.Index([1, "1", np.float32(0.1)]),
    "tuples": pd.Index([("a", 1), ("b", DAYS[0]), ("c", None)], tupleize_cols=False),
    "levels": pd.MultiIndex.from_arrays([["a", "a", None], DAYS], names=["id", None]),
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Copenhagen"),
    "periods": DAYS.to_period("D"),
    "durations": pd.to_timedelta([1, None, 3], "h"),
    "intervals": pd.interval_range(0.0, 3.0, closed="left"),
    "categories": pd.CategoricalIndex(["b", None, "a"], ["c", "b", "a"], ordered=True),
    "objects": pd.Index([datetime.date(2020, 1, 1), Decimal("0.1"), Arm.A]),
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_any_labels_come_back(index):
    assert_index_equal(reopened(index), index, exact=True)
    frame = pd.DataFrame({"x": index.to_flat_index().array, "y": [[1], [], [2]]}).set_axis(index)
    assert_frame_equal(reopened(frame), frame)
    assert_series_equal(reopened(frame["x"]), frame["x"])
    assert_frame_equal(reopened(frame.iloc[:0, :0]), frame.iloc[:0, :0])


@pytest.mark.parametrize(
    "array",
    [
        np.arange(6, dtype=">i2").reshape(2, 3).T,
        np.ones(2, np.longdouble) / 3,
        np.zeros(2, [("status", "?"), ("time", "f8")]),
        np.ma.masked_equal([1, 2], 2),
        np.empty((0, 3), object),
    ],
)
def test_any_array_comes_back(array):
    again = reopened(array)
    assert (type(again), again.dtype, again.flags.writeable) == (type(array), array.dtype, True)
    assert again.tolist() == array.tolist()


def test_a_model_keeps_its_way_to_data_that_lies_elsewhere():
    data = make(0)
    again = pickle.loads(pickle.dumps(LinYingHazards(data.surv, da.from_array(data.X))))
    assert_allclose(again.fit().params, data.model().fit().params)


def test_a_subclass_of_the_model_stays_one():
    class Mine(LinYingHazards):
        pass

    data = make(0)
    again = pickle.loads(pickle.dumps(Mine(data.surv, data.X).fit()))
    assert type(again.model).__name__ == "Mine"


def users_code():
    class Shift(others.Shift):
        def transform(self, x):
            return x - self.least

    return {"f": lambda x: x**2}, {"f": patsy.stateful_transform(Shift)}


@pytest.mark.parametrize("scope", users_code(), ids=["function", "transform"])
def test_code_from_another_python_costs_only_predictions_from_a_table(frame, scope, monkeypatch):
    res = smf.linying("Surv ~ f(age)", frame, eval_env=scope).fit()
    saved = pickle.dumps(res)
    with monkeypatch.context() as patch:
        patch.setattr(foreign, "this_python", lambda: "CPython 4.0")
        again = pickle.loads(saved)
        assert str(again.summary()) == str(res.summary())
        assert_array_equal(again.predict(res.model.exog), res.predict())
        with pytest.raises(ValueError, match=r"f\(age\).*not be restored.*this is CPython 4.0"):
            again.predict(frame)
        saved = pickle.dumps(again)
    # Saving it there did not lose the code.
    assert_allclose(pickle.loads(saved).predict(frame[:5]), res.predict()[:5])


def test_a_function_from_a_module_needs_that_module_but_not_that_python(frame, monkeypatch):
    module = ModuleType("my_terms")
    exec("def f(x): return x**2", vars(module))
    monkeypatch.setitem(sys.modules, "my_terms", module)
    res, file = smf.linying("Surv ~ f(age)", frame, eval_env=vars(module)).fit(), io.BytesIO()
    res.save(file)
    monkeypatch.delitem(sys.modules, "my_terms")
    monkeypatch.setattr(foreign, "this_python", lambda: "CPython 4.0")
    again = LinYingResults.load(io.BytesIO(file.getvalue()))
    with pytest.raises(ValueError, match=r"No module named 'my_terms'\. Install"):
        again.predict(frame)
    monkeypatch.setitem(sys.modules, "my_terms", module)
    assert_allclose(again.predict(frame), res.predict())

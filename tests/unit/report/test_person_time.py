"""Effects as events per 1,000 units of person-time."""

import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from statsmodels_fast import LinYingHazards, Surv, fast_isis, multi_split

from ...synthetic import make

DATA = make(0, n=400)
RESULTS = {
    "fit": lambda y: LinYingHazards(y, DATA.X).fit(),
    "debiased": lambda y: LinYingHazards(y, DATA.X).fit_debiased([0, 1]),
    "lasso": lambda y: LinYingHazards(y, DATA.X).fit_regularized(alpha="bic"),
    "isis": lambda y: fast_isis(y, DATA.X),
    "splits": lambda y: multi_split(y, DATA.X, n_splits=4, rng=0),
}
DAYS = Surv(pd.to_timedelta(1000 * DATA.time, "D"), DATA.status)


@pytest.mark.parametrize("name", RESULTS)
def test_a_table_per_1000_is_that_of_a_unit_1000_times_as_long(name):
    summary = RESULTS[name](DAYS).summary(per=1000)
    assert str(summary.tables[1]) == str(RESULTS[name](DATA.surv).summary().tables[1])
    assert "events per 1,000 person-days" in summary.extra_txt


@pytest.mark.parametrize("name", ["fit", "splits"])
def test_a_forest_plot_is_scaled_and_its_labels_stay_apart(name):
    res = RESULTS[name](DAYS)
    plain, scaled = (res.plot(per=per, ax=Figure((5, 3)).subplots()).axes[0] for per in (1, 1000))
    assert_allclose(scaled.lines[0].get_xdata(), 1000 * plain.lines[0].get_xdata())
    assert "per 1,000 person-days" in scaled.get_xlabel()
    plain.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in plain.get_xticklabels()]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)

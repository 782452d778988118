import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmodels_fast import CV, PBIC, LinYingHazards, Surv, fast_isis, fast_sis

from ..conftest import GENES

# Matplotlib would hide the first from a legend, and fail on the second as mathematics.
NAMES = ["_hidden", r"$\frac$", *GENES[2:]]


@pytest.fixture
def inputs(frame):
    return Surv(frame["time"], frame["status"]), frame[GENES].set_axis(NAMES, axis=1)


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close("all")


def shown(texts):
    return [text.get_text().replace(r"\$", "$") for text in texts]


def test_coefficients(inputs, ax):
    res = LinYingHazards(*inputs).fit()
    assert res.plot(alpha=0.1, ax=ax) is ax.figure
    assert shown(ax.get_yticklabels()) == NAMES
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], res.conf_int(0.1))
    assert res.plot() is not ax.figure


def test_baseline_by_stratum(inputs, frame, ax):
    res = LinYingHazards(*inputs, strata=frame["site"]).fit()
    res.plot_baseline(ax=ax)
    assert shown(ax.get_legend().get_texts()) == ["north", "south"]
    assert np.interp(0.6, *ax.lines[1].get_data()) == pytest.approx(
        res.baseline_cumhaz(0.6).iloc[0, 1]
    )


def test_survival_with_bands(inputs, ax):
    res, rows = LinYingHazards(*inputs).fit(), inputs[1].iloc[:2]
    res.plot_survival(rows, ax=ax)
    times, survival = ax.lines[0].get_data()
    assert_allclose(survival, res.predict(rows, "survival", times).iloc[0])
    assert (len(ax.collections), shown(ax.get_legend().get_texts())) == (2, ["P00", "P01"])


@pytest.mark.parametrize("xvar", ["alpha", "norm"])
def test_path(inputs, ax, xvar):
    path = LinYingHazards(*inputs).fit_path()
    path.plot(xvar=xvar, ax=ax)
    names = shown(ax.get_legend().get_texts())
    assert sorted(names) == sorted(NAMES)
    assert_allclose(ax.lines[0].get_ydata(), path.params[names[0]])


@pytest.mark.parametrize("alpha", [CV(rng=0), PBIC(), 0.05])
def test_tuning_curve_marks_the_choice(inputs, ax, alpha):
    reg = LinYingHazards(*inputs).fit_regularized(alpha=alpha)
    reg.plot(ax=ax)
    assert ax.lines[-1].get_xdata()[0] == reg.alpha


def test_screening_scores(inputs, ax):
    sis = fast_sis(*inputs, k=2)
    sis.plot(ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), sis.scores)
    assert shown(ax.texts) == list(sis.selected)


@pytest.mark.parametrize("kind", ["plot_qq", "plot_volcano"])
def test_p_value_plots(inputs, ax, kind):
    sis = fast_sis(*inputs, adjust=[NAMES[5]], k=2)
    getattr(sis, kind)(ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), -np.log10(sis.pvalues))


@pytest.mark.parametrize("price", [1, 1000])
def test_isis_history(inputs, ax, price):
    isis = fast_isis(*inputs, tune=PBIC(price))
    isis.plot(ax=ax)
    assert len(ax.lines[1].get_xdata()) == isis.history["selected"].map(len).sum()


def test_score_process(inputs, ax):
    test = LinYingHazards(*inputs).fit().test_constancy(n_draws=60, rng=0)
    test.plot(NAMES[1], ax=ax)
    assert len(ax.lines) == 51
    assert_allclose(ax.lines[-1].get_ydata(), test.process[NAMES[1]])


def test_without_matplotlib_the_error_names_the_extra(inputs, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install .*\[plot\]"):
        fast_sis(*inputs).plot()

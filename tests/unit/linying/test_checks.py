"""Each check fails where it should, gives the size of the fault, and has advice that works."""

import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from statsmodels_fast import LinYingHazards, Surv
from statsmodels_fast.linying import confounding
from statsmodels_fast.survival.cox import fit_cox

from ...synthetic import make


def study(hazard, n=6000, seed=0):
    """An exposure and a diet that go with age, and have no effect unless `hazard` gives one."""
    rng = np.random.default_rng(seed)
    age = rng.normal(size=n)
    chance = 1 / (1 + np.exp(2 - 1.5 * age))
    data = pd.DataFrame({"age": age, "x": 1.0 * (rng.random(n) < chance), "id": range(n)})
    data["diet"] = np.where(data["x"], "meat", rng.choice(["fish", "plants"], n))
    death, dropout = rng.exponential(1 / hazard(data)), rng.uniform(2, 6, n)
    return data.assign(time=np.minimum(death, dropout), status=death < dropout)


SOUND = study(lambda d: 0.3 + 0.05 * d["age"].clip(-5, 5) + 0.1 * d["x"])
BENT = study(lambda d: 0.1 * np.exp(d["age"]))


def notes(res):
    return " ".join(res.summary().extra_txt.split())


def test_a_sound_fit_is_quiet():
    res = smf.linying("Surv ~ x + age", SOUND).fit()
    assert res.check().failed == []
    assert notes(res) == "A coefficient is a difference in events per unit of time."
    assert len(res.check().table) == 3 * 2 + 2
    assert "FAILED" not in str(res.check().summary())


class TestConfounding:
    @pytest.mark.parametrize(
        "formula", ["x + age", "diet + age", "x + varying(age)", "varying(x) + age"]
    )
    @pytest.mark.filterwarnings("ignore:The fit runs from")
    def test_the_advice_mends_it(self, formula):
        res = smf.linying(f"Surv ~ {formula}", BENT).fit()
        assert "confounding" in res.check().failed
        call = re.search(r"Use (fit_debiased\(.*?\))[.,]", notes(res))[1]
        model = smf.linying(f"Surv ~ {formula.replace('varying', '')}", BENT)
        assert eval(f"model.{call}", {"model": model}).wald_pvalue > 0.01

    def test_a_u_shape_is_seen(self):
        data = study(lambda d: 0.05 + 0.1 * d["age"] ** 2)
        assert "confounding" in smf.linying("Surv ~ x + age", data).fit().check().failed

    def test_the_figure_is_the_move_in_a_fit_with_the_relative_hazard(self, variant, monkeypatch):
        monkeypatch.setattr(confounding, "_TOLERANCE", 1e-7)
        monkeypatch.setattr(confounding, "_MOST_BENDS", 0)
        data = make(0, n=3000, **variant)
        res, risk = data.model().fit("robust"), data.model()._study.sample.risk
        X = risk.centre(data.X)
        coefs = fit_cox(risk, X).coefs
        wider = data.but(X=np.c_[data.X, np.exp(X[:, 1:] @ coefs[1:])]).model().fit()
        move = (wider.params[0] - res.params[0]) / res.bse[0]
        assert res.check().table["figure"][0] == pytest.approx(move, 0.02)

    def test_the_constancy_test_does_not_send_it_to_varying(self):
        text = notes(smf.linying("Surv ~ x + age", BENT).fit().test_constancy(n_draws=99, rng=0))
        assert "write varying()" not in text
        assert "fit_debiased(['x']" in text

    def test_a_wide_model_says_what_is_skipped_and_finds_the_fault(self, monkeypatch):
        monkeypatch.setattr(confounding, "_ROWS_TIMES_EFFECTS", 0)
        X = np.c_[np.random.default_rng(0).normal(size=(6000, 30)), BENT[["age", "x"]]]
        checks = LinYingHazards(Surv(BENT["time"], BENT["status"]), X).fit().check()
        assert "not checked for 28 of the 32" in notes(checks)
        assert list(checks.table.query("check == 'confounding' and failed")["term"]) == [31]


def test_few_events_and_few_clusters_go_with_small_sample():
    data = SOUND[:600].assign(
        rare=lambda d: (d["id"] < 20) & ~d["status"], centre=lambda d: d["id"] % 8
    )
    model = smf.linying("Surv ~ rare + age", data, groups="centre")
    assert model.fit().check().failed == ["few events"]
    upper = model.fit(small_sample=True).conf_int().iloc[0, 1]
    assert f"to {upper:#.4g}" in notes(model.fit())
    assert model.fit("cluster").check().failed == ["few events", "few clusters"]
    assert model.fit("cluster", small_sample=True).check().failed == []


def test_negative_hazards_are_counted():
    res = smf.linying("Surv ~ age", BENT).fit()
    time = BENT["time"][BENT["status"]].median()
    share = (res.predict(BENT, "cumhaz", [time], monotone=False) < 0).mean().item()
    assert res.check().failed == ["negative hazard"]
    assert share - 0.05 < res.check().table["figure"].iloc[-2] < share


@pytest.mark.parametrize("rounded", [np.ceil, np.floor])
def test_coarse_times_are_measured_and_spreading_them_mends_it(rounded):
    data = study(lambda d: 0.2 + 0.2 * d["x"], n=40_000)
    time = rounded(data["time"])
    res = LinYingHazards(Surv(time, data["status"]), data["x"]).fit()
    assert res.check().failed == ["coarse times"]
    spread = re.search(r"again: (.*)\.$", notes(res))[1]
    time = eval(spread, {"time": time, "rng": np.random.default_rng(0)})
    mended = LinYingHazards(Surv(time, data["status"]), data["x"]).fit()
    assert mended.check().failed == []
    assert mended.params.item() == pytest.approx(0.2, abs=0.02)
    if rounded is np.ceil:
        shortfall = 1 - res.params.item() / mended.params.item()
        assert shortfall / 2 < res.check().table["figure"].iloc[-1] < shortfall


@pytest.mark.filterwarnings("ignore:The fit runs from")
@pytest.mark.parametrize("formula", ["Surv ~ x + age", "Surv ~ x + varying(age)"])
@pytest.mark.parametrize("remove", [False, True])
def test_the_checks_and_their_plot_survive_saving(formula, remove):
    first, res = (smf.linying(formula, BENT).fit() for _ in range(2))
    if remove:
        res.remove_data()
    again = pickle.loads(pickle.dumps(res))
    assert notes(again) == notes(first)
    for checks in (again.check(), pickle.loads(pickle.dumps(first.check()))):
        pd.testing.assert_frame_equal(checks.table, first.check().table)
        fitted, observed = (line.get_ydata() for line in checks.plot("x").axes[0].lines[1:])
        by_x = BENT.groupby("x")[["status", "time"]].sum()
        assert_allclose(observed, by_x["status"] / by_x["time"], 0.01)
        assert_allclose(fitted, observed, 0.01)
        assert len(checks.plot().axes) == 2
    plt.close("all")


def test_the_figures_do_not_depend_on_units_or_order(variant):
    data = make(0, n=300, **variant)
    entry, order = None if data.entry is None else 7 * data.entry, np.arange(300)[::-1]
    other = data.but(X=data.X * [1e-5, 1, 1e4, 3] + 40, time=7 * data.time, entry=entry).rows(order)
    first, second = (d.model().fit("robust").check().table["figure"] for d in (data, other))
    assert_allclose(second, first, 1e-5, 1e-7)

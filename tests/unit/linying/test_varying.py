"""Effects that change with time."""

import pickle
import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose

from statsmodels_fast import DataWarning, LinYingHazards, Surv, fast_isis, fast_sis, validate
from statsmodels_fast.survival import varying_errors

from ...synthetic import make

pytestmark = pytest.mark.filterwarnings("ignore:The fit runs from")


class Literal:
    """Weighted least squares at each time, with a column for each stratum that is at risk."""

    def __init__(self, data, q, follow_up, cuts):
        n, (start, end) = len(data.time), follow_up
        entry = np.zeros(n) if data.entry is None else data.entry
        self.w = np.ones(n) if data.weights is None else data.weights
        strata = np.zeros(n, int) if data.strata is None else data.strata
        self.X, self.Z = np.c_[np.eye(strata.max() + 1)[strata], data.X[:, :q]], data.X[:, q:]
        knots = np.unique(np.clip(np.r_[0, entry, data.time, cuts], start, end))
        self.steps = []
        for before, time in pairwise(knots):
            at_risk = (entry < time) & (time <= data.time)
            solve = np.linalg.pinv(self.X * np.sqrt(self.w * at_risk)[:, None]) * np.sqrt(
                self.w * at_risk
            )
            left = (self.Z - self.X @ solve @ self.Z) * at_risk[:, None]
            self.steps.append(
                (time, time - before, at_risk, data.status * (data.time == time), solve, left)
            )
        self.D = sum(width * left.T @ (self.w[:, None] * left) for _, width, *_, left in self.steps)
        self.beta = np.linalg.solve(
            self.D, sum(self.w * dN @ left for *_, dN, _, left in self.steps)
        )

    def curves(self, until, row=None, stratum=0):
        """The cumulative effects, or a row's cumulative hazard; and each row's influences."""
        n_strata = self.X.shape[1] - 2
        total, drift, on_curve, on_beta = 0.0, 0.0, [0.0, 0.0], [0.0, 0.0]
        for time, width, at_risk, dN, solve, left in self.steps:
            dA = solve @ (dN - width * self.Z @ self.beta)
            dM = dN - at_risk * (self.X @ dA + width * self.Z @ self.beta)
            pick, z = np.eye(len(dA))[n_strata:], np.zeros((2, len(self.beta)))
            if row is not None:
                is_observed = self.X[at_risk, stratum].any()
                pick, z = (
                    np.r_[np.eye(n_strata)[stratum], row[:2]][None] * is_observed,
                    row[None, 2:] * is_observed,
                )
            pick, z = pick * (time <= until), z * (time <= until)
            total, drift = (
                total + pick @ dA + width * z @ self.beta,
                drift + width * (z - pick @ solve @ self.Z),
            )
            for kind, increments in enumerate((dN, dM)):
                on_curve[kind] = on_curve[kind] + (pick @ solve * increments).T
                on_beta[kind] = on_beta[kind] + (self.w * increments)[
                    :, None
                ] * left @ np.linalg.inv(self.D)
        return total, [np.c_[c + b @ drift.T, b] for c, b in zip(on_curve, on_beta, strict=True)]

    def variances(self, influences, cov_type, groups):
        if cov_type == "nonrobust":
            return (influences[0] ** 2 / self.w[:, None]).sum(axis=0)
        units = groups if cov_type == "cluster" else np.arange(len(self.w))
        return (pd.DataFrame(influences[1]).groupby(units).sum() ** 2).sum().to_numpy()


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust", "cluster"])
def test_against_least_squares_at_each_time(variant, cov_type, monkeypatch):
    monkeypatch.setattr(varying_errors, "_CHUNK_ELEMENTS", 100)
    data, groups, times = make(0, n=90, **variant), np.arange(90) % 30, [0.3, 0.5, 0.9]
    res = data.model(varying=[0, 1], groups=groups).fit(cov_type)
    slow, stratum = Literal(data, 2, res.follow_up, times), 0 if data.strata is None else 1
    assert_allclose(res.params, slow.beta, 1e-9)
    strata = None if data.strata is None else stratum
    curve = res.get_prediction(data.X[:1], "cumhaz", times, strata=strata, monotone=False)
    for time in times:
        effects, influences = slow.curves(time)
        assert_allclose(res.cumulative_params([time]).iloc[0], effects, 1e-9)
        errors = np.r_[res.cumulative_bse([time]).iloc[0], res.bse]
        assert_allclose(errors**2, slow.variances(influences, cov_type, groups), 1e-8)
        hazard, influences = slow.curves(time, data.X[0], stratum)
        assert_allclose(curve.predicted_mean[time], hazard, 1e-9)
        assert_allclose(
            curve.se_mean[time] ** 2, slow.variances(influences, cov_type, groups)[0], 1e-8
        )
    assert_allclose(res.score_residuals @ np.linalg.inv(res.D), influences[1][:, 1:], 1e-7, 1e-12)


def test_a_group_indicator_gives_the_difference_of_nelson_aalen_estimates():
    time, status, treated = np.arange(1.0, 13), np.resize([1, 1, 0], 12), np.resize([0, 1], 12)
    res = LinYingHazards(Surv(time, status), treated, varying=[0]).fit()
    expected = np.cumsum([-1 / 6, 1 / 6, 1 / 5, -1 / 4, -1 / 3, 1 / 3])
    assert_allclose(res.cumulative_params()["x1"], expected, 0, 1e-12)
    assert_allclose(res.cumulative_bse()["x1"] ** 2, np.cumsum(np.diff(expected, prepend=0) ** 2))
    assert res.follow_up == (0, 9)
    assert len(res.params) == 0
    assert "No feature" not in str(res.summary())


def frame(seed=0, n=200):
    data = make(seed, n=n, strata=True)
    columns = {"time": data.time, "status": data.status, "site": data.strata}
    return pd.DataFrame(data.X, columns=list("abcd")).assign(**columns, g=np.resize(list("xyz"), n))


def test_the_stop_is_reported_and_later_times_are_missing():
    data = frame().assign(late=lambda d: (d["time"] < 1) & (d.index % 2 == 0))
    end, lost = data.query("late")["time"].max(), data.query("time > 1")["status"].sum()
    with pytest.warns(DataWarning, match=f"from time 0 to {end:g}. Outside that") as caught:
        res = smf.linying("Surv ~ a + varying(late)", data).fit()
    assert lost <= int(str(caught[0].message).split(" events")[0].split()[-1]) <= lost + 3
    assert f"to {end:g}" in " ".join(str(res.summary()).split())
    for method in (
        res.cumulative_params,
        res.cumulative_conf_int,
        lambda t: res.predict(data, "survival", t).T,
    ):
        with pytest.warns(DataWarning, match=f"Follow-up ends at time {end:g}"):
            assert list(method([0.5, 2]).isna().all(axis=1)) == [False, True]


def test_with_late_entry_the_fit_waits_for_enough_rows():
    data = make(0, n=120, entry=True)
    data = data.but(entry=data.entry + 1 - (np.arange(120) < 3), time=data.time + 1)
    assert data.model(varying=[0, 1]).fit().follow_up[0] == 1


@pytest.mark.parametrize(
    ("terms", "varying"),
    [
        ("varying(a) + b + C(g)", ["a"]),
        ("a * b + varying(a)", ["a"]),
        ("varying(C(g) + a:b) + a", ["C(g)[T.y]", "C(g)[T.z]", "a:b"]),
        ("varying(block) + a", ["c", "d"]),
        (". - site + varying(np.abs(a)) + varying(b)", ["np.abs(a)", "b"]),
        ("varying(. - site - c - d)", ["g[T.y]", "g[T.z]", "a", "b"]),
    ],
)
def test_formulas_give_what_their_columns_give(terms, varying):
    data, block = frame(), ["c", "d"]  # noqa: F841
    model = smf.linying(f"Surv ~ {terms}", data)
    res, columns = model.fit(), pd.DataFrame(model.exog, columns=model.exog_names)
    assert sorted(res.varying) == sorted(varying)
    same = LinYingHazards(Surv(data["time"], data["status"]), columns, varying=varying).fit()
    pd.testing.assert_series_equal(res.params, same.params)
    assert_allclose(
        res.predict(data[:3], "survival", [1]), same.predict(columns[:3], "survival", [1])
    )


def test_without_varying_terms_the_fit_is_the_plain_one():
    data, varying = frame(), np.abs  # noqa: F841
    own = smf.linying("Surv ~ varying(a)", data).fit()  # The caller's function comes first.
    assert list(own.params.index) == ["varying(a)"]
    plain = make(0)
    assert_allclose(plain.model(varying=[]).fit().params, plain.model().fit().params, 0)


def test_counts_order_and_units_change_nothing():
    data, order = make(0, n=120, ties=True), np.random.RandomState(0).permutation(120)
    counts = 1 + np.arange(120) % 3
    first = data.but(weights=counts).model(varying=[0, 1]).fit()
    rows = np.repeat(order, counts[order])
    second = data.but(X=1e4 * data.X + 1e7).rows(rows).model(varying=[0, 1]).fit()
    assert first.follow_up == second.follow_up
    assert_allclose(first.varying_tests, second.varying_tests, 1e-6)
    assert_allclose(
        *(k * r.cumulative_conf_int(simultaneous=True) for k, r in ((1, first), (1e4, second))),
        1e-5,
    )


def test_rows_of_weight_zero_may_be_incomplete():
    data, weights = make(0, n=120, strata=True), 1.0 * (np.arange(120) % 4 > 0)
    expected = data.rows(weights > 0).model(varying=[0]).fit("robust")
    res = (
        data.but(weights=weights, X=np.where(weights[:, None], data.X, np.nan))
        .model(varying=[0])
        .fit("robust")
    )
    assert_allclose(res.bse, expected.bse, 1e-9)
    assert_allclose(res.varying_tests, expected.varying_tests, 1e-6)
    assert_allclose(res.cumulative_bse([0.4]), expected.cumulative_bse([0.4]), 1e-9)


def test_predicted_survival_never_rises():
    data = frame()
    res = smf.linying("Surv ~ varying(a + b) + c", data, strata="site").fit()
    knots = np.sort(data["time"][data["time"] < 1])
    times = np.sort(np.r_[0, knots, knots * (1 - 1e-7)])
    raw, shown = (res.predict(data[:20], "cumhaz", times, monotone=flag) for flag in (False, True))
    assert (np.diff(raw) < -1e-3).any()
    assert_allclose(shown, np.maximum.accumulate(raw.to_numpy(), axis=1), 0, 1e-6)
    assert_allclose(res.predict(data[:20], "cumhaz", times[-1:]), shown.iloc[:, -1:], 1e-12)


def test_an_effect_that_stops_is_found_and_a_constancy_test_points_to_it():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(1500, 3)), columns=["stops", "steady", "none"])
    draws, late = rng.exponential(size=1500), 0.3 + 0.3 * data["steady"]
    death = np.where(
        draws < (late + data["stops"]) / 2,
        draws / (late + data["stops"]),
        (draws - data["stops"] / 2) / late,
    )
    data = data.assign(time=np.minimum(death, 3), status=death < 3)
    constancy = smf.linying("Surv ~ .", data).fit().test_constancy(n_draws=200, rng=0)
    assert re.search(
        r"effect of 'stops'.* change, write varying\(\)", constancy.summary().extra_txt
    )
    res = smf.linying("Surv ~ varying(.)", data).fit()
    small = res.varying_tests.filter(like="pvalue") < 0.001
    assert small.to_numpy().tolist() == [[True, True], [True, False], [False, False]]
    wide, narrow = (
        res.cumulative_conf_int([0.5, 2], simultaneous=flag)["stops"] for flag in (True, False)
    )
    assert (wide["lower"] < narrow["lower"]).all()
    assert ((narrow["lower"] < 0.5) & (narrow["upper"] > 0.5)).all()


@pytest.mark.parametrize("remove", [False, True])
def test_saving_reports_and_plots(remove):
    data = frame()
    res = smf.linying("Surv ~ varying(a + b) + C(g)", data, strata="site").fit()
    assert_allclose(res.get_robustcov_results().bse, res._whole_model.fit("robust").bse)
    text, curves, terms = (
        str(res.summary()),
        res.predict(data[:3], "survival", [1]),
        res.wald_test_terms().table,
    )
    if remove:
        res.remove_data()
    res = pickle.loads(pickle.dumps(res))
    assert str(res.summary()) == text
    assert "P(constant)" in str(res.summary2())
    assert "P(constant)" in res.summary().as_html()
    assert res.wald_test_terms().table.equals(terms)
    assert_allclose(res.predict(data[:3], "survival", [1]), curves)
    figure = res.plot_cumulative()
    for ax, name in zip(figure.axes, "ab", strict=True):
        times, values = ax.lines[0].get_data()
        assert_allclose(values, res.cumulative_params(times)[name], 1e-6, 1e-9)
        assert len(ax.collections) == 2
    res.plot(), res.plot_baseline(), res.plot_survival(data[:2], alpha=None if remove else 0.05)
    pyplot.close("all")


def test_tools_for_constant_effects_refuse_them():
    data, formula = frame(), "Surv ~ varying(a) + b + c"
    model = smf.linying(formula, data)
    for tool in (
        model.fit_path,
        model.fit_regularized,
        lambda: model.fit_debiased(["b"]),
        lambda: model.predict([1, 1]),
        lambda: fast_sis(formula, data),
        lambda: fast_isis(formula, data),
        lambda: validate(model.fit(), "Surv", data),
    ):
        with pytest.raises(ValueError, match="takes every effect as constant, and 'a' should vary"):
            tool()

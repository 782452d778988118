"""Competing causes, and the predictions that take a whole curve."""

import copy
import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

from statsmodels_fast import (
    CV,
    DataWarning,
    LinYingHazards,
    Surv,
    cross_validate,
    fast_isis,
    fast_signature,
    validate,
)
from statsmodels_fast.prediction import outlook

from ...literal import Literal
from ...synthetic import VARIANTS, make
from . import cohorts

TIMES = [0.3, 0.8]
pytestmark = pytest.mark.filterwarnings("ignore:The fit runs from")


def with_causes(data):
    """Half of the events become deaths or transplants."""
    cause = np.resize(
        ["relapse", "death", "relapse", "transplant", "relapse", "death"], len(data.X)
    )
    return np.where(data.status == 1, cause, "well")


def outcome(data, state=None):
    times = [data.time] if data.entry is None else [data.entry, data.time]
    state = with_causes(data) if state is None else state
    return Surv(*times, state, event="relapse", censored="well")


def model(data, **options):
    return LinYingHazards(outcome(data), data.X, **data.sides | options)


def new_rows(data, number=2):
    """Rows near the middle, where no hazard is negative."""
    rows = (data.X[:number] + 4 * data.X.mean(axis=0)) / 5
    return {"exog": rows, "strata": None if data.strata is None else data.strata[:number]}


CAUSES = ("relapse", "death", "transplant")


class TestTheOutcome:
    @pytest.mark.parametrize("form", [list, pd.Categorical, lambda x: pd.array(x, "string")])
    def test_every_cause_is_kept(self, form):
        state = form(["b", "well", "a", None, "lost", "c"])
        y = Surv(np.arange(6), state, event=["a", "c"], censored=["well", "lost"])
        assert y.causes == ("a or c", "b")
        assert_array_equal(y.status, [0, 0, 1, np.nan, 0, 1])
        assert list(y[[5, 0, 1]].to_frame()["cause"].dropna()) == ["a or c", "b"]
        assert repr(y).startswith("Surv([0:b, 1+, 2, 3?")

    def test_a_factor_in_a_formula(self):
        data = make(0)
        frame = pd.DataFrame({"t": data.time, "x": data.X[:, 0], "c": data.status})
        frame["c"] *= 1 + np.arange(60) % 2
        res = smf.linying("Surv(t, C(c), event=2, censored=0) ~ x", frame).fit()
        assert list(res.by_cause.index.get_level_values("cause")) == [2, 1, "any"]

    def test_other_values_that_count_as_censored_are_reported(self):
        data = make(0, n=200)
        lumped = Surv(data.time, with_causes(data), event="relapse")
        res = LinYingHazards(lumped, data.X).fit()
        assert_array_equal(res.params, model(data).fit().params)
        assert "cause-specific" in " ".join(str(res.summary()).split())
        for call in (
            lambda: res.predict(data.X[:1], "survival"),
            lambda: res.get_margeff(0, values=[0, 1]),
        ):
            with pytest.warns(DataWarning, match=r"'death', 'transplant', 'well'.* censored=\)"):
                call()
        all_censored = ["well", "death", "transplant"]
        named = Surv(data.time, with_causes(data), censored=all_censored)
        quiet = LinYingHazards(named, data.X).fit()
        assert quiet.predict(data.X[:1], "survival", TIMES).notna().all(axis=None)

    def test_a_window_is_the_data_cut_by_hand(self):
        data = make(0, n=200, entry=True)
        inside = (data.time > 0.2) & (data.entry < 1)
        cut = data.but(entry=np.maximum(data.entry, 0.2), time=np.minimum(data.time, 1))
        state = np.where(data.time > 1, "well", with_causes(data))
        expected = LinYingHazards(outcome(cut.rows(inside), state[inside]), data.X[inside]).fit()
        frame = {"a": data.entry, "b": data.time, "s": with_causes(data), "X": data.X}
        formula = "Surv(a, b, s, event='relapse', censored='well').window(0.2, 1) ~ X"
        for own in (
            LinYingHazards(outcome(data).window(0.2, 1), data.X),
            smf.linying(formula, frame),
        ):
            assert_allclose(own.fit().by_cause, expected.by_cause)
            assert own.fit().n_dropped == np.sum(~inside)
        assert Surv([1, 3], [1, 1]).window(end=2).entry is None


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust", "cluster"])
@pytest.mark.parametrize("varying", [None, [0]])
def test_each_cause_has_the_table_of_its_own_fit(variant, cov_type, varying):
    data = make(1, n=300, **variant)
    data = data.but(time=np.minimum(data.time, 1.5), status=data.status * (data.time <= 1.5))
    data = data if data.entry is None else data.rows(data.entry < 1.5)
    options = {"groups": np.arange(len(data.X)) // 2, "varying": varying}
    table = model(data, **options).fit(cov_type).by_cause
    for cause in (*CAUSES, "any"):
        status = data.status if cause == "any" else with_causes(data) == cause
        own = data.but(status=status).model(**options).fit(cov_type)
        expected = np.c_[own.params, own.bse, own.tvalues, own.pvalues, own.conf_int()]
        assert_allclose(table.loc[cause], expected, 1e-8)


def test_by_cause_follows_small_sample():
    res = model(make(1, n=100), groups=np.arange(100) // 8).fit("cluster", small_sample=True)
    expected = np.c_[res.params, res.bse, res.tvalues, res.pvalues, res.conf_int()]
    assert_allclose(res.by_cause.loc["relapse"], expected)


def literal_course(data, row, stratum, until):
    """Each cause's incidence, survival and its integral, with each drift in many small steps."""
    fits = [Literal(data.but(status=1 * (with_causes(data) == cause))) for cause in CAUSES]
    found, alive, area, betas = np.zeros(3), 1.0, 0.0, [fit.beta for fit in fits]
    for sets in zip(*(fit.moments(until, stratum) for fit in fits), strict=True):
        rows, _, _, mean, duration = sets[0]
        rates = np.array([(row - mean) @ beta for beta in betas])
        grid = np.linspace(0, duration, 101)
        curve = alive * np.exp(-rates.sum() * grid)
        during = sum((a + b) / 2 for a, b in pairwise(curve)) * duration / 100
        jumps = np.array([np.average(own[2], weights=fits[0].w[rows]) for own in sets])
        found += rates * during + curve[-1] * jumps
        alive, area = curve[-1] * (1 - jumps.sum()), area + during
    return found, alive, area


def test_incidence_survival_and_mean_time_are_the_literal_integrals(variant):
    data = make(2, n=80, **variant)
    res, new = model(data).fit(), new_rows(data, 1)
    stratum = 0 if data.strata is None else data.strata[0]
    for time in TIMES:
        found, alive, area = literal_course(data, new["exog"][0], stratum, time)
        options = new | {"times": [time], "monotone": False}
        for cause, expected in zip(CAUSES, found, strict=True):
            assert_allclose(res.predict(which="incidence", cause=cause, **options), expected, 1e-6)
        assert_allclose(res.predict(which="survival", **options), alive, 1e-9)
        if data.entry is None:
            assert_allclose(res.predict(which="rmst", **options), area, 1e-6)


def fitted(kind, data):
    y, sides = outcome(data), data.sides
    return {
        "fit": lambda: model(data).fit(),
        "varying": lambda: model(data, varying=[0]).fit(),
        "lasso": lambda: model(data).fit_regularized(alpha=CV(3, rng=0), n_alphas=10),
        "ridge": lambda: model(data).fit_regularized("ridge", alpha=0.1),
        "isis": lambda: fast_isis(y, data.X, **sides),
        "signature": lambda: fast_signature(y, data.X, keep=[3], rng=0, **sides),
    }[kind]()


@pytest.mark.parametrize("kind", ["fit", "varying", "lasso", "ridge", "isis", "signature"])
@pytest.mark.parametrize("shape", ["plain", "all"])
def test_the_chances_rise_add_up_to_one_and_survive_saving(kind, shape):
    data = make(3, n=200, **VARIANTS[shape])
    res, options = fitted(kind, data), {"times": np.linspace(0, 1, 9), "strata": data.strata}
    risks = np.array([res.predict(data.X, "incidence", cause=c, **options) for c in CAUSES])
    assert_allclose(risks.sum(axis=0) + res.predict(data.X, "survival", **options), 1, 1e-12)
    assert (np.diff(risks) >= 0).all()
    assert 0 <= risks.min() < risks.max() <= 1
    (bare := copy.deepcopy(res)).remove_data()
    for own in (pickle.loads(pickle.dumps(result)) for result in (res, bare)):
        assert_allclose(own.predict(data.X, "incidence", cause="death", **options), risks[1], 1e-9)
        if hasattr(res, "by_cause"):
            assert_allclose(own.by_cause, res.by_cause)


@pytest.mark.parametrize("competes", [False, True])
def test_given_the_median_and_the_mean_agree_with_the_survival_curve(competes, variant):
    data = make(4, n=200, **variant)
    res, new = (model(data) if competes else data.model()).fit(), new_rows(data)
    grid = np.linspace(0, 1.5, 30_001)
    curves = res.predict(which="survival", times=grid, **new).to_numpy()
    later = curves[:, 2000:] / curves[:, [2000]]
    for given, times, own in ((None, grid, curves), (0.1, grid[2000:], later)):
        options = new | {"given": given}
        assert_allclose(res.predict(which="survival", times=1.5, **options), own[:, [-1]], 1e-9)
        area = own.mean(axis=1, keepdims=True) * np.ptp(times)
        assert_allclose(res.predict(which="rmst", times=1.5, **options), area, 2e-3)
        medians = times[np.argmax(own <= 0.5, axis=1)]
        assert_allclose(res.predict(which="median", **options), medians, 0, 2e-3)
    if not competes:
        assert_allclose(res.predict(which="incidence", times=1.5, **new), 1 - curves[:, [-1]])


def test_a_median_beyond_follow_up_is_missing():
    data = make(0, n=200)
    res = LinYingHazards(data.surv.window(end=0.1), data.X).fit()
    assert (
        res.get_prediction(new_rows(data)["exog"], "median").summary_frame().isna().all(axis=None)
    )


@pytest.mark.parametrize("which", ["incidence", "survival", "rmst"])
def test_the_coarse_grid_of_a_large_study_is_close(which, monkeypatch):
    data = make(5, n=1500)
    res, options = model(data).fit("robust"), new_rows(data) | {"times": TIMES, "which": which}
    exact = res.get_prediction(**options)
    monkeypatch.setattr(outlook, "_MOST_KNOTS", 10)
    coarse = res.get_prediction(**options)
    assert_allclose(coarse.predicted_mean, exact.predicted_mean, 1e-3)
    assert_allclose(coarse.se_mean, exact.se_mean, 5e-3)


def numerical_jackknife(estimate, weights, groups):
    """The root sum of squares of the derivatives by each group's log weight."""
    steps = [
        (estimate(weights * (1 + 1e-6 * (groups == group))) - estimate(weights)) / 1e-6
        for group in np.unique(groups)
    ]
    return np.sqrt(np.sum(np.square(steps), axis=0))


@pytest.mark.parametrize("varying", [None, [0, 1]])
@pytest.mark.parametrize("shape", ["plain", "all"])
def test_robust_errors_are_the_infinitesimal_jackknifes(shape, varying):
    data = make(6, n=240, **VARIANTS[shape] | {"weights": True})
    groups, new = np.arange(240) % 8, new_rows(data) | {"times": TIMES, "monotone": False}
    asked = [
        {"which": "incidence", "cause": "death"},
        {"which": "survival", "given": 0.25},
        {"which": "rmst"},
    ]

    def fit(weights):
        return model(data.but(weights=weights), groups=groups, varying=varying).fit("cluster")

    def predictions(weights):
        res = fit(weights)
        return np.array([res.predict(**own, **new) for own in asked])

    errors = [fit(data.weights).get_prediction(**own, **new).se_mean for own in asked]
    assert_allclose(errors, numerical_jackknife(predictions, data.weights, groups), 0.01)


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_with_one_cause_the_errors_are_those_of_its_survival_curve(cov_type, ties):
    data = make(7, n=400, ties=ties, strata=True)
    res, options = data.model().fit(cov_type), new_rows(data) | {"times": [0.5, 1]}
    plain, given = (res.get_prediction(which="survival", given=own, **options) for own in (None, 0))
    assert_allclose(given.predicted_mean, plain.predicted_mean, 1e-9)
    assert_allclose(given.se_mean, plain.se_mean, 0.06 if ties else 1e-6)


def test_counts_are_copies():
    data = make(8, n=100, ties=True)
    counts = 1 + np.arange(100) % 3
    copies = np.repeat(np.arange(100), counts)
    first = model(data.but(weights=counts)).fit()
    second = LinYingHazards(outcome(data)[copies], data.X[copies]).fit()
    tables = (
        res.get_prediction(which="incidence", times=TIMES, **new_rows(data)).summary_frame()
        for res in (first, second)
    )
    assert_allclose(*tables)


def test_another_causes_own_hazard():
    data = make(1, n=150)
    res, own = model(data).fit(), data.but(status=with_causes(data) == "death").model().fit()
    for asked in ({"which": "linear"}, {"which": "cumhaz", "times": TIMES}):
        expected = own.get_prediction(data.X[:3], **asked).summary_frame()
        assert_allclose(
            res.get_prediction(data.X[:3], cause="death", **asked).summary_frame(), expected
        )


class TestStandardising:
    FORMULA = "Surv(time, state, event='relapse', censored='well') ~ arm * cr(age, df=3) + genes"

    @pytest.fixture
    def trial(self):
        data = make(9, n=300, weights=True)
        columns = {"time": data.time, "state": with_causes(data), "age": data.X[:, 0]}
        columns |= {"arm": np.resize(["b", "a", "c"], 300), "w": data.weights}
        return pd.DataFrame(columns).assign(g=data.X[:, 1], centre=np.arange(300) % 10)

    def fit(self, trial, cov_type="nonrobust", **options):
        return smf.linying(self.FORMULA, trial, eval_env={"genes": ["g"]}, **options).fit(cov_type)

    @pytest.mark.parametrize("which", ["incidence", "survival", "rmst"])
    @pytest.mark.parametrize(("name", "values"), [("arm", None), ("age", [0, 2]), ("g", [1, 0])])
    def test_it_is_the_mean_prediction_with_every_row_treated(self, trial, which, name, values):
        res = self.fit(trial, weights="w", subset=trial.index >= 20)
        found, used = res.get_margeff(name, which, TIMES, values=values), trial[20:]
        means = [
            np.average(res.predict(used.assign(**{name: value}), which, TIMES), 0, used["w"])
            for value in values or "abc"
        ]
        assert_allclose(found.means["mean"], np.ravel(means))
        assert_allclose(found.margeff, np.ravel(means[1:] - means[0]))
        assert ((found.conf_int().prod(axis=1) > 0) == (found.pvalues < 0.05)).all()

    def test_a_treatment_that_interacts_with_a_block(self, trial):
        formula = self.FORMULA.partition("~")[0] + "~ arm * genes"
        res = smf.linying(formula, trial, eval_env={"genes": ["g", "age"]}).fit()
        for name, values in (("arm", list("abc")), ("g", [0, 1])):
            means = [
                res.predict(trial.assign(**{name: v}), "incidence", TIMES).mean() for v in values
            ]
            found = res.get_margeff(name, times=TIMES, values=values)
            assert_allclose(found.means["mean"], np.ravel(means))

    def test_times_may_be_timedeltas(self, trial):
        days = self.fit(trial.assign(time=pd.to_timedelta(trial["time"], "D")))
        found = days.get_margeff("arm", given=pd.Timedelta(hours=6)).margeff
        assert_allclose(found, self.fit(trial).get_margeff("arm", given=0.25).margeff, 1e-6)

    def test_its_error_allows_for_the_sampling_of_the_covariates(self, trial):
        """The running maximum has no derivative, so these hazards are far from negative."""
        rng = np.random.default_rng(0)
        trial = trial.assign(time=rng.exponential(1 / (2 + 2 * (trial["g"] > 1))))

        def margins(weights):
            formula = "Surv(time, state, event='relapse', censored=['well', 'transplant']) ~ "
            data = trial.assign(high=1.0 * (trial["g"] > 1), x=np.arange(300) % 4 // 2)
            own = smf.linying(formula + "high + x", data, weights=weights, groups="centre")
            return own.fit("cluster").get_margeff("x", times=[0.3])

        weights, centres = trial["w"].to_numpy(), trial["centre"].to_numpy()
        expected = numerical_jackknife(
            lambda own: np.r_[(res := margins(own)).margeff, res.means["mean"]], weights, centres
        )
        found = margins(weights)
        assert_allclose(np.r_[found.margeff_se, found.means["std err"]], expected, 0.03)

    def test_the_summary_shows_the_failed_checks_of_every_cause(self, trial):
        res = self.fit(trial, "cluster", groups="centre").get_margeff("arm")
        text = " ".join(str(pickle.loads(pickle.dumps(res)).summary()).split())
        assert "confounders. Failed check" in text
        assert "In the model of 'death': Failed check (few clusters)" in text
        assert len(res.plot().axes[0].get_yticklabels()) == len(res.summary_frame()) == 6


def cohort(seed, n=800):
    """The first feature causes relapse, and the second, death."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 6))
    times = np.c_[rng.exponential(4 / np.exp(0.7 * X[:, :2])), rng.uniform(1, 8, n)]
    return Surv(times.min(axis=1), times.argmin(axis=1), event=0, censored=2), X


@pytest.mark.parametrize("method", ["signature", "lasso"])
def test_a_feature_of_the_competing_cause_lowers_the_incidence(method):
    y, X = cohort(0)
    res = fast_signature(y, X, k=1, rng=0)
    if method == "lasso":
        res = LinYingHazards(y, X).fit_regularized(alpha=CV(rng=0), max_features=1)
    frail, robust = res.predict(np.outer([1, -1], np.arange(6) == 1), "incidence", [4])[4]
    assert 1 not in res.selected
    assert frail < robust - 0.02


def test_validation_judges_the_incidence():
    (y, X), (other, Z) = cohort(0), cohort(1, 3000)
    signature = fast_signature(y, X, keep=[5], rng=0)
    for checked in (
        validate(signature, other, Z, times=[4]),
        cross_validate(other, Z, method="signature", keep=[5], folds=3, times=[4], rng=0),
    ):
        table = checked.calibration()
        assert_allclose(table["predicted"], table["observed"], 0, 0.07)
        assert checked.added_value.loc["Brier at 4", "upper"] < 0
        assert checked.plot().axes[0].get_ylabel() == "Incidence"
    with pytest.warns(DataWarning, match="this outcome has none"):
        validate(signature, Surv(other.time, other.status), Z)


def test_a_cause_with_no_events_in_some_rows():
    y, X = cohort(2, 200)
    state = np.where(np.arange(200) == 0, 3, np.where(y.status == 1, 1, 0))
    y = Surv(y.time, state, event=1, censored=0)
    res = LinYingHazards(y[1:], X[1:]).fit()
    assert not res.predict(X, "incidence", TIMES, cause=3).any(axis=None)
    assert np.isfinite(res.get_margeff(0, values=[0, 1]).margeff_se).all()
    for method in ("signature", "isis", "ridge"):
        assert cross_validate(y, X, method=method, folds=3, rng=0).metrics["estimate"].notna().all()


def test_curves_have_their_numbers_at_risk_and_can_be_stacked():
    data = make(0, n=150)
    res, rows = model(data).fit(), new_rows(data)["exog"]
    for figure in (res.plot_survival(rows), res.plot_incidence(rows, stacked=True)):
        ax = figure.axes[-1]
        numbers = [text.get_text() for text in ax.texts if text.get_text().isdigit()]
        assert numbers == [str(np.sum(data.time >= tick)) for tick in ax.get_xticks()]
    assert len(ax.collections) == 3
    line = res.plot_incidence(rows, cause="death", at_risk=False).axes[0].lines[0]
    expected = res.predict(rows[:1], "incidence", line.get_xdata(), cause="death")
    assert_allclose(line.get_ydata(), expected.iloc[0])


def test_a_report_s_plots_have_bands_and_the_user_s_names():
    data = cohorts.cohort(0).assign(cause=lambda d: d["status"] * (1 + (d["G5"] > 8)))
    res = smf.linying("Surv(time, cause, event=1, censored=0) ~ age + C(arm)", data).fit()
    band = res.plot_incidence(data[:1]).axes[0].collections[0].get_paths()[0].vertices
    time = np.unique(band[:, 0])[5]
    limits = res.get_prediction(data[:1], "incidence", [time]).conf_int()
    assert_allclose(np.unique(band[band[:, 0] == time, 1]), limits.ravel())
    assert not res.plot_incidence(data[:1], alpha=None).axes[0].collections
    labels = res.plot(xname={"age": "Age"}).axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["C(arm)[T.1]", "Age"]
    with pytest.raises(ValueError, match="xname names 'sex'"):
        res.summary(xname={"sex": "Male"})

"""A formula means what a statistician means by it, in the fit and in predictions."""

import datetime
import pickle
import re

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from SurvSet.data import SurvLoader

from statsmodels_fast import DataWarning, LinYingHazards, Surv, fast_isis, fast_sis

from ...synthetic import make
from ..conftest import GENES


def fit(terms, data, **options):
    return smf.linying(f"Surv(time, status) ~ {terms}", data, eval_env=1, **options).fit()


def assert_same_model(first, second):
    """The two span the same columns, so their risks differ by a constant."""
    assert len(first.params) == len(second.params)
    assert_allclose(np.diff(first.predict()), np.diff(second.predict()), 1e-7, 1e-9)


@pytest.mark.parametrize(
    "term",
    [
        "I((age - age.mean()) / age.std())",
        "I(age / max(age))",
        "I(age > np.quantile(age, 0.75))",
        "pd.cut(age, [0, *age.quantile([0.3, 0.6]), 200])",
        "age.clip(upper=age.describe()['75%'])",
        "I(stage == stage.mode()[0])",
        "stage.map(stage.value_counts())",
        "bs(age, knots=[age.median()])",
        "I(genes - genes.mean())",
        "I(age + np.zeros(len(age)))",
    ],
)
def test_a_summary_of_a_column_is_remembered(frame, term):
    genes = GENES[:2]  # noqa: F841
    res, oldest = fit(term, frame), frame.nlargest(7, "age")
    res = pickle.loads(pickle.dumps(res))
    assert_allclose(res.predict(oldest), res.predict()[oldest.index])


@pytest.mark.parametrize(
    "term", ["age.rank()", "pd.qcut(age, 3, labels=False)", "scaled(age)", "w.cumsum()"]
)
def test_a_term_that_cannot_be_remembered_is_named(frame, term):
    def scaled(x):
        return (x - x.min()) / 10

    res = fit(term, frame)
    with pytest.warns(DataWarning, match="depends on the other rows") as caught:
        assert_allclose(res.predict(frame), res.predict())
    assert term in str(caught[0].message)


@pytest.mark.parametrize(
    ("from_r", "ours"),
    [
        ("I(family^2 + 3 * family)", "I(family**2 + 3 * family)"),
        ("I(w ^ -0.5) + I(2^w)", "I(w ** -0.5) + I(2 ** w)"),
        ("(age + w + site)^2", "(age + w + site) ** 2"),
        ("I((age > 60) ^ (w > 1))", "I((age > 60) != (w > 1))"),
        ("I(1 * (age > 60) ^ 1)", "I(1 * (age <= 60))"),
        ("np.log(age.at.dx) + I(age.at.dx > age.at.dx.median())", "np.log(w) + I(w > w.median())"),
        ("cr(age, df=4) * site", "cr(age, df=3, constraints='center') * site"),
    ],
)
def test_habits_from_r(frame, from_r, ours):
    data = frame.assign(**{"age.at.dx": frame["w"]})
    assert_same_model(fit(from_r, data), fit(ours, data))
    assert_allclose(fit(from_r, data).predict(data[:5]), fit(from_r, data).predict()[:5])


def test_a_hyphenated_name_inside_a_function(frame):
    data = frame.assign(**{"MT": frame["age"], "MT-1": frame["w"]})
    with pytest.raises(ValueError, match="`MT-1`"):
        fit("np.log(MT-1)", data)
    assert_same_model(fit("np.log(MT - 1)", data), fit("np.log(age - 1)", data))


@pytest.mark.parametrize("term", ["C(site):stage", "stage:site"])
def test_a_factor_within_each_stratum_is_a_fit_for_each(frame, term):
    res = fit(term, frame, strata="site")
    apart = [fit("stage", part).params for _, part in frame.groupby("site")]
    assert_allclose(np.sort(res.params), np.sort(np.concatenate(apart)))


@pytest.mark.parametrize(
    ("declared", "observed"),
    [
        ("Treatment(2)", "Treatment('II')"),
        ("Treatment(-2)", "Treatment('III')"),
        ("Sum(1)", "Sum('I')"),
        ("Poly", "Poly([1, 2, 3])"),
    ],
)
def test_a_contrast_counts_the_declared_levels(frame, declared, observed):
    data = frame.assign(wide=pd.Categorical(frame["stage"], ["0", "I", "II", "III", "IV"]))
    assert_allclose(
        fit(f"C(wide, {declared})", data).params, fit(f"C(stage, {observed})", data).params
    )


@pytest.mark.parametrize(
    "term",
    [
        "C(stage, site)",
        "C(stage, Treatment('X'))",
        "C(stage, levels=3)",
        "bs(age)",
        "center(stage)",
    ],
)
def test_a_mistake_that_patsy_finds_is_reported_with_its_term(frame, term):
    with pytest.raises(ValueError, match="Cannot") as error:
        fit(term, frame)
    assert term in str(error.value)


def test_python_dates_as_entry_and_exit(frame):
    origin = datetime.date(2001, 2, 3)
    days = [datetime.timedelta(int(100 * time)) for time in frame["time"]]
    data = frame.assign(born=origin, seen=origin + days[0] / 9, left=[origin + d for d in days])
    res = smf.linying("Surv(seen - born, left - born, status) ~ age", data).fit()
    assert "events per day" in str(res.summary())
    by_hand = Surv(np.full(90, (days[0] / 9).days), [d.days for d in days], frame["status"])
    assert_allclose(res.params, LinYingHazards(by_hand, frame["age"]).fit().params)


def test_levels_that_a_screen_selected_go_back_into_a_formula(frame):
    data = frame.assign(grade=pd.Categorical(frame["family"] % 3), old=frame["age"] > 60)
    sis = fast_sis("Surv(time, status) ~ stage + grade + C(site) + old + age", data, k=9)
    chosen = list(sis.selected)  # noqa: F841
    res = fit("chosen", data)
    assert_allclose(res.params, sis.refit().params)
    new = data[:4].assign(grade=[0, 0, np.nan, 1.0])
    for rows in (new, new.to_dict("list")):
        assert_allclose(res.predict(rows), sis.refit().predict(new))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels_fast.DataWarning")
@pytest.mark.parametrize("name", SurvLoader().df_ds["ds"])
def test_the_readmes_recipe_on_every_survset_study(name):
    data, options, terms = SurvLoader().load_dataset(name)["df"], {}, ". - pid"
    outcome = "Surv(time, time2, event)" if "time2" in data else "Surv(time, event)"
    for _ in range(3):
        try:
            genes = list(fast_isis(f"{outcome} ~ {terms}", data, **options).selected)
            break
        except ValueError as error:
            if 'impute="mean"' in str(error):
                options["impute"] = "mean"
            elif "event=2" in str(error):
                outcome = "Surv(time, event, event=2)"
            elif constant := re.match(r"The factor (\w+) .* Leave it out", str(error)):
                terms += f" - {constant[1]}"
            else:
                raise
    if genes:
        res = smf.linying(f"{outcome} ~ genes", data, **options).fit()
    else:  # as the error for an empty list advises
        res = fast_isis(f"{outcome} ~ {terms}", data, **options).refit()
    assert list(res.params.index) == genes
    assert np.isfinite(res.bse).all()
    assert "No. Events" in str(res.summary())


def test_an_inner_function_sees_the_names_around_it(frame):
    genes = GENES  # noqa: F841
    fits = [(lambda d: smf.linying("Surv ~ genes", d))(frame) for _ in range(2)]
    assert fits[1].exog_names == GENES


def test_patsys_environment(frame):
    scope = patsy.EvalEnvironment([{"genes": GENES}]).with_outer_namespace({"f": np.sqrt})
    assert smf.linying("Surv ~ genes + f(w)", frame, eval_env=scope).exog_names == [*GENES, "f(w)"]


def test_what_is_fitted_can_be_predicted(frame):
    records = frame.astype({"stage": object, "site": object}).to_records(index=False)
    res = smf.linying("Surv ~ age * stage", records, strata="site").fit()
    assert_allclose(res.predict(records, "survival", [0.5]), res.predict(None, "survival", [0.5]))
    X = frame[GENES].set_axis(pd.MultiIndex.from_product([["rna", "protein"], range(3)]), axis=1)
    res = fast_sis(Surv(frame["time"], frame["status"]), X, k=2).refit()
    assert_allclose(res.predict(X.iloc[:, ::-1]), res.predict())


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_any_units_give_the_same_selections(unit, standardize):
    data = make(0, n=100, p=300)

    def selections(data):
        options, model = {"standardize": standardize}, data.model()
        return [
            model.fit_path(max_features=9, **options).n_features.tolist(),
            data.but(X=data.X[:, :8]).model().fit_path("scad", **options).n_features.tolist(),
            list(model.fit_regularized(alpha="bic", max_features=20, **options).selected),
            list(fast_sis(data.surv, data.X, fdr=0.2, adjust=[0], **options).selected),
            list(fast_isis(data.surv, data.X, **options).selected),
            list(fast_isis(data.surv, data.X, tune="bic", **options).selected),
        ]

    expected = selections(data)
    assert selections(data.but(X=data.X * unit)) == expected
    assert selections(data.but(time=data.time * unit)) == expected

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal

from statsmodels_fast import LinYingHazards, Surv, fast_isis, fast_sis

from ...synthetic import make
from ..conftest import GENES


def direct(frame, X, **options):
    return LinYingHazards(Surv(frame["time"], frame["status"]), X, **options).fit().params


def same(ours, expected):
    assert_series_equal(ours, expected, rtol=1e-9, check_index_type=False)


def test_the_three_forms_of_a_block(frame):
    expected, surv = direct(frame, frame[GENES]), Surv(frame["time"], frame["status"])
    two_levels = pd.concat({"Surv": frame[["time", "status"]], "genes": frame[GENES]}, axis=1)
    for data in ({"Surv": surv, "genes": frame[GENES]}, two_levels):
        same(smf.linying("Surv ~ genes", data).fit().params, expected)
    for genes in (GENES, pd.Index(GENES), frame[GENES], frame[GENES].iloc[::-1]):  # noqa: B007
        for flat in (frame, frame.rename(columns={"status": "event"})):
            same(smf.linying("Surv ~ genes", flat).fit().params, expected)


def test_genes_as_one_column_or_an_unnamed_matrix(frame):
    values = frame[GENES].to_numpy()
    single = smf.linying("Surv ~ genes", frame.assign(genes=frame["7SK"])).fit().params
    assert_allclose(single, direct(frame, frame["7SK"]))
    for data in (
        {"Surv": frame[["time", "status"]], "genes": values},
        frame.assign(genes=list(values)),
    ):
        params = smf.linying("Surv ~ genes", data).fit().params
        assert list(params.index) == [f"genes[{j}]" for j in range(6)]
        assert_allclose(params, direct(frame, values))


def test_fifty_thousand_named_genes_are_one_term():
    data = make(0, n=40, p=50_000)
    genes = [f"HLA-{j}" for j in range(50_000)]
    flat = pd.DataFrame(data.X, columns=genes).assign(time=data.time, status=data.status)
    expected = fast_sis(data.surv, data.X).scores
    for formula in ("Surv ~ genes", "Surv(time, status) ~ ."):
        assert smf.linying(formula, flat).exog_names == genes
        assert_allclose(fast_sis(formula, flat).scores[genes], expected, 1e-12)


def test_more_written_terms_than_patsy_can_take():
    data = make(0, n=900, p=600)
    flat = pd.DataFrame(data.X).add_prefix("g").assign(time=data.time, status=data.status)
    res = smf.linying("Surv ~ " + " + ".join(flat.columns[:600]), flat).fit()
    assert_allclose(res.params, data.model().fit().params, 1e-7)


@pytest.mark.parametrize(
    "terms",
    [
        "age + stage",
        "C(stage) * age",
        "stage * site",
        "age + stage:site",
        "age:stage + site",
        "C(stage, Treatment('II')) + np.log(age)",
        "C(stage, Sum) + I(age > 60)",
        "C(stage, levels=['III', 'I', 'II'])",
        "bs(age, df=4) * site",
        "cr(age, df=3, constraints='center')",
        "center(age) + I(center(age) ** 2) + standardize(w)",
        "(age + w + site) ** 2 - age:w",
        "site / age",
        "Q('HLA-A') + age",
    ],
)
def test_terms_are_coded_and_named_as_patsy_does(frame, terms):
    design = patsy.dmatrix(
        terms, frame.astype({"stage": object, "site": object}), return_type="dataframe"
    )
    res = smf.linying(f"Surv(time, status) ~ {terms}", frame).fit()
    same(res.params, direct(frame, design.iloc[:, 1:]))
    assert_allclose(res.predict(frame.iloc[[5]]), design.iloc[[5], 1:] @ res.params)


def test_an_intercept_makes_no_difference(frame):
    expected = smf.linying("Surv ~ stage", frame).fit().params
    for terms in ("0 + stage", "stage - 1", "1 + stage", "-1 + stage"):
        same(smf.linying(f"Surv ~ {terms}", frame).fit().params, expected)


def test_phreg_spelling_and_event_codes(frame):
    frame = frame.assign(start=frame["time"] / 3, code=frame["status"] + 1)
    expected = (
        LinYingHazards(frame["time"], frame[["age"]], frame["status"], frame["start"]).fit().params
    )
    same(smf.linying("time ~ age", frame, status="status", entry="start").fit().params, expected)
    same(smf.linying("Surv(start, time, code, event=2) ~ age", frame).fit().params, expected)
    same(
        smf.linying("Surv(start, time, code == 2) ~ age", pl.from_pandas(frame)).fit().params,
        expected,
    )


def test_the_dot_is_every_column_not_otherwise_used(frame):
    res = smf.linying("Surv(time, status) ~ . - family", frame, weights="w", strata="site").fit()
    dummies = pd.get_dummies(frame["stage"]).iloc[:, 1:].rename(columns="stage[T.{}]".format)
    X = dummies.join(frame[["age", *GENES]])
    same(res.params, direct(frame, X, weights=frame["w"], strata=frame["site"]))
    assert_allclose(res.predict(frame.iloc[:3, ::-1]), res.predict().iloc[:3])


def test_the_dot_beside_named_terms_and_inside_interactions(frame):
    few = frame[["time", "status", "age", "HLA-A", "site"]]
    names = lambda terms: set(smf.linying(f"Surv ~ {terms}", few).exog_names)  # noqa: E731
    assert names(". + C(site)") == {"age", "HLA-A", "C(site)[T.south]"}
    assert names("age + . + I(age**2) - site") == {"age", "HLA-A", "I(age ** 2)"}
    assert names(". - `HLA-A`") == {"age", "site[T.south]"}
    assert not any("HLA" in name for name in names("(. - Q('HLA-A')) ** 2"))
    assert names("(. - site) ** 2") == {"age", "HLA-A", "age:HLA-A"}


def test_blocks_in_interactions_and_functions(frame):
    genes = GENES[:2]
    res = smf.linying("Surv ~ genes * site + np.tanh(genes)", frame).fit()
    south = (frame["site"] == "south").astype(float).rename("site[T.south]")
    X = pd.concat(
        [
            south,
            frame[genes],
            frame[genes].mul(south, axis=0).add_suffix(":site[T.south]"),
            np.tanh(frame[genes]).rename(columns="np.tanh(genes)[{}]".format),
        ],
        axis=1,
    )
    same(res.params, direct(frame, X))
    assert_allclose(res.predict(frame.iloc[:4]), X.iloc[:4] @ res.params)


def test_the_callers_functions_and_constants(frame):
    def in_decades(age):
        return age / 10

    knots, order, C = [60], ["III", "II", "I"], np.zeros(90)  # noqa: F841
    res = smf.linying(
        "Surv ~ in_decades(w) + bs(age, knots=knots) + C(stage, levels=order)", frame
    ).fit()
    expected = smf.linying(
        "Surv ~ I(w / 10) + bs(age, knots=[60]) + C(stage, Treatment(2))", frame
    ).fit()
    assert_allclose(res.predict(frame), expected.predict(frame))


class TestRows:
    FORMULA = "Surv(time, status) ~ bs(age, df=3) + stage + genes"

    def fit(self, data, **options):
        model = smf.linying(
            self.FORMULA, data, weights="w", strata="site", eval_env={"genes": GENES[:2]}, **options
        )
        return model.fit("cluster", groups="family")

    def test_one_mask_for_everything(self, frame):
        for row, column in enumerate(["time", "status", "age", "stage", "w", "site", "family"]):
            frame[column] = frame[column].where(np.arange(90) != row)
        res, expected = self.fit(frame, groups="family"), self.fit(frame.iloc[7:])
        same(res.params, expected.params)
        same(res.bse, expected.bse)
        assert (res.nobs, res.n_dropped) == (83, 7)
        assert res.summary().tables[0][3].data[:2] == ["Dropped Rows:", "7"]
        assert res.martingale_residuals.index.equals(frame.index[7:])

    @pytest.mark.parametrize("form", ["name", "series", "array"])
    def test_groups_given_at_fit_follow_the_mask(self, frame, form):
        frame.loc["P00", "age"] = frame.loc["P01", "family"] = np.nan
        groups = {
            "name": "family",
            "series": frame["family"][::-1],
            "array": frame["family"].to_numpy(),
        }
        res = smf.linying("Surv ~ age", frame).fit("cluster", cov_kwds={"groups": groups[form]})
        same(res.bse, smf.linying("Surv ~ age", frame.iloc[2:], groups="family").fit("cluster").bse)
        assert res.n_dropped == 2

    def test_subset_as_mask_or_labels(self, frame):
        mask = frame["stage"] != "I"
        expected = self.fit(frame[mask]).params
        frame.loc[~mask, "time"] = -1.0  # Rows outside the subset are never looked at.
        for subset in (
            mask,
            mask[::-1],
            mask.to_numpy(),
            list(mask),
            frame.index[mask],
            set(frame.index[mask]),
        ):
            same(self.fit(frame, subset=subset).params, expected)

    def test_side_arrays_follow_subset_and_index(self, frame):
        mask, data = frame["age"] > 55, frame.sample(frac=1, random_state=0)
        expected = smf.linying("Surv ~ age", frame[mask], weights="w").fit().params
        for weights in (frame["w"], data["w"].to_numpy()):
            same(
                smf.linying("Surv ~ age", data, subset=mask, weights=weights).fit().params, expected
            )

    def test_a_repeated_index(self, frame):
        same(self.fit(frame.set_axis(np.arange(90) % 7)).params, self.fit(frame).params)

    def test_rows_of_weight_zero_teach_no_levels_or_knots(self, frame):
        frame.loc["P00", ["w", "stage", "age"]] = 0.0, "IV", 200.0
        same(self.fit(frame).params, self.fit(frame.iloc[1:]).params)

    def test_unused_categories_are_left_out(self, frame):
        frame["stage"] = pd.Categorical(frame["stage"], ["0", "III", "II", "I"])
        assert smf.linying("Surv ~ stage", frame).exog_names == ["stage[T.II]", "stage[T.I]"]

    def test_several_strata_columns(self, frame):
        res = smf.linying("Surv ~ age", frame, strata=["site", "stage"]).fit()
        joined = smf.linying("Surv ~ age", frame, strata=frame["site"] + frame["stage"]).fit()
        same(res.params, joined.params)
        assert_allclose(
            res.predict(frame, "survival", [0.5]), joined.predict(None, "survival", [0.5])
        )

    def test_gaps_in_a_named_block_never_drop_rows_unasked(self, frame):
        frame.loc["P03", "7SK"] = np.nan
        with pytest.raises(ValueError, match=r"'7SK'.*impute="):
            self.fit(frame)
        assert self.fit(frame, impute="mean").nobs == 90
        assert smf.linying("Surv ~ .", frame).fit().n_dropped == 1


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv ~ agee", "'agee' is not in the data. Did you mean 'age'"),
        ("Surv(days, status) ~ age", "'days' is not in the data"),
        ("Surv ~ HLA-A", "subtracts 'A'.*backticks"),
        ("Surv ~ . - famly", "subtracts 'famly'"),
        ("Surv ~ 7SK", "backticks"),
        ("Surv ~ 1", "no terms"),
        ("Surv(time, status ~ age", "matching brackets"),
        ("age", "one ~"),
        ("time ~ age", "no status"),
        ("Surv ~ age + strata(site)", "Pass strata="),
        ("Surv ~ log(age)", r"np\.log"),
        ("Surv ~ dose", r"'dose' is text.*'\[Not Available\]'.*na_values.*C\(dose\)"),
        ("Surv ~ np.log(dose)", r"'dose' is text.*'\[Not Available\]'"),
        ("Surv ~ comma", "'comma' is text.*decimal="),
        ("Surv ~ name", "90 different values.*If it is an ID"),
        ("Surv ~ born", "datetime"),
        ("Surv ~ sex", "only the level 'F'"),
        ("Surv ~ unknown_genes", "lacks: 'TP53'"),
        ("Surv ~ np.log(family)", "Infinite"),
    ],
)
def test_errors_say_what_to_do(frame, formula, message):
    unknown_genes = ["7SK", "TP53"]  # noqa: F841
    frame = frame.assign(
        dose=frame["w"].astype(str).where(frame.index != "P05", "[Not Available]"),
        comma=frame["w"].round(0).astype(str).str.replace(".", ","),
        name="case " + frame.index,
        born=pd.Timestamp("2000-01-01"),
        sex="F",
    )
    with pytest.raises(ValueError, match=message):
        smf.linying(formula, frame)


def test_a_block_that_holds_the_outcome_is_refused(frame):
    genes = frame.select_dtypes("number").columns  # noqa: F841
    with pytest.raises(ValueError, match="includes 'time', 'status', which the outcome"):
        fast_sis("Surv ~ genes", frame)


def test_columns_of_a_table_in_the_callers_scope(frame):
    res = smf.linying("Surv(frame.time, frame['status']) ~ frame.age", frame).fit()
    assert_allclose(res.params, direct(frame, frame["age"]))


def test_strata_are_read_from_new_data_only_if_they_were_that_column(frame):
    res = smf.linying("Surv ~ age", frame, strata=frame["site"]).fit()
    assert_allclose(res.predict(frame, "survival", 0.5), res.predict(None, "survival", 0.5))
    swapped = frame["site"].map({"north": "south", "south": "north"})
    with pytest.raises(ValueError, match="Pass strata="):
        smf.linying("Surv ~ age", frame, strata=swapped).fit().predict(frame, "survival", 0.5)


def test_a_bare_surv_does_not_overlook_start_times(frame):
    with pytest.raises(ValueError, match=r"also has 'time2'.*Surv\(start, stop, status\)"):
        smf.linying("Surv ~ age", frame.assign(time2=frame["time"] + 1))


def test_a_screen_ranks_the_block_adjusted_for_the_rest(frame):
    genes, surv = GENES, Surv(frame["time"], frame["status"])
    covariates = pd.get_dummies(frame[["stage", "age"]], drop_first=True)
    sis = fast_sis("Surv ~ age + genes + stage", frame, k=2)
    same(sis.scores, fast_sis(surv, frame[genes], adjust=covariates).scores)
    assert list(sis.refit().params.index) == ["stage[T.II]", "stage[T.III]", "age", *sis.selected]
    assert_allclose(sis.refit().predict(frame.iloc[:5]), sis.refit().predict().iloc[:5])
    isis = fast_isis("Surv ~ age + genes + stage", frame)
    assert_allclose(isis.predict(frame), fast_isis(surv, frame[genes], keep=covariates).predict())


def test_a_screen_without_a_block_ranks_every_term(frame):
    sis = fast_sis("Surv ~ age + stage", frame)
    assert list(sis.scores.index) == ["stage[T.II]", "stage[T.III]", "age"]
    sis = fast_sis("Surv ~ age + .", frame.drop(columns=["w", "family", "site"]))
    assert list(sis.scores.index) == ["stage[T.II]", "stage[T.III]", *GENES]
    assert list(sis.adjusted_for) == ["age"]

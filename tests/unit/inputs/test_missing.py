"""A value that is missing stays missing, however it is written and whatever reads it."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse

from statsmodels_fast import DataWarning, LinYingHazards, Surv, fast_isis, fast_sis

from ...synthetic import make
from ..conftest import GENES

GAPS = np.arange(90) % 9 == 4


def elderly(age):
    return age > 60


def patched(age):
    return np.where(pd.isna(age), 60, age)


@pytest.fixture(params=[float, "Float64"])
def gaps(request, frame):
    return frame.assign(
        age=frame["age"].mask(GAPS).astype(request.param), stage=frame["stage"].mask(GAPS)
    )


@pytest.mark.parametrize(
    "term",
    [
        "I(age > 60)",
        "np.where(age > 60, 1, 0)",
        "elderly(age)",
        "stage.isin(['I', 'II'])",
        "I(stage != 'I')",
        "C(stage.astype(str))",
        "I(w.fillna(0) * 60 > Q('age'))",
        "I(age > age.median())",
    ],
)
def test_an_expression_does_not_hide_a_gap(gaps, term):
    res, complete = (smf.linying(f"Surv ~ {term}", d).fit() for d in (gaps, gaps[~GAPS]))
    assert res.n_dropped == 10
    assert_allclose(res.params, complete.params)
    assert list(res.predict(gaps).isna()) == list(GAPS)


def test_a_column_of_a_table_in_scope(gaps):
    other = gaps.assign(unused=np.nan)  # noqa: F841
    assert smf.linying("Surv ~ I(other.age > 60) + other['w']", gaps).fit().n_dropped == 10


@pytest.mark.parametrize(
    "term",
    [
        "age.fillna(0)",
        "age.isna()",
        "patched(age.astype(float))",
        "np.where(age.isna(), w, age.astype(float))",
        "stage.fillna('none given')",
        "bs(age.astype(float).fillna(age.median()), df=3)",
    ],
)
def test_a_term_that_deals_with_gaps_keeps_its_rows(gaps, term):
    res = smf.linying(f"Surv ~ {term}", gaps).fit()
    assert res.nobs == 90
    assert_allclose(res.predict(gaps[:6]), res.predict()[:6])


def test_a_gap_in_the_branch_that_is_not_taken_does_not_matter(frame):
    data = frame.assign(smoker=~GAPS, packs=frame["w"].mask(GAPS | (np.arange(90) == 0)))
    assert smf.linying("Surv ~ np.where(smoker, packs, 0)", data).fit().n_dropped == 1


@pytest.mark.parametrize(
    "status", ["vital == 'dead'", "~vital.isin(['alive'])", "1 * (vital > 'b')"]
)
def test_an_unknown_status_is_not_censored(frame, status):
    data = frame.assign(vital=frame["status"].map({0: "alive", 1: "dead"}).mask(GAPS))
    with pytest.warns(DataWarning, match="10 rows with a time are dropped for a missing status"):
        res = smf.linying(f"Surv(time, {status}) ~ age", data).fit()
    assert_allclose(res.params, smf.linying("Surv ~ age", frame[~GAPS]).fit().params)


@pytest.mark.parametrize("code", [-9, -999])
def test_a_code_in_the_status_is_named_even_with_event(frame, code):
    with pytest.raises(ValueError, match=f"holds {code}, which looks like a missing value"):
        Surv(frame["time"], frame["status"].mask(GAPS, code), event=1)


@pytest.mark.parametrize("code", [-127, -9])
@pytest.mark.parametrize(
    "convert",
    [np.float32, np.int8, pd.DataFrame, sparse.csr_array, lambda X: da.from_array(X.astype("i1"))],
)
def test_a_code_among_genotypes_is_missing(code, convert):
    data = make(0, n=90, p=5)
    counts = np.digitize(data.X - data.X.mean(axis=0), [-0.5, 0.8]).astype(float)
    counts[GAPS, 3] = np.nan
    X = convert(np.nan_to_num(counts, nan=code))
    with pytest.raises(ValueError, match="Missing values in 1 feature: 3"):
        fast_sis(data.surv, X)
    res, expected = (LinYingHazards(data.surv, m, impute="mean").fit() for m in (X, counts))
    assert_allclose(res.predict(X), expected.predict())


def test_minus_127_among_other_values_is_a_number():
    data = make(0, p=2)
    X = np.clip(60 * data.X, -127, 127).astype(np.int8)
    assert_allclose(fast_sis(data.surv, X).scores, fast_sis(data.surv, X + 0.5).scores)


@pytest.mark.parametrize(
    ("column", "code", "options"),
    [
        ("age", -999, {}),
        ("stage", "N/A", {}),
        ("stage", "", {}),
        ("site", "[Not Evaluated]", {"strata": "site"}),
    ],
)
def test_a_code_in_a_covariate_is_named(frame, column, code, options):
    data = frame.assign(**{column: frame[column].mask(GAPS, code)})
    with pytest.warns(DataWarning, match="looks like a missing value") as caught:
        smf.linying("Surv ~ age + stage", data, **options)
    assert f"na_values=[{code!r}]" in str(caught[0].message)
    if column == "stage":
        assert len(smf.linying("Surv ~ C(stage)", data).exog_names) == 3


@pytest.mark.parametrize("dtype", ["boolean", "Int64", "bool[pyarrow]"])
def test_a_nullable_column_whose_first_gap_comes_late(frame, dtype):
    flag = (frame[["age"]] > 60).astype(dtype).mask(GAPS[:, None])
    y = Surv(frame["time"], frame["status"])
    res = LinYingHazards(y, flag, missing="drop").fit()
    assert_allclose(res.params, LinYingHazards(y[~GAPS], (frame[["age"]] > 60)).fit().params)


def test_asking_to_drop_rows_covers_blocks_and_covariates(frame):
    data, genes = frame.assign(**{"7SK": frame["7SK"].mask(GAPS)}), GENES  # noqa: F841
    keep = frame[["age"]].mask(np.arange(90)[:, None] == 0)
    assert smf.linying("Surv ~ genes", data, missing="drop").nobs == 80
    assert fast_isis("Surv ~ genes", data, keep=keep, missing="drop").nobs == 79


def test_rs_na_is_a_missing_value_like_any_other(frame):
    r_na = np.array(0x7FF00000000007A2).view(float)  # a signalling NaN, on which NumPy warns
    row = np.arange(len(frame))

    def answer(gap):
        data = frame.assign(
            **{c: np.where(row == i, gap, frame[c]) for i, c in enumerate(["time", "w", "age"])}
        )
        res = smf.linying("Surv ~ age", data, weights="w").fit()
        return res.predict(data[["age"]].to_numpy())

    assert_allclose(answer(r_na), answer(np.nan))

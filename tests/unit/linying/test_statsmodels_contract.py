import csv
import io
import re
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.iolib.summary2 import summary_col

from statsmodels_fast import LinYingHazards, Surv, fast_isis, fast_sis

from ..conftest import GENES


@pytest.fixture
def res(frame):
    genes = GENES  # noqa: F841
    return smf.linying("Surv(time, status) ~ C(stage) + age + genes", frame).fit()


def test_it_is_a_statsmodels_model(frame):
    model = smf.linying("Surv ~ age", frame)
    res = model.fit()
    assert isinstance(model, Model)
    assert isinstance(res._results, LikelihoodModelResults)
    assert res.model is model
    assert (model.endog_names, model.exog_names, model.exog.shape) == ("Surv", ["age"], (90, 1))
    assert not hasattr(res, "llf")


def test_results_are_labelled(res, frame):
    names = ["C(stage)[T.II]", "C(stage)[T.III]", "age", *GENES]
    for name in ("params", "bse", "tvalues", "pvalues", "d", "D", "B"):
        assert list(getattr(res, name).index) == names
    assert list(res.cov_params().columns) == list(res.score_residuals.columns) == names
    assert_allclose(res.cov_params(column=[2, 3]), res.cov_params().iloc[2:4, 2:4])
    assert res.fittedvalues.index.equals(frame.index)
    assert_allclose(
        res.conf_int(0.1).loc["age"], stats.norm(res.params["age"], res.bse["age"]).interval(0.9)
    )


def test_t_test(res):
    cov, b = res.cov_params(), res.params
    sd = np.sqrt(
        cov.loc["HLA-A", "HLA-A"] + 4 * cov.loc["7SK", "7SK"] - 4 * cov.loc["7SK", "HLA-A"]
    )
    test = res.t_test("HLA-A - 2 * 7SK = 0.1")
    assert test.pvalue == pytest.approx(
        2 * stats.norm.sf(abs(b["HLA-A"] - 2 * b["7SK"] - 0.1) / sd)
    )
    assert_allclose(res.t_test(np.eye(9)).summary_frame()["P>|z|"], res.pvalues)
    assert res.t_test({"50%_x": 0}).pvalue == pytest.approx(res.pvalues["50%_x"])
    with pytest.raises(ValueError, match="Cannot read the hypothesis"):
        res.t_test("TP53 = 0")


def test_names_that_are_numbers_are_not_confused_with_constants(frame):
    X = frame[GENES[:3]].set_axis(["0", "1", "a"], axis=1)
    res = LinYingHazards(Surv(frame["time"], frame["status"]), X).fit()
    assert res.t_test("a = 0").pvalue == pytest.approx(res.pvalues["a"])
    assert res.t_test({"1": 0}).pvalue == pytest.approx(res.pvalues["1"])


def test_wald_tests(res):
    def chi2(names):
        return res.params[names] @ np.linalg.solve(
            res.cov_params().loc[names, names], res.params[names]
        )

    assert res.wald_test("age = 0, 7SK = 0").statistic == pytest.approx(chi2(["age", "7SK"]))
    assert res.f_test("age = 0, 7SK = 0").fvalue == pytest.approx(chi2(["age", "7SK"]) / 2)
    assert res.wald_test(np.eye(9)).pvalue == pytest.approx(res.wald_pvalue)
    table = res.wald_test_terms(combine_terms=["ge"]).table
    assert table["df_constraint"].to_dict() == {"C(stage)": 2, "age": 1, "genes": 6, "ge": 9}
    assert table.loc["genes", "pvalue"] == pytest.approx(stats.chi2.sf(chi2(GENES), 6))
    assert list(res.wald_test_terms(skip_single=True).table.index) == ["C(stage)", "genes"]


def test_wald_tests_do_not_depend_on_units(frame):
    surv, X = Surv(frame["time"], frame["status"]), frame[GENES[:2]]
    plain, scaled = (
        LinYingHazards(surv, X * s).fit().wald_test(np.eye(2)) for s in (1, [1e9, 1e-9])
    )
    assert (scaled.statistic, scaled.df_denom) == (pytest.approx(plain.statistic), 2)


@pytest.mark.parametrize("term", ["stage", "C(stage, Sum)", "C(stage, Treatment('III'))"])
def test_pairwise_comparisons_do_not_depend_on_the_coding(frame, term):
    plain = smf.linying("Surv ~ age + stage", frame).fit()
    second, third = plain.params[["stage[T.II]", "stage[T.III]"]]
    table = (
        smf.linying(f"Surv ~ 0 + age + site:age + {term} - site:age", frame)
        .fit()
        .t_test_pairwise(term)
        .result_frame
    )
    assert table["coef"].to_dict() == pytest.approx(
        {"II-I": second, "III-I": third, "III-II": third - second}
    )
    assert table.loc["II-I", "P>|z|"] == pytest.approx(plain.pvalues["stage[T.II]"])


def test_the_summary_is_fit_for_a_report(frame):
    frame = frame.assign(time=frame["time"] * 1e4, age=frame["age"].where(frame.index != "P00"))
    res = smf.linying("Surv(time, status) ~ age + stage", frame, groups="family").fit("cluster")
    text = str(res.summary())
    events = int(frame["status"].iloc[1:].sum())
    for line in (
        "No. Observations: 89",
        f"No. Events: {events}",
        "Dropped Rows: 1",
        "Covariance Type: cluster",
        "No. Clusters: 30",
        f"Wald chi2: {res.wald_statistic:#.4g}",
    ):
        assert line in " ".join(text.split())
    assert abs(res.params["age"]) < 1e-5
    for shown in (text, str(res.summary2()), str(res.t_test("age = 0")).replace("c0", "age")):
        coef, error = re.search(r"^age +(\S+) +(\S+)", shown, re.MULTILINE).groups()
        assert_allclose([float(coef), float(error)], [res.params["age"], res.bse["age"]], 1e-3)


def test_summary_col(res, frame):
    text = str(
        summary_col([res, smf.linying("Surv ~ age", frame).fit()], float_format="%.3g", stars=True)
    )
    assert f"({res.bse['HLA-A']:.3g})" in text


NAMES = [
    "<b>",
    "50%_x",
    "a&b{c}",
    r"x^2\y~",
    "[1]",
    '=HYPERLINK("a,b")',
    "SEPT2",
    "2310009E13",
    "-x",
    "HLA-A",
]


@pytest.fixture(params=["fit", "fit2", "path", "regularized", "sis", "isis", "constancy"])
def summary(request, frame):
    X = pd.DataFrame(np.random.RandomState(0).randn(90, 10), frame.index, NAMES)
    surv = Surv(frame["time"], frame["status"])
    model = LinYingHazards(surv, X)
    return {
        "fit": lambda: model.fit().summary(),
        "fit2": lambda: model.fit().summary2(),
        "path": lambda: model.fit_path().summary(),
        "regularized": lambda: model.fit_regularized(alpha=0.0).summary(),
        "sis": lambda: fast_sis(surv, X, adjust=NAMES[:1]).summary(),
        "isis": lambda: fast_isis(surv, X, keep=NAMES).summary(),
        "constancy": lambda: model.fit().test_constancy(n_draws=5).summary(),
    }[request.param]()


def test_names_stay_text_in_text_and_html(summary):
    class Reader(HTMLParser):
        def handle_data(self, data):
            self.text = getattr(self, "text", "") + data

    reader = Reader()
    reader.feed(summary._repr_html_())
    for name in NAMES:
        assert name in summary.as_text()
        assert name in reader.text


def test_names_stay_text_in_latex(summary):
    latex = summary._repr_latex_()
    for escaped in (
        "$<$b$>$",
        r"50\%\_x",
        r"a\&b\{c\}",
        r"x\textasciicircum{}2\textbackslash{}y\textasciitilde{}",
        "{[}1{]}",
    ):
        assert escaped in latex


def test_names_stay_text_in_a_spreadsheet(summary):
    if not hasattr(summary, "as_csv"):  # statsmodels' second kind has none
        assert summary.tables[1].index.tolist() == NAMES
        return
    first = {row[0] for row in csv.reader(io.StringIO(summary.as_csv()))}
    assert first >= {'\'=HYPERLINK("a,b")', "'SEPT2", "'2310009E13", "'-x", "HLA-A", "50%_x"}


@pytest.mark.slow
def test_a_plain_fit_imports_neither_numba_nor_matplotlib():
    code = """
import sys, pandas, statsmodels.formula.api as smf
before = set(sys.modules)
import statsmodels_fast
data = pandas.DataFrame({"time": [1, 2, 3, 4], "status": [1, 1, 1, 0], "x": [1, 0, 3, 1]})
res = smf.linying("Surv ~ .", data).fit("robust")
res.summary(), res.get_prediction(data, "survival"), res.test_constancy()
assert not {"numba", "matplotlib"} & (set(sys.modules) - before)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "HC1"}, "cov_type must be one of"),
        ({"cov_type": "cluster"}, "needs groups="),
        ({"groups": "family"}, 'without cov_type="cluster"'),
        ({"cov_type": "cluster", "groups": np.zeros(90)}, "two groups or more"),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": "family", "use_correction": True}},
            "takes only",
        ),
    ],
)
def test_bad_fit_options(res, options, message):
    with pytest.raises(ValueError, match=message):
        res.model.fit(**options)

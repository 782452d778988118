"""For every error that gives advice: a mistake, words of the advice, and the advice followed."""

import ast
import io
import pickle
import re
import tempfile
import traceback
from pathlib import Path
from unittest.mock import patch

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from statsmodels.stats.mediation import Mediation
from statsmodels.tools.sm_exceptions import MissingDataError

import statsmodels_fast
from statsmodels_fast import (
    CV,
    PBIC,
    SCAD,
    ElasticNet,
    LinYingHazards,
    ScanResults,
    Stepwise,
    Surv,
    cross_validate,
    fast_interactions,
    fast_isis,
    fast_scan,
    fast_signature,
    fast_sis,
    multi_split,
    stability_selection,
    validate,
)
from statsmodels_fast.sklearn import FASTSelector, PenalizedLinYing

from ..synthetic import make

N, DATA = 120, make(0, n=120, p=150)
ROW = np.arange(N)
WIDE = pd.DataFrame(DATA.X, [f"P{i}" for i in ROW]).add_prefix("g")
X = WIDE.iloc[:, :4]
df = X.assign(
    time=DATA.time, status=DATA.status, stage=np.resize(["I", "II", "III"], N), pair=ROW // 2
)
t, s = df["time"], df["status"]
y, GAPS = Surv(t, s), X.mask(ROW[:, None] % 4 == np.arange(4))
TWINS = X.set_axis(["a", "a", "b", "c"], axis=1)
DATES = pd.Timestamp("2020-01-01") + pd.to_timedelta(t, "D")
TWO_BLOCKS = {"rna": X[["g0", "g1"]], "protein": X[["g2", "g3"]].set_axis(["g0", "g1"], axis=1)}
CAUSE = s * (1 + ROW % 2)
CAUSES = Surv(t, CAUSE, event=1, censored=0)
BOTH = {"first": y, "second": Surv(t, CAUSE == 1)}
TIMES, STATUSES = pd.DataFrame({"a": t, "b": t}), pd.DataFrame({"a": s, "b": CAUSE == 1})
LATE = Surv(t / 2, t, s)
FEW, AT_ZERO = Surv(t, ROW < 2), Surv(t * (ROW >= 20), s)
EARLY, SHORT = "Surv(time.clip(0, 1), status * (time < 1))", Surv(t.clip(0, 1), s * (t < 1))
SPLIT = pd.concat(
    [
        df.assign(start=0.0, time=t.clip(0, 0.5), status=s * (t <= 0.5)),
        df.assign(start=0.5, time=t.clip(0, 1), status=s * (t < 1))[t > 0.5],
    ],
    ignore_index=True,
)


def model(outcome=y, features=X, **options):
    return LinYingHazards(outcome, features, **options)


def fit(*data, **options):
    return model(*data, **options).fit()


def of(terms, data=df, scope=(), outcome="Surv(time, status)", **options):
    return smf.linying(f"{outcome} ~ {terms}", data, eval_env=dict(scope), **options).fit()


def read(column, text, **options):
    """The data from a file in which one value is some text."""
    file = df.astype({column: object}).assign(**{column: lambda d: d[column].mask(ROW == 3, text)})
    return pd.read_csv(io.StringIO(file.to_csv()), index_col=0, **options)


def in_few_steps(alpha):
    ridge = "statsmodels_fast.penalized.ridge"
    with patch(f"{ridge}.LARGEST_DECOMPOSITION", 9), patch(f"{ridge}.MAX_STEPS", 12):
        return model(y, WIDE).fit_regularized("ridge", alpha=alpha)


def drawn(plot):
    return plot(ax=Figure().subplots()).axes[0].lines[0].get_ydata()


def commas(**options):
    return pd.read_csv(
        io.StringIO(df.to_csv(sep=";", decimal=",")), sep=";", index_col=0, **options
    )


def limited(name, value, job):
    """Run a job with one of the size limits lowered."""
    with patch(f"statsmodels_fast.{name}", value):
        return job()


def mediation(confounder):
    outcome = smf.linying(f"Surv(time, status) ~ g0 + g1 + {confounder}", df)
    return Mediation(outcome, smf.ols("g1 ~ g0", df), "g0", "g1").fit(n_rep=3)


def removed(res):
    res.remove_data()
    return res


def scan(outcomes=BOTH, features=X, **options):
    return fast_scan(outcomes, features, **options)


def with_a_folder(job):
    """Run a job on the folder of a finished scan, and on that scan."""
    with tempfile.TemporaryDirectory() as folder:
        return job(Path(folder), scan(out=folder))


def without(pattern, folder):
    next(folder.glob(pattern)).unlink()
    return folder


def unsaveable():
    rows = (row for row in ROW)
    return pickle.loads(pickle.dumps(of("f(g0)", scope={"f": lambda x: rows and x})))


def unknown_shape():
    return da.from_array(DATA.X[:, :4])[da.ones(N, dtype=bool)]


def without_profile(res):
    res._hazard.profile = None
    return res


# fmt: off
REMEDIES = [
    # The outcome
    (lambda: Surv(t, event=s), "Write Surv", lambda: fit(Surv(t, s))),
    (lambda: Surv(s, t), "The order is", lambda: fit(Surv(t, s))),
    (lambda: Surv(t, s + 1), "event=2", lambda: fit(Surv(t, s + 1, event=2))),
    (lambda: Surv(t, s + 1, event="2"), "Set event=", lambda: fit(Surv(t, s + 1, event=2))),
    (lambda: Surv(t, s * 0), "name the event's code", lambda: fit(Surv(t, s * 0, event=0))),
    (lambda: of("g0", read("status", -9)), r"na_values=\[-9\]", lambda: of("g0", read("status", -9, na_values=[-9]))),
    (lambda: Surv(t - 0.1, s), "drop those rows", lambda: fit(Surv((t - 0.1)[t > 0.1], s[t > 0.1]))),
    (lambda: Surv(t * 0 + 0.1, t, s), "drop it", lambda: fit(Surv(*(c[t > 0.1] for c in (t * 0 + 0.1, t, s))))),
    (lambda: Surv(DATES, s), "subtract a starting date", lambda: fit(Surv((DATES - pd.Timestamp("2020-01-01")) / pd.Timedelta(days=1), s))),
    (lambda: Surv(t / 2, pd.to_timedelta(t, "D"), s), "Convert one", lambda: fit(Surv(t / 2, t, s))),
    (lambda: Surv("time", "status"), "Pass the column itself", lambda: fit(Surv(df["time"], df["status"]))),
    (lambda: fit(t), "times with status=", lambda: fit(t, status=s)),
    (lambda: fit(y, entry=t / 2), r"Surv\(start, stop", lambda: fit(Surv(t / 2, t, s))),
    (lambda: fit(df), "Build the outcome", lambda: fit(Surv(df["time"], df["status"]))),
    (lambda: fit(df[["time", "status", "g0"]]), "Pass just the time", lambda: fit(df[["time", "status"]])),
    (lambda: of("g0", df.assign(start=t / 2), outcome="Surv"), "Name the columns", lambda: of("g0", df.assign(start=t / 2), outcome="Surv(start, time, status)")),
    (lambda: np.asarray(Surv(t.mask(ROW == 0), s)), "Drop them", lambda: fit(np.asarray((v := Surv(t.mask(ROW == 0), s))[~v.isna()]), X[1:])),
    (lambda: of("g0", outcome="Surv(np.ones(3), [1, 0, 1])"), "Put its columns", lambda: of("g0")),
    # Rows
    (lambda: of("g0", df[:0]), "Check the filter", lambda: of("g0")),
    (lambda: fit(y, X[::-1], weights=ROW + 1), "with a pandas index", lambda: fit(y, X[::-1], weights=pd.Series(ROW + 1, df.index))),
    (lambda: fit(y, X[3:]), "intersection", lambda: fit(Surv(t.loc[ids := t.index.intersection(X[3:].index)], s.loc[ids]), X[3:].loc[ids])),
    (lambda: fit(y, X.add_suffix("-01", axis=0)), "trimming a suffix", lambda: fit(y, (z := X.add_suffix("-01", axis=0)).set_axis(z.index.str.removesuffix("-01")))),
    (lambda: fit(y, X.set_axis(["P1"] * N)), "pass arrays", lambda: fit(y, X.set_axis(["P1"] * N).to_numpy())),
    (lambda: fit(y, X.T), "Transpose it", lambda: fit(y, X.T.T)),
    (lambda: fit(y[9:], X.to_numpy()), "index both by sample ID", lambda: fit(y[9:], X)),
    (lambda: of("g0", subset=t < 0), "Check its condition", lambda: of("g0", subset=t > 0.1)),
    (lambda: of("g0", subset=ROW[:60]), "Give row labels", lambda: of("g0", subset=df.index[:60])),
    (lambda: of("g0", subset=[*df.index, "P1"]), "use weights", lambda: of("g0", weights=1 + (ROW == 1))),
    (lambda: fast_sis(y, X, subset=t > 0.1), "weight 0", lambda: fast_sis(y, X, weights=1 * (t > 0.1))),
    (lambda: fit(weights=ROW - 1), "weight of zero", lambda: fit(weights=np.maximum(ROW - 1, 0))),
    (lambda: fit(weights=1 - s), "zero weights", lambda: fit(weights=2 - s)),
    (lambda: of("g0", weights=ROW * 0), "Check weights", lambda: of("g0", weights=ROW)),
    (lambda: fit(strata=ROW), "not an ID", lambda: fit(strata=ROW % 2)),
    (lambda: fit(Surv(t.mask(ROW == 0), s)), 'missing="drop"', lambda: fit(Surv(t.mask(ROW == 0), s), missing="drop")),
    (lambda: of("g0 + none", df.assign(none=np.nan)), "Leave out the worst", lambda: of("g0", df.assign(none=np.nan))),
    # Features
    (lambda: fit(y, GAPS), 'impute="mean"', lambda: fit(y, GAPS, impute="mean")),
    (lambda: fit(y, GAPS, missing="drop"), 'impute="mean"', lambda: fit(y, GAPS, missing="drop", impute="mean")),
    (lambda: FASTSelector(2).fit(GAPS, y), 'impute="mean"', lambda: FASTSelector(2, impute="mean").fit_transform(GAPS.fillna(0), y)),
    (lambda: PenalizedLinYing(0.1).fit(GAPS, y), 'impute="mean"', lambda: PenalizedLinYing(0.1, impute="mean").fit(GAPS, y).predict(GAPS)),
    (lambda: fit(y, X.assign(g3=np.inf)), "drop those features", lambda: fit(y, X.drop(columns="g3"))),
    (lambda: fit(y, X.iloc[:, :0]), "at least one feature", lambda: fit(y, X.iloc[:, :1])),
    (lambda: fit(y, "g0"), "such as an array", lambda: fit(y, df["g0"].to_numpy())),
    (lambda: fit(y, X.to_numpy()[None]), "two dimensions", lambda: fit(y, X.to_numpy())),
    (lambda: fit(y, X.to_numpy() + 0j), "Convert it to real", lambda: fit(y, (X.to_numpy() + 0j).real)),
    (lambda: fit(y, df[["stage"]]), r"formula with C\(", lambda: of("C(stage)")),
    (lambda: fit(y, df[["stage"]].astype("category")), r"formula with C\(", lambda: of("C(stage)")),
    (lambda: fit(y, X.astype(str)), "to_numeric", lambda: fit(y, X.astype(str).apply(pd.to_numeric))),
    (lambda: of("g0", read("g0", "[Not Available]")), "na_values=", lambda: of("g0", read("g0", "[Not Available]", na_values=["[Not Available]"]))),
    (lambda: of("g0", commas()), 'decimal=","', lambda: of("g0", commas(decimal=","))),
    (lambda: fit(y, unknown_shape()), "compute_chunk_sizes", lambda: fit(y, unknown_shape().compute_chunk_sizes())),
    (lambda: fit(y, X.assign(flat=1)), "Leave such features out", lambda: fit(y, X)),
    (lambda: fit(y, X.assign(twin=X["g0"])), "use fit_regularized", lambda: model(y, X.assign(twin=X["g0"])).fit_regularized(alpha="bic").refit()),
    (lambda: fit(y, WIDE), "fast_isis and fit_regularized select", lambda: fast_isis(y, WIDE).refit()),
    # Formulas
    (lambda: smf.linying("g0", df), "It needs an outcome", lambda: of("g0")),
    (lambda: of("1"), "Name a covariate", lambda: of("g0")),
    (lambda: of("stag"), "Did you mean 'stage'", lambda: of("stage")),
    (lambda: of("HLA-A", df.assign(**{"HLA-A": X["g0"]})), "`HLA-A`", lambda: of("`HLA-A`", df.assign(**{"HLA-A": X["g0"]}))),
    (lambda: of(". - pairs"), "Check the spelling", lambda: of(". - pair")),
    (lambda: of("7SK", df.assign(**{"7SK": X["g0"]})), "backticks", lambda: of("`7SK`", df.assign(**{"7SK": X["g0"]}))),
    (lambda: of("a*", df.assign(**{"a*": X["g0"]})), "backticks", lambda: of("`a*`", df.assign(**{"a*": X["g0"]}))),
    (lambda: of("g0 + strata(stage)"), "Pass strata=", lambda: of("g0", strata="stage")),
    (lambda: of("g0 + cluster(pair)"), 'cov_type="cluster"', lambda: of("g0").model.fit(cov_type="cluster", groups="pair")),
    (lambda: of("factor(stage)"), r"Write C\(", lambda: of("C(stage)")),
    (lambda: of("exp(g0)"), r"np\.exp", lambda: of("np.exp(g0)")),
    (lambda: of("ns(g0)"), r"cr\(x, df=4\)", lambda: of("cr(g0, df=4)")),
    (lambda: of("poly(g0, 2)"), r"I\(x\*\*2\)", lambda: of("g0 + I(g0**2)")),
    (lambda: of("relevel(stage, 'II')"), "Treatment", lambda: of("C(stage, Treatment('II'))")),
    (lambda: of("I(pair ^ k)", scope={"k": 2}), r"write \*\*", lambda: of("I(pair ** k)", scope={"k": 2})),
    (lambda: of("I(g0 ^ k)", scope={"k": 2}), r"write \*\*", lambda: of("I(g0 ** k)", scope={"k": 2})),
    (lambda: of("C(stage, status)"), "write a:b", lambda: of("stage:C(pair < 30)")),
    (lambda: of("np.ones(3)"), "Put the variables", lambda: of("g0")),
    (lambda: of("g0 + sex", df.assign(sex="F")), "Leave it out", lambda: of("g0", df.assign(sex="F"))),
    (lambda: of(".", df.assign(name="case " + df.index)), "leave it out", lambda: of(". - name", df.assign(name="case " + df.index))),
    (lambda: of("a", df[["time", "status"]].join(TWINS)), "Rename them", lambda: of("g0")),
    (lambda: of("genes", scope={"genes": []}), r"refit\(\)", lambda: fast_isis(y, X, tune=PBIC(1000)).refit().baseline_cumhaz()),
    (lambda: of("genes", scope={"genes": ["g0", "time"]}), "Leave that out", lambda: of("genes", scope={"genes": ["g0"]})),
    (lambda: limited("formula.parsing._MOST_EXPANDED", 2, lambda: of(".:stage")), "as a block", lambda: of("genes:stage", scope={"genes": list(X)})),
    (lambda: limited("formula.study.MOST_DENSE_ELEMENTS", 200, lambda: of("np.abs(b)", scope={"b": X})), "name them as a block", lambda: limited("formula.study.MOST_DENSE_ELEMENTS", 200, lambda: of("b", scope={"b": X.abs()}))),
    # Fits and tests
    (lambda: model().fit(groups=ROW // 2), "Pass that too", lambda: model().fit("cluster", groups=ROW // 2)),
    (lambda: model().fit("cluster"), "needs groups=", lambda: model().fit("cluster", groups=ROW // 2)),
    (lambda: model().fit("cluster", groups=ROW * 0), "Check groups", lambda: model().fit("cluster", groups=ROW // 2)),
    (lambda: model().fit("cluster", groups="pair"), "Pass the column", lambda: model().fit("cluster", groups=df["pair"])),
    (lambda: setattr(model(), "exog", X), "Build a new model", lambda: fit(y, X)),
    (lambda: fit().llf, "wald_test", lambda: fit().wald_test("g0 = 0").pvalue),
    (lambda: fit(y, X.set_axis([5, 6, 7, 8], axis=1)).t_test("x = 0"), "pass a dict", lambda: fit(y, X.set_axis([5, 6, 7, 8], axis=1)).t_test({5: 0}).pvalue),
    (lambda: fast_sis("Surv ~ stage", df, k=1).refit().t_test_pairwise("stage"), "whole term", lambda: of("stage").t_test_pairwise("stage").result_frame["coef"]),
    (lambda: removed(fit()).martingale_residuals, "Build the model", lambda: fit().martingale_residuals),
    (lambda: removed(fit()).model.fit(), "Build the model", lambda: fit()),
    (lambda: limited("linying.unpenalized.MOST_DENSE_ELEMENTS", 10, lambda: model().estimating_equations(list(X))), "Ask for fewer", lambda: limited("linying.unpenalized.MOST_DENSE_ELEMENTS", 10, lambda: model().estimating_equations(["g0"]).D)),
    # Predictions
    (lambda: fit().predict(X, times=[1]), 'which="survival"', lambda: fit().predict(X, "survival", [1])),
    (lambda: fit().predict(X, "survival", pd.to_timedelta([1], "D")), "Pass numbers", lambda: fit().predict(X, "survival", [1])),
    (lambda: fit().predict(X.add_prefix("x")), "rename them", lambda: fit().predict(X)),
    (lambda: fit().predict(X.assign(g0=np.inf)), "Replace the values", lambda: fit().predict(X.assign(g0=0))),
    (lambda: fit().predict(DATA.X[:, :3]), "Give the same columns", lambda: fit().predict(DATA.X[:, :4])),
    (lambda: fit().predict({"exog": DATA.X[:, :3]}), "Give the same columns", lambda: fit().predict({"exog": DATA.X[:, :4]})),
    (lambda: fit(y, TWINS).predict(TWINS.iloc[:, 1:]), "distinct names", lambda: fit().predict(X)),
    (lambda: of("stage").predict({"stage": "IV"}), "Recode to one of", lambda: of("stage").predict({"stage": "III"})),
    (lambda: of("bs(g0, df=3)").predict({"g0": 99}), "upper_bound=", lambda: of("bs(g0, df=3, upper_bound=99)").predict({"g0": 99})),
    (lambda: of("bs(g0, df=3)").predict({"g0": 99}), r"use cr\(\)", lambda: of("cr(g0, df=3)").predict({"g0": 99})),
    (lambda: of("stage + b", scope={"b": DATA.X[:, :2]}).predict(df), "in a mapping", lambda: of("stage + b", scope={"b": DATA.X[:, :2]}).predict({"b": DATA.X[:, :2], "stage": df["stage"]})),
    (lambda: of("rna + protein", scope=TWO_BLOCKS).predict(df), "in a mapping", lambda: of("rna + protein", scope=TWO_BLOCKS).predict(TWO_BLOCKS)),
    (lambda: fit().predict(X, "survival", [1], strata=0), "leave strata= out", lambda: fit().predict(X, "survival", [1])),
    (lambda: fit(strata=ROW % 2).predict(X, "survival", [1]), "Pass strata=", lambda: fit(strata=ROW % 2).predict(X, "survival", [1], strata=0)),
    (lambda: fit(strata=ROW % 2).predict(X, "survival", [1], strata=2), "Use one of 0, 1", lambda: fit(strata=ROW % 2).predict(X, "survival", [1], strata=1)),
    (lambda: fit(strata=ROW % 2).predict(None, "survival", strata=0), "Pass exog too", lambda: fit(strata=ROW % 2).predict(X, "survival", [1], strata=0)),
    (lambda: limited("prediction.hazard.MOST_DENSE_ELEMENTS", 999, lambda: fit().predict(X, "survival")), "fewer times=", lambda: limited("prediction.hazard.MOST_DENSE_ELEMENTS", 999, lambda: fit().predict(X, "survival", [1]))),
    (lambda: unsaveable().predict(df), "predict from a matrix", lambda: unsaveable().predict(df[["g0"]].to_numpy())),
    # Penalised fits
    (lambda: model().fit_path(keep=X.columns == "g0"), r"columns\[mask\]", lambda: model().fit_path(keep=X.columns[X.columns == "g0"])),
    (lambda: model().fit_path(alphas=[0.1], n_alphas=5), "Leave them out", lambda: model().fit_path(alphas=[0.1])),
    (lambda: model().fit_path(keep=list(X)[:3], max_features=2), "raise max_features", lambda: model().fit_path(keep=list(X)[:3], max_features=4)),
    (lambda: model().fit_path(alphas=[0.2, 0.1]).at(0.05), "alpha=0.05", lambda: model().fit_regularized(alpha=0.05)),
    (lambda: limited("penalized.tracer.MOST_DENSE_FEATURES", 3, lambda: model().fit_path("scad")), "start=", lambda: limited("penalized.tracer.MOST_DENSE_FEATURES", 4, lambda: model().fit_path(SCAD(start=np.ones(4))))),
    (lambda: model().fit_regularized("lasso", L1_wt=0.5), "inside ElasticNet", lambda: model().fit_regularized(ElasticNet(L1_wt=0.5), alpha=0.1)),
    (lambda: model().fit_regularized(alpha=0.1, alphas=[0.1]), "Leave it out", lambda: model().fit_regularized(alpha=0.1)),
    (lambda: model(y, WIDE).fit_regularized(alpha=1e-9), "larger alpha", lambda: model(y, WIDE).fit_regularized(alpha=0.1)),
    (lambda: model(y, X.assign(twin=X["g0"])).fit_regularized(alpha=0.01, L1_wt=0.5, refit=True), "Use the lasso", lambda: model(y, X.assign(twin=X["g0"])).fit_regularized(alpha=0.01, refit=True)),
    (lambda: model(weights=np.full(N, 1 / N)).fit_regularized(alpha="bic"), "mean of 1", lambda: model(weights=np.ones(N)).fit_regularized(alpha="bic")),
    (lambda: CV(ROW % 3, repeats=2), "give a count", lambda: model().fit_regularized(alpha=CV(3, repeats=2, rng=0))),
    (lambda: model().fit_regularized(alpha=CV(200)), "fewer folds", lambda: model().fit_regularized(alpha=CV(5, rng=0))),
    (lambda: model(groups=ROW // 2).fit_regularized(alpha=CV(ROW % 3)), "in one fold", lambda: model(groups=ROW // 2).fit_regularized(alpha=CV(ROW // 2 % 3))),
    (lambda: model(strata=ROW // 2).fit_regularized(alpha=CV(ROW % 3)), "as groups=", lambda: model(strata=ROW // 2, groups=ROW // 2).fit_regularized(alpha=CV(rng=0))),
    (lambda: model(FEW).fit_regularized(alpha=CV(ROW // 40)), "use PBIC", lambda: model(FEW).fit_regularized(alpha=PBIC())),
    (lambda: model(AT_ZERO, WIDE.iloc[:, :70]).fit_regularized(alpha=CV(2, rng=0), alphas=[1e-7]), "larger alphas", lambda: model(AT_ZERO, WIDE.iloc[:, :70]).fit_regularized(alpha=CV(2, rng=0), alphas=[0.3, 0.2])),
    # Screens and resampling
    (lambda: fast_sis(y, X, k=2, fdr=0.1), "Give one", lambda: fast_sis(y, X, fdr=0.1)),
    (lambda: fast_sis(y, X, fwer=0.001, n_permutations=9), "1000 or more", lambda: fast_sis(y, X, fwer=0.001, n_permutations=1000)),
    (lambda: fast_sis(y, X, adjust=["g0"], statistic="cox"), '"logrank"', lambda: fast_sis(y, X, adjust=["g0"], statistic="logrank")),
    (lambda: fast_sis(y, X, adjust=["pair"]), "pass their columns", lambda: fast_sis(y, X, adjust=df[["pair"]])),
    (lambda: fast_sis(y, X, adjust=WIDE.iloc[:, 4:]), "among the features", lambda: fast_sis(y, WIDE)),
    (lambda: fast_sis(y, X, cov_type="cluster"), "needs groups=", lambda: fast_sis(y, X, cov_type="cluster", groups=df["pair"])),
    (lambda: fast_sis(y, WIDE, k=150).refit(), "smaller k", lambda: fast_sis(y, WIDE, k=10).refit()),
    (lambda: fast_isis(y, X, penalty="lasso", tune=Stepwise()), "tune by PBIC", lambda: fast_isis(y, X, penalty="lasso", tune=PBIC())),
    (lambda: limited("selection.iteration.MOST_DENSE_FEATURES", 9, lambda: fast_isis(y, WIDE, k=10)), "Use 9 at most", lambda: limited("selection.iteration.MOST_DENSE_FEATURES", 9, lambda: fast_isis(y, WIDE, k=9))),
    (lambda: fast_interactions(y, X[["g0"]]), "more features", lambda: fast_interactions(y, X).table),
    (lambda: cross_validate(y, X, method="lasso", statistic="z"), "Leave it out", lambda: cross_validate(y, X, method="lasso", folds=3, rng=0).risk_scores),
    (lambda: stability_selection(y, X, n_subsamples=3), "must be even", lambda: stability_selection(y, X, n_subsamples=4, rng=0).frequencies),
    (lambda: fast_isis(y, X, penalty="ridge"), 'Use "lasso"', lambda: fast_isis(y, X, penalty="lasso")),
    (lambda: cross_validate(y, X, method="signature", tune="bic"), r"tune=CV", lambda: cross_validate(y, X, method="signature", tune=CV(3), folds=2, rng=0).risk_scores),
    # The ridge
    (lambda: ElasticNet(0, np.ones(4)), "keep=", lambda: model().fit_regularized(ElasticNet(0), alpha=1, keep=["g0"])),
    (lambda: model(y, WIDE).fit_regularized("ridge", alpha=0), "larger alpha", lambda: model(y, WIDE).fit_regularized("ridge", alpha=1)),
    (lambda: model().fit_path("ridge", max_features=2), "max_features out", lambda: model().fit_path("ridge")),
    (lambda: model().fit_regularized("ridge", alpha="bic"), 'Use "cv"', lambda: model().fit_regularized("ridge", alpha="cv")),
    (lambda: model().fit_regularized("ridge", alpha=1, refit=True), "Use fit", lambda: model().fit()),
    (lambda: model().fit_regularized("ridge", alpha=1).refit(), "nothing to refit", lambda: model().fit()),
    (lambda: model().fit_regularized("ridge", alpha=1).score_residuals, "martingale_residuals", lambda: model().fit_regularized("ridge", alpha=1).martingale_residuals),
    (lambda: limited("penalized.problem.MOST_DENSE_ELEMENTS", 99, lambda: model().fit_path("ridge")), "fewer alphas", lambda: limited("penalized.problem.MOST_DENSE_ELEMENTS", 99, lambda: model().fit_path("ridge", n_alphas=9))),
    (lambda: in_few_steps(0.01), "larger min_ratio", lambda: in_few_steps(1000)),
    # Inference with many features
    (lambda: fit(y, WIDE), "Use fit_debiased", lambda: model(y, WIDE).fit_debiased(["g0"])),
    (lambda: fit(y, WIDE), "multi_split to confirm", lambda: multi_split(y, WIDE, n_splits=4, rng=0)),
    (lambda: model().fit_debiased([]), "Name the features", lambda: model().fit_debiased(["g0"])),
    (lambda: model(y, WIDE).fit_debiased(WIDE.columns[:90]), "fewer at a time", lambda: model(y, WIDE).fit_debiased(WIDE.columns[:9])),
    (lambda: model(y, WIDE.assign(copy=2 * WIDE["g0"])).fit_debiased(["g0"]), "that of 'copy'", lambda: model(y, WIDE).fit_debiased(["g0"])),
    (lambda: model().fit_debiased(["g0"]).predict(X), "Use fast_signature", lambda: fast_signature(y, X, rng=0).predict(X)),
    # Genome scans and treatments
    (lambda: fast_sis(y, X, min_count=5), "Leave min_count out", lambda: fast_sis(y, X)),
    (lambda: fast_sis(y, X).gwas_table(), "use table", lambda: fast_sis(y, X).table),
    (lambda: fast_sis(y, X, interact=X), "one variable", lambda: fast_sis(y, X, interact=df["pair"])),
    (lambda: fast_sis(y, X, interact=df["stage"]), "two levels", lambda: fast_sis(y, X, interact=df["stage"] == "I")),
    (lambda: fast_sis(y, X, interact="pair"), "pass its values", lambda: fast_sis(y, X, interact=df["pair"])),
    (lambda: fast_sis(y, X, interact=ROW // 60, strata=ROW // 60), "varies there", lambda: fast_sis(y, X, interact=ROW % 2, strata=ROW // 60)),
    (lambda: fast_sis(y, X, interact=GAPS["g0"] * ROW, impute="mean"), 'missing="drop"', lambda: fast_sis(y, X, interact=GAPS["g0"] * ROW, impute="mean", missing="drop")),
    # Effects that vary in time, or are not linear
    (lambda: of("varying(g0):g1"), "whole terms", lambda: of("varying(g0:g1) + g2", outcome=EARLY)),
    (lambda: of("tt(g0) + g1"), r"write varying\(x\)", lambda: of("varying(g0) + g1", outcome=EARLY)),
    (lambda: model(varying=["g0"]).fit_path(), "leave varying out", lambda: model().fit_path()),
    (lambda: fit(y, WIDE.iloc[:, :50], varying=WIDE.columns[:45]), "Keep more of the effects", lambda: fit(SHORT, WIDE.iloc[:, :50], varying=["g0"])),
    (lambda: limited("prediction.varying_hazard._MOST_ELEMENTS", 4000, lambda: fit(SHORT, varying=["g0", "g1"])), "Keep more of them", lambda: limited("prediction.varying_hazard._MOST_ELEMENTS", 4000, lambda: fit(SHORT, varying=["g0"]))),
    (lambda: of("varying(g0) + g1 + g0:start", SPLIT, outcome="Surv(start, time, status)"), "Leave those out", lambda: of("varying(g0) + g1", SPLIT, outcome="Surv(start, time, status)")),
    (lambda: fit(SHORT, varying=["g0"]).predict(X), 'which="survival"', lambda: fit(SHORT, varying=["g0"]).predict(X, "survival", [0.5])),
    (lambda: fit(SHORT, varying=["g0"]).test_constancy(), "Read varying_tests", lambda: fit(SHORT, varying=["g0"]).varying_tests),
    (lambda: drawn(fit(SHORT, varying=["g0", "g1"]).plot_cumulative), "Name the feature", lambda: drawn(lambda ax: fit(SHORT, varying=["g0", "g1"]).plot_cumulative("g1", ax=ax))),
    (lambda: fast_sis(y, X, time_weight="any", spline_df=3), "Give one", lambda: fast_sis(y, X, spline_df=3)),
    (lambda: fast_sis(y, X, time_weight="any", statistic="cox"), 'Use "logrank"', lambda: fast_sis(y, X, time_weight="any", statistic="logrank")),
    (lambda: fast_sis(y, X, time_weight=lambda t: np.where(t < 1, 1, np.inf)), "Give a function", lambda: fast_sis(y, X, time_weight=lambda t: t < 1)),
    (lambda: fast_sis(y, X, time_weight=lambda t: t > 365), "between the times", lambda: fast_sis(y, X, time_weight=lambda t: t > 1)),
    (lambda: fast_sis(y, X, spline_df=3).plot_volcano(), "Use plot", lambda: drawn(fast_sis(y, X, spline_df=3).plot)),
    # Validation
    (lambda: validate(fast_sis(y, X), y, X), r"refit\(\)", lambda: validate(fast_sis(y, X).refit(), y, X).metrics),
    (lambda: validate(of("g0"), "Surv(time, status) ~ g1", df), "just the outcome", lambda: validate(of("g0"), "Surv(time, status)", df).metrics),
    (lambda: validate(fit(), y, X, times=[99]), "within that", lambda: validate(fit(), y, X, times=[1]).metrics),
    (lambda: validate(fit(), LATE, X, times=[1]), "Leave times out", lambda: validate(fit(), LATE, X).metrics),
    (lambda: validate(fit(), LATE, X).plot_auc(), "Use plot_risk_groups", lambda: drawn(validate(fit(), LATE, X).plot_risk_groups)),
    (lambda: validate(fit(), LATE, X).calibration(), "enter later", lambda: drawn(validate(fit(), LATE, X).plot_risk_groups)),
    (lambda: validate(fit(), y, X).calibration(0.77), "as times=", lambda: validate(fit(), y, X, times=[0.77]).calibration(0.77, n_groups=2)),
    # scikit-learn
    (lambda: FASTSelector().fit(X, None), "Pass the survival outcome", lambda: FASTSelector().fit(X, y).scores_),
    (lambda: FASTSelector(2).fit_transform(X[::-1], y), r"X\.loc\[y\.index\]", lambda: FASTSelector(2).fit_transform(X[::-1].loc[y.index], y)),
    (lambda: PenalizedLinYing(0.1).fit(X, y).predict_survival_function(X)[0](99), "within that", lambda: PenalizedLinYing(0.1).fit(X, y).predict_survival_function(X)[0](t.max())),
    (lambda: model().fit_path(keep=2 * X[["g0"]]), "pass their names", lambda: model().fit_regularized(alpha=0.1, keep=["g0"])),
    (lambda: limited("linying.small_sample._WIDEST_WITHOUT_ROWS", 3, lambda: removed(model().fit(small_sample=True))).t_test("g0 = g1"), "before remove_data", lambda: model().fit(small_sample=True).t_test("g0 = g1").pvalue),
    (lambda: limited("linying.check_results._MOST_REMEMBERED", 0, lambda: removed(fit())).check().plot("g0"), "plot before remove_data", lambda: drawn(fit().check().plot)),
    (lambda: cross_validate(y, X, folds="pair"), "label for each row", lambda: cross_validate(y, X, method="ridge", folds=df["stage"], rng=0).risk_scores),
    (lambda: limited("formula.levels.MOST_DENSE_FEATURES", 50, lambda: of("g0 + C(pair)")), "as strata=", lambda: of("g0", strata="pair")),
    (lambda: Surv(t, CAUSE, event=1, censored=9), "from those", lambda: fit(Surv(t, CAUSE, event=1, censored=0))),
    (lambda: Surv(t, CAUSE + 1, event=1, censored=0), r"censored=\[\]", lambda: fit(Surv(t, CAUSE + 1, event=1, censored=[]))),
    (lambda: Surv(t, CAUSE, event=1, censored=[0, 1]), "as only one", lambda: fit(CAUSES)),
    (lambda: Surv(t, CAUSE, censored=0), "as in event=1", lambda: fit(CAUSES)),
    (lambda: Surv(t, ROW, event=1, censored=0), "merge rare causes", lambda: fit(Surv(t, ROW % 3, event=1, censored=0))),
    (lambda: y.window(65, 90), "own unit of time", lambda: fit(y.window(65 / 365, 90 / 365))),
    (lambda: fit(CAUSES).predict(X, "incidence", 1, cause=3), "one of 1, 2", lambda: fit(CAUSES).predict(X, "incidence", 1, cause=2)),
    (lambda: fit().predict(X, "survival", [1], given=2), "no earlier than", lambda: fit().predict(X, "survival", [3], given=2)),
    (lambda: fit(CAUSES).plot_incidence(X, stacked=True), "fewer rows", lambda: fit(CAUSES).plot_incidence(X[:1], stacked=True, ax=Figure().subplots()).axes[0].get_xlim()),
    (lambda: fit().get_margeff("g0"), r"values=\[", lambda: fit().get_margeff("g0", values=[0, 1]).margeff),
    (lambda: of("stage * g0").get_margeff("stage[T.II]"), "made from: 'stage'", lambda: of("stage * g0").get_margeff("stage").margeff),
    (lambda: fit().get_margeff("g0", values=1), "two or more", lambda: fit().get_margeff("g0", values=[0, 1]).margeff),
    (lambda: of("g0", strata="stage").get_margeff("stage"), r"varying\(stage\)", lambda: of("g0 + varying(stage)", outcome=EARLY).get_margeff("stage").margeff),
    (lambda: pickle.loads(pickle.dumps(of("stage"))).get_margeff("stage"), "Fit the model again", lambda: of("stage").get_margeff("stage").margeff),
    (lambda: PenalizedLinYing(0.1).fit(X, CAUSES).predict_survival_function(X), "Use predict_survival", lambda: PenalizedLinYing(0.1).fit(X, CAUSES).predict_survival(X, [1])),
    (lambda: mediation("varying(g2)"), "Leave varying out", lambda: mediation("g2").ACME_avg),
    # Other cohorts
    (lambda: fit().predict(X[:5], rescale=True), "Pass a whole cohort", lambda: fit().predict(X, rescale=True)[:5]),
    (lambda: fit().predict(rescale=True), "Pass exog, or leave them out", lambda: fit().predict(X, rescale=True)),
    (lambda: fit(y, WIDE.iloc[:, :6]).predict(WIDE.T, impute="mean"), "transpose it", lambda: fit(y, WIDE.iloc[:, :6]).predict(WIDE, impute="mean")),
    (lambda: without_profile(fast_signature(y, X, rng=0)).predict(X, rescale=True), "Fit it again", lambda: fast_signature(y, X, rng=0).predict(X, rescale=True)),
    (lambda: without_profile(fast_signature(y, X, rng=0)).score_sheet(), "centres were kept. Fit it again", lambda: fast_signature(y, X, rng=0).score_sheet().features),
    (lambda: smf.linying("Surv(time, status) ~ g0 * g1", df).fit().predict(df, rescale=True), "Rescale the columns yourself", lambda: smf.linying("Surv(time, status) ~ g0 * g1", df).fit().predict(df, rescale=False)),
    (lambda: fast_signature(y, X, rescale=True), "Give the cohorts as strata", lambda: fast_signature(y, X, rescale=True, strata=df["stage"], rng=0)),
    (lambda: fit().recalibrate(y, X).score_sheet(), "Use params and baseline_cumhaz", lambda: fit().recalibrate(y, X).baseline_cumhaz()),
    (lambda: validate(fit(), y), "Pass them as exog", lambda: validate(fit(), y, X).concordance),
    (lambda: validate(X["g0"], y, rescale=True), "Leave them out for scores", lambda: validate(X["g0"], y).concordance),
    (lambda: validate(X["g0"].mask(ROW == 0, np.inf), y), "pass their ranks", lambda: validate(X["g0"].mask(ROW == 0, np.inf).rank(), y).concordance),
    (lambda: validate(X["g0"], y, cuts=X["g0"].quantile([0.7, 0.3])), "Put them in order", lambda: validate(X["g0"], y, cuts=X["g0"].quantile([0.3, 0.7])).risk_groups["rows"]),
    (lambda: validate(fit(), y, X, cuts=1e9), "quantiles of the model's fittedvalues", lambda: validate(fit(), y, X, cuts=fit().fittedvalues.median()).risk_groups["rows"]),
    (lambda: validate(X["g0"], y).plot_by_stratum(), "Pass the cohorts as strata", lambda: validate(X["g0"], y, strata=df["stage"]).plot_by_stratum(ax=Figure().subplots()).axes[0].get_xlim()),
    # Scans
    (lambda: scan({}), "at least one", lambda: scan({"first": y}).z),
    (lambda: scan(TIMES.add_prefix("time "), status=STATUSES), "set_axis", lambda: scan(TIMES.set_axis(["a", "b"], axis=1), status=STATUSES).z),
    (lambda: scan(t, status=STATUSES.set_axis(["a", "a"], axis=1)), "each its own name", lambda: scan(t, status=STATUSES).z),
    (lambda: scan({"a": DATA.surv, "b": DATA.surv[1:]}), "index of sample IDs", lambda: scan({"a": y, "b": y[1:]}).z),
    (lambda: scan().hits(fdr=0.1, fwer=0.1), "ways to select. Give one", lambda: scan().hits(fwer=0.1)["z"]),
    (lambda: scan().plot_manhattan(), "Name one of 'first', 'second'", lambda: scan().plot_manhattan("first", ax=Figure().subplots()).axes[0].get_ylim()),
    (lambda: scan().gwas_table("first"), "or use hits", lambda: scan().hits()["z"]),
    (lambda: limited("scanning.pairs.MOST_DENSE_ELEMENTS", 9, scan), "Pass out=", lambda: limited("scanning.pairs.MOST_DENSE_ELEMENTS", 9, lambda: with_a_folder(lambda _, res: res.hits()["z"]))),
    (lambda: with_a_folder(lambda folder, _: scan(features=-X, out=folder)), "Give a new folder", lambda: with_a_folder(lambda folder, _: scan(features=-X, out=folder / "new").z)),
    (lambda: with_a_folder(lambda folder, res: without("part*", folder) and res.z), "again to write it", lambda: with_a_folder(lambda folder, res: scan(out=without("part*", folder)) and res.z)),
    (lambda: with_a_folder(lambda folder, _: ScanResults.load(without("*.pickle", folder))), "again to finish it", lambda: with_a_folder(lambda folder, _: scan(out=without("*.pickle", folder)) and ScanResults.load(folder).z)),
]
# fmt: on
ERRORS = (ValueError, TypeError, AttributeError, MissingDataError)


@pytest.mark.filterwarnings("ignore:The new values of .(bs|cr)")  # Those extrapolate on purpose.
@pytest.mark.parametrize(("mistake", "advice", "remedy"), REMEDIES, ids=[r[1] for r in REMEDIES])
def test_following_the_advice_works(mistake, advice, remedy):
    with pytest.raises(ERRORS, match=advice):
        mistake()
    result = remedy()
    if hasattr(result, "summary"):
        assert "No. Events" in str(result.summary())
        result = next(getattr(result, a) for a in ("pvalues", "params") if hasattr(result, a))
    values = np.asarray(result, dtype=float)
    assert np.isfinite(values).any()
    assert np.isnan(values).sum() <= (values.ndim == 1)  # a covariate has no p-value of its own


ADVICE = re.compile(
    r"\b(Add|Ask|Build|Call|Check|Compare|Convert|Correct|Drop|Fit|Give|Keep|Leave|Name|Pass|Put"
    r"|Read|Recode|Rename|Replace|Rescale|Say|Screen|Select|Set|Transpose|Use|Write|remedy)\b"
)


def test_the_table_has_every_error_that_gives_advice():
    reached = set()
    for mistake, _, _ in REMEDIES:
        with pytest.raises(ERRORS) as caught:
            mistake()
        error = caught.value
        while error is not None:
            reached |= {
                (Path(f.filename), f.lineno) for f in traceback.extract_tb(error.__traceback__)
            }
            error = error.__cause__
    package = Path(statsmodels_fast.__file__).parent
    missing = [
        f"{path.name}: {ast.unparse(node)[:80]}"
        for path in package.rglob("*.py")
        # These advise installing something, and have tests of their own.
        if path.parent.name != "saving" and path.name != "extras.py"
        # These need files, and the tests of genotypes follow their advice.
        if not path.name.startswith(("genotype", "variants", "text_tables"))
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Raise) and ADVICE.search(ast.unparse(node))
        if (path, node.lineno) not in reached
    ]
    assert not missing

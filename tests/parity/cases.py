"""Every comparison with R, defined once.

R's code sees the inputs under their own names. `surv` and `tight` are defined before it runs.
"""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from SurvSet.data import SurvLoader

from statsmodels_fast import (
    CV,
    PBIC,
    SCAD,
    DataWarning,
    ElasticNet,
    LinYingHazards,
    Surv,
    cross_validate,
    fast_isis,
    fast_sis,
    validate,
)

from ..synthetic import make
from .references import Case

EXACT, PENALISED, OTHER_PACKAGES = 1e-10, 1e-6, 1e-9
CASES = []

PRELUDE = """
surv <- if (exists("entry", inherits=FALSE)) Surv(entry, time, status) else Surv(time, status)
tight <- list(thresh=1e-13, maxit=1e7)
spread <- sqrt(diag(cov.wt(X[, seq_len(min(ncol(X), 500)), drop=FALSE], w, method="ML")$cov))
"""

SHAPES = {
    "plain": {},
    "weights": {"weights": True},
    "entry": {"entry": True},
    "entry-weights": {"entry": True, "weights": True},
}
RIGHT_CENSORED = {name: SHAPES[name] for name in ("plain", "weights")}
PLAIN = {"plain": {}}


def synthetic(seed, extra=None, **options):
    data = make(seed, **options)
    inputs = {name: value for name, value in vars(data).items() if value is not None}
    inputs["w"] = inputs.pop("weights", np.ones(len(data.time)))
    if "strata" in inputs:  # the name of a function in R
        inputs["stratum"] = inputs.pop("strata")
    return inputs | (extra or {})


@cache
def survset(name):
    return SurvLoader().load_dataset(name)["df"]


def study(name, columns, untie=False):
    frame = survset(name)
    time = frame["time"].to_numpy(float)
    if untie:  # ahaz refuses ties
        time = time + 1e-6 * np.arange(len(time))
    genes = frame.filter(like="num_").iloc[:, :columns].to_numpy(float)
    return {"time": time, "status": frame["event"].to_numpy(), "X": genes, "w": np.ones(len(time))}


def case(name, package, tolerance, r_code, inputs=None, shapes=SHAPES, **options):
    """Register the decorated function as our side, for each shape of synthetic data."""

    def register(ours):
        made = {
            f"{name}-{shape}": partial(synthetic, 1, **given, **options)
            for shape, given in shapes.items()
        }
        for label, build in ({name: inputs} if inputs else made).items():
            CASES.append(Case(label, package, build, PRELUDE + r_code, ours, tolerance))
        return ours

    return register


def outcome(v):
    return Surv(*(v[name] for name in ("entry", "time", "status") if name in v))


def model(v, columns=slice(None)):
    return LinYingHazards(outcome(v), v["X"][:, columns], weights=v["w"], strata=v.get("stratum"))


def screen(v, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", 'statistic="z" misleads', DataWarning)
        return fast_sis(outcome(v), v["X"], weights=v["w"], strata=v.get("stratum"), **options)


def dense(path, width):
    return path.params.reindex(columns=range(width), fill_value=0.0).to_numpy().T


# ahaz(), and its methods

FIT = """
fit <- ahaz(surv, X, w); report <- summary(fit)
list(d=fit$d, D=fit$D, B=fit$B, coef=coef(fit), cov=vcov(fit), se=report$coefficients[, 2],
     z=report$coefficients[, 3], wald=report$waldtest[["test"]], lp=predict(fit, type="lp"),
     given=predict(fit, type="lp", beta=seq_len(ncol(X))))
"""


@case("fit", "ahaz", EXACT, FIT)
@case("fit-nsbcd", "ahaz", EXACT, FIT, partial(study, "NSBCD", 8, untie=True))
def fit(v):
    res = model(v).fit()
    return {
        "given": model(v).predict(1 + np.arange(len(res.params))),
        **{"d": res.d, "D": res.D, "B": res.B, "coef": res.params, "cov": res.cov_params()},
        **{"se": res.bse, "z": res.tvalues, "wald": res.wald_statistic, "lp": res.predict()},
    }


@case(
    "robust",
    "ahaz",
    EXACT,
    """
    fit <- ahaz(surv, X, w, robust=TRUE)
    list(B=fit$B, cov=vcov(fit), residuals=residuals(fit))
    """,
    n=40,
    p=3,
)
def robust(v):
    res = model(v).fit("robust")
    return {"B": res.B, "cov": res.cov_params(), "residuals": res.score_residuals}


@case(
    "baseline",
    "ahaz",
    EXACT,
    """
    curve <- predict(ahaz(surv, X, w), type="cumhaz")
    list(cumhaz=curve$cumhaz[-1][match(sort(time), curve$times)])
    """,
)
def baseline(v):
    return {"cumhaz": model(v).fit().baseline_cumhaz(np.sort(v["time"]))}


SCORES = """
raw <- ahaz(surv, X, w, univariate=TRUE)
fit <- ahaz(surv, sweep(X, 2, spread, "/"), w, univariate=TRUE)
list(d=raw$d, D=raw$D, B=raw$B, raw_coef=coef(raw), fast=fit$d / sum(w), z=fit$d / sqrt(fit$B),
     coef=coef(fit), loss=fit$d / sqrt(sum(w) * fit$D))
"""


@case("scores", "ahaz", EXACT, SCORES, n=40, p=43)
@case("scores-dlbcl", "ahaz", EXACT, SCORES, partial(study, "DLBCL", 60, untie=True))
def scores(v):
    table = screen(v).table.sort_index()
    return {
        **{name: table[name] for name in "dDB"},
        "raw_coef": screen(v, statistic="coef", standardize=False).scores,
        **{name: screen(v, statistic=name).scores for name in ("fast", "z", "coef", "loss")},
    }


@case(
    "adjust",
    "ahaz",
    EXACT,
    """
    Z <- sweep(X, 2, spread, "/"); idx <- c(1, 2, 7)
    adjusted <- function(method) ahaz.adjust(surv, Z, w, idx, method)$adj
    fit <- ahaz(surv, Z, w)
    fast <- drop(fit$d - fit$D[, idx] %*% solve(fit$D[idx, idx], fit$d[idx])) / sum(w)
    list(coef=adjusted("coef"), z=adjusted("z"), crit=adjusted("crit"), fast=replace(fast, idx, NA))
    """,
    p=21,
)
def adjust(v):
    got = {
        s: screen(v, statistic=s, adjust=[0, 1, 6]).scores for s in ("coef", "z", "loss", "fast")
    }
    return {"crit": -v["w"].sum() * got.pop("loss") ** 2, **got}


@case(
    "partial",
    "ahaz",
    EXACT,
    """
    part <- ahaz.partial(surv, X, w, c(2, 9))
    list(d=part$d, D=part$D, B=part$B)
    """,
    n=20,
    p=25,
)
def partial_equations(v):
    return model(v).estimating_equations([1, 8])._asdict()


# ahazpen()


def path_case(name, r_options, shapes=RIGHT_CENSORED, n=60, p=8, inputs=None, **options):
    """Compare the grid, if it is the default one, and the coefficients at some of its alphas."""

    @case(
        f"path-{name}",
        "ahaz",
        PENALISED,
        f"""
        fit <- ahazpen(surv, X, w, control=tight, {r_options})
        shown <- unique(round(seq(1, length(fit$lambda), length.out=6)))
        beta <- as.matrix(fit$beta)[, shown]
        list(alphas=fit$lambda[shown], support=which(beta != 0), coef=beta[beta != 0])
        """,
        inputs,
        shapes,
        n=n,
        p=p,
    )
    def ours(v):
        path = model(v).fit_path(**options)
        shown = np.unique(np.round(np.linspace(1, len(path.alphas), 6)).astype(int)) - 1
        coefs = dense(path, v["X"].shape[1])[:, shown].ravel("F")
        return {
            "alphas": path.alphas[shown],
            "support": np.flatnonzero(coefs) + 1,
            "coef": coefs[coefs != 0],
        }


GRID, R_GRID = np.geomspace(0.4, 0.01, 30), "lambda=exp(seq(log(0.4), log(0.01), length.out=30))"
WEIGHTS, R_WEIGHTS = [1, 2, 0.5, 0, 1.5, np.inf, 3, 1], "c(1, 2, 0.5, 0, 1.5, Inf, 3, 1)"
START, R_START = [1, -0.5, 0, 0.2, 0, 0, 0.1, 0], "c(1, -0.5, 0, 0.2, 0, 0, 0.1, 0)"


def spread_of(m):
    return np.sqrt(np.diag(np.cov(m.exog.T, aweights=m.weights, ddof=0)))


# ahaz multiplies ada.wgt by each feature's standard deviation.
ADAPTIVE = ElasticNet(weights=lambda m: spread_of(m) / np.abs(m.fit().params))
R_ADAPTIVE = (
    "lasso.control(ada.wgt=function(surv, X, weights) 1 / abs(coef(ahaz(surv, X, weights))))"
)

path_case("lasso", "")
path_case("lasso-wide", "lambda.minf=0.2", n=60, p=400, min_ratio=0.2)
path_case(
    "lasso-nsbcd", "lambda.minf=0.3", inputs=partial(study, "NSBCD", 500, True), min_ratio=0.3
)
path_case("short-grid", "nlambda=20, lambda.minf=0.01", PLAIN, n_alphas=20, min_ratio=0.01)
path_case("unstandardised", "standardize=FALSE", standardize=False)
path_case("net", "penalty=lasso.control(alpha=0.3)", penalty=ElasticNet(0.3))
# Further down this path ahaz's tightest setting misses the optimality conditions by 5e-8, so
# the unit tests check that stretch against the conditions themselves.
path_case(
    "net-wide",
    "penalty=lasso.control(alpha=0.5), lambda.minf=0.2",
    PLAIN,
    n=40,
    p=300,
    penalty=ElasticNet(0.5),
    min_ratio=0.2,
)
path_case(
    "net-unstandardised",
    "penalty=lasso.control(alpha=0.3), standardize=FALSE",
    PLAIN,
    penalty=ElasticNet(0.3),
    standardize=False,
)
path_case("keep", f"keep=c(4, 6), {R_GRID}", keep=[3, 5], alphas=GRID)
path_case(
    "weighted",
    f"penalty=lasso.control(alpha=0.6), penalty.wgt={R_WEIGHTS}, {R_GRID}",
    penalty=ElasticNet(0.6, WEIGHTS),
    alphas=GRID,
)
path_case("adaptive", f"penalty={R_ADAPTIVE}, {R_GRID}", penalty=ADAPTIVE, alphas=GRID)
path_case("scad", "penalty=sscad.control()", penalty="scad")
path_case(
    "scad-wide",
    "penalty=sscad.control(), lambda.minf=0.2",
    PLAIN,
    p=400,
    penalty="scad",
    min_ratio=0.2,
)
path_case("scad-steps", "penalty=sscad.control(nsteps=3)", penalty=SCAD(steps=3))
path_case(
    "scad-steps-wide",
    "penalty=sscad.control(nsteps=2), lambda.minf=0.4",
    PLAIN,
    p=400,
    penalty=SCAD(steps=2),
    min_ratio=0.4,
)
path_case(
    "scad-unstandardised",
    "penalty=sscad.control(), standardize=FALSE",
    PLAIN,
    penalty="scad",
    standardize=False,
)
path_case(
    "scad-options",
    f"penalty=sscad.control(a=2.5, c=0.4 * sum(w), init.sol={R_START}), {R_GRID}",
    penalty=SCAD(2.5, start=START, scale=0.4),
    alphas=GRID,
)
path_case(
    "scad-weighted",
    f"penalty=sscad.control(), penalty.wgt={R_WEIGHTS}, {R_GRID}",
    PLAIN,
    penalty=SCAD(weights=WEIGHTS),
    alphas=GRID,
)


@case(
    "path-start-stop",
    "ahaz",
    PENALISED,
    f"""
    fit <- ahazpen(surv, X, w, control=tight, {R_GRID})
    list(coef=as.matrix(fit$beta)[, c(5, 15, 30)], reported=fit$lambda)
    """,
    shapes={name: SHAPES[name] for name in ("entry", "entry-weights")},
    p=8,
)
def path_start_stop(v):
    # ahaz reports half the lambda that it used.
    path = model(v).fit_path(alphas=GRID)
    return {"coef": dense(path, 8)[:, [4, 14, 29]], "reported": path.alphas / 2}


@case(
    "path-predict",
    "ahaz",
    PENALISED,
    f"""
    fit <- ahazpen(surv, X, w, control=tight, {R_GRID})
    at <- function(type) predict(fit, X, type=type, lambda=0.08)
    list(coef=as.vector(coef(fit, lambda=0.08)), lp=as.vector(at("lp")),
         residuals=at("residuals"), cumhaz=at("cumhaz")$cumhaz[-1])
    """,
    shapes=PLAIN,
    n=40,
    p=5,
)
def path_predict(v):
    reg = model(v).fit_path(alphas=GRID).at(0.08)
    curves = {"residuals": reg.score_residuals, "cumhaz": reg.baseline_cumhaz()}
    return {"coef": reg.params, "lp": reg.predict(v["X"]), **curves}


@case(
    "path-dfmax",
    "ahaz",
    PENALISED,
    """
    fit <- ahazpen(surv, X, w, control=tight, dfmax=10)
    list(alphas=head(fit$lambda, -1), sizes=head(fit$df, -1))
    """,
    shapes=PLAIN,
    p=300,
)
def path_dfmax(v):
    path = model(v).fit_path(max_features=10)
    return {"alphas": path.alphas, "sizes": path.n_features}


# tune.ahazpen()

FOLDS = np.arange(80) % 4 + 1


def tuning_case(name, r_options, method, alpha, shapes=RIGHT_CENSORED, **options):
    @case(
        f"tune-{name}",
        "ahaz",
        PENALISED,
        f"""
        fit <- suppressWarnings(tune.ahazpen(surv, X, w, control=tight, {r_options}))
        shown <- seq(1, length(fit$lambda), by=5)
        out <- list(alpha=fit$lambda.min, score=fit$tunem[shown], coef=as.vector(coef(fit)))
        # tunesd is the folds' standard deviation, and not the standard error of their mean.
        if (!is.null(fit$tunesd)) out$error <- fit$tunesd[shown] / sqrt(4)
        out
        """,
        shapes=shapes,
        n=80,
        p=8,
        extra={"folds": FOLDS},
    )
    def ours(v):
        reg = model(v).fit_regularized(method, alpha=alpha, **options)
        error = {"error": reg.tuning["std err"].iloc[::5]} if "std err" in reg.tuning else {}
        return {
            "alpha": reg.alpha,
            "score": reg.tuning["score"].iloc[::5],
            "coef": reg.params,
            **error,
        }


R_CV = "tune=cv.control(nfolds=4, foldid=folds)"
tuning_case("pbic-lasso", "tune=bic.control()", "lasso", "bic")
tuning_case("pbic-scad", "tune=bic.control(), penalty=sscad.control()", "scad", PBIC())
tuning_case(
    "pbic-factor",
    "tune=bic.control(function(n) sqrt(n) / 4)",
    "lasso",
    PBIC(lambda n: np.sqrt(n) / 4),
    PLAIN,
)
tuning_case("cv-lasso", R_CV, "lasso", CV(FOLDS))
tuning_case("cv-scad", f"{R_CV}, penalty=sscad.control()", "scad", CV(FOLDS))
tuning_case(
    "cv-adaptive",
    f"{R_CV}, penalty={R_ADAPTIVE}, {R_GRID}",
    ADAPTIVE,
    CV(FOLDS),
    PLAIN,
    alphas=GRID,
)


# ahazisis()


@case(
    "isis-history",
    "ahaz",
    1e-3,  # ahazisis has no option to tighten its solver
    """
    fit <- ahazisis(surv, X, w, nsis=9, rank="z", tune=bic.control())
    list(ranking=fit$initRANKorder, screened=fit$SISind, recruited=unlist(fit$detail.pickind),
         chosen=unlist(fit$detail.ISISind), coef=fit$ISIScoef)
    """,
    shapes=RIGHT_CENSORED,
    n=150,
    p=60,
)
def isis_history(v):
    sis = screen(v, statistic="z", k=9)
    options = {"statistic": "z", "k": 9, "penalty": SCAD(), "tune": PBIC(), "weights": v["w"]}
    isis = fast_isis(outcome(v), v["X"], **options)
    return {
        "ranking": sis.ranking_idx + 1,
        "screened": sis.selected_idx + 1,
        "recruited": np.concatenate(list(isis.history["recruited"])) + 1,
        "chosen": np.concatenate(list(isis.history["selected"])) + 1,
        "coef": isis.params,
    }


def isis_case(name, r_options, **options):
    @case(
        f"isis-{name}",
        "ahaz",
        EXACT,
        f"""
        fit <- suppressWarnings(ahazisis(surv, X, w, {r_options}))
        list(recruited=unlist(fit$detail.pickind), chosen=unlist(fit$detail.ISISind))
        """,
        shapes=PLAIN,
        n=160,
        p=60,
        extra={"folds": np.arange(160) % 5 + 1},
    )
    def ours(v):
        history = fast_isis(outcome(v), v["X"], **options).history
        recruited, chosen = (
            np.concatenate(list(history[c])) + 1 for c in ("recruited", "selected")
        )
        return {"recruited": recruited, "chosen": chosen}


isis_case(
    "cv", 'rank="z", tune=cv.control(foldid=folds)', statistic="z", tune=CV(np.arange(160) % 5)
)
isis_case(
    "options",
    """standardize=FALSE, nsis=8, maxloop=2, rank="coef",
    penalty="lasso", tune=bic.control(function(n) 1)""",
    **{
        "standardize": False,
        "k": 8,
        "max_iter": 2,
        "penalty": "lasso",
        "tune": PBIC(1),
        "statistic": "coef",
    },
)


# survival: ties, which ahaz refuses

TIES = """
s <- if (exists("stratum", inherits=FALSE)) stratum else rep(1, length(time))
null <- function(x) coxph(surv ~ x + strata(s), weights=w, ties="breslow", robust=FALSE,
                          init=rep(0, NCOL(x)), iter.max=0)
fit <- null(X)
schoenfeld <- residuals(fit, "schoenfeld", weighted=FALSE)
event_weights <- w[order(s, time)][status[order(s, time)] == 1]
d <- colSums(w * residuals(fit, "score", weighted=FALSE))
B <- crossprod(schoenfeld * sqrt(event_weights))
list(d=d, B=B, scan_d=d, scan_B=diag(B))
"""
TIED = {
    "plain": {"ties": True},
    "all": {"ties": True, "entry": True, "weights": True, "strata": True},
}


@case("ties", "survival", EXACT, TIES, shapes=TIED)
@case("ties-dlbcl", "survival", EXACT, TIES, partial(study, "DLBCL", 6))
def ties(v):
    res, table = model(v).fit(), screen(v).table.sort_index()
    return {"d": res.d, "B": res.B, "scan_d": table["d"], "scan_B": table["B"]}


COX = """
s <- if (exists("stratum", inherits=FALSE)) stratum else rep(1, length(time))
fits <- apply(X, 2, function(x) coxph(surv ~ x + strata(s), weights=w, ties="breslow", robust=FALSE,
                                      control=coxph.control(eps=1e-12, toler.chol=1e-13)))
list(coef=sapply(fits, coef))
"""


@case("cox", "survival", 1e-8, COX, shapes=TIED, p=20)
@case("cox-dlbcl", "survival", 1e-8, COX, partial(study, "DLBCL", 30))
def cox(v):
    return {"coef": screen(v, statistic="cox", standardize=False).scores}


# The score test of the exact partial likelihood is the log-rank test, with its variance for ties.
LOGRANK = """
s <- if (exists("stratum", inherits=FALSE)) stratum else rep(1, length(time))
tests <- apply(X, 2, function(x) coxph(surv ~ x + strata(s), ties="exact")$score)
list(pvalue=pmax(pchisq(tests, 1, lower.tail=FALSE), 0.1))
"""
FOR_LOGRANK = {
    "ties": {"ties": True},
    "strata": {"ties": True, "strata": True},
    "entry": {"entry": True},
}


@case("logrank", "survival", 1e-8, LOGRANK, shapes=FOR_LOGRANK, p=20)
@case("logrank-dlbcl", "survival", 1e-8, LOGRANK, partial(study, "DLBCL", 30))
def logrank(v):
    return {"pvalue": np.maximum(screen(v).pvalues, 0.1)}  # The tail is calibrated.


@case(
    "validation",
    "survival",
    1e-8,
    """
    s <- if (exists("stratum", inherits=FALSE)) stratum else rep(1, length(time))
    # With one feature kept, the risk score is its percentile among the other fold's rows.
    x <- X[, 1] - ave(w * X[, 1], s) / ave(w, s)
    score <- sapply(seq_along(time), function(i) {
        weighted.mean(x[folds != folds[i]] < x[i], w[folds != folds[i]])
    })
    score <- round(score, 12) / sqrt(drop(cov.wt(cbind(score), w, method="ML")$cov))
    fit <- coxph(surv ~ score + strata(s), weights=w, ties="breslow", robust=TRUE,
                 id=seq_along(time), control=coxph.control(eps=1e-12, toler.chol=1e-13))
    pairs <- concordance(surv ~ score + strata(s), weights=w, reverse=TRUE)
    # Out of fold, a variance is twice that of fixed scores.
    list(concordance=pairs$concordance, ratio=exp(coef(fit)),
         pvalue=2 * pnorm(-abs(coef(fit)) / sqrt(2 * drop(vcov(fit)))))
    """,
    shapes=TIED,
    n=120,
    p=2,
    extra={"folds": np.arange(120) % 2},
)
def validation(v):
    options = {"weights": v["w"], "strata": v.get("stratum"), "folds": v["folds"]}
    res = cross_validate(outcome(v), v["X"], keep=[0], tune=PBIC(1000), **options)
    return {
        "concordance": res.concordance,
        "ratio": res.hazard_ratio,
        "pvalue": res.hazard_ratio_pvalue,
    }


def cohort(rounded=True, **options):
    """Another cohort, with what a model of a first one predicts for it."""
    v = synthetic(2, n=200, p=3, **options)
    res = make(1, n=300, p=3).model().fit()
    if rounded:  # for tied scores
        v["X"] = np.round(v["X"])
    return v | {
        "score": res.predict(v["X"]),
        "risk": 1 - res.predict(v["X"], "survival", TIMES).values,
    }


TIMES = [0.25, 0.6, 1.5]


def validated(v, **options):
    res = make(1, n=300, p=3).model().fit()
    return validate(res, outcome(v), v["X"], weights=v["w"], strata=v.get("stratum"), **options)


SCORE = """
frame <- data.frame(time, status)
out <- Score(list(model=risk), Hist(time, status) ~ 1, frame, times=c(0.25, 0.6, 1.5),
             metrics="brier", summary="ipa", conservative=TRUE)$Brier$score
ranks <- Score(list(model=score), Hist(time, status) ~ 1, frame, times=c(0.25, 0.6, 1.5),
               metrics="auc", null.model=FALSE, se.fit=FALSE)$AUC$score
own <- out[out$model == "model", ]
list(auc=ranks$AUC, brier=own$Brier, skill=own$IPA, error=own$se * sqrt(199 / 200))
"""


@case("measures-plain", "riskRegression", 1e-8, SCORE, cohort)
@case("measures-ties", "riskRegression", 1e-8, SCORE, partial(cohort, ties=True))
def measures(v):
    curves = validated(v, times=TIMES).curves.loc[TIMES]
    return {
        "auc": curves["AUC", "estimate"],
        "brier": curves["Brier", "estimate"],
        "skill": curves["Brier skill", "estimate"],
        "error": curves["Brier", "std err"],
    }


PAIRS = """
s <- if (exists("stratum", inherits=FALSE)) stratum else rep(1, length(time))
pairs <- concordance(surv ~ score + strata(s), weights=w, reverse=TRUE)
list(concordance=pairs$concordance, error=sqrt(pairs$var))
"""


@case("pairs-ties", "survival", 1e-8, PAIRS, partial(cohort, ties=True))
@case("pairs-entry", "survival", 1e-8, PAIRS, partial(cohort, entry=True))
@case("pairs-strata", "survival", 1e-8, PAIRS, partial(cohort, ties=True, strata=True))
def pairs(v):
    row = validated(v).metrics.loc["Harrell's C"]
    return {"concordance": row["estimate"], "error": row["std err"]}


@case(
    "calibration",
    "survival",
    1e-8,
    """
    high <- risk[, 3] > median(risk[, 3])
    at <- summary(survfit(surv ~ high, conf.type="logit"), times=1.5)
    list(observed=1 - at$surv, lower=1 - at$upper, upper=1 - at$lower)
    """,
    partial(cohort, ties=True, rounded=False),
)
def calibration(v):
    table = validated(v, times=TIMES).calibration(n_groups=2)
    return dict(table[["observed", "lower", "upper"]])


# coxph: a genome scan's hazard ratios


def variants():
    state = np.random.RandomState(1)
    counts = state.binomial(2, np.geomspace(0.01, 0.5, 24), (8000, 24))
    X, effects = np.c_[state.randn(8000), state.rand(8000) < 0.5], np.resize([0.3, 0, -0.3], 24)
    death = state.exponential(20 / np.exp(counts @ effects + X @ [0.6, 0.3]))
    time = np.minimum(death, state.uniform(4, 6, 8000))
    return {"time": time, "status": 1 * (time == death), "X": X, "w": np.ones(8000), "G": counts}


HAZARD_RATIOS = """
fits <- apply(G, 2, function(g) summary(coxph(surv ~ g + X))$coefficients[1, c(1, 3)])
list(coef=fits[1, ], se=fits[2, ])
"""


# timereg and mets: clusters and strata, which ahaz lacks

CLUSTERS = np.arange(90) // 3
TIMEREG = """
frame <- data.frame(a=X[, 1], b=X[, 2], c=X[, 3])
fit <- aalen(surv ~ const(a) + const(b) + const(c), frame, clusters=cluster, n.sim=0,
             max.time=max(time), max.clust=NULL)
list(coef=fit$gamma, cov=fit$var.gamma, clustered=fit$robvar.gamma)
"""


def clustered(entry):
    v = synthetic(1, {"cluster": CLUSTERS}, n=90, p=3, entry=entry)
    if entry:  # timereg integrates on the grid of exit times, so rows must enter on it
        grid = np.r_[0, np.sort(v["time"])]
        v["entry"] = grid[np.searchsorted(grid, v["entry"], side="right") - 1]
    return v


@case("clusters-plain", "timereg", OTHER_PACKAGES, TIMEREG, partial(clustered, False))
@case("clusters-entry", "timereg", OTHER_PACKAGES, TIMEREG, partial(clustered, True))
def clusters(v):
    plain, robust = model(v).fit(), model(v).fit("cluster", groups=CLUSTERS)
    return {"coef": plain.params, "cov": plain.cov_params(), "clustered": robust.cov_params()}


AALEN = """
frame <- data.frame(a=X[, 1], b=X[, 2], c=X[, 3], d=X[, 4])
fit <- aalen(surv ~ {terms}, frame, clusters={clusters}, n.sim=0,
             max.time=max(time), max.clust=NULL)
events <- fit$cum[, 1] %in% time[status == 1]
out <- list(cum=fit$cum[events, -1], var=fit$var.cum[events, -1], robust=fit$robvar.cum[events, -1])
constant <- list(coef=fit$gamma, cov=fit$var.gamma, robcov=fit$robvar.gamma)
if (is.null(fit$gamma)) out else c(out, constant)
"""


def followed_up(entry):
    """Enough are at risk from the start, and follow-up ends at an event while many still are."""
    v = synthetic(2, {"cluster": np.arange(150) // 3}, n=150, p=4, entry=entry)
    end = np.sort(v["time"][v["status"] == 1])[-15]
    v["status"], v["time"] = v["status"] * (v["time"] <= end), np.minimum(v["time"], end)
    if entry:
        grid = np.r_[0, np.sort(v["time"][v["time"] < end])]
        v["entry"] = grid[np.searchsorted(grid, v["entry"], side="right") - 1]
    return v


def varying_fit(v, columns, cov_type):
    model = LinYingHazards(outcome(v), v["X"], varying=columns, groups=v["cluster"])
    fits, out = {"var": model.fit(), "robust": model.fit(cov_type)}, {}
    times = fits["var"].cumulative_params().index
    for name, res in fits.items():
        baseline = res.get_prediction(np.zeros((1, 4)), "cumhaz", times, monotone=False)
        out["cum"] = np.c_[baseline.predicted_mean.T, res.cumulative_params()]
        out[name] = np.c_[baseline.se_mean.T, res.cumulative_bse()] ** 2
    if len(columns) < 4:
        out |= {"coef": res.params, "cov": fits["var"].cov_params(), "robcov": res.cov_params()}
    return out


for name, columns, terms in (
    ("varying", [0, 1], "a + b + const(c) + const(d)"),
    ("aalen", [0, 1, 2, 3], "a + b + c + d"),
):
    for shape, entry, cov_type in (
        ("plain", False, "robust"),
        ("entry", True, "robust"),
        ("clusters", False, "cluster"),
    ):
        code = AALEN.format(terms=terms, clusters="cluster" if cov_type == "cluster" else "NULL")
        register = case(f"{name}-{shape}", "timereg", 1e-8, code, partial(followed_up, entry))
        register(partial(varying_fit, columns=columns, cov_type=cov_type))


@case(
    "strata",
    "mets",
    OTHER_PACKAGES,
    """
    frame <- data.frame(time, status, stratum, a=X[, 1], b=X[, 2], g=X[, 3] > median(X[, 3]))
    list(coef=aalenMets(Surv(time, status) ~ g + a * b + strata(stratum), frame)$coef)
    """,
    shapes=PLAIN,
    n=90,
    p=3,
    strata=True,
)
def strata(v):
    a, b, c = v["X"].T
    frame = pd.DataFrame({"time": v["time"], "status": v["status"], "s": v["stratum"]})
    frame = frame.assign(a=a, b=b, g=c > np.median(c))
    return {"coef": smf.linying("Surv ~ g + a * b", frame, strata="s").fit().params}

"""Speed beside R and others: python -m benchmarks.speed [words that a job's name contains]

Times are warm medians, through the public functions. Each row is printed only after both sides
were found to give the same answer.
"""

import sys
from functools import cache, partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg

from statsmodels_fast import (
    CV,
    PBIC,
    SCAD,
    LinYingHazards,
    Surv,
    fast_interactions,
    fast_isis,
    fast_sis,
    multi_split,
    simulate,
    stability_selection,
)
from statsmodels_fast.sklearn import PenalizedLinYing
from tests.parity import bridge

from .real_studies import METHODS, Cox, load
from .timing import describe_machine, heading, medians, row, show


@cache
def study(n, p):
    """Standard normal features, six of which matter. R is given exactly standardised ones."""
    drawn = simulate.isis_design("a", n=n, p=p, link="cox", rng=0)
    X = drawn.exog
    X -= X.mean(axis=0)
    X /= X.std(axis=0)
    return drawn.endog.time, drawn.endog.status, X


def in_r(package, code, n, p, **more):
    """A job that runs R code, with the data already in R; None if the package is missing."""
    if not bridge.version(package):
        return None
    time, status, X = study(n, p)
    scope = bridge.environment(package, time=time, status=status, X=X, **more)
    return partial(bridge.evaluate, "surv <- Surv(time, status);" + code, scope)


def compare(name, ours, other, theirs, check, repeats=5):
    """One row. Ours is timed again beside each other side."""
    answer = ours()
    if theirs is None:
        row(name, show(medians(ours)[0]), f"{other} is not installed", "")
        return
    check(answer, theirs())
    own, their = medians(ours, theirs, repeats=repeats)
    row(name, show(own), f"{other}: {show(their)}", f"{their / own:.3g}x faster")


def compare_with_floor(name, ours, other, floor, repeats=9):
    """One row, against an operation that no method could beat."""
    ours(), floor()
    own, least = medians(ours, floor, repeats=repeats)
    row(name, show(own), f"{other}: {show(least)}", f"{own / least:.2f}x as long")


def sis():
    for n, p in ((300, 200_000), (2000, 50_000)):
        time, status, X = study(n, p)
        name, v = f"`fast_sis`, {n:,} x {p:,}", np.ones(n)

        def screen(X, time=time, status=status):
            return fast_sis(Surv(time, status), X, statistic="z")

        theirs = in_r(
            "ahaz", "fit <- ahaz(surv, X, univariate=TRUE); list(z=fit$d / sqrt(fit$B))", n, p
        )
        compare(
            name,
            partial(screen, X),
            "ahaz",
            theirs,
            lambda a, b: assert_allclose(a.scores, b["z"], 1e-8, 1e-10),
        )
        compare_with_floor(
            f"{name}, C order", partial(screen, X), "`v @ X`", partial(np.matmul, v, X)
        )
        F = np.asfortranarray(X)
        frame = pd.DataFrame(F, columns=[f"g{j}" for j in range(p)], copy=False)
        for form, matrix in (("Fortran order", F), ("DataFrame", frame)):
            assert_allclose(screen(matrix).scores, screen(X).scores, 1e-12)
            compare_with_floor(
                f"{name}, {form}", partial(screen, matrix), "`v @ X`", partial(np.matmul, v, F)
            )


FOLDS = np.arange(300) % 5 + 1
R_CV = "cv.control(foldid=folds)"


def isis():
    for p, label, tune, r_tune in (
        (200_000, "PBIC", PBIC(), "bic.control()"),
        (20_000, "5-fold CV", CV(FOLDS), R_CV),
    ):
        time, status, X = study(300, p)
        code = f"list(chosen=sort(suppressWarnings(ahazisis(surv, X, tune={r_tune}))$ISISind) - 1)"
        compare(
            f"`fast_isis`, SCAD and {label}, 300 x {p:,}",
            lambda tune=tune, a=(time, status), X=X: fast_isis(
                Surv(*a), X, penalty=SCAD(), tune=tune
            ),
            "ahaz",
            in_r("ahaz", code, 300, p, folds=FOLDS),
            lambda a, b: assert_array_equal(a.selected_idx, b["chosen"]),
            repeats=3,
        )


def stability():
    time, status, X = study(300, 20_000)
    code = (
        "list(chosen=sort(replicate(10, ahazisis(surv, X, tune=bic.control())$ISISind)[, 1]) - 1)"
    )

    def same(result, theirs):
        one = fast_isis(Surv(time, status), X, penalty=SCAD(), tune=PBIC())
        assert_array_equal(one.selected_idx, theirs["chosen"])
        assert result.n_subsamples == 100

    for label, options in (("default", {}), ("SCAD and PBIC", {"penalty": SCAD(), "tune": PBIC()})):
        ours = partial(stability_selection, Surv(time, status), X, rng=0, **options)
        name = f"100 ISIS half-samples, {label}, 300 x 20,000"
        compare(
            name, ours, "ten full `ahazisis` runs", in_r("ahaz", code, 300, 20_000), same, repeats=1
        )


def lasso():
    time, status, X = study(300, 20_000)

    def model():
        return LinYingHazards(Surv(time, status), X)

    def same_path(path, theirs):
        # ahaz goes one step past dfmax. It is timed, and so checked, at its own loose tolerance.
        length = len(path.alphas)
        assert_allclose(path.alphas, theirs["alphas"][:length], 1e-9)
        assert_allclose(path.params.abs().sum(axis=1), theirs["norms"][:length], 1e-2)

    code = (
        "fit <- ahazpen(surv, X, dfmax=100); list(alphas=fit$lambda, norms=colSums(abs(fit$beta)))"
    )
    name = "lasso path to 100 features, 300 x 20,000"
    compare(
        name,
        lambda: model().fit_path(max_features=100),
        "ahaz",
        in_r("ahaz", code, 300, 20_000),
        same_path,
    )
    code = f"list(alpha=suppressWarnings(tune.ahazpen(surv, X, dfmax=100, tune={R_CV}))$lambda.min)"
    compare(
        "the same with 5-fold CV",
        lambda: model().fit_regularized(alpha=CV(FOLDS), max_features=100),
        "ahaz",
        in_r("ahaz", code, 300, 20_000, folds=FOLDS),
        lambda a, b: assert_allclose(a.alpha, b["alpha"], 1e-9),
    )


def same_fit(res, theirs):
    assert_allclose(res.params, np.ravel(theirs["coef"]), 1e-6, 1e-9)
    if "cov" in theirs:
        assert_allclose(res.bse, np.sqrt(np.diag(theirs["cov"])), 1e-6)


def fit_of(n, p, cov_type):
    time, status, X = study(n, p)
    res = LinYingHazards(Surv(time, status), X).fit(cov_type)
    res.summary().as_text()
    return res


def fit():
    code = "fit <- summary(ahaz(surv, X, robust={})); list(coef=fit$coefficients[, 1], cov=fit$cov)"
    plain, robust = partial(fit_of, 100_000, 50, "nonrobust"), partial(fit_of, 10_000, 20, "robust")
    compare(
        "`fit` with summary, 100,000 x 50",
        plain,
        "ahaz",
        in_r("ahaz", code.format("FALSE"), 100_000, 50),
        same_fit,
    )
    compare(
        "robust `fit`, 10,000 x 20",
        robust,
        "ahaz",
        in_r("ahaz", code.format("TRUE"), 10_000, 20),
        same_fit,
    )


def others():
    terms = 'paste0("{}(X", 1:20, ")", collapse="+")'
    formula = f'as.formula(paste("Surv(time, status) ~", {terms})), data.frame(time, status, X)'
    code = f"""fit <- aalen({formula.format("const")}, n.sim=0, max.clust=NULL, max.time=max(time))
    list(coef=fit$gamma, cov=fit$robvar.gamma)"""
    compare(
        "robust `fit`, 2,000 x 20",
        partial(fit_of, 2000, 20, "robust"),
        "timereg",
        in_r("timereg", code, 2000, 20),
        same_fit,
        repeats=3,
    )
    code = f"fit <- aalenMets({formula.format('I')}); list(coef=fit$coef)"
    compare(
        "robust `fit`, 10,000 x 20",
        partial(fit_of, 10_000, 20, "robust"),
        "mets",
        in_r("mets", code, 10_000, 20),
        same_fit,
        repeats=3,
    )

    def with_surpyval():
        from surpyval import AdditiveHazards

        time, status, X = study(10_000, 20)
        return {"coef": AdditiveHazards.fit(time, X, c=1 - status).beta}

    theirs = with_surpyval if find_spec("surpyval") else None
    compare(
        "`fit`, 10,000 x 20",
        partial(fit_of, 10_000, 20, "nonrobust"),
        "surpyval",
        theirs,
        same_fit,
        repeats=3,
    )


def cox():
    time, status, X = study(300, 1000)

    def screen(statistic):
        return fast_sis(Surv(time, status), X, statistic=statistic)

    def same(sis, theirs):
        assert_allclose(screen("cox").scores, theirs["coef"], 1e-5, 1e-8)
        assert set(sis.selected[:3]) <= set(np.argsort(-np.abs(theirs["coef"]))[:6])

    code = 'list(coef=apply(X, 2, function(x) coef(coxph(surv ~ x, ties="breslow"))))'
    other, theirs = "`coxph` for each", in_r("survival", code, 300, 1000)
    repeats = 3 if theirs else 1  # PHReg takes half a minute
    if theirs is None:
        other = "`PHReg` for each"

        def theirs():
            return {"coef": [PHReg(time, x, status).fit().params[0] for x in X.T]}

    for statistic in ("cox", "z"):
        compare(
            f'`fast_sis`, `"{statistic}"`, 300 x 1,000',
            partial(screen, statistic),
            other,
            theirs,
            same,
            repeats=repeats,
        )


def pairs():
    time, status, X = study(300, 20_000)
    ours = partial(fast_interactions, Surv(time, status), X, k=100)

    def gram():
        # In one piece this crashes some threaded OpenBLAS builds. These are its three distinct
        # quarters, which take the same arithmetic.
        left, right = np.hsplit(X, 2)
        return left.T @ left, left.T @ right, right.T @ right

    compare_with_floor("`fast_interactions`, 300 x 20,000", ours, "`X.T @ X`", gram, repeats=3)


def signature():
    y, X = load("DLBCL")
    theirs = partial(Cox, y, X, seed=0, mix=0) if bridge.version("glmnet") else None

    def ranks_alike(ours, cox):
        assert np.corrcoef(ours.predict(X), cox.predict(X))[0, 1] > 0.9

    for name, method in (("a tuned ridge", "Ridge"), ("`fast_signature`", "Signature")):
        ours, other = partial(METHODS[method], y, X, 0), "`cv.glmnet`'s Cox ridge"
        compare(f"{name}, DLBCL, 240 x 7,399", ours, other, theirs, ranks_alike, repeats=3)


def concordance():
    time, status, X = study(80_000, 6)
    estimator = PenalizedLinYing(0.01).fit(X, Surv(time, status))
    # R takes times that are very close for ties, so it gets their ranks.
    code = "list(C=concordance(Surv(ranks, status) ~ score, reverse=TRUE)$concordance)"
    compare(
        "Harrell's C, 80,000 rows",
        lambda: estimator.score(X, Surv(time, status)),
        "`concordance`",
        in_r("survival", code, 80_000, 6, score=estimator.predict(X), ranks=stats.rankdata(time)),
        lambda a, b: assert_allclose(a, b["C"], 1e-8),
    )


def inference():
    time, status, X = study(300, 20_000)
    y = Surv(time, status)
    code = "list(chosen=replicate(3, ahazisis(surv, X, tune=bic.control())$ISISind)[, 1] - 1)"

    def finds_theirs(res, theirs):
        assert set(res.pvalues.index[res.pvalues < 0.05]) & set(theirs["chosen"])

    for name, ours in (
        ("`fit_debiased` of ten features", lambda: LinYingHazards(y, X).fit_debiased(range(10))),
        ("`multi_split`, 50 splits", partial(multi_split, y, X, rng=0)),
    ):
        theirs = in_r("ahaz", code, 300, 20_000)
        compare(
            f"{name}, 300 x 20,000", ours, "three `ahazisis` runs", theirs, finds_theirs, repeats=3
        )


def varying():
    time, status, _ = study(8000, 7)
    end = float(np.sort(time[status == 1])[-20])
    constant = " + ".join(f"const(X{j})" for j in range(3, 8))
    code = f"""fit <- aalen(Surv(time, status) ~ X1 + X2 + {constant},
    data.frame(time, status, X), max.time={end!r})
    list(coef=fit$gamma)"""  # By default its robust variance pools the rows into 1,000 clusters.

    def fit_of(n):
        time, status, X = study(n, 7)
        until = np.sort(time[status == 1])[-20]
        outcome = Surv(np.minimum(time, until), status * (time <= until))
        res = LinYingHazards(outcome, X, varying=[0, 1]).fit("robust")
        res.summary().as_text()
        return res

    name = "robust `fit` and tests, 8,000 rows, 2 varying and 5 constant"
    ours = partial(fit_of, 8000)
    compare(name, ours, "timereg", in_r("timereg", code, 8000, 7), same_fit, repeats=1)
    compare_with_floor(
        "the same, 80,000 rows", partial(fit_of, 80_000), "8,000 rows", ours, repeats=3
    )
    for n, p in ((300, 20_000), (2000, 50_000)):
        time, status, X = study(n, p)
        plain = partial(fast_sis, Surv(time, status), X)
        for option in ({"time_weight": "early"}, {"time_weight": "any"}, {"spline_df": 4}):
            ((key, value),) = option.items()
            name = f"`fast_sis`, `{key}={value!r}`, {n:,} x {p:,}".replace("'", '"')
            compare_with_floor(name, partial(plain, **option), "a plain screen", plain, repeats=5)


JOBS = [
    sis,
    isis,
    lasso,
    signature,
    concordance,
    inference,
    fit,
    stability,
    pairs,
    cox,
    others,
    varying,
]

if __name__ == "__main__":
    describe_machine()
    if not bridge.version("ahaz"):
        print("ahaz is not installed, so its rows show our time alone.")
    heading("Job", "Time", "Beside", "Ratio")
    for job in JOBS:
        if not sys.argv[1:] or job.__name__ in sys.argv[1:]:
            job()

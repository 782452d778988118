"""The comparisons with R for competing causes, windows and restricted means."""

from functools import partial

import numpy as np

from statsmodels_fast import LinYingHazards, Surv, validate

from .cases import TIMES, case, followed_up, outcome, synthetic


def two_causes(seed, **options):
    v = synthetic(seed, n=200, p=3, **options)
    return v | {"cause": v["status"] * (1 + (np.arange(200) % 3 == 0))}


def competing(v):
    times = (v[name] for name in ("entry", "time") if name in v)
    return Surv(*times, v["cause"].astype(int), event=1, censored=0)


def two_arms(**options):
    v = two_causes(1, **options)
    return v | {"arm": 1.0 * (np.arange(200) % 2)}


# With one varying indicator the model is saturated, and gives each arm its own estimate.
AALEN_JOHANSEN = """
state <- factor(cause, 0:2)
y <- if (exists("entry", inherits=FALSE)) Surv(entry, time, state) else Surv(time, state)
fit <- survfit(y ~ arm, weights=w, id=seq_along(time))
at <- summary(fit, times=c(0.25, 0.6, 1.5))
list(chance=at$pstate, error=at$std.err)
"""


@case("incidence-plain", "survival", 1e-8, AALEN_JOHANSEN, two_arms)
@case(
    "incidence-ties", "survival", 1e-8, AALEN_JOHANSEN, partial(two_arms, ties=True, weights=True)
)
@case("incidence-entry", "survival", 1e-8, AALEN_JOHANSEN, partial(two_arms, entry=True))
def incidence(v):
    sides = {"weights": v["w"], "varying": [0]}
    res = LinYingHazards(competing(v).window(end=1.6), v["arm"][:, None], **sides).fit("robust")
    asked = [("survival", None), ("incidence", 1), ("incidence", 2)]
    found = [res.get_prediction([[0], [1]], which, TIMES, cause=cause) for which, cause in asked]
    return {
        "chance": np.transpose([np.ravel(own.predicted_mean) for own in found]),
        "error": np.transpose([np.ravel(own.se_mean) for own in found]),
    }


@case(
    "restricted-mean",
    "survival",
    1e-8,
    """
    fit <- survfit(surv ~ arm)
    list(mean=summary(fit, rmean=1.5)$table[, "rmean"], median=summary(fit)$table[, "median"])
    """,
    two_arms,
)
def restricted_mean(v):
    res = LinYingHazards(competing(v).window(end=1.6), v["arm"][:, None], varying=[0]).fit()
    return {
        "mean": res.predict([[0], [1]], "rmst", 1.5),
        "median": res.predict([[0], [1]], "median"),
    }


@case(
    "by-cause",
    "ahaz",
    1e-10,
    """
    fits <- lapply(list(1, 2, 1:2), function(k) ahaz(Surv(time, cause %in% k), X, w))
    list(coef=unlist(lapply(fits, coef)), se=unlist(lapply(fits, function(f) sqrt(diag(vcov(f))))))
    """,
    partial(two_causes, 1, weights=True),
)
def by_cause(v):
    table = LinYingHazards(competing(v), v["X"], weights=v["w"]).fit().by_cause
    return {"coef": table["coef"], "se": table["std err"]}


@case(
    "window",
    "timereg",
    1e-8,
    """
    frame <- data.frame(time, status, a=X[, 1], b=X[, 2])
    fit <- aalen(Surv(time, status) ~ a + b, frame, start.time=0.2, max.time=1, robust=0)
    list(cum=fit$cum[-1, 3:4], var=fit$var.cum[-1, 3:4])
    """,
    partial(followed_up, False),
)
def window(v):
    res = LinYingHazards(outcome(v).window(0.2, 1), v["X"][:, :2], varying=[0, 1]).fit()
    return {"cum": res.cumulative_params(), "var": res.cumulative_bse() ** 2}


def first_model():
    v = two_causes(1)
    return LinYingHazards(competing(v), v["X"]).fit()


def cohort(**options):
    v = two_causes(2, **options)
    return v | {"risk": first_model().predict(v["X"], "incidence", TIMES).values}


SCORE = """
out <- Score(list(model=risk), Hist(time, cause) ~ 1, data.frame(time, cause), cause=1,
             times=c(0.25, 0.6, 1.5), summary="ipa", conservative=TRUE)
own <- out$Brier$score[out$Brier$score$model == "model", ]
list(auc=out$AUC$score$AUC, brier=own$Brier, skill=own$IPA, error=own$se * sqrt(199 / 200))
"""


@case("competing-measures", "riskRegression", 1e-8, SCORE, cohort)
@case("competing-measures-ties", "riskRegression", 1e-8, SCORE, partial(cohort, ties=True))
def measures(v):
    curves = validate(first_model(), competing(v), v["X"], times=TIMES).curves.loc[TIMES]
    return {
        "auc": curves["AUC", "estimate"],
        "brier": curves["Brier", "estimate"],
        "skill": curves["Brier skill", "estimate"],
        "error": curves["Brier", "std err"],
    }


@case(
    "competing-calibration",
    "survival",
    1e-8,
    """
    high <- risk[, 3] > median(risk[, 3])
    at <- summary(survfit(Surv(time, factor(cause, 0:2)) ~ high, conf.type="logit"), times=1.5)
    list(observed=at$pstate[, 2], lower=at$lower[, 2], upper=at$upper[, 2])
    """,
    partial(cohort, ties=True),
)
def calibration(v):
    table = validate(first_model(), competing(v), v["X"], times=TIMES).calibration(n_groups=2)
    return dict(table[["observed", "lower", "upper"]])

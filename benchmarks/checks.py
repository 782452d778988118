"""When a fit misleads, whether its checks say so, and whether the remedies hold.

python -m benchmarks.checks [part ...]

The parts are `fits`, `bands`, `studies`, `gaps`, `follow_up`, `ties` and `speed`. The methods were
developed on other designs than these.
"""

import sys
import warnings
from contextlib import suppress
from functools import cache, partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy.special import expit
from SurvSet.data import SurvLoader

from statsmodels_fast import (
    DataWarning,
    LinYingHazards,
    Surv,
    fast_isis,
    fast_signature,
    fast_sis,
    multi_split,
)

from .inference import generator
from .timing import heading, in_parallel, medians, row, show


def censored(death, dropout, entry=None):
    time = np.minimum(death, dropout)
    return Surv(time, death <= dropout) if entry is None else Surv(entry, time, death <= dropout)


@cache
def real(name, *covariates):
    """A real outcome, with some covariates standardised."""
    data = SurvLoader().load_dataset(name)["df"].dropna(subset=list(covariates))
    Z = data[list(covariates)].to_numpy(float)
    return Surv(data["time"].to_numpy(), data["event"].to_numpy()), (Z - Z.mean(0)) / Z.std(0)


def exposed(rng, odds):
    return 1.0 * (rng.random(len(odds)) < expit(odds))


# A design gives an outcome, the features and their side inputs. The first feature is judged.


def on_real_outcome(name, covariates, rng):
    y, Z = real(name, *covariates)
    return y, np.c_[exposed(rng, 1.3 * Z[:, 0].clip(-3, 3) - 1.8), Z], {}


def gompertz(rng, n=3000):
    """Age is the time scale, with late entry and three strata."""
    Z, strata, entry = rng.normal(size=(n, 2)), rng.integers(3, size=n), rng.uniform(50, 70, n)
    level = 2e-5 * np.exp(0.9 * Z[:, 0] + 0.4 * Z[:, 1] + 0.3 * strata)
    death = np.log(np.exp(0.1 * entry) + 0.1 * rng.exponential(size=n) / level) / 0.1
    X = np.c_[exposed(rng, 1.5 * Z[:, 0] - 2), Z]
    return censored(death, entry + 8, entry), X, {"strata": strata}


def case_cohort(design, rng, share=0.2):
    y, X, _ = design(rng)
    drawn = (y.status == 1) | (rng.random(len(y)) < share)
    return y[drawn], X[drawn], {"weights": np.where(y.status == 1, 1, 1 / share)[drawn]}


def threshold(rng, n=12_000):
    z = rng.normal(size=n)
    y = censored(rng.exponential(1 / (0.01 + 0.08 * expit(4 * z - 5))), rng.uniform(2, 6, n))
    return y, np.c_[exposed(rng, 1.5 * z - 2), z], {}


def families(rng, n=2400):
    """Weibull times with a shared frailty, and a skewed exposure."""
    groups, z = np.arange(n) // 3, rng.normal(size=n)
    death = 8 * rng.weibull(1.5, n) / np.exp(0.6 * z + 0.3 * rng.normal(size=n)[groups])
    X = np.c_[np.exp(0.5 * z + 0.6 * rng.normal(size=n)), z]
    return censored(death, rng.uniform(2, 6, n)), X, {"groups": groups}


def carriers(name, number, rng):
    y, Z = real(name, "num_age")
    return y, np.c_[rng.permutation(len(y)) < number, Z], {}


def rare_with_entry(rng, n=2000):
    entry, strata = rng.uniform(0, 2, n), rng.integers(4, size=n)
    death = np.sqrt(entry**2 + rng.exponential(300 / (1 + strata), n))
    X = np.c_[rng.permutation(n) < 30, rng.normal(size=n)]
    return censored(death, entry + 2.5, entry), X, {"strata": strata}


def rare_in_cohort(rng, n=6000):
    y = censored(rng.exponential(120, n), rng.uniform(3, 5, n))
    return y, np.c_[rng.permutation(n) < 120, rng.normal(size=n)], {}


def skewed(rng, n=400):
    y = censored(8 * rng.lognormal(0.5, 1, n), rng.uniform(2, 6, n))
    return y, np.c_[rng.gamma(0.1, size=n), rng.normal(size=n)], {}


def centres(number, treated, rng, stratified=False):
    groups = np.repeat(np.arange(number), rng.integers(8, 90, number))
    n, sides = len(groups), {"groups": groups}
    death = 5 * rng.weibull(1.3, n) * rng.lognormal(0, 0.35, number)[groups]
    if stratified:
        sides |= {"strata": rng.integers(2, size=n), "weights": rng.uniform(0.5, 2, n)}
    X = np.c_[rng.permutation(number)[groups] < treated, rng.normal(size=n)]
    return censored(death, rng.uniform(2, 6, n)), X, sides


def additive(rng, n=600, p=3, sides=(), days=False):
    """The exposure adds 0.1 to the hazard."""
    Z, groups = rng.uniform(size=(n, p)), np.arange(n) // 4
    x, given = exposed(rng, 3 * Z[:, 0] - 2), {"groups": groups, "strata": np.arange(n) % 3}
    hazard = 0.08 + 0.1 * x + 0.2 * Z[:, 0] + 0.1 * Z[:, 1]
    if "groups" in sides:
        hazard += rng.gamma(2, 0.05, n)[groups]
    entry = rng.uniform(0, 2, n) * ("strata" in sides)
    death, dropout = entry + rng.exponential(1 / hazard), entry + rng.uniform(2, 6, n)
    if days:
        death, dropout = np.ceil(365 * death) / 365, np.ceil(365 * dropout) / 365
    given["weights"] = rng.uniform(0.5, 3, n)
    y = censored(death, dropout, entry if "strata" in sides else None)
    return y, np.c_[x, Z], {name: given[name] for name in sides}


FITS = {
    "confounding": {
        "rott2's outcome; nodes and age": partial(
            on_real_outcome, "rott2", ("num_nodes", "num_age")
        ),
        "TRACE's outcome; age and wmi": partial(on_real_outcome, "TRACE", ("num_age", "num_wmi")),
        "Gompertz, late entry, strata": gompertz,
        "a threshold, case-cohort": partial(case_cohort, threshold),
        "Weibull, families, skewed exposure": families,
    },
    "few events": {
        "smarto's outcome; 25 carriers": partial(carriers, "smarto", 25),
        "colon's outcome; 5 carriers": partial(carriers, "colon", 5),
        "30 carriers, late entry, strata": rare_with_entry,
        "2% carriers, case-cohort": partial(case_cohort, rare_in_cohort),
        "a gamma marker, log-normal times": skewed,
    },
    "few clusters": {
        "10 centres": partial(centres, 10, 5),
        "12 centres, 3 treated": partial(centres, 12, 3),
        "16 centres, strata and weights": partial(centres, 16, 8, stratified=True),
        "24 centres": partial(centres, 24, 12),
    },
    None: {
        "sound: 150 rows": partial(additive, n=150),
        "sound: 25 covariates": partial(additive, p=25),
        "sound: late entry, strata, weights": partial(additive, sides=("strata", "weights")),
        "sound: 150 families": partial(additive, sides=("groups",)),
        "sound: 5,000 rows, in days": partial(additive, n=5000, days=True),
    },
}


def cov_type_for(sides, otherwise):
    return "cluster" if "groups" in sides else "robust" if "weights" in sides else otherwise


def judge_fit(check, name, run):
    """Whether the plain interval misses, the check fails and the remedy misses; and its width."""
    y, X, sides = FITS[check][name](generator(name, run))
    model, truth = LinYingHazards(y, X, **sides), 0.0 if check else 0.1
    cov_type = cov_type_for(sides, "robust" if check == "confounding" else "nonrobust")
    plain = model.fit(cov_type)
    if check in ("confounding", None):
        remedy = model.fit_debiased([0], cov_type, n_jobs=1)
    else:
        remedy = model.fit(cov_type, small_sample=True)
    limits = np.array([np.asarray(res.conf_int())[0] for res in (plain, remedy)])
    misses, (first, second) = (limits[:, 0] > truth) | (limits[:, 1] < truth), np.diff(limits)[:, 0]
    failed = plain.check().failed
    return misses[0], check in failed if check else bool(failed), misses[1], second / first


def share(values):
    values = np.asarray(values, float)
    error = 100 * values.std() / np.sqrt(max(len(values), 1))
    return f"{100 * values.mean():.1f} ± {error:.1f}" if len(values) else ""


def fits(runs=600):
    heading("Design", "Plain misses", "Check fails", "Of the misses", "Remedy misses", "Width")
    for check, designs in FITS.items():
        for name in designs:
            missed, failed, still, width = in_parallel(partial(judge_fit, check, name), runs)
            caught = share(failed[missed > 0]) if check else ""
            row(name, share(missed), share(failed), caught, share(still), f"{np.median(width):.2f}")


BANDS = {
    "smarto's outcome; 40 carriers": partial(carriers, "smarto", 40),
    "2% carriers, case-cohort": partial(case_cohort, rare_in_cohort),
    "10 centres": partial(centres, 10, 5),
    "24 centres": partial(centres, 24, 12),
}


def judge_bands(name, run):
    y, X, sides = BANDS[name](generator("bands", name, run))
    model, found = LinYingHazards(y, X, varying=[0], **sides), []
    for small_sample in (False, True):
        res = model.fit(cov_type_for(sides, "nonrobust"), small_sample=small_sample)
        lower, upper = res.cumulative_conf_int(res._tests.times, simultaneous=True).to_numpy().T
        found += [((lower > 1e-12) | (upper < -1e-12)).any(), res.varying_tests.iloc[0, 1] < 0.05]
    return found


def bands(runs=200):
    heading("Design", "Band misses", "Test rejects", "Corrected band", "Corrected test")
    for name in BANDS:
        row(name, *map(share, in_parallel(partial(judge_bands, name), runs)))


def clinical_fits():
    """Each of SurvSet's studies with up to 30 variables, with all of them as straight terms.

    Variables with many gaps or levels are left out, and so are those that earlier ones determine.
    """
    listed = SurvLoader().df_ds
    for name in listed["ds"][listed["n_fac"] + listed["n_num"] <= 30]:
        data = SurvLoader().load_dataset(name)["df"]
        terms = [
            column
            for column in data.filter(regex="^(num|fac)_")
            if data[column].isna().mean() < 0.1
            and (column.startswith("num_") or data[column].nunique() <= 10)
        ]
        outcome = "Surv(time, time2, event > 0)" if "time2" in data else "Surv(time, event > 0)"
        used, res = [], None
        for term in sorted(terms, reverse=True):
            with suppress(ValueError):
                res = smf.linying(f"{outcome} ~ {' + '.join([*used, f'`{term}`'])}", data).fit()
                used.append(f"`{term}`")
        if res is not None:
            yield name, res


def studies():
    tables = pd.concat({name: res.check().table for name, res in clinical_fits()})
    heading("Check", "Studies that fail it", "Terms that fail it")
    for check, table in tables.groupby("check", sort=False):
        by_study = table["failed"].groupby(level=0).any()
        terms = f"{table['failed'].sum()} of {len(table)}" if len(table) > len(by_study) else ""
        row(check, f"{by_study.sum()} of {len(by_study)}", terms)


def with_gaps(design, rng, p=200):
    """Null features that go with age, and are missing for rows with a better or worse outcome."""
    if design.startswith("rott2"):
        y, Z = real("rott2", "num_age", "num_nodes")
        age, sides, lacks = Z[:, 0], {}, expit(Z[:, 0] + Z[:, 1].clip(-3, 3) - 1.5)
    else:
        y, X, sides = {"late": gompertz, "families": families}[design.split()[0]](rng)
        age, lacks = X[:, 1], expit(X[:, 1] - y.status - 1)
    X = np.exp(0.4 * age[:, None] + 0.5 * rng.normal(size=(len(age), p)))
    whole_rows = rng.random((len(age), 1 if "panel" in design else p))
    return y, np.where(whole_rows < lacks[:, None], np.nan, X), age[:, None], sides


GAPS = [
    "rott2's outcome; the sick lack the panel",
    "rott2's outcome; the sick lack single values",
    "late entry and strata; survivors lack the panel",
    "families; survivors lack single values",
]


def judge_gaps(design, run):
    rng = generator(design, run)
    y, X, age, sides = with_gaps(design.replace(";", ""), rng)
    filled, options = np.where(np.isnan(X), np.nanmean(X, axis=0), X), sides | {"n_jobs": 1}
    by_hand = fast_sis(y, filled, adjust=age, **options)
    options["impute"] = "mean"
    sis, isis = fast_sis(y, X, adjust=age, **options), fast_isis(y, X, keep=age, **options)
    split = multi_split(y, X, keep=age, n_splits=2, method="sis", k=5, rng=rng, **options)
    levels = [np.mean(res.pvalues < 0.01) for res in (by_hand, sis)]
    return *levels, len(isis.selected) > 0, len(split.selected) > 0


def gaps(runs=80):
    heading(
        "Design", "Filled by hand", 'impute="mean"', "fast_isis selects", "multi_split confirms"
    )
    for design in GAPS:
        row(design, *map(share, in_parallel(partial(judge_gaps, design), runs)))


FOLLOW_UP = ["three waves, sampling weights", "two cohorts, families"]


def follow_up_level(design, rng, n=900):
    """The share of p-values below 0.01, for variants that are commoner where follow-up is long."""
    groups, z = np.arange(n) // 3, rng.normal(size=n)
    if "families" in design:
        years, sides = np.where(groups % 4 == 0, 15, 3), {"groups": groups}
    else:
        years, sides = np.array([2, 4, 12])[groups % 3], {"weights": rng.uniform(1, 2, n)}
    y = censored(15 * rng.weibull(1.2, n) / np.exp(0.5 * z), years * rng.uniform(0.7, 1, n))
    X = rng.binomial(2, 0.008 * years[:, None], (n, 1000))
    return np.mean(fast_sis(y, X, adjust=z[:, None], n_jobs=1, **sides).pvalues < 0.01)


def judge_follow_up(design, run):
    return [follow_up_level(design, generator(design, run))]


def follow_up(runs=60):
    heading("Design", "% below 0.01")
    for design in FOLLOW_UP:
        row(design, share(in_parallel(partial(judge_follow_up, design), runs)[0]))


def judge_ties(cov_type, run):
    rng = generator("ties", cov_type, run)
    x = rng.uniform(size=1000)
    year = np.ceil(rng.exponential(1 / (0.15 + 0.3 * x)))
    res = LinYingHazards(censored(year, rng.integers(2, 7, 1000)), x).fit(cov_type)
    lower, upper = res.get_prediction([0.2, 0.7], "survival", [1, 3]).conf_int().reshape(-1, 2).T
    truth = np.exp(-np.outer([0.21, 0.36], [1, 3])).ravel()
    return [np.mean((lower < truth) & (truth < upper))]


def ties(runs=1000):
    """Real deaths in whole years. Nobody is censored by these times, so survival is a share."""
    heading("Study", "Year", "Survive", "exp(-cumhaz)", "Fit", "Signature")
    for name, covariates, year in (
        ("TRACE", ("num_age", "num_wmi"), 1.0),
        ("whas500", ("num_age", "num_hr"), 365.25),
        ("veteran", ("num_karno", "num_age"), 91.0),
    ):
        y, Z = real(name, *covariates)
        rows = (y.status == 1) | (y.time > 2 * year)
        y, Z = Surv(np.ceil(y.time / year + 1e-9), y.status)[rows], Z[rows]
        fit, signature = LinYingHazards(y, Z).fit(), fast_signature(y, Z, rng=0)
        for time in (1, 2):
            curves = [np.exp(-fit.predict(Z, "cumhaz", [time]))]
            curves += [res.predict(Z, "survival", [time]) for res in (fit, signature)]
            means = [np.mean(y.time > time), *(curve.mean().item() for curve in curves)]
            row(name, str(time), *(f"{mean:.3f}" for mean in means))
    for cov_type in ("nonrobust", "robust"):
        print(f"Coverage, {cov_type}: {share(in_parallel(partial(judge_ties, cov_type), runs)[0])}")


def speed():
    heading("Rows x features", "Hazard", "fit", "check", "Ratio")
    for n, bends in ((100_000, False), (100_000, True), (1_000_000, False)):
        rng = generator("speed", n)
        X = rng.normal(size=(n, 50))
        hazard = np.exp(0.5 * X[:, 0] + 0.2 * X[:, 1] ** 2) if bends else 1 + 0.1 * X[:, 0]
        model = LinYingHazards(censored(rng.exponential(1 / hazard), rng.uniform(0, 2, n)), X)
        fit, both = medians(model.fit, lambda model=model: model.fit().check())
        kind = "proportional, with a bend" if bends else "additive"
        row(f"{n:,} x 50", kind, show(fit), show(both - fit), f"{both / fit - 1:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    parts = fits, bands, studies, gaps, follow_up, ties, speed
    for part in sys.argv[1:] or [part.__name__ for part in parts]:
        globals()[part]()

"""Studies in which no feature matters, though features may go with covariates and clusters."""

from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
from scipy import special, stats
from SurvSet.data import SurvLoader

from statsmodels_fast import Surv


@dataclass
class Study:
    """An outcome with its covariates and options. The features go with z, and share `noise`."""

    outcome: Surv
    z: np.ndarray
    adjust: np.ndarray | None = None
    options: dict = field(default_factory=dict)
    sharing: float = 0.0  # the correlation of a feature within a group

    def noise(self, rng, p):
        own = rng.standard_normal((len(self.z), p))
        if not self.sharing:
            return own
        groups = self.options["groups"]
        shared = rng.standard_normal((groups.max() + 1, p))[groups]
        return np.sqrt(self.sharing) * shared + np.sqrt(1 - self.sharing) * own


def carriers(z, noise):
    """About 1% of the rows, and nine times as many at high z as at low z."""
    return (noise > -special.ndtri(0.002 + 0.016 * special.ndtr(z))[:, None]).astype(np.int8)


FEATURES = {
    "independent": lambda z, noise: noise,
    "correlated": lambda z, noise: 0.8 * z[:, None] + 0.6 * noise,
    "log-normal": lambda z, noise: np.exp(0.8 * z[:, None] + 0.6 * noise),
    "rare": carriers,
}
EFFECTS = {
    "additive": lambda z, rng: rng.exponential(1 / (0.1 + 2 * special.ndtr(z) ** 2)),
    "proportional": lambda z, rng: rng.exponential(np.exp(-z)),
    "accelerated": lambda z, rng: np.exp(-z + 0.8 * rng.standard_normal(len(z))),
    "U-shaped": lambda z, rng: rng.exponential(1 / (0.3 + z**2)),
}


def censored(death, dropout):
    return Surv(np.minimum(death, dropout), death <= dropout)


def one_covariate(rng, effect="proportional", n=1000, until=3.0, fixed=False):
    z = rng.standard_normal(n)
    dropout = until if fixed else rng.uniform(0, until, n)
    return Study(censored(EFFECTS[effect](z, rng), dropout), z, z[:, None])


def unadjusted(rng, until):
    return Study(censored(rng.exponential(size=1000), rng.uniform(0, until, 1000)), np.zeros(1000))


def several_covariates(rng, effect, n=1000, k=3):
    """The outcome and the features both follow the covariates' sum."""
    covariates = rng.standard_normal((n, k))
    z = covariates.sum(axis=1) / np.sqrt(k)
    return Study(censored(EFFECTS[effect](z, rng), rng.uniform(0, 3, n)), z, covariates)


def mixed_covariates(rng):
    """Correlated binary, skewed and normal covariates. Times are longest where z is middling."""
    latent = rng.standard_normal((1000, 9)) + 0.6 * rng.standard_normal((1000, 1))
    covariates = np.c_[latent[:, :3] > 0.3, np.exp(0.5 * latent[:, 3:6]), latent[:, 6:]]
    z = stats.zscore(covariates @ rng.uniform(-1, 1, 9))
    death = np.exp(1 - np.abs(z) + 0.8 * rng.standard_normal(1000))
    return Study(censored(death, rng.uniform(0, 6, 1000)), z, covariates)


def many_covariates(rng):
    study = one_covariate(rng, n=300)
    study.adjust = np.c_[study.z, rng.standard_normal((300, 99))]
    return study


def few_events(rng, events):
    covariates = rng.standard_normal((200, 2))
    outcome = Surv(rng.exponential(size=200), np.arange(200) < events)
    return Study(outcome, covariates[:, 0], covariates)


def families(rng, sizes, sharing, adjusted=True):
    groups = np.repeat(np.arange(len(sizes)), sizes)
    n, frailty = len(groups), rng.gamma(1.0, size=len(sizes))[groups]
    z = rng.standard_normal(n) * adjusted
    outcome = censored(rng.exponential(np.exp(-z) / frailty), rng.uniform(0, 3, n))
    return Study(outcome, z, z[:, None] if adjusted else None, {"groups": groups}, sharing)


def sampling_weights(rng, informative):
    """If they are informative, the rows of weight 5 have higher and more varied features."""
    study, heavy = one_covariate(rng), rng.random(1000) < 0.5
    study.options["weights"] = np.where(heavy, 5.0, 1.0) / np.where(heavy, 5.0, 1.0).mean()
    study.z = 0.6 * study.z + heavy if informative else study.z
    return study


def case_cohort(rng):
    """All cases of a cohort of 5,000, and a tenth of the others."""
    cohort = one_covariate(rng, n=5000, until=0.08)
    case = cohort.outcome.status == 1
    rows = case | (rng.random(5000) < 0.1)
    options = {"weights": np.where(case, 1.0, 10.0)[rows], "cov_type": "robust"}
    return Study(cohort.outcome[rows], cohort.z[rows], cohort.adjust[rows], options)


def recurrent(rng):
    """400 subjects with gamma frailty, and a row for each event and for the time after the last."""
    z, ends = rng.standard_normal(400), rng.uniform(0.5, 2, 400)
    counts = rng.poisson(np.exp(0.5 * z) * rng.gamma(1.0, size=400) * ends)
    times = [np.r_[0, np.sort(rng.uniform(0, e, c)), e] for e, c in zip(ends, counts, strict=True)]
    start, stop = (np.concatenate([t[part] for t in times]) for part in (np.s_[:-1], np.s_[1:]))
    groups = np.repeat(np.arange(400), counts + 1)
    outcome = Surv(start, stop, stop < ends[groups])
    return Study(outcome, z[groups], z[groups, None], {"groups": groups}, sharing=1.0)


def whole_years(rng, adjusted):
    study = one_covariate(rng, until=6) if adjusted else unadjusted(rng, 6)
    study.outcome = Surv(np.ceil(study.outcome.time), study.outcome.status)
    return study


def late_entry(rng):
    """Age is the time scale, and there are five strata."""
    z, entry = rng.standard_normal(1000), rng.uniform(0, 2, 1000)
    death = np.sqrt(entry**2 + rng.exponential(np.exp(-z)))
    end = entry + rng.uniform(0.05, 1, 1000)
    outcome = Surv(entry, np.minimum(death, end), death <= end)
    return Study(outcome, z, z[:, None], {"strata": rng.integers(5, size=1000)})


def matched_pairs(rng, cov_type):
    study, pairs = one_covariate(rng), np.arange(1000) // 2
    study.options = {"strata": pairs, "groups": pairs, "cov_type": cov_type}
    return study


def uneven_follow_up(rng):
    """The features go with the length of follow-up, which is not a covariate."""
    covariate, z = rng.standard_normal((2, 1000))
    outcome = censored(rng.exponential(np.exp(-covariate)), 0.3 * np.exp(z))
    return Study(outcome, z, covariate[:, None])


@cache
def _survset(name):
    return SurvLoader().load_dataset(name)["df"].dropna(subset=["time", "event"])


def real(rng, name, driver, others=()):
    """A real outcome with real covariates, of which the features follow one."""
    data = _survset(name).dropna(subset=[driver, *others])
    columns = [
        data[c] if c.startswith("num") else data[c].factorize()[0] for c in (driver, *others)
    ]
    covariates = np.column_stack(columns).astype(float)
    z = (covariates[:, 0] - covariates[:, 0].mean()) / covariates[:, 0].std()
    return Study(Surv(data["time"].to_numpy(), data["event"].to_numpy()), z, covariates)


GBSG2 = ("num_tsize", "num_pnodes", "num_progrec", "fac_horTh", "fac_menostat")
ALL, SOME = tuple(FEATURES), ("independent", "log-normal", "rare")
# Each design, and the kinds of feature that it is tried with.
DESIGNS = {
    **{effect: (partial(one_covariate, effect=effect), ALL) for effect in EFFECTS},
    "500 rows, uncensored": (partial(one_covariate, n=500, until=np.inf, fixed=True), SOME),
    "500 rows, censored at 3": (partial(one_covariate, n=500, fixed=True), SOME),
    "accelerated, 10% events": (partial(one_covariate, effect="accelerated", until=0.35), SOME),
    "no covariates, 15% events": (partial(unadjusted, until=0.335), SOME),
    "no covariates, 90% events": (partial(unadjusted, until=10), SOME),
    "three covariates, accelerated": (partial(several_covariates, effect="accelerated"), SOME),
    "three covariates, U-shaped": (partial(several_covariates, effect="U-shaped"), SOME),
    "eight covariates, U-shaped": (partial(several_covariates, effect="U-shaped", k=8), SOME),
    "nine mixed covariates, V-shaped": (mixed_covariates, SOME),
    "100 covariates in 300 rows": (many_covariates, SOME),
    "150 families of four": (partial(families, sizes=[4] * 150, sharing=1.0, adjusted=False), SOME),
    "families of one to six": (partial(families, sizes=[1, 2, 3, 6] * 80, sharing=0.5), SOME),
    "30 centres": (partial(families, sizes=[10, 20, 70] * 10, sharing=0.2), SOME),
    "recurrent events": (recurrent, SOME),
    "weights of 1 and 5": (partial(sampling_weights, informative=False), SOME),
    "weights that go with the features": (partial(sampling_weights, informative=True), SOME[1:]),
    "case-cohort": (case_cohort, SOME),
    "whole years": (partial(whole_years, adjusted=True), SOME),
    "whole years, no covariates": (partial(whole_years, adjusted=False), SOME),
    "late entry and strata": (late_entry, SOME),
    "matched pairs": (partial(matched_pairs, cov_type="nonrobust"), SOME[:2]),
    "matched pairs, as clusters": (partial(matched_pairs, cov_type="cluster"), SOME[:2]),
    "follow-up that goes with the features": (uneven_follow_up, ALL[3:]),
    "flchain, age": (partial(real, name="flchain", driver="num_age"), SOME),
    "GBSG2, six covariates": (partial(real, name="GBSG2", driver="num_age", others=GBSG2), SOME),
    "veteran, three covariates": (
        partial(real, name="veteran", driver="num_karno", others=("num_age", "fac_trt")),
        SOME,
    ),
    "one event, two covariates": (partial(few_events, events=1), SOME),
    "eight events, two covariates": (partial(few_events, events=8), SOME),
    "twelve events, two covariates": (partial(few_events, events=12), SOME),
    "eight centres": (partial(families, sizes=[50] * 8, sharing=0.5), SOME),
}


def treated(rng, make, share=0.5):
    """Time passes twice as fast with treatment. Without z, features have main effects too."""
    study = make(rng)
    groups = study.options.get("groups") if study.sharing == 1 else None
    units = np.arange(len(study.z)) if groups is None else groups
    treatment = (rng.random(units.max() + 1) < share)[units]
    pace, outcome = 1 + treatment, study.outcome
    times = [outcome.time] if outcome.entry is None else [outcome.entry, outcome.time]
    study.outcome = Surv(*(time / pace for time in times), outcome.status)
    study.options["interact"], study.adjust = treatment, None
    return study


def both_effects(rng, scale, n=1000, until=3.0, confounded=False, rounded=False):
    """A covariate, a treatment and z act on one scale. Treatment may go with the other two."""
    z, covariate = rng.standard_normal((2, n))
    treatment = rng.random(n) < special.expit(confounded * (covariate + z / 2))
    if scale == "additive":
        death = rng.exponential(1 / (0.1 + special.ndtr(z) + special.ndtr(covariate) + treatment))
    else:
        death = EFFECTS[scale](0.6 * z + 0.5 * covariate + 0.7 * treatment, rng)
    outcome = censored(death, rng.uniform(0, until, n))
    outcome = Surv(np.ceil(2 * outcome.time), outcome.status) if rounded else outcome
    return Study(outcome, z, covariate[:, None], {"interact": treatment})


WITH_MAIN_EFFECTS = ("correlated", "log-normal", "rare")
# Designs in which the treatment and the features both matter, but do not interact.
INTERACTION_DESIGNS = {
    **{
        f"{scale} main effects": (partial(both_effects, scale=scale), ALL)
        for scale in ("additive", "proportional", "accelerated")
    },
    "10% events": (partial(both_effects, scale="proportional", n=3000, until=0.12), ALL),
    "confounded treatment": (partial(both_effects, scale="proportional", confounded=True), ALL),
    "half years": (partial(both_effects, scale="proportional", rounded=True), ALL),
    "a fifth treated": (partial(treated, make=one_covariate, share=0.2), ALL),
    **{
        f"{name}, treated": (partial(treated, make=DESIGNS[name][0]), WITH_MAIN_EFFECTS)
        for name in (
            "U-shaped",
            "families of one to six",
            "recurrent events",
            "case-cohort",
            "late entry and strata",
            "GBSG2, six covariates",
        )
    },
}

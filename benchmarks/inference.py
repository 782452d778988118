"""Coverage and error rates with many features: python -m benchmarks.inference [part ...]

The parts are `debiased`, `splits` and `intervals`.
"""

import sys
import zlib
from functools import cache, partial

import numpy as np
from scipy import signal, special

from statsmodels_fast import LinYingHazards, Surv, multi_split, simulate

from .real_studies import load
from .timing import heading, in_parallel, row

SEED = 2026
TRUE, NULL = [0, 2, 40, 60], [1, 3, 41, 500]  # The first three null ones are neighbours.
EFFECTS, TREATMENT = np.array([0.3, -0.3, 0.2, 0.15]), 0.4


def generator(*words):
    return np.random.default_rng([SEED, zlib.crc32(repr(words).encode())])


@cache
def lymphoma():
    y, genes = load("DLBCL")
    return y, (genes - genes.mean(axis=0)) / genes.std(axis=0)


def features(design, p, rng, rows=400):
    if design == "DLBCL genes":
        return lymphoma()[1][:, rng.permutation(7399)[:p]]
    noise = rng.standard_normal((rows, p), np.float32)
    if design == "autoregressive":
        return signal.lfilter([0.8], [1, -0.6], noise)
    if design == "blocks":
        return np.sqrt(0.5) * (noise + rng.standard_normal((rows, p // 20)).repeat(20, axis=1))
    return noise


def additive(design, p, rng, rows=400):
    """An outcome, and the features followed by a treatment that depends on three of them."""
    X = features(design, p, rng, rows)
    odds, excess = X[:, [0, 40, 80]] @ [0.8, 0.8, 0.5], X[:, TRUE] @ EFFECTS
    if design == "dense confounding":
        shared = X[:, 100:300].sum(axis=1) / np.sqrt(200)
        odds, excess = odds + 1.5 * shared, excess + 0.3 * shared
    treated = rng.uniform(size=len(X)) < special.expit(odds)
    hazard = np.maximum(1.3 + excess + TREATMENT * treated, 0.02)
    death, dropout = rng.exponential(1 / hazard), rng.uniform(0, 3, len(X))
    return Surv(np.minimum(death, dropout), death <= dropout), np.c_[X, treated]


def judge_debiased(design, p, run):
    """For three features: whether the interval covers, its width, and whether it is doubted."""
    y, X = additive(design, p, generator(design, p, run))
    model, j, found = LinYingHazards(y, X), run % 4, []
    for feature, truth in ((NULL[j], 0), (TRUE[j], EFFECTS[j]), (p, TREATMENT)):
        res = model.fit_debiased([feature], n_jobs=1)
        ((lower, upper),) = res.conf_int().to_numpy()
        columns = list(dict.fromkeys([feature, *TRUE, p]))
        oracle = np.diff(LinYingHazards(y, X[:, columns]).fit().conf_int()[0])
        found += [lower <= truth <= upper, (upper - lower) / oracle.item(), bool(res._doubtful)]
    return found


def judge_hub(run):
    """A null gene of DLBCL, whose 100 closest neighbours each matter a little."""
    rng, X = generator("hub", run), lymphoma()[1]
    correlations = X.T @ X[:, (gene := rng.integers(X.shape[1]))]
    closest = np.argsort(-np.abs(correlations))[1:101]
    index = X[:, closest] @ np.sign(correlations[closest])
    death = rng.exponential(1 / np.maximum(1.3 + 0.5 * index / index.std(), 0.02))
    y = Surv(np.minimum(death, dropout := rng.uniform(0, 3, len(X))), death <= dropout)
    res = LinYingHazards(y, X).fit_debiased([gene], n_jobs=1)
    return res.pvalues.item() >= 0.05, bool(res._doubtful)


def debiased(runs=400):
    """Each study names three features, one at a time. Widths are relative to the true model's."""
    heading("Features", "Null", "True", "Treatment", "Width", "Doubted")
    for design, p in [
        ("independent", 1000),
        ("independent", 10_000),
        ("autoregressive", 1000),
        ("blocks", 1000),
        ("DLBCL genes", 7399),
        ("dense confounding", 1000),
    ]:
        found = in_parallel(partial(judge_debiased, design, p), runs).mean(axis=1)
        covered, wider, doubted = found.reshape(3, 3).T
        shares, widths = [f"{x:.3f}" for x in covered], ", ".join(f"{x:.2f}" for x in wider)
        row(f"{design}, {p:,}", *shares, widths, f"{doubted.mean():.3f}")
    covered, doubted = in_parallel(judge_hub, runs).mean(axis=1)
    row("DLBCL genes, 100 weak neighbours", f"{covered:.3f}", "", "", "", f"{doubted:.3f}")


def table_3(case, link, rng):
    study = simulate.isis_design(case, link=link, rng=rng)
    return study.endog, study.exog, study.true_features, {}


def skewed(rng):
    """Correlated log-normal features, log-normal times, and ties."""
    X = np.exp(0.7 * signal.lfilter([0.8], [1, -0.6], rng.standard_normal((300, 500))))
    death = np.ceil(4 * np.exp(1 - X[:, [0, 40, 80]] @ [0.7, 0.6, -0.6] + rng.standard_normal(300)))
    dropout = np.ceil(rng.uniform(0, 30, 300))
    return Surv(np.minimum(death, dropout), death <= dropout), X, [0, 40, 80], {}


def families(rng):
    """Three relatives share features, and a frailty."""
    groups, own, shared = np.arange(360) // 3, *rng.standard_normal((2, 360, 501))
    X = np.sqrt(0.3) * own + np.sqrt(0.7) * shared[groups]
    y = simulate.outcome(1.2 * X[:, :3].sum(axis=1) + shared[groups, 500], rng=rng)
    return y, X[:, :500], [0, 1, 2], {"groups": groups}


def real_genes(rng):
    X = features("DLBCL genes", 1000, rng)
    return simulate.outcome(X[:, :3] @ [1.2, -1.2, 1.2], rng=rng), X, [0, 1, 2], {}


def real_outcome(rng):
    return rng.permutation(lymphoma()[0]), features("DLBCL genes", 1000, rng), [], {}


def noise(rng):
    return simulate.outcome(np.zeros(300), rng=rng), rng.standard_normal((300, 500)), [], {}


SPLIT_DESIGNS = {
    **{
        f"Table 3, case {case}": [partial(table_3, case, link) for link in ("logit", "cox", "log")]
        for case in "abcd"
    },
    "noise": [noise],
    "DLBCL's genes, and its outcome shuffled": [real_outcome],
    "DLBCL's genes, three of which matter": [real_genes],
    "skewed and correlated, log-normal times, ties": [skewed],
    "families with a frailty": [families],
}


def splits(runs=120):
    """The family-wise error, and the mean number of true features that are confirmed."""
    heading("Design", "Family-wise error", "True features confirmed")
    for name, designs in SPLIT_DESIGNS.items():
        rng, found = generator(name), []
        for run in range(runs):
            y, X, true, options = designs[run % len(designs)](rng)
            is_true = np.isin(multi_split(y, X, n_jobs=1, rng=rng, **options).selected_idx, true)
            found.append((not is_true.all(), is_true.sum()))
        error, confirmed = np.mean(found, axis=0)
        row(name, f"{error:.3f}", f"{confirmed:.2f} of {len(true)}" if len(true) else "")


def intervals(runs=120):
    """In an additive model: how often all intervals hold at once, and how many are finite."""
    heading("Design", "All intervals cover", "Finite intervals")
    rng, found = generator("intervals"), []
    for _ in range(runs):
        y, X = additive("autoregressive", 1000, rng, rows=1000)
        truth = np.r_[np.zeros(1000), TREATMENT]
        truth[TRUE] = EFFECTS
        lower, upper = multi_split(y, X, n_jobs=1, rng=rng).conf_int().to_numpy().T
        found.append((((lower <= truth) & (truth <= upper)).all(), np.isfinite(lower).sum()))
    row("autoregressive, 1,000 x 1,000", *(f"{x:.3g}" for x in np.mean(found, axis=0)))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["debiased", "splits", "intervals"]:
        {"debiased": debiased, "splits": splits, "intervals": intervals}[part]()

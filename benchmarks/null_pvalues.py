"""P-values of features that do not matter, and the power to find those that do.

python -m benchmarks.null_pvalues [name of a part] [words that a design's name contains]
"""

import sys
import warnings
import zlib
from multiprocessing import Pool

import numpy as np
from scipy import stats

from statsmodels_fast import DataWarning, fast_isis, fast_sis
from statsmodels_fast.survival.cox import fit_cox
from statsmodels_fast.survival.martingales import apply_h, null_residuals
from statsmodels_fast.survival.risksets import RiskSets

from .null_designs import DESIGNS, EFFECTS, FEATURES, INTERACTION_DESIGNS, Study, censored
from .timing import heading, row

STUDIES, P = 200, 1000
LEVELS = np.array([1e-2, 1e-4])
SEED = 2020
# The tests draw the first studies of a design, so levels are reported on later ones.
FIRST_REPORTED = 10_000


def generator(*keys):
    return np.random.default_rng([SEED, *(zlib.crc32(str(key).encode()) for key in keys)])


def draw(design, kind, run, p=P):
    rng, (make, _) = generator(design, kind, run), DESIGNS[design]
    study = make(rng)
    return study, FEATURES[kind](study.z, study.noise(rng, p))


def cox_pvalues(study, X):
    """Cox's score test as usual: linear covariates, independent rows, and weights as counts."""
    outcome, (weights, strata) = study.outcome, map(study.options.get, ("weights", "strata"))
    weights = None if weights is None else weights / weights.mean()
    risk = RiskSets(outcome.time, outcome.status == 1, outcome.entry, weights, strata)
    X = risk.centre(X.astype(float))
    if study.adjust is not None:
        Z = risk.centre(study.adjust)
        fit = fit_cox(risk, Z)
        risk = risk.tilted(np.exp(Z @ fit.coefs))
        X -= Z @ np.linalg.pinv(fit.information) @ (apply_h(risk, Z, risk.hazard).T @ X)
    variance = np.einsum("ij,ij->j", X, apply_h(risk, X, risk.hazard))
    return stats.chi2.sf((null_residuals(risk) @ X) ** 2 / np.maximum(variance, 1e-12), 1)


def below(pvalues):
    return np.mean(np.asarray(pvalues)[:, None] < LEVELS, axis=0)


def null_study(design, kind, run):
    study, X = draw(design, kind, run)
    data, options = (study.outcome, X), study.options | {"n_jobs": 1}
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        by_fdr = fast_sis(*data, adjust=study.adjust, fdr=0.05, **options)
        rule = {"fwer": 0.05, "n_permutations": 199, "rng": run}
        by_fwer = fast_sis(*data, adjust=study.adjust, **rule, **options)
        isis = fast_isis(*data, keep=study.adjust, **options)
    warned = any("too small" in str(warning.message) for warning in caught)
    nothing = [len(sis.selected) == 0 for sis in (by_fdr, by_fwer)]
    cox = below(cox_pvalues(study, X))
    return [*below(by_fdr.pvalues), *cox, *nothing, len(isis.selected), warned]


def levels(pool, words):
    names = ["p < 0.01", "p < 1e-4", "Cox < 0.01", "Cox < 1e-4", "`fdr`: none", "`fwer`: none"]
    heading("Design", "Features", *names, "ISIS size")
    for design, (_, kinds) in DESIGNS.items():
        for kind in kinds if all(word in design for word in words) else ():
            jobs = [(design, kind, FIRST_REPORTED + run) for run in range(STUDIES)]
            runs = pool.starmap(null_study, jobs)
            ours, far, cox, cox_far, fdr, fwer, size, warned = np.mean(runs, axis=0)
            shares = f"{ours:.2%}", f"{far:.1e}", f"{cox:.2%}", f"{cox_far:.1e}"
            label = design + (" (warns)" if warned > 0.5 else "")
            row(label, kind, *shares, f"{fdr:.1%}", f"{fwer:.1%}", f"{size:.2f}")


def signal_study(n, k, until, kind, run, n_null=4 * P):
    """Features that go with a hidden factor, half of them each way; then features that do not."""
    rng = generator(n, k, until, kind, run)
    covariates, hidden = rng.standard_normal((n, k)), rng.standard_normal(n)
    z, effect = covariates.sum(axis=1) / np.sqrt(max(k, 1)), 5 / np.sqrt(n * min(until, 0.6))
    outcome = censored(EFFECTS["proportional"](z + effect * hidden, rng), rng.uniform(0, until, n))
    study = Study(outcome, z, covariates if k else None)
    share = np.repeat([0.7, -0.7, 0], [100, 100, n_null])
    noise = share * hidden[:, None] + np.sqrt(1 - share**2) * study.noise(rng, len(share))
    X = (noise > 0.5) + (noise > 1.7) * 1.0 if kind == "genotypes" else FEATURES[kind](z, noise)
    ours, cox = fast_sis(outcome, X, adjust=study.adjust, n_jobs=1).pvalues, cox_pvalues(study, X)
    return below(ours[share != 0]), below(cox[share != 0]), below(cox[share == 0])


def power(pool, words):
    names = [
        f"{name} at {level:g}" for level in LEVELS for name in ("Power", "Of Cox's", "Its size")
    ]
    heading("Rows, covariates, follow-up", "Features", *names)
    for shape in (
        (1000, 1, 3),
        (1000, 1, 0.3),
        (1000, 5, 3),
        (300, 0, 3),
        (300, 1, 3),
        (300, 5, 3),
    ):
        for kind in ("independent", "correlated", "genotypes")[:: 1 if shape[1] else 2]:
            runs = pool.starmap(signal_study, [(*shape, kind, run) for run in range(STUDIES // 2)])
            cells = [
                cell
                for ours, cox, size in np.mean(runs, axis=0).T
                for cell in (f"{ours:.2f}", f"{ours / cox:.0%}", f"{size:.1e}")
            ]
            row(f"{shape[0]:,}, {shape[1]}, {shape[2]:g}", kind, *cells)


def interaction_study(design, run, each=25):
    """Features that go with z are alike, so this takes few from each of many studies."""
    rng, (make, kinds) = generator(design, run), INTERACTION_DESIGNS[design]
    study = make(rng)
    X = np.hstack([FEATURES[kind](study.z, study.noise(rng, each)) for kind in kinds])
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        sis = fast_sis(study.outcome, X, adjust=study.adjust, n_jobs=1, **study.options)
    return [below(pvalues) for pvalues in sis.pvalues.to_numpy().reshape(-1, each)]


def interaction_power(main, run):
    """Whether a true interaction has p < 0.01: in our test, and in Cox's Wald test."""
    rng = generator("interaction", main, run)
    (x, covariate), arm = rng.standard_normal((2, 1000)), rng.integers(2, size=1000) - 0.5
    linear = 0.25 * x * arm + 0.5 * covariate + main[0] * x + main[1] * arm
    outcome = censored(EFFECTS["proportional"](linear, rng), rng.uniform(0, 3, 1000))
    ours = fast_sis(outcome, x, adjust=covariate[:, None], interact=arm, n_jobs=1).pvalues[0]
    risk = RiskSets(outcome.time, outcome.status == 1)
    fit = fit_cox(risk, risk.centre(np.c_[x * arm, x, arm, covariate]))
    chi2 = fit.coefs[0] ** 2 / np.linalg.inv(fit.information)[0, 0]
    return ours < 0.01, stats.chi2.sf(chi2, 1) < 0.01


def interactions(pool, words):
    heading("Design", *(f"% below 0.01: {kind}" for kind in FEATURES), "Per 10,000 below 1e-4")
    for design, (_, kinds) in INTERACTION_DESIGNS.items():
        if all(word in design for word in words):
            runs = pool.starmap(interaction_study, [(design, run) for run in range(2 * STUDIES)])
            near, far = np.mean(runs, axis=0).T
            shares = dict(zip(kinds, near, strict=True))
            cells = [f"{100 * shares[kind]:.2f}" if kind in shares else "" for kind in FEATURES]
            row(design, *cells, f"{1e4 * far.mean():.1f}")
    heading("Log hazard ratios of the feature and the treatment", "Power", "Cox's")
    for main in ((0, 0), (0, 0.5), (0.3, 0.5), (0.3, -0.5)):
        runs = pool.starmap(interaction_power, [(main, run) for run in range(2 * STUDIES)])
        row(f"{main[0]:g}, {main[1]:g}", *(f"{share:.2f}" for share in np.mean(runs, axis=0)))


if __name__ == "__main__":
    name, *words = sys.argv[1:] or [None]
    with Pool() as processes:
        for part in (levels, power, interactions):
            if name in (None, part.__name__):
                part(processes, words)

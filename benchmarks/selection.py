"""What the default iterated screen selects, and what noise gives: python -m benchmarks.selection

The default was designed on Table 3's designs, with other seeds. It was not tuned on the others.
"""

import sys
import zlib
from multiprocessing import Pool

import numpy as np
from scipy import signal

from statsmodels_fast import PBIC, SCAD, cross_validate, fast_isis, fast_sis, simulate

from .timing import heading, row

RUNS = 100
COEFS = np.array([-0.96, 0.90, 1.20, 0.96, -0.85, 1.08])
TABLE_3 = [f"{link} {case}" for link in ("logit", "cox", "log") for case in "abcd"]


def custom(rng, features, true, censoring_rate=None):
    coefs = np.zeros(features.shape[1])
    coefs[true] = COEFS[: len(true)]
    outcome = simulate.outcome(features @ coefs, link="log", censoring_rate=censoring_rate, rng=rng)
    return simulate.Simulated(outcome, features, coefs)


def autoregressive(rng):
    noise = rng.standard_normal((300, 550))
    return custom(rng, signal.lfilter([0.6], [1, -0.8], noise)[:, 50:], [0, 3, 50, 100, 102, 300])


def blocks(rng):
    shared = rng.standard_normal((300, 25)).repeat(20, axis=1)
    features = np.sqrt(0.7) * shared + np.sqrt(0.3) * rng.standard_normal((300, 500))
    return custom(rng, features, [0, 1, 20, 21, 40, 60])


HELD_OUT = {
    "autoregressive, 0.8": autoregressive,
    "blocks of 20, correlation 0.7": blocks,
    "p = 20,000, case a": lambda rng: simulate.isis_design("a", p=20_000, link="log", rng=rng),
    "p = 20,000, case d": lambda rng: simulate.isis_design("d", p=20_000, link="log", rng=rng),
    "n = 150, case a": lambda rng: simulate.isis_design("a", n=150, link="log", rng=rng),
    "n = 150, case d": lambda rng: simulate.isis_design("d", n=150, link="log", rng=rng),
    "70% censored": lambda rng: custom(rng, rng.standard_normal((300, 500)), range(6), 1.7),
    "no signal": lambda rng: custom(rng, rng.standard_normal((300, 500)), []),
}


def draw(design, run):
    rng = np.random.default_rng([2011, zlib.crc32(design.encode()), run])
    if design in HELD_OUT:
        return HELD_OUT[design](rng)
    link, case = design.split()
    return simulate.isis_design(case, link=link, rng=rng)


def counts(design, run):
    """True and false features under the default, and then under ahaz's rule."""
    study, out = draw(design, run), []
    for options in ({}, {"statistic": "z", "penalty": SCAD(), "tune": PBIC()}):
        chosen = fast_isis(study.endog, study.exog, k=17, n_jobs=1, **options).selected_idx
        true = np.isin(chosen, study.true_features).sum()
        out += [true, len(chosen) - true]
    return out


def on_noise(run):
    study = draw("no signal", run)
    selections = [
        fast_sis(study.endog, study.exog, rng=run, n_jobs=1, **{rule: 0.05})
        for rule in ("fdr", "fwer")
    ]
    return [len(sis.selected) == 0 for sis in selections]


def noise_concordance(method, run):
    study = draw("no signal", run)
    options = {"method": method, "k": 10, "folds": 5, "rng": run, "n_jobs": 1}
    return cross_validate(study.endog, study.exog, **options).concordance


def means(values, digits=2):
    values = np.reshape(values, (len(values), -1))
    errors = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    return [
        f"{m:.{digits}f} ± {e:.{digits}f}" for m, e in zip(values.mean(axis=0), errors, strict=True)
    ]


def iterated(pool):
    heading("Design", "Default: true", "Default: false", "ahaz's rule: true", "ahaz's rule: false")
    cells = [pool.starmap(counts, [(design, run) for run in range(RUNS)]) for design in TABLE_3]
    for place, case in enumerate("abcd"):
        row(f"Table 3, case {case}", *means(np.mean(cells[place::4], axis=0)))
    row("**Table 3, all twelve cells**", *means(np.mean(cells, axis=0)))
    for design in HELD_OUT:
        row(design, *means(pool.starmap(counts, [(design, run) for run in range(RUNS)])))


def noise(pool):
    heading("On pure noise, 300 x 500", "Runs", "Result")
    for rule, share in zip(("fdr", "fwer"), means(pool.map(on_noise, range(1000)), 3), strict=True):
        row(f"`{rule}=0.05` selects nothing", "1,000", share)
    for method in ("isis", "sis", "lasso"):
        scores = pool.starmap(noise_concordance, [(method, run) for run in range(2 * RUNS)])
        row(f'concordance of `cross_validate(method="{method}")`', str(2 * RUNS), *means(scores, 3))


if __name__ == "__main__":
    with Pool() as processes:
        for part in (iterated, noise):
            if not sys.argv[1:] or part.__name__ in sys.argv[1:]:
                part(processes)

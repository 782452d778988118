"""Many outcomes at once: python -m benchmarks.scan [name of a part] [words of a design's name]

The other sides need grab2 and plink2 on the PATH. Set BASELINE to the folder of another version of
this package, for the loop of `fast_sis` to be that version's.
"""

import numpy as np

from statsmodels_fast import fast_scan

from . import scan_designs
from .null_pvalues import FIRST_REPORTED, generator
from .timing import heading, row

LEVELS = np.array([1e-2, 1e-4, 1e-6])


def null_pvalues(design, run, p, m):
    study = scan_designs.DESIGNS[design](generator(design, run), p)
    outcomes = {j: study.draw_outcome() for j in range(m)}
    pvalues = fast_scan(outcomes, study.features, **study.options).pvalues.to_numpy()
    return pvalues[~np.isnan(pvalues)]


def levels(words, first=FIRST_REPORTED, studies=5):
    """Each study has 20,000 features and 100 outcomes."""
    heading("Design", "Below 0.01", "Below 1e-4, per 10,000", "Below 1e-6, per million")
    for design in scan_designs.DESIGNS:
        if all(word in design for word in words):
            runs = [null_pvalues(design, first + run, 20_000, 100) for run in range(studies)]
            near, far, farthest = np.mean(np.concatenate(runs)[:, None] < LEVELS, axis=0)
            row(design, f"{near:.2%}", f"{far * 1e4:.2f}", f"{farthest * 1e6:.1f}")

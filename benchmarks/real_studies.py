"""The default iterated screen on real studies: python -m benchmarks.real_studies

Concordance is out of fold, as the mean of five 10-fold cross-validations on the same folds.
"""

import numpy as np
from SurvSet.data import SurvLoader

from statsmodels_fast import CV, PBIC, SCAD, LinYingHazards, Surv, cross_validate, fast_isis

from .timing import heading, row

REPEATS = 5
METHODS = {
    "default `fast_isis`": {},
    "lasso, 5-fold CV": {"method": "lasso"},
    "SCAD and PBIC, as `ahazisis`": {"penalty": SCAD(), "tune": PBIC()},
    "SCAD and CV, as `ahazisis`": {"penalty": SCAD(), "tune": CV(rng=0)},
}

if __name__ == "__main__":
    heading("Study", "Method", "Model size", "Median size in the folds", "Concordance")
    for name in ("DLBCL", "NSBCD", "nki70"):
        data = SurvLoader().load_dataset(name)["df"]
        outcome, genes = (
            Surv(data["time"], data["event"]),
            data.filter(like="num_").drop(columns="num_Age", errors="ignore"),
        )
        for label, options in METHODS.items():
            if "method" in options:
                whole = LinYingHazards(outcome, genes).fit_regularized(alpha=CV(rng=0))
            else:
                whole = fast_isis(outcome, genes, **options)
            runs = [cross_validate(outcome, genes, rng=seed, **options) for seed in range(REPEATS)]
            sizes, scores = [run.n_selected for run in runs], [run.concordance for run in runs]
            study = f"{name}, {len(data)} x {genes.shape[1]:,}"
            spread = f"{np.mean(scores):.3f} ({min(scores):.3f} to {max(scores):.3f})"
            row(study, label, str(len(whole.selected)), f"{np.median(sizes):g}", spread)

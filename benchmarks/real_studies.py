"""Prediction on SurvSet's expression studies, beside glmnet: python -m benchmarks.real_studies

Every method sees the same folds and tunes inside them. scikit-survival scores the held-out rows of
each fold, and the scores are averaged. Further arguments are words in the names of methods to run.
"""

import sys
import warnings

import numpy as np
from sklearn.model_selection import RepeatedStratifiedKFold
from sksurv.linear_model.coxph import BreslowEstimator
from sksurv.metrics import concordance_index_censored, integrated_brier_score
from sksurv.util import Surv as Outcome
from SurvSet.data import SurvLoader

from statsmodels_fast import CV, LinYingHazards, fast_isis, fast_signature
from tests.parity import bridge

from .timing import heading, row

STUDIES = {
    "development": ["DLBCL", "NSBCD", "nki70", "MCLcleaned", "gse3143", "dataOvarian1"],
    "test": ["AML_Bull", "chop", "DBCD", "gse1992", "gse4335", "vdv"],
}
CLINICAL = ["num_Age", "num_age", "num_erlev", "num_grade", "num_size"]
REPEATS = 3
GLMNET = """
set.seed(seed)
y <- survival::Surv(time, status)
# The usual end of a wide lasso's path overfits, and can take many minutes.
last <- if (nrow(X) >= ncol(X)) 1e-4 else if (mix == 1) 0.05 else 0.01
fit <- suppressWarnings(cv.glmnet(X, y, family="cox", alpha=mix, nfolds=5, lambda.min.ratio=last))
list(coefs=as.vector(coef(fit, s="lambda.min")))
"""


def load(name):
    data = SurvLoader().load_dataset(name)["df"]
    genes = data.filter(like="num_").drop(columns=CLINICAL, errors="ignore")
    genes = genes.fillna(genes.mean()).to_numpy(float)
    time = np.maximum(data["time"].to_numpy(float), 1e-6)  # glmnet refuses a time of 0.
    return Outcome.from_arrays(data["event"] == 1, time), genes[:, genes.std(axis=0) > 0]


class Cox:
    """cv.glmnet's fit with Breslow's baseline, which predicts as our results do."""

    def __init__(self, y, X, seed, mix):
        data = {"time": y["time"], "status": y["event"], "X": X, "seed": [seed], "mix": [mix]}
        self.coefs = bridge.evaluate(GLMNET, bridge.environment("glmnet", **data))["coefs"]
        self.centre = X.mean(axis=0)
        self.baseline = BreslowEstimator().fit(self.predict(X), y["event"], y["time"])

    def predict(self, X, which="linear", times=None):
        linear = (X - self.centre) @ self.coefs
        if which == "linear":
            return linear
        return [curve(times) for curve in self.baseline.get_survival_function(linear)]


METHODS = {
    "Signature": lambda y, X, seed: fast_signature(y, X, rng=seed),
    "`k=50`": lambda y, X, seed: fast_signature(y, X, k=50, rng=seed),
    "Ridge": lambda y, X, seed: LinYingHazards(y, X).fit_regularized("ridge", alpha=CV(rng=seed)),
    "`fast_isis`": lambda y, X, seed: fast_isis(y, X),
    "Cox ridge": lambda y, X, seed: Cox(y, X, seed, 0),
    "Cox lasso": lambda y, X, seed: Cox(y, X, seed, 1),
}


def scores(y, X):
    """Each method's concordance and integrated Brier score: shape (2, methods)."""
    found = []
    folds = RepeatedStratifiedKFold(n_splits=5, n_repeats=REPEATS, random_state=2026)
    for seed, (training, held_out) in enumerate(folds.split(X, y["event"])):
        own, new = y[held_out], X[held_out]
        last = min(np.quantile(y["time"][y["event"]], 0.75), 0.999 * own["time"].max())
        times = np.linspace(own["time"].min(), last, 20)
        for build in METHODS.values():
            model = build(y[training], X[training], seed)
            ranks = concordance_index_censored(own["event"], own["time"], model.predict(new))[0]
            survival = np.asarray(model.predict(new, "survival", times))
            found.append((ranks, integrated_brier_score(y, own, survival, times)))
    return np.reshape(found, (-1, len(METHODS), 2)).mean(axis=0).T


def report(label, values):
    row(label, *(f"{c:.3f} ({brier:.3f})" for c, brier in values.T))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*being constant|The additive model gives")
    METHODS = {n: f for n, f in METHODS.items() if any(w in n for w in sys.argv[1:] or [""])}
    heading("Study", *METHODS)
    for purpose, names in STUDIES.items():
        results = []
        for name in names:
            y, X = load(name)
            results.append(scores(y, X))
            report(f"{name}, {len(X)} x {X.shape[1]:,}", results[-1])
        report(f"**Mean of the {purpose} studies**", np.mean(results, axis=0))

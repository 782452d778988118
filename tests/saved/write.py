"""Save one result of each kind in the current format: python -m tests.saved.write

Run it just before a format is first released, under Python 3.11 with the oldest supported
dependencies. It writes others.py's objects too, and a few of those are pandas' or statsmodels' own,
whose pickles open under newer versions and not the reverse.
"""

import copy
import gzip
import json
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import statsmodels_fast as fast
from statsmodels_fast.saving import FORMAT_VERSION

from ..synthetic import make

FOLDER = Path(__file__).parent
FORMULA = "Surv(start, time, status) ~ bs(age, df=3) + C(stage) + np.log(w) + genes"
VARYING = "Surv(time.clip(0, 1.5), status * (time <= 1.5)) ~ varying(age) + C(stage)"


COMPETING = "Surv(time, status * (1 + id % 2), event=1, censored=0).window(0.25) ~ age + C(stage)"


def without_data(res):
    res.remove_data()
    return res


def study():
    data = make(0, n=80, p=6, entry=True, weights=True, ties=True)
    frame = pd.DataFrame(data.X, columns=["HLA-A", "7SK", "c", "d", "e", "age"])
    outcome = {"start": data.entry, "time": data.time, "status": data.status, "w": data.weights}
    return frame.assign(
        **outcome, stage=list("abc") * 26 + ["a", "b"], site=list("NS") * 40, id=range(80)
    )


def genotypes(path, swapped=False):
    """Eight variants in a bed file, maybe counted by their other alleles."""
    counts = np.random.RandomState(0).binomial(2, 0.4, (8, 80))
    counts[2] = study()["status"] + (counts[2] > 1)
    codes = np.array([3, 2, 0])[2 - counts if swapped else counts].reshape(-1, 4) @ [1, 4, 16, 64]
    path.write_bytes(bytes([0x6C, 0x1B, 0x01, *codes]))
    alleles = "G A" if swapped else "A G"
    path.with_suffix(".bim").write_text("".join(f"1 rs{j} 0 {j + 1} {alleles}\n" for j in range(8)))
    path.with_suffix(".fam").write_text("".join(f"{i} {i} 0 0 0 0\n" for i in range(80)))
    return fast.open_genotypes(path)


def genetic_results():
    frame = study()
    with tempfile.TemporaryDirectory() as folder:
        outcome = fast.Surv(*frame[["time", "status"]].to_numpy().T)
        cohort = outcome, genotypes(Path(folder, "x.bed"))
        return {
            "genome scan": fast.fast_sis(*cohort, k=2, min_count=60),
            "variants": fast.fast_isis(*cohort),
            "scan of variants": fast.fast_scan(*cohort, min_count=60),
        }


def results():
    frame, genes = study(), ["HLA-A", "7SK", "c", "d", "e"]
    sides = {"weights": "w", "strata": "site", "groups": "id"}
    model = smf.linying(FORMULA, frame, **sides)
    outcome = fast.Surv(frame["time"], frame["status"])
    diseases = {"all": outcome, "some": outcome[10:]}
    return {
        "fit": model.fit("cluster"),
        "fit without data": without_data(model.fit()),
        "small sample": model.fit("cluster", small_sample=True),
        "small varying": without_data(smf.linying(VARYING, frame).fit(small_sample=True)),
        "competing": (competing := smf.linying(COMPETING, frame).fit()),
        "competing without data": without_data(copy.deepcopy(competing)),
        "competing signature": fast.fast_signature(COMPETING, frame, folds=2, rng=0),
        "margins": competing.get_margeff("stage", times=[1]),
        "median": competing.get_prediction(frame[:3], "median"),
        "checks": model.fit().check(),
        "constancy": model.fit().test_constancy(n_draws=3, rng=0),
        "varying": (varying := smf.linying(VARYING, frame, **sides).fit("cluster")),
        "varying without data": without_data(copy.deepcopy(varying)),
        "any time": fast.fast_sis(FORMULA, frame, k=2, time_weight="any", **sides),
        "spline": fast.fast_sis(FORMULA, frame, k=2, spline_df=3, **sides),
        "path": model.fit_path(n_alphas=5),
        "regularized": model.fit_regularized(alpha=fast.CV(3, rng=0), n_alphas=9),
        "sis": fast.fast_sis(FORMULA, frame, k=2, **sides),
        "treatment": fast.fast_sis(FORMULA, frame, k=2, interact="site"),
        "scan": fast.fast_scan(diseases, frame[genes], adjust=frame[["age"]]),
        "isis": fast.fast_isis(FORMULA, frame, **sides),
        "interactions": fast.fast_interactions(FORMULA, frame, k=2),
        "stability": fast.stability_selection(FORMULA, frame, n_subsamples=4, rng=0, **sides),
        "validation": fast.cross_validate(FORMULA, frame, folds=3, rng=0, **sides),
        "ridge": model.fit_regularized("ridge", alpha=fast.CV(3, rng=0), n_alphas=9, keep=["c"]),
        "signature": (signature := fast.fast_signature(FORMULA, frame, rng=0, **sides)),
        "debiased": model.fit_debiased(["C(stage)", "c"], "cluster"),
        "splits": fast.multi_split(FORMULA, frame, n_splits=4, rng=0, weights="w"),
        "external": fast.validate(signature, "Surv(time, status)", frame),
        "risk groups": fast.validate("c", "Surv(time, status)", frame, cuts=0, strata="site"),
        "recalibrated": signature.recalibrate("Surv(time, status)", frame, rescale=True),
        "pooled": without_data(fast.fast_signature(FORMULA, frame, rescale=True, rng=0, **sides)),
        "score sheet": signature.score_sheet([0.5]),
    }


def probe(name, res):
    """Numbers that need all parts of a result to be there."""
    new = study().iloc[:3]
    out = {}
    for attribute in (
        "params",
        "bse",
        "pvalues",
        "scores",
        "frequencies",
        "risk_scores",
        "table",
        "tuning",
        "metrics",
        "added_value",
        "risk_groups",
        "by_stratum",
    ):
        if getattr(res, attribute, None) is not None:
            out[attribute] = getattr(res, attribute)
    if name.startswith("competing"):
        out["incidence"] = res.predict(new, "incidence", [0.5, 1], cause=2)
        out["by cause"] = getattr(res, "by_cause", [])
    if name in ("margins", "median"):
        out["frame"] = res.summary_frame()
    if name == "score sheet":
        out["features"], out["baseline"] = res.features, res.baseline
    if name == "pooled":
        out["rescaled"] = res.predict(study().assign(c=lambda d: 2 * d["c"]), rescale=True)
    if name == "checks":
        out["table"] = res.table[["figure", "failed"]]
    if name.startswith("small"):
        out["limits"], out["contrast"] = (
            res.conf_int(),
            res.t_test([np.ones(len(res.params))]).pvalue,
        )
    if name == "any time":
        out["table"] = res.table.assign(**{"time weight": res.table["time weight"].cat.codes})
    if name == "scan":
        out["hits"], out["outcomes"] = (
            table.select_dtypes("number") for table in (res.hits(threshold=1), res.outcomes)
        )
    if name in ("genome scan", "scan of variants"):
        out["statistics"] = res.gwas_table().select_dtypes("number")
    if name == "variants":
        with tempfile.TemporaryDirectory() as folder:
            out["linear"] = res.predict(genotypes(Path(folder, "x.bed"), swapped=True))
    elif hasattr(res, "baseline_cumhaz"):
        out["survival"] = res.predict(new, "survival", [0.5, 1])
    elif hasattr(res, "predict") and name != "debiased":
        out["linear"] = res.predict(new)
    if name in ("debiased", "splits"):
        out["limits"] = res.conf_int()
    if name == "external":
        out["calibration"] = res.calibration()
    if hasattr(res, "refit") and name != "ridge":
        out["refit"] = res.refit(cov_type="nonrobust").bse
    if hasattr(res, "t_test_pairwise"):
        out["pairs"] = res.t_test_pairwise("C(stage)").result_frame.iloc[:, 3]  # the p-values
    if hasattr(res, "varying_tests"):
        out["cumulative"], out["tests"] = res.cumulative_params([0.5, 1]), res.varying_tests
    if name == "varying":
        out["cumulative bands"] = res.cumulative_conf_int([0.6, 1], simultaneous=True)
    if name in ("fit", "varying"):
        out["bands"] = res.get_prediction(new, "survival", [0.5]).conf_int()
    return {key: np.asarray(value, dtype=float).ravel().tolist() for key, value in out.items()}


def write(stem, saved, probe):
    with gzip.open(FOLDER / f"{stem}.pickle.gz", "xb") as file:
        pickle.dump(saved, file)
    expected = {name: probe(name, res) for name, res in saved.items()}
    (FOLDER / f"{stem}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    from . import others

    write(f"format-{FORMAT_VERSION}", results() | genetic_results(), probe)
    write(f"format-{FORMAT_VERSION}-others", others.objects(), others.probe)

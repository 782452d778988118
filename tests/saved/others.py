"""What else users pickle, beside the results in write.py, and what each must still give."""

import sys

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_raises_regex
from scipy import sparse

import statsmodels_fast as fast

from .write import study

GENES = ["HLA-A", "7SK", "c"]


class Shift:
    """A user's stateful transform."""

    def memorize_chunk(self, x):
        self.least = float(np.min(x))

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x - self.least


def shift(x):
    raise AssertionError("A formula calls the transform's methods, and not this.")


shift.__patsy_stateful_transform__ = Shift


def labelled():
    """The study with text IDs, dates, and intervals as levels."""
    frame = study().set_axis(pd.Index([f"P{i}" for i in range(80)], name="patient"))
    return frame.assign(
        band=pd.cut(frame["age"], [-99, 0, 99]),
        wave=pd.to_datetime(["2020-01-01", "2021-01-01"] * 40),
        time=pd.to_timedelta(frame["time"], "D"),
    )


def objects():
    frame = study()
    outcome, X = fast.Surv(frame["time"], frame["status"]), frame[GENES]
    plain = fast.LinYingHazards(frame["time"].to_numpy(), X.to_numpy(), frame["status"].to_numpy())
    mixed = X.assign(count=frame["id"] % 7)
    gaps = X.mask(np.eye(80, 3, dtype=bool))
    cube = eval("lambda x: x**3", {})  # as in a notebook, where a function has no file
    scope = {"knots": [0.0], "cube": cube, "shift": shift, "genes": GENES}

    def fit(terms, data=frame, **options):
        return smf.linying(f"Surv(time, status) ~ {terms}", data, eval_env=scope, **options).fit()

    bare = fast.fast_sis(outcome, X, k=1)
    bare.remove_data()
    return {
        "plain fit": plain.fit(),
        "labels": fit("band + genes", labelled(), strata=["site", "wave"]),
        "transforms": fit("center(e) + standardize(d) + bs(age, knots=knots) + stage:genes"),
        "function": fit("cube(age)"),
        "own transform": fit("shift(age)"),
        "imputed screen": fast.fast_sis(outcome, gaps, impute="mean", adjust=["c"], fdr=0.5),
        "bare screen": bare,
        "plain model": plain,
        "sparse model": fast.LinYingHazards(outcome, sparse.csr_array(X.clip(0).to_numpy())),
        "frame model": fast.LinYingHazards(outcome, mixed[::-1]),
        "outcome": outcome,
        "prediction": plain.fit().get_prediction(X.to_numpy()[:2], "survival", [0.5, 1]),
        "equations": plain.estimating_equations([0]),
        "test": plain.fit().t_test("x1 = x2"),
        "summary": plain.fit().summary(),
        "options": [fast.SCAD(3), fast.ElasticNet(0.5), fast.CV(3), fast.PBIC(), fast.Stepwise()],
    }


def probe(name, saved):
    """Numbers or text that need all parts of an object to be there."""
    if name == "labels":
        curves = saved.predict(labelled().iloc[:3], "survival", [0.5])
        return [curves.to_numpy().tolist(), list(saved.martingale_residuals.index[:2])]
    if name in ("transforms", "function", "own transform"):
        return [saved.predict(study().iloc[:3]).tolist(), str(saved.summary())]
    if name.endswith("model"):
        return [np.asarray(saved.fit().bse).tolist()]
    if name.endswith("screen"):
        refit = [] if name == "bare screen" else saved.refit().bse.tolist()
        return [saved.pvalues.dropna().tolist(), saved.scores.dropna().tolist(), refit]
    if name == "plain fit":
        return [saved.params.tolist(), saved.martingale_residuals.tolist(), str(saved.summary())]
    if name == "prediction":
        return [saved.summary_frame().to_numpy().tolist()]
    if name == "equations":
        return [saved.d.tolist(), saved.D.to_numpy().tolist()]
    return [str(saved)]


def assert_close(got, expected, name):
    if isinstance(expected, list):
        assert len(got) == len(expected), name
        for pair in zip(got, expected, strict=True):
            assert_close(*pair, name)
    elif isinstance(expected, str):
        assert got.startswith(expected), name  # A summary may have gained the notes of checks.
    else:
        assert_allclose(got, expected, 1e-9, 1e-12, err_msg=name)


def check(saved, expected, python):
    """Compare with what the objects gave when they were saved, under that version of Python."""
    for name, values in expected.items():
        if name == "function" and tuple(python) != sys.version_info[:2]:
            assert_close(str(saved[name].summary()), values[-1], name)
            with assert_raises_regex(
                ValueError, "'cube', which could not be restored.*Use that Python"
            ):
                probe(name, saved[name])
            assert_close(saved[name].predict(study()[["age"]].to_numpy()[:3] ** 3), values[0], name)
        else:
            assert_close(probe(name, saved[name]), values, name)

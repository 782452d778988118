"""Every way from a study to a result. The tests of inputs, properties and options run over all."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import statsmodels_fast as fast

_OF_THE_MODEL = ("weights", "strata", "groups", "missing", "impute")
KEEP, COV_TYPE = frozenset({"keep"}), frozenset({"cov_type"})


@dataclass(frozen=True)
class EntryPoint:
    """A function or method, with options that make it quick and repeatable.

    `call` takes an outcome and a matrix, or a formula and its data. `numbers` reads a Series from
    the result, labelled by feature where it can be. Those are hazard differences if `in_units`, and
    otherwise free of the data's units. `takes` has the options that not all share.
    """

    name: str
    call: Callable
    numbers: Callable
    takes: frozenset = KEEP | COV_TYPE
    in_units: bool = False
    selects: bool = True
    by_feature: bool = True  # whether `numbers` are
    splits: bool = False  # whether it works on random parts of the rows
    # Whether it tunes or splits by rows, to which a row of weight 2 is not the same as two rows.
    counts_rows: bool = False
    precision: float = 0.0  # the absolute error of `numbers`, if they have only single precision

    def __call__(self, y, X, **options):
        return self.numbers(self.call(y, X, **options))


def model_of(y, X, options, **further):
    """The model of a study. Its own options are taken out of `options`."""
    own = {name: options.pop(name) for name in _OF_THE_MODEL if name in options}
    build = fast.LinYingHazards.from_formula if isinstance(y, str) else fast.LinYingHazards
    return build(y, X, **own, **further)


def method(name, *arguments, **usual):
    return lambda y, X, **options: getattr(model_of(y, X, options), name)(
        *arguments, **usual | options
    )


def function(name, **usual):
    return lambda y, X, **options: getattr(fast, name)(y, X, **usual | options)


def screen(name, **usual):
    def call(y, X, keep=None, **options):
        return getattr(fast, name)(y, X, adjust=keep, **usual | options)

    return call


fit = method("fit")


def named_feature(y, X, options):
    """One that no test makes constant or collinear."""
    labels = model_of(y, X, dict(options))._study.design.labels
    return "g5" if "g5" in labels else labels[5]


def varying_fit(y, X, **options):
    varying = [named_feature(y, X, options)]
    return model_of(y, X, options, varying=varying).fit(**options)


def debiased_fit(y, X, **options):
    feature = named_feature(y, X, options)
    return model_of(y, X, options).fit_debiased([feature], **options)


def in_a_cohort(tool):
    """A tool that takes a fitted model to a cohort, which here is the model's own."""

    def call(y, X, **options):
        of_the_model = {name: value for name, value in options.items() if name != "cov_type"}
        model = model_of(y, X, of_the_model).fit_regularized(alpha=0.02, **of_the_model)
        options.pop("impute", None)
        if isinstance(keep := options.pop("keep", None), pd.DataFrame):
            X = X.join(keep)
        return tool(model, y, X, **options)

    return call


def coefficients(res):
    return pd.Series(np.asarray(res.params), res.model._study.design.labels)


def measures(res):
    """Harrell's C and its error: the other measures are named by their times."""
    return res.metrics.loc["Harrell's C", ["estimate", "std err"]]


def pairs(res):
    return res.table["adjusted pvalue"].reset_index(drop=True).rename(lambda j: f"pair {j}")


def params(res):
    return res.params


_TABLE = [
    EntryPoint("fit", fit, coefficients, COV_TYPE, in_units=True, selects=False),
    EntryPoint("fit, varying", varying_fit, coefficients, COV_TYPE, in_units=True, selects=False),
    EntryPoint("fit_debiased", debiased_fit, coefficients, in_units=True, counts_rows=True),
    EntryPoint(
        "fit_path",
        method("fit_path", "scad", n_alphas=8, min_ratio=0.2),
        lambda path: path.params.iloc[-1],
        KEEP,
        in_units=True,
    ),
    EntryPoint(
        "fit_regularized, by PBIC",
        method("fit_regularized", alpha="bic", n_alphas=20),
        params,
        KEEP,
        in_units=True,
    ),
    EntryPoint(
        "fit_regularized, by CV",
        method("fit_regularized", alpha=fast.CV(3), n_alphas=8, min_ratio=0.2, rng=0),
        params,
        KEEP,
        splits=True,
        in_units=True,
    ),
    EntryPoint("fast_sis", screen("fast_sis"), lambda res: res.scores),
    EntryPoint("fast_sis, p-values", screen("fast_sis", statistic="logrank"), lambda r: r.scores),
    EntryPoint(
        "fast_scan",
        screen("fast_scan", min_events=2),
        lambda res: res.z.iloc[:, 0].dropna(),
        precision=1e-5,
    ),
    EntryPoint("fast_interactions", screen("fast_interactions", k=2), pairs, by_feature=False),
    EntryPoint("fast_isis", function("fast_isis"), params, in_units=True),
    EntryPoint("fast_isis, SCAD", function("fast_isis", penalty="scad"), params, in_units=True),
    EntryPoint(
        "fast_signature",
        function("fast_signature", folds=2, rng=0),
        lambda res: res.params * res._spreads,
        splits=True,
        counts_rows=True,
    ),
    EntryPoint(
        "stability_selection",
        function("stability_selection", method="sis", k=2, n_subsamples=4, rng=0),
        lambda res: res.frequencies,
        splits=True,
    ),
    EntryPoint(
        "multi_split",
        function("multi_split", method="sis", k=2, n_splits=2, rng=0),
        lambda res: res.pvalues,
        splits=True,
        counts_rows=True,
    ),
    EntryPoint(
        "cross_validate",
        function("cross_validate", method="isis", folds=2, rng=0),
        measures,
        by_feature=False,
        splits=True,
        counts_rows=True,
    ),
    EntryPoint("validate", in_a_cohort(fast.validate), measures, by_feature=False),
    EntryPoint(
        "recalibrate",
        in_a_cohort(fast.RegularizedResults.recalibrate),
        lambda res: pd.Series({"slope": res.slope, "std err": res.slope_se}),
        by_feature=False,
    ),
]
ENTRY_POINTS = {entry.name: entry for entry in _TABLE}


def taking(option):
    return [name for name, entry in ENTRY_POINTS.items() if option in entry.takes]

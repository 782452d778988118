"""A signature: one call from a study to a calibrated risk model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..analysis import Analysis, read_analysis
from ..inputs import options
from ..messages import some
from ..penalized.tuning import CV, named_folds
from ..prediction.hazard import Fitted, with_rivals
from ..prediction.pooling import POOLED, pooled
from ..prediction.profile import Cohorts, Profile
from ..prediction.results import PredictionMixin
from ..prediction.score_sheet import ScoreSheet, score_sheet
from ..report import plots
from ..report.headings import SHRUNK
from ..report.results import Results
from ..report.tables import Summary, frame_table, largest_coefs
from ..storage.parallel import single_threaded_blas
from .signature_search import Signature, SignatureRule


def fast_signature(
    endog: Any,
    exog: Any,
    *,
    k: int | None = None,
    keep: Any = None,
    folds: Any = 5,
    repeats: int = 1,
    standardize: bool = True,
    rescale: bool | None = None,
    impute: str | None = None,
    status: Any = None,
    entry: Any = None,
    weights: Any = None,
    strata: Any = None,
    groups: Any = None,
    cov_type: str | None = None,
    subset: Any = None,
    missing: str | None = None,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> SignatureResults:
    """Build a risk model from many features, for prediction.

    It screens by FAST and shrinks by a ridge. A cross-validation that repeats the screening in
    each fold chooses the size and the shrinkage, from a few strong features to many weak ones.
    The held-out predictions then calibrate the survival curves. Each competing cause gets a
    signature of its own, so that the incidence can be predicted.

    Parameters
    ----------
    endog, exog
        As for `fast_sis`. A formula's terms outside its blocks are kept.
    k : int, optional
        The most features in the model, not counting kept ones. By default it may use all.
    keep : list or DataFrame, optional
        Covariates that are always in the model, without a penalty: labels, terms, or a frame of
        others.
    folds, repeats, rng
        As for `CV`. Give `rng` for a repeatable result.
    rescale : bool, optional
        For cohorts that are pooled as `strata`: give each one's features the same mean and spread.
        By default that is done if the strata differ as platforms do, and the summary says so.
    groups : array_like or str, optional
        The subject of each row. A subject's rows stay in one fold.
    cov_type : {"nonrobust", "robust", "cluster"}, optional
        As for `fast_sis`. Whole-number sampling weights need "robust".
    standardize, impute, status, entry, weights, strata, subset, missing, n_jobs, progress
        As for `fast_sis`.

    Returns
    -------
    SignatureResults

    See Also
    --------
    cross_validate, validate : How well it predicts.
    fast_isis : Which features matter.

    Examples
    --------
    >>> from statsmodels_fast import simulate
    >>> study = simulate.isis_design("a", link="cox", rng=0)
    >>> signature = fast_signature(study.endog, study.exog, rng=0)
    >>> signature.predict(study.exog[:2], "survival", [1, 2]).shape
    (2, 2)
    """
    rule = SignatureRule(k, CV(named_folds(folds, endog, exog), repeats, rng), standardize)
    analysis, scales = pooled(read_analysis(locals()), rescale)

    def build(of_cause: Analysis) -> Signature:
        own = rule.apply(of_cause)
        for hazard in filter(None, (own.hazard, own.clinical)):
            used = hazard.study.design.positions
            hazard.profile = (
                Profile.of_source(analysis.source, Cohorts.of(analysis.study.sample.risk), used)
                if scales is None
                else scales.take(used)
            )
        return own

    def of_another_cause(other: Analysis) -> Fitted:
        own = build(other)
        return own.hazard, own.clinical

    with single_threaded_blas():
        signature = build(analysis)
        with_rivals(analysis, of_another_cause, (signature.hazard, signature.clinical))
    analysis.report_unusable(analysis.free() & signature.scan.constant)
    return SignatureResults(analysis, rule, signature)


class SignatureResults(PredictionMixin, Results, kind="signature"):
    """A risk model, as `fast_signature` returns it.

    Its hazards are proportional, not additive. So ``predict(which="linear")`` is a risk index on
    the scale of a log hazard ratio, and the martingale residuals are those of held-out rows.

    Attributes
    ----------
    selected : Index
        The features in the model, in their own order, with those named in ``keep``.
    selected_idx : ndarray of int
        Their positions.
    params : Series
        The index's coefficients on the features' own scale, followed by those of any covariates
        from outside the screened matrix.
    tuning : DataFrame
        A row for each model that was tried: its ``n_features`` and ``alpha``, which are NaN for
        iterated screening; the ``score``, which is the z of its held-out predictions; the
        ``std err`` of its lead over the default model; and whether it was ``chosen``.
    folds : DataFrame
        Each row's fold, with a column for each repeat.
    cov_type : str
    nobs, n_events : int
    """

    _ROWS = (*PredictionMixin._ROWS, "folds")

    def __init__(self, analysis: Analysis, rule: SignatureRule, signature: Signature) -> None:
        self._hazard, self._clinical = signature.hazard, signature.clinical
        study, self._width = signature.hazard.study, len(analysis.labels)
        positions = study.design.positions
        self._spreads, self._kept = signature.scan.spread[positions], analysis.kept_names()
        self._is_kept = np.isin(positions, analysis.kept)
        self._tuner, self._is_bent = str(rule.tuner), len(signature.hazard.link.knots) > 0
        self.params = pd.Series(signature.hazard.coefs, study.design.labels)
        self.selected_idx = positions[positions < self._width]
        self.selected = analysis.labels[self.selected_idx]
        self.tuning, self.cov_type = signature.tuning, analysis.units.cov_type
        self.folds = pd.DataFrame(signature.folds.T, study.sample.rows.index)
        self.nobs, self.n_events = study.facts.nobs, study.facts.n_events

    def summary(self, top: int = 20) -> Summary:
        """Summarise the model: the kept covariates, and the features that weigh most.

        Parameters
        ----------
        top : int
            The most features to show.

        Returns
        -------
        Summary
        """
        kept = self._is_kept
        alpha = self.tuning["alpha"][self.tuning["chosen"]].item()
        right = [
            ("Selected", f"{len(self.selected):,} of {self._width:,}"),
            ("Screen", "iterated" if np.isnan(alpha) else "adjusted FAST"),
            *([] if np.isnan(alpha) else [("Alpha", alpha)]),
            ("Chosen By", self._tuner),
        ]
        covariates, _ = largest_coefs(self.params[kept], self._spreads[kept], len(kept))
        features, remarks = largest_coefs(
            self.params[~kept], self._spreads[~kept], options.whole_number(top, "top")
        )
        notes = [_BENT if self._is_bent else _STRAIGHT]
        notes += [f"Kept without a penalty: {some(self._kept, limit=10)}."] if self._kept else []
        notes += [POOLED] if getattr(self._hazard.profile, "is_pooled", False) else []
        notes += [SHRUNK, *remarks, "To see how well it predicts, use cross_validate or validate."]
        table = pd.concat([covariates, features])
        body = [frame_table(table, {})] if len(table) else []
        return self._summary("FAST Signature Results", right, body, notes)

    def score_sheet(self, times: Any = None) -> ScoreSheet:
        """The signature as tables that a paper's reader can apply by hand.

        Parameters
        ----------
        times : array_like, optional
            When to give the baseline; by default, the quartiles of the event times.

        Returns
        -------
        ScoreSheet
        """
        return score_sheet(self._hazard, times)

    def plot(self, *, ax: Any = None) -> Any:
        """Plot the held-out score of each model that was tried.

        The best score is not always chosen. The scores are noisy, so the default model stays unless
        another leads it by two standard errors.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.signature_search(self.tuning, ax)


_STRAIGHT = "A coefficient is a log hazard ratio."
_BENT = (
    "The coefficients form a risk index. The log hazard rises with it, but not in a straight line."
)

"""What every fitted result predicts, and the result of recalibrating one."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..formula.resolving import caller_scope
from ..inputs import options
from ..messages import warn
from ..report import plots
from ..report.results import Results
from ..report.tables import Summary, frame_table, largest_coefs
from .cohort import SCORES, read_cohort
from .drawing import DrawingMixin
from .hazard import FittedHazard, Subjects
from .index_hazard import CalibratedHazard
from .reader import Reader
from .recalibration import recalibrated
from .request import Request
from .score_sheet import ScoreSheet, score_sheet

_FLAT = (
    "The model's predictions do not rise with the risk in this cohort, so the result is the "
    "cohort's baseline alone."
)
_MOST_DRAWN = 20


class PredictionMixin(DrawingMixin):
    """What every fitted result offers. Subclasses set ``_hazard``, and maybe ``_clinical``."""

    _ROWS: ClassVar[tuple[str, ...]] = ("_hazard", "_clinical")
    _clinical: FittedHazard | None = None

    def predict(
        self,
        exog: Any = None,
        which: str = "linear",
        times: Any = None,
        *,
        strata: Any = None,
        monotone: bool = True,
        transform: bool = True,
        cause: Any = None,
        given: float | None = None,
        rescale: bool = False,
        impute: str | None = None,
    ) -> Any:
        """Predict a risk score, a curve, or a typical time.

        Parameters
        ----------
        exog : DataFrame, mapping or matrix, optional
            New rows, in the form that the model was given. Columns are matched by name if they
            have names. By default, the rows that were fitted.
        which : {"linear", "cumhaz", "survival", "incidence", "rmst", "median"}
            "linear" is the linear predictor: a row's hazard minus the baseline's. The others
            are for a subject who keeps the row's covariates from time 0. "survival" is the chance
            of no event of any cause, and "incidence" that of an event of one. "rmst" is the mean
            time without an event up to each of `times`, and "median" the time at which survival
            falls to a half. With tied events survival is below ``exp(-cumhaz)``.
        times : array_like, optional
            By default, all entry and exit times. Past the end of follow-up the result is NaN,
            with a warning.
        strata : array_like or scalar, optional
            The stratum of each new row, if it is not a column of `exog`.
        monotone : bool
            An additive hazard can be negative. By default the cumulative hazard is replaced by
            its running maximum, so that survival stays in [0, 1] and never rises. False gives
            the raw curves.
        transform : bool
            If false, `exog` already holds the model's columns, and no formula is applied to it.
        cause : optional
            One of the outcome's causes; by default its event.
        given : float, optional
            A time that the subjects have already survived. `times` and the median are still
            counted from 0, but "rmst" is the time after this.
        rescale : bool
            For a whole cohort from another platform: give each feature the mean and the standard
            deviation that it had in the fitted rows. Each stratum is rescaled by itself, and needs
            20 rows. Kept covariates and columns of two values stay as they are. In a model without
            a block, every plain numeric term counts as a feature.
        impute : {None, "mean"}
            Fill gaps in the features with the fitted rows' means, and likewise any column that
            `exog` lacks altogether. A single gap in a covariate still gives NaN.

        Returns
        -------
        Series, ndarray or DataFrame
            For "linear" and "median" one value a row; otherwise a DataFrame of rows by times. A
            row with a missing value gives NaN, and so does a median beyond follow-up.

        Warns
        -----
        DataWarning
            If features lie far from their range in the fitted rows, or are missing in every row; if
            at least 5% of the rows have a clearly negative hazard, which `monotone` hides; or if
            competing causes may have been taken for censoring.
        """
        reader = Reader(exog, strata, transform, rescale, impute)
        request = Request.read(self._hazard, reader, which, times, monotone, cause, given)
        values, index = request.values(), request.subjects.index
        request.report_doubts()
        if request.labels is not None:
            return pd.DataFrame(values, index, request.labels)
        return values if index is None else pd.Series(values, index)

    def recalibrate(
        self,
        endog: Any,
        exog: Any,
        *,
        rescale: bool = False,
        impute: str | None = None,
        status: Any = None,
        entry: Any = None,
        weights: Any = None,
        strata: Any = None,
        groups: Any = None,
        cov_type: str | None = None,
        subset: Any = None,
        missing: str | None = None,
    ) -> RecalibratedResults:
        """Keep the model's ranking of the rows, but give it another cohort's baseline and slope.

        Parameters
        ----------
        endog, exog, rescale, impute
            As for `validate`. A model of pooled cohorts always rescales.
        status, entry, weights, strata, groups, cov_type, subset, missing
            Likewise.

        Returns
        -------
        RecalibratedResults
            It takes new rows as this cohort has them, so they need no rescaling.
        """
        study = read_cohort({SCORES: self._hazard}, locals(), caller_scope(None))
        rescale = rescale or getattr(self._hazard.profile, "is_pooled", False)
        reader = Reader(exog, rescale=rescale, impute=impute, sample=study.sample)
        return RecalibratedResults(
            self._hazard, self._clinical, Analysis.of(study, cov_type), reader
        )

    def baseline_cumhaz(self, times: Any = None) -> pd.Series | pd.DataFrame:
        """The cumulative hazard of a subject whose covariates are all zero.

        It jumps at each event and drifts linearly in between, so it can fall.

        Parameters
        ----------
        times : array_like, optional
            As for `predict`.

        Returns
        -------
        Series or DataFrame
            By time; with strata, a column for each.
        """
        hazard, names = self._hazard, self._hazard.study.facts.strata
        strata = np.arange(1 if names is None else len(names))
        at, labels = hazard.times(times, strata)
        zeros = Subjects(np.zeros((len(strata), len(hazard.params))), None, strata)
        hazards = hazard.cumulative_hazards(zeros, at, monotone=False)
        if names is None:
            return pd.Series(hazards[0], labels, name="cumhaz")
        return pd.DataFrame(hazards.T, labels, names)

    @property
    def martingale_residuals(self) -> Any:
        """Each row's observed minus expected events. Their weighted sum is zero."""
        study, residuals = self._hazard.study, self._hazard.martingale_residuals()
        return pd.Series(residuals, study.sample.rows.index) if study.facts.labelled else residuals

    @property
    def score_residuals(self) -> Any:
        """Each row's weighted contribution to ``d - D @ params``: rows by coefficients."""
        study, residuals = self._hazard.study, self._hazard.score_residuals()
        if not study.facts.labelled:
            return residuals
        constant = study.design.labels.delete(list(study.design.varying))
        return pd.DataFrame(residuals, study.sample.rows.index, constant)

    @property
    def fittedvalues(self) -> Any:
        """The linear predictor of the rows that were fitted."""
        return self.predict()


class RecalibratedResults(PredictionMixin, Results, kind="recalibrated"):
    """A model with another cohort's baseline and slope, as ``recalibrate`` returns it.

    Attributes
    ----------
    slope, slope_se : float
        What the model's effects were multiplied by, and its standard error. An estimate below zero
        would reverse the ranking, so the effects are then zero.
    params : Series
        The coefficients, on the scale of the cohort's own features. Those that it lacks are gone.
    selected : Index
        Their labels.
    cov_type : str
    nobs, n_events : int
    """

    def __init__(
        self,
        hazard: FittedHazard,
        clinical: FittedHazard | None,
        analysis: Analysis,
        reader: Reader,
    ) -> None:
        study, self.cov_type = analysis.study, analysis.units.cov_type
        analysis.report_counted_weights()
        self._hazard, slope = recalibrated(hazard, study, reader)
        self._clinical = None if clinical is None else recalibrated(clinical, study, reader)[0]
        reader.report()
        self.slope = slope.value
        self.slope_se = float(np.sqrt(analysis.units.variances(slope.influence)))
        self.selected = self._hazard.study.design.labels
        self.params = pd.Series(self._hazard.column_coefs, self.selected)
        self.nobs, self.n_events = study.facts.nobs, study.facts.n_events
        self._notes = list(reader.doubts.values())
        if len(hazard.column_coefs) and not self.slope > 0:
            warn(_FLAT)
            self._notes.append(_FLAT)

    def _largest(self, top: int) -> tuple[pd.DataFrame, list[str]]:
        assert self._hazard.profile is not None
        return largest_coefs(self.params, self._hazard.profile.scale, top)

    def summary(self, top: int = 20) -> Summary:
        """Summarise the slope, and the coefficients that weigh most.

        Parameters
        ----------
        top : int
            The most coefficients to show.

        Returns
        -------
        Summary
        """
        table, remarks = self._largest(options.whole_number(top, "top"))
        right = [("Slope", self.slope), ("Slope's Std. Err.", self.slope_se)]
        notes = [
            "The baseline and the slope are this cohort's, so validate on other rows.",
            *remarks,
            *self._notes,
        ]
        body = [frame_table(table, {})] if len(table) else []
        is_additive = not isinstance(self._hazard, CalibratedHazard)
        return self._summary("Recalibrated Model", right, body, notes, is_additive)

    def score_sheet(self, times: Any = None) -> ScoreSheet:
        """A recalibrated signature as tables that a paper's reader can apply by hand.

        Parameters
        ----------
        times : array_like, optional
            As for `SignatureResults.score_sheet`.

        Returns
        -------
        ScoreSheet
        """
        return score_sheet(self._hazard, times)

    def plot(self, *, ax: Any = None) -> Any:
        """Plot the coefficients that weigh most.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        values = self._largest(_MOST_DRAWN)[0]["coef per SD"]
        return plots.estimates(values, None, "Coefficient per standard deviation", ax)

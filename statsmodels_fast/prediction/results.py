"""What every fitted result predicts, and predictions with confidence intervals."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import stats

from ..inputs import options
from ..messages import count, warn
from ..numerics.arrays import Floats
from ..report import plots
from ..saving import Saved
from .hazard import FittedHazard, Subjects

REAL_SHARE = 0.05  # of the rows, for negative hazards to be worth a word


class PredictionMixin:
    """What every fitted result offers. Subclasses set ``_hazard``, and maybe ``_clinical``."""

    _ROWS: ClassVar[tuple[str, ...]] = ("_hazard", "_clinical")
    _hazard: FittedHazard
    _clinical: FittedHazard | None = None

    def _wants_curves(self, which: str, times: Any) -> bool:
        """Check what a prediction asks for, and say whether that is curves."""
        is_curve = options.choice(which, "which", ("linear", "cumhaz", "survival")) != "linear"
        if times is not None and not is_curve:
            raise ValueError('times goes with which="cumhaz" or which="survival".')
        if self._hazard.study.design.varying and not is_curve:
            raise ValueError(
                "With varying effects a row has no one linear predictor. "
                'Pass which="survival" or which="cumhaz".'
            )
        return is_curve

    def predict(
        self,
        exog: Any = None,
        which: str = "linear",
        times: Any = None,
        *,
        strata: Any = None,
        monotone: bool = True,
        transform: bool = True,
    ) -> Any:
        """Predict risk, cumulative hazard or survival.

        Parameters
        ----------
        exog : DataFrame, mapping or matrix, optional
            New rows, in the form that the model was given. Columns are matched by name if they
            have names. By default, the rows that were fitted.
        which : {"linear", "cumhaz", "survival"}
            "linear" is the linear predictor: a row's hazard minus the baseline's. The curves
            are those of a subject who keeps the row's covariates from time 0. With tied
            events survival is below ``exp(-cumhaz)``, as Kaplan and Meier's estimate is.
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

        Returns
        -------
        Series, ndarray or DataFrame
            For "linear" one value a row; otherwise a DataFrame of rows by times. A row with a
            missing value gives NaN.

        Warns
        -----
        DataWarning
            If at least 5% of the rows have a clearly negative hazard, which `monotone` hides.
        """
        hazard, is_curve = self._hazard, self._wants_curves(which, times)
        subjects = hazard.subjects(exog, strata, is_curve, transform)
        if not is_curve:
            linear = subjects.values @ hazard.params
            return linear if subjects.index is None else pd.Series(linear, subjects.index)
        at, labels = hazard.times(times, subjects.strata)
        hazards = self._hazards(subjects, which, at, options.flag(monotone, "monotone"))
        self._report_clipping(subjects, at, monotone)
        values = hazards if which == "cumhaz" else np.exp(-hazards)
        return pd.DataFrame(values, subjects.index, labels)

    def _hazards(self, subjects: Subjects, which: str, times: Floats, monotone: bool) -> Floats:
        """The cumulative hazards, or minus the log of survival."""
        return self._hazard.cumulative_hazards(subjects, times, monotone, which == "survival")

    def _report_clipping(self, subjects: Subjects, times: Floats, monotone: bool) -> None:
        if not monotone:
            return
        negative, time = self._hazard.negative_rows(subjects, times.min())
        if negative.any() and negative.mean() >= REAL_SHARE:
            warn(
                f"The additive model gives {negative.sum():,} of {count(len(negative), 'row')} a "
                f"negative cumulative hazard at time {time:.4g}. They are predicted next to no "
                "risk, which is too little. For each patient's risk use fast_signature, whose "
                "hazards are positive; monotone=False gives the raw curves."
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

    def plot_baseline(self, *, ax: Any = None) -> Any:
        """Plot the baseline cumulative hazard, a curve for each stratum.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        hazard, names = self._hazard, self._hazard.study.facts.strata
        strata, times = np.arange(len(hazard.centres)), hazard.drawing_times()
        zeros = Subjects(np.zeros_like(hazard.centres), None, strata)
        values = pd.DataFrame(hazard.cumulative_hazards(zeros, times, False), names)
        labels = plots.time_label(hazard.study.facts.unit), "Baseline cumulative hazard"
        return plots.curves(times, values, None, labels, ax, getattr(names, "name", None))

    def plot_survival(self, exog: Any, *, strata: Any = None, ax: Any = None) -> Any:
        """Plot the predicted survival of some rows, named by their index.

        Parameters
        ----------
        exog, strata
            As for `predict`.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self._plot_survival(exog, strata, None, ax)

    def _plot_survival(self, exog: Any, strata: Any, bands: Any, ax: Any) -> Any:
        hazard = self._hazard
        subjects, times = hazard.subjects(exog, strata, True), hazard.drawing_times()
        survival = hazard.survival(subjects, times)
        labels = plots.time_label(hazard.study.facts.unit), "Survival"
        limits = None if bands is None else bands(subjects, times)
        return plots.curves(times, pd.DataFrame(survival, subjects.index), limits, labels, ax)


class PredictionResults(Saved, kind="prediction"):
    """Predictions with their standard errors.

    Attributes
    ----------
    predicted_mean, se_mean : Series or DataFrame
        By row for the linear predictor; rows by times for a curve.
    """

    def __init__(
        self,
        which: str,
        values: Floats,
        errors: Floats,
        index: pd.Index | None,
        times: pd.Index | None,
        is_raw: bool = True,
    ) -> None:
        self._which, self._values, self._errors = which, values, errors
        self._index = pd.RangeIndex(len(values)) if index is None else index
        self._times, self._is_raw = times, is_raw
        is_survival = which == "survival"
        self.predicted_mean = self._labelled(np.exp(-values) if is_survival else values)
        self.se_mean = self._labelled(errors * np.exp(-values) if is_survival else errors)

    def _labelled(self, values: Floats) -> pd.Series | pd.DataFrame:
        if self._times is None:
            return pd.Series(values, self._index)
        return pd.DataFrame(values, self._index, self._times)

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Pointwise confidence limits.

        A curve's are normal limits for the cumulative hazard. They are cut off at zero,
        unless the curve is raw.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        ndarray
            The shape of `predicted_mean`, with a last axis for the lower and upper limit.
        """
        reach = stats.norm.isf(options.number(alpha, "alpha", 0, 1) / 2) * self._errors
        limits = np.stack([self._values - reach, self._values + reach], axis=-1)
        if not self._is_raw:
            limits = np.maximum(limits, 0.0)
        return np.exp(-limits[..., ::-1]) if self._which == "survival" else limits

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Predictions, standard errors and limits in one table.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            A row for each row predicted, or for each row and time.
        """
        index = self._index
        if self._times is not None:
            index = pd.MultiIndex.from_product([index.to_flat_index(), self._times])
        columns = np.ravel(self.predicted_mean), np.ravel(self.se_mean)
        values = np.column_stack([*columns, self.conf_int(alpha).reshape(-1, 2)])
        return pd.DataFrame(values, index, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"])

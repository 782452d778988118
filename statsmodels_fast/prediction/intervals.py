"""Predictions with confidence intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from ..inputs import options
from ..numerics.arrays import Floats
from ..saving import Saved

LEVELS = np.arange(1, 200) / 200  # of survival, at which a median's curve is kept
HALF = len(LEVELS) // 2


class PredictionResults(Saved, kind="prediction"):
    """Predictions with their standard errors.

    Attributes
    ----------
    predicted_mean, se_mean : Series or DataFrame
        By row for the linear predictor and the median; otherwise rows by times.
    """

    # The chances among the predictions are kept as cumulative hazards. A median is kept as the
    # times of all `LEVELS`, with the standard error of survival at the median.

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
        if which == "median":
            values, errors = values[:, HALF], np.diff(self._median_limits(1.0))[:, 0] / 2
        elif which in ("survival", "incidence"):
            values, errors = self._chances(values), errors * np.exp(-values)
        self.predicted_mean, self.se_mean = self._labelled(values), self._labelled(errors)

    def _chances(self, hazards: Floats) -> Floats:
        return np.exp(-hazards) if self._which == "survival" else -np.expm1(-hazards)

    def _median_limits(self, z: float) -> Floats:
        """The times at which survival is z standard errors above and below a half."""
        levels = 0.5 + z * np.outer(self._errors, [1, -1])
        return np.reshape(
            [
                np.interp(own, LEVELS, times, left=np.nan)
                for own, times in zip(levels, self._values, strict=True)
            ],
            (-1, 2),
        )

    def _labelled(self, values: Floats) -> pd.Series | pd.DataFrame:
        if self._times is None:
            return pd.Series(values, self._index)
        return pd.DataFrame(values, self._index, self._times)

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Pointwise confidence limits.

        A curve's are normal limits for the cumulative hazard. They are cut off at zero,
        unless the curve is raw. A median's limit is NaN if it lies beyond follow-up.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        ndarray
            The shape of `predicted_mean`, with a last axis for the lower and upper limit.
        """
        z = stats.norm.isf(options.number(alpha, "alpha", 0, 1) / 2)
        if self._which == "median":
            return self._median_limits(z)
        reach = z * self._errors
        limits = np.stack([self._values - reach, self._values + reach], axis=-1)
        if not self._is_raw:
            limits = np.maximum(limits, 0.0)
        if self._which not in ("survival", "incidence"):
            return limits
        return self._chances(limits[..., ::-1] if self._which == "survival" else limits)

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


def as_kept(which: str, values: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Predictions and their errors, in the form that `PredictionResults` keeps."""
    if which == "rmst":
        return values, errors
    spared = np.maximum(values if which == "survival" else 1 - values, 1e-300)
    return -np.log(spared), errors * (spared > 1e-12) / spared

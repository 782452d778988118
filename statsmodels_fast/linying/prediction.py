"""Predictions with pointwise confidence intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from ..core.arrays import Floats
from ..inputs import options


class PredictionResults:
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
    ) -> None:
        self._which, self._values, self._errors = which, values, errors
        self._index = pd.RangeIndex(len(values)) if index is None else index
        self._times = times
        is_survival = which == "survival"
        self.predicted_mean = self._labelled(np.exp(-values) if is_survival else values)
        self.se_mean = self._labelled(errors * np.exp(-values) if is_survival else errors)

    def _labelled(self, values: Floats) -> pd.Series | pd.DataFrame:
        if self._times is None:
            return pd.Series(values, self._index)
        return pd.DataFrame(values, self._index, self._times)

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Pointwise confidence limits.

        A curve's are normal limits for the cumulative hazard, cut off at zero.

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
        if self._which != "linear":
            limits = np.maximum(limits, np.minimum(self._values, 0.0)[..., None])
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

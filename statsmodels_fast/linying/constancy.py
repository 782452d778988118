"""The test of whether each effect is constant in time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..inputs import options
from ..inputs.matrix import find_labels
from ..inputs.study import Facts
from ..messages import some
from ..numerics.arrays import Floats, divide
from ..numerics.linalg import Cholesky
from ..prediction.hazard import FittedHazard
from ..report import plots
from ..report.results import Results
from ..report.tables import Summary, frame_table, probability
from ..storage.parallel import Workers
from ..survival.equations import equations
from ..survival.martingales import score_residuals
from ..survival.score_process import ScoreProcess
from ..survival.units import Units
from .check_results import CONFOUNDING, CheckResults

_MOST_LEVERAGE = 0.5
_DRAWS_SHOWN = 50
_POINTS_SHOWN = 1000
_CHUNK_ELEMENTS = 1 << 19


class ConstancyResults(Results, kind="constancy test"):
    """For each coefficient, a test that its effect is constant in time.

    Attributes
    ----------
    statistics : Series
        The largest absolute value of each cumulative score process. With tied events, it is the
        largest distance, at an event, from the path that a constant effect gives for rounded times.
    pvalues : Series
        The share of resampled processes that go as far, counting the observed one.
    process : DataFrame
        The observed processes, times by coefficients. Where one rises, the effect at that
        time is above the fitted constant.
    n_draws : int
    """

    def __init__(
        self,
        facts: Facts,
        process: pd.DataFrame,
        suprema: Floats,
        shown: Floats,
        thinned: Any,
        confounding: list[str],
    ) -> None:
        self._facts, self._shown, self._thinned = facts, shown, thinned
        self._confounding = confounding
        self.process, self.n_draws = process, suprema.shape[1] - 1
        self.statistics = pd.Series(suprema[:, 0], process.columns)
        self.pvalues = pd.Series((suprema >= suprema[:, :1]).mean(axis=1), process.columns)

    @property
    def table(self) -> pd.DataFrame:
        """The statistics and p-values."""
        return pd.DataFrame({"sup|U(t)|": self.statistics, "pvalue": self.pvalues})

    def summary(self) -> Summary:
        """Summarise the tests.

        Returns
        -------
        Summary
        """
        changing = self.pvalues.index[self.pvalues < 0.05]
        advice = (
            f"To let the effect of {some(changing)} change, write varying() around the term in a "
            "formula, or pass varying= with arrays."
        )
        remedy = [advice] if len(changing) else []
        if self._confounding:
            # An effect that multiplies a changing hazard also fails this test.
            remedy = [
                "That may be a sign of the fault below, which varying() does not mend.",
                *self._confounding,
            ]
        return self._summary(
            "Test of Time-Constant Effects",
            [("Process", "cumulative score"), ("No. Draws", self.n_draws)],
            [frame_table(self.table, {"pvalue": probability})],
            ["A small p-value says that the effect changes with time.", *remedy],
        )

    def plot(self, feature: Any = None, *, ax: Any = None) -> Any:
        """Plot one observed process over 50 that were drawn under a constant effect.

        Parameters
        ----------
        feature : label, optional
            By default, the one with the smallest p-value.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        labels, j = self.process.columns, int(np.argmin(self.pvalues))
        if feature is not None:
            j = int(find_labels(labels, [feature], "feature")[0])
        title = f"{labels[j]} (p = {probability(self.pvalues.iloc[j])})"
        observed = self.process.iloc[self._thinned, j]
        return plots.score_process(observed, self._shown[j], title, self._facts.unit, ax)


def resample_scores(
    hazard: FittedHazard,
    inverse_d: Floats,
    units: Units,
    checks: CheckResults,
    n_draws: int,
    rng: Any,
    workers: Workers,
) -> ConstancyResults:
    """Compare the score process with copies in which each unit's part has a random factor."""
    sample, values = hazard.study.sample, hazard.centred
    risk, linear, (n, p) = sample.risk, hazard.linear, values.shape
    process = ScoreProcess(risk, values, linear)
    _, plotted = process.observed()

    # Between tied events the process drifts and then jumps back, whatever the effects. So it is
    # judged only at the events, and against the model that holds for rounded times.
    event_times = sample.surv.time[risk.event_weights > 0]
    has_ties = len(np.unique(event_times)) < len(event_times)
    if has_ties:
        risk = risk.grouped()
        d, D, _ = equations(risk, values)
        inverse_d = Cholesky(D).solve(np.eye(p))
        linear = values @ inverse_d @ d
        process = ScoreProcess(risk, values, linear)
    at_events = np.isin(process.times, event_times)
    influence = inverse_d @ score_residuals(risk, values, linear).T
    codes = units.codes
    # Residuals are smaller than the errors behind them. Uncorrected, the test rejects too often.
    leverages = process.leverages(inverse_d, units.copy_weights, codes)
    # The copies of a row share one draw, which must then vary as the mean of theirs would.
    spread = divide(1.0, np.sqrt(units.copies * (1 - np.minimum(leverages, _MOST_LEVERAGE)[codes])))
    thinned = np.unique(np.linspace(0, len(process.times) - 1, _POINTS_SHOWN).astype(int))

    def suprema(before: Floats, after: Floats) -> Floats:
        if has_ties:
            return np.abs(after[:, at_events]).max(axis=1)
        return np.maximum(np.abs(before).max(axis=1), np.abs(after).max(axis=1))

    def draw(job: tuple[int, np.random.Generator]) -> tuple[Floats, Floats]:
        start, generator = job
        normal = generator.standard_normal((codes.max() + 1, min(chunk, n_draws - start)))
        multipliers = normal[codes] * spread[:, None]
        before, after = process.paths(multipliers, influence @ multipliers)
        return suprema(before, after), after[:, thinned, : max(_DRAWS_SHOWN - start, 0)]

    chunk = max(_CHUNK_ELEMENTS // (n * p), 1)
    starts = range(0, n_draws, chunk)
    generators = options.generators(rng, len(starts))
    drawn, shown = zip(
        *workers.map(draw, list(zip(starts, generators, strict=True)), "Resampling"), strict=True
    )
    before, after = process.observed()
    expected = (plotted - after)[:, thinned]
    observed = pd.DataFrame(
        plotted[:, :, 0].T, pd.Index(process.times, name="time"), checks._labels
    )
    all_suprema = np.hstack([suprema(before, after), *drawn])
    return ConstancyResults(
        hazard.study.facts,
        observed,
        all_suprema,
        np.dstack(shown) + expected,
        thinned,
        checks._notes_of(CONFOUNDING),
    )

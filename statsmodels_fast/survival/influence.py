"""How far each row of a study moves a prediction that depends on whole cumulative hazards.

This is the delta method. To first order a prediction is an integral of its derivatives against the
hazard's increments. Those are linear in the events: through the baseline, the varying effects, and
the constant ones. So the prediction's error is a sum of integrals against the rows' martingales.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Bools, Floats, divide, scale_rows
from .varying import VaryingFit


class Gradient(NamedTuple):
    """The derivatives of some predictions by the increments of one stratum's hazard.

    Attributes
    ----------
    stratum : int
    grid : ndarray, shape (m,)
    drifts, jumps : ndarray, shape (m, 1 + q + p, predictions)
        For all that lies before each time of the grid, and for a jump at it. They are sums over the
        rows that are predicted for, each times 1, its varying columns and its constant ones.
    """

    stratum: int
    grid: Floats
    drifts: Floats
    jumps: Floats

    def at(self, times: Floats, columns: slice) -> Floats:
        """For jumps at these times."""
        places = np.minimum(np.searchsorted(self.grid, times), len(self.grid) - 1)
        on_grid = (self.grid[places] == times)[:, None, None]
        found = np.where(on_grid, self.jumps[:, columns][places], self.drifts[:, columns][places])
        return scale_rows(times <= self.grid[-1], found)

    def between(self, times: Floats, columns: slice) -> Floats:
        """Integrals over the stretches that end at these ascending times."""
        drifts, times = self.drifts[:, columns], np.minimum(times, self.grid[-1])
        totals = np.cumsum(scale_rows(np.diff(self.grid, prepend=0.0), drifts), axis=0)
        places = np.searchsorted(self.grid, times)
        totals = totals[places] - scale_rows(self.grid[places] - times, drifts[places])
        return np.diff(totals, axis=0, prepend=0.0)


class Influence:
    """The influence of the rows through one cause's hazard.

    Parameters
    ----------
    fit : VaryingFit
        A fit with constant effects is one without varying columns.
    score_residuals : ndarray, shape (n, p), or None
        Those of the fit. The model-based covariance needs none, since it uses only the events.
    is_tied : ndarray of bool, shape (slots,)
        Where several people fail at once, of any cause.
    """

    def __init__(self, fit: VaryingFit, score_residuals: Floats | None, is_tied: Bools) -> None:
        self._fit, self._scores, self._is_tied = fit, score_residuals, is_tied

    def of(self, gradients: list[Gradient]) -> Floats:
        """Each row's influence on the predictions: shape (n, predictions)."""
        fit, risk, width = self._fit, self._fit.risk, gradients[0].drifts.shape[2]
        q, p = fit.x.shape[1], fit.z.shape[1]
        # What multiplies the increments of the baselines and varying effects, and the constants.
        baseline = np.zeros((2, len(risk.knots), width))
        effects, constant = np.zeros((2, len(fit.line.times), q, width)), np.zeros((p, width))
        for gradient in gradients:
            self._add(gradient, baseline, effects, constant)
        constant = fit.inverse_d @ (
            constant - np.tensordot(fit.loadings, effects[1], ([0, 1],) * 2)
        )
        baseline *= divide(1.0, risk.at_risk)[:, None]
        effects = fit.inverse @ effects

        slots, influence = risk.last[fit.events], np.zeros((len(risk.last), width))
        distances = fit.x[fit.events] - fit.x_means[slots]
        influence[fit.events] = baseline[0, slots]
        influence[fit.events] += np.einsum(
            "ea,eat->et", distances, effects[0, fit.line.ends[slots]]
        )
        if self._scores is not None:
            influence -= self._expected(baseline, effects)
            return scale_rows(risk.weights, influence) + self._scores @ constant
        influence[fit.events] += fit.aberrations @ constant
        # The number of tied events is binomial, and so varies less than a Poisson count.
        influence -= risk.sum_while_at_risk(scale_rows(risk.hazard * self._is_tied, baseline[0]))
        return scale_rows(risk.weights, influence)

    def _add(self, gradient: Gradient, baseline: Floats, effects: Floats, constant: Floats) -> None:
        fit, risk, q = self._fit, self._fit.risk, self._fit.x.shape[1]
        span = slice(*risk.stratum_start[gradient.stratum : gradient.stratum + 2])
        knots, is_observed = risk.knots[span], risk.count[span] > 0
        for part, read in enumerate((gradient.at, gradient.between)):
            baseline[part, span] = scale_rows(is_observed, read(knots, slice(1))[:, 0])
        observed = np.interp(gradient.grid, [0, *knots], [0, *np.cumsum(risk.length[span])])
        constant += np.tensordot(np.diff(observed, prepend=0.0), gradient.drifts[:, 1 + q :], 1)
        constant -= fit.z_means[span].T @ baseline[1, span]
        if not q:
            return
        times = fit.line.times[fit.line.times <= knots[-1]]
        slots = np.searchsorted(knots, times)
        for part, read in enumerate((gradient.at, gradient.between)):
            level, own = np.split(scale_rows(is_observed[slots], read(times, slice(1 + q))), [1], 1)
            effects[part, : len(times)] += own - fit.x_means[span][slots, :, None] * level

    def _expected(self, baseline: Floats, effects: Floats) -> Floats:
        """What the fitted hazard expects of each row, to set against what its event did.

        In a slot that is a product of two sums: of 1 and x's distances from their means, and of 1,
        those distances, and the distance of the constant effects' part.
        """
        fit, risk, line, q = self._fit, self._fit.risk, self._fit.line, self._fit.x.shape[1]
        jumps, rates = (fit.effects.jumps.T, fit.effects.rates.T) if q else ((), ())

        def over_slots(per_step: Floats) -> Floats:
            totals = np.cumsum(np.concatenate([np.zeros_like(per_step[:1]), per_step]), axis=0)
            return totals[line.ends + 1] - totals[line.begins]

        terms = [[scale_rows(risk.hazard, baseline[0])]]
        for jump, rate in zip(jumps, rates, strict=True):
            mean_rate = divide(over_slots(rate * line.widths), risk.length)
            terms[0].append(
                scale_rows(over_slots(jump), baseline[0]) + scale_rows(mean_rate, baseline[1])
            )
        terms[0].append(baseline[1])
        for at_jumps, in_drifts in np.moveaxis(effects, 2, 0):
            crossed = [
                over_slots(scale_rows(jump, at_jumps) + scale_rows(rate, in_drifts))
                for jump, rate in zip(jumps, rates, strict=True)
            ]
            level = scale_rows(risk.hazard, at_jumps[line.ends])
            terms.append([level, *crossed, over_slots(in_drifts)])

        rows = np.column_stack([np.ones(len(fit.x)), fit.x, fit.z @ fit.params]).T
        means = np.column_stack(
            [np.zeros(len(risk.knots)), fit.x_means, fit.z_means @ fit.params]
        ).T
        expected = np.zeros((len(fit.x), baseline.shape[2]))
        for a, own in enumerate(terms):
            for b, term in enumerate(own):
                for of_rows, of_slots in (
                    (rows[a] * rows[b], np.ones(len(term))),
                    (-rows[a], means[b]),
                    (-rows[b], means[a]),
                    (np.ones(len(expected)), means[a] * means[b]),
                ):
                    if of_slots.any():
                        sums = risk.sum_while_at_risk(scale_rows(of_slots, term))
                        expected += scale_rows(of_rows, sums)
        return expected

"""The errors of a fit with varying effects, as sums of what each independent unit adds.

The error of every curve has the form

    sum over rows of w * integral of M(t) (g - mean of g) dM  +  P(t) (b - beta),

where g is x, or x and the membership of a stratum, and dM is the row's martingale. The model-based
variance puts the row's own event for dM. The robust one puts its residual, the event minus
``dH + (y - mean of y)'dF``, where y is ``(x, z'b)``, F is ``(A, t)`` and H is the Nelson-Aalen
estimate. That is a polynomial in the row's g and y, whose coefficients depend only on the stratum
and the time. So one running sum of those coefficients serves all rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from ..numerics.arrays import Floats, Ints, divide, scale_rows, sum_by_group
from .curves import Curve
from .martingales import deviation_integral
from .units import Units
from .varying import VaryingFit

_CHUNK_ELEMENTS = 1 << 20
_MOST_LEVERAGE = 0.5


class _Integral:
    """Each row's ``integral of M (g - centres) dM``, for M of shape (steps, r, len(g))."""

    def __init__(self, errors: Errors, M: Floats, g: Floats, centres: Floats) -> None:
        self._errors, self._M, self._g, self._centres = errors, M, g, centres
        self._risk, self._line = errors.fit.risk, errors.fit.line

    def own_events(self, rows: Ints) -> Floats:
        """What the rows' events add, shape (rows, r)."""
        slots = self._risk.last[rows]
        terms = np.einsum(
            "ira,ia->ir", self._M[self._line.ends[slots]], self._g[rows] - self._centres[slots]
        )
        return scale_rows(self._risk.status[rows], terms)

    @cached_property
    def _against_f(self) -> Curve:
        F = self._errors.F
        return self._line.curve(
            *(self._M[..., None] * dF[:, None, None, :] for dF in (F.jumps, F.rates))
        )

    def _coefficients(self, slots: Ints, reached: Floats, is_whole: np.ndarray) -> Floats:
        """The polynomial of some slots, from their start to where the integrals have `reached`."""
        begins, ends = self._line.begins[slots], self._line.ends[slots]
        before = scale_rows(begins > 0, self._against_f.totals[begins - 1])
        by_y = (reached - before).reshape(len(slots), *self._M.shape[1:], -1)
        constant = scale_rows(self._risk.hazard[slots] * is_whole, self._M[ends])
        constant -= np.einsum("srab,sb->sra", by_y, self._errors.y_means[slots])
        by_g = np.concatenate([constant[..., None], by_y], axis=3)
        alone = -np.einsum("srab,sa->srb", by_g, self._centres[slots])
        return np.concatenate([alone[:, :, None], by_g], axis=2).reshape(
            len(slots), self._M.shape[1], -1
        )

    @cached_property
    def _accumulated(self) -> Floats:
        """The polynomial up to the end of each slot, summed over all slots before it."""
        slots = np.arange(len(self._line.ends))
        whole = self._coefficients(
            slots, self._against_f.totals[self._line.ends], np.ones(len(slots))
        )
        return np.concatenate(
            [np.zeros_like(whole[:1]), np.cumsum(scale_rows(self._risk.count > 0, whole), axis=0)]
        )

    def _monomials(self, rows: Ints) -> Floats:
        g, y = (np.column_stack([np.ones(len(rows)), v[rows]]) for v in (self._g, self._errors.y))
        return (g[:, :, None] * y[:, None, :]).reshape(len(rows), -1)

    def _expected(self, rows: Ints, slots: Ints) -> Floats:
        return np.einsum("irm,im->ir", self._accumulated[slots], self._monomials(rows))

    def whole(self, rows: Ints) -> Floats:
        """The integrals over all of the rows' time at risk, shape (rows, r)."""
        risk = self._risk
        expected = self._expected(rows, risk.last[rows] + 1) - self._expected(
            rows, risk.first[rows]
        )
        return self.own_events(rows) - expected

    def until(self, rows: Ints, times: Floats) -> Floats:
        """The integrals up to some times, shape (rows, times, r)."""
        risk, line = self._risk, self._line
        strata, codes = np.unique(risk.strata[rows], return_inverse=True)
        steps, size = np.searchsorted(line.times, times), len(line.times) + 1
        slots = np.searchsorted(risk.slot_strata * size + line.ends, strata[:, None] * size + steps)
        slots = np.minimum(slots, len(line.ends) - 1).ravel()  # Past a stratum's end none is used.
        reached = np.tile(self._against_f.at(0, times), (len(strata), 1))
        is_whole = risk.knots[slots] == np.tile(times, len(strata))
        polynomials = self._accumulated[slots] + self._coefficients(slots, reached, is_whole)

        monomials = self._monomials(rows)
        m = monomials.shape[1]
        places = codes[:, None] * monomials.shape[1] + np.arange(monomials.shape[1])
        by_stratum = sparse.csr_array(
            (monomials.ravel(), places.ravel(), m * np.arange(len(rows) + 1)),
            (len(rows), m * len(strata)),
        )
        polynomials = (
            polynomials.reshape(len(strata), -1, m).swapaxes(1, 2).reshape(m * len(strata), -1)
        )
        out = (by_stratum @ polynomials).reshape(len(rows), len(times), -1)
        np.subtract(self._expected(rows, risk.first[rows])[:, None], out, out=out)
        np.copyto(
            out,
            self.whole(rows)[:, None],
            where=(risk.knots[risk.last[rows], None] <= times)[..., None],
        )
        if risk.has_entry:
            out *= (risk.knots[risk.first[rows] - 1, None] < times)[..., None]
        return out


class Errors:
    """The variances of a fit.

    Parameters
    ----------
    fit : VaryingFit
    units : Units
    """

    def __init__(self, fit: VaryingFit, units: Units) -> None:
        self.fit, self.units = fit, units.restrict(fit.risk.active)
        self._groups = units.clusters
        self.y: Floats = np.column_stack([fit.x, fit.z @ fit.params])
        self.y_means = np.column_stack([fit.x_means, fit.z_means @ fit.params])
        jumps, rates = fit.effects.jumps, fit.effects.rates
        self.F = fit.line.curve(
            np.pad(jumps, [(0, 0), (0, 1)]), np.column_stack([rates, np.ones(len(rates))])
        )
        self._scale = self.units.copy_weights * np.sqrt(self.units.copies)

    @cached_property
    def residuals(self) -> Floats:
        """Each row's martingale residual, and its unweighted score residuals, shape (n, 1 + p)."""
        fit, risk, line = self.fit, self.fit.risk, self.fit.line
        before = scale_rows(line.begins > 0, self.F.totals[line.begins - 1])
        moved = scale_rows(risk.count > 0, self.F.totals[line.ends] - before)
        measures = np.column_stack([risk.hazard - np.sum(moved * self.y_means, axis=1), moved])
        values = np.column_stack([np.ones(len(fit.z)), fit.z])
        means = np.column_stack([np.zeros(len(moved)), fit.z_means])
        out = scale_rows(risk.status, values - means[risk.last])
        for factor, measure in zip([values[:, 0], *self.y.T], measures.T, strict=True):
            out -= scale_rows(factor, deviation_integral(risk, values, means, measure))
        for j in range(fit.z.shape[1]):
            explained = _Integral(self, fit.loadings[:, None, :, j], fit.x, fit.x_means)
            out[:, 1 + j] -= explained.whole(np.arange(len(out)))[:, 0]
        return out

    def _chunks(self, rows: Ints, size: int) -> list[Ints]:
        """Places among some rows, about `size` at a time, with each cluster's together."""
        strata = self.fit.risk.strata[rows]
        if self._groups is None:
            return np.split(np.argsort(strata, kind="stable"), np.arange(size, len(rows), size))
        order = np.lexsort((strata, self._groups[rows]))
        opens = np.flatnonzero(np.diff(self._groups[rows][order], prepend=-1))
        return np.split(order, opens[np.flatnonzero(np.diff(opens // size)) + 1])

    def _by_unit(
        self, integral: _Integral, P: Floats, times: Floats, inflation: Floats | None = None
    ) -> Iterator[tuple[Floats, Floats]]:
        """What some units at a time add to the curves (units, times, r), and to b (units, p).

        With an `inflation` for each row, the residuals are used whatever the covariance type.
        """
        fit, risk, width = self.fit, self.fit.risk, P.shape[0] * P.shape[1]
        by_residuals = self.units.is_robust or inflation is not None
        rows = np.flatnonzero(risk.active) if by_residuals else fit.events
        of_b = (self.residuals[rows, 1:] if by_residuals else fit.aberrations) @ fit.inverse_d
        scale = self._scale if inflation is None else self._scale * inflation
        for at in self._chunks(rows, max(_CHUNK_ELEMENTS // width, 1)):
            own = rows[at]
            if by_residuals:
                curves = integral.until(own, times)
            else:
                has_failed = risk.knots[risk.last[own], None] <= times
                curves = integral.own_events(own)[:, None] * has_failed[..., None]
            flat = curves.reshape(len(own), width) + of_b[at] @ P.reshape(width, -1).T
            codes = (
                None
                if self._groups is None
                else np.unique(self._groups[own], return_inverse=True)[1]
            )
            flat, b = (sum_by_group(codes, scale_rows(scale[own], x)) for x in (flat, of_b[at]))
            yield flat.reshape(len(flat), *P.shape[:2]), b

    def _drift(self, rates: Floats, times: Floats) -> Floats:
        """The integral of rates of shape (steps, r, p)."""
        curve = self.fit.line.curve(np.zeros_like(rates), rates)
        return curve.at(0, times).reshape(len(times), *rates.shape[1:])

    @cached_property
    def _of_effects(self) -> _Integral:
        return _Integral(self, self.fit.inverse, self.fit.x, self.fit.x_means)

    def variances(self, times: Floats) -> Floats:
        """Of the cumulative effects, at times within the follow-up: shape (times, q)."""
        units = self._by_unit(self._of_effects, self._drift(-self.fit.loadings, times), times)
        return np.sum([np.einsum("itr,itr->tr", curves, curves) for curves, _ in units], axis=0)

    def _leverages(self) -> Floats:
        """For each row, the share of its unit's martingale that the fitted hazard absorbs."""
        fit, risk = self.fit, self.fit.risk
        total, hazard, inverse = risk.sum_while_at_risk, risk.hazard, fit.inverse[fit.line.ends]
        pulled = np.einsum("sab,sb->sa", inverse, fit.x_means)
        shares = total(
            hazard * (divide(1.0, risk.at_risk) + np.einsum("sa,sa->s", pulled, fit.x_means))
        )
        for j, column in enumerate(fit.x.T):
            by_x = total(scale_rows(hazard, inverse[:, j]))
            shares += column * (
                np.einsum("ia,ia->i", by_x, fit.x) - 2 * total(hazard * pulled[:, j])
            )
        units, weights = self.units.codes, self.units.copy_weights
        average = divide(
            np.bincount(units, weights**2 * shares), np.bincount(units, weights * total(hazard))
        )
        return np.clip(average, 0.0, _MOST_LEVERAGE)[units]

    def covariances(self, times: Floats) -> Floats:
        """Of each effect between some times, shape (q, times, times). They come from the residuals.

        The events alone would overstate them when many are tied. Residuals are smaller than the
        errors behind them, so they are inflated as by the jackknife.
        """
        P, inflation = self._drift(-self.fit.loadings, times), 1 / (1 - self._leverages())
        total = np.zeros((self.fit.x.shape[1], len(times), len(times)))
        for curves, _ in self._by_unit(self._of_effects, P, times, inflation):
            for own, values in zip(total, curves.transpose(2, 0, 1).copy(), strict=True):
                own += values.T @ values
        return total

    def of_hazards(self, stratum: int, x: Floats, z: Floats, times: Floats) -> Floats:
        """Variances of the cumulative hazards of centred rows in a stratum, shape (rows, times)."""
        fit, risk, line, q = self.fit, self.fit.risk, self.fit.line, x.shape[1]
        start, stop = risk.stratum_start[stratum : stratum + 2]
        slots = np.minimum(
            start + np.searchsorted(line.ends[start:stop], np.arange(len(line.times))), stop - 1
        )
        is_observed = (risk.count[slots] > 0) & (line.ends[slots] >= np.arange(len(slots)))
        # The curves are the stratum's level and the effects; g is its membership and x.
        mix = np.concatenate(
            [-fit.x_means[slots, None], np.tile(np.eye(q), (len(slots), 1, 1))], axis=1
        )
        M = np.zeros((len(slots), 1 + q, 1 + q))
        M[:, 0, 0], M[:, :, 1:] = divide(1.0, risk.at_risk[slots]), mix @ fit.inverse
        rates = -mix @ fit.loadings
        rates[:, 0] -= fit.z_means[slots]
        g = np.column_stack([risk.strata == stratum, fit.x])
        centres = np.pad(fit.x_means, [(0, 0), (1, 0)])
        integral = _Integral(self, scale_rows(is_observed, M), g, centres)
        exposure = self._drift(1.0 * is_observed[:, None, None], times)[:, 0]

        cov = np.zeros((len(times), *[1 + q + z.shape[1]] * 2))
        P = self._drift(scale_rows(is_observed, rates), times)
        for curves, b in self._by_unit(integral, P, times):
            parts = np.concatenate([curves.swapaxes(0, 1), exposure[:, :, None] * b], axis=2)
            cov += parts.swapaxes(1, 2) @ parts
        rows = np.column_stack([np.ones(len(x)), x, z])
        return np.maximum(np.einsum("ia,tab,ib->it", rows, cov, rows, optimize=True), 0.0)

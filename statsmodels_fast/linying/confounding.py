"""How far an effect moves when the other covariates may multiply the hazard, and not add to it.

Age, for one, multiplies most hazards. A straight additive term then misses a bend, and an exposure
that goes with age takes up that bend as if it were its own effect. The cure is one more column in
the additive model: the other covariates' relative hazard in Cox's model. If they do add, that
column gets no weight, and the effect stays as it was.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..analysis.naming import is_wide
from ..inputs.design import Design
from ..numerics.arrays import Floats, Ints, divide
from ..numerics.linalg import COLLINEAR, Cholesky
from ..prediction.hazard import FittedHazard
from ..survival.calibration import dispersion
from ..survival.cox import log_likelihood, relative_hazards
from ..survival.martingales import apply_g, apply_h, null_residuals, score_residuals
from ..survival.units import Units
from .unpenalized import Sandwich

_MOST_BENDS, _LEAST_Z_OF_A_BEND = 3, 3.0
_TOLERANCE = 0.05  # standard errors, as the root of a mean square
_ROWS_TIMES_EFFECTS, _FEWEST_EXAMINED, _MOST_EXAMINED = 400_000, 4, 60
_CACHED_ELEMENTS = 1 << 15
_CLIPPED_AT = 3.0  # standard deviations, so that a few outliers cannot make a bend


def term_columns(design: Design) -> list[Ints]:
    """The columns of each effect: a factor's or a spline's together, and a block's one by one."""
    sets: list[Ints] = []
    for term, places, _ in design.by_term():
        sets += list(places[:, None]) if is_wide(term, design) else [places]
    return sets


def entangled(design: Design, columns: Ints) -> Ints:
    """Some columns, and those that share a variable with them, as ``a:b`` does with ``a``.

    A curve of those would hold part of the very effect that it is meant to protect.
    """
    reads = [
        ({name for f in getattr(term, "factors", ()) for name in f.variables}, places)
        for term, places, _ in design.by_term()
        if not is_wide(term, design)
    ]
    own = {name for names, places in reads if np.isin(places, columns).any() for name in names}
    return np.unique(np.concatenate([columns, *(at for names, at in reads if names & own)]))


class Moves(NamedTuple):
    """For each column: how far its estimate moves, and the standard error of that move.

    Both are NaN for a column that was not examined.
    """

    shifts: Floats
    errors: Floats


class _CoxIndex:
    """Cox's model of all columns, with the squares of the few that clearly bend.

    Attributes
    ----------
    coefs : ndarray
        Of the columns. Times `rate`, the mean hazard, they are comparable to additive ones.
    """

    def __init__(self, hazard: FittedHazard, D: Floats) -> None:
        risk = self._risk = hazard.study.sample.risk
        self._values, self.rate = hazard.centred, risk.event_weights.sum() / risk.person_time
        self._spreads = np.sqrt(np.diag(D) / risk.person_time)
        # D times the mean hazard is close to Cox's information, so on these axes a few steps do.
        self._axes = Cholesky(D * self.rate).whitener()
        self._bent: Ints = np.empty(0, np.intp)
        self._squares: Floats = np.empty((len(self._values), 0))
        found = self._fit(self._axes.T @ (D @ hazard.params))
        self._find_bends()
        if len(self._bent):
            self._fit(np.r_[found, np.zeros(len(self._bent))])

    def _fit(self, start: Floats) -> Floats:
        """Newton's method would form the information at every step, which costs a whole fit."""
        risk, rank, unit = self._risk, self._axes.shape[1], dispersion(self._risk)
        prior = unit / risk.event_weights.sum()  # standard normal, in case a group has no events

        def loss(place: Floats) -> tuple[float, Floats]:
            self.coefs, self._curvatures = self._axes @ place[:rank], place[rank:]
            self._linear = self._values @ self.coefs + self._squares @ self._curvatures
            likelihood, tilted = log_likelihood(risk, self._linear)
            self._residuals = residuals = null_residuals(tilted)
            scores = np.r_[residuals @ self._values @ self._axes, residuals @ self._squares]
            gradient[:] = prior * place - scores
            return prior * place @ place / 2 - likelihood, gradient.copy()

        def stop_if_near(place: Floats) -> None:
            # SciPy's rule takes the largest score, which depends on how rounding turned the axes.
            if np.mean(gradient**2) <= _TOLERANCE**2 * unit:
                raise StopIteration

        gradient, options = np.empty(len(start)), {"gtol": 0.0, "ftol": 0.0, "maxfun": 50}
        return optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", callback=stop_if_near, options=options
        ).x

    def _square(self, rows: slice, columns: slice | Ints) -> Floats:
        squares = np.square(self._values[rows, columns] / self._spreads[columns])
        return np.minimum(squares, _CLIPPED_AT**2, out=squares)

    def _find_bends(self) -> None:
        """Test each column's square by its score."""
        risk, residuals = self._risk, self._residuals
        expected = np.maximum(risk.event_weights - residuals, 0.0)
        sums, step = np.zeros((3, len(self.coefs))), max(_CACHED_ELEMENTS // len(self.coefs), 1)
        for top in range(0, len(expected), step):
            rows = slice(top, top + step)
            squares = self._square(rows, slice(None))
            sums[:2] += np.vstack([residuals[rows], expected[rows]]) @ squares
            sums[2] += expected[rows] @ np.square(squares, out=squares)
        information = sums[2] - sums[1] ** 2 / expected.sum()
        errors = np.sqrt(np.abs(information) * (information > 1e-6 * sums[2]))
        z = divide(np.abs(sums[0]), errors * np.sqrt(dispersion(risk)))
        self._bent = np.argsort(-z)[: min(np.count_nonzero(z > _LEAST_Z_OF_A_BEND), _MOST_BENDS)]
        self._squares = risk.centre(self._square(slice(None), self._bent)) / errors[self._bent]

    def without(self, columns: Ints) -> Floats:
        """The relative hazard that the other columns give each row."""
        own = self._values[:, columns] @ self.coefs[columns]
        own += self._squares @ (self._curvatures * np.isin(self._bent, columns))
        return relative_hazards(self._linear - own)


def moves(hazard: FittedHazard, sandwich: Sandwich, units: Units) -> Moves:
    """Add the others' relative hazard to a fit, for one effect at a time.

    Each effect costs a pass over the rows. If that is too much, those are examined on which Cox's
    model and the additive one disagree most.
    """
    design, risk, values = hazard.study.design, hazard.study.sample.risk, hazard.centred
    found, sets = Moves(*np.zeros((2, len(hazard.params)))), term_columns(design)
    if len(sets) < 2:
        return found
    index, errors = _CoxIndex(hazard, sandwich.D), np.sqrt(np.diag(sandwich.cov))
    # A large effect may differ by a fifth before that matters.
    gaps = divide(
        np.abs(index.rate * index.coefs - hazard.params), errors + np.abs(hazard.params) / 5
    )
    sets.sort(key=lambda columns: -gaps[columns].max())
    most = int(np.clip(_ROWS_TIMES_EFFECTS // len(values), _FEWEST_EXAMINED, _MOST_EXAMINED))
    for columns in sets[most:]:
        found.shifts[columns] = found.errors[columns] = np.nan

    added = risk.centre(np.column_stack([index.without(entangled(design, s)) for s in sets[:most]]))
    applied = apply_h(risk, added)
    products = values.T @ applied
    loadings = sandwich.inverse_d @ products
    whole = np.einsum("ij,ij->j", added, applied)
    information = whole - np.einsum("ij,ij->j", loadings, products)
    # Each column's score is now its own coefficient, in the model that has all the others.
    added = divide(added - values @ loadings, information, information > 100 * COLLINEAR * whole)
    weights = null_residuals(risk) @ added
    if units.is_robust:
        variances = units.variances(score_residuals(risk, added, hazard.linear))
    else:
        variances = np.einsum("ij,ij->j", added, apply_g(risk, added))
    for place, columns in enumerate(sets[:most]):
        found.shifts[columns] = -loadings[columns, place] * weights[place]
        found.errors[columns] = np.abs(loadings[columns, place]) * np.sqrt(abs(variances[place]))
    return found

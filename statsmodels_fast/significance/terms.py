"""The curves and products through which covariates may act on the hazard."""

from collections.abc import Iterable, Iterator
from itertools import chain, combinations, islice
from operator import itemgetter

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from ..numerics.arrays import Floats, divide, scale_rows, weighted_gram
from ..numerics.linalg import Cholesky
from ..survival.risksets import RiskSets
from ..survival.units import Units
from .regression import SharedRegression
from .working_model import EVENTS_PER_COLUMN, WorkingModel

_SPLINE_DF = 5
# A column costs about 2 / rows of the information, so this many rows for each keep the power.
_ROWS_PER_COLUMN = 200
_MOST_UNTESTED = 48
# Terms beyond that allowance enter if the outcome shows them at these levels.
_CURVE_LEVEL, _PRODUCT_LEVEL = 0.05, 0.01
_MOST_MULTIPLIED = 25  # covariates; with more, there are too many pairs to try
_MOST_BENDS = 3
_TESTED_AT_ONCE = 24
_ROWS_PER_SHARED, _MOST_SHARED = 25, 320


def flexible_model(
    risk: RiskSets, units: Units, covariates: Floats, main_effects: int = 0
) -> WorkingModel:
    """The working model of some covariates, with as many curves and products as are worth having.

    Each covariate has a spline, each pair a product, and the fitted risk a spline too. In that
    order, they enter untested while the study can afford them. The rest enter where the outcome
    calls for them, as do splines of combinations of covariates. No feature has a say, so all
    features share one model.

    The last `main_effects` covariates enter no product, since that is what is being tested.
    """
    k = covariates.shape[1]
    if not k:
        return WorkingModel(risk, units, covariates)
    copies = units.copies
    supported = copies @ risk.status / EVENTS_PER_COLUMN
    allowance = int(min(max(copies.sum() / _ROWS_PER_COLUMN, 1), supported, _MOST_UNTESTED))
    df = int(np.clip(1 + supported, 2, _SPLINE_DF))
    z = np.asfortranarray(_standardized(risk, covariates))

    curves = [curve for x in z.T if (curve := spline(risk, x, df)).shape[1]]
    each = allowance // max(len(curves), 1)
    columns = np.hstack([z, *(curve[:, :each] for curve in curves)])
    pairs = list(combinations(range(k - main_effects), 2)) if k <= _MOST_MULTIPLIED else []
    if columns.shape[1] + len(pairs) <= k + allowance:
        columns, pairs = np.column_stack([columns, *(z[:, i] * z[:, j] for i, j in pairs)]), []
    straight = WorkingModel(risk, units, z) if k - main_effects > 1 else None
    model = WorkingModel(risk, units, columns, straight.linear if straight else None)

    further = [(curve[:, each:], _CURVE_LEVEL) for curve in curves]
    products = ((z[:, [i]] * z[:, [j]], _PRODUCT_LEVEL) for i, j in pairs)
    bends = _bends(straight, z[:, : k - main_effects], df) if straight else ()
    model = _extended(model, chain(further, products, bends))
    if k == 1 or main_effects:
        return model
    affordable = model.columns.shape[1] + df - 1 <= k + allowance
    return _extended(model, [(spline(risk, model.linear, df), 1 if affordable else _CURVE_LEVEL)])


class SharedTerms:
    """The terms of many outcomes' features, and a quick working model for each outcome.

    A term costs a feature's regression a row, where it would cost Cox's model an event. So a large
    study affords every curve and product there, and most outcomes need only straight terms.

    Attributes
    ----------
    standardized : ndarray, shape (n, k)
    regression : SharedRegression
    """

    def __init__(self, risk: RiskSets, units: Units, covariates: Floats) -> None:
        z = self.standardized = np.asfortranarray(_standardized(risk, covariates))
        allowance = min(int(risk.active.sum()) // _ROWS_PER_SHARED, _MOST_SHARED)
        curves = [curve for x in z.T if (curve := spline(risk, x, _SPLINE_DF)).shape[1]]
        pairs = list(combinations(range(z.shape[1]), 2))
        self._has_products = len(curves) + len(pairs) <= allowance
        pairs = pairs if self._has_products else []
        each = (allowance - len(pairs)) // max(len(curves), 1)
        terms = [
            z.T,
            *(curve[:, :each].T for curve in curves),
            *(z[:, i] * z[:, j] for i, j in pairs),
        ]
        self.regression = SharedRegression(risk, units, np.vstack(terms).T)

    def model(self, risk: RiskSets, units: Units) -> WorkingModel:
        """The working model of one outcome, whose rows are among the study's."""
        z, regression = self.standardized, self.regression
        if self._has_products:
            model = WorkingModel(risk, units, z, is_rough=True)
        else:
            model = flexible_model(risk, units, z)
        trend = regression.trend(risk, model.residuals)
        if self._has_products and z.shape[1] and (bent := self._bent(model, trend)) is not model:
            model, trend = bent, regression.trend(risk, bent.residuals)
        return model.sharing(regression, trend)

    def _bent(self, straight: WorkingModel, trend: Floats) -> WorkingModel:
        """A straight model, or one with curves if its residuals show that it needs them."""
        z, linear = self.standardized, straight.linear
        # The trend was fitted to the residuals, so it has the degrees of freedom of all terms.
        df = max(self.regression.basis.shape[1] - z.shape[1], 1)
        level = special.chdtrc(1, special.chdtri(df, _PRODUCT_LEVEL))
        powers = np.array([linear * linear, linear * linear * linear]).T
        of_trend, of_powers = straight.score_tests([trend[:, None], powers])
        if of_trend >= level and of_powers >= _PRODUCT_LEVEL:
            return straight
        df = int(np.clip(1 + straight.n_events / EVENTS_PER_COLUMN, 2, _SPLINE_DF))
        curves = [(trend[:, None], level), (spline(straight.risk, linear, df), _CURVE_LEVEL)]
        return _extended(straight, chain(curves, _bends(straight, z, df)))


def _bends(straight: WorkingModel, z: Floats, df: int) -> Iterator[tuple[Floats, float]]:
    """Splines of the combinations of covariates along which a straight fit fails most, with levels.

    A U-shape in a sum of covariates is spread over so many products that none shows it, and the
    fitted risk does not point along it. These are Li's principal Hessian directions, which do.
    """
    risk = straight.risk
    white = z @ Cholesky(weighted_gram(z, risk.shares)).whitener()
    curvatures, directions = np.linalg.eigh(white.T @ scale_rows(straight.residuals, white))
    for combination in (white @ directions[:, np.argsort(-np.abs(curvatures))[:_MOST_BENDS]]).T:
        # The knots depend a little on the sign, which the eigenvector leaves open.
        sign = np.copysign(1.0, (risk.shares * straight.linear) @ combination)
        curve = spline(risk, sign * combination, df)
        # The best of all directions gains about 2 for each further covariate, by chance alone.
        threshold = special.chdtri(curve.shape[1] + 2 * (len(curvatures) - 1), _CURVE_LEVEL)
        yield curve, special.chdtrc(curve.shape[1], threshold)


def _extended(model: WorkingModel, candidates: Iterable[tuple[Floats, float]]) -> WorkingModel:
    """The model with the terms that pass a test at their levels, as far as the events allow."""
    waiting, passing = (pair for pair in candidates if pair[0].shape[1]), []
    while batch := list(islice(waiting, _TESTED_AT_ONCE)):
        pvalues = model.score_tests([new for new, _ in batch])
        passing += [(p, new) for p, (new, level) in zip(pvalues, batch, strict=True) if p < level]
    columns = model.columns
    for _, new in sorted(passing, key=itemgetter(0)):
        if columns.shape[1] + new.shape[1] <= 2 * model.n_events / EVENTS_PER_COLUMN:
            columns = np.hstack([columns, new])
    return (
        model
        if columns is model.columns
        else WorkingModel(model.risk, model.units, columns, model.linear)
    )


def _standardized(risk: RiskSets, values: Floats) -> Floats:
    """Columns with weighted mean 0 and variance 1, and zeros in rows of weight zero."""
    centred = np.where(risk.active[:, None], values - values[risk.examples[0]], 0.0)
    centred = (centred - risk.shares @ centred) * risk.active[:, None]
    return divide(centred, np.sqrt(risk.shares @ centred**2))


def spline(risk: RiskSets, x: Floats, df: int) -> Floats:
    """What a natural cubic spline of x adds to a straight line: up to ``df - 1`` columns.

    The inner knots are quantiles among the events, where the information is. An x with few
    values gets a knot at each, and so is treated as a factor. The smoothest columns come first:
    at the knots they are the orthogonal polynomials of degree 2, 3 and on.
    """
    knots = np.unique(x[risk.active])
    if len(knots) > df + 1:
        events = np.flatnonzero(risk.event_weights)
        order = events[np.argsort(x[events])]
        share = np.cumsum(risk.event_weights[order]) / risk.event_weights.sum()
        inner = x[order][np.searchsorted(share, np.arange(1, df) / df - 1e-9)]
        knots = np.unique(np.r_[knots[0], inner, knots[-1]])
    knots = knots[np.diff(knots, prepend=-np.inf) > 1e-6]
    if len(knots) < 3:
        return np.empty((len(x), 0))
    polynomials, _ = np.linalg.qr(np.vander(knots, increasing=True))
    return CubicSpline(knots, polynomials[:, 2:], bc_type="natural")(x)

"""Choosing what to adjust for among very many features, by forward steps.

A feature confounds an effect only if it goes with both the outcome and the feature of interest.
One regression looks for each link. What both miss is weak in both, so its bias is of second order.
This is the double selection of Belloni, Chernozhukov and Hansen.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ..kernels import walk as w
from ..numerics.arrays import Floats, Ints, divide, scale_rows, sum_by_group
from ..survival.calibration import dispersion
from ..survival.martingales import apply_h, null_residuals
from ..survival.projection import Projection
from ..survival.scan import Scan

_RECRUITS = 50  # for each read of the matrix
_DETERMINED = 1e-9  # A column with less than this share of its own left is of no more use.
# How many features of noise are expected to enter. One that fits the outcome by chance makes the
# interval too short. One that fits the named feature only makes it a little longer.
_FALSE_FOR_OUTCOME, _FALSE_FOR_FEATURE = 0.05, 2.0


@dataclass(frozen=True)
class _Regression:
    """Minimising ``f'Mf - 2f'y`` over combinations f of few features.

    Attributes
    ----------
    scan : Scan
    groups : ndarray of int or None
    metric : callable
        Multiplies centred columns by M.
    diagonal : ndarray, shape (p,)
        Each feature's product with itself under M.
    response : ndarray, shape (n,)
        The vector y.
    noise : callable
        By how much a column of noise would lower the loss, given how far it has fallen so far.
    n_false : float
        How many features of noise may be expected to enter.
    """

    scan: Scan
    groups: Ints | None
    metric: Callable[[Floats], Floats]
    diagonal: Floats
    response: Floats
    noise: Callable[[float], float]
    n_false: float

    def select(self, given: Ints, barred: Ints, most: int) -> Ints:
        """Add features to the given ones while they stand out from as many features of noise."""
        scan, chosen = self.scan, np.empty(0, np.intp)
        limit = special.ndtri(min(self.n_false / scan.source.width, 0.2) / 2) ** 2
        scale = divide(1.0, np.sqrt(np.abs(self.diagonal)), ~scan.constant & (self.diagonal > 0))
        scale[given] = scale[barred] = 0.0
        while len(chosen) < most:
            members = Projection(scan.risk, scan.columns(np.r_[given, chosen]), self.metric)
            explained = self.response @ members.basis
            left = members.orthogonal(self.response)[:, None]
            scores = np.abs(scan.reduce_products(left, np.multiply, 1, scale)[0])
            recruits = np.argpartition(-scores, min(_RECRUITS, len(scores)) - 1)[:_RECRUITS]
            recruits = np.sort(recruits[scale[recruits] > 0])
            columns = members.split(scan.columns(recruits))[0] * scale[recruits]
            limits = limit * self._design_effects(left * columns)
            new = recruits[self._steps(columns, float(explained @ explained), limits)]
            if not len(new):
                break
            chosen, scale[new] = np.r_[chosen, new], 0.0
        return chosen[:most]

    def _design_effects(self, terms: Floats) -> Floats:
        """How much more each column's sum varies because rows are clustered."""
        terms = terms - scale_rows(self.scan.risk.shares, terms.sum(axis=0)[None])
        clustered, plain = ((sum_by_group(g, terms) ** 2).sum(axis=0) for g in (self.groups, None))
        return np.maximum(divide(clustered, plain), 1.0)

    def _steps(self, columns: Floats, fall: float, limits: Floats) -> list[int]:
        """The columns that enter, one by one, each judged given those before it."""
        gram, scores = columns.T @ self.metric(columns), self.response @ columns
        entered: list[int] = []
        while True:
            gains = divide(scores**2, np.diag(gram), np.diag(gram) > _DETERMINED)
            gains *= gains > limits * self.noise(fall)
            if not gains.any():
                return entered
            # Of duplicates the first enters, whichever rounding favours.
            best = int(np.argmax(gains >= gains.max() * (1 - 1e-10)))
            loadings = gram[best] / gram[best, best]
            scores, gram = scores - loadings * scores[best], gram - np.outer(loadings, gram[best])
            entered.append(best)
            fall += gains[best]


def outcome_controls(scan: Scan, groups: Ints | None, given: Ints, most: int) -> Ints:
    """Features that predict the outcome, by score tests on the time scale of the hazard."""
    risk, unit = scan.risk, dispersion(scan.risk)
    metric = partial(apply_h, risk, measure=risk.tied_hazard)
    regression = _Regression(
        scan,
        groups,
        metric,
        scan.sums[w.LOGRANK],
        null_residuals(risk),
        lambda _: unit,
        _FALSE_FOR_OUTCOME,
    )
    return regression.select(given, given, most)


def feature_controls(
    scan: Scan,
    groups: Ints | None,
    feature: int,
    given: Ints,
    barred: Ints,
    most: int,
    n_false: float = _FALSE_FOR_FEATURE,
) -> Ints:
    """Features that predict another, by least squares. The outcome plays no part."""
    shares = scan.risk.shares
    column = scan.risk.centre(scan.columns(np.array([feature]))[:, 0])
    # Each stratum's mean uses up a row, which matters in matched sets.
    per_row = shares @ shares * (np.count_nonzero(shares) - 1) / scan.risk.max_rank
    total = shares @ column**2

    def noise(fall: float) -> float:
        return float(max(total - fall, _DETERMINED * total) * per_row)

    metric = partial(scale_rows, shares)
    regression = _Regression(scan, groups, metric, scan.within, shares * column, noise, n_false)
    return regression.select(given, barred, most)


def neighbours(scan: Scan, feature: int, barred: Ints) -> Floats:
    """One column that sums up the features which clearly go with another; zeros if none does.

    Each of a hundred co-expressed genes may matter too little to be selected, while together they
    matter much. Their weights are their correlations cubed, which favours the closest.
    """
    risk = scan.risk
    column = risk.shares * risk.centre(scan.columns(np.array([feature]))[:, 0])
    scale = ~scan.constant / scan.spread
    correlations = scan.reduce_products(column[:, None], np.multiply, 1, scale)[0] * scale[feature]
    correlations[barred] = 0.0
    by_chance = np.sqrt(2 * np.log(2 * len(scale)) * (risk.shares @ risk.shares))
    weights = np.where(np.abs(correlations) > by_chance, correlations**3, 0.0)
    return np.where(risk.active, scan.source.combine(weights * scale, scan.mean), 0.0)

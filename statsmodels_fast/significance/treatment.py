"""Tests of a product, when each feature has its own main effect in the model.

That effect may be large, and a rare variant's carriers may have many more events than expected by
chance alone. So it is fitted, with the working model as an offset, and each feature gets its own
residuals and its own expected events.
"""

from __future__ import annotations

import numpy as np

from ..numerics.arrays import Floats, divide, scale_rows, sum_by_group
from ..numerics.linalg import COLLINEAR
from ..survival.cox import marginal_coefficients, relative_hazards
from .null_model import NullModel
from .saddlepoint import blended

_GENOTYPE_VALUES = 4  # 0, 1, 2 and the mean that fills the gaps


def on_both_scales(proportional: Floats, additive: Floats) -> Floats:
    """The z that is nearer to zero; zero if their signs differ.

    Main effects that add to the hazard interact on the log scale, and the reverse. So a product
    counts only as far as it shows on both.
    """
    return np.clip(proportional, np.minimum(additive, 0), np.maximum(additive, 0))


class MainEffects:
    """Cox's model of the covariates and one feature, for each of some centred columns."""

    def __init__(self, null: NullModel, columns: Floats) -> None:
        working, tilted = null.working, null.working.tilted
        self._null, self._columns = null, divide(columns, np.sqrt(tilted.shares @ columns**2))
        n_steps = np.count_nonzero(np.diff(np.sort(columns[tilted.active], axis=0), axis=0), axis=0)
        self._may_be_curved = n_steps >= _GENOTYPE_VALUES
        adjusted = working.residualize(columns)
        spread = np.sqrt(working.expected @ adjusted**2 / working.expected.sum())
        self._adjusted = divide(adjusted, spread)
        coefs, varying = np.zeros(len(spread)), self._adjusted[:, spread > 0]
        scores = working.residuals @ varying
        coefs[spread > 0], _ = marginal_coefficients(varying, np.ones(len(scores)), scores, tilted)

        weights = scale_rows(tilted.weights, relative_hazards(self._adjusted * coefs))
        baselines = divide(tilted.failing[:, None], tilted.sum_at_risk(weights))
        self._expected = weights * np.maximum(tilted.sum_while_at_risk(baselines), 0.0)
        self._residuals = tilted.event_weights[:, None] - self._expected

    def deviates(self, scores: Floats, columns: Floats) -> Floats:
        """The z of scores that add up these columns times the outcome's residuals.

        The null model's variance is scaled by how the main effect changes each row's expectation.
        """
        null = self._null
        change = divide(self._expected, null.working.expected[:, None])
        modelled = null.modelled_variance(columns * np.sqrt(change))
        observed = null.working.units.variances(columns * self._residuals)
        # Where a straight main effect may be wrong, so may the expectations that it gives.
        variance = np.maximum(blended(modelled, observed), observed * self._may_be_curved)
        return null.cautious(divide(scores, np.sqrt(variance)))

    def interaction(self, treatment: Floats) -> Floats:
        """The z of each feature's product with a centred treatment, on the log scale.

        The product is of the feature's residuals, so a covariate that interacts with the treatment
        does not lend that to the features which go with it.
        """
        working = self._null.working
        done: list[Floats] = []
        product = working.residualize(scale_rows(treatment, self._adjusted))
        # The main effect has changed the weights, so clear the product of the chief terms again.
        # A step and a fold allow for a main effect that is curved.
        curves = np.tanh(2 * self._columns), np.abs(self._columns)
        for term in (treatment[:, None], working.linear[:, None], self._adjusted, *curves, product):
            done.append(self._cleared(term, done))
        return self.deviates(np.einsum("ij,ij->j", self._residuals, done[-1]), done[-1])

    def _cleared(self, term: Floats, earlier: list[Floats]) -> Floats:
        """A term's residuals on the strata and on orthogonal others, in each feature's weights."""
        weights, strata = self._expected, self._null.working.risk.strata
        term = np.where(weights > 0, term, 0.0)
        before = np.einsum("ij,ij,ij->j", weights, term, term)
        term -= divide(sum_by_group(strata, weights * term), sum_by_group(strata, weights))[strata]
        for other in earlier:
            weighted = weights * other
            term -= other * divide(*(np.einsum("ij,ij->j", weighted, x) for x in (term, other)))
        return term * (np.einsum("ij,ij,ij->j", weights, term, term) > COLLINEAR * before)

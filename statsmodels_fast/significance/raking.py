"""Matching a model's variances to the squared residuals that the study really has.

Given the outcome, the score ``sum(u * x)`` of a null feature has variance ``sum(u**2 * v)``, where
u are the outcome's residuals and v is the feature's variance in each row. We estimate that by
``sum(a * residual(x)**2)``. Taking ``a = u**2`` gives the sandwich, which fails for a rare feature,
because it shrinks whenever the carriers have no events. So a is a smooth function that has the same
sums as ``u**2`` along the covariates. It then serves for any v that changes smoothly with them.
"""

import numpy as np

from ..numerics.arrays import Floats, weighted_gram
from ..numerics.linalg import Cholesky

_MAX_STEPS = 100


def rake(
    modelled: Floats, observed: Floats, terms: Floats, n_events: float, last_step: float = 1e-10
) -> Floats:
    """Factors ``exp(c + terms @ g)`` that give `modelled` the sums of `observed` along the terms.

    This is a quasi-Poisson regression with an offset. A standard normal prior on each standardised
    coefficient, which weighs as much as one event, keeps it finite.
    """
    if modelled.sum() <= 0 or observed.sum() <= 0:
        return np.zeros(len(modelled))
    offset, target = modelled / modelled.sum(), observed / observed.sum()
    terms = terms - offset @ terms
    terms[offset == 0] = 0.0
    whitener = Cholesky(weighted_gram(terms, offset)).whitener()
    prior, coefs = np.eye(whitener.shape[1]) / n_events, np.zeros(whitener.shape[1])
    linear, wanted = np.zeros(len(terms)), target @ terms @ whitener
    for _ in range(_MAX_STEPS):
        factors = np.exp(linear)
        factors /= offset @ factors
        fitted = offset * factors
        mean = fitted @ terms @ whitener
        information = whitener.T @ weighted_gram(terms, fitted) @ whitener - np.outer(mean, mean)
        step = np.linalg.solve(information + prior, wanted - mean - prior @ coefs)
        moves = terms @ (whitener @ step)
        reach = np.abs(moves).max()
        if reach < last_step:
            break
        coefs, linear = coefs + step / max(reach, 1.0), linear + moves / max(reach, 1.0)
    return factors * (observed.sum() / modelled.sum())

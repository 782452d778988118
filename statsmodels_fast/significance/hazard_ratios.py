"""Each feature's hazard ratio in the Cox model behind its p-value.

One Newton step from zero, ``b = score / information``, overshoots for a rare variant: where it
gives b, the log ratio of observed to expected events is ``log(1 + b)``. For any feature whose
third moment is g times its variance, ``log(1 + g b) / g`` is right to the second order. Features
with real evidence are then fitted exactly, while the covariates' coefficients follow in a line.
"""

import numpy as np

from ..numerics.arrays import Floats, divide
from ..storage.blocks import Block
from ..survival.cox import marginal_coefficients
from ..survival.steps import plan_walk
from .null_model import Tests
from .working_model import WorkingModel

_EXACT_BEYOND = 3.0  # standard errors


def log_hazard_ratios(
    working: WorkingModel, block: Block, mean: Floats, tests: Tests
) -> tuple[Floats, Floats]:
    """The estimates, and the standard errors that give the calibrated p-values; or else NaN."""
    z, scores, information = tests
    tally = block.tally(working.risk.shares, plan_walk(working.risk))
    step, skew = divide(scores, information), divide(tally.third_moment, tally.variance)
    # With no event among a variant's carriers the ratio would be zero, so count half an event.
    floor = divide(skew**2 / 2, information + skew**2) - 1
    excess = np.maximum(skew * step, floor)
    estimates = np.where(
        np.abs(excess) > 1e-8,
        divide(np.log1p(np.maximum(excess, 1e-15 - 1)), skew, skew != 0),
        step,
    )

    large = np.flatnonzero(np.abs(step) * np.sqrt(np.abs(information)) > _EXACT_BEYOND)
    for at, columns in block.centred_tiles(large, mean):
        spread = np.sqrt(information[at] / working.expected.sum())
        adjusted = working.residualize(columns).T / spread[:, None]
        coefs, _ = marginal_coefficients(
            adjusted, scores[at] / spread, working.tilted, (excess == floor)[at]
        )
        estimates[at] = np.where(coefs * scores[at] > 0, coefs / spread, estimates[at])

    errors = np.where(
        scores == 0, divide(1.0, np.sqrt(np.abs(information))), divide(np.abs(estimates), np.abs(z))
    )
    return estimates, np.where(errors > 0, errors, np.nan)

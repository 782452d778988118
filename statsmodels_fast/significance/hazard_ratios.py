"""Each feature's hazard ratio in the Cox model behind its p-value.

One Newton step from zero, ``b = score / information``, overshoots for a rare variant: where it
gives b, the log ratio of observed to expected events is ``log(1 + b)``. For any feature whose
third moment is g times its variance, ``log(1 + g b) / g`` is right to the second order. Features
with real evidence are then fitted exactly, while the covariates' coefficients follow in a line.
"""

from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Bools, Floats, divide
from ..storage.blocks import Block
from ..survival.cox import marginal_coefficients
from ..survival.risksets import RiskSets
from ..survival.steps import plan_walk
from .null_model import Tests
from .working_model import WorkingModel

_EXACT_BEYOND = 3.0  # standard errors


class FirstEstimates(NamedTuple):
    """Log hazard ratios from one corrected step.

    They say where the evidence calls for an exact fit, and where the carriers have no events.
    """

    values: Floats
    need_fitting: Bools
    have_no_events: Bools


def first_estimates(scores: Floats, information: Floats, skew: Floats) -> FirstEstimates:
    """The estimates for features whose third moment is `skew` times their variance."""
    step = divide(scores, information)
    # With no event among a variant's carriers the ratio would be zero, so count half an event.
    floor = divide(skew**2 / 2, information + skew**2) - 1
    excess = np.maximum(skew * step, floor)
    corrected = divide(np.log1p(np.maximum(excess, 1e-15 - 1)), skew, skew != 0)
    is_large = np.abs(step) * np.sqrt(np.abs(information)) > _EXACT_BEYOND
    return FirstEstimates(
        np.where(np.abs(excess) > 1e-8, corrected, step), is_large, excess == floor
    )


def fitted_exactly(
    tilted: RiskSets, adjusted: Floats, scores: Floats, information: Floats, firth: Bools
) -> Floats:
    """Cox's coefficient of each adjusted column, with the working model as an offset."""
    spread = np.sqrt(information / tilted.event_weights.sum())
    return marginal_coefficients(adjusted, spread, scores, tilted, firth)[0]


def log_hazard_ratios(
    working: WorkingModel, block: Block, mean: Floats, tests: Tests
) -> tuple[Floats, Floats]:
    """The estimates, and the standard errors that give the calibrated p-values; or else NaN."""
    z, scores, information = tests
    tally = block.tally(working.risk.shares, plan_walk(working.risk))
    skew = divide(tally.third_moment, tally.variance)
    estimates, is_large, firth = first_estimates(scores, information, skew)
    for at, columns in block.centred_tiles(np.flatnonzero(is_large), mean):
        adjusted = working.residualize(columns)
        coefs = fitted_exactly(working.tilted, adjusted, scores[at], information[at], firth[at])
        estimates[at] = np.where(coefs * scores[at] > 0, coefs, estimates[at])

    errors = np.where(
        scores == 0, divide(1.0, np.sqrt(np.abs(information))), divide(np.abs(estimates), np.abs(z))
    )
    return estimates, np.where(errors > 0, errors, np.nan)

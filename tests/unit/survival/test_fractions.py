"""Six rows with every kind of tie, worked out in fractions.

    time    1  2  2  2  3  5
    status  1  1  1  0  1  0
    z       1  0  1  1  2  0

Two events tie at time 2, with each other and with a censoring.

    interval  at risk      mean  sum of squares  events' distances  Nelson-Aalen jump
    [0, 1]    1 0 1 1 2 0  5/6   17/6            1/6                1/6
    (1, 2]    0 1 1 2 0    4/5   14/5            -4/5, 1/5          2/5
    (2, 3]    2 0          1     2               1                  1/2
    (3, 5]    0            0     0

    d = 1/6 - 4/5 + 1/5 + 1      = 17/30
    D = 17/6 + 14/5 + 2          = 229/30
    B = 1/36 + 16/25 + 1/25 + 1  = 1537/900
    log-rank variance = 17/36 + 2 (14/25) + 1 = 2333/900
"""

from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmodels_fast import LinYingHazards, Surv, fast_sis

TIME, STATUS = np.array([1, 2, 2, 2, 3, 5]), np.array([1, 1, 1, 0, 1, 0])
Z = np.array([1, 0, 1, 1, 2, 0])
BETA = 17 / 229


def test_every_order_of_the_tied_rows_gives_the_same_fractions():
    for tied in permutations([1, 2, 3]):
        rows = [5, *tied, 0, 4]
        res = LinYingHazards(Surv(TIME[rows], STATUS[rows]), Z[rows]).fit()
        assert_allclose(
            [res.d[0], res.D[0, 0], res.B[0, 0]], [17 / 30, 229 / 30, 1537 / 900], 1e-14
        )
        assert_allclose([res.params[0], res.bse[0]], [BETA, np.sqrt(1537) / 229], 1e-14)
        assert res.wald_statistic == pytest.approx(17**2 / 1537, 1e-14)


@pytest.mark.parametrize(
    ("statistic", "expected"),
    [
        ("fast", 17 / 180 / np.sqrt(17 / 36)),
        ("z", 17 / np.sqrt(1537)),
        ("coef", BETA * np.sqrt(17 / 36)),
        ("loss", 17 / 30 / np.sqrt(229 / 5)),
        # The three risk sets give 17/36, 2 x 14/25 x 3/4 for the two tied events of five, and 1.
        ("logrank", 17 / np.sqrt(2081)),
    ],
)
def test_screening_scores(statistic, expected):
    assert fast_sis(Surv(TIME, STATUS), Z, statistic=statistic).scores[0] == pytest.approx(
        expected, 1e-14
    )


def test_baseline_jumps_and_drifts():
    res = LinYingHazards(Surv(TIME, STATUS), Z).fit()
    jumps = np.array([0, 1 / 6, 1 / 6, 17 / 30, 16 / 15, 16 / 15])
    drift = np.array([5 / 12, 5 / 6, 5 / 6 + 2 / 5, 49 / 30, 79 / 30, 79 / 30])
    assert_allclose(res.baseline_cumhaz([0.5, 1, 1.5, 2, 3, 5]), jumps - BETA * drift, 1e-13)


def test_martingale_residuals():
    res = LinYingHazards(Surv(TIME, STATUS), Z).fit()
    jumps = np.array([1 / 6, 17 / 30, 17 / 30, 17 / 30, 16 / 15, 16 / 15])
    drift = np.array([1 / 6, -49 / 30, 11 / 30, 11 / 30, 101 / 30, -79 / 30])
    assert_allclose(res.martingale_residuals, STATUS - jumps - BETA * drift, 1e-13)


def test_an_event_at_time_zero_counts():
    # It lies 6/7 (3 - 5/6) = 13/7 from the mean of all seven rows, and adds no time at risk.
    res = LinYingHazards(Surv(np.r_[0, TIME], np.r_[1, STATUS]), np.r_[3, Z]).fit()
    expected = [17 / 30 + 13 / 7, 229 / 30, 1537 / 900 + 169 / 49]
    assert_allclose([res.d[0], res.D[0, 0], res.B[0, 0]], expected, 1e-14)


def test_a_row_that_enters_at_an_event_time_is_not_at_risk_for_it():
    # The row with z = 2 enters at time 2. The means before that are 3/5 and 1/2.
    res = LinYingHazards(Surv([0, 0, 0, 0, 2, 0], TIME, STATUS), Z).fit()
    expected = [2 / 5 + 1, 6 / 5 + 1 + 2, 4 / 25 + 1 / 2 + 1]
    assert_allclose([res.d[0], res.D[0, 0], res.B[0, 0]], expected, 1e-14)

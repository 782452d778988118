"""A few quick cells of the studies in benchmarks/, with limits from their Monte Carlo errors."""

import numpy as np
import pytest
from scipy import stats

from benchmarks import null_pvalues, paper, scan, selection
from statsmodels_fast import fast_sis

pytestmark = [pytest.mark.slow, pytest.mark.exhaustive]


@pytest.mark.parametrize("cell", ["cox 0.5 6", "log 0.25 9"])
def test_a_cell_of_table_1(cell):
    printed = paper.PRINTED.query("table == 1 and cell == @cell").set_index("measure")["value"]
    runs = [paper.one_run(1, cell, ["fast", "z"], run) for run in range(15)]
    for statistic in ("fast", "z"):
        assert abs(np.median([run[statistic] for run in runs]) - printed[statistic]) <= 2


def test_the_default_iterated_screen_reaches_the_paper():
    counts = [selection.counts(design, run) for design in selection.TABLE_3 for run in range(15)]
    true, false, _, false_by_ahaz = np.mean(counts, axis=0)
    assert true >= 4.9
    assert false <= 1.4 + 2 * stats.sem(np.array(counts)[:, 1]) < false_by_ahaz


@pytest.mark.filterwarnings("ignore:.*cannot be selected")
@pytest.mark.parametrize("kind", ["log-normal", "rare"])
@pytest.mark.parametrize(
    "design",
    ["no covariates, 15% events", "proportional", "accelerated", "case-cohort", "whole years"],
)
def test_null_p_values_hold_in_the_tail(design, kind):
    studies = (null_pvalues.draw(design, kind, run, p=5000) for run in range(12))
    pvalues = np.concatenate(
        [fast_sis(s.outcome, X, adjust=s.adjust, **s.options).pvalues for s, X in studies]
    )
    assert (0 if kind == "rare" else 0.005) <= np.mean(pvalues < 0.01) <= 0.015
    assert np.sum(pvalues < 1e-3) <= 90  # 60 are expected
    assert np.sum(pvalues < 1e-4) <= stats.poisson.isf(0.001, 6)


@pytest.mark.filterwarnings("ignore:.*cannot be selected")
@pytest.mark.parametrize(
    "design",
    ["rare variants, 50 events", "log-normal, U-shaped hazard", "variants that go with ancestry"],
)
def test_a_scans_null_p_values_hold_in_the_tail(design):
    pvalues = scan.null_pvalues(design, run=0, p=5000, m=40)
    assert 0.001 <= np.mean(pvalues < 0.01) <= 0.013
    assert np.mean(pvalues < 1e-4) <= 3e-4


def test_error_rates_on_pure_noise():
    assert (np.mean([selection.on_noise(run) for run in range(100)], axis=0) >= 0.9).all()


def test_cross_validation_sees_through_pure_noise():
    scores = [selection.noise_concordance("sis", run) for run in range(30)]
    assert abs(np.mean(scores) - 0.5) < 3 * stats.sem(scores)

"""Filters, summary statistics and plots of a genome scan."""

import pickle

import bed_reader
import dask
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

from statsmodels_fast import Surv, fast_sis, open_genotypes, simulate
from statsmodels_fast.report import plots

N, P = 400, 60
STATE = np.random.RandomState(0)
COUNTS = STATE.binomial(2, np.resize([0.01, 0.3, 0.99, 0.1], P), (N, P)).astype(np.float32)
AGE = STATE.randn(N, 1)
OUTCOME = simulate.outcome(2.5 * COUNTS[:, 5] + AGE[:, 0], rng=0)
COUNTS[STATE.uniform(size=(N, P)) < np.resize([0, 0.01, 0.2], P)] = np.nan
VARIANTS = {
    "sid": [f"rs{j}" if j % 2 else "." for j in range(P)],
    "chromosome": np.repeat(["chr10", "2", "MT", "Y", "X", "25"], P // 6),
    "bp_position": 1000 - np.arange(P),
    "allele_1": ["A"] * P,
    "allele_2": ["G"] * P,
}


@pytest.fixture(scope="module")
def bed(tmp_path_factory):
    path = tmp_path_factory.mktemp("scan") / "x.bed"
    bed_reader.to_bed(path, COUNTS, VARIANTS)
    return path


def screen(exog, **options):
    return fast_sis(OUTCOME, exog, statistic="logrank", impute="mean", adjust=AGE, **options)


@pytest.mark.parametrize("form", ["file", "dask", "array", "sparse"])
def test_filters_count_the_rows_that_are_used(bed, form):
    weights = np.arange(N) % 3
    used = np.repeat(COUNTS, weights, axis=0)
    gappy = np.isnan(used).mean(axis=0) > 0.1
    minor = np.minimum(np.nansum(used, axis=0), np.nansum(2 - used, axis=0))
    is_single = (VARIANTS["chromosome"] == "MT") & (form in ("file", "dask"))
    rare = ~gappy & (np.where(is_single, minor / 2, minor) < 8)
    exog = {
        "file": open_genotypes(bed),
        "dask": open_genotypes(bed).to_dask(7),
        "array": COUNTS,
        "sparse": sparse.csc_array(COUNTS),
    }
    with dask.config.set(scheduler="threads"):
        sis = screen(exog[form], weights=weights, min_count=8, max_missing=0.1, fdr=0.1)
    assert_array_equal(sis.pvalues.isna(), gappy | rare)
    expected = screen(COUNTS[:, ~gappy & ~rare], weights=weights, fdr=0.1)
    assert_allclose(sis.table.astype(float), expected.table.astype(float), 1e-9)
    assert sis.inflation == pytest.approx(expected.inflation)
    summary = " ".join(str(sis.summary()).split())
    assert 0 < rare.sum() < 20
    assert f"Missing > 0.1: {gappy.sum()} Allele Count < 8: {rare.sum()}" in summary


def test_complete_variants_need_no_imputation_and_all_may_fail(bed):
    sis = fast_sis(OUTCOME, open_genotypes(bed), max_missing=0, fwer=0.05, rng=0)
    assert_array_equal(np.sort(sis.ranking_idx), np.flatnonzero(~np.isnan(COUNTS).any(axis=0)))
    assert sis.table["corrected pvalue"].between(0, 1).all()
    empty = screen(open_genotypes(bed), min_count=N + 1)
    assert len(empty.table) == len(empty.gwas_table()) == 0
    assert "No feature is selected" in str(empty.summary())
    empty.plot_manhattan(ax=Figure().subplots()), empty.plot_qq(ax=Figure().subplots())


@pytest.mark.parametrize("opener", [open_genotypes, bed_reader.open_bed])
def test_the_table_has_the_catalogs_columns(bed, opener):
    sis = pickle.loads(pickle.dumps(screen(opener(bed))))
    table = sis.gwas_table()
    assert " ".join(table.columns[:8]) == (
        "chromosome base_pair_location effect_allele other_allele hazard_ratio standard_error "
        "effect_allele_frequency p_value"
    )
    # PLINK's 25 is the part of X that Y shares.
    assert list(table["chromosome"]) == list(np.repeat([2, 10, 23, 23, 24, 25], 10))
    assert (table.groupby("chromosome")["base_pair_location"].diff().dropna() > 0).all()
    own = table.loc[sis.pvalues.index]
    assert list(own["rsid"].fillna(".")) == VARIANTS["sid"]
    assert_allclose(own["effect_allele_frequency"], np.nanmean(COUNTS, 0, float) / 2, 1e-12)
    assert_array_equal(own["n"], (~np.isnan(COUNTS)).sum(axis=0))
    wald = np.log(own["hazard_ratio"]) / own["standard_error"]
    assert_allclose(wald, sis.scores, 1e-9)
    assert_allclose([own["p_value"], 10 ** -own["neg_log_10_p_value"]], [sis.pvalues] * 2, 1e-9)
    assert_array_equal((own["ci_lower"] > 1) | (own["ci_upper"] < 1), sis.pvalues < 0.05)


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_a_rare_variants_ratio_is_observed_over_expected(tmp_path, cov_type):
    """All times are tied, so Cox's estimate is the ratio of the two groups' shares of events."""
    events, counts = np.arange(4000) < 200, np.zeros((4000, 5), np.float32)
    for j, observed in enumerate([0, 2, 9, 25]):
        counts[:observed, j] = counts[200 : 300 - observed, j] = 1
    counts[200:600, 4] = 1
    bed_reader.to_bed(tmp_path / "x.bed", counts)
    outcome, genotypes = Surv(np.ones(4000), events), open_genotypes(tmp_path / "x.bed")
    table = fast_sis(outcome, genotypes, cov_type=cov_type).gwas_table()
    exact = [k / 100 / ((200 - k) / 3900) for k in (2, 9, 25)]
    gaps = np.log(table["hazard_ratio"].iloc[1:4] / exact) / table["standard_error"].iloc[1:4]
    assert (gaps.abs() < 0.1).all()
    assert table["hazard_ratio"].iloc[[0, 4]].between(0.01, 0.2).all()  # no event, yet finite


def test_only_variants_with_plain_effects_have_a_table(bed):
    genotypes = open_genotypes(bed)
    data = {"Surv": OUTCOME, "snps": genotypes, "proteins": STATE.randn(N, 3)}
    both = fast_sis("Surv ~ proteins + snps", data, impute="mean").gwas_table()
    pd.testing.assert_frame_equal(both, fast_sis(OUTCOME, genotypes, impute="mean").gwas_table())
    with pytest.raises(ValueError, match="no chromosomes"):
        screen(COUNTS).plot_manhattan()
    paired = screen(genotypes, interact=np.arange(N) % 2, min_count=30)
    with pytest.raises(ValueError, match="no single hazard ratio"):
        paired.gwas_table()
    assert len(paired.plot_manhattan(ax=Figure().subplots()).axes[0].lines[0].get_xdata())


def test_the_manhattan_plot(bed):
    sis = screen(open_genotypes(bed))
    (ax,) = sis.plot_manhattan(ax=Figure().subplots()).axes
    assert [label.get_text() for label in ax.get_xticklabels()] == ["2", "10", "X", "Y", "MT"]
    points = np.vstack([line.get_xydata() for line in ax.lines[:2]])
    assert_allclose(points[np.argsort(points[:, 0]), 1], sis.gwas_table()["neg_log_10_p_value"])
    assert [text.get_text() for text in ax.texts] == ["rs5"]
    assert ax.lines[2].get_ydata()[0] == pytest.approx(-np.log10(5e-8))


def test_of_many_points_those_that_others_cover_are_not_drawn():
    x, y = np.arange(1e6), stats.expon.rvs(size=10**6, random_state=0)
    shown = plots.visible(x, y)
    assert len(shown) < len(x) / 3
    assert set(np.argsort(y)[-100:]) <= set(shown)

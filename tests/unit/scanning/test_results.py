"""A scan's hits, plots and folder."""

import shutil
import signal
import subprocess
import sys
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.multitest import multipletests

from statsmodels_fast import ScanResults, Surv, fast_scan, simulate
from statsmodels_fast.scanning import blocks, pairs, scan
from statsmodels_fast.storage.source import Store

from .studies import atlas, outcome

OUTCOMES, PROTEINS, AGE = atlas(n=600, p=200, m=5)
# Many hits of all strengths, so that the rules of selection differ.
PROTEINS.iloc[:, 100:] += np.outer(PROTEINS["p0"], np.linspace(0, 1.5, 100))


def run(outcomes=OUTCOMES, proteins=PROTEINS, **options):
    return fast_scan(outcomes, proteins, **{"adjust": AGE} | options)


@pytest.fixture(scope="module")
def res():
    return run()


@pytest.mark.parametrize(
    ("rule", "method"),
    [({}, "fdr_bh"), ({"fdr": 0.3}, "fdr_bh"), ({"fwer": 0.05}, "bonferroni")],
)
def test_hits_are_those_of_statsmodels_corrections(res, rule, method):
    pvalues = res.pvalues.unstack()
    rejected, corrected, *_ = multipletests(pvalues, *rule.values(), method=method)
    expected, hits = pd.Series(corrected, pvalues.index)[rejected], res.hits(**rule)
    assert 3 < len(hits) == len(expected) < 300
    assert hits["pvalue"].is_monotonic_increasing
    found = hits.set_index(["outcome", "feature"])["corrected pvalue"]
    assert_allclose(found[expected.index], expected, 1e-6)


def test_a_threshold_and_the_table_of_outcomes(res):
    assert len(res.hits(threshold=1)) == res.n_tests == 1000
    assert len(res.hits(threshold=0.01)) == (res.pvalues <= 0.01).sum().sum()
    assert_allclose(res.outcomes["inflation"], (res.z**2).median() / stats.chi2.median(1), 0.05)
    counts = res.hits()["outcome"].value_counts().reindex(list(OUTCOMES), fill_value=0)
    assert_array_equal(res.outcomes["hits"], counts)


def test_the_summary_lists_the_best_hits(res):
    text, best = " ".join(str(res.summary(top=2, per=1000)).split()), res.hits().iloc[0]
    assert f"{best['outcome']}: {best['feature']} {best['hazard ratio']:.4g}" in text
    for words in ("Pairs Tested: 1,000", "best 2 of the hits", "in 1,000 people", "for 'age'"):
        assert words in text


def points(figure):
    marks = [line for line in figure.axes[0].lines if line.get_marker() in ("^", "v")]
    x, y, is_up = np.hstack(
        [[*line.get_data(), [line.get_marker() == "^"] * len(line.get_xdata())] for line in marks]
    )
    return np.where(is_up, y, -y)[np.argsort(x)]


def test_the_plots_show_the_results(res):
    signed = -np.log10(res.pvalues) * np.sign(res.z)
    assert_allclose(points(res.plot_manhattan("d1", ax=Figure().subplots())), signed["d1"])
    chapters = {"d0": "heart", "d2": "heart", "d1": "lung"}
    figure = res.plot_phewas("p0", categories=chapters, ax=Figure().subplots())
    assert_allclose(points(figure), signed.loc["p0", ["d0", "d2", "d1", "d3", "d4"]])
    assert [t.get_text() for t in figure.axes[0].get_xticklabels()] == ["heart", "lung", "other"]
    ax = res.plot(top=4, ax=Figure().subplots()).axes[0]
    rows, columns = ([t.get_text() for t in axis.get_ticklabels()] for axis in (ax.yaxis, ax.xaxis))
    assert len(rows) == 4
    assert_allclose(ax.images[0].get_array(), res.z.loc[rows, columns])


def test_the_qq_plot_has_one_outcome_s_pvalues(res):
    x, y = res.plot_qq("d1", ax=Figure().subplots()).axes[0].lines[0].get_data()
    pvalues = np.sort(res.pvalues["d1"])
    ranks = np.rint(len(pvalues) * 10 ** -np.asarray(x) - 0.5).astype(int)
    assert len(ranks) > 10
    assert_allclose(y, -np.log10(pvalues[ranks]), atol=1e-9)


def test_a_call_that_fails_at_once_does_not_block_its_folder(tmp_path):
    rng = np.random.default_rng(0)
    y, X = simulate.outcome(np.zeros(200), rng=rng), rng.standard_normal((200, 5))
    X[0] = np.nan
    with pytest.raises(ValueError, match='impute="mean"'):
        fast_scan(y, X, out=tmp_path)
    assert_allclose(
        fast_scan(y, X, impute="mean", out=tmp_path).z, fast_scan(y, X, impute="mean").z
    )


def small_pieces(setattr):
    """Two batches of outcomes, with 16 files each, which the blocks of features straddle."""
    setattr(scan, "_BATCH_ELEMENTS", 2000)
    setattr(pairs, "_LEAST_READ", 1)
    setattr(pairs, "_ROW_GROUP_PAIRS", 30)
    setattr(Store, "block_width", lambda store: 16)


def count_blocks(setattr, at_each=lambda count: None):
    tested, test = [], blocks.BlockTester.__call__

    def counted(*arguments):
        tested.append(None)
        at_each(len(tested))
        return test(*arguments)

    setattr(blocks.BlockTester, "__call__", counted)
    return tested


def run_until_killed(folder):
    small_pieces(setattr)
    count_blocks(setattr, lambda count: count == 20 and signal.raise_signal(signal.SIGKILL))
    run(out=folder)


class TestAFolder:
    @pytest.fixture(autouse=True)
    def _in_small_pieces(self, monkeypatch):
        small_pieces(monkeypatch.setattr)

    def test_gives_what_memory_does_and_may_move(self, tmp_path):
        expected, written = run(), run(out=tmp_path / "scan")
        assert_array_equal(written.z, expected.z)
        written.save(tmp_path / "saved")
        assert_array_equal(ScanResults.load(tmp_path / "saved").z, expected.z)
        moved = ScanResults.load(shutil.move(tmp_path / "scan", tmp_path / "moved"))
        pd.testing.assert_frame_equal(moved.hits(fdr=0.2), expected.hits(fdr=0.2))
        assert str(moved.summary()) == str(expected.summary())
        for plot, label in (("plot_phewas", "p150"), ("plot_manhattan", "d2")):
            got = (getattr(r, plot)(label, ax=Figure().subplots()) for r in (moved, expected))
            assert_array_equal(*map(points, got))

    def test_is_plain_parquet(self, tmp_path):
        z = run(out=tmp_path).z
        table = pd.read_parquet(tmp_path).astype({"outcome": str, "feature": str})
        table = table.pivot(index="feature", columns="outcome", values="z")
        assert_array_equal(table.loc[z.index, z.columns], z)

    def assert_goes_on(self, folder, monkeypatch):
        with pytest.raises(ValueError, match="no finished scan"):
            ScanResults.load(folder)
        tested = count_blocks(monkeypatch.setattr)
        resumed, n_repeated = run(out=folder), len(tested)
        pd.testing.assert_frame_equal(
            resumed.hits(threshold=1), run().hits(threshold=1), check_exact=True
        )
        assert 0 < n_repeated < (len(tested) - n_repeated) / 2

    @pytest.mark.slow
    @pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
    def test_a_killed_scan_goes_on(self, tmp_path, monkeypatch):
        code = f"import {__name__} as tests; tests.run_until_killed({str(tmp_path)!r})"
        done = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[3])
        assert done.returncode == -signal.SIGKILL
        self.assert_goes_on(tmp_path, monkeypatch)

    def test_ctrl_c_stops_a_scan_that_then_goes_on(self, tmp_path, monkeypatch):
        def interrupt(count):
            if count == 20:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            count_blocks(monkeypatch.setattr, interrupt)
            with pytest.raises(KeyboardInterrupt):
                run(out=tmp_path, n_jobs=1)
        finally:
            signal.signal(signal.SIGINT, previous)
        self.assert_goes_on(tmp_path, monkeypatch)

    def test_a_damaged_file_is_noticed_and_written_again(self, tmp_path):
        res = run(out=tmp_path)
        expected, file = res.z, sorted(tmp_path.glob("*.parquet"))[3]
        file.write_bytes(file.read_bytes()[:-20])
        with pytest.raises(ValueError, match=f"{file.name} is missing, damaged"):
            res.hits(threshold=0.5)
        assert_array_equal(run(out=tmp_path).z, expected)

    @pytest.mark.parametrize(
        "change",
        [
            {"proteins": PROTEINS + (np.eye(600, 200) * (np.arange(200) == 77))},
            {"proteins": PROTEINS.rename(columns={"p9": "IL6"})},
            {"outcomes": OUTCOMES | {"d1": OUTCOMES["d1"][1:]}},
            {"outcomes": dict(reversed(OUTCOMES.items()))},
            {"adjust": AGE**2},
            {"strata": AGE["age"] > 0},
            {"groups": pd.Series(np.arange(600) // 2, AGE.index)},
            {"cov_type": "robust"},
            {"max_missing": 0.1},
        ],
    )
    def test_of_other_inputs_is_refused_and_left_alone(self, tmp_path, change):
        expected = run(out=tmp_path).z
        with pytest.raises(ValueError, match="other data or options"):
            run(out=tmp_path, **change)
        assert_array_equal(ScanResults.load(tmp_path).z, expected)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_pairs_in_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(pairs, "_PIECE_PAIRS", 1 << 15)
    monkeypatch.setattr(Store, "block_width", lambda store: 512)
    state, peaks = np.random.RandomState(0), []
    outcomes = {j: outcome(state, np.zeros(60), rate=2) for j in range(100)}
    for width in (600, 3000, 30_000):  # The first compiles the kernels.
        X = state.randn(60, width)
        tracemalloc.start()
        fast_scan(outcomes, X, out=tmp_path / str(width), n_jobs=1).summary()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 27_000 * 100  # In memory a pair takes 12 bytes.


def test_results_too_large_for_memory_are_refused_at_the_start(monkeypatch):
    tested, y = count_blocks(monkeypatch.setattr), OUTCOMES["d0"]
    y, X = Surv(y.time[:300], y.status[:300]), np.broadcast_to(np.float32(0), (300, 300_000))
    monkeypatch.setattr(scan, "report_leaks", lambda *_: None)
    with pytest.raises(ValueError, match=r"300,000 features and 2,000 outcomes.*Pass out="):
        fast_scan(dict.fromkeys(range(2000), y), X)
    assert not tested


def test_progress_is_shown(capsys):
    run(progress=True)
    assert "Reading features" in capsys.readouterr().err

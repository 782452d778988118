"""Screening on a real cluster of worker processes, on the loopback interface."""

import logging
import os
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from bed_reader import to_bed
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from statsmodels_fast import Surv, fast_isis, fast_scan, fast_sis, open_genotypes
from statsmodels_fast.storage.stores import DaskStore

from ...synthetic import make
from ..scanning.studies import atlas, genome


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    # Any free port will do. Parallel tests would all ask for the usual one.
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def data():
    return make(0, n=100, p=800, entry=True, weights=True)


@pytest.mark.slow
def test_only_results_and_recruited_columns_come_back(client, data, monkeypatch):
    X, fetched, read = da.from_array(data.X, chunks=(100, 100)).persist(), [], DaskStore.read

    def counted(store, columns):
        fetched.append(len(columns))
        return read(store, columns)

    monkeypatch.setattr(DaskStore, "read", counted)
    sis = fast_sis(data.surv, X, k=5, **data.sides)
    assert_allclose(sis.scores, fast_sis(data.surv, data.X, **data.sides).scores, 1e-9)
    assert fetched == [5]
    isis = fast_isis(data.surv, X, k=6, **data.sides)
    assert_allclose(isis.params, fast_isis(data.surv, data.X, k=6, **data.sides).params, 1e-9)
    assert sum(fetched) < 100


def fragile(X, marker):
    """An array whose sixth chunk kills the first worker that makes it."""
    own = os.getpid()

    def make_chunk(chunk, block_id=None):
        if block_id == (0, 5) and os.getpid() != own and not Path(marker).exists():
            Path(marker).touch()
            os._exit(1)
        return chunk

    return da.from_array(X, chunks=(-1, 100)).map_blocks(make_chunk, meta=np.empty((0, 0)))


@pytest.mark.slow
def test_a_worker_that_is_lost_midway(client, data, tmp_path):
    sis = fast_sis(data.surv, fragile(data.X, tmp_path / "lost"), **data.sides)
    assert (tmp_path / "lost").exists()
    assert_allclose(sis.scores, fast_sis(data.surv, data.X, **data.sides).scores, 1e-9)


@pytest.mark.slow
def test_a_scan_that_loses_a_worker(client, tmp_path):
    outcomes, proteins, age = atlas(n=600, p=800)
    outcomes = {
        name: Surv(*y.to_frame().reindex(age.index).values.T) for name, y in outcomes.items()
    }
    X, age = proteins.to_numpy(), age.to_numpy()
    res = fast_scan(outcomes, fragile(X, tmp_path / "lost"), adjust=age, out=tmp_path / "scan")
    assert (tmp_path / "lost").exists()
    assert_allclose(res.z, fast_scan(outcomes, X, adjust=age).z, atol=1e-4)


@pytest.mark.slow
def test_workers_scan_a_genotype_file(client, tmp_path):
    outcomes, counts, ancestry = genome()
    to_bed(tmp_path / "x.bed", counts)
    bed, options = open_genotypes(tmp_path / "x.bed"), {"adjust": ancestry, "impute": "mean"}
    got, expected = (fast_scan(outcomes, X, **options).z for X in (bed.to_dask(16), bed))
    assert_allclose(got, expected, atol=1e-4)


@pytest.mark.slow
def test_workers_read_a_genotype_file_for_a_screen_and_a_ridge(client, data, tmp_path):
    counts = np.digitize(data.X - data.X.mean(axis=0), [0, 1]).astype(float)
    to_bed(tmp_path / "x.bed", counts)
    genotypes = open_genotypes(tmp_path / "x.bed").to_dask(300)
    assert_allclose(fast_sis(data.surv, genotypes).scores, fast_sis(data.surv, counts).scores, 1e-9)
    got, expected = (
        data.but(X=X).model().fit_regularized("ridge", alpha=9).params for X in (genotypes, counts)
    )
    assert_allclose(got, expected, 1e-9)

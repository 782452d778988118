"""Every way to store a matrix gives the dense answer, on every wide computation."""

import pickle
import tracemalloc
from contextlib import ExitStack

import bed_reader
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from statsmodels_fast import (
    CV,
    DataWarning,
    LinYingHazards,
    Surv,
    fast_interactions,
    fast_isis,
    fast_signature,
    fast_sis,
    open_genotypes,
    simulate,
)
from statsmodels_fast.storage import source

from ...synthetic import VARIANTS, make

N, P = 120, 301


def genotypes(variant):
    data = make(0, n=N, p=P, **variant)
    counts = np.digitize((data.X - data.X.mean(axis=0)) / data.X.std(axis=0), [0.3, 1.2])
    return data.but(X=counts.astype(float))


def with_gaps(X):
    return np.where(np.random.RandomState(1).uniform(size=X.shape) < 0.05, np.nan, X)


def as_memmap(X, folder, files):
    np.save(folder / "x.npy", X)
    return np.load(folder / "x.npy", mmap_mode="r")


def as_zarr(X, folder, files):
    array = zarr.open(str(folder / "x.zarr"), mode="w", shape=X.shape, chunks=(50, 70), dtype="f8")
    array[:] = X
    return array


def as_hdf5(X, folder, files):
    return files.enter_context(h5py.File(folder / "x.h5", "w")).create_dataset(
        "X", data=X, chunks=(N, 30)
    )


def as_plink(X, folder, files):
    bed_reader.to_bed(folder / "x.bed", X)
    return files.enter_context(bed_reader.open_bed(folder / "x.bed"))


def as_genotypes(X, folder, files):
    bed_reader.to_bed(folder / "x.bed", X)
    return open_genotypes(folder / "x.bed")


def as_anndata(X, folder, files, backed=False):
    anndata = pytest.importorskip("anndata")
    if not backed:
        return anndata.AnnData(X)
    anndata.AnnData(X).write_h5ad(folder / "x.h5ad")
    on_disk = anndata.read_h5ad(folder / "x.h5ad", backed="r")
    files.callback(on_disk.file.close)
    return on_disk


FORMS = {
    "fortran": lambda X, *_: np.asfortranarray(X),
    "float32": lambda X, *_: X.astype(np.float32),
    "int8": lambda X, *_: X.astype(np.int8),
    "int8-fortran": lambda X, *_: X.astype(np.int8, order="F"),
    "columns": lambda X, *_: pd.concat([pd.Series(column) for column in X.T], axis=1),
    "csr": lambda X, *_: sparse.csr_matrix(X),
    "csc": lambda X, *_: sparse.csc_array(X.astype(np.float32)),
    "coo": lambda X, *_: sparse.coo_array(X),
    "memmap": as_memmap,
    "zarr": as_zarr,
    "hdf5": as_hdf5,
    "plink": as_plink,
    "genotypes": as_genotypes,
    "dask": lambda X, *_: da.from_array(X, chunks=(N, 70)),
    "dask-by-rows": lambda X, *_: da.from_array(X, chunks=(50, 200)),
    "anndata": as_anndata,
    "anndata-sparse": lambda X, *more: as_anndata(sparse.csr_matrix(X), *more),
    "anndata-backed": lambda X, *more: as_anndata(X, *more, backed=True),
    "anndata-backed-sparse": lambda X, *more: as_anndata(sparse.csr_matrix(X), *more, backed=True),
}


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "_FEWEST_ELEMENTS", 1)  # several blocks, even at this size
    with ExitStack() as files:
        yield lambda form, X: FORMS[form](X, tmp_path, files)


def answers(data, X, **options):
    options |= data.sides
    sis = fast_sis(data.surv, X, statistic="logrank", k=4, **options)
    adjusted = fast_sis(data.surv, X, adjust=list(sis.selected[:2]), **options)
    isis = fast_isis(data.surv, X, k=6, penalty="scad", tune="bic", **options)
    tuned = LinYingHazards(data.surv, X, **options).fit_regularized(
        alpha=CV(2, rng=0), max_features=8
    )
    ridge = LinYingHazards(data.surv, X, **options).fit_regularized("ridge", alpha=3)
    return [
        fast_signature(data.surv, X, k=40, folds=2, rng=0, **options).predict(X),
        LinYingHazards(data.surv, X, **options).fit_debiased(sis.selected[:2]).conf_int(),
        ridge.params,
        ridge.predict(X),
        sis.table.drop(columns="selected").to_numpy()[np.argsort(sis.ranking_idx)],
        sis.refit().bse,
        adjusted.scores,
        adjusted.pvalues,
        isis.selected_idx,
        isis.predict(X),
        tuned.tuning,
        tuned.params,
        fast_interactions(data.surv, X, k=2, **options).table,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("variant", [pytest.param("plain", marks=pytest.mark.slow), "all"])
def test_the_dense_answer(store, form, variant):
    data = genotypes(VARIANTS[variant])
    X, options = data.X, {}
    if variant == "all" and "int8" not in form:
        X, options = with_gaps(X), {"impute": "mean"}
        means = np.nansum(X.T * data.weights, axis=1) / (data.weights @ ~np.isnan(X))
        filled = fast_sis(data.surv, np.where(np.isnan(X), means, X), weights=data.weights)
        imputed = fast_sis(data.surv, X, weights=data.weights, **options)
        assert_allclose(imputed.scores, filled.scores, 1e-9)
    for got, expected in zip(
        answers(data, store(form, X), **options), answers(data, X, **options), strict=True
    ):
        assert_allclose(got, expected, 1e-9, 1e-12)


@pytest.mark.parametrize("form", ["csr", "plink", "dask", "zarr", "columns"])
def test_the_iterative_ridge(store, form, monkeypatch):
    data = genotypes(VARIANTS["all"])
    data = data.but(X=with_gaps(data.X))
    expected = data.model(impute="mean").fit_regularized("ridge", alpha=30).params
    monkeypatch.setattr("statsmodels_fast.penalized.ridge.LARGEST_DECOMPOSITION", 5)
    model = data.but(X=store(form, data.X)).model(impute="mean")
    assert_allclose(model.fit_regularized("ridge", alpha=30).params, expected, 1e-9, 1e-13)


@pytest.mark.parametrize("form", ["csr", "plink", "dask", "zarr"])
def test_missing_values_and_constants(store, form):
    data = genotypes({})
    data.X[5, 8], data.X[:, 20], data.X[::2, 30], data.X[1::2, 30] = np.nan, np.nan, 2, np.nan
    X = store(form, data.X)
    with pytest.raises(ValueError, match=r"Missing values in 3 features.*impute="):
        fast_sis(data.surv, X)
    with pytest.warns(DataWarning, match="2 features cannot be selected"):
        sis = fast_sis(data.surv, X, impute="mean")
    assert_array_equal(np.flatnonzero(sis.scores == 0), [20, 30])


@pytest.mark.parametrize("form", ["csr", "plink", "dask"])
def test_dropped_rows_may_hold_anything(store, form):
    data = genotypes({})
    expected = fast_sis(data.surv[1:], data.X[1:], adjust=[3]).scores
    data.X[0, 8] = np.nan
    X = store(form, data.X)
    covariate = data.X[:, [3]]
    with pytest.warns(DataWarning, match="determined by the covariates"):
        got = fast_sis(data.surv, X, adjust=covariate, missing="drop").scores
    assert_allclose(np.delete(got.to_numpy(), 3), expected.dropna(), 1e-9)


def test_plink_names_and_ids(store):
    data = genotypes({})
    bed = store("plink", data.X)
    shuffled = pd.DataFrame({"time": data.time, "status": data.status}, bed.iid).iloc[::-1]
    sis = fast_sis(Surv(shuffled["time"], shuffled["status"]), bed)
    assert list(sis.scores.index) == list(bed.sid)
    assert_allclose(sis.scores, fast_sis(data.surv, data.X).scores, 1e-9)


def test_anndata_as_a_formulas_data(store):
    data = genotypes({})
    adata = store("anndata", data.X)
    adata.obs = adata.obs.assign(time=data.time, status=data.status, age=np.arange(N))
    sis = fast_sis("Surv ~ age + X", adata, k=3)
    assert_allclose(sis.scores, fast_sis(data.surv, data.X, adjust=np.arange(N)[:, None]).scores)
    assert_allclose(sis.refit().predict(adata), sis.refit().predict())


@pytest.mark.parametrize("dtype", [np.float64, np.int8])
def test_tall_columns_in_fortran_order(variant, dtype):
    data = make(0, n=5000, p=19, **variant)
    X = (5 * data.X).astype(dtype)
    by_rows, by_columns = (fast_sis(data.surv, X.copy(order), **data.sides) for order in "CF")
    assert by_columns.table.equals(by_rows.table)


def test_float32_is_summed_in_float64():
    data = make(0, n=20_000, p=8)
    X = (data.X + 100).astype(np.float32)
    assert_allclose(
        fast_sis(data.surv, X).scores, fast_sis(data.surv, X.astype(float)).scores, 1e-12
    )


def test_a_sparse_column_far_from_the_origin():
    data = make(0, p=5)
    X = data.X * (data.X > 0)
    X[:, 2] = data.X[:, 2] + 1e9
    got = fast_sis(data.surv, sparse.csc_array(X), adjust=[0])
    X[:, 2] -= 1e9
    assert_allclose(got.scores, fast_sis(data.surv, X, adjust=[0]).scores, 1e-9)


def test_a_tall_sparse_matrix_is_not_densified_unasked():
    rng, n, p = np.random.default_rng(0), 10_000, 2000
    X = sparse.random(n, p, 0.005, "csc", random_state=rng)
    outcome = simulate.outcome(np.zeros(n), rng=rng)
    fast_sis(outcome, X, k=1)
    tracemalloc.start()
    LinYingHazards(outcome, X)
    sis = fast_sis(outcome, X, k=500)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * p  # an eighth of the dense matrix
    expected = LinYingHazards(outcome, X[:, sis.selected_idx]).fit().params
    assert_allclose(pickle.loads(pickle.dumps(sis)).refit().params, expected)


@pytest.mark.parametrize("form", ["int8", "sparse"])
def test_nothing_is_widened_or_densified(form):
    rng, n, p = np.random.default_rng(0), 2000, 20_000
    X = (rng.integers(100, size=(n, p), dtype=np.int8) == 0).view(np.int8)
    X, outcome = (
        X if form == "int8" else sparse.csc_array(X),
        simulate.outcome(5.0 * X[:, 0], rng=rng),
    )
    fast_isis(outcome, X, statistic="logrank", k=5)
    tracemalloc.start()
    assert 0 in fast_isis(outcome, X, statistic="logrank", k=5, n_jobs=2).selected
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * p / 2  # a sixteenth of the matrix as float64

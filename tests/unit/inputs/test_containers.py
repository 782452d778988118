"""Every container, shuffled, subsetted and given gaps, is read as a plain array is."""

from contextlib import ExitStack

import bed_reader
import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose
from scipy import sparse

from statsmodels_fast import PBIC, LinYingHazards, Surv, cross_validate, fast_sis

from ...synthetic import make

N, P = 150, 9


class Form:
    """Makes containers of a frame. Each drops its last row and column, in its own way."""

    def __init__(self, folder, files):
        self.folder, self.files, self.made = folder, files, 0

    def path(self, suffix):
        self.made += 1
        return self.folder / f"{self.made}.{suffix}"

    # With row IDs and column names
    def pandas(self, X):
        return X.iloc[:-1, :-1]

    def nullable(self, X):
        return X.astype("Int8").iloc[:-1, :-1]

    def arrow_backed(self, X):
        return X.astype("float64[pyarrow]").iloc[:-1, :-1]

    def sparse_frame(self, X):
        return X.astype(pd.SparseDtype(float, 0)).iloc[:-1, :-1]

    def two_levels(self, X):
        return X.set_index(pd.Index(np.arange(len(X)) % 3, name="batch"), append=True).iloc[
            :-1, :-1
        ]

    def arrow_with_index(self, X):
        return pa.Table.from_pandas(X).drop_columns(X.columns[-1]).slice(0, len(X) - 1)

    def dask_frame(self, X):
        return dd.from_pandas(X.iloc[:-1], npartitions=3)[list(X.columns[:-1])]

    def xarray(self, X):
        return xr.DataArray(X)[:-1, :-1]

    def xarray_of_dask(self, X):
        return xr.DataArray(X).chunk(40)[:-1, :-1]

    def anndata(self, X, convert=np.asarray):
        labels = {"obs": X[[]].set_axis(X.index.astype(object)), "var": X.T[[]]}
        return pytest.importorskip("anndata").AnnData(convert(X.to_numpy()), **labels)[:-1, :-1]

    def anndata_sparse(self, X):
        return self.anndata(X, sparse.csr_matrix)

    def anndata_of_dask(self, X):
        return self.anndata(X, da.from_array)

    def plink(self, X):
        X, path = X.iloc[:-1, :-1], self.path("bed")
        bed_reader.to_bed(path, X.to_numpy().copy(), {"iid": list(X.index), "sid": list(X.columns)})
        return self.files.enter_context(bed_reader.open_bed(path))

    # With column names only
    def polars(self, X):
        return pl.from_pandas(X)[:-1, :-1]

    def polars_lazy(self, X):
        return pl.from_pandas(X).lazy().drop(X.columns[-1]).head(len(X) - 1)

    def arrow(self, X):
        return pa.Table.from_pandas(X.iloc[:, :-1], preserve_index=False).slice(0, len(X) - 1)

    def records(self, X):
        return X.to_records(index=False)[list(X.columns[:-1])][:-1]

    # With neither
    def fortran(self, X):
        return np.asfortranarray(X, np.float32)[:-1, :-1]

    def from_r(self, X):
        r_na = np.array(0x7FF00000000007A2).view(float)  # a signalling NaN, on which NumPy warns
        return np.where(X.isna(), r_na, X)[:-1, :-1]

    def masked(self, X):
        return np.ma.masked_equal(X.fillna(7).to_numpy(int), 7)[:-1, :-1]

    def bytes_with_a_code(self, X):
        return X.fillna(-127).to_numpy(np.int8)[:-1, :-1]

    def lists(self, X):
        return X.to_numpy()[:-1, :-1].tolist()

    def csr(self, X):
        return sparse.csr_array(X.to_numpy())[:-1, :-1]

    def dok(self, X):
        return sparse.dok_matrix(X.to_numpy()[:-1, :-1])

    def dask(self, X):
        return da.from_array(X.to_numpy(), chunks=(40, 4))[:-1, :-1]

    def memmap(self, X):
        np.save(path := self.path("npy"), X.to_numpy())
        return np.load(path, mmap_mode="r")[:-1, :-1]

    def zarr(self, X):
        values = X.to_numpy()[:-1, :-1]
        array = zarr.open(str(self.path("zarr")), mode="w", shape=values.shape, dtype="f8")
        array[:] = values
        return array

    def hdf5(self, X):
        file = self.files.enter_context(h5py.File(self.path("h5"), "w"))
        return file.create_dataset("X", data=X.to_numpy()[:-1, :-1])


FORMS = [name for name in vars(Form) if name[0] != "_" and name != "path"]
WITH_IDS, WITH_NAMES = FORMS[: FORMS.index("polars")], FORMS[: FORMS.index("fortran")]


def answers(outcome, X, new, folds):
    """Results for each feature, for each new row, and for each held-out row."""
    model = LinYingHazards(outcome, X, impute="mean")
    res, path = model.fit(), model.fit_path(alphas=[0.1, 0.02])
    sis = fast_sis(outcome, X, impute="mean", k=3)
    checked = cross_validate(outcome, X, method="sis", k=3, tune=PBIC(), folds=folds, impute="mean")
    by_feature = [res.params, res.bse, path.at(0.02).params, sis.scores, sis.pvalues]
    by_row = [res.predict(new), path.predict(new), sis.refit().predict(new, "survival", [0.5])]
    return by_feature, by_row, checked.linear_predictors


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("form", FORMS)
def test_every_container_gives_the_answer_of_a_plain_array(form, seed, tmp_path):
    data, rng = make(seed, n=N, p=P + 1), np.random.default_rng(seed)
    counts = np.digitize((data.X - data.X.mean(axis=0)) / data.X.std(axis=0), [-0.2, 0.9])
    ids = pd.Index([f"s{i}" for i in range(N)], name="id")
    X = pd.DataFrame(counts, ids).add_prefix("g").mask(rng.random(counts.shape) < 0.05)
    used, fresh = rng.permutation(110)[:100], np.arange(110, N)
    outcome = Surv(pd.Series(data.time, ids).iloc[used], pd.Series(data.status, ids).iloc[used])
    values, folds = X.to_numpy()[:, :P], np.arange(100) % 3
    expected = answers(np.asarray(outcome), values[used], values[fresh], folds)

    def stored(rows):
        columns = rng.permutation(P) if form in WITH_NAMES else np.arange(P)
        padded = X.iloc[[*rows, np.setdiff1d(np.arange(N), rows)[0]], [*columns, P]]
        return getattr(forms, form)(padded), columns

    with ExitStack() as files:
        rows = rng.permutation(110) if form in WITH_IDS else used
        forms = Form(tmp_path, files)
        (training, columns), (new, _) = stored(rows), stored(fresh)
        got = answers(outcome, training, new, folds)
    for ours, plain in zip(got[0], expected[0], strict=True):
        assert_allclose(ours, np.asarray(plain)[columns], 1e-7, 1e-10)
    for ours, plain in zip(got[1], expected[1], strict=True):
        assert_allclose(ours, plain, 1e-7, 1e-10)
    assert_allclose(got[2], expected[2], 1e-7, 1e-10)

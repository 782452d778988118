"""Rows are the same subjects in every input, and a subject with several rows is one subject."""

import bed_reader
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose

from statsmodels_fast import CV, DataWarning, LinYingHazards, Surv, cross_validate, fast_sis

from ...synthetic import make

N, DATA = 120, make(0, n=120, p=3)
COUNTS = np.digitize(DATA.X - DATA.X.mean(axis=0), [-0.5, 0.8]).astype(float)
EXPECTED = LinYingHazards(DATA.surv, COUNTS).fit().params
ORDER = np.random.RandomState(0).permutation(N)


def outcome(index):
    return Surv(pd.Series(DATA.time, index), pd.Series(DATA.status, index))


def assert_lined_up(y, X, **options):
    assert_allclose(LinYingHazards(y, X, **options).fit().params, EXPECTED)


def test_labelled_columns_of_dask_and_xarray():
    ids = pd.Index([f"s{i}" for i in range(N)])
    time, status = pd.Series(DATA.time, ids), pd.Series(DATA.status, ids).iloc[ORDER]
    for convert in (xr.DataArray, lambda column: dd.from_pandas(column, npartitions=2)):
        assert_lined_up(Surv(time, convert(status)), pd.DataFrame(COUNTS, ids))
        weights = convert(pd.Series(np.arange(N) < 60, ids).iloc[ORDER])
        res = LinYingHazards(outcome(ids), pd.DataFrame(COUNTS, ids), weights=weights).fit()
        assert_allclose(res.params, LinYingHazards(DATA.surv[:60], COUNTS[:60]).fit().params)


def test_a_dask_frame_whose_parts_each_count_from_zero():
    parts = [pd.DataFrame(part) for part in np.split(COUNTS, 2)]
    assert_lined_up(outcome(range(N)), dd.from_map(lambda part: part, parts))


def test_levels_in_another_order_and_numbers_as_text():
    index = pd.MultiIndex.from_product([range(3), range(4), range(10)], names=list("abc"))
    X = pd.DataFrame(COUNTS, index).iloc[ORDER].reorder_levels(list("cab"))
    assert_lined_up(outcome(index), X)
    assert_lined_up(outcome(index), X.rename(index=str, level="a"))


def test_row_numbers_are_not_matched_with_text_that_happens_to_include_them():
    X = pd.DataFrame(np.r_[COUNTS, COUNTS], np.arange(2 * N).astype(str))
    with pytest.raises(ValueError, match=r"astype\(str\)"):
        LinYingHazards(outcome(ORDER), X)
    assert_lined_up(outcome(pd.Index(np.arange(N), name="eid")), X[::-1])


def test_plink_families_that_number_their_members_alike(tmp_path):
    fid, iid = (np.arange(N) // 3).astype(str), (np.arange(N) % 3).astype(str)
    bed_reader.to_bed(tmp_path / "x.bed", COUNTS[ORDER], {"fid": fid[ORDER], "iid": iid[ORDER]})
    index = pd.MultiIndex.from_arrays([iid.astype(int), fid.astype(int)], names=["IID", "FID"])
    with bed_reader.open_bed(tmp_path / "x.bed") as bed:
        assert_lined_up(outcome(index), bed)
        assert fast_sis(DATA.surv[ORDER], bed).cov_type == "nonrobust"
        with pytest.raises(ValueError, match="repeats the ID|row IDs differ"):  # noqa: RUF043
            LinYingHazards(outcome(iid), bed)


def test_anndata_without_names():
    data = pytest.importorskip("anndata").AnnData(COUNTS)
    assert_lined_up(outcome(data.obs_names)[ORDER], data)
    assert_lined_up(outcome([f"s{i}" for i in range(N)]), data)
    with pytest.warns(DataWarning, match="matched by position"):
        assert_lined_up(outcome(ORDER), data)


@pytest.mark.parametrize("name", [None, "patient"])
@pytest.mark.parametrize("read", [pq.read_table, pl.read_parquet])
def test_an_index_that_parquet_stored(tmp_path, read, name):
    X = pd.DataFrame(COUNTS, pd.Index(np.arange(N) + 7, name=name), list("abc"))
    X.iloc[ORDER].to_parquet(tmp_path / "x.parquet")
    if read is pl.read_parquet and name:  # To polars it is a column like any other.
        assert read(tmp_path / "x.parquet").columns == ["a", "b", "c", name]
    else:
        assert_lined_up(outcome(X.index), read(tmp_path / "x.parquet"))


def test_a_formula_can_name_a_level_of_the_index(frame):
    expected = smf.linying("Surv ~ age", frame, groups="family").fit("cluster").bse
    indexed = frame.set_index("family", append=True)[["time", "status", "age"]]
    for data in (indexed, pa.Table.from_pandas(indexed)):
        for terms in (".", ". - family"):
            model = smf.linying(f"Surv ~ {terms}", data, groups="family")
            assert_allclose(model.fit("cluster").bse, expected)


def test_unused_columns_of_any_type(frame):
    data = pl.from_pandas(frame).with_columns(
        listed=pl.concat_list("age", "w"),
        record=pl.struct("age", "w"),
        array=pl.concat_list("age", "w").list.to_array(2),
        day=pl.date(2020, 1, 1),
        nothing=None,
    )
    expected = smf.linying("Surv ~ age", frame).fit()
    for table in (data, data.to_arrow()):
        assert_allclose(smf.linying("Surv ~ age", table).fit().predict(table), expected.predict())


class TestAnnData:
    @pytest.fixture
    def data(self):
        data = pytest.importorskip("anndata").AnnData(np.log1p(COUNTS), layers={"counts": COUNTS})
        data.obs["time"], data.obs["status"] = DATA.time, DATA.status
        data.obsm["pca"] = COUNTS[:, :2]
        return data

    def test_layers_and_embeddings_by_name(self, data):
        res = smf.linying("Surv ~ counts", data[ORDER]).fit()
        assert_allclose(res.params, EXPECTED)
        assert_allclose(res.predict(data[:9, ::-1]), COUNTS[:9] @ EXPECTED)
        res = smf.linying("Surv ~ pca", data).fit()
        assert_allclose(res.predict(data[:9]), COUNTS[:9, :2] @ res.params)

    def test_a_block_under_another_name_is_not_silently_x(self, data):
        res = smf.linying("Surv ~ raw", data.obs, eval_env={"raw": data.layers["counts"]}).fit()
        with pytest.warns(DataWarning, match="raw is read from X"):
            res.predict(data)
        assert_allclose(res.predict({**data.obs, "raw": data.layers["counts"]}), res.predict())


class TestSubjects:
    data, twice = make(1, n=100, p=40), np.r_[np.arange(100), np.arange(60)]

    def rows(self, index):
        frame = pd.DataFrame(self.data.X, index).assign(time=self.data.time, s=self.data.status)
        frame = frame.iloc[self.twice]
        return Surv(frame["time"], frame["s"]), frame.iloc[:, :40]

    @pytest.mark.parametrize("index", [range(100), [f"s{i}" for i in range(100)]])
    def test_a_repeated_id_is_a_group(self, index):
        y, X = self.rows(index)
        sis = fast_sis(y, X)
        assert_allclose(sis.pvalues, fast_sis(y, X, groups=self.twice).pvalues)
        assert "same ID were taken for one group" in str(sis.summary())
        assert sis.refit().cov_type == "cluster"
        with pytest.warns(DataWarning, match="kept together. Pass groups="):
            folds = LinYingHazards(y, X).fit_regularized(alpha=CV(rng=0), max_features=5).folds
        assert (folds.groupby(level=0).nunique() == 1).all(axis=None)
        assert (
            cross_validate(y, X, groups=np.arange(160), folds=2, rng=0).folds.iloc[100:].nunique()
            == 2
        )

    def test_features_that_are_looked_up_by_one_level(self):
        y, X = self.rows(pd.Index(range(100), name="id"))
        visits = pd.MultiIndex.from_arrays([y.index, np.arange(160)], names=["id", "visit"])
        sis = fast_sis(Surv(pd.Series(y.time, visits), y.status), X.iloc[:100][::-1])
        assert_allclose(sis.pvalues, fast_sis(y, X, groups=self.twice).pvalues)

    @pytest.mark.parametrize("index", [np.arange(100) % 50, np.resize(["north", "south"], 100)])
    def test_two_cohorts_row_numbers_and_a_sites_name_are_no_ids(self, index):
        y = Surv(pd.Series(self.data.time, index), self.data.status)
        assert fast_sis(y, pd.DataFrame(self.data.X, index)).cov_type == "nonrobust"

    @pytest.mark.parametrize("order", [slice(None), np.random.RandomState(0).permutation(200)])
    def test_recurrent_events_ask_for_groups(self, order):
        stop = np.cumsum(np.random.RandomState(0).exponential(size=(100, 2)), axis=1)
        y = Surv((stop * [1, 0])[:, ::-1].ravel(), stop.ravel(), np.tile([1, 0], 100))[order]
        X, subjects = np.repeat(self.data.X[:, :3], 2, axis=0)[order], (np.arange(200) // 2)[order]
        with pytest.warns(DataWarning, match="recurrent events.*groups="):
            fast_sis(y, X)
        with pytest.warns(DataWarning, match="Pass groups="):
            cross_validate(y, X, folds=2, rng=0)
        assert "Pass groups=" in " ".join(str(LinYingHazards(y, X).fit().summary()).split())
        assert "groups=" not in str(fast_sis(y, X, groups=subjects).summary())


@pytest.mark.parametrize(
    "names",
    [
        ["tstop", "tstart", "Event"],
        ["age_exit", "age_entry", "died"],
        ["time", "entry", "status"],
        ["time2", "time", "status"],
    ],
)
def test_an_outcome_table_is_read_by_name(names):
    data = make(0, entry=True)
    table = pd.DataFrame(dict(zip(names, (data.time, data.entry, data.status), strict=True)))
    for columns in (
        table,
        table.iloc[:, [1, 0, 2]],
        table.iloc[:, [1, 0, 2]].set_axis(range(3), axis=1),
    ):
        assert_allclose(LinYingHazards(columns, data.X).fit().params, data.model().fit().params)


@pytest.mark.parametrize(
    "names", [["OS_MONTHS", "weight", "dead"], ["patient_id", "time", "event"]]
)
def test_a_column_that_is_no_time_is_refused(names):
    table = pd.DataFrame(dict(zip(names, (DATA.time, DATA.time + 50, DATA.status), strict=True)))
    with pytest.raises(ValueError, match="not seem to be a start and a stop"):
        LinYingHazards(table, COUNTS)

"""Data as users bring it, on every entry point."""

import copy
import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from statsmodels_fast import DataWarning, LinYingHazards, Surv, fast_sis

from ... import entry_points
from ...synthetic import make
from ..conftest import GENES

# These 90 rows are a small study.
pytestmark = pytest.mark.filterwarnings("ignore:Half of this study", "ignore:The fit runs from")


@pytest.fixture
def run(entry):
    """An entry point, which must also leave its inputs as they were."""

    def run(y, X, **options):
        before = copy.deepcopy((y, X, options))
        try:
            result = entry(y, X, **options)
        finally:
            assert fingerprint((y, X, options)) == fingerprint(before)
        assert len(result)
        return result

    return run


def fingerprint(inputs):
    def whole(value):
        if not isinstance(value, np.ndarray | pd.DataFrame | pd.Series):
            return repr(value)
        table = pd.DataFrame(value)
        return repr([list(table.index), list(table.columns), table.to_numpy().tolist()])

    y, X, options = inputs
    return [whole(value) for value in (y.to_frame(), X, *options.values())]


@pytest.fixture
def y(frame):
    return Surv(frame["time"], frame["status"])


@pytest.fixture
def X(frame):
    return frame[GENES].copy()


class TestRows:
    def test_ids_in_another_order_are_lined_up(self, run, frame, y, X):
        sides = {"weights": frame["w"], "strata": frame["site"]}
        shuffled = {name: s.sample(frac=1, random_state=2) for name, s in sides.items()}
        assert_allclose(run(y, X.sample(frac=1, random_state=1), **shuffled), run(y, X, **sides))

    def test_a_filtered_outcome_finds_its_rows(self, run, frame, y, X):
        old = (frame["age"] > frame["age"].quantile(0.2)).to_numpy()
        assert_allclose(
            run(y[old], X, weights=frame["w"]), run(y[old], X[old], weights=frame["w"][old])
        )

    @pytest.mark.filterwarnings("ignore:.*too small for reliable p-values", "ignore:Rows with the")
    def test_a_repeated_index_is_fine_if_all_share_it(self, run, frame, y, X):
        repeated = frame.set_index("family")
        assert_allclose(
            run(Surv(repeated["time"], repeated["status"]), repeated[GENES]),
            run(y, X, groups=frame["family"]),
        )

    @pytest.mark.filterwarnings("ignore:Rows with the same ID")
    def test_start_stop_rows_find_their_subjects_features(self, run, frame, X):
        rows = pd.concat([frame.assign(start=0.0, time=0.1, status=0), frame.assign(start=0.1)])
        y = Surv(rows["start"], rows["time"], rows["status"])
        assert_allclose(run(y, X), run(y, rows[GENES]))

    def test_different_ids(self, run, y, X):
        with pytest.raises(
            ValueError, match=r"only 0 of the 90.*'P00' is only in.*'P00-01' is only in"
        ):
            run(y, X.rename(index=lambda name: f"{name}-01"))
        with pytest.raises(ValueError, match=r"only 87 of the 90.*intersection"):
            run(y, X.iloc[3:])

    def test_row_numbers_are_not_taken_for_ids(self, run, frame, y, X):
        with pytest.raises(ValueError, match="row IDs differ"):
            run(y, X.reset_index(drop=True))
        renumbered = frame.iloc[10:].reset_index(drop=True)
        with pytest.raises(ValueError, match="90 rows and the outcome has 80"):
            run(Surv(renumbered["time"], renumbered["status"]), X.reset_index(drop=True))

    def test_an_array_beside_two_orders_is_ambiguous(self, run, frame, y, X):
        with pytest.raises(ValueError, match="weights has no IDs"):
            run(y, X.iloc[::-1], weights=frame["w"].to_numpy())

    def test_genes_in_rows(self, run, y, X):
        square = pd.DataFrame(np.eye(90), columns=X.index)
        for transposed in (X.T, X.to_numpy().T, square, X.iloc[5:].T.add_suffix("-01")):
            with pytest.raises(ValueError, match=r"Transpose it with \.T"):
                run(y, transposed)

    def test_missing_values_are_an_error_unless_dropped(self, run, frame, y, X):
        gaps = frame.copy()
        gaps.loc["P01", "time"] = gaps.loc["P02", "w"] = gaps.loc["P03", "7SK"] = np.nan
        gaps.loc["P04", "site"] = None

        def on(data, **options):
            y = Surv(data["time"], data["status"])
            return run(y, data[GENES], weights=data["w"], strata=data["site"], **options)

        with pytest.raises(Exception, match=r'the outcome \(1 row\).*\'P01\'.*missing="drop"'):
            on(gaps)
        assert_allclose(on(gaps, missing="drop"), on(gaps.dropna()))

    def test_a_row_of_weight_zero_may_hold_anything(self, run, entry, y, X):
        weights = np.r_[0, 0, np.ones(88)]
        expected = run(y[2:], X.iloc[2:])
        X.iloc[0, 0], X.iloc[1, 1] = np.nan, np.inf
        # These predict for every row, and that refuses infinite values.
        if entry.name in ("validate", "recalibrate"):
            X.iloc[1, 1] = 1e300
        assert_allclose(run(y, X, weights=weights), expected)

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"weights": np.r_[-1, np.ones(89)]}, "negative or infinite in 1 row: 'P00'"),
            ({"weights": np.zeros(90)}, "no events"),
            ({"weights": np.ones(89)}, "weights has 89 rows"),
            ({"strata": np.arange(90)}, "strata is not an ID"),
            ({"impute": "median"}, "impute must be one of None, 'mean'"),
        ],
    )
    def test_bad_side_inputs(self, run, y, X, options, message):
        with pytest.raises(ValueError, match=message):
            run(y, X, **options)

    def test_an_unknown_option_is_an_error(self, run, y, X):
        with pytest.raises(TypeError, match="wieghts"):
            run(y, X, wieghts=np.ones(90))


def read_only(X):
    values = X.to_numpy(copy=True)
    values.flags.writeable = False
    return values


class TestFeatures:
    @pytest.mark.slow
    @pytest.mark.parametrize(
        "convert",
        [
            pl.from_pandas,
            lambda X: pa.Table.from_pandas(X, preserve_index=False),
            read_only,
            lambda X: X.astype(np.float32),
            lambda X: X.to_numpy(np.int8),
            lambda X: X.to_numpy(np.float16),
            lambda X: X.to_numpy(">f8"),
            lambda X: X.to_numpy()[::-1].copy()[::-1],
            lambda X: X.to_numpy().repeat(2, axis=1)[:, ::2],
            lambda X: X.to_numpy().tolist(),
            lambda X: X.astype("Int64"),
            lambda X: X.astype(object),
            lambda X: X.astype("float64[pyarrow]"),
            lambda X: X.astype({"7SK": int, "<b>": np.float32}),
            lambda X: X.astype(pd.SparseDtype(float, 0)),
        ],
    )
    def test_containers_and_types(self, run, y, X, convert):
        X = (3 * X).round()
        assert_allclose(run(y, convert(X)), run(y, X), 1e-10)

    def test_booleans(self, run, y, X):
        assert_allclose(run(y, X > X.median()), run(y, (X > X.median()).astype(float)), 1e-10)

    def test_names_are_kept_even_if_repeated(self, run, entry, y, X):
        names = ["a", "a", *GENES[2:]]
        result, expected = run(y, X.set_axis(names, axis=1)), run(y, X)
        assert_allclose(result, expected)
        if entry.by_feature:
            assert list(result.index) == [names[GENES.index(name)] for name in expected.index]

    @pytest.mark.parametrize(
        ("text", "remedy"),
        [("[Not Available]", "na_values"), ("12,5", "decimal"), ("1.5", "to_numeric")],
    )
    def test_numbers_as_text(self, run, y, X, text, remedy):
        X["7SK"] = X["7SK"].astype(object).where(X.index != "P07", text)
        with pytest.raises(ValueError, match=f"'7SK' is text.*'P07' holds.*{remedy}") as error:
            run(y, X)
        assert text in str(error.value)

    def test_a_factor_in_a_matrix(self, run, frame, y):
        with pytest.raises(ValueError, match=r"'stage' is categorical.*C\("):
            run(y, frame[["age", "stage"]].astype({"stage": "category"}))

    def test_infinite_values(self, run, y, X):
        X.iloc[4, 1] = -np.inf
        for impute in (None, "mean"):
            with pytest.raises(ValueError, match=r"Infinite.*1 feature: '7SK'"):
                run(y, X, impute=impute)

    def test_missing_values_name_their_features_and_can_be_imputed(self, run, entry, frame, y, X):
        X.iloc[::2, 1] = X.iloc[1::2, 4] = np.nan
        with pytest.raises(ValueError, match=r"2 features: '7SK', '<b>'\. Pass impute=.mean"):
            run(y, X)
        with pytest.raises(Exception, match=r"leave none.*'7SK', '<b>'.*impute="):
            run(y, X, missing="drop")
        w = frame["w"]
        filled = X.fillna(X.mul(w, axis=0).sum() / X.notna().mul(w, axis=0).sum())
        imputed = run(y, X, weights=w, impute="mean")
        # Random parts have their own means, and a scan allows for the events of those observed.
        if not entry.splits and entry.name != "fast_scan":
            assert_allclose(imputed, run(y, filled, weights=w), 1e-10)
        masked = np.ma.masked_invalid(X.to_numpy())
        masked.data[masked.mask] = 99.0
        assert_allclose(run(y, masked, weights=w, impute="mean"), imputed, 1e-10)

    @pytest.mark.slow
    @pytest.mark.parametrize("kind", ["number", "far", "missing", "gaps", "stratum"])
    def test_constant_features(self, run, entry, frame, y, X, kind):
        options = {"strata": frame["site"], "impute": "mean"}
        flat = {
            "number": 0.1,
            "far": 1e9 + 0.1,
            "missing": np.nan,
            "gaps": np.where(frame["stage"] == "I", np.nan, 0.1),
            "stratum": np.where(frame["site"] == "north", 0.1, 0.7),
        }[kind]
        with_flat = X.assign(flat=flat)
        if not entry.selects:
            with pytest.raises(ValueError, match="'flat' is constant"):
                run(y, with_flat, **options)
            return
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", "1 feature cannot be selected.*'flat'", DataWarning)
            result = run(y, with_flat, **options)
        # A debiased fit reports no other feature, so it has nothing to warn of.
        assert [w.filename for w in caught] == [entry_points.__file__] * (
            entry.name != "fit_debiased"
        )
        assert result.get("flat", 0) == ("flat" in result and entry.name == "multi_split")
        assert_allclose(result.drop("flat", errors="ignore"), run(y, X, **options), 1e-10)

    def test_duplicate_and_collinear_features(self, run, entry, y, X):
        copied = X.assign(twin=3 * X["HLA-A"] + 1)
        mixed = X.assign(mix=X["HLA-A"] - 2 * X["7SK"])
        if not entry.selects:
            with pytest.raises(ValueError, match=r"collinear.*: 'HLA-A', 'twin'\."):
                run(y, copied)
            with pytest.raises(ValueError, match=r"collinear.*: 'HLA-A', '7SK', 'mix'\."):
                run(y, mixed)
            return
        assert np.isfinite(run(y, mixed)).all()
        result = run(y, copied)
        assert np.isfinite(result).all()
        if entry.in_units and entry.name != "fit_debiased":
            assert (result.get("HLA-A", 0) != 0) + (result.get("twin", 0) != 0) == 1


def test_a_constant_feature_is_not_selected_even_to_make_up_k():
    data = make(0)
    data.X[:, 1] = 5.0
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        sis = fast_sis(data.surv, data.X, k=4)
    assert sorted(sis.selected) == [0, 2, 3]
    assert (list(sis.constant), sis.ranking[-1], sis.pvalues[1]) == ([1], 1, 1.0)
    assert pickle.loads(pickle.dumps(sis)).constant.equals(sis.constant)


@pytest.mark.parametrize(("n", "p"), [(200, 50_000), (20_000, 6_000)])
def test_too_many_features_for_fit_are_refused_before_allocating(n, p):
    data, X = make(0, n=n), np.broadcast_to(np.float32(0), (n, p))
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"fast_sis.*fit_regularized"):
        LinYingHazards(data.surv, X).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * p  # an eighth of one float64 copy


def test_more_coefficients_than_events_is_said():
    data = make(0, p=5)
    with pytest.warns(DataWarning, match="3 events cannot support 5 coefficients"):
        res = data.but(status=np.arange(60) < 3).model().fit()
    assert np.isnan(res.wald_pvalue)
    assert "no overall Wald test" in str(res.summary())

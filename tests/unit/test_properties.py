"""Changes to the data that must not change the answer, on every entry point."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmodels_fast import CV, PBIC, SCAD, fast_isis, fast_sis

from ..synthetic import make

pytestmark = pytest.mark.filterwarnings("ignore:statistic=.z. misleads")


def answers(data, folds=None):
    """Results in the data's units (coefficients), and free of them."""
    narrow = data.but(X=data.X[:, :4]).model().fit()
    path = data.model().fit_path("scad", max_features=5)
    tuned = data.model().fit_regularized(
        alpha=PBIC() if folds is None else CV(folds), min_ratio=0.2
    )
    isis = fast_isis(data.surv, data.X, penalty=SCAD(), tune=PBIC(refit=True), **data.sides)
    sis = fast_sis(data.surv, data.X, statistic="z", adjust=[2], **data.sides)
    width = range(data.X.shape[1])
    coefs = {
        "fit": np.r_[narrow.params, np.zeros(len(width) - 4)],
        "path": path.params.reindex(columns=width, fill_value=0),
        "tuned": tuned.params,
        "isis": isis.params.reindex(width, fill_value=0),
    }
    unitless = {
        "z": narrow.tvalues,
        "alphas": path.alphas,
        "scores": sis.scores,
        "pvalues": sis.pvalues,
        "selected": sis.selected_idx,
        "fast": fast_sis(data.surv, data.X, **data.sides).scores,
    }
    return coefs, unitless


def assert_same(first, second, factor=1.0, tolerance=1e-8):
    for name, value in first[0].items():
        assert np.any(value), name
        assert_allclose(second[0][name] * factor, value, tolerance, tolerance, err_msg=name)
    for name, value in first[1].items():
        assert_allclose(second[1][name], value, tolerance, tolerance, err_msg=name)


@pytest.fixture(params=range(2))
def data(request, variant):
    return make(request.param, n=150, p=12, **variant)


@pytest.fixture
def state():
    return np.random.RandomState(9)


def test_row_order(data, state):
    order, folds = state.permutation(150), np.arange(150) % 3
    assert_same(answers(data, folds), answers(data.rows(order), folds[order]))


def test_feature_shift_and_scale(data, state):
    scale = 10.0 ** state.uniform(-6, 6, 12)
    assert_same(
        answers(data), answers(data.but(X=(data.X + state.uniform(-50, 50, 12)) * scale)), scale
    )


def test_features_near_a_billion(data):
    # The values are rounded to 1e-7 there, so compare with the same rounded values.
    far = data.X + 1e9
    assert_same(answers(data.but(X=far - 1e9)), answers(data.but(X=far)))


@pytest.mark.parametrize("unit", [31_557_600, 0.01])
def test_time_unit(data, unit):
    entry = None if data.entry is None else data.entry * unit
    assert_same(answers(data), answers(data.but(time=data.time * unit, entry=entry)), unit)


def test_whole_number_weights_repeat_or_drop_rows(data, state):
    counts, folds = state.randint(4, size=150), np.arange(150) % 3
    rows = np.repeat(np.arange(150), counts)
    repeated = data.but(weights=None).rows(rows)
    assert_same(answers(repeated, folds[rows]), answers(data.but(weights=counts), folds))


def split(data, cuts):
    """Each row as two, the first censored at its cut."""
    entry = np.zeros(len(cuts)) if data.entry is None else data.entry
    rows = np.flatnonzero((entry < cuts) & (cuts < data.time))
    subjects = np.r_[np.arange(len(cuts)), rows]
    later = entry.copy()
    later[rows] = cuts[rows]
    pieces = data.rows(subjects).but(
        entry=np.r_[later, entry[rows]],
        time=np.r_[data.time, cuts[rows]],
        status=np.r_[data.status, np.zeros(len(rows), int)],
    )
    return pieces, subjects


@pytest.mark.parametrize("where", ["anywhere", "at event times"])
def test_splitting_follow_up(data, state, where):
    cuts = (
        state.uniform(0, 1, 150)
        if where == "anywhere"
        else state.choice(data.time[data.status == 1], 150)
    )
    pieces, subjects = split(data, cuts)
    assert len(subjects) > 170
    whole, parts = data.model().fit(), pieces.model().fit()
    assert_allclose(parts.params, whole.params, 1e-9)
    assert_allclose(parts.bse, whole.bse, 1e-9)
    assert_allclose(parts.baseline_cumhaz([0.3, 1]), whole.baseline_cumhaz([0.3, 1]), 1e-9)
    clustered = pieces.model().fit("cluster", groups=subjects)
    assert_allclose(clustered.bse, data.model().fit("robust").bse, 1e-9)
    screens = [fast_sis(d.surv, d.X, statistic="z", k=3, **d.sides) for d in (data, pieces)]
    assert_allclose(screens[1].scores, screens[0].scores, 1e-9)
    paths = [
        d.model().fit_path(alphas=[6 / w], standardize=False)
        for d in (data, pieces)
        for w in [np.sum(d.weights if d.weights is not None else len(d.time))]
    ]
    assert_allclose(paths[1].params, paths[0].params, 1e-8)


def test_rows_of_weight_zero_keep_their_place_in_residuals_and_predictions(data):
    weights = (np.arange(150) % 5 > 0) * (1 if data.weights is None else data.weights)
    kept = weights > 0
    res = data.but(weights=weights).model().fit("robust")
    without = data.rows(kept).model().fit("robust")
    assert res.nobs == without.nobs == 120
    assert_allclose(res.bse, without.bse, 1e-10)
    assert_allclose(res.score_residuals[kept], without.score_residuals, 1e-9, 1e-12)
    assert not res.score_residuals[~kept].any()
    assert_allclose(res.martingale_residuals[kept], without.martingale_residuals, 1e-9, 1e-12)
    assert_allclose(res.predict(), data.X @ without.params, 1e-9)
    assert_allclose(res.baseline_cumhaz(), without.baseline_cumhaz(), 1e-9, 1e-12)

"""Changes to the data that must not change the answer, on every entry point."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmodels_fast import fast_sis
from statsmodels_fast.penalized import tuning
from statsmodels_fast.selection import procedures

from ...synthetic import VARIANTS, make

pytestmark = [
    pytest.mark.filterwarnings("ignore:statistic=.z. misleads"),
    pytest.mark.filterwarnings("ignore:The fit runs from time"),
]


@pytest.fixture
def folds_that_follow_the_rows(monkeypatch):
    """Random parts are drawn by position. Drawn by the first feature, they move with their rows."""

    def follow(data):
        values = data.X[:, 0]

        def split(risk, groups, n_folds, rng):
            distinct, ranks = np.unique(values[risk.active], return_inverse=True)
            labels = np.zeros(len(values), int)
            labels[risk.active] = rng.permutation(len(distinct))[ranks] % n_folds
            return labels

        for module in (tuning, procedures):
            monkeypatch.setattr(module, "split", split)

    return follow


@pytest.fixture
def assert_same(entry, folds_that_follow_the_rows):
    """Two studies give one answer. `factor` converts the units of the second's coefficients."""

    def answer(data):
        folds_that_follow_the_rows(data)
        return entry(data.surv, data.X, **data.sides)

    def check(first, second, factor=1.0):
        first, second = answer(first), answer(second)
        assert np.any(first)
        assert list(first.index) == list(second.index)
        if entry.in_units:
            second *= factor if np.isscalar(factor) else factor[second.index]
        assert_allclose(second, first, 1e-8, 1e-8 + entry.precision)

    return check


# One study has ties, entry times, weights and strata at once. The others have one each.
_OTHERS = [pytest.mark.slow, pytest.mark.exhaustive]


@pytest.fixture(params=[pytest.param(v, marks=_OTHERS * (v != "all")) for v in VARIANTS])
def data(request):
    return make(list(VARIANTS).index(request.param) % 2, n=150, p=12, **VARIANTS[request.param])


@pytest.fixture
def state():
    return np.random.RandomState(9)


def test_row_order(assert_same, data, state):
    assert_same(data, data.rows(state.permutation(150)))


def test_feature_shift_and_scale(assert_same, data, state):
    scale = 10.0 ** state.uniform(-6, 6, 12)
    assert_same(data, data.but(X=(data.X + state.uniform(-50, 50, 12)) * scale), scale)


def test_features_near_a_billion(assert_same, data):
    # The values are rounded to 1e-7 there, so compare with the same rounded values.
    far = data.X + 1e9
    assert_same(data.but(X=far - 1e9), data.but(X=far))


@pytest.mark.parametrize("unit", [31_557_600, 0.01])
def test_time_unit(assert_same, data, unit):
    entry = None if data.entry is None else data.entry * unit
    assert_same(data, data.but(time=data.time * unit, entry=entry), unit)


def test_whole_number_weights_repeat_or_drop_rows(assert_same, entry, data, state):
    counts = state.randint(4, size=150)
    if entry.counts_rows:
        counts = np.minimum(counts, 1)
    rows = np.repeat(np.arange(150), counts)
    assert_same(data.but(weights=None).rows(rows), data.but(weights=counts))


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

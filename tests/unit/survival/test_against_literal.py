"""The fast code against the slow literal one, with ties, entry times, weights and strata."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from statsmodels_fast import fast_sis

from ...literal import Literal
from ...synthetic import make

pytestmark = pytest.mark.filterwarnings("ignore:statistic=.z. misleads")


def close(ours, theirs):
    assert_allclose(ours, theirs, 1e-10, 1e-12)


@pytest.fixture(params=range(2))
def data(request, variant):
    return make(request.param, n=45, p=4, **variant)


def test_fit(data):
    res, slow = data.model().fit(), Literal(data)
    for name in "dDB":
        close(getattr(res, name), getattr(slow, name))
    close(res.params, slow.beta)
    close(res.cov_params(), np.linalg.inv(slow.D) @ slow.B @ np.linalg.inv(slow.D))
    assert res.wald_pvalue == pytest.approx(
        stats.chi2.sf(slow.d @ np.linalg.solve(slow.B, slow.d), 4)
    )


def test_a_tall_fit_in_stretches_agrees_with_the_compiled_scan(variant):
    data = make(0, n=12_000, p=130, **variant)
    data = data.but(X=data.X + 1e6)
    res, part = data.model().fit(), data.model().estimating_equations([0, 129])
    for name in "dDB":
        assert_allclose(getattr(res, name)[[0, 129]], getattr(part, name), 1e-10)


def test_residuals_and_robust_covariances(data):
    slow, groups = Literal(data), np.arange(45) % 11
    martingale, score = slow.residuals(slow.beta)
    res = data.model().fit("robust")
    close(res.martingale_residuals, martingale)
    close(res.score_residuals, score)
    close(res.B, score.T @ score)
    totals = np.array([score[groups == g].sum(axis=0) for g in range(11)])
    influence = np.linalg.solve(slow.D, totals.T)
    close(data.model().fit("cluster", groups=groups).cov_params(), influence @ influence.T)


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust", "cluster"])
def test_cumulative_hazards_and_their_variance(data, cov_type):
    slow, row = Literal(data), data.X[0] + 0.5
    groups = {"robust": np.arange(45), "cluster": np.arange(45) % 11}.get(cov_type)
    res = data.model(groups=groups).fit(cov_type)
    stratum = None if data.strata is None else 1
    times = [0.0, 0.1, np.sort(data.time)[10], 0.9]
    got = res.get_prediction(row, "cumhaz", times, strata=stratum, monotone=False)
    close(got.predicted_mean.iloc[0], [slow.cumhaz(slow.beta, row, t, stratum) for t in times])
    close(
        got.se_mean.iloc[0, 1:] ** 2,
        [slow.cumhaz_variance(row, t, stratum, groups) for t in times[1:]],
    )
    baseline = res.baseline_cumhaz(times)
    close(
        baseline if stratum is None else baseline[1],
        [slow.cumhaz(slow.beta, 0, t, stratum) for t in times],
    )


def test_score_process(data):
    slow, process = Literal(data), data.model().fit().test_constancy(n_draws=1).process
    for time in process.index[::7]:
        close(process.loc[time], slow.residuals(slow.beta, until=time)[1].sum(axis=0))


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, sparse.csc_array])
@pytest.mark.parametrize("adjust", [[], [1, 9]])
def test_screening_scores(variant, layout, adjust):
    data = make(5, n=45, p=19, **variant)
    data.X[np.random.RandomState(0).uniform(size=data.X.shape) < 0.5] = 0
    slow = Literal(data)
    for statistic in ("fast", "z", "coef", "loss"):
        sis = fast_sis(data.surv, layout(data.X), statistic=statistic, adjust=adjust, **data.sides)
        close(sis.scores, slow.scores(statistic, adjust))
    if not adjust:
        z = slow.d / np.sqrt(np.diag(slow.V))
        sis = fast_sis(data.surv, layout(data.X), cov_type="nonrobust", **data.sides)
        close(sis.pvalues[abs(z) < 2], 2 * stats.norm.sf(abs(z[abs(z) < 2])))


def test_rows_of_the_equations_of_a_wide_model(variant):
    data = make(2, n=20, p=30, **variant)
    part, slow = data.model().estimating_equations([7, 2]), Literal(data)
    for name in "dDB":
        close(getattr(part, name), getattr(slow, name)[[7, 2]])


def test_one_very_long_follow_up_costs_no_digits():
    data = make(1)
    data.time[np.argmax(data.time)] *= 1e9
    close(data.model().fit().D, Literal(data).D)
    close(fast_sis(data.surv, data.X, statistic="coef").scores, Literal(data).scores("coef"))


def test_a_stretch_with_nobody_at_risk():
    data = make(1, entry=True)
    late = np.arange(60) % 2 * 50.0
    data = data.but(entry=data.entry + late, time=data.time + late)
    slow, res = Literal(data), data.model().fit()
    close(res.params, slow.beta)
    close(res.baseline_cumhaz([30, 51]), [slow.cumhaz(slow.beta, 0, t) for t in (30, 51)])
    for X in (data.X, sparse.csc_array(data.X)):
        close(fast_sis(data.surv, X, statistic="loss").scores, slow.scores("loss"))

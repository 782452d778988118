"""MICE, Mediation and the methods that statsmodels' users reach for."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.imputation.mice import MICE, MICEData
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.mediation import Mediation

from statsmodels_fast import DataWarning, LinYingHazards, Surv, fast_sis

from ..conftest import GENES

# statsmodels' tools draw from NumPy's global generator, or in later versions may do so.
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:statsmodels")


@pytest.fixture
def trial():
    """The treatment adds 0.4 to the hazard itself, and 0.5 x 0.6 through the mediator."""
    np.random.seed(0)  # noqa: NPY002
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"treated": rng.integers(2, size=1500), "site": rng.integers(2, size=1500)})
    data["marker"] = 0.6 * data["treated"] + rng.uniform(size=1500)
    hazard = 0.3 + 0.4 * data["treated"] + 0.5 * data["marker"] + data["site"]
    death, dropout = rng.exponential(1 / hazard), rng.uniform(0, 3, 1500)
    return data.assign(time=np.minimum(death, dropout), status=1 * (death <= dropout))


def test_mice_pools_by_rubins_rules(trial):
    trial.loc[:299, "marker"] = np.nan
    options = {"init_kwds": {"strata": "site"}, "fit_kwds": {"cov_type": "robust"}}
    mice = MICE("Surv(time, status) ~ treated + marker", LinYingHazards, MICEData(trial), **options)
    pooled = mice.fit(n_burnin=2, n_imputations=5)
    estimates = np.array([res.params for res in mice.results_list])
    within = np.mean([res.bse**2 for res in mice.results_list], axis=0)
    assert [res.nobs for res in mice.results_list] == [1500] * 5
    assert estimates.std(axis=0).min() > 0
    assert_allclose(pooled.params, estimates.mean(axis=0))
    assert_allclose(pooled.bse**2, within + (1 + 1 / 5) * estimates.var(axis=0, ddof=1))
    assert "marker" in str(pooled.summary())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["parametric", "bootstrap"])
@pytest.mark.parametrize("form", ["formula", "arrays"])
def test_mediation_gives_differences_in_hazard(trial, form, method):
    if form == "formula":
        trial.loc[:9, "time"] = np.nan
        terms = "treated + marker + I(site * (treated > treated.mean()))"
        outcome = smf.linying(f"Surv(time, status) ~ {terms}", trial, strata="site")
        mediator, names = smf.ols("marker ~ treated", trial), ("treated", "marker")
    else:
        X = trial[["treated", "marker"]].to_numpy()
        outcome = LinYingHazards(Surv(trial["time"], trial["status"]), X, strata=trial["site"])
        mediator, names = OLS(trial["marker"], np.c_[np.ones(1500), X[:, 0]]), ([0, 1], 1)
    res, slope = outcome.fit(), np.asarray(mediator.fit().params)[1]
    weights = [1, 0, trial["site"].mean()][: len(res.params)]
    direct, through = res.t_test(weights), res.t_test(slope * np.eye(len(weights))[1])

    effects = Mediation(outcome, mediator, *names).fit(method, n_rep=60)
    for drawn, expected in ((effects.ADE_avg, direct), (effects.ACME_avg, through)):
        error = expected.sd.item()
        assert drawn.mean() == pytest.approx(expected.effect.item(), abs=4 * error / np.sqrt(60))
        assert drawn.std() == pytest.approx(error, 4 / np.sqrt(2 * 60))
    assert abs(effects.ACME_avg.mean() - 0.3) < 3 * through.sd.item()


def test_a_models_times_are_an_ordinary_array_that_remembers_its_rows(frame):
    model = smf.linying("Surv ~ age", frame, weights="w", groups="family")
    assert type(model.endog.max()) is np.float64
    assert type(model.endog + 1) is type(pickle.loads(pickle.dumps(model.endog))) is np.ndarray
    half = LinYingHazards(model.endog[::2], model.exog[::2]).fit("cluster")
    expected = smf.linying("Surv ~ age", frame[::2], weights="w", groups="family").fit("cluster")
    assert_allclose(half.bse, expected.bse)
    assert LinYingHazards(model.endog, model.exog, model.status).weights is None
    with pytest.warns(DataWarning, match="ignores their groups"):
        LinYingHazards(model.endog[np.arange(90) // 2], model.exog[np.arange(90) // 2])


def test_another_covariance_for_a_fit(frame):
    model = smf.linying("Surv ~ age + stage", frame)
    res = model.fit()
    assert_allclose(res.get_robustcov_results("HC0").bse, model.fit("robust").bse)
    clustered = res.get_robustcov_results("cluster", use_t=True, groups=frame["family"])
    assert_allclose(clustered.bse, model.fit("cluster", groups="family").bse)
    assert "P>|t|" in str(clustered.summary())
    assert_allclose(clustered.get_robustcov_results("cluster").pvalues, clustered.pvalues)
    assert (res.cov_type, res.use_t) == ("nonrobust", False)
    refit = fast_sis("Surv ~ age + stage", frame, k=1).refit().get_robustcov_results()
    assert "ignore the selection" in " ".join(str(refit.summary()).split())


def test_predicting_from_the_models_own_columns(frame):
    genes = GENES  # noqa: F841
    for res in (
        smf.linying("Surv ~ np.log(age) + stage", frame).fit(),
        fast_sis("Surv ~ np.log(age) + genes", frame, k=6).refit(),
    ):
        ready = pd.DataFrame(res.model.exog, columns=res.model.exog_names)
        for exog in (
            ready.to_numpy(),
            ready.iloc[:, ::-1],
            ready.set_axis(ready.columns + "!", axis=1),
        ):
            assert_allclose(res.predict(exog, transform=False), res.predict())
        assert_allclose(
            res.get_prediction(ready, transform=False).se_mean, res.get_prediction().se_mean
        )

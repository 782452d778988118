import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_fast import CV, PBIC, SCAD, ElasticNet, LinYingHazards, Surv
from statsmodels_fast.penalized import tracer
from statsmodels_fast.storage import columns

from ...literal import Literal
from ...synthetic import make


def all_coefs(path, width):
    return path.params.reindex(columns=range(width), fill_value=0.0).to_numpy()


def assert_optimal(data, path, thresholds, ridge=0.0, standardize=True):
    """The optimality conditions, from the literal D. `thresholds` maps alpha to each feature's."""
    slow = Literal(data)
    unit = slow.spread if standardize else 1.0
    for alpha, coefs in zip(path.alphas, all_coefs(path, data.X.shape[1]), strict=True):
        gradient = (slow.d - slow.D @ coefs) / slow.w.sum() / unit - alpha * ridge * coefs * unit
        limit, active = np.broadcast_to(thresholds(alpha), coefs.shape), coefs != 0
        assert_allclose(gradient[active], (limit * np.sign(coefs + ~active))[active], 0, 1e-9)
        assert (np.abs(gradient[~active]) <= limit[~active] + 1e-9).all()


@pytest.mark.parametrize("share", [1.0, 0.5])
@pytest.mark.parametrize("standardize", [True, False])
def test_a_wide_elastic_net_is_optimal(variant, share, standardize):
    data = make(1, n=40, p=300, **variant)
    weights = np.random.RandomState(0).uniform(0.5, 2, 300)
    weights[[0, 5]] = np.inf, 0
    ratio = 0.05 if share < 1 else 0.25
    path = data.model().fit_path(
        ElasticNet(share, weights), keep=[9], standardize=standardize, min_ratio=ratio
    )
    weights[9] = 0
    assert_optimal(data, path, lambda alpha: alpha * share * weights, 1 - share, standardize)
    assert 0 not in path.params
    # The grid starts just where the first feature that is not kept enters.
    assert path.n_features.iloc[0] == 2 < path.n_features.iloc[1]


def test_wide_scad_from_a_given_start_is_optimal():
    data = make(2, n=50, p=400)
    slow = Literal(data)
    start = slow.d / np.diag(slow.D)
    pilot = np.mean(np.diag(slow.D) / slow.spread**2) / 50 * np.abs(start) * slow.spread
    path = data.model().fit_path(SCAD(start=start), max_features=20)
    assert_optimal(
        data, path, lambda a: np.where(pilot <= a, a, np.maximum(3.7 * a - pilot, 0) / 2.7)
    )
    assert path.n_features.iloc[0] == 0 < path.n_features.iloc[1]


def test_the_working_set_changes_nothing(monkeypatch):
    data = make(3, n=60, p=700)
    penalty = SCAD(steps=2, start=np.linspace(0, 0.2, 700))
    batched = data.model().fit_path(penalty, max_features=15)
    monkeypatch.setattr(tracer, "_ALL_AT_ONCE", 700)
    pd.testing.assert_frame_equal(
        batched.params, data.model().fit_path(penalty, max_features=15).params
    )


@pytest.mark.parametrize("penalty", ["lasso", SCAD(steps=2, start=np.linspace(0, 0.2, 270))])
def test_a_tall_study_forecasts_its_working_set_to_the_same_path(variant, penalty, monkeypatch):
    model = make(3, n=400, p=270, **variant).model()
    # The first alphas are so large that no feature is near entering.
    alphas = model.fit_path(penalty, max_features=1).alphas[0] * np.geomspace(300, 0.05, 50)
    with monkeypatch.context() as patch:  # Each pass over the rows is then shared out.
        patch.setattr(columns, "_CHUNK_ELEMENTS", 100)
        patch.setattr(columns, "available_cores", lambda: 3)
        batched = model.fit_path(penalty, alphas=alphas)
    monkeypatch.setattr(tracer, "_ALL_AT_ONCE", 270)
    assert batched.n_features.iloc[-1] > 100
    whole = model.fit_path(penalty, alphas=alphas)
    assert_allclose(all_coefs(batched, 270), all_coefs(whole, 270), 1e-6, 1e-9)


def test_a_path_too_wide_to_hold_ends_early(monkeypatch):
    data = make(3, n=40, p=900)
    whole = data.model().fit_path(ElasticNet(0.05))
    monkeypatch.setattr(tracer, "MOST_DENSE_FEATURES", 350)
    with pytest.warns(ConvergenceWarning, match="more features have entered"):
        part = data.model().fit_path(ElasticNet(0.05))
    assert 5 < len(part.alphas) < 100
    assert_allclose(all_coefs(part, 900), all_coefs(whole, 900)[: len(part.alphas)], 0, 1e-8)


def test_max_features_is_never_exceeded():
    model = make(0, n=80, p=400).model()
    short, longer = model.fit_path(max_features=7), model.fit_path(max_features=30)
    length = len(short.alphas)
    assert short.n_features.max() <= 7 < longer.n_features.iloc[length]
    assert_allclose(all_coefs(short, 400), all_coefs(longer, 400)[:length], 0, 1e-10)


def test_a_saturated_path_ends_early_and_says_so():
    data = make(0, n=25, p=300)
    with pytest.warns(ConvergenceWarning, match="ends early.*saturated"):
        path = data.model().fit_path(min_ratio=1e-6)
    assert path.n_features.iloc[-1] == 24
    assert "saturated" in str(path.summary())
    assert_optimal(data, path, lambda alpha: alpha)
    with pytest.raises(ValueError, match=r"cannot be reached.*saturated"):
        data.model().fit_regularized(alpha=1e-9)


def test_a_loss_without_a_minimum_ends_the_path():
    # An event at time 0 adds to d and not to D.
    data = make(0, n=25, p=300)
    data.time[data.status.argmax()] = 0
    with pytest.warns(ConvergenceWarning, match="saturated"):
        path = data.model().fit_path(min_ratio=1e-6)
    assert_optimal(data, path, lambda alpha: alpha)


def test_failure_to_converge_is_a_warning(monkeypatch):
    monkeypatch.setattr(tracer, "MAX_ROUNDS", 1)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert len(make(0).model().fit_path().alphas) == 1


def test_a_given_alpha_is_exact_and_interpolation_is_linear():
    data = make(0, p=6)
    model, path = data.model(), data.model().fit_path(alphas=[0.02, 0.12, 0.1])
    assert list(path.alphas) == [0.12, 0.1, 0.02]
    assert_allclose(model.fit_regularized(alpha=0.1).params, all_coefs(path, 6)[1], 0, 1e-12)
    assert_allclose(model.fit_regularized(alpha=0).params, model.fit().params, 1e-9)
    assert_allclose(path.params_at(0.04), 0.25 * path.params.iloc[1] + 0.75 * path.params.iloc[2])
    assert_allclose(path.predict(data.X), data.X @ all_coefs(path, 6).T)
    assert not model.fit_path().params_at(99).any()
    for outside in (0.01, 0.13):
        with pytest.raises(ValueError, match="outside the path"):
            path.params_at(outside)


def test_start_stop_rows_report_the_alpha_that_they_used():
    data = make(0, entry=True)
    assert_optimal(data, data.model().fit_path(), lambda alpha: alpha)


def test_refit():
    data = make(0, p=6)
    reg = data.model().fit_regularized(alpha=0.12, refit=True)
    expected = data.but(X=data.X[:, reg.selected_idx]).model().fit()
    assert 0 < len(reg.selected) < 6
    assert_allclose(reg.params[reg.selected], expected.params)
    assert_allclose(reg.refit().bse, expected.bse)
    assert "ignore the selection" in " ".join(str(reg.refit().summary()).split())


def test_a_tuned_fit_predicts_with_its_own_alpha(variant):
    data = make(1, n=90, p=8, **variant)
    reg, slow = data.model().fit_regularized(alpha=CV(3, rng=0)), Literal(data)
    coefs, stratum = reg.params.to_numpy(), None if data.strata is None else 2
    assert reg.alpha == reg.tuning["score"].idxmin()
    assert_allclose(coefs, data.model().fit_regularized(alpha=reg.alpha).params, 0, 1e-10)
    assert_allclose(reg.predict(data.X + 1), (data.X + 1) @ coefs)
    assert_allclose(reg.martingale_residuals, slow.residuals(coefs)[0], 0, 1e-10)
    got = reg.predict(data.X[:1], "cumhaz", 0.6, strata=stratum, monotone=False)
    assert got.iloc[0, 0] == pytest.approx(slow.cumhaz(coefs, data.X[0], 0.6, stratum))


def test_an_empty_model_is_a_valid_result():
    data = make(0)
    reg = data.model().fit_regularized(alpha=50.0)
    assert (len(reg.selected), reg.params.abs().sum()) == (0, 0)
    assert "No feature is selected" in str(reg.summary())
    assert "No feature is selected" in str(reg.refit().summary())
    assert_array_equal(reg.predict(data.X), np.zeros(60))
    nelson_aalen = Literal(data).cumhaz(np.zeros(4), 0, 0.5)
    assert_allclose(reg.predict(data.X[:2], "survival", [0.5]), np.exp(-nelson_aalen))


class TestCrossValidation:
    def test_scores_are_held_out_losses_of_fresh_fits(self):
        data, folds = (
            make(2, n=90, p=5, ties=True, entry=True, weights=True, strata=True),
            np.arange(90) % 3,
        )
        reg, losses = data.model().fit_regularized("scad", alpha=CV(list("abc") * 30)), []
        for fold in range(3):
            coefs = all_coefs(
                data.rows(folds != fold).model().fit_path("scad", alphas=reg.path.alphas), 5
            )
            held_out = Literal(data.rows(folds == fold))
            losses.append([b @ held_out.D @ b - 2 * b @ held_out.d for b in coefs])
        assert_allclose(reg.tuning["score"], np.mean(losses, axis=0), 1e-8, 1e-10)
        assert_allclose(
            reg.tuning["std err"], np.std(losses, axis=0, ddof=1) / np.sqrt(3), 1e-8, 1e-10
        )

    def test_the_one_standard_error_rule(self):
        model = make(2, n=150, p=10).model()
        best, sparse = (
            model.fit_regularized(alpha=CV(rng=0, rule=rule)) for rule in ("min", "1se")
        )
        limit = best.tuning.loc[best.alpha, ["score", "std err"]].sum()
        assert best.alpha < sparse.alpha == best.tuning.index[best.tuning["score"] <= limit].max()

    def test_repeats_average_different_draws(self):
        model = make(2, n=90, p=5).model()
        reg = model.fit_regularized(alpha=CV(3, repeats=2, rng=0))
        single = [model.fit_regularized(alpha=CV(reg.folds[r])).tuning["score"] for r in (0, 1)]
        assert not reg.folds[0].equals(reg.folds[1])
        assert_allclose(reg.tuning["score"], np.mean(single, axis=0))

    @pytest.mark.parametrize("seed", range(5))
    def test_few_events_are_spread_and_groups_stay_whole(self, seed):
        data, groups = make(0, n=100), np.arange(100) // 4
        data = data.but(status=np.arange(100) % 20 == 0)
        folds = data.model().fit_regularized(alpha=CV(rng=seed), groups=groups).folds[0]
        assert sorted(folds[data.status]) == [0, 1, 2, 3, 4]
        assert (folds.groupby(groups).nunique() == 1).all()
        assert (folds.value_counts() == 20).all()

    def test_a_weight_function_sees_each_training_part(self):
        data, seen = make(0, n=90), []

        def weights(model):
            seen.append(model.nobs)
            return 1 / np.abs(model.fit().params)

        data.model().fit_regularized(ElasticNet(weights=weights), alpha=CV(3, rng=0))
        assert seen == [90, 60, 60, 60]

    def test_the_same_for_any_number_of_threads(self):
        model = make(0, n=80, p=20_000).model()
        one, four = (
            model.fit_regularized(alpha=CV(rng=1), max_features=10, n_jobs=n) for n in (1, 4)
        )
        assert_array_equal(one.tuning, four.tuning)
        assert_array_equal(one.params, four.params)


def test_pbic_of_the_refit():
    data = make(4, n=120, p=6)
    reg, slow = data.model().fit_regularized(alpha=PBIC(2.0, refit=True)), Literal(data)
    kappa = slow.d @ np.linalg.solve(slow.B, slow.d) / (slow.d @ slow.beta)
    expected = [
        2 * s.sum() - kappa * slow.d[s] @ np.linalg.solve(slow.D[np.ix_(s, s)], slow.d[s])
        for s in all_coefs(reg.path, 6) != 0
    ]
    assert_allclose(reg.tuning["score"], expected, 1e-9)
    assert reg.alpha == reg.path.alphas[np.isclose(expected, min(expected))].min()


def test_weights_are_matched_by_label(frame):
    model = LinYingHazards(Surv(frame["time"], frame["status"]), frame[["age", "7SK", "HLA-A"]])
    by_label = model.fit_path(ElasticNet(weights={"HLA-A": 3, "age": np.inf, "7SK": 1}))
    pd.testing.assert_frame_equal(
        by_label.params, model.fit_path(ElasticNet(weights=[np.inf, 1, 3])).params
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.fit_path("bridge"), "penalty must be"),
        (lambda m: m.fit_path(keep=["age"]), "'age', which is not a feature"),
        (lambda m: m.fit_path(keep=[True, False, False, False]), "not a mask"),
        (lambda m: m.fit_path(alphas=[-1]), "none negative"),
        (lambda m: m.fit_path(alphas=[1], min_ratio=0.1), "default grid"),
        (lambda m: m.fit_path(keep=[0, 1], max_features=1), "raise max_features"),
        (lambda m: m.fit_path(standardize="no"), "True or False"),
        (lambda m: m.fit_path(ElasticNet(weights=[1, 2])), "each of the 4 features"),
        (lambda m: m.fit_path(ElasticNet(weights=[1, 2, -1, 1])), "negative"),
        (lambda m: m.fit_regularized(alpha="aic"), "alpha must be a number"),
        (lambda m: m.fit_regularized(L1_wt=-0.1), "L1_wt must be"),
        (lambda m: m.fit_regularized("scad", L1_wt=0.5), "L1_wt goes with"),
        (lambda m: m.fit_regularized(alpha=CV(100)), "100 folds cannot be made from 60 rows"),
        (lambda m: m.fit_regularized(alpha=CV(60)), "no two held-out rows"),
        (lambda m: m.fit_regularized(alpha=CV(m.status)), "All events are in one fold"),
        (
            lambda m: m.fit_regularized(alpha=CV(np.arange(60) % 2), groups=np.arange(60) // 2),
            "split a group",
        ),
        (lambda m: SCAD(a=2), "above 2"),
        (lambda m: CV(folds=1), "at least 2"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(ValueError, match=message):
        call(make(0).model())

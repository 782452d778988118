import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from statsmodels_fast import DataWarning, LinYingHazards, Surv, fast_isis
from statsmodels_fast.linying import debiased

from ...literal import Literal
from ...synthetic import VARIANTS, make

GROUPS = np.arange(200) // 2
COVARIANCES = [("nonrobust", None), ("robust", None), ("cluster", GROUPS)]


@pytest.fixture
def added(monkeypatch):
    """The columns that each effect is fitted beside, other than features."""
    seen, adjusted = [], debiased._adjusted

    def watched(scan, columns, others, curves, labels):
        seen.append(curves)
        return adjusted(scan, columns, others, curves, labels)

    monkeypatch.setattr(debiased, "_adjusted", watched)
    return seen


@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
@pytest.mark.parametrize(("cov_type", "groups"), COVARIANCES, ids=lambda value: str(value)[:7])
def test_with_few_features_it_is_the_plain_fit_of_all_and_some_curves(
    variant, cov_type, groups, added
):
    data = make(0, n=200, p=8, **variant)
    res = data.model().fit_debiased([5], cov_type, groups=groups)
    plain = data.but(X=np.c_[data.X, added[0]]).model().fit(cov_type, groups=groups)
    assert_allclose([res.params[5], res.bse[5]], [plain.params[5], plain.bse[5]], 1e-8)
    assert res.controls[5] == [0, 1, 2, 3, 4, 6, 7]


def test_a_feature_by_itself_has_its_plain_fit():
    model = make(0, p=1).model()
    assert_allclose(model.fit_debiased([0]).conf_int(), model.fit().conf_int())


def test_the_curves_leave_a_terms_own_products_alone(frame, added):
    model = smf.linying("Surv ~ site * age", frame)
    assert_allclose(model.fit_debiased(["site:age"]).params, model.fit().params.iloc[-1:])
    assert not added[0].size


@pytest.mark.parametrize("bend", [np.exp, lambda z: 0.3 + z**2], ids=["proportional", "U-shaped"])
def test_a_confounder_need_not_act_additively(bend):
    rng = np.random.default_rng(0)
    z = rng.normal(size=20_000)
    exposed = rng.random(len(z)) < 1 / (1 + np.exp(2 - 1.5 * z))
    death = rng.exponential(10 / bend(z))
    model = LinYingHazards(Surv(np.minimum(death, 4), death < 4), np.c_[exposed, z])
    assert abs(model.fit("robust").tvalues[0]) > 6
    assert abs(model.fit_debiased([0], "robust").tvalues[0]) < 3


def test_many_weak_neighbours_are_adjusted_for_and_reported():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 1)) + 3 * rng.normal(size=(3000, 3000))
    X[:, 1000:] = rng.normal(size=(3000, 2000))
    hazard = np.maximum(1 + 0.25 * X[:, 1:1000].mean(axis=1), 0.05)
    many, none = (
        LinYingHazards(Surv(rng.exponential(1 / h, 3000), np.ones(3000)), X).fit_debiased([0])
        for h in (hazard, 1)
    )
    assert abs(many.tvalues[0]) < 3
    assert "matter a little each" in many.summary().extra_txt
    assert "matter a little each" not in none.summary().extra_txt


@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
def test_each_effect_is_the_literal_fit_beside_its_controls(variant, added):
    data, directions = make(0, n=200, p=400, **variant), []
    res = data.model().fit_debiased([7, 0], keep=[399])
    for place, feature in enumerate([7, 0]):
        assert 399 in res.controls[feature]
        X = np.c_[
            data.X[:, [7, 0, *res.controls[feature]]], added[place][:, added[place].any(axis=0)]
        ]
        sums = Literal(data.but(X=X))
        assert res.params[feature] == pytest.approx(sums.beta[place], 1e-9)
        directions.append(X @ np.linalg.inv(sums.D)[place])
    assert res.controls[7] != res.controls[0]
    assert_allclose(res.cov_params(), Literal(data.but(X=np.transpose(directions))).B, 1e-9)


def confounded(n=600, p=800):
    """Gene 0 shortens life a little and decides the treatment, which does nothing."""
    state = np.random.RandomState(0)
    genes = pd.DataFrame(state.uniform(size=(n, p))).add_prefix("g")
    time = state.exponential(1 / (0.2 + 0.8 * genes["g0"] + 2 * genes["g1"]))
    arm = np.array(["a", "b", "c"])[np.digitize(genes["g0"] + 0.2 * state.randn(n), [0.35, 0.65])]
    return genes.assign(time=time, status=1, arm=arm, age=state.randn(n)), list(genes)


@pytest.fixture(scope="module")
def model():
    data, genes = confounded()  # noqa: RUF059
    return smf.linying("Surv(time, status) ~ C(arm) + age + genes", data)


def test_both_links_of_a_confounder_are_followed(model):
    res = model.fit_debiased(["arm"])
    assert list(res.params.index) == ["C(arm)[T.b]", "C(arm)[T.c]"]
    assert res.controls.iloc[0] == res.controls.iloc[1]
    assert {"g0", "g1", "age"} <= set(res.controls.iloc[0])
    assert len(res.controls.iloc[0]) < 15
    naive = smf.linying("Surv(time, status) ~ C(arm) + g1", model.data.frame).fit()
    assert naive.pvalues["C(arm)[T.c]"] < 0.01
    assert res.wald_pvalue > 0.05


def test_terms_and_labels_name_each_column_once(model):
    res = model.fit_debiased(["g3", "C(arm)[T.c]", "C(arm)", "g3"])
    assert list(res.params.index) == ["g3", "C(arm)[T.c]", "C(arm)[T.b]"]
    assert list(model.fit_debiased("age").params.index) == ["age"]
    with pytest.raises(ValueError, match="'g800', which is not a feature"):
        model.fit_debiased(["g800"])


def test_it_is_an_ordinary_table(model):
    res = pickle.loads(pickle.dumps(model.fit_debiased(["C(arm)", "g1"], "robust")))
    contrast = np.array([-1, 1, 0])
    pairs = res.t_test_pairwise("C(arm)").result_frame
    assert pairs.loc["c-b", "std err"] == pytest.approx(
        np.sqrt(contrast @ res.cov_params() @ contrast)
    )
    assert res.t_test("g1 = 2").tvalue.item() == pytest.approx(
        (res.params["g1"] - 2) / res.bse["g1"]
    )
    assert list(res.wald_test_terms().table["df_constraint"]) == [2, 1]
    assert "before seeing the outcome" in res.summary().extra_txt
    side_by_side = str(summary_col([res, model.fit_debiased(["g1"])]))
    assert f"{res.params['g1']:.4f}" in side_by_side
    assert_allclose(res.plot().axes[0].lines[0].get_xdata(), res.params)
    plt.close("all")
    assert len(pickle.dumps(res)) < 50_000


def test_units_and_threads_change_nothing():
    data, units = make(0, n=200, p=400), np.geomspace(1e-5, 1e5, 400)
    first = data.model().fit_debiased([0, 9], n_jobs=1)
    second = data.but(X=(data.X + 9) * units).model().fit_debiased([0, 9], n_jobs=2)
    assert_allclose(second.tvalues, first.tvalues, 1e-8)


def test_collinear_and_constant_controls_do_no_harm():
    data = make(0, n=200, p=5)
    padded = data.but(X=np.c_[data.X, data.X[:, 1] - data.X[:, 2], np.ones(200)]).model()
    assert_allclose(padded.fit_debiased([0]).bse, data.model().fit_debiased([0]).bse, 1e-9)
    with pytest.raises(ValueError, match="is constant"):
        padded.fit_debiased([6])
    with pytest.raises(ValueError, match="told apart from that of 2, 5"):
        padded.fit_debiased([1])


def test_too_many_controls_are_reported():
    data = make(0, n=200, p=400)
    X = np.c_[data.X, data.X[:, :40] @ 0.5 ** np.arange(0, 20, 0.5)]
    model = LinYingHazards(Surv(data.time, data.status * (np.arange(200) < 30)), X)
    with pytest.warns(DataWarning, match="Confounding may remain"):
        res = model.fit_debiased([400])
    assert "Confounding may remain" in res.summary().extra_txt


def test_a_refit_points_here():
    data = make(0, n=200)
    note = fast_isis(data.surv, data.X).refit().summary().extra_txt
    assert "multi_split" in note
    assert "fit_debiased" in note


def test_copies_of_a_row_are_no_evidence_for_controls():
    data = make(0, n=150, p=400, rho=0.0)
    rows = np.repeat(np.arange(150), 4)
    res = data.rows(rows).model().fit_debiased([9], "cluster", groups=rows)
    assert len(res.controls[9]) < 10
    assert res.bse[9] == pytest.approx(data.model().fit_debiased([9], "robust").bse[9], 0.25)


def test_terms_computed_from_a_block_are_selected_from_and_a_factor_stays_whole(model):
    data, genes = model.data.frame, [f"g{j}" for j in range(800)]
    res = smf.linying("Surv ~ age + C(arm) + np.sqrt(genes)", data).fit_debiased(["arm"])
    assert "age" in res.controls.iloc[0]
    assert len(res.controls.iloc[0]) < 15
    listed = smf.linying(f"Surv ~ C(np.arange(600) % 40) + {' + '.join(genes[:80])}", data)
    assert set(listed.exog_names[1:39]) < set(
        listed.fit_debiased(listed.exog_names[:1]).controls.iloc[0]
    )


def test_matched_pairs_do_not_make_noise_look_like_controls():
    data = make(0, n=400, p=600, rho=0.0).but(strata=np.arange(400) // 2)
    assert len(data.model().fit_debiased([9]).controls[9]) < 12

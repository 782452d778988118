from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from statsmodels_fast import DataWarning, fast_interactions, fast_sis
from statsmodels_fast.screening import interactions

from ...literal import Literal
from ...synthetic import make


def explicit(data):
    slow = Literal(data)
    Z = slow.within / slow.spread
    pairs = np.array(list(combinations(range(Z.shape[1]), 2)))
    return Z, pairs, Z[:, pairs[:, 0]] * Z[:, pairs[:, 1]]


@pytest.mark.slow
@pytest.mark.parametrize("k", [5, 1000])
def test_small_tiles_match_explicit_products(variant, k, monkeypatch):
    monkeypatch.setattr(interactions, "_WIDEST_PANEL", 5)
    monkeypatch.setattr(interactions, "_STRIP", 2)
    data = make(0, n=80, p=13, **variant)
    Z, pairs, products = explicit(data)
    slow = Literal(data.but(X=products))
    order = np.argsort(-np.abs(slow.d))[:k]
    res = fast_interactions(data.surv, data.X, k=k, n_jobs=3, **data.sides)
    assert_array_equal(res.selected_idx, pairs[order])
    assert_allclose(res.table["score"], slow.d[order] / slow.w.sum(), 1e-9)
    assert_allclose(res.table["z"], (slow.d / np.sqrt(np.diag(slow.B)))[order], 1e-9)
    for place in (0, 4):
        fit = data.but(X=np.c_[Z[:, pairs[order[place]]], products[:, order[place]]]).model().fit()
        got = res.table[["adjusted coef", "adjusted std err", "adjusted z"]].iloc[place]
        assert_allclose(got, [fit.params[2], fit.bse[2], fit.tvalues[2]], 1e-9)


def test_covariates_and_rows_of_weight_zero():
    data = make(1, n=80, p=9).but(weights=np.arange(80) % 4.0)
    _, pairs, products = explicit(data)
    age = np.random.RandomState(0).randn(80, 1) + products[:, :1]
    sis = fast_sis(data.surv, products, adjust=age, standardize=False, k=6, **data.sides)
    res = fast_interactions(data.surv, data.X, adjust=age, k=6, **data.sides)
    assert_array_equal(res.selected_idx, pairs[sis.selected_idx])
    assert_allclose(res.table[["score", "pvalue"]], sis.table[["score", "pvalue"]].iloc[:6], 1e-8)


def test_labels_constants_and_the_summary():
    data = make(0, p=4)
    X = pd.DataFrame(data.X, columns=["a", "<b>", "flat", "d"]).assign(flat=1.0)
    with pytest.warns(DataWarning, match="'flat'"):
        res = fast_interactions(data.surv, X)
    assert set(res.selected) == {("a", "<b>"), ("a", "d"), ("<b>", "d")}
    assert res.n_pairs == 3
    assert "a x &lt;b&gt;" in res.summary().as_html()
    with pytest.raises(ValueError, match="at least two features"):
        fast_interactions(data.surv, X[["a"]])

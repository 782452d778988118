import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmodels_fast.numerics.extremes import highest_products


@pytest.mark.parametrize("length", [1, 33, 64, 65, 3000])
def test_the_search_finds_what_trying_every_point_does(length):
    rng = np.random.default_rng(length)
    path, rows = np.cumsum(rng.normal(size=(length, 3)), axis=0), rng.normal(size=(200, 3))
    rows[7, 1], floor = np.nan, rng.normal(size=200)
    expected = np.maximum(floor, (rows @ path.T).max(axis=1))
    assert_allclose(highest_products(rows, path, floor), expected, 1e-12)

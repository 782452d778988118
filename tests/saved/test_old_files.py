"""Results that were saved in every format so far still open, and give what they gave then."""

import gzip
import json
import pickle

import pytest
from numpy.testing import assert_allclose

from statsmodels_fast.saving import FORMAT_VERSION

from .write import FOLDER, probe


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_saved_results_open_whole(version):
    with gzip.open(FOLDER / f"format-{version}.pickle.gz") as file:
        saved = pickle.load(file)
    for name, expected in json.loads((FOLDER / f"format-{version}.json").read_text()).items():
        assert name in ("median", "score sheet") or "No. Events" in str(saved[name].summary())
        got = probe(name, saved[name])
        for key, values in expected.items():
            assert_allclose(got[key], values, 1e-9, 1e-12, err_msg=f"{name}: {key}")

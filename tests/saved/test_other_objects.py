"""Models, outcomes, predictions and a user's functions also open, from every format."""

import gzip
import json
import pickle
import subprocess
import sys

import pytest

from statsmodels_fast import LinYingResults
from statsmodels_fast.saving import FORMAT_VERSION, format1

from . import others, write
from .write import FOLDER


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("saved_again", [False, True])
def test_they_give_what_they_gave(version, saved_again):
    with gzip.open(FOLDER / f"format-{version}-others.pickle.gz") as file:
        saved = LinYingResults.load(file)
    if saved_again:
        saved = pickle.loads(pickle.dumps(saved))
    expected = json.loads((FOLDER / f"format-{version}-others.json").read_text())
    others.check(saved, expected, python=(3, 11))


@pytest.mark.slow
def test_an_old_name_is_found_before_the_package_is_imported():
    code = r"import pickle; print(pickle.loads(b'cstatsmodels_fast.core.curves\nCurve\n.'))"
    done = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    assert "survival.curves.Curve" in done.stdout


# What each version compiles ``lambda x: np.log(x + 1)`` to.
BYTECODE = {
    (3, 11): "9700740000000000000000000000a00100000000000000000000000000000000000000"
    "007c0064017a000000a6010000ab0100000000000000005300",
    (3, 12): "9700740000000000000000006a030000000000000000000000000000000000007c0064"
    "017a000000ab010000000000005300",
    (3, 13): "95005b0000000000000000005203000000000000000000000000000000000000550053"
    "012d00000035010000000000002400",
}


@pytest.mark.parametrize("version", BYTECODE)
def test_format_1_functions_run_only_under_their_own_python(version):
    fits = format1._fits_this_python(bytes.fromhex(BYTECODE[version]))
    assert fits == (version == sys.version_info[:2])


def fields_by_kind(state, found):
    if isinstance(state, tuple):
        kind, state = state
        found.setdefault(kind, set()).update(state)
    for item in state.values() if isinstance(state, dict) else state:
        if isinstance(item, tuple | list | dict):
            fields_by_kind(item, found)
    return found


def test_no_saved_name_changes_without_a_new_format():
    class Unopened(pickle.Unpickler):
        def find_class(self, module, name):
            return lambda version, state: state

    with gzip.open(FOLDER / f"format-{FORMAT_VERSION}.pickle.gz") as file:
        then = fields_by_kind(Unopened(file).load(), {})
    results = write.results() | write.genetic_results()
    now = fields_by_kind({name: r.__reduce__()[1][1] for name, r in results.items()}, {})
    assert now == then

"""Faults of the machine lose no work."""

import errno
import os
import subprocess
import sys
from unittest.mock import patch

import pytest
from numpy.testing import assert_array_equal

from statsmodels_fast import LinYingResults

from ..synthetic import make


@pytest.fixture
def res():
    return make(0).model().fit()


def test_a_save_that_fails_harms_nothing(tmp_path, res):
    (path := tmp_path / "fit.pickle").write_bytes(b"earlier")
    full = OSError(errno.ENOSPC, "No space left on device")
    with patch("os.fsync", side_effect=full), pytest.raises(OSError, match=r"No space.*fit.pickle"):
        res.save(path, remove_data=True)
    assert [(own.name, own.read_bytes()) for own in tmp_path.iterdir()] == [(path.name, b"earlier")]
    res.save(path)
    assert_array_equal(LinYingResults.load(path).fittedvalues, make(0).X @ res.params)


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_a_save_keeps_links_and_permissions(tmp_path, res):
    (target := tmp_path / "target").touch(0o600)
    (link := tmp_path / "link").symlink_to(target)
    res.save(link)
    assert link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o600
    assert_array_equal(LinYingResults.load(target).params, res.params)


def test_a_file_that_was_cut_short_is_named(tmp_path, res):
    res.save(path := tmp_path / "cut.pickle")
    whole = path.read_bytes()
    for size in (0, 1, 40, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=r"cut.pickle is cut short.* save the result again"):
            LinYingResults.load(path)
    res.save(path)
    assert_array_equal(LinYingResults.load(path).params, res.params)


KERNEL = """
from statsmodels_fast.kernels.jit import kernel

@kernel
def double(x):
    return 2 * x

print(double(21))
"""
FULL_DISK = """
import resource, signal
import statsmodels_fast.kernels.jit  # Other libraries may write files when they are imported.
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_compiler_cache_that_is_full_or_damaged(tmp_path):
    def run(name):
        names = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DISABLE_JIT": "0"}
        command = [sys.executable, tmp_path / name]
        return subprocess.check_output(command, env=os.environ | names, text=True)

    (tmp_path / "plain.py").write_text(KERNEL)
    (tmp_path / "full.py").write_text(FULL_DISK + KERNEL)
    assert run("full.py") == run("plain.py") == "42\n"
    for pattern, content in (("*.nbc", b"damaged"), ("*.nbi", b"")):
        (file,) = (tmp_path / "cache").rglob(f"plain{pattern}")
        file.write_bytes(content)
        assert run("plain.py") == "42\n"

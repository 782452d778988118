"""Every example runs. The Sphinx build runs the vignettes."""

import doctest
import re
import runpy
from contextlib import nullcontext
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from statsmodels_fast import DataWarning

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


PAGES = [page for page in sorted((ROOT / "docs").glob("*.md")) if blocks(page, "python")]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "statsmodels_fast").rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        with pytest.warns(DataWarning) if "# This warns." in block else nullcontext():
            exec(block, names)
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("module", MODULES)
def test_the_docstrings(module):
    failed, attempted = doctest.testmod(import_module(module))
    assert (failed, attempted > 0) == (0, True)


def test_the_readme_shows_its_real_output(capsys):
    exec(blocks(ROOT / "README.md", "python")[0], {})
    assert capsys.readouterr().out == blocks(ROOT / "README.md", "text")[0]


def test_the_quick_start_selects_genes(capsys):
    names = runpy.run_path(str(ROOT / "vignettes" / "quickstart.py"))
    assert 0 < len(names["isis"].selected) < 10
    assert capsys.readouterr().out.count("No. Events:") == 3

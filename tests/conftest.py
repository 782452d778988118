import os

import matplotlib
import pytest

from .entry_points import ENTRY_POINTS
from .parity import references
from .synthetic import VARIANTS

matplotlib.use("Agg")


def pytest_addoption(parser):
    group = parser.getgroup("parity with R")
    group.addoption(
        "--require-live",
        nargs="?",
        const=",".join(references.PACKAGES),
        default="",
        metavar="PACKAGES",
        help="fail unless these R packages (by default all) run live; comma-separated",
    )
    group.addoption("--record", action="store_true", help="record the references again from R")


def pytest_configure(config):
    # Parallel workers inherit this. They fill the cores, so BLAS's idle threads would only spin.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    required = set(filter(None, config.getoption("--require-live").split(",")))
    if unknown := required - set(references.PACKAGES):
        raise pytest.UsageError(f"--require-live: no reference is called {sorted(unknown)}")
    config.stash[references.KEY] = references.References(required, config.getoption("--record"))


def pytest_sessionfinish(session):
    if hasattr(session.config, "workeroutput"):  # a parallel worker, whose report goes to the first
        session.config.workeroutput["references"] = dict(session.config.stash[references.KEY].used)


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    node.config.stash[references.KEY].used.update(
        getattr(node, "workeroutput", {}).get("references")
    )


def pytest_terminal_summary(terminalreporter, config):
    if lines := config.stash[references.KEY].report():
        terminalreporter.section("R references")
        for line in lines:
            terminalreporter.line(line)


@pytest.fixture(params=ENTRY_POINTS)
def entry(request):
    return ENTRY_POINTS[request.param]


@pytest.fixture(params=VARIANTS)
def variant(request):
    """Options for `synthetic.make`."""
    return VARIANTS[request.param]

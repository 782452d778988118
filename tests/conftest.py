import matplotlib
import pytest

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
    required = set(filter(None, config.getoption("--require-live").split(",")))
    if unknown := required - set(references.PACKAGES):
        raise pytest.UsageError(f"--require-live: no reference is called {sorted(unknown)}")
    config.stash[references.KEY] = references.References(required, config.getoption("--record"))


def pytest_terminal_summary(terminalreporter, config):
    if lines := config.stash[references.KEY].report():
        terminalreporter.section("R references")
        for line in lines:
            terminalreporter.line(line)


@pytest.fixture(params=VARIANTS)
def variant(request):
    """Options for `synthetic.make`."""
    return VARIANTS[request.param]

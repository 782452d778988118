"""What the docs and the metadata say about the project is so."""

import ast
import inspect
import re
import tomllib
from graphlib import TopologicalSorter
from pathlib import Path

import statsmodels_fast

from ..parity import bridge, references

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "statsmodels_fast"
AHAZ_PAGE = (ROOT / "docs" / "ahaz.md").read_text("utf-8")
ARCHITECTURE = (ROOT / "docs" / "architecture.md").read_text("utf-8")
LAYERS = re.findall(r"^\| `(\w+)` \| [^`]", ARCHITECTURE, re.MULTILINE)


def test_the_cases_and_tests_that_the_ahaz_page_names_exist():
    cited = re.findall(
        r"`([\w-]+)`", " ".join(re.findall(r"\|([^|\n]*)\|$", AHAZ_PAGE, re.MULTILINE))
    )
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    recorded = {path.stem for path in references.RECORDED.iterdir()}
    assert len(cited) > 50
    for name in cited:
        assert f"def {name}(" in tests or {name, f"{name}-plain"} & recorded, name


def test_the_ahaz_page_has_every_function_and_argument(request):
    recording = Path(__file__).with_name("ahaz-names.txt")
    if bridge.version("ahaz"):
        names = bridge.session().r(
            """local({
            space <- asNamespace("ahaz"); exported <- getNamespaceExports(space)
            methods <- getNamespaceInfo(space, "S3methods")
            formals_of <- function(f) names(formals(get(f, space)))
            unique(c(exported, methods[, 1], unlist(lapply(c(exported, methods[, 3]), formals_of))))
            })"""
        )
        if request.config.getoption("--record"):
            recording.write_text("\n".join(sorted(names)) + "\n")
        assert sorted(names) == recording.read_text().split()
    names = recording.read_text().split()
    mentioned = {name.removesuffix("()") for name in re.findall(r"`([^`]+)`", AHAZ_PAGE)}
    assert set(names) - mentioned <= {"x", "object", "i"}


def test_the_readme_s_figures_are_those_of_the_sections_that_it_links_to():
    def numbers(text):
        return set(re.findall(r"\d+(?:[,.]\d+)*(?:e-\d+)?", text))

    figures = (ROOT / "README.md").read_text("utf-8").split("\n## Figures")[1].split("\n## ")[0]
    claims = re.findall(r"^- (.*?)\(\[details\]\((.*?)#(.*?)\)", figures, re.MULTILINE | re.DOTALL)
    assert len(claims) == figures.count("\n- ") > 3
    for claim, page, anchor in claims:
        sections = (ROOT / page).read_text("utf-8").split("\n## ")
        (section,) = (s for s in sections if s.split("\n")[0].lower().replace(" ", "-") == anchor)
        assert set() < numbers(claim) <= numbers(section), claim


def imports():
    """The package's own modules that each of its modules imports, anywhere in the file."""
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        graph[parts] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*parts[: -node.level], *(node.module.split(".") if node.module else ()))
                graph[parts] |= {base, *((*base, alias.name) for alias in node.names)}
    # Importing from a package means its __init__.
    return {
        module: {*used, *((*other, "__init__") for other in used if other[:1] != module[:1])}
        & set(graph) - {("__init__",)}
        for module, used in graph.items()
    }


def test_imports_go_one_way():
    graph = imports()
    TopologicalSorter(graph).prepare()  # raises on a cycle
    for module, used in graph.items():
        if module[0] in LAYERS:
            assert not {other[0] for other in used} & set(LAYERS[LAYERS.index(module[0]) + 1 :]), (
                module
            )
    assert sorted(LAYERS) == sorted({module[0] for module in graph if len(module) > 1})
    for package in ("numerics", "kernels", "survival", "significance"):
        code = "".join(p.read_text("utf-8") for p in (PACKAGE / package).glob("*.py"))
        assert not re.search(r"^\s*(import|from) (pandas|statsmodels)", code, re.MULTILINE)


def test_kernels_depend_only_on_what_their_cache_is_keyed_on():
    for module, used in imports().items():
        if module[0] in ("numerics", "kernels"):
            assert {other[0] for other in used} <= {"numerics", "kernels"}, module


def test_the_files_that_the_architecture_page_names_exist():
    named = re.findall(r"`([\w/]+\.py)`", ARCHITECTURE)
    assert len(named) > 10
    for name in named:
        assert (PACKAGE / name).exists() or (ROOT / name).exists(), name


def test_every_public_name_is_in_the_api_page_and_documents_its_arguments():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in statsmodels_fast.__all__:
        assert re.search(rf"\b{name}\b", page), name
        member = getattr(statsmodels_fast, name)
        methods = (
            [getattr(member, m) for m in dir(member) if m[0] != "_"]
            if inspect.isclass(member)
            else []
        )
        for function in filter(inspect.isroutine, [member, *methods]):
            if (getattr(function, "__module__", None) or "").startswith("statsmodels_fast"):
                for argument in set(inspect.signature(function).parameters) - {"self"}:
                    assert re.search(rf"\b{argument}\b", function.__doc__), (function, argument)


def test_ci_tests_the_declared_lower_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = [
        *project["dependencies"],
        *(
            r
            for e in ("plot", "sklearn", "dask", "genotypes", "parquet", "plink")
            for r in extras[e]
        ),
    ]
    pinned = dict(
        re.findall(r"^([\w-]+)==(\S+)", (ROOT / ".ci/oldest.txt").read_text(), re.MULTILINE)
    )
    for name, bound in (re.fullmatch(r"([\w-]+)(?:\[.*\])?>=(.*)", r).groups() for r in declared):
        assert pinned[name] in (bound, f"{bound}.0"), name

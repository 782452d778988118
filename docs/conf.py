"""Build with: sphinx-build -W docs docs/_build."""

import os
import re
import shutil
from pathlib import Path

import statsmodels_fast

project = "statsmodels-fast"
release = statsmodels_fast.__version__
html_theme = "furo"
html_title = project
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["examples.css"]

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["_build", "*.py", "jupyter_execute"]
default_role = "py:obj"
myst_heading_anchors = 3

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False

# The vignettes are scripts in the percent format. They are run, and shown with their output.
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_execution_in_temp = True
nb_merge_streams = True

here = Path(__file__).parent
shutil.rmtree(here / "vignettes", ignore_errors=True)
shutil.copytree(here.parent / "vignettes", here / "vignettes")

os.environ.update(PYTHONSTARTUP=str(here / "notebook_setup.py"), TQDM_DISABLE="1")
NOTEBOOK = "---\nfile_format: mystnb\nkernelspec: {name: python3, display_name: Python}\n---\n"


def run_examples(app, name, source):
    """Make a notebook of a page with examples. As plain Markdown it reads well in a repository."""
    text, blocks = re.subn(r"^```python$", "```{code-cell} python", source[0], flags=re.MULTILINE)
    if blocks:
        source[0] = NOTEBOOK + text


def setup(app):
    """Sphinx calls this."""
    app.connect("source-read", run_examples)

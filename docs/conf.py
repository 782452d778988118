"""Build with: sphinx-build -W docs docs/_build."""

import re
import shutil
from pathlib import Path

import statsmodels_fast

project = "statsmodels-fast"
release = statsmodels_fast.__version__
html_theme = "furo"
html_title = project
html_show_copyright = False

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["_build", "conf.py", "jupyter_execute"]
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

# A guide page is plain Markdown, so that it reads well in the repository. Here it becomes a notebook.
NOTEBOOK = """---
file_format: mystnb
kernelspec: {name: python3, display_name: Python}
---
"""
SETUP = """```{code-cell} python
:tags: [remove-cell]
import textwrap, warnings
import pandas

warnings.filterwarnings("ignore", "numpy.core.numeric is deprecated")
warnings.formatwarning = lambda text, kind, *_: textwrap.fill(f"{kind.__name__}: {text}", 78) + "\\n"
pandas.options.display.float_format = "{:.4g}".format
```

"""


def run_examples(app, name, source):
    text, blocks = re.subn(r"^```python$", "```{code-cell} python", source[0], flags=re.MULTILINE)
    if blocks:
        source[0] = NOTEBOOK + text.replace("```{code-cell}", SETUP + "```{code-cell}", 1)


def setup(app):
    app.connect("source-read", run_examples)

"""Runs before each page's examples, to keep their output tidy."""

import warnings

import pandas as pd

warnings.filterwarnings("ignore", "numpy.core.numeric is deprecated")  # in SurvSet's files
warnings.formatwarning = lambda text, kind, *_: f"{kind.__name__}: {text}\n"
pd.options.display.float_format = "{:.4g}".format
del pd, warnings

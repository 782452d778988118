"""The analysis that a call asks for: its study, kept columns, independent units and workers."""

from .analysis import Analysis, default_size
from .reading import read_analysis

__all__ = ["Analysis", "default_size", "read_analysis"]

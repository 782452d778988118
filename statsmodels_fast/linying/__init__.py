"""The Lin-Ying model and its results."""

"""Formulas: from their text and data to a study, and from new data to a model's columns."""

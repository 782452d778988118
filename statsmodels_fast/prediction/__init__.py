"""Fitted hazards, and what they predict for new rows."""

"""FAST screening."""

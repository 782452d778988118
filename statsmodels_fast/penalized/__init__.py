"""Penalties, the solver, paths and tuning."""

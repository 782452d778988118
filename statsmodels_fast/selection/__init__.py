"""Choosing a small model: iterated screening, stepwise selection and signatures."""

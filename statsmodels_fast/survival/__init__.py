"""Risk sets and the sums over them. Arrays in, arrays out; no pandas or statsmodels."""

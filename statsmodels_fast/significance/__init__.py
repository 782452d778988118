"""P-values for a screen: a score's null distribution, its tail, and resampling."""

"""Likelihoods and their solver, in NumPy and SciPy alone."""

"""The NumPy back end: a faster way to the numbers of `Factors.reference`, compiled by Numba."""

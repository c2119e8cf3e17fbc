"""Solvers for linear systems in the covariance matrix of observations."""

"""Covariance models: immutable values that know nothing of grids or devices."""

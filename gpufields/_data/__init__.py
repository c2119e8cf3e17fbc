"""Kriging, conditional simulation, likelihoods and fitting: everything that involves measured data.

`observations` describes the data, and `solvers` solves linear systems in their covariance matrix. Those two
support `conditioning` (kriging and conditional simulation) and `inference` (likelihoods and fitting).
"""

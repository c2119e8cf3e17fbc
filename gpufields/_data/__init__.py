"""Working with data: `observations` describes them, and `solvers` solves systems in their covariance matrix.

`conditioning` (kriging) and `inference` (likelihoods and fitting) are built on those two.
"""

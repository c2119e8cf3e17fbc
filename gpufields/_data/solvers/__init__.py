"""Solvers for linear systems in `K`, the covariance matrix of the data including their error variances.

`base` defines the interface, and `choice` picks a solver. `dense` factorises `K`. `conjugate_gradients` needs
only products with `K`, and a preconditioner from `preconditioner` or `eigenvectors`. `system` sets up the
kriging equations with a drift.
"""

"""Solvers for linear systems in `K`, the covariance matrix of some observations plus their error variances.

`base` has the interface. `dense` factorises `K`, `circulant` diagonalises it by FFT, and
`conjugate_gradients` needs only its products with vectors. `choice` decides which of them to use.
"""

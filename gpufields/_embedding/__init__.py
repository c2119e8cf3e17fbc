"""Circulant embedding: the published methods, in `papers`, and the mathematics that all methods share.

The grid is embedded in a larger periodic grid, the *torus*, whose covariance matrix the FFT diagonalises.
Start with `problem`, which states what is to be drawn, then `papers.standard`, `circulant` and
`torus_spectrum`.
"""

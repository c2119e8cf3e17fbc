"""Circulant embedding: the published methods, in `papers`, and the mathematics that all methods share.

Start with `problem`, which is a request for a plan, then `papers.standard`, `circulant` and `torus_spectrum`.
"""

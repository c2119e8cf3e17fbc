"""Conditioning: an unconditional draw, plus its kriged residual at the data. docs/conditioning.md derives it.

`Measured` draws the data from the prior; `off_grid/` builds it for points off the grid. `Kriged` is the
operator that conditions the draw. `kriging` builds both, with a solver, and `accuracy` finishes them for
given values. `prediction`, `variance` and `estimate` give the variances.
"""

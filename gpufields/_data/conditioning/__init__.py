"""Conditioning: an unconditional draw, plus its kriged residual at the data. docs/conditioning.md derives it.

`data` reads the arguments into a `DataLayout`, whose repeats `sites` merges. `Measured` draws the data
from the prior; `off_grid/` builds it for points off the grid. `Kriged` is the operator
that conditions the draw, with the dense factor of `kriging` or with `iterative/`. `design` puts it all
together, and `prediction`, `variance` and `estimate` give the variances.
"""

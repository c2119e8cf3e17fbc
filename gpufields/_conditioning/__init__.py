"""Conditioning: an unconditional draw, plus its kriged misfit at the data. docs/conditioning.md derives it.

`sites` and `drift` read the arguments. `kriging` solves the system on the host, and `variance` makes its map.
A `Joint` draws the grid and the sites together, and `Kriged` is the operator that conditions that draw.
`off_grid/` builds the joint for sites between grid points, and `design` puts it all together.
"""

"""This project's own methods, most of which draw a covariance as a sum of parts at different scales.

`split`, `tilted`, `layered` and `kronecker` serve grids, `points` scattered points, and `globe` grids of
longitudes and latitudes. `composite` joins the plans of zonal terms and separable products. Each of these has
`candidates(problem)`.
`families` and `unbounded` plan for a range of models and for an infinite lattice, both from `gaussians`.
`angular` draws an angular spectrum from its spherical harmonics.
"""

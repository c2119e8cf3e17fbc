"""This project's own methods, most of which draw a covariance as a sum of parts at different scales.

`split`, `tilted`, `layered` and `kronecker` draw on grids, and `composite` joins the plans of terms that vary
along different axes. Each of these offers the planner `candidates(problem, search)`.

`points` draws at scattered points, and `globe` on grids of longitude and latitude. `families` draws a range
of models from one plan, and `unbounded` draws on an infinite lattice; both use the sums of Gaussians in
`gaussians`. `angular` draws an angular spectrum from spherical harmonics, and `varying` draws models whose
parameters vary in space.
"""

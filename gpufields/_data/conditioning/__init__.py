"""Kriging, and conditional simulation by kriging the residuals of an unconditional draw.

A conditional field is `u + Cᵀ K⁻¹ (z - y)`, where `u` is an unconditional field, `y` its simulated data, `z`
the observed data, `K` their covariance matrix and `C` their covariance with the field. See
docs/kriging-method.md.

`data_operator` draws `u` and `y` together, with the help of `off_grid` for data between grid points. `kriged`
applies the formula. `kriging` sets both up, and `accuracy` checks the result for given values. `prediction`,
`variance` and `estimate` compute the kriging mean and variance.
"""

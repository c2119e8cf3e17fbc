"""Inference from data to a covariance model.

`dataset` checks the data, and `variograms`, `lag_means`, `spectra` and `angular_spectra` summarise them.
`likelihood` evaluates a model, with `traced` for its derivatives, and `fitting` estimates its parameters.
`lognormal` finds the Gaussian model that underlies a lognormal field.
"""

"""One plan for a whole family of models, whose parameters change only its amplitudes. See docs/families.md.

`function` tries the user's models, and `..gaussians` writes each term as a sum of Gaussians. `planning` lays
out a torus for the narrow ones and `frequencies` for the wide ones. On the device, `terms` and `powers` sum
their spectra, and `parametric` is the operator with those. `spectra` serves `Spectral` models instead.
"""

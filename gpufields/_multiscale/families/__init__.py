"""One plan for a whole family of models, whose parameters change only the amplitudes of its waves.

Each term of a model is a sum of Gaussians (`..gaussians`). The narrow ones are drawn on one torus, and the
wide ones as a sum of low-frequency waves, called the *band*. docs/family-method.md describes the method.

`function` holds the user's function, and `rows` bounds its models. `planning` then chooses the torus,
and `frequencies` the band. At each draw, `terms` and `powers` sum the spectra of the Gaussians on the device,
and the operator in `parametric` takes their square roots. `spectra` handles `Spectral` models instead.
"""

"""One plan for a whole family of models, whose parameters change only its amplitudes. See docs/families.md.

`numbers` reads the user's models, and `envelope` bounds them. `mixtures` writes each term as
a sum of Gaussians. `design` lays out a torus for the narrow ones and `frequencies` for the wide ones. On the
device, `powers` sums their spectra, and `parametric` draws from those.

Frozen: every number that chooses a width, a frequency, a node or a size. A family's fields depend on them.
"""

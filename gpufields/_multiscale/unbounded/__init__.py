"""One stationary field on the infinite integer lattice, of which any window can be drawn by itself.

Each term of the model is a *pyramid*: a sum of local convolutions of white noise, on ever coarser lattices.
The noise is a function of position, so overlapping windows agree. docs/family-method.md has the method.

`pyramids` divides each term's `gaussians` among the levels, and `kernels` finds each level's convolution
kernel. `windows` draws a window from those.

Seeded fields must stay the same across releases, to round-off. So no size, share or search here may change.
"""

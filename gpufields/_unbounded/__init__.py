"""One field on the whole lattice, as a pyramid of local convolutions of noise. See docs/scaling.md.

`pyramids` shares out each term's Gaussians among levels, and `roots` finds each level's kernel. `tiles` lays
those out for one shape, as a field map, and `windows` joins tiles. No constant of the first two may change:
they shape the fields.
"""

"""One field on the whole lattice, as a pyramid of local convolutions of noise. See docs/scaling.md.

`pyramids` shares out each term's `gaussians` among levels, and `roots` finds each level's kernel. No constant
of those three may change: they shape the fields. `tiles` lays the levels out for one shape, as a field map,
and `windows` joins tiles.
"""

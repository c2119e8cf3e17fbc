"""One field on the whole lattice, as a pyramid of local convolutions of noise. See docs/scaling.md.

`pyramids` shares out each term's `gaussians` among levels, and `roots` finds each level's kernel. `windows`
lays the levels out for a tile of one shape, and joins tiles.
"""

"""Reproducible standard normals from a seed, the same on every back end up to round-off.

`threefry.py` defines the counter-based generator, `stream.py` reads it for a batch of fields, `seeds.py`
converts the user's seed, and `lattice.py` indexes the noise by position for unbounded fields.
"""

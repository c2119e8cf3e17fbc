"""The methods, one a file. Each has `candidates(problem)`, which yields its plans in order of cost.

Frozen: every number that chooses a size, a radius or a level, since a pinned plan's fields depend on them.
That includes the search for a torus, which the parts of a pinned composite plan go through. A limit on size
or memory may be raised.
"""

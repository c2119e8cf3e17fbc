"""What the methods share: the problem, eigenvalues, compact covariances, costs and the report.

Frozen, as in the methods: `costs`, `sizes`, `lattices`, `compact`, `truncation` and `options.ROUND_OFF`.
"""

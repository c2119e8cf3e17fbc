"""What the methods share: the problem, eigenvalues, compact covariances, costs and the report."""

"""What was measured and where, and the covariance of those measurements under a model."""

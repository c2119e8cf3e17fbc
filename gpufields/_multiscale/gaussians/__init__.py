"""Approximation of a covariance term by a finite sum of Gaussians with positive weights.

`Family` and `Unbounded` both draw their fields from such sums. `parameters` extracts the parameters of a
model's terms, and bounds them over many models. `sums` has the quadrature rules that give the Gaussians.
`budget` divides the tolerance, and chooses a rule that is accurate for all parameters within the bounds.
"""

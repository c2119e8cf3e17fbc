"""A term as a finite sum of Gaussians, from which both families and unbounded fields are drawn.

`term_parameters` reads a model's terms, and `envelope` bounds the parameters of one model or of many. `sums`
has the kinds of sum, and `budget` chooses one that is accurate throughout an envelope.
"""

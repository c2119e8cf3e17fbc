"""A term as a finite sum of Gaussians, from which both families and unbounded fields are drawn.

`parameters` reads a model's terms, and bounds the parameters of one model or of many by an `Envelope`. `sums`
has the kinds of sum, and `budget` chooses one that is accurate throughout an envelope.
"""

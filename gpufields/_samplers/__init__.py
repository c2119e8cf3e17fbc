"""The public sampler classes, which check arguments, obtain a plan and draw fields from it on a device.

Every finite field is `mean + A ξ` for standard normals `ξ`. A *plan* is one choice of the matrix `A`, such as
a circulant embedding, and a *field map* holds `A` and the mean on a device. The classes inherit in this
order: `Placed` (the device), `MapHolder` (the field map), `AffineMap` (applying it), `Drawer` (seeds),
`BaseSampler` (conditioning), and then `Sampler` or `ConditionalSampler`. `Family` is a `Drawer`, and
`Unbounded` is only `Placed`.
"""

"""Several variables on a periodic grid, mixed frequency by frequency."""

import math

from .._support.arrays import Array, total
from .noise.stream import Source
from .operator import Operator, Steps
from .torus import as_noise, from_grid, half, to_grid


class CrossSpectrum(Operator):
    """As a `Torus` for each variable, whose amplitudes are matrices.

    Its shape starts with the variables. The noise is that of each torus in turn.
    """

    #: Its shape is `(noises, variables, *half spectrum)`. The second is `None` for real matrices.
    real: Array
    imag: Array | None

    @property
    def noise_size(self) -> int:
        return 2 * math.prod(self.real.shape[1:])

    def apply(self, steps: Steps, source: Source) -> Array:
        ops, xp, variables, torus = steps.ops, steps.ops.xp, self.shape[0], self.shape[1:]
        pairs = xp.reshape(steps.normals(source, self.noise_size), (-1, variables, 1, *half(torus), 2))

        def mixed(matrices: Array, part: int) -> Array:
            return total(matrices[j, ...] * pairs[:, j, ..., part] for j in range(variables))

        real, imag = mixed(self.real, 0), mixed(self.real, 1)
        if self.imag is not None:
            real, imag = real - mixed(self.imag, 1), imag + mixed(self.imag, 0)
        z = xp.reshape(ops.complex(real, imag), (-1, *half(torus)))
        return xp.reshape(to_grid(ops, z, torus, torus), (-1, *self.shape))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        ops, xp, variables, torus = steps.ops, steps.ops.xp, self.shape[0], self.shape[1:]
        z = xp.reshape(from_grid(ops, xp.reshape(x, (-1, *torus)), torus), (-1, 1, variables, *half(torus)))
        conjugates = self.real if self.imag is None else ops.complex(self.real, -self.imag)
        return as_noise(
            ops, total(conjugates[:, i, ...] * z[:, :, i, ...] for i in range(variables)), x.shape[0]
        )

"""Several variables on a periodic grid, mixed frequency by frequency."""

import math

from .._arrays import Array, Precision, Shape, total
from .._arrays.ops import ArrayOps
from .._arrays.tree import Node, static, trainable
from .torus import half, to_grid


class CrossSpectrum(Node):
    """As a `Torus` for each variable, whose amplitudes are matrices. The noise is that of each in turn."""

    #: With shape `(noises, variables, *half spectrum)`. The second is `None` for real matrices.
    real: Array = trainable()
    imag: Array = trainable()
    shape: Shape = static()
    #: Whether the amplitudes were computed from traced values.
    traced: bool = static(default=False)

    @property
    def _is_trained(self) -> bool:
        return self.traced

    @property
    def noise_size(self) -> int:
        return 2 * math.prod(self.real.shape[1:])

    def apply(self, ops: ArrayOps, xi: Array, dtype: Precision) -> Array:
        """Fields with shape `(count, variables, *shape)`."""
        xp, variables = ops.xp, self.real.shape[0]
        pairs = xp.reshape(xi, (-1, variables, 1, *half(self.shape), 2))

        def mixed(matrices: Array, part: int) -> Array:
            return total(matrices[j, ...] * pairs[:, j, ..., part] for j in range(variables))

        real, imag = mixed(self.real, 0), mixed(self.real, 1)
        if self.imag is not None:
            real, imag = real - mixed(self.imag, 1), imag + mixed(self.imag, 0)
        z = xp.reshape(ops.complex(real, imag), (-1, *half(self.shape)))
        return xp.reshape(to_grid(ops, z, self.shape, self.shape, dtype), (-1, variables, *self.shape))

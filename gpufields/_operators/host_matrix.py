"""An adapter for a user's SciPy `LinearOperator`, such as an observation operator, on any back end."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._support.arrays import Array, flat, pad
from .._support.arrays.tree import static
from .noise.stream import Source
from .operator import Operator, Steps


class HostMatrix(Operator):
    """The matrix `H` of a SciPy `LinearOperator`. Vectors on a device are copied to the host and back.

    Both `H x` and `Hᵀ y` are computed as blocks of the symmetric matrix `[[0, Hᵀ], [H, 0]]`. That matrix is
    its own transpose, so one callback also gives automatic differentiation all that it needs.
    """

    matrix: LinearOperator = static()

    @property
    def noise_size(self) -> int:
        return int(self.matrix.shape[1])

    def apply(self, steps: Steps, source: Source) -> Array:
        x = steps.normals(source, self.noise_size)
        return self._symmetric(steps, pad(x, 1, self.noise_size + self.points))[:, self.noise_size :]

    def adjoint(self, steps: Steps, x: Array) -> Array:
        pairs = pad(flat(x), 1, self.noise_size + self.points, at=0)
        return self._symmetric(steps, pairs)[:, : self.noise_size] + 0  # a new, contiguous array

    def _symmetric(self, steps: Steps, pairs: Array) -> Array:
        return steps.ops.symmetric_map(lambda _, rows: steps.ops.via_host(self._on_host, rows), (), pairs)

    def _on_host(self, pairs: np.ndarray) -> np.ndarray:
        """Map each row `(x, y)` to `(Hᵀ y, H x)`, skipping the product for a half that is all zero."""
        result, size = np.zeros_like(pairs), self.noise_size
        for pair, image in zip(pairs.astype(float), result):
            if pair[:size].any():
                image[size:] = self.matrix.matvec(pair[:size])
            if pair[size:].any():
                image[:size] = self.matrix.rmatvec(pair[size:])
        return result

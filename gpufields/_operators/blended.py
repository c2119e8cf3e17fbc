"""A non-stationary field, as a sum of stationary fields with weights that vary in space.

The stationary fields are circulant embeddings of different spectra, all driven by the same noise.
"""

import math

import numpy as np

from .._support.arrays import Array, Shape, flat, itemsize, mesh, precision_of, to_numpy
from .._support.arrays.host import HOST
from .._support.arrays.tree import static
from .components import Components
from .mixed import Mixed
from .noise.stream import Source
from .operator import Operator, Steps
from .torus import Torus, half, multiplicity


class Blended(Operator):
    """The matrix `Σ_j diag(weights[j]) T_j`, where `T_j` is the `Torus` operator with `amplitudes[j]`."""

    amplitudes: Array
    #: The weight of each term at each grid point. `weights[j]` broadcasts to `shape`.
    weights: Array
    #: The shape of the periodic embedding grid.
    torus: Shape = static()
    #: Whether the amplitudes are stored for non-negative frequencies only, as in `Torus`.
    folded: bool = static()

    @property
    def noise_size(self) -> int:
        return 2 * math.prod(half(self.torus))

    def _term(self, amplitude: Array) -> Components:
        return Components(self.shape, (Torus(self.shape, amplitude, self.torus, self.folded),))

    def apply(self, steps: Steps, source: Source) -> Array:
        ops, noise = steps.ops, steps.shared_noise(source, self.noise_size)

        def add_term(total: Array, amplitude: Array, weight: Array) -> Array:
            return ops.add(total, steps.apply(self._term(amplitude), noise) * weight, total)

        zeros = ops.zeros((source.count, *self.shape), source.dtype)
        return ops.fold(add_term, zeros, self.amplitudes, self.weights)

    def adjoint(self, steps: Steps, x: Array) -> Array:
        def add_term(total: Array, amplitude: Array, weight: Array) -> Array:
            return steps.ops.add(total, steps.adjoint(self._term(amplitude), x * weight), total)

        zeros = steps.ops.zeros((x.shape[0], self.noise_size), precision_of(x))
        return steps.ops.fold(add_term, zeros, self.amplitudes, self.weights)

    def work_bytes(self, steps: Steps, source: Source) -> int:
        """One term's work space, plus the running sum and one term, both as noise and as a field."""
        one_term = steps.work_bytes(self._term(self.amplitudes), source)
        return one_term + 2 * (self.noise_size + self.points) * itemsize(source.dtype)


def blended_variances(operator: Operator) -> np.ndarray:
    """Return the variance at each point that the `Blended` operators within `operator` contribute.

    It is `Σ_jk w_j(x) w_k(x) G_jk`, where `G_jk` is the covariance of stationary terms `j` and `k` at lag 0.
    Other operators count as 0 here: their variance is the same everywhere.
    """
    if isinstance(operator, Components):
        return sum(map(blended_variances, operator.members), np.zeros(operator.shape))
    if isinstance(operator, Mixed):
        return np.multiply.outer((to_numpy(operator.root) ** 2).sum(1), blended_variances(operator.operator))
    if not isinstance(operator, Blended):
        return np.zeros(operator.shape)
    # G sums over all frequencies, so each stored amplitude counts for all the frequencies that share it.
    *others, last = mesh([multiplicity(HOST, size, "float64") for size in operator.torus])
    counts = math.prod(others if operator.folded else [], start=last**2)
    amplitudes, weights = to_numpy(operator.amplitudes), to_numpy(operator.weights)
    gram = flat(amplitudes * counts) @ flat(amplitudes).T
    return np.broadcast_to((np.tensordot(gram, weights, 1) * weights).sum(axis=0), operator.shape)

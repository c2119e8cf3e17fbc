"""Correlated variables as linear combinations of independent fields, as in a model of coregionalisation."""

from .._support.arrays import Array, itemsize, pad
from .noise.stream import Source
from .operator import Steps, Wrapper


class Mixed(Wrapper):
    """The Kronecker product `root ⊗ A`, whose covariance is `(root rootᵀ) ⊗ (A Aᵀ)`.

    `A` is `operator`. The result has the shape `(variables, *operator.shape)`. Each independent field of `A`
    reads its own consecutive part of the noise.
    """

    #: A factor of the covariance matrix between variables, with shape `(variables, independent fields)`.
    root: Array

    @property
    def noise_size(self) -> int:
        return self._normals_per_field * self.root.shape[1]

    def apply(self, steps: Steps, source: Source) -> Array:
        xp, count = steps.ops.xp, self.root.shape[1]
        fields = [steps.apply(self.operator, source.after(j * self._normals_per_field)) for j in range(count)]
        return self._mixed(steps, xp.stack(fields, axis=1))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        noise = pad(steps.adjoint(self.operator, self._mixed_adjoint(steps, x)), 1, self._normals_per_field)
        return steps.ops.xp.reshape(noise, (x.shape[0], self.noise_size))

    def covary(self, steps: Steps, x: Array) -> Array:
        return self._mixed(steps, steps.covary(self.operator, self._mixed_adjoint(steps, x)))

    def work_bytes(self, steps: Steps, source: Source) -> int:
        return steps.work_bytes(self.operator, source) + 2 * self.points * itemsize(source.dtype)

    @property
    def _normals_per_field(self) -> int:
        """The noise size of `A`, rounded up to an even number, because normals are generated in pairs."""
        return self.operator.noise_size + self.operator.noise_size % 2

    def _mixed(self, steps: Steps, fields: Array) -> Array:
        xp = steps.ops.xp
        stacked = xp.reshape(fields, (-1, self.root.shape[1], self.operator.points))
        return xp.reshape(steps.ops.matmul(self.root, stacked), (-1, *self.shape))

    def _mixed_adjoint(self, steps: Steps, x: Array) -> Array:
        """Multiply the variables by `rootᵀ`, and return the results as one batch of fields of `A`."""
        xp = steps.ops.xp
        by_variable = xp.reshape(x, (x.shape[0], self.shape[0], self.operator.points))
        return xp.reshape(steps.ops.matmul(self.root.T, by_variable), (-1, *self.operator.shape))

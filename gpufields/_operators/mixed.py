"""Several variables, as a matrix times independent fields of one operator."""

from .._support.arrays import Array, itemsize, pad
from .noise.stream import Source
from .operator import Steps, Wrapper


class Mixed(Wrapper):
    """Its shape starts with the variables. The noise is that of each independent field in turn."""

    #: It has a row for each variable, and a column for each independent field.
    root: Array

    @property
    def noise_size(self) -> int:
        return self._stride * self.root.shape[1]

    def apply(self, steps: Steps, source: Source) -> Array:
        xp, count = steps.ops.xp, self.root.shape[1]
        fields = [steps.apply(self.operator, source.after(j * self._stride)) for j in range(count)]
        return self._mixed(steps, xp.stack(fields, axis=1))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        noise = pad(steps.adjoint(self.operator, self._unmixed(steps, x)), 1, self._stride)
        return steps.ops.xp.reshape(noise, (x.shape[0], self.noise_size))

    def covary(self, steps: Steps, x: Array) -> Array:
        return self._mixed(steps, steps.covary(self.operator, self._unmixed(steps, x)))

    def work_bytes(self, steps: Steps, source: Source) -> int:
        return steps.work_bytes(self.operator, source) + 2 * self.points * itemsize(source.dtype)

    @property
    def _stride(self) -> int:
        """Each field's noise starts with a whole block of two normals."""
        return self.operator.noise_size + self.operator.noise_size % 2

    def _mixed(self, steps: Steps, fields: Array) -> Array:
        xp = steps.ops.xp
        stacked = xp.reshape(fields, (-1, self.root.shape[1], self.operator.points))
        return xp.reshape(steps.ops.matmul(self.root, stacked), (-1, *self.shape))

    def _unmixed(self, steps: Steps, x: Array) -> Array:
        """The transpose of `_mixed`, as one batch of the operator's fields."""
        xp = steps.ops.xp
        by_variable = xp.reshape(x, (x.shape[0], self.shape[0], self.operator.points))
        return xp.reshape(steps.ops.matmul(self.root.T, by_variable), (-1, *self.operator.shape))

"""A field plus the kriged residual at the data."""

from dataclasses import dataclass

from .._arrays import Array, itemsize
from .._backends.base import Backend
from .._backends.maps import Unconditional
from .._noise.stream import Source


@dataclass(frozen=True, eq=False)
class Kriged(Unconditional):
    """The weighted covariances are summed by the plan's own factors, so no data-by-grid matrix is formed.

    The noise is the prior's, followed by one normal a datum if there is measurement error.
    """

    index: Array
    values: Array
    #: Standard deviations of the measurement errors, or `None`.
    errors: Array
    #: As in `System`; `level` is `None` if the mean is known.
    whiten: Array
    level: Array
    #: Each pass after the first removes the round-off of the one before.
    passes: int = 1

    _children = ("factors", "index", "values", "errors", "whiten", "level")
    _structure = ("passes",)

    @property
    def noise_size(self) -> int:
        return int(self.factors.noise_size + (0 if self.errors is None else self.index.shape[0]))

    def work_bytes(self, backend: Backend, source: Source) -> int:
        return 2 * super().work_bytes(backend, source) + 3 * self.factors.points * itemsize(self.dtype)

    def apply(self, backend: Backend, source: Source, out: Array = None) -> Array:
        fields, _ = self.with_misfit(backend, source, out)
        return fields

    def with_misfit(self, backend: Backend, source: Source, out: Array = None) -> tuple[Array, Array]:
        """The fields, and what round-off leaves of the residuals."""
        ops, xp, count = backend.ops, backend.ops.xp, source.count

        def at_data(fields: Array) -> Array:
            return xp.take(xp.reshape(fields, (count, self.factors.points)), self.index, axis=1)

        fields = super().apply(backend, source, out)
        target = self.values
        if self.errors is not None:
            xi = backend.normals(source, self.factors.noise_size, target.shape[0], self.dtype)
            target = target - self.errors * xi
        for _ in range(self.passes):
            if self.whiten.shape[1]:
                weights = ops.matmul(ops.matmul(target - at_data(fields), self.whiten), self.whiten.T)
                fields += backend.covary(self.factors, self.index, weights)
                if self.errors is not None:
                    target = target - self.errors**2 * weights
            if self.level is not None:
                shift = xp.sum((target - at_data(fields)) * self.level, axis=1)
                fields += xp.reshape(shift, (count, *[1] * len(self.shape)))
        return fields, target - at_data(fields)

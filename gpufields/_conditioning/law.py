"""A field plus the kriged residual at the data."""

from dataclasses import dataclass

from .._arrays import Array, Shape
from .._backends.base import Backend, itemsize
from .._components.factors import Factors
from .._noise import Source
from .._tree import Node


@dataclass(frozen=True, eq=False)
class Kriged(Node):
    """The weighted covariances are summed by the plan's own factors, so no data-by-grid matrix is formed.

    The noise is the prior's, followed by one normal a datum if there is measurement error.
    """

    prior: Factors
    index: Array
    values: Array
    #: Standard deviations of the measurement errors, or `None`.
    errors: Array
    whiten: Array
    #: `System.level`, or `None` if the mean is known.
    level: Array
    #: Each pass after the first removes the round-off of the one before.
    passes: int = 1

    _children = ("prior", "index", "values", "errors", "whiten", "level")
    _structure = ("passes",)

    @property
    def shape(self) -> Shape:
        return self.prior.shape

    @property
    def dtype(self) -> str:
        return self.prior.dtype

    @property
    def noise_size(self) -> int:
        return int(self.prior.noise_size + (0 if self.errors is None else self.index.shape[0]))

    def work_bytes(self, backend: Backend, source: Source) -> int:
        return 2 * self.prior.work_bytes(backend, source) + 3 * self.prior.points * itemsize(self.dtype)

    def apply(self, backend: Backend, source: Source, out: Array = None) -> Array:
        return self.with_misfit(backend, source, out)[0]

    def with_misfit(self, backend: Backend, source: Source, out: Array = None) -> tuple[Array, Array]:
        """The fields, and what round-off leaves of the residuals."""
        xp, count = backend.xp, source.count

        def at_data(fields: Array) -> Array:
            return xp.take(xp.reshape(fields, (count, self.prior.points)), self.index, axis=1)

        fields = self.prior.apply(backend, source, out)
        target = self.values
        if self.errors is not None:
            target = target - self.errors * source.normals(
                backend, self.prior.noise_size, target.shape[0], self.dtype
            )
        for _ in range(self.passes):
            if self.whiten.shape[1]:
                weights = backend.matmul(backend.matmul(target - at_data(fields), self.whiten), self.whiten.T)
                fields += backend.covary(self.prior, self.index, weights)
                if self.errors is not None:
                    target = target - self.errors**2 * weights
            if self.level is not None:
                shift = xp.sum((target - at_data(fields)) * self.level, axis=1)
                fields += xp.reshape(shift, (count, *[1] * len(self.shape)))
        return fields, target - at_data(fields)

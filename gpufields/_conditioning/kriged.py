"""A draw of the joint law, plus its kriged misfit at the sites."""

import math

from .._arrays import Array, Precision, Shape, itemsize
from .._arrays.ops import ArrayOps
from .._arrays.tree import Node, static, trainable
from .._backends.base import Backend, FieldMap
from .._noise.stream import Source
from .joint import Draw, Joint
from .mean import MeanReader


class Drift(Node):
    """The functions of a `Basis`, on the device."""

    #: As in `System`.
    base: Array
    level: Array
    #: With shape `(functions, sites)`; and `(functions, points)`, which leaves out a constant or is `None`.
    at_sites: Array
    on_grid: Array
    has_constant: bool = static()

    def fit(self, ops: ArrayOps, misfit: Array) -> Array:
        """The coefficients, for a misfit that is all drift."""
        return ops.matmul(ops.xp.take(misfit, self.base, axis=1), self.level)

    def fields(self, ops: ArrayOps, coefficients: Array, shape: Shape) -> Array:
        """What those coefficients add to each field. It broadcasts to `(count, *shape)`."""
        xp = ops.xp
        constant = xp.reshape(coefficients[:, 0], (-1, *[1] * len(shape))) if self.has_constant else 0.0
        if self.on_grid is None:
            return constant
        varying = ops.matmul(coefficients[:, int(self.has_constant) :], self.on_grid)
        return xp.reshape(varying, (-1, *shape)) + constant


class Observed(Node):
    """The user's values, and how they become the misfit of a field that is 0."""

    values: Array = trainable()
    #: As in `Sites`.
    site_of_row: Array
    share: Array
    mean_at_sites: MeanReader
    #: 1 for each site; but 0 for one that only anchors a fractional field, and so has no value.
    is_measured: Array
    #: Whether the values were traced.
    traced: bool = static(default=False)

    @property
    def _is_trained(self) -> bool:
        return self.traced

    def misfit(self, ops: ArrayOps, mean: Array, dtype: Precision) -> Array:
        """With shape `(1, sites)`."""
        merged = ops.zeros((1, self.is_measured.shape[0]), dtype)
        merged = ops.add_at(merged, self.site_of_row, ops.xp.reshape(self.values * self.share, (1, -1)))
        return (merged - self.mean_at_sites.read(ops, mean)) * self.is_measured


class Kriged(FieldMap):
    """The joint sums the weighted covariances, so no data-by-grid matrix is formed.

    The noise is the joint's, followed by one normal a site if there is measurement error.
    """

    joint: Joint
    #: The prior's: a scalar, or an array of `shape`.
    mean: Array = trainable()
    observed: Observed
    #: Standard deviations of the measurement errors, or `None`.
    errors: Array
    #: As in `System`.
    whiten: Array
    drift: Drift | None
    #: Each pass after the first removes the round-off of the one before.
    passes: int = static(default=1)
    #: Whether to leave the noise out, which gives the conditional mean.
    is_mean: bool = static(default=False)

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.joint.window))

    @property
    def dtype(self) -> Precision:
        return self.joint.components.dtype

    @property
    def noise_size(self) -> int:
        return int(self.joint.noise_size + (0 if self.errors is None else self.errors.shape[0]))

    def work_bytes(self, backend: Backend, source: Source) -> int:
        drift_fields = 0 if self.drift is None or self.drift.on_grid is None else 2
        return self.joint.work_bytes(backend, source) + drift_fields * math.prod(self.shape) * itemsize(
            self.dtype
        )

    def apply(self, backend: Backend, source: Source, out: Array = None) -> Array:
        fields, _ = self.with_misfit(backend, source, out)
        return fields

    def with_misfit(self, backend: Backend, source: Source, out: Array = None) -> tuple[Array, Array]:
        """The fields, and what round-off leaves of their misfit at the sites."""
        ops, joint = backend.ops, self.joint
        draw, target = self._unconditional(backend, source)
        misfit, coefficients = target - joint.at_sites(ops, draw), 0.0
        for _ in range(self.passes):
            if self.whiten.shape[1]:
                weights = ops.matmul(ops.matmul(misfit, self.whiten), self.whiten.T)
                draw = joint.plus_covariances(backend, draw, weights)
                if self.errors is not None:
                    target = target - self.errors**2 * weights
                misfit = target - joint.at_sites(ops, draw)
            if self.drift is not None:
                step = self.drift.fit(ops, misfit)
                explained = ops.matmul(step, self.drift.at_sites)
                coefficients, target, misfit = coefficients + step, target - explained, misfit - explained
        mean = ops.xp.reshape(self.mean, self.shape) if getattr(self.mean, "ndim", 0) else self.mean
        if self.drift is not None:
            mean = mean + self.drift.fields(ops, coefficients, self.shape)
        return ops.add(joint.on_grid(ops, draw), mean, out), misfit

    def _unconditional(self, backend: Backend, source: Source) -> tuple[Draw, Array]:
        """A draw of the joint, and the values that it should have had at the sites."""
        target = self.observed.misfit(backend.ops, self.mean, self.dtype)
        if self.is_mean:
            return self.joint.zero(backend.ops, source.count), target
        if self.errors is not None:
            xi = backend.normals(source, self.joint.noise_size, self.errors.shape[0], self.dtype)
            target = target - self.errors * xi
        return self.joint.draw(backend, source), target

"""The prior law of the grid and the sites together, with mean 0.

Each linear step has its transpose beside it, from which `Kriged` makes its adjoint.
"""

import math
from abc import abstractmethod
from typing import NamedTuple

from .._arrays import Array, Precision, Shape, itemsize, pad, precision_of
from .._arrays.ops import ArrayOps
from .._arrays.tree import Node, static
from .._noise.stream import Source
from .._operators.operator import Operator, Steps
from .patches import Patches


class Draw(NamedTuple):
    """A batch of draws of a joint law."""

    #: Its shape is `(count, points)`, on the joint's lattice.
    fields: Array
    #: What the values at the sites have beyond what the lattice shows.
    unseen: Array | float = 0.0


class Joint(Node):
    """An operator draws a lattice, of which the grid is a `window`: a range on each axis."""

    operator: Operator
    window: tuple[range, ...] = static()

    @property
    def noise_size(self) -> int:
        return self.operator.noise_size

    def work_bytes(self, steps: Steps, source: Source) -> int:
        # A covariance product needs about what a draw does; then come the fields, the spikes and their sum.
        return 2 * steps.work_bytes(self.operator, source) + 3 * self.operator.points * itemsize(source.dtype)

    def draw(self, steps: Steps, source: Source) -> Draw:
        return Draw(_flat(steps.ops, steps.apply(self.operator, source)))

    def draw_adjoint(self, steps: Steps, draw: Draw) -> Array:
        return steps.adjoint(self.operator, self._shaped(steps.ops, draw.fields))

    def zeros(self, ops: ArrayOps, count: int, dtype: Precision) -> Array:
        return ops.zeros((count, self.operator.points), dtype)

    def on_grid(self, ops: ArrayOps, draw: Draw) -> Array:
        sides = (slice(side.start, side.stop, side.step) for side in self.window)
        return self._shaped(ops, draw.fields)[(slice(None), *sides)]

    def on_grid_adjoint(self, ops: ArrayOps, x: Array) -> Array:
        """Flat fields on the lattice, which are 0 off the grid."""
        xp = ops.xp
        for axis, (side, size) in enumerate(zip(self.window, self.operator.shape), 1):
            with_gaps = pad(xp.expand_dims(x, axis=axis + 1), axis + 1, side.step)
            x = xp.reshape(with_gaps, (*x.shape[:axis], -1, *x.shape[axis + 1 :]))
            x = x[(*[slice(None)] * axis, slice(side[-1] - side[0] + 1), ...)]
            x = pad(pad(x, axis, side[-1] + 1, at=0), axis, size)
        return _flat(ops, x)

    @abstractmethod
    def at_sites(self, ops: ArrayOps, draw: Draw) -> Array: ...

    @abstractmethod
    def at_sites_adjoint(self, ops: ArrayOps, amounts: Array) -> Draw: ...

    def plus_covariances(self, steps: Steps, draw: Draw, weights: Array) -> Draw:
        """The draws, plus their covariance with each site times its weight. `draw` may be overwritten."""
        ops = steps.ops
        spikes, fields = (self._shaped(ops, x.fields) for x in (self.at_sites_adjoint(ops, weights), draw))
        return Draw(_flat(ops, steps.covary(self.operator, spikes, onto=fields)), draw.unseen)

    def covariances_adjoint(self, steps: Steps, draw: Draw) -> Array:
        """The transpose of the map from `weights` to what `plus_covariances` adds."""
        covaried = steps.covary(self.operator, self._shaped(steps.ops, draw.fields))
        return self.at_sites(steps.ops, Draw(_flat(steps.ops, covaried)))

    def _shaped(self, ops: ArrayOps, fields: Array) -> Array:
        return ops.xp.reshape(fields, (-1, *self.operator.shape))


class AtLatticePoints(Joint):
    """Each site is a point of the lattice."""

    index: Array

    def at_sites(self, ops: ArrayOps, draw: Draw) -> Array:
        return ops.xp.take(draw.fields, self.index, axis=1)

    def at_sites_adjoint(self, ops: ArrayOps, amounts: Array) -> Draw:
        return Draw(ops.add_at(self.zeros(ops, amounts.shape[0], precision_of(amounts)), self.index, amounts))


class Interpolated(Joint):
    """The value at a site is a polynomial interpolant from the lattice, plus the error of that.

    The error has a part that the lattice determines, and an independent residual. Where the error is
    negligible, the members for it are `None`. The noise is the operator's, then the residual's.
    """

    #: If the lattice is sheared, the grid's points in it; `window` then gives only their shape.
    grid_index: Array | None
    stencils: Patches
    #: The covariance of each site's error with the lattice.
    errors: Patches | None
    #: It turns the noise of the operator's torus into that torus's field times its inverse covariance.
    dual: Operator | None
    #: Its shape is `(normals, sites)`.
    residual_root: Array | None
    #: Entry `(j, i)` is the covariance of site `j` with the error at site `i`.
    with_errors: Array | None
    #: The operator's shape, with the axes of one point put back.
    lattice_shape: Shape = static()

    @property
    def noise_size(self) -> int:
        return self.operator.noise_size + (0 if self.residual_root is None else self.residual_root.shape[0])

    def work_bytes(self, steps: Steps, source: Source) -> int:
        values = self.stencils.work_values
        if self.errors is not None:
            values = max(values, self.errors.work_values) + math.prod(self.errors.torus)
        return super().work_bytes(steps, source) + values * itemsize(source.dtype)

    def draw(self, steps: Steps, source: Source) -> Draw:
        ops = steps.ops
        unseen: Array | float = 0.0
        if self.errors is not None and self.dual is not None:
            unseen = self.errors.read(ops, _flat(ops, steps.apply(self.dual, source)), self.errors.torus)
        if self.residual_root is not None:
            xi = steps.normals(source.after(self.operator.noise_size), self.residual_root.shape[0])
            unseen = unseen + ops.matmul(xi, self.residual_root)
        return Draw(super().draw(steps, source).fields, unseen)

    def draw_adjoint(self, steps: Steps, draw: Draw) -> Array:
        ops, xp, noise = steps.ops, steps.ops.xp, super().draw_adjoint(steps, draw)
        assert not isinstance(draw.unseen, float)
        if self.errors is not None and self.dual is not None:
            zeros = ops.zeros((noise.shape[0], self.dual.points), precision_of(noise))
            on_torus = self.errors.spread(ops, draw.unseen, zeros, self.errors.torus)
            shared = steps.adjoint(self.dual, xp.reshape(on_torus, (-1, *self.dual.shape)))
            noise = noise + pad(shared, 1, self.operator.noise_size)
        if self.residual_root is None:
            return noise
        return xp.concat([noise, ops.matmul(draw.unseen, self.residual_root.T)], axis=1)

    def on_grid(self, ops: ArrayOps, draw: Draw) -> Array:
        if self.grid_index is None:
            return super().on_grid(ops, draw)
        return ops.xp.reshape(ops.xp.take(draw.fields, self.grid_index, axis=1), (-1, *map(len, self.window)))

    def on_grid_adjoint(self, ops: ArrayOps, x: Array) -> Array:
        if self.grid_index is None:
            return super().on_grid_adjoint(ops, x)
        return ops.add_at(self.zeros(ops, x.shape[0], precision_of(x)), self.grid_index, _flat(ops, x))

    def at_sites(self, ops: ArrayOps, draw: Draw) -> Array:
        return self.stencils.read(ops, draw.fields, self.lattice_shape) + draw.unseen

    def at_sites_adjoint(self, ops: ArrayOps, amounts: Array) -> Draw:
        zeros = self.zeros(ops, amounts.shape[0], precision_of(amounts))
        return Draw(self.stencils.spread(ops, amounts, zeros, self.lattice_shape), amounts)

    def plus_covariances(self, steps: Steps, draw: Draw, weights: Array) -> Draw:
        fields, unseen = super().plus_covariances(steps, draw, weights)
        if self.errors is not None:
            fields = self.errors.spread(steps.ops, weights, fields, self.lattice_shape)
        if self.with_errors is not None:
            unseen = unseen + steps.ops.matmul(weights, self.with_errors)
        return Draw(fields, unseen)

    def covariances_adjoint(self, steps: Steps, draw: Draw) -> Array:
        weights = super().covariances_adjoint(steps, draw)
        assert not isinstance(draw.unseen, float)
        if self.errors is not None:
            weights = weights + self.errors.read(steps.ops, draw.fields, self.lattice_shape)
        if self.with_errors is not None:
            weights = weights + steps.ops.matmul(draw.unseen, self.with_errors.T)
        return weights


def _flat(ops: ArrayOps, fields: Array) -> Array:
    return ops.xp.reshape(fields, (fields.shape[0], -1))

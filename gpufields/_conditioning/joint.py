"""The prior law of the grid and the sites together, with mean 0."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

from .._arrays import Array, Precision, Shape, itemsize
from .._arrays.ops import ArrayOps
from .._arrays.tree import Node, static
from .._backends.base import Backend
from .._noise.stream import Source
from .._operators.components import Components
from .patches import Patches


class Draw(NamedTuple):
    """A batch of draws of a joint law."""

    #: With shape `(count, points)`, on the joint's lattice.
    fields: Array
    #: What the values at the sites have beyond what the lattice shows, or 0.
    unseen: Array = 0.0


class Joint(Node):
    """`components` draw a lattice, of which the grid is a `window`: a range on each axis."""

    components: Components
    window: tuple[range, ...] = static()

    @property
    def noise_size(self) -> int:
        return self.components.noise_size

    def in_precision(self, dtype: Precision) -> Self:
        """For a joint whose arrays have been cast to it."""
        return replace(self, components=replace(self.components, dtype=dtype))

    def work_bytes(self, backend: Backend, source: Source) -> int:
        # `add_covaried` needs about what a draw does; then come the fields, the spikes and their sum.
        return 2 * backend.work_bytes(self.components, source) + 3 * self.components.points * itemsize(
            self.components.dtype
        )

    def draw(self, backend: Backend, source: Source) -> Draw:
        return Draw(self._flat(backend.ops, backend.synthesise(self.components, source, None)))

    def zero(self, ops: ArrayOps, count: int) -> Draw:
        """The draws that zero noise gives."""
        return Draw(ops.zeros((count, self.components.points), self.components.dtype))

    def at_sites(self, ops: ArrayOps, draw: Draw) -> Array:
        raise NotImplementedError

    def plus_covariances(self, backend: Backend, draw: Draw, weights: Array) -> Draw:
        """The draws, plus their covariance with each site times its weight. `draw` may be overwritten."""
        raise NotImplementedError

    def on_grid(self, ops: ArrayOps, draw: Draw) -> Array:
        fields = ops.xp.reshape(draw.fields, (-1, *self.components.shape))
        return fields[(slice(None), *(slice(side.start, side.stop, side.step) for side in self.window))]

    def _plus_covaried(self, backend: Backend, fields: Array, spikes: Array) -> Array:
        spikes, fields = (backend.ops.xp.reshape(x, (-1, *self.components.shape)) for x in (spikes, fields))
        return self._flat(backend.ops, backend.add_covaried(self.components, spikes, fields))

    def _flat(self, ops: ArrayOps, fields: Array) -> Array:
        return ops.xp.reshape(fields, (fields.shape[0], -1))


class AtLatticePoints(Joint):
    """Each site is a point of the lattice."""

    index: Array

    def at_sites(self, ops: ArrayOps, draw: Draw) -> Array:
        return ops.xp.take(draw.fields, self.index, axis=1)

    def plus_covariances(self, backend: Backend, draw: Draw, weights: Array) -> Draw:
        spikes = backend.ops.add_at(self.zero(backend.ops, weights.shape[0]).fields, self.index, weights)
        return Draw(self._plus_covaried(backend, draw.fields, spikes))


class Interpolated(Joint):
    """The value at a site is a polynomial interpolant from the lattice, plus the error of that.

    The error has a part that the lattice determines, and an independent residual. Where the error is
    negligible, the members for it are `None`. The noise is the components', then the residual's.
    """

    #: If the lattice is sheared, the grid's points in it; `window` then gives only their shape.
    grid_index: Array
    stencils: Patches
    #: The covariance of each site's error with the lattice.
    errors: Patches | None
    #: From the same noise as `components`, on their whole torus: its field times the inverse of its
    #: covariance.
    dual: Components | None
    #: With shape `(normals, sites)`.
    residual_root: Array
    #: Entry `(j, i)` is the covariance of site `j` with the error at site `i`.
    with_errors: Array
    #: That of `components`, with the axes of one point put back.
    lattice: Shape = static()

    @property
    def noise_size(self) -> int:
        return self.components.noise_size + (
            0 if self.residual_root is None else int(self.residual_root.shape[0])
        )

    def in_precision(self, dtype: Precision) -> Self:
        return replace(super().in_precision(dtype), dual=self.dual and replace(self.dual, dtype=dtype))

    def work_bytes(self, backend: Backend, source: Source) -> int:
        values = self.stencils.work_values
        if self.errors is not None:
            values = max(values, self.errors.work_values) + math.prod(self.errors.torus)
        return super().work_bytes(backend, source) + values * itemsize(self.components.dtype)

    def draw(self, backend: Backend, source: Source) -> Draw:
        ops, unseen = backend.ops, 0.0
        if self.errors is not None and self.dual is not None:
            dual = self._flat(ops, backend.synthesise(self.dual, source, None))
            unseen = self.errors.read(ops, dual, self.errors.torus)
            del dual
        if self.residual_root is not None:
            xi = backend.normals(
                source, self.components.noise_size, self.residual_root.shape[0], self.components.dtype
            )
            unseen = unseen + ops.matmul(xi, self.residual_root)
        return Draw(super().draw(backend, source).fields, unseen)

    def on_grid(self, ops: ArrayOps, draw: Draw) -> Array:
        if self.grid_index is None:
            return super().on_grid(ops, draw)
        return ops.xp.reshape(ops.xp.take(draw.fields, self.grid_index, axis=1), (-1, *map(len, self.window)))

    def at_sites(self, ops: ArrayOps, draw: Draw) -> Array:
        return self.stencils.read(ops, draw.fields, self.lattice) + draw.unseen

    def plus_covariances(self, backend: Backend, draw: Draw, weights: Array) -> Draw:
        ops, unseen = backend.ops, draw.unseen
        spikes = self.stencils.spread(ops, weights, self.zero(ops, weights.shape[0]).fields, self.lattice)
        fields = self._plus_covaried(backend, draw.fields, spikes)
        if self.errors is not None:
            fields = self.errors.spread(ops, weights, fields, self.lattice)
        if self.with_errors is not None:
            unseen = unseen + ops.matmul(weights, self.with_errors)
        return Draw(fields, unseen)

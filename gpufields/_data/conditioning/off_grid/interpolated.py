"""The joint law that a lattice gives, with stencils and patches around the points."""

import math

from ...._operators.noise.stream import Source
from ...._operators.operator import Operator, Steps
from ...._support.arrays import Array, LibraryArray, Shape, itemsize, pad, precision_of, total
from ...._support.arrays.ops import ArrayOps
from ...._support.arrays.tree import static
from ..joint import Joint, Values, flat, plus
from .patches import Patches


class Interpolated(Joint):
    """The value at a point is a polynomial interpolant from the operator's lattice, plus the error of that.

    The error has a part that the lattice determines, and an independent residual. Where the error is
    negligible, the members for it are `None`. The noise is the operator's, then the residual's.
    """

    #: The grid within the lattice: a range on each axis. If the lattice is sheared, the grid's flat index.
    window: tuple[range, ...] = static()
    grid_index: Array | None
    #: Without them, a point's error is its whole value.
    stencils: Patches | None
    #: The covariance of each point's error with the lattice.
    errors: Patches | None
    #: It turns the noise of the operator's torus into that torus's field times its inverse covariance.
    dual: Operator | None
    #: Its shape is `(normals, points)`.
    residual_root: Array | None
    #: Entry `(j, i)` is the covariance of point `j` with the error at point `i`.
    with_errors: Array | None
    #: The operator's shape, with the axes of one point put back.
    lattice_shape: Shape = static()

    @property
    def noise_size(self) -> int:
        return self.operator.noise_size + (0 if self.residual_root is None else self.residual_root.shape[0])

    def work_bytes(self, steps: Steps, source: Source) -> int:
        values = max((each.work_values for each in (self.stencils, self.errors) if each), default=0)
        if self.errors is not None:
            values += math.prod(self.errors.torus)
        return super().work_bytes(steps, source) + values * itemsize(source.dtype)

    def draw(self, steps: Steps, source: Source) -> Values:
        ops, parts = steps.ops, []
        if self.errors is not None and self.dual is not None:
            parts.append(self.errors.read(ops, flat(ops, steps.apply(self.dual, source)), self.errors.torus))
        if self.residual_root is not None:
            xi = steps.normals(source.after(self.operator.noise_size), self.residual_root.shape[0])
            parts.append(ops.matmul(xi, self.residual_root))
        return self._read(ops, flat(ops, steps.apply(self.operator, source)), parts)

    def adjoint(self, steps: Steps, x: Values) -> Array:
        ops, xp, amounts = steps.ops, steps.ops.xp, x.at_points
        noise = steps.adjoint(self.operator, self._with_stencils(ops, self._on_lattice(ops, x), amounts))
        if self.errors is not None and self.dual is not None:
            zeros = ops.zeros((noise.shape[0], self.dual.points), precision_of(noise))
            on_torus = self.errors.spread(ops, amounts, zeros, self.errors.torus)
            shared = steps.adjoint(self.dual, xp.reshape(on_torus, (-1, *self.dual.shape)))
            noise = noise + pad(shared, 1, self.operator.noise_size)
        if self.residual_root is None:
            return noise
        return xp.concat([noise, ops.matmul(amounts, self.residual_root.T)], axis=1)

    def covary(self, steps: Steps, x: Values, onto: Values) -> Values:
        ops, amounts, spikes, parts = steps.ops, x.at_points, self._on_lattice(steps.ops, x), []
        if self.errors is not None and x.on_grid is not None:
            parts.append(self.errors.read(ops, spikes, self.lattice_shape))
        if self.with_errors is not None:
            parts.append(ops.matmul(amounts, self.with_errors))
        fields = spikes
        if self.stencils is not None or x.on_grid is not None:
            fields = flat(ops, steps.covary(self.operator, self._with_stencils(ops, spikes, amounts)))
        if self.errors is not None:
            fields = self.errors.spread(ops, amounts, fields, self.lattice_shape)
        on_grid, at_points = self._read(ops, fields, parts)
        if onto.on_grid is not None:
            on_grid = ops.add(onto.on_grid, on_grid, out=onto.on_grid)
        return Values(on_grid, plus(at_points, onto.at_points))

    def _read(self, ops: ArrayOps, fields: Array, errors: list[Array]) -> Values:
        """From flat fields on the lattice, and the parts of the points' errors."""
        interpolants = [self.stencils.read(ops, fields, self.lattice_shape)] if self.stencils else []
        at_points = total(interpolants + errors)
        if self.grid_index is not None:
            on_grid = ops.xp.reshape(ops.xp.take(fields, self.grid_index, axis=1), (-1, *self.shape))
            return Values(on_grid, at_points)
        sides = (slice(side.start, side.stop, side.step) for side in self.window)
        return Values(ops.xp.reshape(fields, (-1, *self.operator.shape))[(slice(None), *sides)], at_points)

    def _on_lattice(self, ops: ArrayOps, x: Values) -> LibraryArray:
        """Flat fields of their own, which are `x` on the grid and 0 elsewhere."""
        xp, fields = ops.xp, x.on_grid
        shape, dtype = (x.either.shape[0], self.operator.points), precision_of(x.either)
        if fields is None:
            return ops.zeros(shape, dtype)
        if self.grid_index is not None:
            return ops.add_at(ops.zeros(shape, dtype), self.grid_index, flat(ops, fields))
        for axis, (side, size) in enumerate(zip(self.window, self.operator.shape), 1):
            with_gaps = pad(xp.expand_dims(fields, axis=axis + 1), axis + 1, side.step)
            fields = xp.reshape(with_gaps, (*fields.shape[:axis], -1, *fields.shape[axis + 1 :]))
            fields = fields[(*[slice(None)] * axis, slice(side[-1] - side[0] + 1), ...)]
            fields = pad(pad(fields, axis, side[-1] + 1, at=0), axis, size)
        return flat(ops, fields + 0 if self.shape == self.operator.shape else fields)

    def _with_stencils(self, ops: ArrayOps, fields: Array, amounts: Array) -> Array:
        if self.stencils is not None:
            fields = self.stencils.spread(ops, amounts, fields, self.lattice_shape)
        return ops.xp.reshape(fields, (-1, *self.operator.shape))

"""The posterior as an operator: an unconditional draw, corrected by kriging its residuals.

The field is `u + Cᵀ w + f b`. Here `u` is the draw, `C` the covariance of the data with the field, and `f`
the drift. The weights `w` and coefficients `b` solve the kriging system for the observed minus the simulated
data. A *site* is a distinct data location. Arrays have a leading axis with one entry per field.
"""

import math
from collections.abc import Callable
from dataclasses import field, replace
from typing import Self

import numpy as np

from ..._backends.base import Backend
from ..._backends.maps import FieldMap
from ..._operators.noise.stream import Source
from ..._operators.operator import Operator, Steps
from ..._support.arrays import Array, LibraryArray, Shape, itemsize, precision_of, total
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import Node, static
from ..solvers.base import Solver
from .data_operator import DataOperator, LatentValues
from .readers import Residuals


class Drift(Node):
    """The drift functions of universal kriging, on the device."""

    #: The map from residuals at the sites, if they are exactly a drift, to that drift's coefficients.
    fit: Operator
    #: The map from coefficients to the drift at the sites.
    at_sites: Operator
    #: The functions other than the constant, with shape `(functions, points)`, or `None` if there are none.
    on_grid: Array | None
    has_constant: bool = static()
    variables: Shape = static()

    def fields(self, ops: ArrayOps, coefficients: Array, shape: Shape) -> Array | float:
        """The drift `f b` on the grid, which broadcasts to `(fields, *shape)`."""
        xp, singletons = ops.xp, [1] * (len(shape) - len(self.variables))
        own = xp.reshape(coefficients, (coefficients.shape[0] * math.prod(self.variables), -1))
        constant = xp.reshape(own[:, 0], (-1, *self.variables, *singletons)) if self.has_constant else 0.0
        if self.on_grid is None:
            return constant
        return xp.reshape(ops.matmul(own[:, int(self.has_constant) :], self.on_grid), (-1, *shape)) + constant

    def fields_adjoint(self, ops: ArrayOps, x: Array) -> Array:
        """The transpose of `fields`."""
        xp, by_variable = ops.xp, ops.xp.reshape(x, (x.shape[0] * math.prod(self.variables), -1))
        constant = [xp.sum(by_variable, axis=1, keepdims=True)] if self.has_constant else []
        varying = [] if self.on_grid is None else [ops.matmul(by_variable, self.on_grid.T)]
        return xp.reshape(xp.concat(constant + varying, axis=1), (x.shape[0], -1))


class Kriged(Operator):
    """The linear map from noise to fields that are conditioned on data of 0.

    The data-by-grid matrix `C` is never formed: `Cᵀ w` is a product with the prior's covariance operator.
    """

    #: The joint prior of the field and the data. Its field may lie on a lattice that is larger than the grid.
    measured: DataOperator
    #: The map from that lattice to the grid. Its transpose must return a new array.
    window: Operator
    #: The solver of the kriging system, or `None` if there are only as many sites as drift coefficients.
    solver: Solver | None
    drift: Drift | None
    #: The number of kriging passes. Passes after the first are iterative refinement, which removes round-off.
    passes: int = static(default=1)

    has_large_arrays = True

    @property
    def noise_size(self) -> int:
        return self.measured.noise_size

    def work_bytes(self, steps: Steps, source: Source) -> int:
        drift_fields = 0 if self.drift is None or self.drift.on_grid is None else 2
        of_data = self.measured.work_bytes(steps, source)
        of_solver = self.solver.work_bytes(steps, source) if self.solver else 0
        return of_data + of_solver + drift_fields * self.points * itemsize(source.dtype)

    def apply(self, steps: Steps, source: Source) -> Array:
        fields, _ = self.fitted(steps, self.measured.draw(steps, source), 0.0)
        return fields

    def fitted(
        self,
        steps: Steps,
        draw: LatentValues,
        target: Array | float,
        mean: Array | float = 0.0,
        out: Array | None = None,
    ) -> tuple[Array, Array]:
        """Condition `draw` on the values `target` at the sites, and add `mean`.

        Returns the fields, and the residuals that round-off leaves at the sites.
        """
        ops, measured = steps.ops, self.measured
        residual, coefficients = target - measured.read(steps, draw), []
        for number in range(self.passes):
            if self.solver is not None:
                weights = self.solver.for_pass(number, measured).solve(steps, residual)
                draw = measured.covariances(steps, weights, onto=draw)
                residual = target - measured.read(steps, draw)
            if self.drift is not None:
                coefficients.append(self.drift.fit.times(steps, residual))
                explained = self.drift.at_sites.times(steps, coefficients[-1])
                target, residual = target - explained, residual - explained
        if self.drift is not None:
            mean = mean + self.drift.fields(ops, total(coefficients), self.shape)
        return ops.add(self.window.times(steps, draw.field), mean, out), residual

    def adjoint(self, steps: Steps, x: Array) -> Array:
        """The steps of `fitted`, transposed and in reverse.

        The loop finds the weights that krige the number `x · field` from the sites. The result is the
        gradient of that number's kriging error with respect to the noise.
        """
        ops, measured = steps.ops, self.measured
        weights = ops.zeros((x.shape[0], measured.points), precision_of(x))
        for number in range(self.passes):
            if self.drift is not None:
                bias = self.drift.fields_adjoint(ops, x) - self.drift.at_sites.adjoint(steps, weights)
                weights = weights + self.drift.fit.adjoint(steps, bias)
            if self.solver is not None:
                covariances = measured.covariances(steps, -weights, self.window.adjoint(steps, x))
                with_sites = measured.read(steps, covariances)
                weights = weights + self.solver.for_pass(number, measured).solve(steps, with_sites)
        return measured.adjoint(steps, -weights, self.window.adjoint(steps, x))


class Conditioned(FieldMap):
    """The map from noise to posterior fields, for given values. Its `mean` is the prior mean.

    One solve per field kriges the difference between the observed and the simulated data.
    """

    operator: Kriged
    residuals: Residuals = field(kw_only=True)
    #: One array per `condition...` call. Any of them may have a leading axis that gives each field its
    #: values.
    values: tuple[Array, ...] = ()
    #: Whether to leave the noise out, which gives the conditional mean.
    is_noiseless: bool = static(default=False)
    #: The exact kriging mean minus the operator's, per row of values, if it matters. See `accuracy`.
    correction: Array | None = None
    #: The index of the random stream to draw from. See `DataLayout.noise_stream`.
    noise_stream: int = static(default=0)

    def draw(self, backend: Backend, source: Source, out: Array | None = None) -> Array:
        fields, _ = self.with_residual(backend, source, out)
        return fields

    def with_residual(
        self, backend: Backend, source: Source, out: Array | None = None
    ) -> tuple[Array, Array]:
        """The fields, and the residuals that round-off leaves at the sites."""
        ops, kriged = backend.ops, self.operator
        if self.is_noiseless:
            draw = LatentValues(ops.zeros((source.count, *kriged.measured.prior.shape), self.dtype))
        else:
            draw = kriged.measured.draw(backend, source)
        mean = ops.xp.reshape(self.mean, self.shape) if np.ndim(self.mean) else self.mean
        mean = mean if self.correction is None else mean + self.correction
        return kriged.fitted(backend, draw, self.residual(ops), mean, out)

    def residual(self, ops: ArrayOps) -> LibraryArray:
        return self.residuals(ops, self.values, self.mean, self.dtype)

    @property
    def has_rows(self) -> bool:
        """Whether the values differ from field to field."""
        return any(math.prod(x.shape) > size for x, size in zip(self.values, self.residuals.sizes))

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        """The map for `count` fields, after the first `skip`."""
        return self.picked(lambda x: ops.rows(x, skip, count))

    def picked(self, pick: Callable[[Array], Array]) -> Self:
        """The map for a subset of the fields. `pick` selects their rows from an array with one per field."""
        if not self.has_rows:
            return self
        correction = None if self.correction is None else pick(self.correction)
        pairs = zip(self.values, self.residuals.sizes)
        values = tuple(pick(x) if math.prod(x.shape) > size else x for x, size in pairs)
        return replace(self, values=values, correction=correction)

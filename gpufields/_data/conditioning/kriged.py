"""The posterior as an operator: a draw of the prior, plus its kriged residual at the sites."""

import math
from collections.abc import Callable, Sequence
from dataclasses import field, replace
from typing import Self

import numpy as np

from ..._backends.base import Backend
from ..._backends.maps import FieldMap
from ..._operators.noise.stream import Source
from ..._operators.operator import Operator, Steps, shared_chunk_bytes
from ..._support.arrays import Array, LibraryArray, Precision, Shape, itemsize, precision_of, total
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import Node, static
from ..observations.values import side_by_side
from ..solvers.base import Solver
from .measured import Measured, State


class Drift(Node):
    """The functions of a `Basis`, on the device."""

    #: From a residual that is all drift to its coefficients, and from coefficients to the sites.
    fit: Operator
    at_sites: Operator
    #: The functions of one variable but the constant, with shape `(functions, points)`; `None` for none.
    on_grid: Array | None
    has_constant: bool = static()
    variables: Shape = static()

    def fields(self, ops: ArrayOps, coefficients: Array, shape: Shape) -> Array | float:
        """What those coefficients add to each field. It broadcasts to `(count, *shape)`."""
        xp, singletons = ops.xp, [1] * (len(shape) - len(self.variables))
        own = xp.reshape(coefficients, (coefficients.shape[0] * math.prod(self.variables), -1))
        constant = xp.reshape(own[:, 0], (-1, *self.variables, *singletons)) if self.has_constant else 0.0
        if self.on_grid is None:
            return constant
        return xp.reshape(ops.matmul(own[:, int(self.has_constant) :], self.on_grid), (-1, *shape)) + constant

    def fields_adjoint(self, ops: ArrayOps, x: Array) -> Array:
        xp, by_variable = ops.xp, ops.xp.reshape(x, (x.shape[0] * math.prod(self.variables), -1))
        constant = [xp.sum(by_variable, axis=1, keepdims=True)] if self.has_constant else []
        varying = [] if self.on_grid is None else [ops.matmul(by_variable, self.on_grid.T)]
        return xp.reshape(xp.concat(constant + varying, axis=1), (x.shape[0], -1))


class Observed(Node):
    """The user's values, and how they become the residual of a field that is 0."""

    #: There is an array for each batch of the layout. Any of them may have a leading axis for the fields.
    values: tuple[Array, ...]
    #: How many values each array has for one field.
    sizes: Shape = static()
    #: It means what it does in `DataLayout`, or is `None` if there are no gaps.
    entries: Array | None
    #: These mean what they do in `Sites`.
    site_of_datum: Array
    share: Array
    #: The map from the prior's mean on the grid to its value at each site.
    mean_readers: Operator
    #: For each datum, what to add to the mean that is read there; or `None` for zeros.
    mean_offsets: Array | None
    #: 1 for each site; but 0 for one that only anchors a fractional field, and so has no value.
    is_measured: Array
    #: What each site makes of a field that is 1 everywhere; or `None` for ones.
    row_sums: Array | None = None

    def residual(self, ops: ArrayOps, mean: LibraryArray, dtype: Precision) -> LibraryArray:
        """The data less the prior's mean, with a row for each field, or one row for all."""
        xp, data = ops.xp, side_by_side(ops, self.values, self.sizes)
        data = data if self.entries is None else xp.take(data, self.entries, axis=1)
        data = data if self.mean_offsets is None else data - self.mean_offsets
        merged = ops.add_at(
            ops.zeros((data.shape[0], self.is_measured.shape[0]), dtype),
            self.site_of_datum,
            data * self.share,
        )
        if np.ndim(mean):
            mean = self.mean_readers.times(Steps(ops), mean[None, ...])
        elif self.row_sums is not None:
            mean = mean * self.row_sums
        return (merged - mean) * self.is_measured

    def picked(self, pick: Callable[[Array], Array]) -> Self:
        """The same, with `pick` applied to each array that has rows for several fields."""
        pairs = zip(self.values, self.sizes)
        return replace(self, values=tuple(pick(x) if math.prod(x.shape) > size else x for x, size in pairs))


class Kriged(Operator):
    """The fields given data that are all 0. No data-by-grid matrix is formed: the prior sums covariances."""

    measured: Measured
    #: The map from the lattice of `measured` to the grid. Its transpose returns a new array.
    window: Operator
    #: It is `None` if the drift takes all the data.
    solver: Solver | None
    drift: Drift | None
    #: Each pass after the first removes the round-off of the one before.
    passes: int = static(default=1)

    @property
    def noise_size(self) -> int:
        return self.measured.noise_size

    def work_bytes(self, steps: Steps, source: Source) -> int:
        drift_fields = 0 if self.drift is None or self.drift.on_grid is None else 2
        of_data = self.measured.work_bytes(steps, source)
        of_solver = self.solver.work_bytes(steps, source) if self.solver else 0
        return of_data + of_solver + drift_fields * self.points * itemsize(source.dtype)

    def chunk_bytes(self, usual: int) -> int:
        return max(shared_chunk_bytes(self, usual), self.solver.min_chunk_bytes if self.solver else 0)

    def apply(self, steps: Steps, source: Source) -> Array:
        fields, _ = self.fitted(steps, self.measured.draw(steps, source), 0.0)
        return fields

    def fitted(
        self,
        steps: Steps,
        draw: State,
        target: Array | float,
        mean: Array | float = 0.0,
        out: Array | None = None,
    ) -> tuple[Array, Array]:
        """The draw, moved to its target, plus the mean; and the round-off left at the sites."""
        ops, measured = steps.ops, self.measured
        residual, coefficients = target - measured.read(steps, draw), []
        for number in range(self.passes):
            if self.solver is not None:
                weights = self.solver.for_pass(number).solve(steps, residual, measured)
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

        They find the kriging weights on the sites of the sum of `x` times the field. What is left is the
        adjoint of that sum's kriging error.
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
                weights = weights + self.solver.for_pass(number).solve(steps, with_sites, measured)
        return measured.adjoint(steps, -weights, self.window.adjoint(steps, x))


class Conditioned(FieldMap):
    """A posterior field map, whose `mean` is the prior mean. One solve kriges both the data and the draw."""

    operator: Kriged
    observed: Observed = field(kw_only=True)
    #: Whether to leave the noise out, which gives the conditional mean.
    is_noiseless: bool = static(default=False)
    #: The correction of the mean that `accuracy` explains, with a leading axis as the residual has.
    correction: Array | None = None
    #: See `DataLayout.noise_stream`.
    noise_stream: int = static(default=0)

    def draw(self, backend: Backend, source: Source, out: Array | None = None) -> Array:
        fields, _ = self.with_residual(backend, source, out)
        return fields

    def with_residual(
        self, backend: Backend, source: Source, out: Array | None = None
    ) -> tuple[Array, Array]:
        """As `Kriged.fitted`."""
        ops, kriged = backend.ops, self.operator
        if self.is_noiseless:
            draw = State(ops.zeros((source.count, *kriged.measured.prior.shape), self.dtype))
        else:
            draw = kriged.measured.draw(backend, source)
        mean = ops.xp.reshape(self.mean, self.shape) if np.ndim(self.mean) else self.mean
        mean = mean if self.correction is None else mean + self.correction
        return kriged.fitted(backend, draw, self.residual(ops), mean, out)

    def residual(self, ops: ArrayOps) -> LibraryArray:
        return self.observed.residual(ops, self.mean, self.dtype)

    @property
    def has_rows(self) -> bool:
        return any(math.prod(x.shape) > size for x, size in zip(self.observed.values, self.observed.sizes))

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        return self.picked(lambda x: ops.rows(x, skip, count))

    def picked(self, pick: Callable[[Array], Array]) -> Self:
        """The map for some of the fields, whose rows `pick` takes from an array with a row for each."""
        if not self.has_rows:
            return self
        correction = None if self.correction is None else pick(self.correction)
        return replace(self, observed=self.observed.picked(pick), correction=correction)

    def with_values(self, values: Sequence[Array]) -> Self:
        observed = replace(self.observed, values=tuple(values))
        return replace(self, observed=observed)

"""The unconditional simulation of the data, jointly with the field and from the same noise.

Conditioning needs such draws, and products with their covariance matrix. The field is drawn on a *lattice*:
the grid, possibly extended to surround the data. The *torus* is the periodic grid of its circulant embedding.
"""

from typing import NamedTuple

from ..._operators.algebra import composed
from ..._operators.matrix import Matrix
from ..._operators.noise.stream import Source
from ..._operators.operator import Operator, Steps
from ..._operators.patches import Patches
from ..._support.arrays import Array, LibraryArray, Shape, flat, itemsize, pad, precision_of
from ..._support.arrays.tree import static


class InterpolationError(Operator):
    """The random error `e` of interpolation from the lattice to points off it (Dietrich and Newsam 1996).

    `e = E P v + r`. Here `v` is the field on the torus, `P` the inverse of its covariance matrix, `E` the
    covariance of `e` with `v`, and `r` an independent residual. The noise of the lattice precedes that of
    `r`.
    """

    #: The shape of the lattice.
    lattice_shape: Shape = static()
    #: The number of standard normal values in one draw of the lattice's field.
    lattice_noise_size: int = static()
    #: A square root of the covariance matrix of `r`, with a row per normal value. It may have no rows.
    residual: Matrix
    #: The map from weights on the points to the covariance of each error with the points' weighted sum.
    with_points: Operator
    #: The matrix `E`, stored as a small box of values around each point, or `None` if it is negligible.
    with_torus: Patches | None = None
    #: The map from the noise of the torus to `P v`.
    dual: Operator | None = None

    @property
    def noise_size(self) -> int:
        return self.lattice_noise_size + self.residual.noise_size

    @property
    def with_lattice(self) -> Patches | None:
        """The columns of `E` that belong to the lattice."""
        return self.with_torus and self.with_torus.on(self.lattice_shape)

    def apply(self, steps: Steps, source: Source) -> Array:
        residual = self.residual.apply(steps, source.after(self.lattice_noise_size))
        return _plus(residual, self._determined and self._determined.apply(steps, source))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        of_torus = [self._determined.adjoint(steps, x)] if self._determined else []
        unused = self.lattice_noise_size - sum(part.shape[1] for part in of_torus)
        zeros = steps.ops.zeros((x.shape[0], unused), precision_of(x))
        return steps.ops.xp.concat([*of_torus, zeros, self.residual.adjoint(steps, x)], axis=1)

    def work_bytes(self, steps: Steps, source: Source) -> int:
        patches = self.with_torus
        return patches.work_bytes(steps, source) + patches.inputs * itemsize(source.dtype) if patches else 0

    @property
    def _determined(self) -> Operator | None:
        """The map from the noise to `E P v`."""
        return composed(self.with_torus, self.dual) if self.with_torus and self.dual else None


class LatentValues(NamedTuple):
    """A batch of the random quantities from which `DataOperator` forms the data. `None` stands for zeros."""

    #: The field `u`. The other two attributes are `e` and `σ η`.
    field: Array
    interpolation_errors: LibraryArray = None
    measurement_errors: LibraryArray = None


class DataOperator(Operator):
    """The map from noise to the data `y = Q [H u; S u + e] + σ η`, where `u` is a prior field on the lattice.

    `H u` are the data that are linear in the field. `S u + e` are the values at points off the lattice: an
    interpolant plus its error. `σ η` is the measurement error. An attribute is `None` if its term is absent.
    The noise of `u` comes first, then any more that `e` needs, and then the standard normal `η`.
    """

    #: The operator that draws `u`.
    prior: Operator
    #: The map `H`. Its transpose must return a new array.
    readers: Operator | None
    #: The interpolation `S`.
    stencils: Operator | None = None
    #: The operator that draws `e`.
    interpolation_error: InterpolationError | None = None
    #: The map `Q`, which selects each datum from the values in brackets. `None` is the identity.
    order: Operator | None = None
    #: The standard deviation `σ` of each datum's measurement error.
    deviations: Array | None = None

    @property
    def noise_size(self) -> int:
        return self._field_noise_size + (0 if self.deviations is None else self.points)

    def apply(self, steps: Steps, source: Source) -> Array:
        return self.read(steps, self.draw(steps, source))

    def adjoint(self, steps: Steps, x: Array, on_field: Array | None = None) -> Array:
        """The gradient of `x · y + on_field · u` with respect to the noise. May overwrite `on_field`."""
        on_field, at_points = self._split(steps, x, on_field)
        on_field = _add_adjoint(steps, self.stencils, at_points, on_field)
        noise = None if on_field is None else steps.adjoint(self.prior, self._shaped(steps, on_field))
        noise = None if noise is None else pad(noise, 1, self._field_noise_size)
        noise = _add_adjoint(steps, self.interpolation_error, at_points, noise)
        return noise if self.deviations is None else steps.ops.xp.concat([noise, self.deviations * x], axis=1)

    def covary(self, steps: Steps, x: Array) -> Array:
        return self.read(steps, self.covariances(steps, x))

    def work_bytes(self, steps: Steps, source: Source) -> int:
        """Memory for a covariance product: two draws of the prior, the field, the weights and their sum."""
        of_prior = 2 * steps.work_bytes(self.prior, source) + 3 * self.prior.points * itemsize(source.dtype)
        parts = (part for part in (self.stencils, self.interpolation_error) if part)
        return of_prior + max((part.work_bytes(steps, source) for part in parts), default=0)

    def draw(self, steps: Steps, source: Source) -> LatentValues:
        errors = self.interpolation_error and self.interpolation_error.apply(steps, source)
        state = LatentValues(steps.apply(self.prior, source), errors)
        if self.deviations is None:
            return state
        eta = steps.normals(source.after(self._field_noise_size), self.points)
        return state._replace(measurement_errors=self.deviations * eta)

    def read(self, steps: Steps, state: LatentValues) -> LibraryArray:
        """The data `y` for the given values of `u`, `e` and `σ η`."""
        parts = [flat(self.readers.times(steps, state.field))] if self.readers else []
        if points := self.stencils or self.interpolation_error:
            values = _plus(
                self.stencils and self.stencils.times(steps, state.field), state.interpolation_errors
            )
            shape = state.field.shape[0], points.points
            parts.append(steps.ops.zeros(shape, precision_of(state.field)) if values is None else values)
        data = steps.ops.xp.concat(parts, axis=1) if parts[1:] else parts[0]
        return _plus(self.order.times(steps, data) if self.order else data, state.measurement_errors)

    def covariances(
        self, steps: Steps, weights: Array, on_field: Array | None = None, onto: LatentValues | None = None
    ) -> LatentValues:
        """The covariances of `u`, `e` and `σ η` with the scalar `weights · y + on_field · u`, added to
        `onto`.

        `on_field` is flattened. Both it and `onto` may be overwritten.
        """
        field, errors, measurement_errors = onto or (None, None, None)
        on_field, at_points = self._split(steps, weights, on_field)
        patches = None
        if error := self.interpolation_error:
            errors, patches = _plus(errors, error.with_points.times(steps, at_points)), error.with_lattice
        if patches and on_field is not None:
            errors = errors + patches.times(steps, on_field)
        if (on_field := _add_adjoint(steps, self.stencils, at_points, on_field)) is not None:
            field = steps.covary(self.prior, self._shaped(steps, on_field), onto=field)
        elif field is None:
            field = steps.ops.zeros((weights.shape[0], *self.prior.shape), precision_of(weights))
        if patches:
            field = self._shaped(steps, patches.add_adjoint(steps, at_points, flat(field)))
        if self.deviations is not None:
            measurement_errors = _plus(measurement_errors, self.deviations**2 * weights)
        return LatentValues(field, errors, measurement_errors)

    @property
    def _field_noise_size(self) -> int:
        return (self.interpolation_error or self.prior).noise_size

    def _split(self, steps: Steps, weights: Array, on_field: Array | None) -> tuple[Array | None, Array]:
        """Split weights on the data into weights on `u`, added to `on_field`, and weights on `S u + e`."""
        listed = self.order.adjoint(steps, weights) if self.order else weights
        if not self.readers:
            return on_field, listed
        own = steps.ops.xp.reshape(listed[:, : self.readers.points], (weights.shape[0], *self.readers.shape))
        return _add_adjoint(steps, self.readers, own, on_field), listed[:, self.readers.points :]

    def _shaped(self, steps: Steps, field: Array) -> Array:
        return steps.ops.xp.reshape(field, (field.shape[0], *self.prior.shape))


def _plus(a: LibraryArray, b: LibraryArray) -> LibraryArray:
    """The sum, where `None` stands for zeros."""
    return b if a is None else a if b is None else a + b


def _add_adjoint(steps: Steps, operator: Operator | None, x: Array, onto: Array | None) -> LibraryArray:
    """`onto + operatorᵀ x`, where `None` stands for zeros. May overwrite `onto`."""
    if operator is None:
        return onto
    return steps.adjoint(operator, x) if onto is None else operator.add_adjoint(steps, x, onto)

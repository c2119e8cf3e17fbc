"""The prior distribution of the data, as an operator on the same noise as the field."""

from ..._operators.algebra import composed
from ..._operators.matrix import Matrix
from ..._operators.noise.stream import Source
from ..._operators.operator import Operator, Steps
from ..._operators.patches import Patches
from ..._support.arrays import Array, LibraryArray, Shape, flat, itemsize, pad, precision_of, total
from ..._support.arrays.tree import static


class InterpolationError(Operator):
    """The error `e` of interpolation from a lattice to some points (Dietrich and Newsam 1996).

    It is the sum of a part that the lattice's torus determines, and an independent residual. The noise is the
    lattice's, and then the residual's.
    """

    #: The lattice's shape, and the number of normals that draw it.
    lattice_shape: Shape = static()
    lattice_noise_size: int = static()
    #: The factor of the residual's covariance matrix. It may have no rows.
    residual: Matrix
    #: From weights on the points, to the covariance of each error with their weighted sum.
    with_points: Matrix
    #: The covariances of the errors with the torus, or `None` if they are negligible.
    with_torus: Patches | None = None
    #: From the noise of the torus, to its field times the inverse of its covariance matrix.
    dual: Operator | None = None

    @property
    def noise_size(self) -> int:
        return self.lattice_noise_size + self.residual.noise_size

    @property
    def with_lattice(self) -> Patches | None:
        return self.with_torus and self.with_torus.on(self.lattice_shape)

    def apply(self, steps: Steps, source: Source) -> Array:
        residual = self.residual.apply(steps, source.after(self.lattice_noise_size))
        return _plus(residual, self._determined and self._determined.apply(steps, source))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        zeros = steps.ops.zeros((x.shape[0], 0), precision_of(x))
        of_torus = self._determined.adjoint(steps, x) if self._determined else zeros
        of_lattice = pad(of_torus, 1, self.lattice_noise_size)
        return steps.ops.xp.concat([of_lattice, self.residual.adjoint(steps, x)], axis=1)

    def work_bytes(self, steps: Steps, source: Source) -> int:
        patches = self.with_torus
        return patches.work_bytes(steps, source) + patches.inputs * itemsize(source.dtype) if patches else 0

    @property
    def _determined(self) -> Operator | None:
        return composed(self.with_torus, self.dual) if self.with_torus and self.dual else None


class Measured(Operator):
    """The data `y = H u + T (S u + e) + σ η`, where `u` is a prior field on the grid or on a larger lattice.

    `H` is any linear map. `S u + e` are the values at points off the lattice: an interpolant, and its error.
    `σ η` is the measurement error. A term that is absent is `None`. The noise is that of `u`, then any more
    that `e` needs, and then `η`.
    """

    #: The operator that draws `u`.
    prior: Operator
    #: `H`.
    readers: Operator | None = None
    #: `σ`: the standard deviation of each datum's measurement error.
    deviations: Array | None = None
    #: `S` and `e`.
    stencils: Operator | None = None
    interpolation_error: InterpolationError | None = None
    #: `T`, which selects the point of each datum. If it is `None`, each point is a datum.
    from_points: Operator | None = None

    @property
    def noise_size(self) -> int:
        return self._field_noise_size + (0 if self.deviations is None else self.points)

    def apply(self, steps: Steps, source: Source) -> Array:
        return self.read(steps, *self.draw(steps, source))

    def adjoint(self, steps: Steps, x: Array, on_lattice: Array | None = None) -> Array:
        """The gradient in the noise of `x · y + on_lattice · u`. The flat `on_lattice` may be overwritten."""
        at_points = self._at_points(steps, x)
        on_lattice = _add_adjoint(steps, self.readers, x, on_lattice)
        on_lattice = _add_adjoint(steps, self.stencils, at_points, on_lattice)
        noise = None if on_lattice is None else steps.adjoint(self.prior, self._shaped(steps, on_lattice))
        noise = None if noise is None else pad(noise, 1, self._field_noise_size)
        noise = _add_adjoint(steps, self.interpolation_error, at_points, noise)
        return noise if self.deviations is None else steps.ops.xp.concat([noise, self.deviations * x], axis=1)

    def covary(self, steps: Steps, x: Array) -> Array:
        return self.read(steps, *self.covariances(steps, x))

    def work_bytes(self, steps: Steps, source: Source) -> int:
        """A covariance product needs about what a draw does, beside the field, the weights and their sum."""
        of_prior = 2 * steps.work_bytes(self.prior, source) + 3 * self.prior.points * itemsize(source.dtype)
        parts = (part for part in (self.stencils, self.interpolation_error) if part)
        return of_prior + max((part.work_bytes(steps, source) for part in parts), default=0)

    def draw(self, steps: Steps, source: Source) -> tuple[Array, LibraryArray]:
        """A draw of `u`, and one of the errors `T e + σ η`, or `None` if there are none."""
        error = self.interpolation_error
        errors = error and self._to_data(steps, error.apply(steps, source))
        if self.deviations is not None:
            eta = steps.normals(source.after(self._field_noise_size), self.points)
            errors = _plus(errors, self.deviations * eta)
        return steps.apply(self.prior, source), errors

    def read(self, steps: Steps, lattice: Array, errors: Array | None = None) -> LibraryArray:
        """The data for given values of `u` and of the errors."""
        interpolants = self.stencils and self._to_data(steps, self.stencils.times(steps, lattice))
        data = _plus(self.readers and self.readers.times(steps, lattice), interpolants, errors)
        return (
            steps.ops.zeros((lattice.shape[0], self.points), precision_of(lattice)) if data is None else data
        )

    def covariances(
        self, steps: Steps, weights: Array, on_lattice: Array | None = None, onto: Array | None = None
    ) -> tuple[Array, LibraryArray]:
        """The covariances of `u` and of the errors with the number `weights · y + on_lattice · u`.

        The first is added to `onto`. Both that and `on_lattice`, which is flat, may be overwritten.
        """
        error, at_points, errors = self.interpolation_error, self._at_points(steps, weights), None
        on_lattice = _add_adjoint(steps, self.readers, weights, on_lattice)
        with_lattice = error and error.with_lattice
        if error:
            errors = error.with_points.times(steps, at_points)
            if with_lattice and on_lattice is not None:
                errors = errors + with_lattice.times(steps, on_lattice)
            errors = self._to_data(steps, errors)
        if (on_lattice := _add_adjoint(steps, self.stencils, at_points, on_lattice)) is not None:
            onto = steps.covary(self.prior, self._shaped(steps, on_lattice), onto)
        elif onto is None:
            onto = steps.ops.zeros((weights.shape[0], *self.prior.shape), precision_of(weights))
        if with_lattice:
            onto = self._shaped(steps, with_lattice.add_adjoint(steps, at_points, flat(onto)))
        return onto, _plus(errors, None if self.deviations is None else self.deviations**2 * weights)

    @property
    def _field_noise_size(self) -> int:
        return (self.interpolation_error or self.prior).noise_size

    def _to_data(self, steps: Steps, at_points: Array) -> Array:
        return self.from_points.times(steps, at_points) if self.from_points else at_points

    def _at_points(self, steps: Steps, weights: Array) -> Array:
        return self.from_points.adjoint(steps, weights) if self.from_points else weights

    def _shaped(self, steps: Steps, lattice: Array) -> Array:
        return steps.ops.xp.reshape(lattice, (lattice.shape[0], *self.prior.shape))


def _plus(*terms: LibraryArray) -> LibraryArray:
    """The sum of the terms that are not `None`, or `None` if there are none."""
    present = [term for term in terms if term is not None]
    return total(present) if present else None


def _add_adjoint(steps: Steps, operator: Operator | None, x: Array, onto: Array | None) -> LibraryArray:
    """As `Operator.add_adjoint`, where `None` stands for zeros."""
    if operator is None:
        return onto
    return steps.adjoint(operator, x) if onto is None else operator.add_adjoint(steps, x, onto)

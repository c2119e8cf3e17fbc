"""`Density`, the public interface to the probability density of a sampler's fields.

The inverse and the determinant of the covariance matrix are computed in `_data.density`.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._backends.maps import FieldMap
from .._data.density import FieldCovariance
from .._data.observations.batches import RasterData
from .._data.solvers.base import Solver
from .._data.solvers.conjugate_gradients import ConjugateGradients, check_converged
from .._operators.noise.stream import Given
from .._support.arguments import checks
from .._support.arguments.types import ArrayLike
from .._support.arrays import Array, LibraryArray, is_traced
from .._support.arrays.tree import Children, Node, PyTree, Structure, arrays
from . import compiling
from .placed import Arguments
from .sealed import opened, sealed, was_donated


class _Inverse(Node):
    """The arrays of a `Density`, as one JAX pytree."""

    #: The operator `K⁻¹`, which acts on flattened fields.
    solver: Solver
    #: The pair `-(log det K + n log 2π) / 2` and its standard error.
    constants: LibraryArray


class Density(PyTree):
    """The Gaussian density of a sampler's fields plus white noise, as returned by `sampler.density()`.

    Below, `K` is the covariance matrix of the fields with `error_variance` added to its diagonal. The methods
    accept any leading batch axes. JAX and PyTorch can differentiate them to any order with respect to their
    argument.

    Examples
    --------
    >>> import gpufields as gf
    >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
    >>> density, fields = sampler.density(), sampler.sample(seed=0, count=3)
    >>> density.log_prob(fields).shape, density.standard_error
    ((3,), 0.0)
    """

    #: The `BaseSampler` whose fields this is the density of.
    _sampler: Any
    #: In a copy that a JAX transform rebuilt, these arrays are `Sealed` (see `sealed.py`). `_sealed` caches
    #: that form.
    _held: _Inverse
    _sealed: _Inverse | None = None
    #: The argument `error_variance`, or `None` in a copy that a JAX transform rebuilt.
    _error_variance: np.ndarray | None = None

    def __init__(self, sampler: Any, error_variance: ArrayLike) -> None:
        covariance: FieldCovariance = sampler._field_covariance()
        if any(map(is_traced, arrays(covariance.field_map.operator))):
            raise TypeError(
                "density needs concrete model parameters: make it outside the transform, or use "
                "gf.log_likelihood for gradients in them"
            )
        ops, dtype = sampler._ops, covariance.field_map.dtype
        every_value, zeros = RasterData((1,) * sampler.grid.ndim), np.zeros(sampler.shape)
        noise, _ = every_value.read(ops, sampler.grid, sampler.variables, zeros, error_variance)
        self._sampler, self._error_variance = sampler, checks.host_array(error_variance, "error_variance")
        if self._error_variance.ndim:  # store it with its labels and variable order resolved
            self._error_variance = noise.error_variance
        with sampler._resources.setting_up():
            inverse, (value, standard_error) = covariance.inverted(noise.error_variance.ravel())
            size = math.prod(sampler.shape)
            constants = np.array([-(value + size * math.log(2 * math.pi)) / 2, standard_error / 2])
            self._held = _Inverse(inverse, ops.asarray(constants, dtype))
            ops.settle()
        self._standard_error = float(constants[1])

    @property
    def standard_error(self) -> float:
        """The standard error of the normalising constant in `log_prob`, or 0 if that is exact.

        The error is the same for all fields, so it cancels in differences and gradients.
        """
        return self._inverse.constants[1] if self._error_variance is None else self._standard_error

    @compiling.not_compiled
    def log_prob(self, fields: ArrayLike) -> LibraryArray:
        """Compute the log-density `-(rᵀ K⁻¹ r + log det K + n log 2π) / 2`.

        Here `r` is a field minus the mean, and `n` is its number of values.

        Parameters
        ----------
        fields : array of shape `(..., *sampler.shape)`

        Returns
        -------
        array
            One log-density per field, with shape `(...)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> print(gf.Sampler(gf.Exponential(length=2), gf.Grid(2)).density().log_prob([0.5, -0.5]).round(4))
        -2.2439
        """
        residuals, ops = self._residuals(fields), self._sampler._ops
        weights = self._solved(residuals)
        with ops.scope():
            squares = ops.xp.sum(residuals * ops.xp.reshape(weights, residuals.shape), axis=-1)
            return self._inverse.constants[0] - squares / 2

    @compiling.not_compiled
    def solve(self, x: ArrayLike) -> LibraryArray:
        """Compute `K⁻¹ x`. If `error_variance` is 0, this is the inverse of `sampler.covary`.

        Parameters
        ----------
        x : array of shape `(..., *sampler.shape)`

        Returns
        -------
        array
            The solutions, with the shape of `x`.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=2), gf.Grid(3))
        >>> sampler.covary(sampler.density().solve([1.0, 2.0, 3.0])).round(6)
        array([1., 2., 3.])
        """
        return self._solved(self._sampler._checked_fields(x))

    @compiling.not_compiled
    def whiten(self, fields: ArrayLike) -> LibraryArray:
        """Compute the most probable noise `Aᵀ K⁻¹ (field - mean)`, where a field is `mean + A @ noise`.

        If `error_variance` is 0, this is the minimum-norm noise from which `sampler.from_noise` reproduces
        the field. Its length is then the Cameron-Martin norm of `field - mean`.

        Parameters
        ----------
        fields : array of shape `(..., *sampler.shape)`

        Returns
        -------
        array
            The noise, with shape `(..., sampler.noise_size)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=2), gf.Grid(3), mean=5)
        >>> sampler.from_noise(sampler.density().whiten([4.0, 5.5, 7.0])).round(6)
        array([4. , 5.5, 7. ])
        """
        return self._sampler.adjoint(self._solved(self._residuals(fields)))

    def _residuals(self, fields: ArrayLike) -> LibraryArray:
        """The fields minus the mean, flattened to shape `(..., points)`."""
        sampler = self._sampler
        rows = sampler._checked_fields(fields, "fields")
        with sampler._ops.scope():
            return rows - sampler._checked_fields(sampler.mean)

    def _solved(self, rows: Array) -> LibraryArray:
        """Multiply flattened fields by `K⁻¹`, and restore the shape of a field."""
        sampler, solver = self._sampler, self._inverse.solver
        ops, leading = sampler._ops, rows.shape[:-1]
        with ops.scope():
            rows = ops.xp.reshape(rows, (math.prod(leading), rows.shape[-1]))
            # Adding 0 detects `jit`, where even an operation on a constant is traced. The check for a failed
            # solve must then be compiled in.
            if ops.traces and isinstance(solver, ConjugateGradients) and is_traced(rows[:, :1] + 0):
                solver = replace(solver, is_guarded=True)
            field_map = FieldMap(sampler.dtype.name, solver)
            result = sampler._draw(field_map, Given(rows), (*leading, *sampler.shape))
            check_converged(ops, solver, result, rows)
        return result

    @property
    def _inverse(self) -> _Inverse:
        return opened(self._held) if self._error_variance is None else self._held

    def _flattened(self) -> tuple[Children, Structure]:
        if self._sealed is None or (self._error_variance is not None and was_donated(self._sealed)):
            self._sealed = sealed(self._held)
        return (self._sampler, self._sealed), ()

    @classmethod
    def _unflattened(cls, structure: Structure, children: Children) -> Self:
        density = object.__new__(cls)
        density._sampler, density._held = children
        density._sealed = density._held
        return density

    def __repr__(self) -> str:
        errors = self._error_variance
        return (
            f"Density({self._sampler!r}, error_variance={'...' if errors is None or errors.ndim else errors})"
        )


def density_arguments(density: Density) -> Arguments:
    """The constructor arguments that rebuild `density`, for pickling."""
    return {"sampler": density._sampler, "error_variance": density._error_variance}

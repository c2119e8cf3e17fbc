"""The methods of samplers and families that act on given arrays: `from_noise`, `adjoint` and `covary`.

A field is `mean + A ξ`, and a *field map* holds the operator `A` and the mean. The normals `ξ` come from a
*source*: either a `Stream`, which generates them from a seed, or `Given`, which wraps the caller's array.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

import numpy as np

from .._backends.maps import FieldMap
from .._domains.labels import plain_fields
from .._operators.algebra import covariance_matrix, transposed
from .._operators.noise.stream import Given, Source, Stream
from .._operators.operator import Operator
from .._support.arguments.types import ArrayLike, Sharding
from .._support.arrays import Array, LibraryArray, Shape, as_real_array, is_traced, library
from . import compiling
from .holding import AnyDomain, MapHolder
from .placed import variables_in

#: The type of a `Family`'s parameter values. Samplers use `Never`, so a type checker rejects extra keywords.
Parameter = TypeVar("Parameter")


class AffineMap(MapHolder[AnyDomain], Generic[AnyDomain, Parameter]):
    """A sampler as the affine map `ξ ↦ mean + A ξ` from noise to fields.

    A subclass whose field map depends on keyword arguments, such as `Family`, overrides `_checked_parameters`
    and `_map_for`.
    """

    @compiling.one_operation(compiling.fields_of_noise)
    def from_noise(self, xi: ArrayLike, **parameters: Parameter) -> LibraryArray:
        """Compute the fields `mean + A @ xi` from given noise. JAX and PyTorch can differentiate this map.

        Parameters
        ----------
        xi : array of shape (..., noise_size)
            The noise, which is cast to the sampler's dtype. Independent standard normals give fields with the
            sampler's distribution.
        **parameters
            The model parameters of a `Family`: numbers, or arrays that broadcast against the leading axes of
            `xi`. The fields are differentiable with respect to these too.

        Returns
        -------
        array
            The fields, with shape `(..., *grid.shape)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> field = sampler.from_noise(sampler.noise(seed=0))
        >>> bool(abs(field - sampler.sample(seed=0)).max() < 1e-12)
        True
        """
        noise = self._checked_input(xi, "xi", "the noise xi")
        if noise.shape[-1:] != (self.noise_size,):
            raise ValueError(
                f"xi must have shape (..., noise_size={self.noise_size}), got {tuple(noise.shape)}"
            )
        return self._applied(noise, "xi", parameters)

    @compiling.one_operation(compiling.noise_of_fields)
    def adjoint(self, x: ArrayLike, **parameters: Parameter) -> LibraryArray:
        """Compute `Aᵀ x`, where `from_noise(xi)` is `mean + A @ xi`.

        This is the gradient of `(x * from_noise(xi)).sum()` with respect to `xi`.

        Parameters
        ----------
        x : array of shape `(..., *shape)`
            One or more arrays with the shape of a field. They are cast to the sampler's dtype.
        **parameters
            The model parameters of a `Family`: numbers, or arrays that broadcast against the leading axes of
            `x`.

        Returns
        -------
        array
            The products, with shape `(..., noise_size)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> xi, x = sampler.noise(seed=0), sampler.sample(seed=1)
        >>> bool(abs((sampler.from_noise(xi) * x).sum() - xi @ sampler.adjoint(x)) < 1e-9)
        True
        """
        return self._applied(self._checked_fields(x), "x", parameters, transposed)

    @compiling.one_operation(compiling.fields_of_fields)
    def covary(self, x: ArrayLike, **parameters: Parameter) -> LibraryArray:
        """Multiply `x` by the covariance matrix of the fields, `A Aᵀ`, without forming that matrix.

        Parameters
        ----------
        x : array of shape `(..., *shape)`
            One or more arrays with the shape of a field. They are cast to the sampler's dtype.
        **parameters
            The model parameters of a `Family`: numbers, or arrays that broadcast against the leading axes of
            `x`.

        Returns
        -------
        array
            The products, with the shape of `x`.

        Examples
        --------
        >>> import gpufields as gf
        >>> gf.Sampler(gf.Spherical(length=2), gf.Grid(4)).covary([0, 1, 0, 0]).round(4)[:3]
        array([0.3125, 1.    , 0.3125])
        """
        return self._applied(self._checked_fields(x), "x", parameters, covariance_matrix)

    # Keyword parameters of a draw

    def _checked_parameters(self, parameters: Mapping[str, object]) -> dict[str, Array]:
        """Check the keyword arguments of a draw, and return an array for each in the family's order."""
        if parameters:
            raise TypeError(
                f"{type(self).__name__} got an unexpected keyword argument {next(iter(parameters))!r}: "
                "only a Family takes a model's parameters at each draw"
            )
        return {}

    def _map_for(self, parameters: dict[str, Array], leading: Shape) -> FieldMap:
        """The field map for a batch with leading shape `leading`, to which the parameters broadcast."""
        return self._map

    # Checking input arrays

    def _checked_fields(self, x: ArrayLike, name: str = "x") -> Array:
        """Check that `x` holds fields, and return them flattened, with shape `(..., points)`."""
        if library(x) == "xarray":
            x = plain_fields(x, self._grid, variables_in(self), name)
        fields, axes = self._checked_input(x, name, name), len(self.shape)
        if tuple(fields.shape[-axes:]) != self.shape:
            raise ValueError(
                f"{name} must end in the shape of a field, {self.shape}; got {tuple(fields.shape)}"
            )
        with self._ops.scope():
            fields = self._ops.asarray(fields, self._held_map.dtype)
            return self._ops.xp.reshape(fields, (*fields.shape[:-axes], math.prod(self.shape)))

    def _checked_input(self, value: object, name: str, description: str) -> Array:
        array = as_real_array(value, name)
        if is_traced(array):
            self._ops.require_tracing(description, array)
        self._ops.check_dtype(self._held_map.dtype)
        return array

    # Applying the field map

    def _draw(
        self,
        field_map: FieldMap,
        source: Source,
        shape: Shape,
        sharding: Sharding | None = None,
        out: Array | None = None,
    ) -> Array:
        """Apply the field map to the source's normals, and return the result reshaped to `shape`."""
        backend, max_memory, ops = self._resources.backend, self._resources.max_memory, self._ops
        with ops.scope():
            if out is not None:
                ops.check_out(out, shape, field_map.dtype)
            if not math.prod(shape):
                return ops.empty(shape, field_map.dtype) if out is None else out
            if sharding is not None and isinstance(source, Stream):
                return ops.xp.reshape(backend.sharded(sharding).draw(field_map, source, max_memory), shape)
            if out is None:
                return backend.draw_shaped(field_map, source, max_memory, shape)
            backend.draw(field_map, source, max_memory, ops.xp.reshape(out, (source.count, *field_map.shape)))
            return out

    def _applied(
        self,
        rows: Array,
        name: str,
        given: Mapping[str, object],
        product: Callable[[Operator], Operator] | None = None,
    ) -> Array:
        """Apply the field map to each of the `rows`, which came from the user's argument `name`.

        If `product` is given, `product(A)` is applied instead of `A`, and no mean is added.
        """
        ops, parameters, leading = self._ops, self._checked_parameters(given), tuple(rows.shape[:-1])
        if parameters:
            shapes = {key: tuple(values.shape) for key, values in parameters.items()}
            try:
                leading = np.broadcast_shapes(leading, *shapes.values())
            except ValueError:
                raise ValueError(
                    f"the parameters must broadcast against the leading axes of {name}, {leading}; got "
                    f"{shapes}"
                ) from None
        field_map, size = self._map_for(parameters, leading), rows.shape[-1]
        if product:
            field_map = FieldMap(field_map.dtype, product(field_map.operator))
        with ops.scope():
            rows = ops.asarray(rows, field_map.dtype)
            if rows.shape[:-1] != leading:
                rows = ops.xp.broadcast_to(rows, (*leading, size))
            source = Given(ops.xp.reshape(rows, (math.prod(leading), size)))
        shape = field_map.shape if product is transposed else self.shape
        return self._draw(field_map, source, (*leading, *shape))

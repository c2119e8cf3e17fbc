"""A sampler's arrays as JAX's transforms see them: as integers, which optimisers and casts leave alone."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._backends.maps import FieldMap
from .._support.arrays import LibraryArray, Shape, is_traced, library
from .._support.arrays.libraries import jax_in_float64
from .._support.arrays.tree import Children, PyTree, Structure, map_arrays


@dataclass(frozen=True, eq=False)
class Sealed(PyTree):
    """A copy of an array's bits. Donating it deletes nothing that samplers share."""

    bits: LibraryArray
    dtype: np.dtype
    shape: Shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def opened(self) -> LibraryArray:
        expected, found = (_as_integer(self.dtype), self.shape), (self.bits.dtype, self.bits.shape)
        if found != expected:
            raise TypeError(
                f"a leaf of this sampler was changed from {expected} to {found}, which would spoil its "
                "covariance. Cast or update only floating-point leaves, as eqx.filter(module, "
                "eqx.is_inexact_array) selects them"
            )
        return self.bits.view(self.dtype) if self.dtype.kind == "f" else self.bits

    def _flattened(self) -> tuple[Children, Structure]:
        return (self.bits,), (self.dtype, self.shape)

    @classmethod
    def _unflattened(cls, structure: Structure, children: Children) -> Self:
        return cls(*children, *structure)


def seal(x: LibraryArray) -> Any:
    """Seal a concrete array. A traced one stays open, so that gradients pass through it."""
    if not _is_concrete(x):
        return x
    with jax_in_float64():
        bits = x.view(_as_integer(x.dtype)) if x.dtype.kind == "f" else x.copy()
    return Sealed(bits, x.dtype, x.shape)


def unseal(x: Any) -> LibraryArray:
    return x.opened() if isinstance(x, Sealed) else x


def sealed(field_map: FieldMap, trains_mean: bool) -> FieldMap:
    """The map with its concrete arrays sealed."""
    if not trains_mean:
        return map_arrays(seal, field_map)
    return replace(map_arrays(seal, replace(field_map, mean=None)), mean=field_map.mean)


def with_own_mean(field_map: FieldMap) -> FieldMap:
    """The map with a copy of its mean, which the caller may donate."""
    with jax_in_float64():
        return replace(field_map, mean=field_map.mean.copy()) if _is_concrete(field_map.mean) else field_map


def opened(field_map: FieldMap) -> FieldMap:
    """The inverse of `sealed`. A mean that was cast returns to the dtype of the fields."""
    field_map = map_arrays(unseal, field_map)
    return replace(field_map, mean=field_map.mean.astype(field_map.dtype))


def _is_concrete(x: object) -> bool:
    """JAX also rebuilds trees from placeholders, such as shapes and axis numbers."""
    return library(x) == "jax" and not is_traced(x) and hasattr(x, "is_deleted")


def _as_integer(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"i{dtype.itemsize}") if dtype.kind == "f" else dtype

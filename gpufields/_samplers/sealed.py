"""Protecting a sampler's arrays from optimisers when it is part of a JAX pytree.

Optimisers and mixed-precision casts act on every floating-point leaf, which would corrupt the covariance.
*Sealing* an array reinterprets its bits as integers, which they leave alone; *opening* reverses that.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._backends.maps import FieldMap
from .._support.arrays import LibraryArray, Shape, is_traced, library
from .._support.arrays.libraries import jax_in_float64
from .._support.arrays.tree import Children, PyTree, Structure, map_arrays


@dataclass(frozen=True, eq=False)
class Sealed(PyTree):
    """A sealed copy of an array. As it is a copy, donating it to `jit` frees nothing that samplers share."""

    bits: LibraryArray
    dtype: np.dtype
    shape: Shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def opened(self) -> LibraryArray:
        """The original array. Raises if the leaf was cast or reshaped in the meantime."""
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
    """Seal a concrete JAX array. A traced array is returned unchanged, so that gradients pass through it."""
    if not _is_concrete(x):
        return x
    with jax_in_float64():
        bits = x.view(_as_integer(x.dtype)) if x.dtype.kind == "f" else x.copy()
    return Sealed(bits, x.dtype, x.shape)


def unseal(x: Any) -> LibraryArray:
    return x.opened() if isinstance(x, Sealed) else x


def sealed(field_map: FieldMap, trains_mean: bool) -> FieldMap:
    """Seal the map's concrete arrays, except for the mean if `trains_mean`."""
    if not trains_mean:
        return map_arrays(seal, field_map)
    return replace(map_arrays(seal, replace(field_map, mean=None)), mean=field_map.mean)


def with_own_mean(field_map: FieldMap) -> FieldMap:
    """Copy the map's mean, so that the caller can donate it to `jit` without freeing the original."""
    with jax_in_float64():
        return replace(field_map, mean=field_map.mean.copy()) if _is_concrete(field_map.mean) else field_map


def opened(field_map: FieldMap) -> FieldMap:
    """Undo `sealed`. If the mean was cast to another dtype, it is cast back to that of the fields."""
    field_map = map_arrays(unseal, field_map)
    return replace(field_map, mean=field_map.mean.astype(field_map.dtype))


def _is_concrete(x: object) -> bool:
    """Whether `x` is a JAX array with data, not a tracer or a placeholder such as a shape or an axis."""
    return library(x) == "jax" and not is_traced(x) and hasattr(x, "is_deleted")


def _as_integer(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"i{dtype.itemsize}") if dtype.kind == "f" else dtype

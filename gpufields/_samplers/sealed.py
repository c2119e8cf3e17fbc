"""Protecting a sampler's arrays from optimisers when it is part of a JAX pytree.

Optimisers and mixed-precision casts act on every floating-point leaf, which would corrupt the covariance.
*Sealing* an array reinterprets its bits as integers, which they leave alone; *opening* reverses that.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._support.arrays import LibraryArray, Shape, is_traced, library
from .._support.arrays.libraries import jax_in_float64
from .._support.arrays.tree import Children, PyTree, Structure, Tree, arrays, map_arrays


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


def sealed(tree: Tree) -> Tree:
    """Seal a tree's concrete JAX arrays. Traced arrays stay as they are, so that gradients pass through."""

    def seal(x: LibraryArray) -> Any:
        if not _is_concrete(x):
            return x
        return Sealed(x.view(_as_integer(x.dtype)) if x.dtype.kind == "f" else x.copy(), x.dtype, x.shape)

    with jax_in_float64():
        return map_arrays(seal, tree)


def opened(tree: Tree) -> Tree:
    """Undo `sealed`."""
    return map_arrays(lambda x: x.opened() if isinstance(x, Sealed) else x, tree)


def was_donated(tree: object) -> bool:
    """Whether any array in the tree has been donated to a compiled JAX function, and so deleted."""
    leaves: Iterator[LibraryArray] = arrays(tree)
    return any(_is_concrete(x) and x.is_deleted() for x in leaves)


def _is_concrete(x: object) -> bool:
    """Whether `x` is a JAX array with data, not a tracer or a placeholder such as a shape or an axis."""
    return library(x) == "jax" and not is_traced(x) and hasattr(x, "is_deleted")


def _as_integer(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"i{dtype.itemsize}") if dtype.kind == "f" else dtype

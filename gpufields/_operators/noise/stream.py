"""Where the normals behind a batch of fields come from: a seed's stream, or the caller."""

import math
from dataclasses import replace
from typing import Self, cast

import numpy as np

from ..._errors import SizeLimitError
from ..._support.arrays import Array, LibraryArray, Precision, Shape, namespace, precision_of
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import Node, static
from .threefry import block_normals, is_signed, threefry

#: The kernels count blocks of two normals in one word, and need a little room at its end.
MAX_NOISE_SIZE = 2**33 - 2**16
_SIGN_BIT = -(2**31)


def check_noise_size(size: int) -> None:
    if size > MAX_NOISE_SIZE:
        raise SizeLimitError("a field would need over 2**33 normals: use a smaller grid")


def words(number: int) -> np.ndarray:
    """A 64-bit number as its high and low words."""
    return np.array(divmod(number, 2**32), np.uint32)


def blocks_for(offset: int, size: int) -> tuple[range, slice]:
    """The blocks that hold `size` normals from `offset` on, and where those lie among the blocks' normals."""
    check_noise_size(offset + size)
    blocks = range(offset // 2, (offset + size + 1) // 2)
    return blocks, slice(offset % 2, offset % 2 + size)


class Stream(Node):
    """The noise of `count` consecutive fields of a seed."""

    #: uint32: the seed's two words, then those of the first field's index. On the host unless traced.
    #: Under JAX's `vmap`, where fields have seeds of their own, there is such a row for each.
    state: LibraryArray
    count: int = static()
    dtype: Precision = static()
    #: How many of each field's normals are skipped, because earlier operators take them.
    offset: int = static(default=0)

    @classmethod
    def of(cls, seed: int, count: int, dtype: Precision, start: int = 0) -> Self:
        """Fields of a plain seed."""
        return cls(np.array(divmod(seed, 2**32) + divmod(start, 2**32), np.uint32), count, dtype)

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        """`count` fields after the first `skip`, which may be traced."""
        if self.state.ndim == 2:
            rows = ops.rows(self.state, skip, count)
            return replace(self, state=rows[0, :] if count == 1 else rows, count=count)
        xp = namespace(self.state)
        index = advanced(self.state[2:], xp.asarray(skip, dtype=xp.uint32))
        return type(self)(xp.concat([self.state[:2], *index]), count, self.dtype, self.offset)

    def after(self, normals: int) -> Self:
        """The rest of each field's noise."""
        return type(self)(self.state, self.count, self.dtype, self.offset + normals)

    def pairs(self, ops: ArrayOps, shape: Shape) -> tuple[Array, Array]:
        """The first and the second normal of each block, with shape `(count, *shape)`.

        They start with the block that holds the first normal.
        """
        xp, state, first = ops.xp, ops.asarray(self.state), self.offset // 2
        if state.ndim == 2:
            keys = threefry(state[:, 0], state[:, 1], state[:, 2], state[:, 3])
        else:
            keys = threefry(state[:1], state[1:2], *advanced(state[2:], ops.arange(0, self.count, "uint32")))
        k0, k1 = (xp.reshape(k, (self.count, *[1] * len(shape))) for k in keys)
        # A block's number is a sum of two short vectors, which XLA can make within its loop over blocks.
        line_starts = xp.reshape(ops.arange(0, math.prod(shape[:-1]), "uint32") * shape[-1], (*shape[:-1], 1))
        blocks = line_starts + ops.arange(first, first + shape[-1], "uint32")
        return block_normals(k0, k1, xp.zeros_like(k0), blocks, self.dtype)

    def normals(self, ops: ArrayOps, size: int) -> Array:
        """The first normals, with shape `(count, size)`."""
        blocks, wanted = blocks_for(self.offset, size)
        return ops.interleave(*self.pairs(ops, (len(blocks),)))[:, wanted]


def advanced(number: Array, steps: Array) -> tuple[Array, Array]:
    """The high and low words of a 64-bit number, given as its two, plus `steps`."""
    high, start = number[:1], number[1:]
    low = start + steps
    has_wrapped = (low ^ _SIGN_BIT) < (start ^ _SIGN_BIT) if is_signed(low) else low < start
    return high + namespace(number).astype(has_wrapped, low.dtype), low


class Given(Node):
    """Noise that the caller supplies, with the interface of a `Stream`."""

    xi: LibraryArray

    @property
    def count(self) -> int:
        return cast(int, self.xi.shape[0])  # symbolic in an exported JAX program

    @property
    def dtype(self) -> Precision:
        return precision_of(self.xi)

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        return type(self)(ops.rows(self.xi, skip, count))

    def after(self, normals: int) -> Self:
        return type(self)(self.xi[:, normals:]) if normals else self

    def pairs(self, ops: ArrayOps, shape: Shape) -> tuple[Array, Array]:
        both = ops.xp.reshape(self.normals(ops, 2 * math.prod(shape)), (self.count, *shape, 2))
        return both[..., 0], both[..., 1]

    def normals(self, ops: ArrayOps, size: int) -> Array:
        return self.xi[:, :size]


Source = Stream | Given

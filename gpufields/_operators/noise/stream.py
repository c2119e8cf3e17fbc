"""Sources of the standard normals for a batch of fields: generated from a seed, or given by the caller.

Operators read either kind through the same methods. A seed's normals come in *blocks* of two, and 64-bit
numbers are held as two 32-bit *words*, high word first (see `threefry.py`). An array is *traced* if it is a
JAX tracer, whose value is not known yet.
"""

import math
from dataclasses import replace
from typing import Self, cast

import numpy as np

from ..._errors import SizeLimitError
from ..._support.arrays import Array, LibraryArray, Precision, Shape, namespace, precision_of
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import Node, static
from .threefry import block_normals, is_signed, threefry

#: The maximum number of normals per field. Kernels number the blocks with 32 bits, and need a little
#: headroom.
MAX_NOISE_SIZE = 2**33 - 2**16
#: The top bit of an int32. Flipping it makes a signed comparison order words as if they were unsigned.
_SIGN_BIT = -(2**31)


def check_noise_size(size: int) -> None:
    if size > MAX_NOISE_SIZE:
        raise SizeLimitError(
            f"a field would need {size:,} normals, but a seed gives under 2**33 normals: use a smaller grid"
        )


def words(number: int) -> np.ndarray:
    """Split a 64-bit number into its high and low words."""
    return np.array(divmod(number, 2**32), np.uint32)


def blocks_for(offset: int, size: int) -> tuple[range, slice]:
    """Return the blocks that hold `size` normals from `offset` on, and the slice of their normals to keep."""
    check_noise_size(offset + size)
    blocks = range(offset // 2, (offset + size + 1) // 2)
    return blocks, slice(offset % 2, offset % 2 + size)


class Stream(Node):
    """The normals of `count` consecutive fields of a seed, generated when they are read."""

    #: Four uint32 words: two for the seed, and two for the index of the first field. The array is on the host
    #: unless it is traced. Under JAX's `vmap` over seeds it has the shape `(count, 4)`, one row per field.
    state: LibraryArray
    count: int = static()
    dtype: Precision = static()
    #: The number of normals to skip in each field, because earlier operators use them.
    offset: int = static(default=0)

    @classmethod
    def of(cls, seed: int, count: int, dtype: Precision, start: int = 0) -> Self:
        """Return the stream for fields `start .. start + count - 1` of an integer seed."""
        return cls(np.array(divmod(seed, 2**32) + divmod(start, 2**32), np.uint32), count, dtype)

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        """Return the stream for `count` fields after the first `skip`. `skip` may be traced."""
        if self.state.ndim == 2:
            rows = ops.rows(self.state, skip, count)
            return replace(self, state=rows[0, :] if count == 1 else rows, count=count)
        xp = namespace(self.state)
        index = advanced(self.state[2:], xp.asarray(skip, dtype=xp.uint32))
        return type(self)(xp.concat([self.state[:2], *index]), count, self.dtype, self.offset)

    def after(self, normals: int) -> Self:
        """Return the stream without the first `normals` normals of each field."""
        return type(self)(self.state, self.count, self.dtype, self.offset + normals)

    def pairs(self, ops: ArrayOps, shape: Shape) -> tuple[Array, Array]:
        """Return the first and the second normals of consecutive blocks, each with shape `(count, *shape)`.

        The first block is the one that holds normal number `offset`.
        """
        xp, state, first = ops.xp, ops.asarray(self.state), self.offset // 2
        if state.ndim == 2:
            keys = threefry(state[:, 0], state[:, 1], state[:, 2], state[:, 3])
        else:
            keys = threefry(state[:1], state[1:2], *advanced(state[2:], ops.arange(0, self.count, "uint32")))
        k0, k1 = (xp.reshape(k, (self.count, *[1] * len(shape))) for k in keys)
        # Broadcast the block numbers from two short vectors, which XLA can fuse into its loop over blocks.
        line_starts = xp.reshape(ops.arange(0, math.prod(shape[:-1]), "uint32") * shape[-1], (*shape[:-1], 1))
        blocks = line_starts + ops.arange(first, first + shape[-1], "uint32")
        return block_normals(k0, k1, xp.zeros_like(k0), blocks, self.dtype)

    def normals(self, ops: ArrayOps, size: int) -> Array:
        """Return the first `size` normals of each field, with shape `(count, size)`."""
        blocks, wanted = blocks_for(self.offset, size)
        return ops.interleave(*self.pairs(ops, (len(blocks),)))[:, wanted]


def advanced(number: Array, steps: Array) -> tuple[Array, Array]:
    """Return the high and low words of `number + steps`, where `number` is an array of two words."""
    high, start = number[:1], number[1:]
    low = start + steps
    has_wrapped = (low ^ _SIGN_BIT) < (start ^ _SIGN_BIT) if is_signed(low) else low < start
    return high + namespace(number).astype(has_wrapped, low.dtype), low


class Given(Node):
    """Noise that the caller supplies, with the interface of a `Stream`."""

    #: The noise, with shape `(count, normals per field)`.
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

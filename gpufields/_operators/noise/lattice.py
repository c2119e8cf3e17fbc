"""White noise on the infinite integer lattice, as a function of position.

Overlapping boxes of an unbounded field must see the same noise, so each normal is computed from its
coordinates. This file defines that function, so its results must never change.

Start from the field's key (see `threefry.py`). Update it by `key = threefry(key, counter)`, first with a
label `(source, level)` that identifies one independent noise, and then with each coordinate but the last.
Block `z / 2` of the final key holds the normals at the last coordinates `z` and `z + 1`, for even `z`.
Coordinates and block numbers have 64 bits in two's complement, held as (high word, low word).
"""

from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, LibraryArray, Precision, Shape, namespace
from ..._support.arrays.ops import ArrayOps
from .stream import advanced, words
from .threefry import block_normals, threefry


class Run(NamedTuple):
    """The counters along one axis: step `i` of `steps` has the counter `first + (i + shift) % period`."""

    #: The high and low words of the lowest counter.
    first: LibraryArray
    steps: int
    period: int
    shift: int

    def counters(self) -> tuple[Array, Array]:
        """Return the high words and the low words of all the counters."""
        offsets = ((np.arange(self.steps) + self.shift) % self.period).astype(np.uint32)
        return advanced(self.first, namespace(self.first).asarray(offsets))


class NoiseLines(NamedTuple):
    """The noise of a box of the lattice, as lines along the last axis.

    The words are NumPy arrays, unless JAX is tracing them.
    """

    #: The two words of the key, after the update with the label.
    root: tuple[LibraryArray, LibraryArray]
    #: The coordinates along each axis but the last, which select a line.
    across: tuple[Run, ...]
    #: The block numbers along each line.
    along: Run

    def keys(self) -> tuple[LibraryArray, LibraryArray]:
        """Return the high words and the low words of the lines' keys, in C order."""
        xp, (high, low) = namespace(self.along.first), self.root
        for run in self.across:
            high, low = (xp.reshape(x, (-1,)) for x in threefry(high[:, None], low[:, None], *run.counters()))
        return high, low

    def normals(self, ops: ArrayOps, dtype: Precision) -> Array:
        """The normals, with shape `(lines, 2 * blocks)`."""
        k0, k1 = (ops.asarray(word)[:, None] for word in self.keys())
        x0, x1 = map(ops.asarray, self.along.counters())
        return ops.interleave(*block_normals(k0, k1, x0, x1, dtype))


def first_words(corner: Shape, halo: Shape) -> np.ndarray:
    """Return the argument `first` of `lines_around`, with shape `(ndim, 2)`.

    It holds the counters of the point `corner - halo`. The last entry of `halo` must be even.
    """
    first = [c - h for c, h in zip(corner, halo)]
    return np.array([words(x % 2**64) for x in (*first[:-1], first[-1] // 2)])


def lines_around(state: Array, label: tuple[int, int], first: Array, torus: Shape, halo: Shape) -> NoiseLines:
    """Return the noise of a box and its `halo`, the margin that a convolution reads around the box.

    The noise is wrapped around a periodic grid of shape `torus`, so that the box starts at index 0. `state`
    is `Stream.state`. Each line has one block more than the torus needs, because a box whose last coordinate
    is odd starts at the second normal.
    """
    key = threefry(state[:1], state[1:2], state[2:3], state[3:])
    root = threefry(*key, *np.array(label, np.uint32)[:, None])
    across = tuple(Run(first[axis], side, side, halo[axis]) for axis, side in enumerate(torus[:-1]))
    return NoiseLines(root, across, Run(first[-1], torus[-1] // 2 + 1, torus[-1] // 2, halo[-1] // 2))

"""White noise on the whole integer lattice, keyed by position. This code defines it; it never changes.

Starting from a field's key, `key = threefry(key, word)` takes in `(source, level)`, and then each coordinate
but the last. Block `floor(z / 2)` of that key has the normals at the last coordinates `z` and `z + 1`, for
even `z`. Coordinates and blocks are 64-bit numbers in two's complement, as (high word, low word).
"""

from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, LibraryArray, Precision, Shape, namespace
from ..._support.arrays.ops import ArrayOps
from .stream import advanced, words
from .threefry import block_normals, threefry


class Run(NamedTuple):
    """Step `i` along an axis has the counter `first + (i + shift) % period`."""

    #: Its two words.
    first: LibraryArray
    steps: int
    period: int
    shift: int

    def counters(self) -> tuple[Array, Array]:
        offsets = ((np.arange(self.steps) + self.shift) % self.period).astype(np.uint32)
        return advanced(self.first, namespace(self.first).asarray(offsets))


class NoiseLines(NamedTuple):
    """Runs of the lattice along its last axis. The words are on the host unless traced."""

    #: The two words of the level's key.
    root: tuple[LibraryArray, LibraryArray]
    #: The coordinates that choose a line, and the blocks along each line.
    across: tuple[Run, ...]
    along: Run

    def keys(self) -> tuple[LibraryArray, LibraryArray]:
        """The two words of each line's key."""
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
    """The counters from which `lines_around` starts. The last axis of `halo` must be even."""
    first = [c - h for c, h in zip(corner, halo)]
    return np.array([words(x % 2**64) for x in (*first[:-1], first[-1] // 2)])


def lines_around(state: Array, label: tuple[int, int], first: Array, torus: Shape, halo: Shape) -> NoiseLines:
    """The noise of a box and its halo, wrapped around a torus so that the box starts at index 0.

    `state` is a stream's. The lines have one more block than the torus needs: where the box's last coordinate
    is odd, it starts at their second normal.
    """
    key = threefry(state[:1], state[1:2], state[2:3], state[3:])
    root = threefry(*key, *np.array(label, np.uint32)[:, None])
    across = tuple(Run(first[axis], side, side, halo[axis]) for axis, side in enumerate(torus[:-1]))
    return NoiseLines(root, across, Run(first[-1], torus[-1] // 2 + 1, torus[-1] // 2, halo[-1] // 2))

"""The noise stream: Threefry-2x32-20, then Box–Muller. This array code defines it; it never changes.

Field `i` of a seed has the key `threefry(seed, i)`, both as (high word, low word). Block `j` of its noise
is `threefry(key, j) = (x0, x1)`, and gives normals `2j` and `2j + 1` as `sqrt(-2 log u)` times the cosine
and sine of `2 pi x1 / 2^32`, with `u = (x0 + 1/2) / 2^32`.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ._arrays import Array, Shape, namespace
from ._errors import SizeLimitError

if TYPE_CHECKING:
    from ._backends.base import Backend

ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
PARITY = 0x1BD11BDA
#: The kernels count blocks in one word.
MAX_NOISE_SIZE = 2**33 - 2**16


def check_noise_size(size: int) -> None:
    if size > MAX_NOISE_SIZE:
        raise SizeLimitError("a field would need over 2**33 normals: use a smaller grid")


def threefry(k0: Array, k1: Array, x0: Array, x1: Array) -> tuple[Array, Array]:
    """Salmon et al.'s (2011) block cipher, on uint32 arrays that broadcast."""
    keys = k0, k1, k0 ^ k1 ^ PARITY
    x0, x1 = x0 + k0, x1 + k1
    for group in range(1, 6):
        for r in ROTATIONS[:4] if group % 2 else ROTATIONS[4:]:
            x0 = x0 + x1
            x1 = ((x1 << r) | (x1 >> (32 - r))) ^ x0
        x0, x1 = x0 + keys[group % 3], x1 + (keys[(group + 1) % 3] + group)
    return x0, x1


def words(number: int) -> np.ndarray:
    return np.array(divmod(number, 2**32), np.uint32)


def turn_series(dtype: str) -> tuple[list[float], list[float]]:
    """cos(x) and sin(x) / x as polynomials in x², constant term first, to round-off for |x| <= pi / 4."""
    terms = range(5 if dtype == "float32" else 9)
    cos, sin = ([(-1) ** k / math.factorial(2 * k + odd) for k in terms] for odd in (0, 1))
    return cos, sin


def box_muller(x0: Array, x1: Array, dtype: str) -> tuple[Array, Array]:
    xp = namespace(x0)
    real = getattr(xp, dtype)
    energy = -xp.log((xp.astype(x0, real) + 0.5) * 2.0**-32)
    if dtype == "float32":  # u rounds too coarsely near 1, but 1 - u does not
        v = (xp.astype(~x0, real) + 0.5) * 2.0**-32
        energy = xp.where(v < 2.0**-8, v * (1 + v * (1 / 2 + v * (1 / 3))), energy)
    # Whole quarter turns come off exactly, in integers. Round-off then has no preferred direction: a bias,
    # however small, would add up over all frequencies at the first grid point.
    turned = x1 + 2**29
    angle = xp.astype(xp.astype(turned & (2**30 - 1), xp.int32) - 2**29, real) * (2 * math.pi / 2**32)
    square = angle * angle
    # Polynomials, because XLA's sine and cosine do not vectorise on a CPU.
    cos, sin = (functools.reduce(lambda p, c: p * square + c, series[::-1]) for series in turn_series(dtype))
    sin, odd = sin * angle, turned & 2**30 != 0
    radius = xp.sqrt(2 * energy) * (1 - xp.astype((turned >> 30) & 2, real))
    return radius * xp.where(odd, -sin, cos), radius * xp.where(odd, cos, sin)


@dataclass(frozen=True)
class Stream:
    """The noise of `count` consecutive fields."""

    #: uint32: the seed's two words, then those of the first field's index. On the host unless traced.
    state: Array
    count: int

    def part(self, skip: Any, count: int) -> Stream:
        xp, state = namespace(self.state), self.state
        low = state[3:] + xp.asarray(skip, dtype=xp.uint32)
        return Stream(xp.concat([state[:2], state[2:3] + xp.astype(low < state[3:], xp.uint32), low]), count)

    def pairs(self, backend: Backend, offset: int, shape: Shape, dtype: str) -> tuple[Array, Array]:
        """The even and the odd normals from an even `offset` on, each with shape `(count, *shape)`."""
        xp, state = backend.xp, backend.asarray(self.state)
        low = state[3:] + backend.arange(0, self.count, "uint32")
        k0, k1 = threefry(state[:1], state[1:2], state[2:3] + xp.astype(low < state[3:], xp.uint32), low)
        k0, k1 = (xp.reshape(k, (self.count, *[1] * len(shape))) for k in (k0, k1))
        blocks = xp.reshape(backend.arange(offset // 2, offset // 2 + math.prod(shape), "uint32"), shape)
        return box_muller(*threefry(k0, k1, xp.zeros_like(k0), blocks), dtype)

    def normals(self, backend: Backend, offset: int, size: int, dtype: str) -> Array:
        check_noise_size(offset + size)
        odd = offset % 2
        return backend.normals(self, offset // 2, (odd + size + 1) // 2, dtype)[:, odd : odd + size]


@dataclass(frozen=True)
class Given:
    """Noise that the caller supplies, with the interface of a `Stream`."""

    xi: Array

    @property
    def count(self) -> int:
        return int(self.xi.shape[0])

    def part(self, skip: int, count: int) -> Given:
        return Given(self.xi[skip : skip + count, :])

    def pairs(self, backend: Backend, offset: int, shape: Shape, dtype: str) -> tuple[Array, Array]:
        both = backend.xp.reshape(self.xi[:, offset : offset + 2 * math.prod(shape)], (self.count, *shape, 2))
        return both[..., 0], both[..., 1]

    def normals(self, backend: Backend, offset: int, size: int, dtype: str) -> Array:
        return self.xi[:, offset : offset + size]


Source = Stream | Given

"""The eigenvalues of a block circulant matrix: the DFT of its first row (Wood and Chan, 3.12)."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._models.terms import Lags
from .._operators.torus import half, multiplicity
from .._support.arrays import (
    Array,
    LibraryArray,
    Shape,
    along,
    clip,
    cut,
    is_traced,
    like,
    mesh,
    mirror,
    namespace,
    pad,
    to_numpy,
    total,
)
from .._support.arrays.host import HOST
from .._support.arrays.ops import ArrayOps
from .._support.arrays.rows import slabs

#: The coarser tori of `clipping_lower_bound` have up to 2 to this power points, and take about a millisecond.
_SUBLATTICE_BITS = 15
#: More periodic images than this are evaluated in batches.
_FEW_IMAGES = 125


@dataclass(frozen=True)
class LagFunction:
    """A covariance as a function of the lag in grid cells: what fills the first row."""

    function: Callable[[Lags], Array]
    #: If it is even in each coordinate, one orthant is enough.
    even: bool
    #: It is taken as 0 beyond these lags.
    support: Sequence[float]
    #: Whether the row sums all periodic images, rather than taking the nearest, where `support` is finite.
    periodic: bool = False
    #: If not 0, the values of so many covariances lie along a first axis, as do their eigenvalues.
    batch: int = 0


class Negatives(NamedTuple):
    """The fields of `Report` with these names."""

    min_eigenvalue: float
    negative_count: int = 0
    negative_sum: float = 0.0
    negative_sum_squares: float = 0.0


@dataclass(frozen=True)
class Spectrum:
    ops: ArrayOps
    #: Laid out like `Torus.amplitude`.
    values: LibraryArray
    torus: Shape
    folded: bool

    def sum(self, x: Array) -> Array:
        """The sum over the whole torus of `x`, which is laid out like `values`."""
        for axis in reversed(range(x.ndim)):
            if self.folded or axis == len(self.torus) - 1:
                x = x * multiplicity(self.ops, self.torus[axis], "float64")
            x = self.ops.xp.sum(x, axis=axis)
        return x

    def negative_sum(self) -> Array:
        return self.ops.xp.abs(self.sum(clip(self.values, None, 0.0)))

    def negative_count(self) -> Array:
        return self.sum(self.ops.xp.astype(self.values < 0, self.ops.xp.float64))

    def negatives(self) -> Negatives:
        least = float(self.ops.xp.min(self.values))
        if least >= 0:
            return Negatives(least)
        # The device sums the last axis, and the host the rest.
        weights = self.ops.asarray(multiplicity(HOST, self.torus[-1], "float64"))
        by_line = (to_numpy(self.ops.negative_moment(self.values, weights, power)) for power in range(3))
        count, absolute_sum, sum_of_squares = (float(replace(self, ops=HOST).sum(x)) for x in by_line)
        return Negatives(least, int(count), absolute_sum, sum_of_squares)

    def full(self) -> LibraryArray:
        """All eigenvalues, with the shape of the torus."""
        xp, x, last = self.ops.xp, self.values, len(self.torus) - 1
        if self.folded:
            for axis, size in enumerate(self.torus):
                x = mirror(x, axis, size)
            return x
        # The eigenvalue at -k is that at k.
        opposite = xp.flip(cut(x, last, 1, (self.torus[-1] + 1) // 2))
        for axis in range(last):
            opposite = xp.roll(opposite, 1, axis=axis)
        return xp.concat([x, opposite], axis=last)


def without_round_off_gradient(ops: ArrayOps, eigenvalues: Array, ndim: int) -> Array:
    """The same float64 values, of which those below the round-off of their transform are constants.

    A square root would magnify the derivative of that round-off without bound. The true derivative of such
    an amplitude is negligible. The last `ndim` axes are the frequencies.
    """
    if not is_traced(eigenvalues):
        return eigenvalues
    constants = ops.detached(eigenvalues)
    largest = ops.xp.max(constants, axis=tuple(range(-ndim, 0)), keepdims=True)
    return ops.xp.where(constants <= math.ulp(1.0) * largest, constants, eigenvalues)


def set_up_bytes(torus: Shape, even: bool) -> int:
    """The peak memory of `spectrum` and its use: five real arrays on one orthant, or three complex halves."""
    return 5 * 8 * math.prod(m // 2 + 1 for m in torus) if even else 3 * 16 * math.prod(half(torus))


def spectrum(
    ops: ArrayOps,
    row: LagFunction,
    torus: Shape,
    steps: Sequence[float] | None = None,
    left_to_host: int = 0,
    untransformed: int = 0,
) -> Spectrum:
    """The eigenvalues on a torus whose points are `steps` cells apart, in float64.

    A row with at most `left_to_host` values is evaluated in NumPy, and only transformed on the device.
    The first `untransformed` axes keep their lags. The values are then complex, unless the row is even.
    """
    xp, ndim, first = ops.xp, len(torus), int(row.batch > 0)
    sides = list(zip(torus, steps or [1.0] * ndim, row.support))
    is_few = math.prod(sum(_extent(row, *side)) + 1 for side in sides) <= left_to_host
    axes = [_axis(HOST if is_few else ops, row, *side) for side in sides]
    other_lags = [axis.lags for axis in axes[1:]]

    def transform(x: Array, k: int) -> Array:
        if k < untransformed:
            return x
        if row.even:
            return ops.transforms.cosine(x, torus[k], first + k)
        x = pad(x, first + k, torus[k], at=axes[k].top + 1)
        return (ops.transforms.rfft if k == ndim - 1 else ops.transforms.fft)(x, torus[k], first + k)

    def slab(first_lags: Array) -> Array:
        """Some of the row, transformed along all axes but the first."""
        x = sum_of_images(row.function, mesh([first_lags, *other_lags]), [axis.images for axis in axes])
        x = ops.asarray(x) if is_few else x
        for k in range(ndim - 1, 0, -1):
            x = transform(x, k)
        return x

    row_size = math.prod((lags.shape[0] for lags in other_lags), start=row.batch or 1)
    parts = [slab(axes[0].lags[run]) for run in slabs(axes[0].lags.shape[0], row_size, ops.slab)]
    x = parts[0] if len(parts) == 1 else xp.concat(parts, axis=first)
    del parts
    x = transform(x, 0)
    # The real part is the spectrum of the symmetrised row, which settles the two values at lag ±m/2.
    return Spectrum(ops, x if row.even or untransformed else xp.real(x), torus, row.even)


def sum_of_images(function: Callable[[Lags], Array], lags: Lags, offsets: list[list[float]]) -> Array:
    """The sum of `function` over the lags moved by one of each axis's offsets."""
    counts = [len(of_axis) for of_axis in offsets]
    images, at_once = math.prod(counts), HOST.slab // math.prod(np.broadcast_shapes(*(x.shape for x in lags)))
    if images <= _FEW_IMAGES or at_once < 2:
        moved = ([lag + offset for lag, offset in zip(lags, image)] for image in itertools.product(*offsets))
        return total(map(function, moved))

    def of_batch(first: int) -> Array:
        chosen = np.unravel_index(np.arange(first, min(first + at_once, images)), counts)
        moved = [
            lag[None, ...] + along(like(np.take(of_axis, index), lag), 0, lag.ndim + 1)
            for lag, of_axis, index in zip(lags, offsets, chosen)
        ]
        return namespace(lags[0]).sum(function(moved), axis=-1 - lags[0].ndim)

    return total(map(of_batch, range(0, images, at_once)))


class _TorusAxis(NamedTuple):
    #: Those within the support, in FFT order.
    lags: Array
    #: The index of the largest.
    top: int
    #: The offsets of the periodic images that reach them.
    images: list[float]


def _extent(row: LagFunction, size: int, step: float, support: float) -> tuple[int, int]:
    """How many positive and how many negative lags are evaluated."""
    top = int(min(size // 2, support / step))
    return top, 0 if row.even else min((size - 1) // 2, top)


def _axis(ops: ArrayOps, row: LagFunction, size: int, step: float, support: float) -> _TorusAxis:
    top, bottom = _extent(row, size, step, support)
    lags = step * ops.xp.concat([ops.arange(0, top + 1, "float64"), ops.arange(-bottom, 0, "float64")])
    if not row.periodic or support == math.inf:
        return _TorusAxis(lags, top, [0.0])
    left, right = int((support / step + top) / size), int((support / step + bottom) / size)
    return _TorusAxis(lags, top, [k * size * step for k in range(-left, right + 1)])


def clipping_lower_bound(row: LagFunction, torus: Shape) -> float:
    """A cheap lower bound on the variance that clipping negative eigenvalues would add.

    A coarser torus's eigenvalues are averages of the torus's, so its negative mass is no larger.
    """

    def divisor(size: int, most: int) -> int:
        return next(k for k in range(min(size, most), 0, -1) if size % k == 0)

    def clipped(samples: Shape) -> float:
        steps = [m / k for m, k in zip(torus, samples)]
        return float(spectrum(HOST, row, samples, steps).negative_sum()) / math.prod(samples)

    ndim = len(torus)
    lines = {
        tuple(divisor(m, 2**_SUBLATTICE_BITS) if k == axis else 1 for k, m in enumerate(torus))
        for axis in range(ndim)
    }
    coarse = tuple(divisor(m, int(2 ** (_SUBLATTICE_BITS / ndim))) for m in torus)
    return max(map(clipped, lines | {coarse}))

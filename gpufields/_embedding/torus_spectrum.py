"""The eigenvalues of a block circulant matrix: the DFT of its first row (Wood and Chan 1994, equation 3.12).

The matrix is the covariance of a periodic grid, the *torus*. Only the *half spectrum* of `rfftn` is stored.
If the covariance is *even* in each coordinate, so are the eigenvalues. They are then computed by cosine
transforms and stored *folded*, with only the frequencies `0 .. m // 2` of each axis of size `m`.
"""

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

#: The base-2 logarithm of the most points in a coarse torus of `clipping_lower_bound`, which takes about 1
#: ms.
_LOG2_COARSE_POINTS = 15
#: The most periodic images that are evaluated one at a time. More are evaluated in batches.
_MAX_UNBATCHED_IMAGES = 125


@dataclass(frozen=True)
class LagFunction:
    """A covariance as a function of the lag in grid cells, from which the first row is filled."""

    function: Callable[[Lags], Array]
    #: Whether the covariance is even in each coordinate, so that only non-negative lags are evaluated.
    even: bool
    #: The lag per axis beyond which the covariance is taken as 0. It may be infinite.
    support: Sequence[float]
    #: Whether the row sums all periodic images along the axes of finite `support`. If not, it takes the
    #: nearest.
    periodic: bool = False
    #: The number of covariances that `function` stacks along a leading axis, or 0 for one with no such axis.
    batch: int = 0


class Negatives(NamedTuple):
    """Statistics of the negative eigenvalues, which fill the fields of `Report` with the same names."""

    min_eigenvalue: float
    negative_count: int = 0
    negative_sum: float = 0.0
    negative_sum_squares: float = 0.0


@dataclass(frozen=True)
class Spectrum:
    """The eigenvalues of a torus, on the device of `ops`."""

    ops: ArrayOps
    #: The eigenvalues on the half spectrum, or on one orthant if `folded`.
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
        smallest = float(self.ops.xp.min(self.values))
        if smallest >= 0:
            return Negatives(smallest)
        # The device sums the last axis, and the host the rest.
        weights = self.ops.asarray(multiplicity(HOST, self.torus[-1], "float64"))
        by_line = (to_numpy(self.ops.negative_moment(self.values, weights, power)) for power in range(3))
        count, absolute_sum, sum_of_squares = (float(replace(self, ops=HOST).sum(x)) for x in by_line)
        return Negatives(smallest, int(count), absolute_sum, sum_of_squares)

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
    """The same float64 eigenvalues, with a zero gradient where they are below the FFT's round-off.

    A square root would magnify the derivative of that round-off without bound, while the true derivative of
    so small an amplitude is negligible. The last `ndim` axes are the frequencies.
    """
    if not is_traced(eigenvalues):
        return eigenvalues
    constants = ops.detached(eigenvalues)
    largest = ops.xp.max(constants, axis=tuple(range(-ndim, 0)), keepdims=True)
    return ops.xp.where(constants <= math.ulp(1.0) * largest, constants, eigenvalues)


def set_up_bytes(torus: Shape, even: bool) -> int:
    """The peak memory of set-up on a torus: five real orthants, or three complex half spectra."""
    return 5 * 8 * math.prod(m // 2 + 1 for m in torus) if even else 3 * 16 * math.prod(half(torus))


def spectrum(
    ops: ArrayOps,
    row: LagFunction,
    torus: Shape,
    steps: Sequence[float] | None = None,
    left_to_host: int = 0,
    untransformed: int = 0,
) -> Spectrum:
    """The eigenvalues of `row` in float64, on a torus whose points are `steps` cells apart (by default 1).

    A row with at most `left_to_host` values is evaluated in NumPy, and only transformed on the device. The
    first `untransformed` axes are not transformed, so they still index lags. The values are then complex,
    unless the row is even.
    """
    xp, ndim, first = ops.xp, len(torus), int(row.batch > 0)
    sides = [_Side(row, *side) for side in zip(torus, steps or [1.0] * ndim, row.support)]
    is_few = math.prod(side.top + side.bottom + 1 for side in sides) <= left_to_host
    lags, *other_lags = (side.lags(HOST if is_few else ops) for side in sides)

    def transform(x: Array, k: int) -> Array:
        if k < untransformed:
            return x
        if row.even:
            return ops.transforms.cosine(x, torus[k], first + k)
        x = pad(x, first + k, torus[k], at=sides[k].top + 1)
        return (ops.transforms.rfft if k == ndim - 1 else ops.transforms.fft)(x, torus[k], first + k)

    def slab(first_lags: Array) -> Array:
        """The row at `first_lags` along axis 0, transformed along all other axes."""
        x = sum_of_images(row.function, mesh([first_lags, *other_lags]), [side.images for side in sides])
        x = ops.asarray(x) if is_few else x
        for k in range(ndim - 1, 0, -1):
            x = transform(x, k)
        return x

    row_size = math.prod((each.shape[0] for each in other_lags), start=row.batch or 1)
    parts = [slab(lags[run]) for run in slabs(lags.shape[0], row_size, ops.slab)]
    x = parts[0] if len(parts) == 1 else xp.concat(parts, axis=first)
    del parts
    x = transform(x, 0)
    # The real part is the spectrum of the symmetrised row, which averages the two values at lag ±m/2.
    return Spectrum(ops, x if row.even or untransformed else xp.real(x), torus, row.even)


def sum_of_images(function: Callable[[Lags], Array], lags: Lags, offsets: list[list[float]]) -> Array:
    """The sum of `function(lags + shift)` over the Cartesian product of the per-axis `offsets`."""
    counts = [len(axis_offsets) for axis_offsets in offsets]
    images, at_once = math.prod(counts), HOST.slab // math.prod(np.broadcast_shapes(*(x.shape for x in lags)))
    if images <= _MAX_UNBATCHED_IMAGES or at_once < 2:
        moved = ([lag + offset for lag, offset in zip(lags, image)] for image in itertools.product(*offsets))
        return total(map(function, moved))

    def batch_sum(first: int) -> Array:
        chosen = np.unravel_index(np.arange(first, min(first + at_once, images)), counts)
        moved = [
            lag[None, ...] + along(like(np.take(axis_offsets, index), lag), 0, lag.ndim + 1)
            for lag, axis_offsets, index in zip(lags, offsets, chosen)
        ]
        return namespace(lags[0]).sum(function(moved), axis=-1 - lags[0].ndim)

    return total(map(batch_sum, range(0, images, at_once)))


class _Side:
    """The lags at which the first row is evaluated along one axis, of `size` points `step` cells apart."""

    def __init__(self, row: LagFunction, size: int, step: float, support: float) -> None:
        self.step = step
        #: The numbers of positive and of negative lags within the support.
        self.top = int(min(size // 2, support / step))
        self.bottom = 0 if row.even else min((size - 1) // 2, self.top)
        reach = support / step if row.periodic and support < math.inf else 0
        left, right = int((reach + self.top) / size), int((reach + self.bottom) / size)
        #: The offsets of the periodic images that reach those lags.
        self.images = [k * size * step for k in range(-left, right + 1)]

    def lags(self, ops: ArrayOps) -> Array:
        """The lags in cells, in FFT order."""
        ranges = ops.arange(0, self.top + 1, "float64"), ops.arange(-self.bottom, 0, "float64")
        return self.step * ops.xp.concat(ranges)


def clipping_lower_bound(row: LagFunction, torus: Shape) -> float:
    """A cheap lower bound on the variance that setting the negative eigenvalues to 0 would add.

    The bound is that variance on subsampled tori: a line along each axis, and one coarse grid. Their
    normalised eigenvalues are sums of the full torus's, in which negative ones can only cancel.
    """

    def divisor(size: int, limit: int) -> int:
        return next(k for k in range(min(size, limit), 0, -1) if size % k == 0)

    def clipped(samples: Shape) -> float:
        steps = [m / k for m, k in zip(torus, samples)]
        return float(spectrum(HOST, row, samples, steps).negative_sum()) / math.prod(samples)

    ndim = len(torus)
    lines = {
        tuple(divisor(m, 2**_LOG2_COARSE_POINTS) if k == axis else 1 for k, m in enumerate(torus))
        for axis in range(ndim)
    }
    coarse = tuple(divisor(m, int(2 ** (_LOG2_COARSE_POINTS / ndim))) for m in torus)
    return max(map(clipped, lines | {coarse}))

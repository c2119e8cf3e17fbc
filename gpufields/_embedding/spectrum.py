"""The eigenvalues of a block circulant matrix: the DFT of its first row (Wood and Chan, 3.12)."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from .._arrays import Array, Shape, clip, cut, mesh, mirror, pad
from .._backends.base import Backend
from .._backends.host import Host
from .._components.torus import half, multiplicity
from .._models.base import Lags


@dataclass(frozen=True)
class Kernel:
    """A covariance as a function of the lag in grid cells."""

    function: Callable[[Lags], Array]
    #: If it is even in each coordinate, one orthant is enough.
    even: bool
    #: It is taken as 0 beyond these lags.
    support: Sequence[float]
    #: Whether the row sums all periodic images, rather than taking the nearest.
    periodic: bool = False


@dataclass(frozen=True)
class Spectrum:
    backend: Backend
    #: Laid out like `Torus.amplitude`.
    values: Array
    torus: Shape
    folded: bool

    def total(self, x: Array) -> Array:
        """The sum over the whole torus of `x`, which is laid out like `values`."""
        for axis in reversed(range(x.ndim)):
            if self.folded or axis == len(self.torus) - 1:
                x = x * multiplicity(self.backend, self.torus[axis], "float64")
            x = self.backend.xp.sum(x, axis=axis)
        return x

    def negative_sum(self) -> Array:
        return self.backend.xp.abs(self.total(clip(self.values, None, 0.0)))

    def summary(self) -> dict[str, Any]:
        """The report's fields on negative eigenvalues."""
        xp, least = self.backend.xp, float(self.backend.xp.min(self.values))
        if least >= 0:
            return {"min_eigenvalue": least, "negative_sum": 0.0}
        return {
            "min_eigenvalue": least,
            "negative_count": int(self.total(xp.astype(self.values < 0, xp.float64))),
            "negative_sum": float(self.negative_sum()),
            "negative_sum_squares": float(self.total(clip(self.values, None, 0.0) ** 2)),
        }

    def full(self) -> Array:
        """All eigenvalues, with the shape of the torus."""
        xp, x, last = self.backend.xp, self.values, len(self.torus) - 1
        if self.folded:
            for axis, size in enumerate(self.torus):
                x = mirror(x, axis, size)
            return x
        opposite = xp.flip(cut(x, last, 1, (self.torus[-1] + 1) // 2))
        for axis in range(last):
            opposite = xp.roll(opposite, 1, axis=axis)
        return xp.concat([x, opposite], axis=last)


def set_up_bytes(torus: Shape, even: bool) -> int:
    return 40 * math.prod(m // 2 + 1 for m in torus) if even else 48 * math.prod(half(torus))


def spectrum(
    backend: Backend, kernel: Kernel, torus: Shape, steps: Sequence[float] | None = None
) -> Spectrum:
    """The eigenvalues on a torus whose points are `steps` cells apart, in float64."""
    xp, ndim = backend.xp, len(torus)
    steps = steps or [1.0] * ndim
    lags, tops, shifts = zip(*(_lags(backend, kernel, *axis) for axis in zip(torus, steps, kernel.support)))

    def transform(x: Array, axis: int) -> Array:
        if kernel.even:
            return backend.cosine(x, torus[axis], axis)
        x = pad(x, axis, torus[axis], at=tops[axis] + 1)
        return (backend.rfft if axis == ndim - 1 else backend.fft)(x, torus[axis], axis)

    def slab(first: Array) -> Array:
        cells = mesh([first, *lags[1:]])
        images = (
            kernel.function([c + s for c, s in zip(cells, shift)]) for shift in itertools.product(*shifts)
        )
        x = sum(images, next(images))
        for axis in range(ndim - 1, 0, -1):
            x = transform(x, axis)
        return x

    length = lags[0].shape[0]
    rows = max(1, backend.slab // math.prod(lag.shape[0] for lag in lags[1:]))
    x = transform(xp.concat([slab(lags[0][i : min(i + rows, length)]) for i in range(0, length, rows)]), 0)
    # The real part is the spectrum of the symmetrised row, which settles the two values at lag ±m/2.
    return Spectrum(backend, x if kernel.even else xp.real(x), torus, kernel.even)


def _lags(
    backend: Backend, kernel: Kernel, size: int, step: float, support: float
) -> tuple[Array, int, list[float]]:
    """The lags within the support in FFT order, the index of the largest, and the images' offsets."""
    top = int(min(size // 2, support / step))
    bottom = 0 if kernel.even else min((size - 1) // 2, top)
    lags = backend.xp.concat([backend.arange(0, top + 1, "float64"), backend.arange(-bottom, 0, "float64")])
    if not kernel.periodic:
        return lags * step, top, [0.0]
    left, right = int((support / step + top) / size), int((support / step + bottom) / size)
    return lags * step, top, [k * size * step for k in range(-left, right + 1)]


def least_clipping(kernel: Kernel, torus: Shape) -> float:
    """A cheap lower bound on the variance that clipping negative eigenvalues would add.

    A sublattice's eigenvalues are averages of the torus's, so its negative mass is no larger.
    """

    def divisor(size: int, most: int) -> int:
        return next(k for k in range(min(size, most), 0, -1) if size % k == 0)

    ndim = len(torus)
    lattices = [
        tuple(divisor(m, 2**15) if k == axis else 1 for k, m in enumerate(torus)) for axis in range(ndim)
    ]
    lattices.append(tuple(divisor(m, int(2 ** (15 / ndim))) for m in torus))
    spectra = (spectrum(Host(), kernel, sub, [m / k for m, k in zip(torus, sub)]) for sub in set(lattices))
    return max(float(s.negative_sum()) / math.prod(s.torus) for s in spectra)

"""A short kernel whose convolution with itself is a given covariance on the lattice."""

import bisect
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import erfc

from ..._embedding import sizes
from ..._embedding.plan import Rejected
from ..._embedding.torus_spectrum import LagFunction, Spectrum, spectrum
from ..._models.terms import Lags
from ..._support.arrays import Shape, along, cut, mesh
from ..._support.arrays.host import HOST

#: The points of a halo's box, by the number of axes.
_MAX_POINTS = {1: 2**21 + 1, 2: 2049**2, 3: 201**3}
#: Along each axis, halos are first tried up to `_FIRST_WIDTHS` of the covariance's widths, or `_FIRST_CELLS`.
_FIRST_WIDTHS, _FIRST_CELLS = 10, 64
#: Each halo that is tried is about this many times the last.
_GROWTH = 1.06
_THINNINGS = (1, 2, 3, 4)
#: A kernel is cut off sharply, or fades over this share of its halo. Fading keeps what it misses at high
#: frequencies, which may be only round-off, from reaching the low ones.
_FADES = (0, 1 / 24)


@dataclass(frozen=True, eq=False)
class ConvolutionKernel:
    #: Its values at the lags from `-halo` to `halo`; or from 0, if it is even in each coordinate.
    values: np.ndarray
    halo: Shape
    even: bool
    #: A bound on the error of its convolution with itself, as the field sees it.
    error: float = math.nan

    def transform(self, torus: Shape) -> Spectrum:
        def at_lags(lags: Lags) -> np.ndarray:
            return self.values[
                tuple(lag.astype(int) + (0 if self.even else h) for lag, h in zip(lags, self.halo))
            ]

        return spectrum(HOST, LagFunction(at_lags, self.even, self.halo), torus)


def check_halo(halo: np.ndarray) -> None:
    if np.prod(2 * halo + 1) > _MAX_POINTS[len(halo)]:
        side = round(_MAX_POINTS[len(halo)] ** (1 / len(halo))) // 2
        raise Rejected(
            f"it needs a halo of more than {side} cells an axis, or as many points in other proportions"
        )


@dataclass(frozen=True)
class Target:
    """The covariance of a level."""

    row: LagFunction
    #: The variance of the white noise that is added to it.
    white: float
    #: Its scale in cells along each axis.
    widths: np.ndarray
    #: For each axis: the variance of the Gaussian blur through which the field sees it, or 0.
    blurs: np.ndarray

    def on_torus(self, halo: np.ndarray) -> Spectrum:
        """Where neither the covariance nor a kernel's square wraps, so that their difference is the error."""
        torus = tuple(sizes.at_least(2 * max(2 * h, s, 7) + 2) for h, s in zip(halo, self.row.support))
        own = spectrum(HOST, self.row, torus)
        return replace(own, values=own.values + self.white)

    def error(self, exact: Spectrum, roots: np.ndarray) -> float:
        """The sum over the frequencies bounds the error at any lag."""
        residual = abs(roots.real**2 - exact.values)
        for axis, (size, blur) in enumerate(zip(exact.torus, self.blurs)):
            if blur:
                w = abs(2 * np.pi * np.fft.fftfreq(size)[: residual.shape[axis]])
                passed = np.exp(-blur * w**2 / 4) + np.exp(-blur * (2 * np.pi - w) ** 2 / 4)
                residual *= along(passed**2, axis, residual.ndim)
        return float(exact.sum(residual)) / math.prod(exact.torus)


def shortest_root(target: Target, allowed: float) -> ConvolutionKernel:
    """The convolution square root, cut off as soon as its error is `allowed`."""
    ndim, ifft, irfft = len(target.widths), HOST.transforms.ifft, HOST.transforms.irfft
    halo, fades = np.transpose([_shortest_along(target, axis, allowed / ndim) for axis in range(ndim)])
    while True:
        check_halo(halo)
        exact = target.on_torus(halo)
        values = np.sqrt(np.maximum(exact.values, 0))
        for axis, size in enumerate(exact.torus):  # to one orthant of the lags, or to all in FFT order
            if exact.folded:
                values = HOST.transforms.cosine(values, size, axis) / size
            else:
                values = (ifft(values, axis) if axis < ndim - 1 else irfft(values, size, axis)) / size
        lags = [np.arange(0 if exact.folded else -h, h + 1) for h in halo.astype(int)]
        values = math.prod(map(_window, mesh(lags), halo, fades), start=values[np.ix_(*lags)])
        kernel = ConvolutionKernel(values, tuple(halo.astype(int).tolist()), exact.folded)
        error = target.error(exact, kernel.transform(exact.torus).values)
        if error <= allowed:
            return replace(kernel, error=error)
        halo = np.ceil(halo * _GROWTH**2)


def _shortest_along(target: Target, axis: int, allowed: float) -> tuple[int, float]:
    """The halo and the fade of a kernel that is cut off along that axis alone."""
    along_axis = np.arange(len(target.widths)) == axis
    longest = max(math.ceil(_FIRST_WIDTHS * target.widths[axis]), _FIRST_CELLS)
    while True:
        shrinkings = _GROWTH ** np.arange(math.log(longest, _GROWTH) + 1)
        halos = np.unique(np.ceil(longest / shrinkings)).astype(int).tolist()
        exact = _thinned(target.on_torus(longest * along_axis), axis)
        first, fade = _first_within(target, axis, exact, halos, allowed)
        if first < len(halos):
            return halos[first], fade
        # The other axes will need at least about half as many of their own widths.
        check_halo(longest * np.where(along_axis, 1, target.widths / target.widths[axis] / 2))
        longest *= 2


def _first_within(
    target: Target, axis: int, exact: Spectrum, halos: list[int], allowed: float
) -> tuple[int, float]:
    """The index of the first of the halos along the axis whose error is `allowed`, and its fade."""
    size, is_half = exact.torus[axis], axis == len(exact.torus) - 1
    roots = np.sqrt(np.maximum(exact.values, 0))
    if is_half and not exact.folded:  # this axis needs all its frequencies
        roots = replace(exact, values=roots).full()
    at_lags = HOST.transforms.cosine(roots, size, axis) if exact.folded else HOST.transforms.ifft(roots, axis)
    lags = along(np.fft.fftfreq(size, 1 / size)[: at_lags.shape[axis]], axis, at_lags.ndim)
    transform = HOST.transforms.cosine if exact.folded else HOST.transforms.fft

    def is_within(fade: float, halo: int) -> bool:
        roots = transform(at_lags * (_window(lags, halo, fade) / size), size, axis)
        return target.error(exact, cut(roots, axis, 0, exact.values.shape[axis])) <= allowed

    return min((bisect.bisect(halos, False, key=partial(is_within, fade)), fade) for fade in _FADES)


def _thinned(exact: Spectrum, kept: int) -> Spectrum:
    """With fewer frequencies along the other axes, which is enough to choose a halo."""
    steps = [
        1 if axis == kept else max(step for step in _THINNINGS if size % step == 0 and size >= 8 * step)
        for axis, size in enumerate(exact.torus)
    ]
    values = np.ascontiguousarray(exact.values[tuple(slice(None, None, step) for step in steps)])
    return replace(exact, values=values, torus=tuple(size // step for size, step in zip(exact.torus, steps)))


def _window(lags: np.ndarray, halo: float, fade: float) -> np.ndarray:
    faded = erfc((abs(lags) - halo) / (fade * halo) + 4) / 2 if fade else 1.0
    return np.where(abs(lags) <= halo + 0.5, faded, 0.0)

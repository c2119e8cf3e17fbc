"""A short convolution kernel `g` with `g * g ≈ C`, so that `g * (white noise)` has the covariance `C`.

The kernel is the inverse Fourier transform of the square root of the spectrum of `C`, truncated to the
smallest *halo* (half-width in cells, per axis) that meets an error bound. Each level of an unbounded field
has one such kernel.
"""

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

#: The most points in a kernel, by the number of dimensions.
_MAX_KERNEL_POINTS = {1: 2**21 + 1, 2: 2049**2, 3: 201**3}
#: The search along an axis starts with halos of up to this many widths of the covariance.
_FIRST_HALO_IN_WIDTHS = 10
#: A lower limit on the longest halo with which that search starts.
_MIN_FIRST_HALO_CELLS = 64
#: The approximate ratio between successive halos that are tried.
_HALO_GROWTH = 1.06
#: The strides by which the other axes' frequencies may be subsampled, during the search along one axis.
_STRIDES = (1, 2, 3, 4)
#: The tapers that are tried, as the scale of an erfc window over the halo; 0 is a sharp cut. A taper keeps
#: errors at high frequencies, which may be only round-off, from leaking into the low ones.
_TAPERS = (0, 1 / 24)


@dataclass(frozen=True, eq=False)
class ConvolutionKernel:
    #: The kernel at the lags from `-halo` to `halo`; or from 0 to `halo` if it is `even` in each coordinate.
    values: np.ndarray
    halo: Shape
    even: bool
    #: A bound on the error that the kernel causes in the covariance of the final field.
    error: float = math.nan

    def transform(self, torus: Shape) -> Spectrum:
        """The kernel's discrete Fourier transform on that torus."""

        def at_lags(lags: Lags) -> np.ndarray:
            return self.values[
                tuple(lag.astype(int) + (0 if self.even else h) for lag, h in zip(lags, self.halo))
            ]

        return spectrum(HOST, LagFunction(at_lags, self.even, self.halo), torus)


def check_halo(halo: np.ndarray) -> None:
    """Raise `Rejected` if a kernel with that halo would have too many points."""
    if np.prod(2 * halo + 1) > _MAX_KERNEL_POINTS[len(halo)]:
        side = round(_MAX_KERNEL_POINTS[len(halo)] ** (1 / len(halo))) // 2
        raise Rejected(f"it needs a halo of more than {side} cells per axis, or a box of the same volume")


@dataclass(frozen=True)
class Target:
    """The covariance that a kernel must reproduce."""

    covariance: LagFunction
    #: The variance of white noise that is added to `covariance`.
    white: float
    #: The covariance's scale in cells, per axis.
    widths: np.ndarray
    #: Per axis, the variance `v` of the Gaussian blur that is applied to this level's field, or 0. The blur
    #: multiplies the wave of frequency `w` by `exp(-v w² / 4)`, and so damps errors at high frequencies.
    blurs: np.ndarray

    def on_torus(self, halo: np.ndarray) -> Spectrum:
        """The exact spectrum, on a torus so large that neither `C` nor `g * g` wraps around it."""
        torus = tuple(sizes.at_least(2 * max(2 * h, s, 7) + 2) for h, s in zip(halo, self.covariance.support))
        exact = spectrum(HOST, self.covariance, torus)
        return replace(exact, values=exact.values + self.white)

    def error(self, exact: Spectrum, roots: np.ndarray) -> float:
        """A bound on the error at any lag, for the kernel whose Fourier transform is `roots`.

        The bound is the mean over the frequencies of `|roots² - exact|`, damped by the blur and its first
        alias.
        """
        residual = abs(roots.real**2 - exact.values)
        for axis, (size, blur) in enumerate(zip(exact.torus, self.blurs)):
            if blur:
                w = abs(2 * np.pi * np.fft.fftfreq(size)[: residual.shape[axis]])
                passed = np.exp(-blur * w**2 / 4) + np.exp(-blur * (2 * np.pi - w) ** 2 / 4)
                residual *= along(passed**2, axis, residual.ndim)
        return float(exact.sum(residual)) / math.prod(exact.torus)


def shortest_root(target: Target, allowed: float) -> ConvolutionKernel:
    """The kernel with about the smallest halo whose error is at most `allowed`.

    The halo is first chosen for each axis alone, and then enlarged until the whole kernel meets the bound.
    """
    ndim, ifft, irfft = len(target.widths), HOST.transforms.ifft, HOST.transforms.irfft
    halo, tapers = np.transpose([_shortest_along(target, axis, allowed / ndim) for axis in range(ndim)])
    while True:
        check_halo(halo)
        exact = target.on_torus(halo)
        values = np.sqrt(np.maximum(exact.values, 0))
        for axis, size in enumerate(exact.torus):  # transform to lags: one orthant, or all in FFT order
            if exact.folded:
                values = HOST.transforms.cosine(values, size, axis) / size
            else:
                values = (ifft(values, axis) if axis < ndim - 1 else irfft(values, size, axis)) / size
        lags = [np.arange(0 if exact.folded else -h, h + 1) for h in halo.astype(int)]
        values = math.prod(map(_window, mesh(lags), halo, tapers), start=values[np.ix_(*lags)])
        kernel = ConvolutionKernel(values, tuple(halo.astype(int).tolist()), exact.folded)
        error = target.error(exact, kernel.transform(exact.torus).values)
        if error <= allowed:
            return replace(kernel, error=error)
        halo = np.ceil(halo * _HALO_GROWTH**2)


def _shortest_along(target: Target, axis: int, allowed: float) -> tuple[int, float]:
    """The smallest halo, with its taper, for a kernel that is truncated along that axis alone."""
    along_axis = np.arange(len(target.widths)) == axis
    longest = max(math.ceil(_FIRST_HALO_IN_WIDTHS * target.widths[axis]), _MIN_FIRST_HALO_CELLS)
    while True:
        shrinkings = _HALO_GROWTH ** np.arange(math.log(longest, _HALO_GROWTH) + 1)
        halos = np.unique(np.ceil(longest / shrinkings)).astype(int).tolist()
        exact = _thinned(target.on_torus(longest * along_axis), axis)
        first, taper = _first_within(target, axis, exact, halos, allowed)
        if first < len(halos):
            return halos[first], taper
        # Give up if the kernel is too large even with half as many widths along the other axes.
        check_halo(longest * np.where(along_axis, 1, target.widths / target.widths[axis] / 2))
        longest *= 2


def _first_within(
    target: Target, axis: int, exact: Spectrum, halos: list[int], allowed: float
) -> tuple[int, float]:
    """The index of the first of the `halos` whose error is at most `allowed`, and its taper.

    The index is `len(halos)` if there is none.
    """
    size, is_half = exact.torus[axis], axis == len(exact.torus) - 1
    roots = np.sqrt(np.maximum(exact.values, 0))
    if is_half and not exact.folded:  # this axis needs all its frequencies
        roots = replace(exact, values=roots).full()
    at_lags = HOST.transforms.cosine(roots, size, axis) if exact.folded else HOST.transforms.ifft(roots, axis)
    lags = along(np.fft.fftfreq(size, 1 / size)[: at_lags.shape[axis]], axis, at_lags.ndim)
    transform = HOST.transforms.cosine if exact.folded else HOST.transforms.fft

    def is_within(taper: float, halo: int) -> bool:
        roots = transform(at_lags * (_window(lags, halo, taper) / size), size, axis)
        return target.error(exact, cut(roots, axis, 0, exact.values.shape[axis])) <= allowed

    return min((bisect.bisect(halos, False, key=partial(is_within, taper)), taper) for taper in _TAPERS)


def _thinned(exact: Spectrum, kept: int) -> Spectrum:
    """Subsample the spectrum along all axes but `kept`, which is accurate enough to choose a halo."""
    steps = [
        1 if axis == kept else max(step for step in _STRIDES if size % step == 0 and size >= 8 * step)
        for axis, size in enumerate(exact.torus)
    ]
    values = np.ascontiguousarray(exact.values[tuple(slice(None, None, step) for step in steps)])
    return replace(exact, values=values, torus=tuple(size // step for size, step in zip(exact.torus, steps)))


def _window(lags: np.ndarray, halo: float, taper: float) -> np.ndarray:
    """The truncation window: 0 beyond the halo, and within it 1, or an erfc step if `taper` is positive."""
    tapered = erfc((abs(lags) - halo) / (taper * halo) + 4) / 2 if taper else 1.0
    return np.where(abs(lags) <= halo + 0.5, tapered, 0.0)

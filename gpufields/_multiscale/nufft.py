"""The set-up of a non-uniform FFT (type 1), which sums plane waves of arbitrary frequencies on a grid.

Each wave is spread onto `TAPS` neighbouring frequencies per axis, of a regular *lattice* `2 π k / P`. The
lattice's Fourier series is summed on the grid, and divided by the kernel's transform. The Kaiser-Bessel
kernel is `φ(t) = I0(β sqrt(1 - (2 t / TAPS)²))`, with `t` in lattice steps. For `|x| <= P / 6`, to round-off,

    exp(2 π i t x / P) = sum(φ(t - k) exp(2 π i k x / P) for k) / Φ(x / P),

where `Φ(s) = TAPS sinh(r) / r` with `r² = β² - (π TAPS s)²` is the Fourier transform of the kernel.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import i0e

from .._embedding import costs, sizes
from .._operators.axes import AxisMap, Hartley, Panels
from .._operators.matrix import Interpolation
from .._operators.plane_waves import PlaneWaves
from .._support.arrays import Shape, mesh
from .._support.arrays.stencils import TAPS

#: The period `P` divided by the length of the axis. Dividing by Φ magnifies float32's round-off 2.3 times per
#: axis; with an oversampling of 2 it would be 8 times.
_OVERSAMPLING = 3
#: The largest β at which the kernel's aliases stay off the grid.
_BETA = math.pi * TAPS * (1 - 1 / (2 * _OVERSAMPLING))
#: A series is summed by FFT, not by a matrix, if its points and its frequencies both exceed this number.
_MAX_MATRIX_SIDE = 2000
#: A series is also summed by FFT if its matrix would have more entries than this.
_MAX_MATRIX_ENTRIES = 2**23
#: The cost of spreading a wave onto one line of `TAPS` lattice points, in reads or writes of a value.
_LINE_PASSES = 12
#: The cost per lattice point and axis, in reads or writes of a value.
_LATTICE_PASSES = 25


class SeriesAxis(NamedTuple):
    """One axis of `size` points, whose lattice has the frequencies `2 π k / period` for `|k| <= top`."""

    size: int
    period: int
    top: int

    @property
    def frequencies(self) -> int:
        """The number of lattice frequencies."""
        return 2 * self.top + 1

    @property
    def by_fft(self) -> bool:
        sides = self.size, self.frequencies
        is_large = min(sides) > _MAX_MATRIX_SIDE or math.prod(sides) > _MAX_MATRIX_ENTRIES
        return is_large and self.frequencies < self.period


def series_axes(shape: Shape, top_frequencies: np.ndarray) -> list[SeriesAxis]:
    """The lattice for waves up to `top_frequencies`, which are per axis and in radians per cell."""
    periods = [sizes.at_least(max(_OVERSAMPLING * n, TAPS)) for n in shape]
    cycles = np.minimum(top_frequencies / (2 * np.pi), 1 / 2) * periods
    return [SeriesAxis(n, m, int(k) + TAPS // 2 + 1) for n, m, k in zip(shape, periods, cycles)]


def cost(axes: list[SeriesAxis], waves: int) -> float:
    """The estimated nanoseconds per field, for that many waves."""
    size = float(math.prod(axis.frequencies for axis in axes))
    passes = 2 * waves * TAPS ** (len(axes) - 1) * _LINE_PASSES + size * len(axes) * _LATTICE_PASSES
    total = passes * costs.PASS_NS + waves * len(axes) * TAPS * costs.UNFUSED_FACTOR * costs.SINE_SET_UP_NS
    for axis in sorted(axes, key=lambda axis: axis.size / axis.frequencies):
        size *= axis.size / axis.frequencies
        per_output = (
            _OVERSAMPLING * costs.FFT_POINT_NS if axis.by_fft else axis.frequencies * costs.MULTIPLY_ADD_NS
        )
        total += costs.UNFUSED_FACTOR * size * (per_output + 2 * costs.PASS_NS)
    return total


def plane_waves(axes: list[SeriesAxis], frequencies: np.ndarray, amplitudes: np.ndarray) -> PlaneWaves:
    """The operator that sums waves with independent normal coefficients, of standard deviations `amplitudes`.

    `frequencies` has shape `(waves, ndim)`, in radians per cell.
    """
    shape, lattice = tuple(axis.size for axis in axes), tuple(axis.frequencies for axis in axes)
    first, weights, maps, gains = zip(*map(_along_axis, axes, frequencies.T))
    flat_first = np.asarray(np.ravel_multi_index(first, lattice))
    interpolation = Interpolation(
        (len(amplitudes),), math.prod(lattice), flat_first, np.stack(weights), lattice
    )
    # The series measures x from the grid's middle point, which shifts the phase of each wave.
    phases = frequencies @ (np.array(shape) // 2)
    cos, sin = np.cos(phases), np.sin(phases)
    mixing = amplitudes / 2 * np.array([[cos - sin, cos + sin], [sin + cos, sin - cos]])
    return PlaneWaves(shape, mixing, interpolation, maps, tuple(mesh(gains)))


def kernel(t: np.ndarray, beta: float) -> np.ndarray:
    """`φ(t) / exp(β)`, with its exponent written without cancellation."""
    squares = (2 * t / TAPS) ** 2
    roots = np.sqrt(1 - squares)
    return np.asarray(i0e(beta * roots) * np.exp(-beta * squares / (1 + roots)))


def kernel_gains(x: np.ndarray, period: int, beta: float) -> np.ndarray:
    """`exp(β) / Φ(x / period)`, which undoes a convolution with `kernel`."""
    squares = (np.pi * TAPS * x / period) ** 2
    r = np.sqrt(beta**2 - squares)
    return np.asarray(2 * r / TAPS * np.exp(squares / (r + beta)))


def _along_axis(axis: SeriesAxis, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, AxisMap, np.ndarray]:
    """The set-up along one axis, for waves with frequencies `w`.

    Returns each wave's first lattice index, its `TAPS` weights φ, the map that sums the series on the grid,
    and 1 / Φ at the grid points.
    """
    cycles = w / (2 * np.pi)
    t = (cycles - np.round(cycles)) * axis.period  # on a grid, a frequency is the same as its aliases
    k = np.floor(t).astype(int)[:, None] + np.arange(1 - TAPS // 2, 1 + TAPS // 2)
    x = np.arange(axis.size) - axis.size // 2
    weights, gains = kernel(t[:, None] - k, _BETA), kernel_gains(x, axis.period, _BETA)
    if axis.by_fft:  # the grid lies in the middle of the period, and half a period negates the odd terms
        to_grid = Hartley(axis.top, axis.period, axis.size, first=axis.period // 2 + int(x[0]))
        return k[:, 0] + axis.top, np.where(k % 2, -weights, weights), to_grid, gains
    phases = 2 * np.pi / axis.period * np.arange(axis.period)
    matrix = (np.cos(phases) + np.sin(phases))[np.outer(x, np.arange(-axis.top, axis.top + 1)) % axis.period]
    return k[:, 0] + axis.top, weights, Panels.single(matrix), gains

"""The power spectrum of a sum of Gaussian covariances, for a batch of fields along axis 0.

If a Gaussian's principal axes are the grid's, its spectrum is a product over the axes. Each axis then has a
*table* of 1-D spectra, of shape `(frequencies, Gaussians)`, and the sum over the Gaussians is a matrix
product of positive numbers. That needs no FFT and no subtraction, so it is accurate even in float32.

Widths are standard deviations in cells, and frequencies are in radians per cell.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..._embedding.nodes import Nodes
from ..._models.terms import Lags
from ..._operators.axes import Panels
from ..._support.arrays import Array, LibraryArray, Shape, along, clip, elementwise, namespace, total
from ..._support.arrays.ops import ArrayOps

#: The spectrum of a sampled Gaussian is summed over lags below this width, and over aliases above it.
_NARROW_CELLS = 0.6
#: The last lag that contributes, for a width below `_NARROW_CELLS`.
_MAX_LAG = 5
#: The offsets of the aliases that contribute, for a larger width.
_ALIAS_SHIFTS = tuple(2 * math.pi * k for k in range(-2, 3))
#: A Gaussian of this width or less is white noise in any precision.
_WHITE_CELLS = 0.05
#: The largest `x` for which `exp(-x)` is evaluated. Smaller values would make denormal products, which are
#: slow.
_MAX_EXPONENT = 150
#: The fewest frequencies of a 1-D torus for which `line_power` is quicker than a table.
_MIN_LINE_FREQUENCIES = 2**10
#: The number of polynomial pieces with which `line_power` interpolates each octave of frequencies.
_PANELS_PER_OCTAVE = 4
#: The Chebyshev nodes of each piece. Even a single Gaussian's amplitudes then have errors below 1e-12.
_NODES_PER_PANEL = 20


def _gaussian(x: Array) -> Array:
    """`exp(-x² / 2)`, with negligible values flushed to 0."""
    xp, exponent = namespace(x), x * x / 2
    return xp.where(exponent < _MAX_EXPONENT, xp.exp(-clip(exponent, None, _MAX_EXPONENT)), 0.0)


@elementwise
def torus_table(widths: Array, frequencies: Array, weights: Array) -> Array:
    """The spectral density of Gaussians that are sampled at whole cells, times the quadrature `weights`.

    For the width `s` and a frequency `|w| <= pi`, it is `Σ_h exp(-h² / (2 s²)) cos(w h) / (2 pi)` over all
    integers `h`. Wide Gaussians use Poisson's formula: the sum of `band_table` over the aliases `w + 2 pi k`.
    """
    xp = namespace(widths)
    narrow, wide = clip(widths, _WHITE_CELLS, None), clip(widths, _NARROW_CELLS / 2, None)
    lags = total(_gaussian(lag / narrow) * xp.cos(lag * frequencies) for lag in range(1, _MAX_LAG + 1))
    aliases = total(_gaussian(wide * (frequencies + shift)) for shift in _ALIAS_SHIFTS)
    density = xp.where(widths < _NARROW_CELLS, 1 + 2 * lags, math.sqrt(2 * math.pi) * wide * aliases)
    return weights / (2 * math.pi) * density


@elementwise
def band_table(widths: Array, frequencies: Array, weights: Array) -> Array:
    """The spectral density of Gaussians on the real line, times the quadrature `weights`."""
    return weights * widths / math.sqrt(2 * math.pi) * _gaussian(widths * frequencies)


def separable_sum(ops: ArrayOps, weights: Array, tables: Sequence[Array]) -> Array:
    """`power[f, i, j, ...] = Σ_g weights[f, g] tables[0][i, g] tables[1][j, g] ...`, for each field `f`.

    A table may also have a leading axis of fields.
    """
    xp = ops.xp
    fields, count = weights.shape
    rows = weights[:, None, :]
    for table in tables[:-1]:
        rows = xp.reshape(rows[:, :, None, :] * table[..., None, :, :], (fields, -1, count))
    last = xp.matrix_transpose(tables[-1])
    power = ops.matmul(xp.reshape(rows, (-1, count)) if last.ndim == 2 else rows, last)
    return xp.reshape(power, (fields, *(table.shape[-2] for table in tables)))


def squared_norm(matrices: Array, vectors: Lags) -> Array:
    """`|vector @ matrix|²` for each field's own matrix, at vectors that broadcast against each other."""
    ndim = vectors[0].ndim + 1
    return total(
        total(along(matrices[:, a, i], 0, ndim) * x[None, ...] for a, x in enumerate(vectors)) ** 2
        for i in range(len(vectors))
    )


def gaussian_sum(ops: ArrayOps, weights: Array, rates: Array, u: Array) -> Array:
    """`Σ_g weights[:, g] exp(-rates[..., g] u)`, added one Gaussian at a time to save memory."""
    xp = ops.xp

    def add(so_far: Array, weight: Array, rate: Array) -> Array:
        return _plus_gaussian(so_far, along(weight, 0, u.ndim), along(rate, 0, u.ndim), u)

    return ops.fold(add, xp.zeros_like(u), weights.T, xp.broadcast_to(rates, weights.shape).T)


@elementwise
def _plus_gaussian(so_far: Array, weight: Array, rate: Array, u: Array) -> Array:
    return so_far + weight * namespace(u).exp(clip(-rate * u, -_MAX_EXPONENT, None))


def is_long_line(ops: ArrayOps, torus: Shape) -> bool:
    """Whether `line_power` is quicker than a table."""
    return ops.name == "numpy" and len(torus) == 1 and torus[0] // 2 >= _MIN_LINE_FREQUENCIES


def line_power(ops: ArrayOps, widths: LibraryArray, weights: LibraryArray, size: int) -> np.ndarray:
    """The product of `weights` and `torus_table` for a long 1-D torus, in NumPy.

    `widths` and `weights` broadcast to `(fields, Gaussians)`. A table would hold hundreds of Gaussians at
    each of many thousand frequencies. But within a quarter of an octave their sum is a polynomial to
    round-off, so it is evaluated at a few nodes and interpolated.
    """
    frequencies, octaves = _octaves(size)
    fields = zip(*np.broadcast_arrays(widths, weights))
    at_nodes = np.array([_summed_spectrum(x, own_weights, frequencies) / size for x, own_weights in fields])
    parts: list[LibraryArray] = []
    stop = len(frequencies)
    for octave in octaves:
        parts.append(octave.apply(ops, at_nodes[:, stop - octave.inputs : stop], 1))
        stop -= octave.inputs
    return np.maximum(np.hstack([at_nodes[:, :stop], *reversed(parts)]), 0.0)


@functools.lru_cache(maxsize=8)
def _octaves(size: int) -> tuple[np.ndarray, list[Panels]]:
    """The frequencies at which `line_power` evaluates, and the interpolation operator of each octave.

    The frequencies start with the lowest ones of the torus, which are not interpolated, and go on with the
    nodes of each octave in rising order. The operators are listed from the top octave down.
    """
    stop, positions, maps = size // 2 + 1, [], []
    while stop > 2 * _PANELS_PER_OCTAVE * _NODES_PER_PANEL:
        start = stop // 2
        nodes = Nodes(stop - start, _PANELS_PER_OCTAVE, _NODES_PER_PANEL)
        positions.append(start + nodes.positions)
        maps.append(Panels(nodes.weights(np.arange(nodes.width)), _PANELS_PER_OCTAVE, nodes.size))
        stop = start
    return 2 * math.pi / size * np.concatenate([np.arange(stop), *reversed(positions)]), maps


def _summed_spectrum(widths: np.ndarray, weights: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """One field's `Σ weights * torus_table(widths, frequencies, 2 pi)`, skipping negligible aliases."""
    is_narrow, lags = widths < _NARROW_CELLS, np.arange(1, _MAX_LAG + 1)
    at_lags = _gaussians(lags, 1 / np.maximum(widths[is_narrow], _WHITE_CELLS), weights[is_narrow])
    power = weights[is_narrow].sum() + 2 * np.einsum("l,lf->f", at_lags, np.cos(np.outer(lags, frequencies)))
    is_wide = ~is_narrow & (weights != 0)
    widths, peaks = widths[is_wide], (math.sqrt(2 * math.pi) * widths * weights)[is_wide]
    for aliases in np.add.outer(_ALIAS_SHIFTS, frequencies):
        reaches = (widths * abs(aliases).min()) ** 2 / 2 < _MAX_EXPONENT
        power += _gaussians(aliases, widths[reaches], peaks[reaches])
    return power


def _gaussians(x: np.ndarray, scales: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum of `weights * exp(-(scales * x)² / 2)`, at each `x`."""
    exponents = np.outer(scales**2 / -2, x**2)
    values = np.exp(exponents, out=np.zeros_like(exponents), where=exponents > -_MAX_EXPONENT)
    return np.einsum("g,gx->x", weights, values)

"""The power at each frequency, as a sum over Gaussians. Axis 0 of every result counts fields.

With its axes along the grid's, a Gaussian's spectrum is a product over the axes. So the sum is a matrix
product of positive numbers, with no transform and no subtraction: it is accurate even in float32.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..._embedding.nodes import Nodes
from ..._models.terms import Lags
from ..._operators.axes import Panels
from ..._support.arrays import (
    Array,
    LibraryArray,
    Shape,
    along,
    clip,
    cut,
    elementwise,
    namespace,
    precision_of,
    total,
)
from ..._support.arrays.ops import ArrayOps

#: Below this width in cells, a sampled Gaussian has `_LAGS` lags that count; above, `_ALIASES` per side.
_NARROW, _LAGS, _ALIASES = 0.6, 5, 2
#: A Gaussian this narrow is white noise in any precision.
_WHITE = 0.05
#: exp(-this) is as good as 0: smaller numbers would make denormal products, which are slow.
_FLUSHED = 150
#: On a line with fewer frequencies, a table is as quick.
_MIN_LINE_FREQUENCIES = 2**10
#: An octave's panels, and a panel's nodes. Even a lone Gaussian's amplitudes then err by under 1e-12.
_PANELS, _ORDER = 4, 20


def _gaussian(x: Array) -> Array:
    xp, exponent = namespace(x), x * x / 2
    return xp.where(exponent < _FLUSHED, xp.exp(-clip(exponent, None, _FLUSHED)), 0.0)


def with_negatives(x: Array, axis: int, sign: int = 1) -> LibraryArray:
    """Extend an even or odd function of the frequencies from 0 up to those of both signs, in order."""
    xp = namespace(x)
    negatives = xp.flip(cut(x, axis, 1, x.shape[axis]), axis=axis)
    return xp.concat([negatives if sign > 0 else -negatives, x], axis=axis)


def torus_table(ops: ArrayOps, widths: Array, size: int) -> Array:
    """Each Gaussian's share of power on the half spectrum, with shape `(..., frequencies, widths)`."""
    frequencies = ops.constant(2 * math.pi / size * np.arange(size // 2 + 1)[:, None], precision_of(widths))
    return _sampled_spectrum(widths[..., None, :], frequencies, float(size))


@elementwise
def _sampled_spectrum(widths: Array, frequencies: Array, size: float) -> Array:
    xp = namespace(widths)
    narrow, wide = clip(widths, _WHITE, None), clip(widths, _NARROW / 2, None)
    by_lags = 1 + 2 * total(
        _gaussian(lag / narrow) * xp.cos(lag * frequencies) for lag in range(1, _LAGS + 1)
    )
    aliases = (_gaussian(wide * (frequencies + 2 * math.pi * k)) for k in range(-_ALIASES, _ALIASES + 1))
    return xp.where(widths < _NARROW, by_lags, math.sqrt(2 * math.pi) * wide * total(aliases)) / size


def band_table(widths: Array, frequencies: Array, weights: Array) -> Array:
    """As `torus_table`, for the nodes and weights of a quadrature."""
    return _weighted_spectrum(widths[..., None, :], frequencies[:, None], weights[:, None])


@elementwise
def _weighted_spectrum(widths: Array, frequencies: Array, weights: Array) -> Array:
    return weights * widths / math.sqrt(2 * math.pi) * _gaussian(widths * frequencies)


def separable_sum(ops: ArrayOps, weights: Array, tables: Sequence[Array]) -> Array:
    """The weighted sum, over the Gaussians, of the outer product of each axis's table."""
    xp = ops.xp
    fields, count = weights.shape
    rows = weights[:, None, :]
    for table in tables[:-1]:
        rows = xp.reshape(rows[:, :, None, :] * table[..., None, :, :], (fields, -1, count))
    last = xp.matrix_transpose(tables[-1])
    power = ops.matmul(xp.reshape(rows, (-1, count)) if last.ndim == 2 else rows, last)
    return xp.reshape(power, (fields, *(table.shape[-2] for table in tables)))


def squared_norm(matrix: Sequence[Sequence[Array]], vectors: Lags) -> Array:
    """`|matrix @ vector|²` for each field's own matrix, at vectors that broadcast against each other."""
    ndim = vectors[0].ndim + 1
    return total(
        total(along(entry, 0, ndim) * x[None, ...] for entry, x in zip(row, vectors)) ** 2 for row in matrix
    )


def gaussian_sum(ops: ArrayOps, weights: Array, rates: Array, u: Array) -> Array:
    """The sum of `weights * exp(-rates * u)`, a term at a time so that memory does not grow with them."""
    xp = ops.xp

    def add(so_far: Array, weight: Array, rate: Array) -> Array:
        return _plus_gaussian(so_far, along(weight, 0, u.ndim), along(rate, 0, u.ndim), u)

    return ops.fold(add, xp.zeros_like(u), weights.T, xp.broadcast_to(rates, weights.shape).T)


@elementwise
def _plus_gaussian(so_far: Array, weight: Array, rate: Array, u: Array) -> Array:
    return so_far + weight * namespace(u).exp(clip(-rate * u, -_FLUSHED, None))


def is_long_line(ops: ArrayOps, torus: Shape) -> bool:
    """Whether `line_power` is quicker than a table."""
    return ops.name == "numpy" and len(torus) == 1 and torus[0] // 2 >= _MIN_LINE_FREQUENCIES


def line_power(ops: ArrayOps, widths: LibraryArray, weights: LibraryArray, size: int) -> np.ndarray:
    """The product of `weights` and `torus_table` on a long line, in NumPy. Both have a row for each field.

    A table would have hundreds of Gaussians at each of many thousand frequencies. But within a quarter of an
    octave their sum is a polynomial to round-off, so it is evaluated at a few nodes and interpolated.
    """
    frequencies, octaves = _octaves(size)
    fields = zip(*np.broadcast_arrays(widths, weights))
    at_nodes = np.array([_summed(x, own_weights, frequencies) / size for x, own_weights in fields])
    parts: list[LibraryArray] = []
    stop = len(frequencies)
    for octave in octaves:
        parts.append(octave.apply(ops, at_nodes[:, stop - octave.inputs : stop], 1))
        stop -= octave.inputs
    return np.maximum(np.hstack([at_nodes[:, :stop], *reversed(parts)]), 0.0)


@functools.lru_cache(maxsize=8)
def _octaves(size: int) -> tuple[np.ndarray, list[Panels]]:
    """The nodes in radians a cell, and the maps from the top octave down. The lowest are their own nodes."""
    stop, positions, maps = size // 2 + 1, [], []
    while stop > 2 * _PANELS * _ORDER:
        start = stop // 2
        nodes = Nodes(stop - start, _PANELS, _ORDER)
        positions.append(start + nodes.positions)
        maps.append(Panels(nodes.weights(np.arange(nodes.width)), _PANELS, nodes.size))
        stop = start
    return 2 * math.pi / size * np.concatenate([np.arange(stop), *reversed(positions)]), maps


def _summed(widths: np.ndarray, weights: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """For one field. Each alias takes only the Gaussians that reach it."""
    is_narrow, lags = widths < _NARROW, np.arange(1, _LAGS + 1)
    at_lags = _gaussians(lags, 1 / np.maximum(widths[is_narrow], _WHITE), weights[is_narrow])
    power = weights[is_narrow].sum() + 2 * np.einsum("l,lf->f", at_lags, np.cos(np.outer(lags, frequencies)))
    is_wide = ~is_narrow & (weights != 0)
    widths, peaks = widths[is_wide], (math.sqrt(2 * math.pi) * widths * weights)[is_wide]
    for k in range(-_ALIASES, _ALIASES + 1):
        aliases = frequencies + 2 * math.pi * k
        reaches = (widths * abs(aliases).min()) ** 2 / 2 < _FLUSHED
        power += _gaussians(aliases, widths[reaches], peaks[reaches])
    return power


def _gaussians(x: np.ndarray, scales: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum of `weights * exp(-(scales * x)² / 2)`, at each `x`."""
    exponents = np.outer(scales**2 / -2, x**2)
    values = np.exp(exponents, out=np.zeros_like(exponents), where=exponents > -_FLUSHED)
    return np.einsum("g,gx->x", weights, values)

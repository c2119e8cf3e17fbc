"""The power at each frequency, as a sum over Gaussians. Axis 0 of every result counts fields.

With its axes along the grid's, a Gaussian's spectrum is a product over the axes. So the sum is a matrix
product of positive numbers, with no transform and no subtraction: it is accurate even in float32.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._models.terms import Lags
from ..._support.arrays import Array, along, clip, cut, elementwise, mesh, namespace, precision_of, total
from ..._support.arrays.ops import ArrayOps
from ..gaussians.sums import Gaussians

#: Below this width in cells, a sampled Gaussian has `LAGS` lags that count; above, `ALIASES` on each side.
NARROW, LAGS, ALIASES = 0.6, 5, 2
#: A Gaussian this narrow is white noise in any precision.
WHITE = 0.05
#: exp(-this) is as good as 0: smaller numbers would make denormal products, which are slow.
FLUSHED = 150


def _gaussian(x: Array) -> Array:
    xp, exponent = namespace(x), x * x / 2
    return xp.where(exponent < FLUSHED, xp.exp(-clip(exponent, None, FLUSHED)), 0.0)


def with_negatives(x: Array, axis: int, sign: int = 1) -> Array:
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
    narrow, wide = clip(widths, WHITE, None), clip(widths, NARROW / 2, None)
    by_lags = 1 + 2 * total(_gaussian(lag / narrow) * xp.cos(lag * frequencies) for lag in range(1, LAGS + 1))
    aliases = (_gaussian(wide * (frequencies + 2 * math.pi * k)) for k in range(-ALIASES, ALIASES + 1))
    return xp.where(widths < NARROW, by_lags, math.sqrt(2 * math.pi) * wide * total(aliases)) / size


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
    return so_far + weight * namespace(u).exp(clip(-rate * u, -FLUSHED, None))


def rotated_sum(
    ops: ArrayOps,
    gaussians: Gaussians,
    matrix: Sequence[Sequence[Array]],
    spacing: tuple[float, ...],
    frequencies: Sequence[Array],
    weights: Sequence[Array],
) -> Array:
    """The power of Gaussians whose spectrum is a function of one quadratic form, which `matrix` gives."""
    widths, ndim = gaussians.widths, len(spacing)
    cell = math.prod(spacing) ** (1 / ndim)
    peaks = gaussians.weights * (widths / (cell * math.sqrt(2 * math.pi))) ** ndim
    density = gaussian_sum(ops, peaks, widths**2 / 2, squared_norm(matrix, mesh(frequencies)))
    return math.prod(mesh(weights), start=density)

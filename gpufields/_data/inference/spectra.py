"""Empirical spectra: periodograms, averaged over shells of wave vectors."""

import math

import numpy as np

from ..._domains.globe import Globe
from ..._domains.grid import Grid
from ..._operators.torus import multiplicity, to_spectra
from ..._support.arguments import checks
from ..._support.arrays import Array, LibraryArray, along, mesh, precision_of, total
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from .angular_spectra import power_by_degree

#: A wave number this close to an edge, relatively, lies on it.
_ON_EDGE = 1e-9


def shell_averages(
    ops: ArrayOps, fields: Array, grid: Grid, bins: object
) -> tuple[np.ndarray, LibraryArray, np.ndarray]:
    """Per shell: its mean wave number, the power of each field of a batch, and its number of wave vectors.

    As in `Spectral`, the power is the volume times the squared Fourier coefficient.
    """
    sizes, index, count = _shells(grid, bins)
    twins = np.tile(multiplicity(HOST, grid.shape[-1], "float64"), grid.size // grid.shape[-1])
    xp, wide = ops.xp, ops.dtype(ops.widest_dtype())
    spectra = xp.reshape(
        to_spectra(ops, _tapered(ops, fields, grid), grid.shape), (fields.shape[0], len(index))
    )
    squares = total(xp.astype(part(spectra), wide) ** 2 for part in (xp.real, xp.imag))
    k, power, modes = _averages(ops, squares, sizes, twins, index, count)
    return k, xp.astype(power * (math.prod(grid.spacing) / grid.size), fields.dtype), modes


def degree_averages(
    ops: ArrayOps, fields: Array, globe: Globe, bins: object
) -> tuple[np.ndarray, LibraryArray, np.ndarray]:
    """The same three results on a whole globe, where by default each degree is a shell."""
    power = power_by_degree(ops, fields, globe)
    k = np.arange(power.shape[1])
    modes = 2 * k + 1
    if bins is not None:
        edges = _edges(bins, 1, k[-1])
        k, power, modes = _averages(
            ops, power, k, modes, (edges.searchsorted(k) - 1) % len(edges), len(edges) - 1
        )
    return k, ops.xp.astype(power, fields.dtype), modes


def _averages(
    ops: ArrayOps, power: Array, sizes: np.ndarray, weights: np.ndarray, index: np.ndarray, count: int
) -> tuple[np.ndarray, LibraryArray, np.ndarray]:
    """Per shell: the weighted means of the wave numbers and of each row of `power`, and the total weight."""
    modes, wide = np.bincount(index, weights, count + 1), ops.widest_dtype()
    shares, unless_empty = weights / modes[index], np.where(modes[:-1] > 0, 1.0, np.nan)
    k = np.bincount(index, shares * sizes, count + 1)[:-1] * unless_empty
    sums = ops.zeros((power.shape[0], count + 1), wide)
    sums = ops.add_at(sums, ops.indices(index, count + 1), power * ops.asarray(shares, wide))
    return k, sums[:, :-1] * ops.asarray(unless_empty, wide), modes[:-1].astype(int)


def _shells(grid: Grid, bins: object) -> tuple[np.ndarray, np.ndarray, int]:
    """The wave number and the shell of each entry of the flat half spectrum, and the number of shells.

    A shell includes its upper edge. Entries that lie in none get the index one past the last.
    """
    if grid.size == 1:
        raise ValueError("grid must have more than one point")
    axes = [2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(grid.shape, grid.spacing)]
    axes[-1] = axes[-1][: grid.shape[-1] // 2 + 1]
    sizes = np.sqrt(total(k**2 for k in mesh(axes))).ravel()
    edges = _edges(bins, sizes[1:].min(), sizes.max())
    index = (np.searchsorted(edges, sizes * (1 - _ON_EDGE)) - 1) % len(edges)
    if bins is not None:
        return sizes, index, len(edges) - 1
    used, index = np.unique(index, return_inverse=True)  # by default, empty shells are left out
    return sizes, index, len(used) - 1


def _tapered(ops: ArrayOps, fields: Array, grid: Grid) -> Array:
    """The fields times a Hann window of mean square 1, along each axis that is not periodic.

    The FFT would see a jump between opposite edges, whose power hides that of a smooth field's short waves.
    """
    if all(grid.periodic):
        return fields
    # The window would spread a field's average into the first shell.
    fields = fields - ops.xp.mean(fields, axis=tuple(range(1, fields.ndim)), keepdims=True)
    for axis, (n, is_periodic) in enumerate(zip(grid.shape, grid.periodic), start=1):
        if not is_periodic:
            window = np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2
            window /= np.sqrt(np.mean(window**2))
            fields = fields * ops.asarray(along(window, axis, fields.ndim), precision_of(fields))
    return fields


def _edges(bins: object, least: float, largest: float) -> np.ndarray:
    """From the user's argument, and the range of the wave numbers but 0."""
    if bins is None:
        return least * (np.arange(math.ceil(largest / least) + 1) + 0.5)
    if not checks.is_sequence(bins):
        return np.linspace(0, largest, checks.size(bins, "bins") + 1)
    edges = checks.host_array(bins, "bins")
    if edges.ndim != 1 or len(edges) < 2 or not (edges[0] >= 0 and (edges[1:] > edges[:-1]).all()):
        raise ValueError("bins must be a number of shells, or two or more edges that rise from 0 or above")
    return edges

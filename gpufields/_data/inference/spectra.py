"""Empirical spectra: periodograms, averaged over shells of wave vectors."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._domains.grid import Grid
from ..._operators.torus import multiplicity, to_spectra
from ..._support.arguments import checks
from ..._support.arrays import Array, LibraryArray, along, mesh, precision_of, total
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps

#: A wave number this close to an edge, relatively, lies on it.
_ON_EDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Shells:
    """Each holds the wave numbers above its lower edge and up to its upper one."""

    grid: Grid
    #: On the flat half spectrum: each entry's shell, or one past the last; and its share of that one's mean.
    index: np.ndarray
    share: np.ndarray
    #: For each shell, the mean wave number and the number of wave vectors.
    k: np.ndarray
    modes: np.ndarray

    @classmethod
    def of(cls, grid: Grid, bins: object) -> Self:
        if grid.size == 1:
            raise ValueError("grid must have more than one point")
        axes = [2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(grid.shape, grid.spacing)]
        axes[-1] = axes[-1][: grid.shape[-1] // 2 + 1]
        sizes = np.sqrt(total(k**2 for k in mesh(axes)))
        twins = np.broadcast_to(multiplicity(HOST, grid.shape[-1], "float64"), sizes.shape).ravel()
        sizes = sizes.ravel()
        edges = _edges(bins, sizes[1:].min(), sizes.max())
        index = (np.searchsorted(edges, sizes * (1 - _ON_EDGE)) - 1) % len(edges)
        if bins is None:  # empty shells are left out
            index = np.unique(index, return_inverse=True)[1]
        count = int(index.max()) if bins is None else len(edges) - 1
        modes = np.bincount(index, twins, count + 1)
        share = twins / modes[index]
        k = np.where(modes > 0, np.bincount(index, share * sizes, count + 1), np.nan)
        return cls(grid, index, share, k[:count], modes[:count].astype(int))

    def power(self, ops: ArrayOps, fields: Array) -> LibraryArray:
        """For each of a batch, in the convention of `Spectral`: the volume times the squared coefficients."""
        xp, grid, wide = ops.xp, self.grid, ops.widest_dtype()
        fields = _tapered(ops, fields, grid)
        spectra = xp.reshape(to_spectra(ops, fields, grid.shape), (fields.shape[0], len(self.index)))
        squares = total(xp.astype(part(spectra), ops.dtype(wide)) ** 2 for part in (xp.real, xp.imag))
        weights = ops.asarray(self.share * (math.prod(grid.spacing) / grid.size), wide)
        zeros = ops.zeros((fields.shape[0], len(self.k) + 1), wide)
        sums = ops.add_at(zeros, ops.indices(self.index, len(self.k) + 1), squares * weights)[:, :-1]
        power = sums * ops.asarray(np.where(self.modes > 0, 1.0, np.nan), wide)
        return xp.astype(power, ops.dtype(precision_of(fields)))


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

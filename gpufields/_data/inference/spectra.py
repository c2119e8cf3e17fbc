"""Empirical power spectra, for `stats.power_spectrum`.

The periodogram of each field is averaged over *shells*: the wave vectors whose length lies between two edges.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ..._domains.globe import Globe
from ..._domains.grid import Grid
from ..._operators.torus import multiplicity, to_spectra
from ..._support.arguments import checks
from ..._support.arrays import Array, LibraryArray, along, mesh, precision_of, total
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from ..._support.machine.cache import CACHE, Key
from .angular_spectra import power_by_degree

#: The relative tolerance within which a wave number counts as lying on the edge of a shell.
_EDGE_TOLERANCE = 1e-9


class _Shells(NamedTuple):
    """The assignment of a spectrum's entries to shells. Each shell includes its upper edge."""

    #: The shell of each entry, or the number of shells if it lies in none.
    shell: np.ndarray
    #: The weight of each entry in its shell's average.
    shares: np.ndarray
    #: The mean wave number of each shell.
    k: np.ndarray
    #: The number of Fourier modes in each shell.
    modes: np.ndarray

    @classmethod
    def of(cls, sizes: np.ndarray, weights: np.ndarray, edges: np.ndarray, keeps_empty: bool) -> Self:
        """Assign entries with wave numbers `sizes`, each of which represents `weights` modes."""
        index = (np.searchsorted(edges, sizes * (1 - _EDGE_TOLERANCE)) - 1) % len(edges)
        modes = np.bincount(index, weights, len(edges))
        shares, is_kept = weights / modes[index], (modes > 0) | keeps_empty
        k = np.where(modes > 0, np.bincount(index, shares * sizes, len(edges)), np.nan)
        return cls((is_kept.cumsum() - 1)[index], shares, k[is_kept][:-1], modes[is_kept][:-1])

    def averages(self, ops: ArrayOps, power: Array) -> tuple[np.ndarray, LibraryArray, np.ndarray]:
        """Return `k`, the shell averages of each row of `power`, and `modes`. An empty shell gives NaN."""
        wide, slots = ops.widest_dtype(), len(self.k) + 1
        sums = ops.zeros((power.shape[0], slots), wide)
        sums = ops.add_at(sums, ops.indices(self.shell, slots), power * ops.asarray(self.shares, wide))
        unless_empty = ops.asarray(np.where(self.modes > 0, 1.0, np.nan), wide)
        return self.k.copy(), sums[:, :-1] * unless_empty, self.modes.astype(int)


def shell_averages(
    ops: ArrayOps, fields: Array, grid: Grid, bins: object
) -> tuple[np.ndarray, LibraryArray, np.ndarray]:
    """Return each shell's mean wave number, its mean power in each field, and its number of modes.

    As in `Spectral`, the power is the domain's volume times the squared Fourier coefficient.
    """
    shells, xp, wide = _shells(grid, bins), ops.xp, ops.dtype(ops.widest_dtype())
    spectra = to_spectra(ops, _tapered(ops, fields, grid), grid.shape)
    spectra = xp.reshape(spectra, (fields.shape[0], len(shells.shell)))
    squares = xp.astype(xp.real(spectra), wide) ** 2 + xp.astype(xp.imag(spectra), wide) ** 2
    k, power, modes = shells.averages(ops, squares)
    return k, xp.astype(power * (math.prod(grid.spacing) / grid.size), fields.dtype), modes


def degree_averages(
    ops: ArrayOps, fields: Array, globe: Globe, bins: object
) -> tuple[np.ndarray, LibraryArray, np.ndarray]:
    """The results of `shell_averages` for a whole globe. By default each harmonic degree is one shell."""
    power = power_by_degree(ops, fields, globe)
    k = np.arange(power.shape[1])
    modes = 2 * k + 1
    if bins is not None:
        k, power, modes = _Shells.of(k, modes, _edges(bins, 1, k[-1]), keeps_empty=True).averages(ops, power)
    return k, ops.xp.astype(power, fields.dtype), modes


def _shells(grid: Grid, bins: object) -> _Shells:
    """The shells of the flattened `rfftn` spectrum. They are cached, as they take longer than the FFT."""
    if grid.size == 1:
        raise ValueError("grid must have more than one point")
    axes = [2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(grid.shape, grid.spacing)]
    axes[-1] = axes[-1][: grid.shape[-1] // 2 + 1]
    smallest = min(abs(k[1]) for k in axes if len(k) > 1)
    edges = _edges(bins, smallest, math.sqrt(sum((k**2).max() for k in axes)))

    def build() -> _Shells:
        multiplicities = np.tile(multiplicity(HOST, grid.shape[-1], "float64"), grid.size // grid.shape[-1])
        return _Shells.of(
            np.sqrt(total(k**2 for k in mesh(axes))).ravel(), multiplicities, edges, bins is not None
        )

    key = Key(("shells", grid.shape, grid.spacing, edges.tobytes(), bins is None), HOST.identity)
    return CACHE.get(key, build, lambda shells: sum(x.nbytes for x in shells))


def _tapered(ops: ArrayOps, fields: Array, grid: Grid) -> Array:
    """Multiply the fields by a Hann window of mean square 1 along each axis that is not periodic.

    Without it, leakage from the jump between opposite edges would hide a smooth field's high frequencies.
    """
    if all(grid.periodic):
        return fields
    # Remove each field's average, which the window would leak into the first shell.
    fields = fields - ops.xp.mean(fields, axis=tuple(range(1, fields.ndim)), keepdims=True)
    for axis, (n, is_periodic) in enumerate(zip(grid.shape, grid.periodic), start=1):
        if not is_periodic:
            window = np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2
            window /= np.sqrt(np.mean(window**2))
            fields *= ops.asarray(along(window, axis, fields.ndim), precision_of(fields))
    return fields


def _edges(bins: object, smallest: float, largest: float) -> np.ndarray:
    """The edges of the shells, from the argument `bins` and the range of the non-zero wave numbers."""
    if bins is None:
        return smallest * (np.arange(math.ceil(largest / smallest) + 1) + 0.5)
    if not checks.is_sequence(bins):
        return np.linspace(0, largest, checks.size(bins, "bins") + 1)
    edges = checks.host_array(bins, "bins")
    if edges.ndim != 1 or len(edges) < 2 or not (edges[0] >= 0 and (edges[1:] > edges[:-1]).all()):
        raise ValueError("bins must be a number of shells, or two or more edges that rise from 0 or above")
    return edges

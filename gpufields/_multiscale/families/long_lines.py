"""The power on a long line's torus, for Gaussians whose widths move, in NumPy.

A table would have hundreds of Gaussians at each of many thousand frequencies. But within a quarter of an
octave their sum is a polynomial to round-off, so it is evaluated at a few nodes and interpolated.
"""

import functools
import math

import numpy as np

from ..._embedding.nodes import Nodes
from ..._operators.axes import Panels
from ..._support.arrays import LibraryArray, Shape
from ..._support.arrays.ops import ArrayOps
from .powers import ALIASES, FLUSHED, LAGS, NARROW, WHITE

#: With fewer frequencies, a table is as quick.
_LEAST_FREQUENCIES = 2**10
#: An octave's panels, and a panel's nodes. Even a lone Gaussian's amplitudes then err by under 1e-12.
_PANELS, _ORDER = 4, 20


def takes(ops: ArrayOps, torus: Shape) -> bool:
    return ops.name == "numpy" and len(torus) == 1 and torus[0] // 2 >= _LEAST_FREQUENCIES


def line_power(ops: ArrayOps, widths: LibraryArray, weights: LibraryArray, size: int) -> np.ndarray:
    """As the product of `weights` and `torus_table`. Both have a row for each field."""
    frequencies, octaves = _octaves(size)
    fields = zip(*np.broadcast_arrays(widths, weights))
    at_nodes = np.array(
        [_summed(own_widths, own_weights, frequencies) / size for own_widths, own_weights in fields]
    )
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
        maps.append(nodes.to_grid())
        stop = start
    return 2 * math.pi / size * np.concatenate([np.arange(stop), *reversed(positions)]), list(
        filter(None, maps)
    )


def _summed(widths: np.ndarray, weights: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """For one field. Each alias takes only the Gaussians that reach it."""
    is_narrow, lags = widths < NARROW, np.arange(1, LAGS + 1)
    at_lags = _gaussians(lags, 1 / np.maximum(widths[is_narrow], WHITE), weights[is_narrow])
    power = weights[is_narrow].sum() + 2 * np.einsum("l,lf->f", at_lags, np.cos(np.outer(lags, frequencies)))
    is_wide = ~is_narrow & (weights != 0)
    widths, peaks = widths[is_wide], (math.sqrt(2 * math.pi) * widths * weights)[is_wide]
    for k in range(-ALIASES, ALIASES + 1):
        aliases = frequencies + 2 * math.pi * k
        reaches = (widths * abs(aliases).min()) ** 2 / 2 < FLUSHED
        power += _gaussians(aliases, widths[reaches], peaks[reaches])
    return power


def _gaussians(x: np.ndarray, scales: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum of `weights * exp(-(scales * x)² / 2)`, at each `x`."""
    exponents = np.outer(scales**2 / -2, x**2)
    values = np.exp(exponents, out=np.zeros_like(exponents), where=exponents > -FLUSHED)
    return np.einsum("g,gx->x", weights, values)

"""The amplitudes of many `Spectral` models, from one call of the user's function on the device.

This only ever succeeds or gives up. What went wrong is then told by the host, which takes a field at a time.
"""

import contextlib
import functools
import math

import numpy as np

from ..._domains.grid import Grid
from ..._embedding.model_power import SLACK, is_paired, wave_vectors, with_opposite, without_negligible
from ..._models.base import terms_of
from ..._models.nugget import NuggetTerm
from ..._models.spectral import SpectralTerm
from ..._operators.torus import half, multiplicity
from ..._support.arrays import (
    Array,
    LibraryArray,
    Precision,
    Shape,
    elementwise,
    is_traced,
    mesh,
    namespace,
    safe_power,
    total,
)
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from .function import BoundedFunction

#: Entries of spectra that are evaluated at once: on a processor, they stay in its last cache.
_AT_ONCE, _AT_ONCE_ON_AN_ACCELERATOR = 2**18, 2**26


def amplitudes_at_once(
    ops: ArrayOps, function: BoundedFunction, grid: Grid, points: Array, dtype: Precision
) -> Array | None:
    """With a first axis for the rows of `points`; or `None`."""
    step = max(1, (_AT_ONCE_ON_AN_ACCELERATOR if ops.is_accelerator else _AT_ONCE) // grid.size)
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        points, parts = ops.asarray(points, "float64"), []
        for first in range(0, points.shape[0], step):
            some = points[first : first + step, :]
            power = ops.vmap(lambda point: _power(ops, function, grid, point), some)
            parts.append(_amplitudes(ops, power, grid.shape, dtype))
        amplitudes = parts[0] if len(parts) == 1 else ops.xp.concat(parts)
        if math.isfinite(ops.detached(amplitudes).sum()):
            return amplitudes
    return None


def _power(ops: ArrayOps, function: BoundedFunction, grid: Grid, point: LibraryArray) -> LibraryArray:
    """`S / V` of one field, at every frequency."""
    shares, volume = [], grid.size * math.prod(grid.spacing)
    for term in terms_of(function.model([point[k] for k in range(len(function.names))]), grid.ndim):
        if isinstance(term, NuggetTerm):
            shares.append(term.variance / grid.size)
            continue
        if not isinstance(term, SpectralTerm) or term.model.names:
            raise TypeError("this is no spectrum of one variable")
        values: LibraryArray = term.model.function(wave_vectors(ops, grid, term.model.zero_mode))
        if tuple(values.shape) != grid.shape or values.dtype != ops.dtype("float64"):
            raise TypeError("this is no power at each frequency")
        if not (is_traced(values) or ops.holds(values)):
            raise TypeError("this is on another device")
        if not term.model.zero_mode:
            is_zero = mesh([ops.constant(np.arange(n) == 0, "float64") for n in grid.shape])
            values = values * (1 - math.prod(is_zero))
        if term.model.variance is None:
            shares.append(values * (term.model.scale / volume))
        else:  # a `Batched` array sums along one axis at a time
            own = functools.reduce(lambda x, _: x.sum(axis=0), grid.shape, values)
            shares.append(values * (term.model.variance / own))
    power = total(shares)
    return without_negligible(power) if ops.follows(power) else power


def _amplitudes(ops: ArrayOps, power: Array, shape: Shape, dtype: Precision) -> Array:
    """They are NaN unless the power is even and not negative."""
    paired = [is_paired((n, 1))[:count, 0] for n, count in zip(shape, half(shape))]
    has_opposite: LibraryArray = math.prod(mesh([ops.constant(x, "float64") for x in paired]))
    twins = ops.constant(multiplicity(HOST, shape[-1], "float64"), "float64")
    return ops.contiguous(
        _checked_root(*with_opposite(power, shape, first_axis=1), has_opposite, twins), dtype
    )


@elementwise
def _checked_root(power: Array, opposite: Array, has_opposite: Array, twins: Array) -> Array:
    xp, both = namespace(power), power + opposite
    is_even = xp.abs(power - opposite) * has_opposite <= SLACK * math.ulp(1.0) * both
    return xp.where(is_even & (power >= 0) & (opposite >= 0), safe_power(both / (2 * twins), 0.5), math.nan)

"""The kriging variance from draws, with a standard error.

A place's error when it is kriged from a few neighbours has a variance that is exact and cheap. That error is
the full kriging error plus an independent excess. So the variance has two independent estimates: the mean
square of the full error, and the local variance less the mean square of the excess, which is small near data.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._backends.base import Backend
from ..._operators.noise.stream import Stream
from ..._support.arrays import Array, LibraryArray, flat, to_numpy
from ..._support.arrays.rows import slabs
from ..._support.machine.progress import counted
from ..observations.places import Places
from ..solvers.neighbours import nearest, neighbour_count
from ..solvers.regressions import DIFFUSE_VARIANCE, Regressions
from .kriged import Kriged
from .kriging import Kriging
from .prediction import uncertain

#: A sparse product takes as many fields at once as keep its temporaries within this many values.
_MAX_TEMPORARY_VALUES = 2**26


class _Local(NamedTuple):
    """Kriging from neighbours, with a row for each place."""

    #: The sites, and their weights in the error. The place's own weight is 1.
    sites: np.ndarray
    weights: np.ndarray
    #: The error's variance if the drift's coefficients are vague, and the part of that which is theirs.
    variance: np.ndarray
    of_drift: np.ndarray


def estimate(
    kriging: Kriging, draws: Iterable[tuple[Stream, Array]], count: int, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The variance and its standard error, flat. `draws` are batches of the posterior less its mean."""
    index, backend = uncertain(kriging), kriging.backend
    # With few data a draw costs far less than the local variances would.
    is_local = kriging.is_iterative and not kriging.by_products and len(index)
    local = _local(kriging, index, progress) if is_local else None
    ops, kriged = backend.ops, kriging.blank.operator
    on_device = kriging.on_device((index, local and local[:2]), max(kriged.points, kriged.measured.points))
    sums = ops.zeros((2, len(index)), ops.widest_dtype())
    with counted(count, "fields", progress) as done:
        for stream, fields in draws if len(index) else ():
            sums = sums + ops.compiled(_sums_of_squares)(backend, kriged, stream, fields, *on_device)
            done(stream.count)
    full, excess = to_numpy(sums).astype(float) / count
    variance, spread = (
        (full, full) if local is None else _combined(full, excess + local.of_drift, local.variance)
    )
    maps = np.zeros((2, kriging.blank.operator.points))
    maps[:, index] = variance, spread * math.sqrt(2 / count)
    return maps[0], maps[1]


def _combined(full: np.ndarray, excess: np.ndarray, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each estimate is weighted by its precision. A mean square's own error is in proportion to it."""
    both = np.maximum(np.hypot(full, excess), np.finfo(float).tiny)
    variance = (excess / both) ** 2 * full + (full / both) ** 2 * (local - excess)
    return np.maximum(variance, 0), full * excess / both


def _sums_of_squares(
    backend: Backend,
    kriged: Kriged,
    stream: Stream,
    fields: Array,
    index: Array,
    local: tuple[Array, Array] | None,
) -> LibraryArray:
    """Over a batch, at the places in `index`: a row for the full errors, and a row for the excess.

    `local` holds the `sites` and `weights` of a `_Local`. Without them the excess is 0.
    """
    ops, xp = backend.ops, backend.ops.xp

    def summed(x: Array) -> LibraryArray:
        return xp.sum(xp.astype(x, ops.dtype(ops.widest_dtype())) ** 2, axis=0)

    errors = xp.take(flat(fields), index, axis=1)
    full = summed(errors)
    excess = xp.zeros_like(full)
    if local:
        draw = kriged.measured.draw(backend, stream)
        at_sites = kriged.measured.read(backend, draw)
        kriged_away = xp.take(flat(kriged.window.times(backend, draw.field)), index, axis=1) - errors
        for rows in slabs(stream.count, ops.sparse_copies * math.prod(local[0].shape), _MAX_TEMPORARY_VALUES):
            excess = excess + summed(kriged_away[rows, :] + ops.sparse_times(*local, at_sites[rows, :]))
    return xp.stack([full, excess])


def _local(kriging: Kriging, index: np.ndarray, progress: bool) -> _Local:
    system, sites = kriging.system, kriging.sites
    places, drift = kriging.layout.located(index)
    at_places = system.basis(drift, places.variable)
    sizes = np.sqrt(DIFFUSE_VARIANCE * system.scales).repeat(at_places.shape[1] // len(system.scales))
    regressions = Regressions(
        system.model,
        Places.joined([sites.places, places]),
        np.concatenate([sites.error_variance, np.zeros(len(places))]),
        np.concatenate([system.functions, at_places]) * sizes,
    )
    shape = len(places), neighbour_count(sites.places)
    local = _Local(np.empty(shape, np.int32), np.empty(shape), *np.empty((2, len(places))))
    targets = len(sites) + np.arange(len(places))
    lookups = nearest(system.model, regressions.places, len(sites), targets, shape[1])
    with counted(len(places), "neighbourhoods", progress) as done:
        for near, weights, variances in regressions.solved(lookups):
            rows, of_drift = (
                near[:, -1] - len(sites),
                np.einsum("ij,ijk->ik", weights, regressions.functions[near]),
            )
            # The entries that fill a short neighbourhood have no weight, so any site can stand for them.
            local.sites[rows], local.weights[rows] = np.minimum(near[:, :-1], len(sites) - 1), weights[:, :-1]
            local.variance[rows], local.of_drift[rows] = variances, (of_drift**2).sum(axis=1)
            done(len(rows))
    return local

"""A Monte Carlo estimate of the kriging variance, with its standard error, for when the exact one is too
slow.

A conditional draw minus the kriging mean is a sample of the *full* kriging error. Kriging from a few
neighbours has a larger, *local* error, whose variance is exact and cheap. The local error is the full error
plus an independent *excess*. That gives two independent estimates, which are combined:

    mean(full²)    and    local variance - mean(excess²).

The second is the more precise near the data, where the excess is small. A *site* is a distinct data location.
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
from .prediction import uncertain_entries

#: A sparse product takes as many fields at once as keep its temporaries within this many values.
_MAX_TEMPORARY_VALUES = 2**26


class _LocalKriging(NamedTuple):
    """Kriging from the nearest sites. Each array has one row per target point."""

    #: The indices of the neighbouring sites.
    sites: np.ndarray
    #: Minus the kriging weights, so that the local error is `target + weights · values[sites]`.
    weights: np.ndarray
    #: The variance of the local error, if the drift coefficients have a prior with a very large variance.
    variance: np.ndarray
    #: The part of `variance` that is due to those coefficients.
    drift_variance: np.ndarray


def estimate(
    kriging: Kriging, draws: Iterable[tuple[Stream, Array]], count: int, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The estimated variance and its standard error, each as a flattened field.

    `draws` yields batches of posterior fields minus their mean, `count` fields in all. Each batch comes with
    its random stream, from which the unconditional fields are drawn again.
    """
    index, backend = uncertain_entries(kriging), kriging.backend
    # With few data a draw costs far less than the local variances would.
    is_local = kriging.is_iterative and not kriging.is_matrix_free and len(index)
    local = _local_kriging(kriging, index, progress) if is_local else None
    ops, kriged = backend.ops, kriging.blank.operator
    on_device = kriging.on_device((index, local and local[:2]), max(kriged.points, kriged.measured.points))
    sums = ops.zeros((2, len(index)), ops.widest_dtype())
    with counted(count, "fields", progress) as done:
        for stream, fields in draws if len(index) else ():
            sums = sums + ops.compiled(_sums_of_squares)(backend, kriged, stream, fields, *on_device)
            done(stream.count)
    full, excess = to_numpy(sums).astype(float) / count
    variance, spread = (
        (full, full) if local is None else _combined(full, excess + local.drift_variance, local.variance)
    )
    maps = np.zeros((2, kriging.blank.operator.points))
    # The mean square of `count` normal values has a relative standard error of `sqrt(2 / count)`.
    maps[:, index] = variance, spread * math.sqrt(2 / count)
    return maps[0], maps[1]


def _combined(full: np.ndarray, excess: np.ndarray, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse-variance weighted mean of the estimates `full` and `local - excess`, and its spread.

    `full` and `excess` are mean squares, so their standard errors are proportional to their values. The
    spread is the standard error of the result, divided by the same constant of proportionality.
    """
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
    """The sums of `full²` and of `excess²` over a batch of fields, with shape `(2, len(index))`.

    `index` selects entries of the flattened field. `local` holds the `sites` and `weights` of a
    `_LocalKriging`. If it is `None`, the excess is returned as 0.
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
        kriged_prior = xp.take(flat(kriged.window.times(backend, draw.field)), index, axis=1) - errors
        for rows in slabs(stream.count, ops.sparse_copies * math.prod(local[0].shape), _MAX_TEMPORARY_VALUES):
            excess = excess + summed(kriged_prior[rows, :] + ops.sparse_times(*local, at_sites[rows, :]))
    return xp.stack([full, excess])


def _local_kriging(kriging: Kriging, index: np.ndarray, progress: bool) -> _LocalKriging:
    """Krige the entries `index` of the flattened field, each from its nearest sites."""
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
    local = _LocalKriging(np.empty(shape, np.int32), np.empty(shape), *np.empty((2, len(places))))
    targets = len(sites) + np.arange(len(places))
    lookups = nearest(system.model, regressions.places, len(sites), targets, shape[1])
    with counted(len(places), "neighbourhoods", progress) as done:
        for near, weights, variances in regressions.solved(lookups):
            rows, drift_variance = (
                near[:, -1] - len(sites),
                np.einsum("ij,ijk->ik", weights, regressions.functions[near]),
            )
            # A short list of neighbours is padded with weights of 0, so any valid index will do there.
            local.sites[rows], local.weights[rows] = np.minimum(near[:, :-1], len(sites) - 1), weights[:, :-1]
            local.variance[rows], local.drift_variance[rows] = variances, (drift_variance**2).sum(axis=1)
            done(len(rows))
    return local

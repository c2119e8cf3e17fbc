"""A Monte Carlo estimate of the kriging variance and its standard error, for when the exact one is too slow.

A conditional draw minus the kriging mean is a sample of the *full* kriging error. Kriging from a few
neighbours has a larger, *local* error, whose variance is exact and cheap. The local error is the full error
plus an independent *excess*. That gives two independent estimates, which are combined:

    mean(full²)    and    local variance - mean(excess²).

The second is the more precise near the data, where the excess is small. A *site* is a distinct data location.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from ..._operators.algebra import Stacked, composed
from ..._operators.matrix import Selection, SparseMatrix
from ..._operators.operator import Operator
from ..._support.arrays import Array, to_numpy
from ..._support.machine.progress import counted
from ..observations.places import Places
from ..solvers.neighbours import nearest, neighbour_count
from ..solvers.regressions import DIFFUSE_VARIANCE, Regressions
from .kriged import Kriged
from .kriging import Kriging


def estimate(
    kriging: Kriging, kriged: Kriged, draws: Callable[[Operator], Iterable[Array]], count: int, progress: bool
) -> np.ndarray:
    """The estimated variance and its standard error, as two flattened fields.

    `kriged` is the posterior's operator. `draws` yields batches of an operator's values, `count` in all.
    """
    ops, xp, maps = kriging.backend.ops, kriging.backend.ops.xp, np.zeros((2, kriging.size))
    if not len(index := np.flatnonzero(kriging.is_uncertain())):
        return maps
    selection = kriging.on_device(Selection.of(index, kriging.size), kriging.size)
    errors, measured = composed(selection, kriged), kriged.measured
    # With few data a draw costs far less than the local variances would.
    if is_local := kriging.is_iterative and not kriging.is_matrix_free:
        weights, local_variance, drift_variance = _local_kriging(kriging, index, progress)
        prior = Stacked.of(measured, composed(selection, composed(kriged.window, measured.prior)))
        errors = Stacked.of(errors, composed(kriging.on_device(weights, prior.points), prior))
    sums = ops.zeros((2, len(index)), ops.widest_dtype())
    with counted(count, "fields", progress) as done:
        for batch in draws(errors):
            batch = xp.astype(batch, sums.dtype, copy=False)
            full, local = batch[:, : len(index)], batch[:, -len(index) :]
            sums = sums + xp.stack([xp.sum(full**2, axis=0), xp.sum((local - full) ** 2, axis=0)])
            done(batch.shape[0])
    full, excess = to_numpy(sums).astype(float) / count
    variance, spread = _combined(full, excess + drift_variance, local_variance) if is_local else (full, full)
    # The mean square of `count` normal values has a relative standard error of `sqrt(2 / count)`.
    maps[:, index] = variance, spread * math.sqrt(2 / count)
    return maps


def _combined(full: np.ndarray, excess: np.ndarray, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse-variance weighted mean of the estimates `full` and `local - excess`, and its spread.

    `full` and `excess` are mean squares, so their standard errors are proportional to their values. The
    spread is the standard error of the result, divided by the same constant of proportionality.
    """
    both = np.maximum(np.hypot(full, excess), np.finfo(float).tiny)
    variance = (excess / both) ** 2 * full + (full / both) ** 2 * (local - excess)
    return np.maximum(variance, 0), full * excess / both


def _local_kriging(
    kriging: Kriging, index: np.ndarray, progress: bool
) -> tuple[Operator, np.ndarray, np.ndarray]:
    """Krige the entries `index` of the flattened field, each from its nearest sites.

    Returns the map from the values at the sites and the entries to the local errors; the errors' variances,
    if the drift coefficients have a prior with a very large variance; and the part of those variances that is
    due to the coefficients.
    """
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
    targets = len(sites) + np.arange(len(places))
    with counted(len(places), "neighbourhoods", progress) as done:
        near = nearest(system.model, regressions.places, len(sites), targets, neighbour_count(sites.places))
        weights, variance = regressions.solved(near, done)
    drift_variance = np.sum([(f[near] * weights).sum(axis=1) ** 2 for f in regressions.functions.T], axis=0)
    return SparseMatrix.of(near, weights, len(regressions.places)), variance, drift_variance

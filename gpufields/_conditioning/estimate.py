"""The kriging variance from draws, with a standard error.

A place's error when it is kriged from a few neighbours has a variance that is exact and cheap. That error is
the full kriging error plus an independent excess. So the variance has two independent estimates: the mean
square of the full error, and the local variance less the mean square of the excess, which is small near data.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._arrays import Array, to_numpy
from .._backends.base import Backend
from .._machine import threads
from .._machine.progress import counted
from .._noise.stream import Stream
from .design import Solution
from .iterative.neighbours import Lookup, Space, neighbour_count
from .iterative.regressions import VAGUE, Regressions
from .joint import flat
from .kriged import Kriged
from .places import Places
from .prediction import uncertain


class _Local(NamedTuple):
    """Kriging from neighbours, with a row for each place."""

    #: The sites, and their weights in the error. The place's own weight is 1.
    sites: np.ndarray
    weights: np.ndarray
    #: The error's variance if the drift's coefficients are vague, and the part of that which is theirs.
    variance: np.ndarray
    of_drift: np.ndarray

    def errors(self, at_places: np.ndarray, at_sites: np.ndarray) -> np.ndarray:
        return at_places + np.einsum("ij,ij->i", self.weights, at_sites[self.sites])


def estimate(
    design: Solution, backend: Backend, draws: Iterable[tuple[Stream, Array]], count: int, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The variance and its standard error, flat. `draws` are batches of the posterior less its mean."""
    index, places = uncertain(design)
    # With few data a draw costs far less than the local variances would.
    local = _local(design, index, places, progress) if design.is_iterative and len(index) else None
    full, excess = np.zeros((2, len(index)))
    with counted(count, "fields", progress) as done:
        for stream, fields in draws:
            errors = to_numpy(fields).reshape(stream.count, -1)[:, index].astype(float)
            full += (errors**2).sum(axis=0) / count
            if local:
                of_prior = backend.ops.compiled(_unconditional)(backend, design.blank.operator, stream)
                for error, field, at_sites in zip(errors, *map(to_numpy, of_prior)):
                    excess += (local.errors(field[index], at_sites) - error) ** 2 / count
            done(stream.count)
    variance, spread = (
        (full, full) if local is None else _combined(full, excess + local.of_drift, local.variance)
    )
    maps = np.zeros((2, design.blank.operator.points))
    maps[:, index] = variance, spread * math.sqrt(2 / count)
    return maps[0], maps[1]


def _combined(full: np.ndarray, excess: np.ndarray, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each estimate is weighted by its precision. A mean square's own error is in proportion to it."""
    both = np.maximum(np.hypot(full, excess), np.finfo(float).tiny)
    variance = (excess / both) ** 2 * full + (full / both) ** 2 * (local - excess)
    return np.maximum(variance, 0), full * excess / both


def _unconditional(backend: Backend, kriged: Kriged, stream: Stream) -> tuple[Array, Array]:
    """The prior's fields, flat, and their measurements."""
    draw, target = kriged.unconditional(backend, stream, 0.0)
    return flat(backend.ops, draw.on_grid), kriged.measured.readers.read(backend.ops, draw) - target


def _local(design: Solution, index: np.ndarray, places: Places, progress: bool) -> _Local:
    equations, sites = design.equations, design.equations.sites
    at_places = equations.basis(
        design.layout.drift_on_grid[index % design.problem.grid.size], places.variable
    )
    sizes = np.sqrt(VAGUE * equations.scales).repeat(at_places.shape[1] // len(equations.scales))
    regressions = Regressions(
        equations.model,
        Places.joined([sites.places, places]),
        np.concatenate([sites.error_variance, np.zeros(len(places))]),
        np.concatenate([equations.functions, at_places]) * sizes,
    )
    shape = len(places), neighbour_count(sites.places)
    local = _Local(np.empty(shape, np.int32), np.empty(shape), *np.empty((2, len(places))))

    def fill(lookup: Lookup) -> int:
        rows, near = lookup()
        used, weights, local.variance[rows] = regressions.solve(len(sites) + rows, near)
        local.sites[rows], local.weights[rows] = np.maximum(near, 0), weights[:, :-1]
        local.of_drift[rows] = (np.einsum("ij,ijk->ik", weights, regressions.functions[used]) ** 2).sum(
            axis=1
        )
        return len(rows)

    lookups = Space(equations.model).nearest(sites.places, places, shape[1])
    with counted(len(places), "neighbourhoods", progress) as done:
        for count in threads.mapped(fill, lookups, equations.model.workers):
            done(count)
    return local

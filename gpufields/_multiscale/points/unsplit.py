"""A term that is no mixture of Gaussians, and so cannot be cut. It is sparse as a whole, or smooth enough."""

import functools
import math
from dataclasses import replace

import numpy as np

from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem, Search
from ..._models.terms import RadialTerm, Term
from ..._support.arrays import mesh
from ..._support.arrays.stencils import TAPS
from ..pieces import Design, Piece
from . import lattice, sparse_cholesky
from .cloud import Cloud
from .stencil import Stencil

#: The factor of a compact term reaches about so many ranges, and is tried up to so many entries a point.
_FILL, _MOST_ENTRIES = 4, 3000
#: A lattice that does all the work has at most so many points, or so many for each of those that it serves.
_MOST_LATTICE, _LATTICE_A_POINT = 2**23, 16
#: The error is measured at so many pairs of points, and then multiplied by the second number.
_PAIRS, _SAFETY = 90, 2


def by_sparse_factor(problem: Problem, term: Term, cloud: Cloud, budget: float) -> Design:
    if not isinstance(term, RadialTerm) or math.isinf(support := term.profile.support):
        raise Rejected(f"{term.model} is neither a mixture of Gaussians nor compact")
    entries = len(cloud) * (1 + cloud.neighbours(_FILL * support)) / 2
    if entries > _MOST_ENTRIES * len(cloud) or math.isinf(sparse_cholesky.cost(len(cloud), entries)):
        raise Rejected(
            f"{term.model} reaches {cloud.neighbours(support):.0f} neighbours, too many for a sparse factor"
        )
    covariance = sparse_cholesky.Near(lambda u: term.weight * term.profile.correlation(u), support, 0.0)
    return sparse_cholesky.design(problem, cloud, covariance, budget, entries)


def by_lattice(problem: Problem, search: Search, term: Term, cloud: Cloud, budget: float) -> Design:
    if isinstance(term, RadialTerm):
        ndim = len(cloud.extent)
        unit: Term = replace(term, matrix=np.eye(ndim).tolist(), lengths=(1.0,) * ndim, axes=None)
        coordinates, scales = cloud.boxed, np.ones(ndim)
    else:
        unit, coordinates, scales = term, cloud.positions, _scales(term, np.ptp(cloud.positions, axis=0))
    extent = np.ptp(coordinates, axis=0) / scales
    most = max(_MOST_LATTICE, _LATTICE_A_POINT * len(cloud))
    widest = float(extent.max()) or 1.0
    finest = 1 / lattice.coarsest(
        lambda density: lattice.size(extent, 1 / density) <= most, 1 / widest, most / widest
    )

    def error(spacing: float) -> float:
        return _SAFETY * _measured_error(unit, spacing * scales, extent / spacing)

    if (least := error(finest)) > (allowed := lattice.OF_STENCIL * budget):
        raise Rejected(f"on a lattice it errs by {least / problem.scale:.1g}")
    spacing = lattice.coarsest(lambda h: error(h) <= allowed, finest, widest)

    def build() -> Piece:
        piece = lattice.build(problem, search, unit, coordinates, spacing * scales, _stencil(), budget)
        return piece._replace(error=piece.error + error(spacing))

    return lattice.design(len(cloud), extent, spacing, build)


def _scales(term: Term, extent: np.ndarray) -> np.ndarray:
    """Along each axis, the distance at which the correlation has fallen by a tenth; at most 100 extents."""
    variance = term.covariance([np.zeros(1)] * len(extent))
    distances = np.geomspace(1e-8, 100, 400) * (extent.max() or 1)
    along_axes = (term.variogram(list(np.outer(axis, distances))) for axis in np.eye(len(extent)))
    return np.array(
        [distances[variogram > variance / 10].min(initial=distances[-1]) for variogram in along_axes]
    )


@functools.cache
def _stencil() -> Stencil:
    return Stencil.fitted(np.array([3.0, 12.0]), np.array([1.0, 100.0]))


def _measured_error(term: Term, spacing: np.ndarray, cells: np.ndarray) -> float:
    """The largest among pairs of points: equal ones, close ones, those a range apart, and any."""
    generator, ndim = np.random.default_rng(0), len(cells)
    first, directions = generator.random((_PAIRS, ndim)), generator.normal(size=(_PAIRS, ndim))
    first[0], directions[: _PAIRS // 9] = 0.5, 0
    directions[1::2, 1:] = 0  # a kink is sharpest across an axis
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    support = term.profile.support / spacing[0] if isinstance(term, RadialTerm) else math.inf
    far = np.geomspace(1, max(math.hypot(*cells), 1), _PAIRS // 3)
    distances = [
        2 * generator.random(_PAIRS // 3),
        far,
        far[::-1] if math.isinf(support) else 0 * far + support,
    ]
    second = first + directions * np.concatenate(distances)[:, None]

    error, steps = 0.0, np.arange(1 - TAPS, TAPS)
    for a, b in zip(first, second):
        whole_cells, fractions = np.divmod(b, 1)
        values = term.covariance(mesh([(steps + n) * h for n, h in zip(whole_cells, spacing)]))
        for of_a, of_b in zip(_stencil().weights(a), _stencil().weights(fractions)):
            values = np.tensordot(np.correlate(of_b, of_a, "full"), values, 1)
        error = max(error, abs(values - term.covariance(list(((b - a) * spacing)[:, None]))).item())
    return error

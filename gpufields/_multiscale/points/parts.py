"""The choice of an algorithm for each independent term of a model, at many scattered points.

Mixtures of Gaussians with the same anisotropy share one `Ewald` split. Any other term is drawn whole: by a
sparse Cholesky factor if its support is compact, or by interpolation from a lattice if it is smooth enough.
Nuggets and constants are drawn directly.

A *design* (`CostedPiece`) is a cost in seconds with a function that builds a `Piece`, which is an operator
with its error bound. A *budget* is the absolute error allowed in any covariance.
"""

import functools
import math
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem, Search
from ..._models.nugget import NuggetTerm
from ..._models.terms import RadialTerm, Term
from ..._operators.matrix import SparseMatrix
from ..._support.arrays import mesh
from ..._support.arrays.stencils import TAPS
from ..pieces import CostedPiece, Piece, costed_sum, dense_piece
from . import lattice, sparse_cholesky
from .cloud import Cloud
from .ewald import Ewald
from .gaussians import Gaussians, rule_of
from .lattice import Stencil

#: The radius that the fill-in of a compact term's sparse factor reaches, in multiples of its support.
_FILL_IN_SUPPORTS = 4
#: The most entries per point for which that sparse factor is tried.
_MAX_ENTRIES_PER_POINT = 3000
#: The most points in the lattice of a term that is drawn whole, unless the next limit allows more.
_MAX_LATTICE_POINTS = 2**23
#: The most points in that lattice per scattered point, unless the previous limit allows more.
_MAX_LATTICE_POINTS_PER_POINT = 16
#: The number of pairs of points at which the interpolation error is measured.
_TEST_PAIRS = 90
#: The factor by which the measured error is multiplied, to cover the pairs that were not measured.
_SAFETY_FACTOR = 2


def design(problem: Problem, search: Search, positions: np.ndarray, budget: float) -> CostedPiece:
    """The design of the whole field at the distinct `positions`. Raises `Rejected` if none is in budget."""
    if not problem.stationary:
        raise Rejected(
            "FractionalBrownian needs a dense factor, though a Matern with a large length approximates it"
        )
    index, zero = np.arange(len(positions)), [np.zeros(1)] * positions.shape[1]
    nugget = sum(term.variance for term in problem.terms if isinstance(term, NuggetTerm))
    terms = [x for x in problem.terms if not isinstance(x, NuggetTerm) and x.covariance(zero).item()]
    constants = [term for term in terms if isinstance(term, RadialTerm) and term.is_constant]
    mixtures = [x for x in terms if isinstance(x, RadialTerm) and x not in constants and rule_of(x)]
    groups, unsplit = _by_anisotropy(mixtures), [x for x in terms if x not in (*mixtures, *constants)]
    share = budget / max(len(groups) + len(unsplit), 1)

    def constant(term: RadialTerm) -> Piece:
        return dense_piece(np.full((1, 1), math.sqrt(term.weight)), 0.0, "a constant").at(0 * index)

    def white() -> Piece:
        diagonal = np.full((len(index), 1), math.sqrt(nugget))
        return Piece(SparseMatrix.of(index[:, None], diagonal, len(index)), 0.0).at(index)

    designs = [_by_ewald(problem, search, positions, alike, share) for alike in groups]
    designs += [_unsplit(problem, search, positions, term, share) for term in unsplit]
    designs += [CostedPiece(0.0, partial(constant, term)) for term in constants]
    return costed_sum([*designs, CostedPiece(0.0, white)] if nugget or not designs else designs)


def _by_anisotropy(terms: list[RadialTerm]) -> list[list[RadialTerm]]:
    """Group the terms whose scaling matrices are multiples of each other, to 14 digits."""
    groups = defaultdict(list)
    for term in terms:
        shape = np.ravel(term.matrix) / abs(np.ravel(term.matrix)).max()
        groups[tuple(f"{entry + 0:.13e}" for entry in shape)].append(term)
    return list(groups.values())


def _by_ewald(
    problem: Problem, search: Search, positions: np.ndarray, terms: list[RadialTerm], budget: float
) -> CostedPiece:
    """The design of one Ewald split, for mixtures of Gaussians that have the same anisotropy."""
    (cloud, index), gaussians = Cloud.of(positions, np.array(terms[0].matrix, float)), Gaussians.of(terms)
    # The sum of Gaussians equals the terms but for round-off, which is measured here.
    distances = np.r_[0, np.geomspace(1e-12, 1, 200)] * cloud.diameter
    lags = list(np.outer(np.linalg.pinv(cloud.matrix)[:, 0], distances))
    error = float(abs(sum(term.covariance(lags) for term in terms) - gaussians(distances**2)).max())
    if 2 * error > budget:
        raise Rejected(
            f"the sum of Gaussians for {terms[0].model} has a relative error of "
            f"{error / gaussians.variance:.1g}"
        )
    return Ewald(problem, search, cloud, gaussians, budget - error).design().at(index, error)


def _unsplit(
    problem: Problem, search: Search, positions: np.ndarray, term: Term, budget: float
) -> CostedPiece:
    """The design of a term that cannot be split: the cheaper of a sparse factor and a lattice."""
    matrix = np.array(term.matrix, float) if isinstance(term, RadialTerm) else np.eye(positions.shape[1])
    (cloud, index), designs, reasons = Cloud.of(positions, matrix), [], []
    for algorithm in _by_sparse_factor, partial(_by_lattice, problem, search):
        try:
            designs.append(algorithm(term, cloud, budget))
        except Rejected as reason:
            reasons.append(str(reason))
    if not designs:
        raise Rejected(", and ".join(reasons))
    return min(designs, key=lambda each: each.cost).at(index)


def _by_sparse_factor(term: Term, cloud: Cloud, budget: float) -> CostedPiece:
    if not isinstance(term, RadialTerm) or math.isinf(support := term.profile.support):
        raise Rejected(f"{term.model} is neither a mixture of Gaussians nor compactly supported")
    entries = len(cloud) * (1 + cloud.neighbours(_FILL_IN_SUPPORTS * support)) / 2
    if entries > _MAX_ENTRIES_PER_POINT * len(cloud) or math.isinf(sparse_cholesky.cost(len(cloud), entries)):
        raise Rejected(
            f"{term.model} reaches {cloud.neighbours(support):.0f} neighbours, too many for a sparse factor"
        )
    covariance = sparse_cholesky.TruncatedCovariance(
        lambda u: term.weight * term.profile.correlation(u), support, 0.0
    )
    return sparse_cholesky.design(cloud, covariance, budget, entries)


def _by_lattice(problem: Problem, search: Search, term: Term, cloud: Cloud, budget: float) -> CostedPiece:
    """Draw the term on the coarsest lattice from which it can be interpolated within the budget."""
    # `on_lattice` is the term as a function of lags in `coordinates`. The spacing per axis is in units of
    # `scales`.
    if isinstance(term, RadialTerm):
        ndim = len(cloud.extent)
        on_lattice: Term = replace(term, matrix=np.eye(ndim).tolist(), lengths=(1.0,) * ndim, axes=None)
        coordinates, scales = cloud.boxed, np.ones(ndim)
    else:
        on_lattice, coordinates, scales = (
            term,
            cloud.positions,
            _correlation_scales(term, np.ptp(cloud.positions, axis=0)),
        )
    extent = np.ptp(coordinates, axis=0) / scales
    max_points = max(_MAX_LATTICE_POINTS, _MAX_LATTICE_POINTS_PER_POINT * len(cloud))
    longest_side = float(extent.max()) or 1.0
    finest = 1 / lattice.largest_acceptable(
        lambda density: lattice.size(extent, 1 / density) <= max_points,
        1 / longest_side,
        max_points / longest_side,
    )

    def error(spacing: float) -> float:
        return _SAFETY_FACTOR * _measured_error(on_lattice, spacing * scales, extent / spacing)

    if (min_error := error(finest)) > (allowed := lattice.STENCIL_SHARE * budget):
        raise Rejected(
            f"interpolation from a lattice has a relative error of {min_error / problem.scale:.1g}"
        )
    spacing = lattice.largest_acceptable(lambda h: error(h) <= allowed, finest, longest_side)

    def build() -> Piece:
        piece = lattice.build(problem, search, on_lattice, coordinates, spacing * scales, _stencil(), budget)
        return piece.with_error(error(spacing))

    return lattice.design(len(cloud), extent, spacing, build)


def _correlation_scales(term: Term, extent: np.ndarray) -> np.ndarray:
    """Per axis, the distance at which the correlation first falls below 0.9, up to 100 domain extents."""
    variance = term.covariance([np.zeros(1)] * len(extent))
    distances = np.geomspace(1e-8, 100, 400) * (extent.max() or 1)
    along_axes = (term.variogram(list(np.outer(axis, distances))) for axis in np.eye(len(extent)))
    return np.array(
        [distances[variogram > variance / 10].min(initial=distances[-1]) for variogram in along_axes]
    )


@functools.cache
def _stencil() -> Stencil:
    """A general-purpose stencil, fitted to a smooth field: Gaussians of 3 and 12 cells in width."""
    return Stencil.fitted(np.array([3.0, 12.0]), np.array([1.0, 100.0]))


def _measured_error(term: Term, spacing: np.ndarray, cells: np.ndarray) -> float:
    """The largest error of an interpolated covariance, over random pairs of points.

    The lattice has that `spacing`, and is `cells` long, per axis. A third of the pairs are equal or within
    two cells, and a third are at all distances. The others are at the edge of the support, if that is finite.
    """
    generator, ndim = np.random.default_rng(0), len(cells)
    first, directions = generator.random((_TEST_PAIRS, ndim)), generator.normal(size=(_TEST_PAIRS, ndim))
    first[0], directions[: _TEST_PAIRS // 9] = 0.5, 0
    directions[1::2, 1:] = 0  # a kink is sharpest across an axis
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    support = term.profile.support / spacing[0] if isinstance(term, RadialTerm) else math.inf
    far = np.geomspace(1, max(math.hypot(*cells), 1), _TEST_PAIRS // 3)
    distances = [
        2 * generator.random(_TEST_PAIRS // 3),
        far,
        far[::-1] if math.isinf(support) else 0 * far + support,
    ]
    second = first + directions * np.concatenate(distances)[:, None]

    error, steps = 0.0, np.arange(1 - TAPS, TAPS)
    for a, b in zip(first, second):
        whole_cells, fractions = np.divmod(b, 1)
        # The interpolated covariance is the lattice's covariance, weighted by the correlation of both
        # stencils.
        values = term.covariance(mesh([(steps + n) * h for n, h in zip(whole_cells, spacing)]))
        for of_a, of_b in zip(_stencil().weights(a), _stencil().weights(fractions)):
            values = np.tensordot(np.correlate(of_b, of_a, "full"), values, 1)
        error = max(error, abs(values - term.covariance(list(((b - a) * spacing)[:, None]))).item())
    return error

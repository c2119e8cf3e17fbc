"""A model's terms at many points, sorted into independent parts that each have their own algorithm."""

import functools
import math
from collections.abc import Callable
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

#: Terms share a lattice if their ellipsoids have one shape to within this.
_SAME_SHAPE = 1e-14
#: A function from an error budget to a design.
Designer = Callable[[float], CostedPiece]
#: The sparse factor of a compact term reaches about this many ranges.
_FILL = 4
#: That factor is tried if it has at most this many entries per point.
_MAX_ENTRIES = 3000
#: Limits on the size of a whole term's lattice, in all and per scattered point. The larger one applies.
_MAX_LATTICE, _LATTICE_PER_POINT = 2**23, 16
#: The number of pairs of points at which the error of interpolation is measured.
_PAIRS = 90
#: The measured error is multiplied by this factor.
_SAFETY = 2


def designer(problem: Problem, search: Search, positions: np.ndarray) -> Designer:
    """The designer of the whole field. It keeps what it learns of the points, so another budget is quick."""
    zero = [np.zeros(1)] * positions.shape[1]
    terms = [term for term in problem.terms if not term.stationary or term.covariance(zero).item()]
    nugget = sum(term.variance for term in terms if isinstance(term, NuggetTerm))
    constants = [term for term in terms if isinstance(term, RadialTerm) and term.is_constant]
    terms = [term for term in terms if term not in constants and not isinstance(term, NuggetTerm)]
    mixtures = [term for term in terms if isinstance(term, RadialTerm) and rule_of(term)]
    parts = [_of_mixtures(problem, search, positions, alike) for alike in _by_shape(mixtures)]
    parts += [_of_whole(problem, search, positions, term) for term in terms if term not in mixtures]

    def constant(term: RadialTerm) -> Piece:
        piece = dense_piece(np.full((1, 1), math.sqrt(term.weight)), 0.0, "a constant")
        return piece.at(np.zeros(len(positions), int))

    def white() -> Piece:
        index, diagonal = np.arange(len(positions)), np.full((len(positions), 1), math.sqrt(nugget))
        return Piece(SparseMatrix.of(index[:, None], diagonal, len(index)), 0.0).at(index)

    def design(budget: float) -> CostedPiece:
        if not problem.stationary:
            raise Rejected(
                "FractionalBrownian needs a dense factor; a Matern of great length comes close to it"
            )
        designs = [part(budget / (len(parts) + len(constants))) for part in parts]
        designs += [CostedPiece(0.0, partial(constant, term)) for term in constants]
        return costed_sum([*designs, CostedPiece(0.0, white)] if nugget or not designs else designs)

    return design


def _of_mixtures(
    problem: Problem, search: Search, positions: np.ndarray, terms: list[RadialTerm]
) -> Designer:
    """Mixtures of one anisotropy share one Ewald split."""
    (cloud, index), gaussians = Cloud.of(positions, np.array(terms[0].matrix, float)), Gaussians.of(terms)
    # The rules are exact but for round-off, which is measured here.
    distances = np.r_[0, np.geomspace(1e-12, 1, 200)] * cloud.diameter
    lags = list(np.outer(np.linalg.pinv(cloud.matrix)[:, 0], distances))
    error = float(abs(sum(term.covariance(lags) for term in terms) - gaussians(distances**2)).max())

    def design(budget: float) -> CostedPiece:
        if 2 * error > budget:
            raise Rejected(f"{terms[0].model} is a sum of Gaussians only to {error / gaussians.variance:.1g}")
        return Ewald(problem, search, cloud, gaussians, budget - error).design().at(index, error)

    return design


def _of_whole(problem: Problem, search: Search, positions: np.ndarray, term: Term) -> Designer:
    """A term that is no mixture of Gaussians cannot be cut. It is sparse as a whole, or smooth enough."""
    matrix = np.array(term.matrix, float) if isinstance(term, RadialTerm) else np.eye(positions.shape[1])
    cloud, index = Cloud.of(positions, matrix)

    def design(budget: float) -> CostedPiece:
        designs, reasons = [], []
        for algorithm in _by_sparse_factor, partial(_by_lattice, problem, search):
            try:
                designs.append(algorithm(term, cloud, budget))
            except Rejected as reason:
                reasons.append(str(reason))
        if not designs:
            raise Rejected(", and ".join(reasons))
        return min(designs, key=lambda each: each.cost).at(index)

    return design


def _by_shape(terms: list[RadialTerm]) -> list[list[RadialTerm]]:
    groups: list[tuple[np.ndarray, list[RadialTerm]]] = []
    for term in terms:
        matrix = np.array(term.matrix, float)
        shape = matrix / np.linalg.norm(matrix)
        alike = (members for other, members in groups if np.allclose(shape, other, rtol=_SAME_SHAPE, atol=0))
        if (members := next(alike, None)) is None:
            groups.append((shape, members := []))
        members.append(term)
    return [members for _, members in groups]


def _by_sparse_factor(term: Term, cloud: Cloud, budget: float) -> CostedPiece:
    if not isinstance(term, RadialTerm) or math.isinf(support := term.profile.support):
        raise Rejected(f"{term.model} is neither a mixture of Gaussians nor compact")
    entries = len(cloud) * (1 + cloud.neighbours(_FILL * support)) / 2
    if entries > _MAX_ENTRIES * len(cloud) or math.isinf(sparse_cholesky.cost(len(cloud), entries)):
        raise Rejected(
            f"{term.model} reaches {cloud.neighbours(support):.0f} neighbours, too many for a sparse factor"
        )
    covariance = sparse_cholesky.Near(lambda u: term.weight * term.profile.correlation(u), support, 0.0)
    return sparse_cholesky.design(cloud, covariance, budget, entries)


def _by_lattice(problem: Problem, search: Search, term: Term, cloud: Cloud, budget: float) -> CostedPiece:
    if isinstance(term, RadialTerm):
        ndim = len(cloud.extent)
        unit: Term = replace(term, matrix=np.eye(ndim).tolist(), lengths=(1.0,) * ndim, axes=None)
        coordinates, scales = cloud.boxed, np.ones(ndim)
    else:
        unit, coordinates, scales = term, cloud.positions, _scales(term, np.ptp(cloud.positions, axis=0))
    extent = np.ptp(coordinates, axis=0) / scales
    most = max(_MAX_LATTICE, _LATTICE_PER_POINT * len(cloud))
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
        return piece.with_error(error(spacing))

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
    """The largest error of an interpolated covariance, among pairs that are equal, close or far apart."""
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

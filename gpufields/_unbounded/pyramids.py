"""The levels of each term, with a bound on their error. They depend on the model, the spacing and `tol`.

The narrow Gaussians of a mixture are one level: noise convolved with a kernel. The others are a Gaussian blur
of a field on a coarser lattice, whose covariance is again a sum of Gaussians; and so on, until none is left.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from .._arrays import Precision, Shape
from .._arrays.host import HOST
from .._embedding.compact import Compact, periodic_sum
from .._embedding.ellipsoids import extents
from .._embedding.options import ROUND_OFF, Options
from .._embedding.plan import Rejected
from .._embedding.problem import Problem
from .._embedding.spectrum import LagFunction, Spectrum, spectrum
from .._errors import EmbeddingError
from .._families.design import Budget, mixture_maker
from .._families.envelope import Envelope
from .._families.numbers import Numbers, read
from .._geometry.grid import Grid
from .._models.base import Model, checked_model, terms_of, traced_parameters
from .._models.compact import CompactProfile
from .._models.mixture import Mixture
from .._models.nugget import NuggetTerm
from .._models.terms import Lags, RadialTerm, Term, squared_distance
from .._planner.validity import check_magnitude
from .roots import Kernel, Target, check_halo, shortest_root

#: How far from the origin a window's corner may be, in cells, and how long its sides.
EXTENT = 2**40
#: Of `tol`: one share of a mixture's error, of which it has six; and what a term's kernels have together.
_MIXTURE_SHARE, _KERNELS_SHARE = 1 / 20, 1 / 3
#: A faint level keeps this relative accuracy, since it may be all the texture that a smooth field has.
_OWN_ACCURACY = 1e-6
#: By the number of axes: how much coarser a lattice may be, and the side of the tile that is costed.
_FACTORS, _TYPICAL_SIDE = {1: (16,), 2: (1, 2, 4, 8), 3: (1, 2, 4)}, {1: 2**16, 2: 1024, 3: 256}
#: In standard deviations: about the halo of a kernel, and where a Gaussian is far below round-off.
_HALO, _SUPPORT = 7, 9
#: In cells: the least width that a halo is laid out for.
_LEAST_WIDTH = 0.5


@dataclass(frozen=True)
class Blur:
    """A Gaussian, in cells of the coarser lattice, that hides that lattice. Its transform's aliases are
    `exp(-depth)`."""

    depth: float

    @property
    def variance(self) -> float:
        """What it takes from a covariance's variance along the axis; its weights have half of that."""
        return 3 * self.depth / (2 * math.pi**2)

    @property
    def least_variance(self) -> float:
        """Of the Gaussians that may pass through it."""
        return 1.5 * self.variance

    @property
    def reach(self) -> int:
        return math.ceil(math.sqrt(self.variance * self.depth))

    def weights(self, distances: np.ndarray) -> np.ndarray:
        values = np.exp(-(distances**2) / self.variance) / math.sqrt(math.pi * self.variance)
        return np.where(abs(distances) <= self.reach, values, 0.0)

    def error(self, variance: float, coarse_variance: float) -> float:
        """For one axis: from six aliases, and from the weights beyond its reach at both points of a pair."""
        beyond = 3 * math.exp(-(self.reach**2) / self.variance) / math.sqrt(math.pi * self.variance)
        return 7 * math.exp(-self.depth) * variance + 2 * beyond * coarse_variance


@dataclass(frozen=True)
class Level:
    kernel: Kernel | None
    #: How much coarser the next level's lattice is along each axis; `None` for the last.
    factors: Shape | None


@dataclass(frozen=True)
class Design:
    #: For each source of noise, its levels from the finest up.
    pyramids: tuple[tuple[Level, ...], ...]
    blur: Blur
    variance: float
    error: float

    @property
    def bytes(self) -> int:
        return sum(level.kernel.values.nbytes for levels in self.pyramids for level in levels if level.kernel)

    def describe(self) -> Iterator[str]:
        for levels in self.pyramids:
            halos = [level.kernel.halo for level in levels if level.kernel]
            widest = " x ".join(map(str, np.max(halos, axis=0)))
            yield f"{len(levels)} level(s), with halos of up to {widest} cells"


@dataclass(frozen=True)
class _Gaussians:
    """On one level's lattice, Gaussian `j` has the covariance matrix `squares[j] * shape - blurred`."""

    squares: np.ndarray
    shape: np.ndarray
    blurred: np.ndarray
    #: Their variances in the field itself.
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.squares)

    def where(self, chosen: np.ndarray) -> Self:
        return replace(self, squares=self.squares[chosen], weights=self.weights[chosen])

    @property
    def matrices(self) -> np.ndarray:
        return self.squares[:, None, None] * self.shape - self.blurred

    @property
    def heights(self) -> np.ndarray:
        """Their variances on this level. A blur keeps a Gaussian's integral."""
        return self.weights * np.sqrt(
            np.linalg.det(self.squares[:, None, None] * self.shape) / np.linalg.det(self.matrices)
        )

    @property
    def widths(self) -> np.ndarray:
        """Of the widest, along each axis."""
        return np.maximum(
            np.sqrt(self.matrices.diagonal(axis1=1, axis2=2).max(axis=0, initial=0)), _LEAST_WIDTH
        )

    def can_pass(self, factors: Shape, blur: Blur) -> np.ndarray:
        needed = self.blurred + np.diag(blur.least_variance * _squares(factors))
        whiten = np.linalg.inv(np.linalg.cholesky(self.shape))
        return self.squares >= np.linalg.eigvalsh(whiten @ needed @ whiten.T)[-1]

    def coarsened(self, factors: Shape, blur: Blur) -> Self:
        scale = np.outer(factors, factors)
        blurred = self.blurred + np.diag(blur.variance * _squares(factors))
        return replace(self, shape=self.shape / scale, blurred=blurred / scale)


def _squares(factors: Shape) -> np.ndarray:
    """An axis that is no coarser needs no blur."""
    return np.array([f * f if f > 1 else 0 for f in factors])


def design(model: Model, spacing: tuple[float, ...], tol: float) -> Design:
    """For a model that has passed `check_model`."""
    terms = terms_of(model, len(spacing))
    problem = Problem(terms, Grid([3 * EXTENT] * len(spacing), spacing), Options(tol=tol), HOST)
    blur, pyramids, error = Blur(depth=7.5 - math.log(tol)), [], ROUND_OFF * problem.variance
    white = sum(term.variance for term in terms if isinstance(term, NuggetTerm))
    radial = [term for term in terms if isinstance(term, RadialTerm) and term.weight]
    try:
        for term in radial:
            problem.matrix(term)  # which checks the lengths
            if isinstance(term.profile, CompactProfile):
                # A nugget lifts the least eigenvalues, which shortens the halo.
                levels, own = _of_compact(problem, term, white)
                white = 0.0
            else:
                levels, own = _of_mixture(problem, term, blur)
            pyramids.append(levels)
            error += own
    except Rejected as reason:
        raise EmbeddingError(
            f"{term.model} has no unbounded plan: {reason}. {_remedy(term)}; or use a Sampler"
        ) from None
    if white:
        pyramids.append(
            (Level(Kernel(np.full([1] * len(spacing), white**0.5), (0,) * len(spacing), True), None),)
        )
    if error > tol * problem.variance:
        raise EmbeddingError(
            f"an unbounded plan reaches only {error / problem.variance:.1g}: raise tol={tol:g}"
        )
    return Design(tuple(pyramids), blur, problem.variance, error)


def check_model(model: Model, grid: Grid, dtype: Precision) -> None:
    """On any grid with the lattice's spacing."""
    if traced_parameters(model):
        raise TypeError("Unbounded cannot take traced parameters or gradients: give the model plain numbers")
    terms = terms_of(model, grid.ndim)
    if not all(isinstance(term, NuggetTerm) or _can_be_drawn(term) for term in terms):
        raise ValueError(
            "Unbounded takes Exponential, Gaussian, Matern, PoweredExponential, Cauchy, Nugget, the "
            "compactly supported models and their sums, with finite lengths and one variable. Use a Sampler "
            f"for {model}"
        )
    check_magnitude(Problem(terms, grid, Options(), HOST, dtype))


def _can_be_drawn(term: Term) -> bool:
    if not isinstance(term, RadialTerm) or term.is_zonal:
        return False
    return term.stationary and isinstance(term.profile, Mixture | CompactProfile)


def _remedy(term: RadialTerm) -> str:
    if isinstance(term.profile, CompactProfile):
        return "Shorten its range, add a Nugget, raise tol, or take Exponential, which may have any range"
    return "Raise tol" if term.even else "Lower the ratio of its lengths, or turn the lattice to its axes"


def _of_compact(problem: Problem, term: RadialTerm, white: float) -> tuple[tuple[Level, ...], float]:
    part = Compact(problem.matrix(term), 1.0, lambda u: term.weight * term.profile.correlation(u))

    def eigenvalues(torus: Shape) -> Spectrum:
        own = spectrum(HOST, periodic_sum([part]), torus)
        return replace(own, values=own.values + white)

    check_halo(np.ceil(_HALO * part.reach))
    allowed = 2 * _KERNELS_SHARE * problem.options.tol * (term.weight + white)
    kernel = shortest_root(Target(eigenvalues, part.reach, part.reach, 0 * part.reach), allowed)
    return (Level(kernel, None),), kernel.error


def _of_mixture(problem: Problem, term: RadialTerm, blur: Blur) -> tuple[tuple[Level, ...], float]:
    tol = problem.options.tol
    rest, white, error = _ladder(problem, term)
    shares: list[tuple[_Gaussians, Shape | None]] = []
    while not shares or len(rest):
        factors = _cheapest_factors(rest, blur)
        passing = rest.can_pass(factors, blur) if factors else np.zeros(len(rest), bool)
        shares.append((rest.where(~passing), factors))
        check_halo(np.ceil(_HALO * shares[-1][0].widths))
        rest = rest.where(passing)
        if factors:
            rest = rest.coarsened(factors, blur)
            error += np.count_nonzero(_squares(factors)) * blur.error(rest.weights.sum(), rest.heights.sum())

    levels = []
    for own, factors in shares:
        kernel, variance = None, own.heights.sum() + white
        if variance:
            allowed = min(_KERNELS_SHARE * tol * term.weight / len(shares), _OWN_ACCURACY * variance)
            eigenvalues = partial(_eigenvalues, own, white, term.even)
            blurs = blur.variance * (own.blurred.diagonal() > 0)
            kernel = shortest_root(Target(eigenvalues, own.widths, _SUPPORT * own.widths, blurs), allowed)
            error += kernel.error
        levels.append(Level(kernel, factors))
        white = 0.0
    return tuple(levels), float(error)


def _ladder(problem: Problem, term: RadialTerm) -> tuple[_Gaussians, float, float]:
    """A family's ladder, for one model and every lag of the lattice; its white noise; and its error."""
    grid = problem.grid
    (kind,), rows = read(checked_model(term.model), grid.ndim)
    numbers = Numbers.of(np.array(rows, float), grid.ndim)
    budget = Budget(_MIXTURE_SHARE * min(problem.options.tol, 1e-3), gain=1.0, ndim=grid.ndim)
    maker = mixture_maker(Envelope.around(kind, numbers), grid, budget)
    assert maker
    length = float(numbers.length.item())
    white, narrow, wide, _ = maker(1e12 * length * max(1.0, problem.diameter(term))).parts(HOST, numbers)
    assert wide is None
    widths, weights = (np.ravel(x) for x in narrow) if narrow else (np.zeros(0), np.zeros(0))
    inverse = np.linalg.inv(problem.matrix(term))
    shape, is_used = inverse @ inverse.T, weights > 0
    gaussians = _Gaussians((widths / length) ** 2, shape, 0 * shape, term.weight * weights).where(is_used)
    return gaussians, term.weight * float(np.sum(white)), 6 * budget.share * term.weight


def _cheapest_factors(gaussians: _Gaussians, blur: Blur) -> Shape | None:
    """By the points that a typical tile takes on this level and, if they were alike, on all the coarser."""
    ndim = len(gaussians.shape)

    def cost(factors: Shape | None) -> float:
        passing = gaussians.can_pass(factors, blur) if factors else np.zeros(len(gaussians), bool)
        if factors and not passing.any():
            return math.inf
        points = np.prod(1 + 2 * _HALO * gaussians.where(~passing).widths / _TYPICAL_SIDE[ndim])
        return round(float(points / (1 - 1 / math.prod(factors)) if factors else points), 9)

    options = (factors for factors in itertools.product(_FACTORS[ndim], repeat=ndim) if max(factors) > 1)
    return min([None, *options], key=cost)


def _eigenvalues(gaussians: _Gaussians, white: float, even: bool, torus: Shape) -> Spectrum:
    roots = np.linalg.inv(np.linalg.cholesky(2 * gaussians.matrices))
    reaches = [math.sqrt(_SUPPORT**2 / 2) * extents(root) for root in roots]

    def covariance(lags: Lags) -> np.ndarray:
        values = np.zeros(np.broadcast_shapes(*(lag.shape for lag in lags)))
        for root, reach, height in zip(roots, reaches, gaussians.heights):
            near = [np.flatnonzero(abs(lag.ravel()) <= cells) for lag, cells in zip(lags, reach)]
            within = [np.take(lag, index, axis) for axis, (lag, index) in enumerate(zip(lags, near))]
            values[np.ix_(*near)] += height * np.exp(-squared_distance(root.tolist(), within))
        return values

    own = spectrum(HOST, LagFunction(covariance, even, (_SUPPORT * gaussians.widths).tolist()), torus)
    return replace(own, values=own.values + white)

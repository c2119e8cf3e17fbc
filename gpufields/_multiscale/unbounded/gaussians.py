"""A mixture's Gaussians as each level's lattice sees them, and the choice of those lattices."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._embedding import lattices
from ..._embedding.ellipsoids import extents
from ..._embedding.options import ROUND_OFF
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._embedding.torus_spectrum import LagFunction
from ..._models.base import checked_model
from ..._models.terms import Lags, RadialTerm, squared_distance
from ..._support.arrays import Shape
from ..._support.arrays.host import HOST
from ..gaussians.budget import Budget, mixture_maker
from ..gaussians.parameters import Envelope, TermParameters, read_terms

#: A term's sum of Gaussians errs by at most `_SUM_SHARES` shares, each of which is this much of `tol`.
_SHARE, _SUM_SHARES = 1 / 20, 6
#: By the number of axes: how much coarser a lattice may be, and the side of the tile that is costed.
_COARSENINGS, _TYPICAL_SIDE = {1: (16,), 2: (1, 2, 4, 8), 3: (1, 2, 4)}, {1: 2**16, 2: 1024, 3: 256}
#: A kernel's halo is about `HALO` standard deviations, and at `SUPPORT` a Gaussian is far below round-off.
HALO, SUPPORT = 7, 9
#: A halo is laid out for a width of at least this many cells.
_MIN_WIDTH = 0.5
#: By the number of axes: the usual halo of a term that lies along them, and one that is quick to set up.
_ALIGNED_HALO, _EASY_HALO = {2: 90, 3: 50}, {2: 400, 3: 70}
#: Limits of a sheared lattice. Below that thickness, round-off in the Gaussians' matrices would count.
_MAX_BOX_FACTOR, _MIN_THICKNESS = 100, 1e-2


@dataclass(frozen=True)
class Blur:
    """A Gaussian that interpolates a coarser lattice, and hides it. Distances are in that lattice's cells.

    Its weights are `exp(-d² / v)`, with the transform `exp(-v w² / 4)`. A Gaussian of variance `1.5 v` or
    more leaves at least `v / 2` to the coarser level. The largest alias in its covariance is then `exp(-v (2
    w² + (w - 2 pi)²) / 4)`, which peaks at `w = 2 pi / 3` with `exp(-2 pi² v / 3)`. That exponent is the
    `depth`. Another ratio than 1.5 would trade a longer blur against longer kernels.
    """

    depth: float

    @property
    def variance(self) -> float:
        """`v`, which is what it takes from the variance of a covariance along the axis."""
        return 3 * self.depth / (2 * math.pi**2)

    @property
    def least_variance(self) -> float:
        """The variance of the narrowest Gaussian that may pass through it."""
        return 1.5 * self.variance

    @property
    def reach(self) -> int:
        return math.ceil(math.sqrt(self.variance * self.depth))

    def weights(self, distances: np.ndarray) -> np.ndarray:
        values = np.exp(-(distances**2) / self.variance) / math.sqrt(math.pi * self.variance)
        return np.where(abs(distances) <= self.reach, values, 0.0)

    def error(self, variance: float, coarse_variance: float) -> float:
        """The error along one axis, from its aliases and from the weights beyond its reach.

        Six aliases reach `exp(-depth)`, and a seventh stands for all the others. Each of the two tails is
        within 1.5 times its first weight, and both points of a pair lose them.
        """
        beyond = 3 * math.exp(-(self.reach**2) / self.variance) / math.sqrt(math.pi * self.variance)
        return 7 * math.exp(-self.depth) * variance + 2 * beyond * coarse_variance


@dataclass(frozen=True)
class LevelGaussians:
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
        """The standard deviation of the widest, along each axis."""
        return np.maximum(
            np.sqrt(self.matrices.diagonal(axis1=1, axis2=2).max(axis=0, initial=0)), _MIN_WIDTH
        )

    def can_pass(self, coarsening: Shape | None, blur: Blur) -> np.ndarray:
        """Whether each Gaussian is wide enough for the blur from a coarser lattice, if there is one."""
        if not coarsening:
            return np.zeros(len(self), bool)
        needed = self._with_blur(coarsening, blur.least_variance)
        whiten = np.linalg.inv(np.linalg.cholesky(self.shape))
        return self.squares >= np.linalg.eigvalsh(whiten @ needed @ whiten.T)[-1]

    def coarsened(self, coarsening: Shape, blur: Blur) -> Self:
        scale, blurred = np.outer(coarsening, coarsening), self._with_blur(coarsening, blur.variance)
        return replace(self, shape=self.shape / scale, blurred=blurred / scale)

    def _with_blur(self, coarsening: Shape, variance: float) -> np.ndarray:
        """`blurred` plus that variance in coarse cells, along each axis that is coarser."""
        return self.blurred + np.diag([variance * (f * f) if f > 1 else 0.0 for f in coarsening])

    def first_row(self, even: bool) -> LagFunction:
        """Their sum as a function of the lag. Each is evaluated only within its own support."""
        roots = np.linalg.inv(np.linalg.cholesky(2 * self.matrices))
        reaches, heights = [math.sqrt(SUPPORT**2 / 2) * extents(root) for root in roots], self.heights

        def covariance(lags: Lags) -> np.ndarray:
            values = np.zeros(np.broadcast_shapes(*(lag.shape for lag in lags)))
            for root, reach, height in zip(roots, reaches, heights):
                near = [np.flatnonzero(abs(lag.ravel()) <= cells) for lag, cells in zip(lags, reach)]
                within = [np.take(lag, index, axis) for axis, (lag, index) in enumerate(zip(lags, near))]
                values[np.ix_(*near)] += height * np.exp(-squared_distance(root.tolist(), within))
            return values

        return LagFunction(covariance, even, (SUPPORT * self.widths).tolist())


def ladder(problem: Problem, term: RadialTerm) -> tuple[LevelGaussians, float, float]:
    """The term's Gaussians, accurate at every lag of the lattice; its white noise; and their error."""
    grid = problem.grid
    (kind,), rows = read_terms(checked_model(term.model), grid.ndim)
    parameters = TermParameters.of(np.array(rows, float), grid.ndim)
    budget = Budget(_SHARE * min(problem.options.tol, 1e-3), gain=1.0, ndim=grid.ndim)
    maker = mixture_maker(Envelope.around(kind, parameters), grid, budget)
    assert maker
    length = float(parameters.length.item())
    beyond_all = 1e12 * length * max(1.0, problem.diameter(term))  # with this cut, no Gaussian is wide
    white, narrow, wide, _ = maker(beyond_all).parts(HOST, parameters)
    assert wide is None
    widths, weights = (np.ravel(x) for x in narrow) if narrow else (np.zeros(0), np.zeros(0))
    inverse = np.linalg.inv(problem.matrix(term))
    shape, is_used = inverse @ inverse.T, weights > 0
    gaussians = LevelGaussians((widths / length) ** 2, shape, 0 * shape, term.weight * weights).where(is_used)
    return gaussians, term.weight * float(np.sum(white)), _SUM_SHARES * budget.share * term.weight


def cheapest_coarsening(gaussians: LevelGaussians, blur: Blur) -> Shape | None:
    """By the points that a typical tile takes on this level and, if they were alike, on all the coarser."""
    ndim = len(gaussians.shape)

    def cost(coarsening: Shape | None) -> float:
        passing = gaussians.can_pass(coarsening, blur)
        if coarsening and not passing.any():
            return math.inf
        points = np.prod(1 + 2 * HALO * gaussians.where(~passing).widths / _TYPICAL_SIDE[ndim])
        return round(float(points / (1 - 1 / math.prod(coarsening)) if coarsening else points), 9)

    options = (
        coarsening for coarsening in itertools.product(_COARSENINGS[ndim], repeat=ndim) if max(coarsening) > 1
    )
    return min([None, *options], key=cost)


def on_cheapest_lattice(gaussians: LevelGaussians, root: np.ndarray) -> tuple[LevelGaussians, np.ndarray]:
    """A turned term's Gaussians, whose shape is `root @ root.T`, and the `steps` of the lattice for them.

    A level keeps all that is too thin for the blur, however long that is along the axes. A shear brings the
    axes nearer to the term's, and so shortens the halos; but a tile needs a larger box of that lattice.
    """
    ndim, widest = len(root), math.sqrt(gaussians.squares.max(initial=0))

    def costs(stack: np.ndarray) -> np.ndarray:
        roots = stack @ root
        widths, thickness = widest * np.linalg.norm(roots, axis=2), _thickness(roots)
        halos = np.minimum(HALO * widths, _ALIGNED_HALO[ndim] / thickness[:, None])
        points = np.prod(_TYPICAL_SIDE[ndim] * abs(stack).sum(axis=2) + 2 * halos, axis=1)
        # What is slow to set up, or near refusal, counts against a lattice.
        excesses = np.prod(halos / _EASY_HALO[ndim], axis=1), (2 * _MIN_THICKNESS / thickness) ** 4
        return points * np.maximum(excesses, 1).prod(axis=0)

    steps = lattices.cheapest(costs, lattices.shears(ndim, range(ndim)))
    root = steps @ root
    if lattices.box_factor(steps) > _MAX_BOX_FACTOR or _thickness(root) < _MIN_THICKNESS:
        raise Rejected(f"no sheared lattice with up to {_MAX_BOX_FACTOR} times the points follows it")
    return replace(gaussians, shape=root @ root.T), steps


def _thickness(roots: np.ndarray) -> np.ndarray:
    """An ellipsoid's least semi-axis, once each coordinate is scaled to its extent. It is 1 if aligned."""
    scaled = roots / np.linalg.norm(roots, axis=-1, keepdims=True)
    return np.maximum(np.linalg.svdvals(scaled)[..., -1], ROUND_OFF)

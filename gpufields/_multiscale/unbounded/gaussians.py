"""The Gaussian covariances on each level of an unbounded field, and the choice of the levels' lattices.

A term of the model is a sum of Gaussians. Each level draws the narrowest of those that remain, by a
convolution whose half-width in cells is called its *halo*. The wider ones *pass* to a coarser lattice, and
are interpolated back from there by a Gaussian `Blur`. The blur widens a Gaussian, so it is made narrower by
that amount on the coarser lattice.
"""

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

#: One share of the error budget, as a fraction of `tol`.
_SHARE_OF_TOL = 1 / 20
#: The shares of error in a term's sum of Gaussians: five for the sum, and one for its white noise.
_SUM_SHARES = 6
#: The possible ratios between the spacings of successive levels along an axis, by the number of dimensions.
_COARSENINGS = {1: (16,), 2: (1, 2, 4, 8), 3: (1, 2, 4)}
#: The side of the window for which costs are estimated, by the number of dimensions.
_TYPICAL_SIDE = {1: 2**16, 2: 1024, 3: 256}
#: The approximate halo of a Gaussian's kernel, in standard deviations of the covariance.
HALO_IN_WIDTHS = 7
#: The truncation radius in standard deviations, where a Gaussian is far below round-off.
_SUPPORT_IN_WIDTHS = 9
#: The smallest standard deviation for which a halo is sized.
_MIN_WIDTH_CELLS = 0.5
#: The typical halo of a term that is not rotated, by the number of dimensions.
_ALIGNED_HALO_CELLS = {2: 90, 3: 50}
#: The largest halo that is quick to set up, by the number of dimensions.
_QUICK_HALO_CELLS = {2: 400, 3: 70}
#: The most points that a window may need on a sheared lattice, per point of its own.
_MAX_BOX_FACTOR = 100
#: The smallest `_thickness` on a sheared lattice. Below it, round-off in the Gaussians' matrices would
#: matter.
_MIN_THICKNESS = 1e-2


@dataclass(frozen=True)
class Blur:
    """Gaussian interpolation from a coarser lattice, wide enough to leave the result stationary.

    Distances `d` are in cells of the coarser lattice. The weights are proportional to `exp(-d² / v)`, with
    the transform `exp(-v w² / 4)`. Only a Gaussian covariance of variance `1.5 v` or more may pass, which
    leaves at least `v / 2` on the coarser level. The largest alias in its covariance is then
    `exp(-v (2 w² + (w - 2 pi)²) / 4)`, which peaks at `w = 2 pi / 3` with `exp(-2 pi² v / 3) = exp(-depth)`.
    A ratio other than 1.5 would trade a longer blur against longer kernels.
    """

    #: Minus the logarithm of the largest alias.
    depth: float

    @property
    def variance(self) -> float:
        """The blur's `v`: the amount that it adds to the squared width of a Gaussian covariance."""
        return 3 * self.depth / (2 * math.pi**2)

    @property
    def min_passing_variance(self) -> float:
        """The smallest squared width of a Gaussian covariance that may pass to the coarser lattice."""
        return 1.5 * self.variance

    @property
    def reach(self) -> int:
        """The truncation radius in coarse cells, where the weights have decayed by `exp(-depth)`."""
        return math.ceil(math.sqrt(self.variance * self.depth))

    def weights(self, distances: np.ndarray) -> np.ndarray:
        values = np.exp(-(distances**2) / self.variance) / math.sqrt(math.pi * self.variance)
        return np.where(abs(distances) <= self.reach, values, 0.0)

    def error(self, variance: float, coarse_variance: float) -> float:
        """A bound on the covariance error along one axis, from aliases and from truncating the weights.

        `variance` is that of the passing Gaussians in the final field, and `coarse_variance` on the coarser
        level. Six aliases reach `exp(-depth)`, and a seventh stands for all the others. Each of the two
        truncated tails sums to at most 1.5 times its first weight, and both points of a pair lose them.
        """
        beyond = 3 * math.exp(-(self.reach**2) / self.variance) / math.sqrt(math.pi * self.variance)
        return 7 * math.exp(-self.depth) * variance + 2 * beyond * coarse_variance


@dataclass(frozen=True)
class LevelGaussians:
    """A sum of Gaussian covariances `exp(-hᵀ M_j⁻¹ h / 2)`, for lags `h` in the cells of one level.

    The matrices are `M_j = squared_widths[j] * ellipsoid - blurred`.
    """

    #: Each Gaussian's squared width, relative to the term's length.
    squared_widths: np.ndarray
    #: The matrix of a Gaussian whose width is the term's length. It holds the anisotropy.
    ellipsoid: np.ndarray
    #: The matrix that the blurs from this level to the finest add to each `M_j`.
    blurred: np.ndarray
    #: Each Gaussian's variance in the final field.
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.squared_widths)

    def where(self, chosen: np.ndarray) -> Self:
        return replace(self, squared_widths=self.squared_widths[chosen], weights=self.weights[chosen])

    @property
    def matrices(self) -> np.ndarray:
        return self.squared_widths[:, None, None] * self.ellipsoid - self.blurred

    @property
    def level_variances(self) -> np.ndarray:
        """Each Gaussian's variance on this level: above its weight, since a blur preserves the integral."""
        return self.weights * np.sqrt(
            np.linalg.det(self.squared_widths[:, None, None] * self.ellipsoid) / np.linalg.det(self.matrices)
        )

    @property
    def widths(self) -> np.ndarray:
        """Per axis, the largest standard deviation in cells."""
        return np.maximum(
            np.sqrt(self.matrices.diagonal(axis1=1, axis2=2).max(axis=0, initial=0)), _MIN_WIDTH_CELLS
        )

    def can_pass(self, coarsening: Shape, blur: Blur) -> np.ndarray:
        """Whether each Gaussian is wide enough to be drawn on the coarser lattice, if there is one."""
        if not coarsening:
            return np.zeros(len(self), bool)
        needed = self._with_blur(coarsening, blur.min_passing_variance)
        whiten = np.linalg.inv(np.linalg.cholesky(self.ellipsoid))
        return self.squared_widths >= np.linalg.eigvalsh(whiten @ needed @ whiten.T)[-1]

    def coarsened(self, coarsening: Shape, blur: Blur) -> Self:
        """The Gaussians on the coarser lattice, whose blur gives these."""
        scale, blurred = np.outer(coarsening, coarsening), self._with_blur(coarsening, blur.variance)
        return replace(self, ellipsoid=self.ellipsoid / scale, blurred=blurred / scale)

    def _with_blur(self, coarsening: Shape, variance: float) -> np.ndarray:
        """The matrix `blurred`, plus `variance` in squared coarse cells along each coarsened axis."""
        return self.blurred + np.diag([variance * (f * f) if f > 1 else 0.0 for f in coarsening])

    def as_lag_function(self, even: bool) -> LagFunction:
        """The sum as a function of the lag. Each Gaussian is evaluated only within its truncation radius."""
        roots = np.linalg.inv(np.linalg.cholesky(2 * self.matrices))
        reaches = [math.sqrt(_SUPPORT_IN_WIDTHS**2 / 2) * extents(root) for root in roots]
        level_variances = self.level_variances

        def covariance(lags: Lags) -> np.ndarray:
            values = np.zeros(np.broadcast_shapes(*(lag.shape for lag in lags)))
            for root, reach, variance in zip(roots, reaches, level_variances):
                near = [np.flatnonzero(abs(lag.ravel()) <= cells) for lag, cells in zip(lags, reach)]
                within = [np.take(lag, index, axis) for axis, (lag, index) in enumerate(zip(lags, near))]
                values[np.ix_(*near)] += variance * np.exp(-squared_distance(root.tolist(), within))
            return values

        return LagFunction(covariance, even, (_SUPPORT_IN_WIDTHS * self.widths).tolist())


def finest_gaussians(problem: Problem, term: RadialTerm) -> tuple[LevelGaussians, float, float]:
    """The term as Gaussians on the finest level, the variance of its white noise, and their error.

    The error bound holds at every lag of the lattice.
    """
    grid = problem.grid
    (kind,), rows = read_terms(checked_model(term.model), grid.ndim)
    parameters = TermParameters.of(np.array(rows, float), grid.ndim)
    budget = Budget(_SHARE_OF_TOL * min(problem.options.tol, 1e-3), gain=1.0, ndim=grid.ndim)
    maker = mixture_maker(Envelope.around(kind, np.array(rows, float), grid.spacing), grid, budget)
    assert maker
    length = float(parameters.length.item())
    beyond_all = 1e12 * length * max(1.0, problem.diameter(term))  # a cut that makes all "narrow"
    white, narrow, wide, _ = maker(beyond_all).parts(HOST, parameters)
    assert wide is None
    widths, weights = (np.ravel(x) for x in narrow) if narrow else (np.zeros(0), np.zeros(0))
    inverse = np.linalg.inv(problem.matrix(term))
    shape, is_used = inverse @ inverse.T, weights > 0
    gaussians = LevelGaussians((widths / length) ** 2, shape, 0 * shape, term.weight * weights).where(is_used)
    return gaussians, term.weight * float(np.sum(white)), _SUM_SHARES * budget.share * term.weight


def cheapest_coarsening(gaussians: LevelGaussians, blur: Blur) -> Shape:
    """The coarsening per axis that costs least; empty if this level should be the last.

    The cost is the points of a typical window with its halo. A geometric series adds the coarser levels, as
    if they were all like this one.
    """
    ndim = len(gaussians.ellipsoid)

    def cost(coarsening: Shape) -> float:
        passing = gaussians.can_pass(coarsening, blur)
        if coarsening and not passing.any():
            return math.inf
        points = np.prod(1 + 2 * HALO_IN_WIDTHS * gaussians.where(~passing).widths / _TYPICAL_SIDE[ndim])
        return round(float(points / (1 - 1 / math.prod(coarsening)) if coarsening else points), 9)

    options = [each for each in itertools.product(_COARSENINGS[ndim], repeat=ndim) if max(each) > 1]
    return min([(), *options], key=cost)


def on_cheapest_lattice(gaussians: LevelGaussians, root: np.ndarray) -> tuple[LevelGaussians, np.ndarray]:
    """The Gaussians of a rotated term on the cheapest sheared lattice, and its integer matrix `steps`.

    `root @ root.T` is the `ellipsoid` before the shear. A level must keep every Gaussian that is too thin for
    the blur, however far it extends along the axes. A shear brings the lattice's axes closer to the term's,
    which shortens the halos, but a window then needs a larger box of that lattice.
    """
    ndim, widest = len(root), math.sqrt(gaussians.squared_widths.max(initial=0))

    def costs(stack: np.ndarray) -> np.ndarray:
        roots = stack @ root
        widths, thickness = widest * np.linalg.norm(roots, axis=2), _thickness(roots)
        halos = np.minimum(HALO_IN_WIDTHS * widths, _ALIGNED_HALO_CELLS[ndim] / thickness[:, None])
        points = np.prod(_TYPICAL_SIDE[ndim] * abs(stack).sum(axis=2) + 2 * halos, axis=1)
        # Penalise lattices that are slow to set up, or close to the limit on thickness.
        excesses = np.prod(halos / _QUICK_HALO_CELLS[ndim], axis=1), (2 * _MIN_THICKNESS / thickness) ** 4
        return points * np.maximum(excesses, 1).prod(axis=0)

    steps = lattices.cheapest(costs, lattices.shears(ndim, range(ndim)))
    root = steps @ root
    if lattices.box_factor(steps) > _MAX_BOX_FACTOR or _thickness(root) < _MIN_THICKNESS:
        raise Rejected(
            f"it is too anisotropic for a sheared lattice of up to {_MAX_BOX_FACTOR} times the points"
        )
    return replace(gaussians, ellipsoid=root @ root.T), steps


def _thickness(roots: np.ndarray) -> np.ndarray:
    """The shortest semi-axis of the ellipsoid `roots @ roots.T`, scaled to half-width 1 along each axis.

    The result is 1 without rotation, and small for a thin, diagonal ellipsoid.
    """
    scaled = roots / np.linalg.norm(roots, axis=-1, keepdims=True)
    return np.maximum(np.linalg.svdvals(scaled)[..., -1], ROUND_OFF)

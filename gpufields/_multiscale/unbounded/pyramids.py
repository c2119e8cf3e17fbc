"""The plan of an unbounded field: a *pyramid* of levels for each term of the model, and an error bound.

Most terms are sums of Gaussians. The narrow ones form the finest level, which is white noise convolved with a
short kernel. The wider ones are a Gaussian *blur* of a field on a coarser lattice, whose covariance is again
a sum of Gaussians. That field is divided in the same way, until no Gaussian is left. A compactly supported
term or a nugget has one level. A kernel's *halo* is its half-width in cells, per axis.

The plan depends only on the model, the spacing and `tol`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._domains.grid import Grid
from ..._embedding.compact import Compact, periodic_sum
from ..._embedding.lattices import box_factor
from ..._embedding.options import ROUND_OFF, Options, check_magnitude
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._errors import EmbeddingError
from ..._models.base import Model, terms_of, traced_parameters
from ..._models.compact import CompactProfile
from ..._models.mixture import Mixture
from ..._models.nugget import NuggetTerm
from ..._models.terms import RadialTerm, Term
from ..._support.arrays import Precision, Shape
from ..._support.arrays.host import HOST
from .gaussians import (
    HALO_IN_WIDTHS,
    Blur,
    LevelGaussians,
    cheapest_coarsening,
    finest_gaussians,
    on_cheapest_lattice,
)
from .kernels import ConvolutionKernel, Target, check_halo, shortest_root

#: The limit on the coordinates of a window, and on the length of its sides.
MAX_EXTENT_CELLS = 2**40
#: `Blur.depth` exceeds `-log(tol)` by this much. The seven aliases of one blur then sum to `tol / 258`, so
#: that all axes of all levels stay within `tol`.
_DEPTH_BEYOND_TOL = 7.5
#: The share of `tol` for truncating all the kernels of a term.
_KERNELS_SHARE = 1 / 3
#: The largest error of a level relative to its own variance. Even a faint level must be accurate, since it
#: may hold all the fine texture of a smooth field.
_MAX_LEVEL_RELATIVE_ERROR = 1e-6


class Level(NamedTuple):
    """One lattice of a pyramid."""

    #: The kernel with which the level's white noise is convolved; `None` if the level has no variance of its
    #: own.
    kernel: ConvolutionKernel | None
    #: The ratio of the next level's spacing to this one's, per axis; empty for the coarsest level.
    coarsening: Shape


class Pyramid(NamedTuple):
    #: The levels, from the finest to the coarsest.
    levels: tuple[Level, ...]
    #: The integer matrix from a grid point's index to its index on the finest level: the identity, or a
    #: shear.
    steps: np.ndarray


@dataclass(frozen=True)
class UnboundedPlan:
    #: The independent parts of the field, each with its own noise.
    pyramids: tuple[Pyramid, ...]
    blur: Blur
    variance: float
    #: A bound on the absolute error of any covariance.
    error: float

    @property
    def bytes(self) -> int:
        return sum(
            level.kernel.values.nbytes for levels, _ in self.pyramids for level in levels if level.kernel
        )

    def describe(self) -> Iterator[str]:
        """One line of the report per pyramid."""
        for levels, steps in self.pyramids:
            halos = [level.kernel.halo for level in levels if level.kernel]
            widest = " x ".join(map(str, np.max(halos, axis=0)))
            points = int(box_factor(steps))
            lattice = f", on a sheared lattice of {points} times the points" if points > 1 else ""
            yield f"{len(levels)} level(s), with halos of up to {widest} cells{lattice}"


def plan_unbounded(model: Model, spacing: tuple[float, ...], tol: float) -> UnboundedPlan:
    """The plan of a model that has passed `check_model`."""
    terms = terms_of(model, len(spacing))
    problem = Problem(terms, Grid([3 * MAX_EXTENT_CELLS] * len(spacing), spacing), Options(tol=tol), HOST)
    blur, pyramids, error = Blur(depth=_DEPTH_BEYOND_TOL - math.log(tol)), [], ROUND_OFF * problem.variance
    white = sum(term.variance for term in terms if isinstance(term, NuggetTerm))
    radial = [term for term in terms if isinstance(term, RadialTerm) and term.weight]
    try:
        for term in radial:
            problem.matrix(term)  # raises if the lengths are out of range
            if isinstance(term.profile, CompactProfile):
                # The first compact term takes the nuggets, which lift its smallest eigenvalues and shorten
                # its halo.
                pyramid, term_error = _compact_pyramid(problem, term, white)
                white = 0.0
            else:
                pyramid, term_error = _mixture_pyramid(problem, term, blur)
            pyramids.append(pyramid)
            error += term_error
    except Rejected as reason:
        raise EmbeddingError(
            f"{term.model} has no unbounded plan: {reason}. {_remedy(term)}; or use a Sampler"
        ) from None
    if white:
        kernel = ConvolutionKernel(np.full([1] * len(spacing), white**0.5), (0,) * len(spacing), True)
        pyramids.append(_single_level(kernel))
    if error > tol * problem.variance:
        raise EmbeddingError(
            f"the unbounded plan has a relative error of {error / problem.variance:.3g}: raise tol={tol:g} "
            "above that"
        )
    return UnboundedPlan(tuple(pyramids), blur, problem.variance, error)


def check_model(model: Model, ndim: int, dtype: Precision) -> None:
    """Raise unless `Unbounded` supports the model."""
    if traced_parameters(model):
        raise TypeError("Unbounded cannot take traced parameters or gradients: give the model plain numbers")
    terms = terms_of(model, ndim)
    if not all(map(_can_be_drawn, terms)):
        raise ValueError(
            "Unbounded takes Exponential, Gaussian, Matern, PoweredExponential, Cauchy, Nugget, the "
            "compactly supported models and their sums, with finite lengths and one variable. Use a Sampler "
            f"for {model}"
        )
    check_magnitude(terms.covariance([np.zeros(1)] * ndim).item(), dtype)


def _can_be_drawn(term: Term) -> bool:
    if not isinstance(term, RadialTerm):
        return isinstance(term, NuggetTerm)
    return term.stationary and not term.is_zonal and isinstance(term.profile, Mixture | CompactProfile)


def _remedy(term: RadialTerm) -> str:
    """The advice in the error message for a term that has no plan."""
    if isinstance(term.profile, CompactProfile):
        return "Shorten its range, add a Nugget, raise tol, or take Exponential, which may have any range"
    return "Raise tol" if term.even else "Lower the ratio of its lengths, or align the grid with its axes"


def _single_level(kernel: ConvolutionKernel) -> Pyramid:
    return Pyramid((Level(kernel, ()),), np.eye(len(kernel.halo), dtype=int))


def _compact_pyramid(problem: Problem, term: RadialTerm, white: float) -> tuple[Pyramid, float]:
    """The one-level pyramid of a compactly supported term plus `white` noise, and its error."""
    part = Compact(problem.matrix(term), 1.0, lambda u: term.weight * term.profile.correlation(u))
    check_halo(np.ceil(HALO_IN_WIDTHS * part.reach))
    allowed = 2 * _KERNELS_SHARE * problem.options.tol * (term.weight + white)
    kernel = shortest_root(Target(periodic_sum([part]), white, part.reach, 0 * part.reach), allowed)
    return _single_level(kernel), kernel.error


def _mixture_pyramid(problem: Problem, term: RadialTerm, blur: Blur) -> tuple[Pyramid, float]:
    """The pyramid of a sum of Gaussians, and its error.

    Each level keeps the Gaussians that are too narrow to be a blur of the next level, and passes on the rest.
    """
    rest, white, error = finest_gaussians(problem, term)
    steps = np.eye(problem.grid.ndim, dtype=int)
    if not term.even:
        rest, steps = on_cheapest_lattice(rest, np.linalg.inv(problem.matrix(term)))
    by_level: list[tuple[LevelGaussians, Shape]] = []
    while not by_level or len(rest):
        coarsening = cheapest_coarsening(rest, blur)
        passing = rest.can_pass(coarsening, blur)
        kept, rest = rest.where(~passing), rest.where(passing)
        check_halo(np.ceil(HALO_IN_WIDTHS * kept.widths))
        by_level.append((kept, coarsening))
        if coarsening:
            rest = rest.coarsened(coarsening, blur)
            per_axis = blur.error(rest.weights.sum(), rest.level_variances.sum())
            error += sum(f > 1 for f in coarsening) * per_axis

    levels, budget = [], _KERNELS_SHARE * problem.options.tol * term.weight / len(by_level)
    for kept, coarsening in by_level:
        kernel = None
        if variance := kept.level_variances.sum() + white:
            blurs = blur.variance * (kept.blurred.diagonal() > 0)
            target = Target(kept.as_lag_function(term.even), white, kept.widths, blurs)
            kernel = shortest_root(target, allowed=min(budget, _MAX_LEVEL_RELATIVE_ERROR * variance))
            error += kernel.error
        levels.append(Level(kernel, coarsening))
        white = 0.0  # only the finest level takes the white noise
    return Pyramid(tuple(levels), steps), float(error)

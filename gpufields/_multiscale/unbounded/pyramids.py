"""The levels of each term, with a bound on their error. They depend on the model, the spacing and `tol`.

The narrow Gaussians of a mixture are one level: noise convolved with a kernel. The others are a Gaussian blur
of a field on a coarser lattice, whose covariance is again a sum of Gaussians; and so on, until none is left.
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
from .gaussians import HALO, Blur, LevelGaussians, cheapest_coarsening, ladder, on_cheapest_lattice
from .kernels import ConvolutionKernel, Target, check_halo, shortest_root

#: How far from the origin a window's corner may be, in cells, and how long its sides.
MAX_EXTENT_CELLS = 2**40
#: With this, the seven aliases of a blur are `tol / 258`, so that all axes of all levels fit within `tol`.
_DEPTH_BEYOND_TOL = 7.5
#: A term's kernels together have this share of `tol`.
_KERNELS_SHARE = 1 / 3
#: A faint level keeps this relative accuracy, since it may be all the texture that a smooth field has.
_OWN_ACCURACY = 1e-6


@dataclass(frozen=True)
class Level:
    kernel: ConvolutionKernel | None
    #: How much coarser the next level's lattice is along each axis; `None` for the last.
    coarsening: Shape | None


class Pyramid(NamedTuple):
    #: They run from the finest up.
    levels: tuple[Level, ...]
    #: The finest one's lattice, as in `lattices`: the identity, or a shear.
    steps: np.ndarray


@dataclass(frozen=True)
class UnboundedPlan:
    #: One for each source of noise.
    pyramids: tuple[Pyramid, ...]
    blur: Blur
    variance: float
    error: float

    @property
    def bytes(self) -> int:
        return sum(
            level.kernel.values.nbytes for levels, _ in self.pyramids for level in levels if level.kernel
        )

    def describe(self) -> Iterator[str]:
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
            problem.matrix(term)  # which checks the lengths
            if isinstance(term.profile, CompactProfile):
                # A nugget lifts the least eigenvalues, which shortens the halo.
                pyramid, own = _of_compact(problem, term, white)
                white = 0.0
            else:
                pyramid, own = _of_mixture(problem, term, blur)
            pyramids.append(pyramid)
            error += own
    except Rejected as reason:
        raise EmbeddingError(
            f"{term.model} has no unbounded plan: {reason}. {_remedy(term)}; or use a Sampler"
        ) from None
    if white:
        kernel = ConvolutionKernel(np.full([1] * len(spacing), white**0.5), (0,) * len(spacing), True)
        pyramids.append(_of_kernel(kernel))
    if error > tol * problem.variance:
        raise EmbeddingError(
            f"an unbounded plan reaches only {error / problem.variance:.3g}: raise tol above that"
        )
    return UnboundedPlan(tuple(pyramids), blur, problem.variance, error)


def check_model(model: Model, ndim: int, dtype: Precision) -> None:
    """Raise unless the model can be drawn."""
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
    if isinstance(term.profile, CompactProfile):
        return "Shorten its range, add a Nugget, raise tol, or take Exponential, which may have any range"
    return "Raise tol" if term.even else "Lower the ratio of its lengths, or turn the lattice to its axes"


def _of_kernel(kernel: ConvolutionKernel) -> Pyramid:
    return Pyramid((Level(kernel, None),), np.eye(len(kernel.halo), dtype=int))


def _of_compact(problem: Problem, term: RadialTerm, white: float) -> tuple[Pyramid, float]:
    part = Compact(problem.matrix(term), 1.0, lambda u: term.weight * term.profile.correlation(u))
    check_halo(np.ceil(HALO * part.reach))
    allowed = 2 * _KERNELS_SHARE * problem.options.tol * (term.weight + white)
    kernel = shortest_root(Target(periodic_sum([part]), white, part.reach, 0 * part.reach), allowed)
    return _of_kernel(kernel), kernel.error


def _of_mixture(problem: Problem, term: RadialTerm, blur: Blur) -> tuple[Pyramid, float]:
    """Each level keeps the Gaussians that cannot pass through the blur from the next."""
    rest, white, error = ladder(problem, term)
    steps = np.eye(problem.grid.ndim, dtype=int)
    if not term.even:
        rest, steps = on_cheapest_lattice(rest, np.linalg.inv(problem.matrix(term)))
    shares: list[tuple[LevelGaussians, Shape | None]] = []
    while not shares or len(rest):
        coarsening = cheapest_coarsening(rest, blur)
        passing = rest.can_pass(coarsening, blur)
        own, rest = rest.where(~passing), rest.where(passing)
        check_halo(np.ceil(HALO * own.widths))
        shares.append((own, coarsening))
        if coarsening:
            rest = rest.coarsened(coarsening, blur)
            error += sum(f > 1 for f in coarsening) * blur.error(rest.weights.sum(), rest.heights.sum())

    levels, budget = [], _KERNELS_SHARE * problem.options.tol * term.weight / len(shares)
    for own, coarsening in shares:
        kernel = None
        if variance := own.heights.sum() + white:
            blurs = blur.variance * (own.blurred.diagonal() > 0)
            target = Target(own.first_row(term.even), white, own.widths, blurs)
            kernel = shortest_root(target, allowed=min(budget, _OWN_ACCURACY * variance))
            error += kernel.error
        levels.append(Level(kernel, coarsening))
        white = 0.0  # only the finest level takes the white noise
    return Pyramid(tuple(levels), steps), float(error)

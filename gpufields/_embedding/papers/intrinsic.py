"""Intrinsic embedding (Stein 2002; Gneiting et al. 2006, section 3.3): exact variogram, but not stationary.

Let φ(t) be the covariance, or minus the variogram, at a distance of `t` grid diagonals. The covariance that
is embedded in a periodic grid (the *torus*) is

    σ(t) = a0 + a2 t² + φ(t) for t <= 1,   b (r - t)³ / t for 1 <= t <= r,   0 beyond.

Its variogram on the grid is too small by `a2 t²`, which an independent random plane adds back. Equation
numbers are those of Gneiting et al.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._operators.axes import Panels
from ..._operators.components import Components
from ..._operators.matrix import Matrix
from ..._operators.smooth import Level, Smooth
from ..._support.arrays import Array, Shape
from .. import costs
from ..circulant import embed
from ..compact import Compact, Truncation, gaps, holds, periodic_sum, torus_for, truncate_long_terms
from ..ellipsoids import extents
from ..matrices import square_root
from ..nodes import Nodes
from ..plan import Candidate, Plan, Rejected
from ..problem import Problem

#: The support radii `r` to try. They are dense where Stein's Table 1 has its values, and Gneiting et al.
#: found no use for more than 2.
_RADII = (1.0, 1.001, 1.03, 1.06, 1.1, 1.15, 1.2, 1.27, 1.35, 1.45, 1.6, 1.8, 2.0)
#: A plane is interpolated on intervals of up to this many points, so that its matrix stays small on a long
#: axis.
_MAX_PANEL_POINTS = 4096


def coefficients(phi: Truncation, r: float) -> tuple[float, float, float]:
    """The coefficients `a0 + φ(1)`, `a2` and `b` that make σ smooth: (3.9) and (3.10), or (3.12) at r = 1."""
    slope, curvature = phi.slope, phi.curvature
    a0 = (r - 1) / (r + 1) * curvature / 2 + slope / (r + 1)
    a2 = (curvature - slope) / (3 * r * (r + 1)) - slope / 3 - curvature / 6
    return a0, a2, (curvature - slope) / (3 * r * (r**2 - 1)) if r > 1 else 0.0


def sigma(phi: Truncation, r: float) -> Compact:
    """The covariance σ of (3.8). It is written with the variogram, so that a long range loses no digits."""
    a0, a2, b = coefficients(phi, r)
    constant = a0 + phi.variogram(np.ones(1)).item()

    def inside(t_squared: Array) -> Array:
        return constant + a2 * t_squared - phi.variogram(t_squared)

    return phi.continued(inside, lambda t: b * (r - t) ** 3 / t, r)


def candidates(problem: Problem) -> Iterator[Candidate]:
    """One candidate per support radius, on ever larger tori."""
    short, long = truncate_long_terms(problem, within=1.0)
    problem = replace(problem, is_intrinsic=True)
    pinned_radius, tried = problem.options.radius, set()
    for r in (pinned_radius,) if pinned_radius else _RADII:
        parts = short + [sigma(phi, r) for phi in long]
        needed = torus_for(problem.shape, parts)
        torus = problem.pinned or needed
        if not holds(torus, problem.shape, parts):
            raise Rejected(f"r = {r:g} needs {problem.label(needed)}")
        if not (problem.pinned or problem.allows(torus)):
            raise Rejected(f"r = {r:g} needs {problem.label(torus)}, which exceeds max_torus")
        if r > 1 and not pinned_radius:  # the longest tail that this torus holds is the likeliest to work
            longest = [float((gaps(torus, problem.shape) / extents(phi.matrix)).min()) for phi in long]
            r = min([_RADII[-1], *longest])
        if r not in tried:
            tried.add(r)
            label = f"{problem.label(torus)}, r = {r:.4g}"
            yield Candidate(costs.torus(torus), label, partial(_build, problem, short, long, torus, r))


def _build(problem: Problem, short: list[Compact], long: list[Truncation], torus: Shape, r: float) -> Plan:
    """The embedding of the `short` terms as they are and of σ for each `long` term, plus the random plane."""
    slopes = np.zeros((len(torus),) * 2)
    for phi in long:
        _, a2, _ = coefficients(phi, r)
        if a2 < 0:
            raise Rejected("a2 is negative")
        slopes += 2 * a2 * phi.matrix.T @ phi.matrix
    row = periodic_sum(short + [sigma(phi, r) for phi in long])
    periodic, report = embed(problem, row, torus, 0.0, "intrinsic", radius=r, details=(f"r = {r:.4g}",))
    return Plan(periodic + Components(problem.shape, (plane(problem.shape, slopes),)), report)


def plane(shape: Shape, slopes: np.ndarray) -> Smooth:
    """A random plane that is 0 at the first grid point.

    `slopes` is the covariance of its gradient per cell.
    """
    size = np.array(shape, float)
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=len(shape)))).T
    root, _ = square_root(slopes * np.outer(size, size))
    nodes = [Nodes(n, panels=math.ceil(n / _MAX_PANEL_POINTS), order=2) if n > 2 else Nodes(n) for n in shape]
    ramps = [axis.positions / axis.size for axis in nodes]
    from_corners = tuple(Panels.single(np.stack([1 - x, x], axis=1)) for x in ramps)
    level = Level(Matrix((2,) * len(shape), root @ corners), from_corners)
    return Smooth(shape, (level,), tuple(axis.to_grid() for axis in nodes))

"""Fractional Brownian motion on a line, from the circulant embedding of its stationary increments.

The increments are summed in the frequency domain, where no round-off accumulates. The eigenvalue at each
frequency `w` other than 0 is divided by |1 - exp(i w)|² = 4 sin²(w / 2). The zero frequency, which is the
mean increment, becomes a random slope.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._models.fractional import IncrementTerm, PowerProfile
from ..._models.terms import RadialTerm
from ..._support.arrays import Shape, clip
from .. import costs, sizes
from ..circulant import component, spectrum_for
from ..plan import Candidate, Plan, Rejected
from ..problem import Problem
from ..torus_spectrum import LagFunction
from . import intrinsic


def hurst_of(problem: Problem) -> float | None:
    """The Hurst exponent if the model is one fractional Brownian term on a 1-D grid, and otherwise `None`."""
    first, *others = problem.terms
    if len(problem.shape) > 1 or others or not isinstance(first, RadialTerm):
        return None
    return first.profile.hurst if isinstance(first.profile, PowerProfile) else None


def candidates(problem: Problem) -> Iterator[Candidate]:
    hurst, (n,) = hurst_of(problem), problem.shape
    assert hurst is not None
    # Below a Hurst exponent of 1/2 the increments' covariances cancel, so intrinsic embedding is more
    # accurate.
    if hurst < 0.5 or n < 3 or problem.options.radius not in (None, 1.0):
        yield from intrinsic.candidates(problem)
        return
    minimal = 2 * (n - 1)
    torus = problem.pinned or (sizes.at_least(minimal),)
    if torus[0] < minimal or not (problem.pinned or problem.allows(torus)):
        raise Rejected(f"needs a torus of {sizes.at_least(minimal)} points")
    yield Candidate(costs.torus(torus), problem.label(torus), partial(_build, problem, hurst, torus))


def _build(problem: Problem, hurst: float, torus: Shape) -> Plan:
    """The plan for the cumulative sum of the increments."""
    (n,), (size,) = problem.shape, torus
    term = IncrementTerm("increments", hurst, variance=2 * problem.variogram([np.ones(1)]).item())
    increments = spectrum_for(problem, LagFunction(term.covariance, even=True, support=[math.inf]), torus)
    ops, negatives = increments.ops, increments.negatives()
    # A variogram is half the sum of up to (n - 1)² covariances of increments.
    bound = problem.within_tol(negatives.negative_sum / size * (n - 1) ** 2 / 2)
    k = ops.arange(0, size // 2 + 1, "float64")
    sine = ops.xp.sin(clip(k, 1.0, None) * (math.pi / size))
    gain = ops.xp.where(k > 0, 0.25, 0 * k) / sine**2
    periodic = component(problem, increments, increments.values * gain)
    slope = intrinsic.plane((n,), np.array([[float(increments.values[0]) / size]]))
    report = {"radius": 1.0, "details": ("direct embedding of the increments",), **negatives._asdict()}
    return problem.plan("intrinsic", [periodic, slope], torus, bound, **report)

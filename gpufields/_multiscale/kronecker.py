"""The Kronecker method: a variant of the split (see `split`) for small grids of three or more axes.

The covariance is a mixture of Gaussians `∫ exp(-s u) dμ(s)`, with *rates* `s` and squared scaled distance
`u`. A *cut* `a` divides it into a short-range *fine level*, drawn by circulant embedding, and the *low-pass*
`L_a(u) = ∫ exp(-s u) Q(m, s a) dμ(s)`, where Q is the regularised upper incomplete gamma function.

On such a grid, a Fourier series for the low-pass needs several times the grid's points on every axis. An
unrotated Gaussian needs no period at all, because its covariance matrix is the Kronecker product of one small
matrix per axis. So the low-pass is replaced by a Gauss quadrature rule for its measure, and each Gaussian of
the rule is drawn through one low-rank factor per axis. `u_max` is `u` across the whole grid.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._embedding import costs
from .._embedding.compact import Compact
from .._embedding.ellipsoids import shortest_squared
from .._embedding.plan import Candidate, Rejected
from .._embedding.problem import Problem, Search
from .._models.fractional import PowerProfile
from .._models.mixture import Rule, window
from .._models.stable import gauss_rule
from .._models.terms import RadialTerm, Term, Terms
from .._operators.axes import Panels
from .._operators.smooth import Level, Smooth, Waves
from .._support.arrays import mesh
from .pieces import CostedPiece, Piece
from .points.gaussians import Gaussians, rule_of
from .split import Split
from .split.design import Design, fine_designs
from .split.levels import FineLevel, dropped_top
from .split.scales import Scales

#: The most points along an axis, since each axis has a dense factor.
_MAX_AXIS_POINTS = 1024
#: The quadrature rule must have fewer Gaussians than this.
_MAX_GAUSSIANS = 64
#: A lower bound on the cost, in passes over the grid. If another method is cheaper, no sizes are searched
#: for.
_MIN_PASSES = 80
#: The rule's variable is `log(s + _RATE_SHIFT / u_max)`, in which Gaussians wider than the grid need few
#: nodes.
_RATE_SHIFT = 5.0
#: The number of distances at which the rule is compared with the low-pass: dozens per oscillation of its
#: error.
_CHECKED_DISTANCES = 1000
#: The rule's error is taken as this multiple of the largest difference found.
_SAFETY_FACTOR = 1.5
#: The rule, and the truncation of the factors' ranks, may each err by this multiple of `Scales.allowed`.
_ERROR_SHARES = 4
#: The cost estimate takes the rates of a low-pass to end at this multiple of `m / a`.
_MAX_RATE_OVER_CUT = 2.0
#: The smallest rate resolved, times `u_max`. A slower Gaussian's variogram is quadratic on the grid, to
#: round-off.
_MIN_RATE = 1e-15


def candidates(problem: Problem, search: Search) -> Iterator[Candidate]:
    if max(problem.shape) > _MAX_AXIS_POINTS:
        raise Rejected(f"takes at most {_MAX_AXIS_POINTS} points on an axis")
    if not problem.even:
        raise Rejected("needs a model that is not rotated against the grid")
    yield Candidate(costs.SPLIT_SEARCH_NS + _MIN_PASSES * costs.PASS_NS * math.prod(problem.shape))
    problem = replace(problem, terms=Terms(tuple(map(_as_gaussians, problem.terms))))
    yield from Split(problem, search, "kronecker", _cheapest).candidates()


def _as_gaussians(term: Term) -> Term:
    """The same term to round-off, as a finite sum of Gaussians if possible. Its low-pass is then one too."""
    if not (isinstance(term, RadialTerm) and rule_of(term)):
        return term
    return replace(term, profile=Gaussians.of([replace(term, weight=1.0)]))


def _cheapest(problem: Problem, mixtures: list[Scales], compact: list[Compact]) -> Design:
    """The design with the least estimated cost, among the tori that the fine level may use."""
    if not all((rule_of(x.term) or not x.profile.stationary) and x.slopes.all() for x in mixtures):
        raise Rejected("needs finite lengths, and mixtures of Gaussians whose weights are known")
    designs = (x.with_coarse(list(map(_low_pass, x.fine))) for x in fine_designs(problem, mixtures, compact))
    best = min(designs, key=lambda design: design.cost)
    return best._replace(cost=costs.SPLIT_SEARCH_NS + best.cost)


def _low_pass(fine: FineLevel) -> CostedPiece:
    """All of one term that is coarser than its `fine` level."""
    scales, cut, _ = fine
    if cut == scales.last and scales.ends_without_top:
        return dropped_top(scales)
    u_max = scales.problem.diameter(scales.term) ** 2
    return CostedPiece(_cost(scales, cut, u_max), functools.partial(_build, scales, cut, u_max))


def _cost(scales: Scales, cut: int, u_max: float) -> float:
    """The estimated cost of one term's low-pass.

    The number of Gaussians and their ranks are empirical fits.
    """
    shift = _RATE_SHIFT / u_max
    span = math.log1p(_MAX_RATE_OVER_CUT * scales.rates[cut] / shift)
    rates = shift * np.expm1(span * (1 + np.polynomial.chebyshev.chebpts1(round(3 + 2.5 * span))) / 2)
    sides = np.array(scales.shape)
    ranks = np.minimum(sides, 4 + 3.2 * sides * scales.slopes * np.sqrt(rates)[:, None])
    # The arrays grow from the normals to the grid, one axis at a time.
    sizes = ranks.prod(axis=1, keepdims=True) * np.cumprod(sides / ranks, axis=1)
    products = (sizes * (ranks * costs.MULTIPLY_ADD_NS + 4 * costs.PASS_NS)).sum()
    sums = 2 * costs.PASS_NS * sizes[:, -1].sum()
    return costs.band(round(ranks.prod(axis=1).sum())) + float(products + sums)


def _build(scales: Scales, cut: int, u_max: float) -> Piece:
    """Build one term's low-pass above `cut`, as a sum of Kronecker products."""
    allowed = _ERROR_SHARES * scales.allowed
    rule, error = _gauss_rule(scales, cut, u_max, allowed)
    factor_of, levels = functools.cache(_axis_factor), []
    for rate, weight in zip(*rule):
        share = allowed / (weight * len(rule.rates) * len(scales.shape))
        vectors, roots, errors = zip(
            *(factor_of(n, rate * slope**2, share) for n, slope in zip(scales.shape, scales.slopes))
        )
        amplitude = math.prod(mesh(roots), start=np.sqrt(scales.weight * weight))
        levels.append(Level(Waves(amplitude.shape, amplitude, even=True), tuple(map(Panels.single, vectors))))
        error += weight * sum(errors)
    smooth = Smooth(scales.shape, tuple(levels), (None,) * len(scales.shape))
    return Piece(smooth, scales.weight * error, (f"coarse part: {len(levels)} Kronecker products",))


def _gauss_rule(scales: Scales, cut: int, u_max: float, allowed: float) -> tuple[Rule, float]:
    """The Gauss rule with the fewest Gaussians that matches the low-pass within `allowed`, and its error."""
    profile, shift = scales.profile, _RATE_SHIFT / u_max
    if isinstance(profile, PowerProfile):
        rates, weights = profile.rule_between(_MIN_RATE / u_max, 4 * scales.rates[cut])
    else:
        rates, weights = profile.band_rule(math.inf)
    # A fractional term's μ is infinite, so its rule is that of `s dμ(s)`, and only its variogram is compared.
    power = 0 if profile.stationary else 1
    weights = weights * window(rates, scales.cuts[cut], math.inf) * (rates * u_max) ** power
    is_significant = weights >= min(1e-3 * allowed / len(weights), weights.max())
    u = np.append(0, np.geomspace(shortest_squared(scales.matrix), u_max, _CHECKED_DISTANCES))
    low_pass = profile.band(u, scales.cuts[cut], math.inf)
    for order in range(1, _MAX_GAUSSIANS):
        nodes, shares = gauss_rule(np.log1p(rates[is_significant] / shift), weights[is_significant], order)
        nodes = shift * np.expm1(np.maximum(nodes, 0))
        rule = Rule(nodes, shares / (nodes * u_max) ** power)
        gaussians = (np.exp if profile.stationary else np.expm1)(-np.outer(u, nodes))
        error = _SAFETY_FACTOR * float(abs(gaussians @ rule.weights - low_pass).max())
        if error <= allowed:
            return rule, error
    raise Rejected("no sum of Gaussians is within tol")


def _axis_factor(size: int, rate: float, allowed: float) -> tuple[np.ndarray, np.ndarray, float]:
    """A low-rank factor of the matrix `exp(-rate (i - j)²)` of side `size`, with an error of about `allowed`.

    Returns the leading eigenvectors, the square roots of their eigenvalues, and the largest error of an
    entry. The matrix is `Φ Φᵀ`, where `Φ[i, k] = c exp(-2 (x_i - z_k)²)`, `x = sqrt(rate) i`, and the nodes
    `z` are 1/4 apart. The singular values of `Φ` are accurate enough to give the same rank on every
    processor.
    """
    x = math.sqrt(rate) * np.arange(size)
    features = np.exp(-2 * np.subtract.outer(x, np.arange(-3.5, x[-1] + 3.75, 0.25)) ** 2)
    vectors, roots, _ = np.linalg.svd(features / math.sqrt(2 * math.sqrt(math.pi)), full_matrices=False)
    # A singular vector's sign is arbitrary, so it is fixed by the product with an irregular sequence.
    vectors = vectors * np.sign(np.sin(np.arange(1.0, size + 1) ** 2) @ vectors)
    lost_from = ((vectors * roots)[:, ::-1] ** 2).cumsum(axis=1).max(axis=0)[::-1]
    rank = max(1, np.count_nonzero(lost_from > allowed))
    vectors, roots = vectors[:, :rank], roots[:rank]
    error = abs((vectors * roots**2) @ vectors.T - np.exp(-(np.subtract.outer(x, x) ** 2))).max()
    return vectors, roots, float(error)

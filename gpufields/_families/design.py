"""Choosing the torus and the band that hold every model of a family."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gamma

from .._arrays import Shape
from .._embedding import costs
from .._embedding.compact import gaps, padded_torus
from .._embedding.plan import Rejected
from .._geometry.grid import Grid
from .._models.cauchy import CauchyProfile
from .._models.compact import CompactProfile
from .._models.powered import GAUSSIAN, PoweredProfile
from .envelope import Envelope
from .frequencies import Need
from .mixtures import FractionalLadder, GaussianSum, MaternLadder, Moving

#: `tol` is cut into so many shares. A term's mixture takes up to `_MIXTURE_SHARES`, and the torus's images
#: and the white noise one each. Then each axis has `QUADRATURE_SHARES` for its frequencies and one for its
#: nodes.
_SHARES, _MIXTURE_SHARES, QUADRATURE_SHARES = 20, 5, 3
#: Paddings are tried from 2 cells up, each this many times the last.
_PADDING_GROWTH = 1.15
#: A mixture is checked at so many distances an e-fold.
_CHECKS = 24


class TermPlan(NamedTuple):
    envelope: Envelope
    #: `None` for a nugget or a compactly supported term.
    mixture: GaussianSum | None


@dataclass(frozen=True)
class FamilyDesign:
    terms: tuple[TermPlan, ...]
    #: `None` for a level that nothing needs.
    torus: Shape | None
    needs: tuple[Need, ...] | None

    @property
    def frequencies(self) -> Shape:
        """About how many each axis of the band has."""
        return tuple(2 * need.count(need.first_step) + 1 for need in self.needs or ())

    @property
    def cost(self) -> float:
        """In the units of `costs.py`."""
        cost = math.prod(self.torus) * (costs.NORMAL + costs.FFT_POINT) if self.torus else 0.0
        if self.needs:
            size = float(math.prod(self.frequencies))
            cost += size * (costs.NORMAL + 4 * costs.PASS)
            for need, count in zip(self.needs, self.frequencies):
                outputs = min(need.points, 2 * count)  # beyond that, nodes take the place of points
                cost += size * outputs * costs.MULTIPLY_ADD
                size *= outputs / count
        return cost


class Budget(NamedTuple):
    """Errors are relative to the sum of a term's weights."""

    share: float
    #: What turns such an error into one relative to the variance, or to the largest variogram.
    gain: float
    ndim: int

    @property
    def reach(self) -> float:
        """The standard deviations at which a Gaussian and its periodic images have fallen to one share."""
        return math.sqrt(2 * math.log(3**self.ndim / self.share))

    @property
    def before_band(self) -> float:
        return (_MIXTURE_SHARES + 2) * self.share


def budget_for(envelopes: list[Envelope], grid: Grid, tol: float) -> Budget:
    gain = 1.0
    for envelope in envelopes:
        if envelope.kind == "fractional":
            # A variogram errs twice, and the weights sum to more than it ever reaches: up to 4 z^-H / Γ(1 -
            # H).
            hurst = np.linspace(*envelope.smoothness, 50)
            least_diameter = max(np.max(np.subtract(grid.shape, 1) / envelope.extents(grid.spacing)), 1e-300)
            spread = max(_diameter(envelope, grid) / least_diameter, 1) if grid.size > 1 else 1
            z = FractionalLadder.largest_exponent(tol / 1e4) / spread**2
            gain = max(gain, 2.0, float((2 * 4 * z**-hurst / gamma(1 - hurst)).max()))
    return Budget(tol / gain / _SHARES, gain, grid.ndim)


def cheapest(envelopes: list[Envelope], grid: Grid, budget: Budget) -> FamilyDesign:
    """A wider padding takes wider Gaussians, and so leaves the band fewer frequencies."""
    if any(grid.periodic):
        return _on_periodic_grid(envelopes, grid, budget)
    makers = [mixture_maker(envelope, grid, budget) for envelope in envelopes]
    extents = [envelope.extents(grid.spacing) for envelope in envelopes]
    supports = [
        each * e.length.high for e, each in zip(envelopes, extents) if isinstance(e.kind, CompactProfile)
    ]
    proportions = [each / each.max() for each, maker in zip(extents, makers) if maker]

    def design(padding: float) -> FamilyDesign:
        torus = padded_torus(grid.shape, supports + [padding * each for each in proportions])
        cuts = [float((gaps(torus, grid.shape) / each).min()) / budget.reach for each in extents]
        terms = tuple(TermPlan(e, maker and maker(cut)) for e, maker, cut in zip(envelopes, makers, cuts))
        needs_torus = any(term.mixture is None or term.mixture.needs_torus for term in terms)
        return FamilyDesign(terms, torus if needs_torus else None, _needs(terms, grid, budget))

    padding, best = 2.0, design(2.0)
    while best.needs and math.prod(n + padding * min(map(min, proportions)) for n in grid.shape) < best.cost:
        padding *= _PADDING_GROWTH
        best = min(best, design(padding), key=lambda option: option.cost)
    return best


def _on_periodic_grid(envelopes: list[Envelope], grid: Grid, budget: Budget) -> FamilyDesign:
    """The grid is its own torus, whose images are the model's. So it takes Gaussians of every width."""
    if not all(grid.periodic):
        raise ValueError(
            "a Family takes a grid that is periodic on all axes or on none: make a Sampler for each model"
        )
    terms = []
    for envelope in envelopes:
        kind, white = envelope.kind, 1 / (budget.reach * envelope.extents(grid.spacing).max())
        mixture: GaussianSum | None = None
        if kind == "matern":
            mixture = MaternLadder.of(envelope, None, white, budget.share, periodic_axes=grid.ndim)
        elif kind == GAUSSIAN:
            mixture = Moving((0.5**0.5,), (1.0,), 0.0, envelope.length.high, envelope.length)
        elif kind != "nugget" and not isinstance(kind, CompactProfile):
            raise ValueError(
                "on a periodic grid a Family takes Matern, Exponential, Gaussian, Nugget and the compactly "
                "supported models: give any other by its spectrum, with gf.Spectral"
            )
        terms.append(TermPlan(envelope, mixture))
    return FamilyDesign(tuple(terms), grid.shape, None)


def _needs(terms: tuple[TermPlan, ...], grid: Grid, budget: Budget) -> tuple[Need, ...] | None:
    narrowest, widest, skews = [], [], []
    for envelope, mixture in terms:
        if mixture and (widths := mixture.wide_widths):
            extents, slopes = envelope.extents(grid.spacing), envelope.slopes(grid.spacing)
            narrowest.append(widths.low / slopes)
            widest.append(widths.high * extents)
            skews.append(0.0 if envelope.is_aligned else _skew(envelope, extents * slopes))
    if not widest:
        return None
    per_axis = zip(grid.shape, np.min(narrowest, axis=0).tolist(), np.max(widest, axis=0).tolist())
    return tuple(Need(n, low, high, max(skews), budget.reach) for n, low, high in per_axis)


def _skew(envelope: Envelope, products: np.ndarray) -> float:
    """`sqrt((extent * slope)² - 1)`, which for a ratio of lengths `R` peaks at `(R - 1 / R) / 2`."""
    ratios = envelope.ratios
    ratio = max(a.high / b.low for i, a in enumerate(ratios) for j, b in enumerate(ratios) if i != j)
    return min(abs(ratio - 1 / ratio) / 2, math.sqrt(max(products.max() ** 2 - 1, 0)))


def _diameter(envelope: Envelope, grid: Grid) -> float:
    """At least the largest scaled distance between two grid points."""
    sides = np.maximum(np.subtract(grid.shape, 1), 1) * envelope.slopes(grid.spacing)
    return float(np.linalg.norm(sides) if envelope.is_aligned else sides.sum())


def mixture_maker(envelope: Envelope, grid: Grid, budget: Budget) -> Callable[[float], GaussianSum] | None:
    """The term's mixture, as a function of the cut."""
    white = 1 / (budget.reach * envelope.extents(grid.spacing).max())
    diameter, kind = _diameter(envelope, grid), envelope.kind
    if kind == "matern":
        return lambda cut: MaternLadder.of(envelope, cut, white, budget.share)
    if kind == "fractional":
        return lambda cut: FractionalLadder.of(diameter, cut, white, budget.share)
    if isinstance(kind, PoweredProfile | CauchyProfile):
        multiples, weights, white_share = _trimmed(kind, envelope, diameter, white, budget)
        return lambda cut: Moving(multiples, weights, white_share, cut, envelope.length)
    return None


def _trimmed(
    profile: PoweredProfile | CauchyProfile, envelope: Envelope, diameter: float, white: float, budget: Budget
) -> tuple[tuple[float, ...], tuple[float, ...], float]:
    """The widths over the length and their weights, without those that the grid cannot tell apart."""
    if (rule := profile.rule()) is None:
        raise Rejected("its alpha is too near 0 or 2, or its beta too near 0")
    rates, weights = rule
    longest, shortest = (
        (diameter / envelope.length.low) ** 2,
        (white * budget.reach / envelope.length.high) ** 2,
    )
    # The slowest rates join the last that matters: on the grid they are all nearly constant, or weigh
    # nothing.
    before = weights.cumsum() - weights
    first = int(np.flatnonzero(before * np.minimum(rates * longest, 1) <= budget.share)[-1])
    rates, weights = rates[first:], np.concatenate([[before[first] + weights[first]], weights[first + 1 :]])
    is_white = 2 * rates * (white / envelope.length.high) ** 2 >= 1
    white_share = float(weights[is_white].sum())
    rates, weights = rates[~is_white], weights[~is_white]

    u = np.geomspace(shortest, longest, 2 + int(_CHECKS * abs(math.log(longest / shortest))))
    misfit = np.append(
        np.exp(-np.outer(u, rates)) @ weights - profile.correlation(u), weights.sum() + white_share - 1
    )
    if abs(misfit).max() > (_MIXTURE_SHARES - 1) * budget.share:
        raise Rejected(f"its Gaussians reach only {abs(misfit).max():.1g}")
    return tuple(((2 * rates) ** -0.5).tolist()), tuple(weights.tolist()), white_share

"""Choosing the torus and the band that hold every model of a family."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._domains.grid import Grid
from ..._embedding import costs
from ..._embedding.compact import gaps, padded_torus
from ..._models.compact import CompactProfile
from ..._models.powered import GAUSSIAN
from ..._support.arrays import Shape
from ..gaussians.budget import Budget, mixture_maker
from ..gaussians.envelope import Envelope
from ..gaussians.sums import GaussianSum, MaternLadder, Moving
from .frequencies import Need

#: Paddings are tried from 2 cells up, each this many times the last.
_PADDING_GROWTH = 1.15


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
        """The cost of a field, in the units of `costs.py`."""
        cost = math.prod(self.torus) * (costs.NORMAL + costs.FFT_POINT) if self.torus else 0.0
        if self.needs:
            size = float(math.prod(self.frequencies))
            cost += size * (costs.NORMAL + 4 * costs.PASS)
            for need, count in zip(self.needs, self.frequencies):
                outputs = min(need.points, 2 * count)  # beyond that, nodes take the place of points
                cost += size * outputs * costs.MULTIPLY_ADD
                size *= outputs / count
        return cost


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

"""The choice of sizes for the split, which draws a covariance as a sum of *levels* at different scales.

The short-range *fine level* is drawn by circulant embedding on a padded periodic grid, the *torus*. More
padding makes it dearer, but lets it take longer scales from the smooth *coarse levels*. This module tries a
range of paddings and keeps the cheapest; it computes no level.

A *mixture* is a term that is a mixture of Gaussians. A *cut* is a boundary between its levels, given as an
index into `Scales.cuts`. A *ladder* is one term's coarse levels, and its *stride* is the number of cuts that
each of them spans.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._embedding import costs
from ..._embedding.compact import Compact, holds, padded_torus, torus_for
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._support.arrays import Shape
from ..pieces import CostedPiece
from .bands import Ladder, ladder
from .levels import FineLevel
from .scales import CUTS_PER_OCTAVE, FIRST_CUT, Scales

#: The strides to try. The range of a level is then 2, 2.8, 4.8 or 8 times that of the level before.
_STRIDES = (2 * CUTS_PER_OCTAVE, 3 * CUTS_PER_OCTAVE, 9 * CUTS_PER_OCTAVE // 2, 6 * CUTS_PER_OCTAVE)
#: The ratio between successive paddings that are tried, starting from one cell.
_PADDING_GROWTH = 1.3
#: The largest padding, as a multiple of the grid's longest axis.
_MAX_PADDING = 8
#: The longest range of a fine level along a periodic axis, as a fraction of the period.
_PERIODIC_SHARE = 1 / 4
#: The range in cells that a fine level may have along a periodic axis, however short the period.
_PERIODIC_CELLS = 32
#: Larger tori are skipped once the fine level alone costs this multiple of the least bound so far.
_MAX_FINE_RATIO = 1.25


class Design(NamedTuple):
    """The sizes of all levels of the split or a variant, and their cost in nanoseconds per field."""

    cost: float
    torus: Shape
    #: The compactly supported terms that join the fine level.
    compact: list[Compact]
    #: Each mixture's share of the fine level.
    fine: list[FineLevel]
    #: The coarse levels of all mixtures.
    coarse: Sequence[CostedPiece] = ()

    def with_coarse(self, coarse: Sequence[CostedPiece]) -> Self:
        return self._replace(cost=self.cost + sum(each.cost for each in coarse), coarse=coarse)


def cheapest(problem: Problem, mixtures: list[Scales], compact: list[Compact]) -> Design:
    """The cheapest design among a range of paddings and strides.

    Given the torus, only the base costs of `costs.py` decide, so a torus gives the same design in every
    release.
    """
    if any(np.isinf(scales.extents).any() for scales in mixtures):
        raise Rejected("needs finite lengths")
    designs = fine_designs(problem, mixtures, compact)
    corrected, designs = _fastest(problem, designs) if problem.has_free_search else (math.inf, designs)
    best, best_cost = None, math.inf
    for design, stride in itertools.product(designs, _STRIDES):
        if design.cost >= best_cost or (ladders := _ladders(problem, design, stride)) is None:
            continue
        if design.cost + sum(each.least_cost for each in ladders) >= best_cost:
            continue  # skip the slow choice of interpolation nodes
        if (whole := design.with_coarse([piece for x in ladders for piece in x.pieces()])).cost < best_cost:
            best, best_cost = whole, whole.cost
    if best is None:
        raise Rejected("the coarse levels would be too large")
    return best._replace(cost=corrected if corrected < math.inf else costs.SPLIT_SEARCH_NS + best_cost)


def _fastest(problem: Problem, designs: list[Design]) -> tuple[float, list[Design]]:
    """The least corrected cost at a typical stride, and a list of the one design that has it.

    Choosing interpolation nodes is slow, so the designs are first ranked by a lower bound that omits it. They
    are then costed in full, in that order, until the cost stops falling. If none is feasible, all are kept.
    """

    def cost(design: Design, ladders: list[Ladder], is_bound: bool) -> float:
        coarse = sum(x.least_cost if is_bound else sum(piece.cost for piece in x.pieces()) for x in ladders)
        return design.cost + costs.COARSE_FACTOR * coarse + sum(x.correction for x in ladders)

    stride = _STRIDES[1 if len(problem.shape) < 3 else 0]
    ranked: list[tuple[float, Design, list[Ladder]]] = []
    for design in designs:
        if ranked and design.cost > _MAX_FINE_RATIO * min(ranked)[0]:
            break
        if (ladders := _ladders(problem, design, stride)) is not None:
            # With no fine level, evaluating the coarse ones is most of the cost, and cannot be omitted.
            ranked.append((cost(design, ladders, is_bound=design.cost > 0), design, ladders))
    least, best = math.inf, designs
    for _, design, ladders in sorted(ranked):
        if (whole := cost(design, ladders, is_bound=False)) < least:
            least, best = whole, [design]
        elif design.cost > best[0].cost:  # a larger torus did not pay, so still larger ones will not
            break
    return least, best


def _ladders(problem: Problem, design: Design, stride: int) -> list[Ladder] | None:
    """Each mixture's coarse levels above its cut, or `None` if they would be too large."""
    ladders = [found for level in design.fine if (found := ladder(level.scales, level.cut, stride))]
    frequencies = sum(band.frequencies for each in ladders for band in each.bands)
    is_feasible = len(ladders) == len(design.fine) and frequencies <= 2 * problem.max_search_points
    return ladders if is_feasible else None


def fine_designs(problem: Problem, mixtures: list[Scales], compact: list[Compact]) -> list[Design]:
    """The possible fine levels, cheapest first, as designs that have no coarse levels yet."""

    def on(torus: Shape) -> Design:
        fine = [FineLevel(x, fine_cut(x, x.gap(torus)), x.gap(torus)) for x in mixtures]
        needs_torus = compact or not all(level.is_negligible for level in fine)
        cost = costs.torus(torus, costs.across_layers(problem)) if needs_torus else 0
        return Design(cost, torus, compact, fine)

    by_cuts: dict[tuple[int, ...], Design] = {}
    for design in sorted(map(on, _tori(problem, mixtures, compact))):
        by_cuts.setdefault(tuple(level.cut for level in design.fine), design)
    if not by_cuts:
        raise Rejected("the fine torus exceeds max_torus")
    return list(by_cuts.values())


def _tori(problem: Problem, mixtures: list[Scales], compact: list[Compact]) -> list[Shape]:
    """The tori to try for the fine level: the user's, or ever more padded ones up to the search's limit."""
    if problem.pinned:
        needed = torus_for(problem.shape, compact)
        if not holds(tuple(np.where(problem.padded, problem.pinned, needed)), problem.shape, compact):
            raise Rejected(f"the compact terms need {problem.label(problem.unpadded(needed))}")
        return [problem.pinned]
    tori = []
    padding = 1.0
    while padding < _MAX_PADDING * max(problem.shape):
        # Each term's padding follows its anisotropy, and stops at the term's range.
        reaches = [np.minimum(padding / s.extents.max(), s.reaches[s.last]) * s.extents for s in mixtures]
        tori.append(problem.unpadded(padded_torus(problem.shape, reaches + [part.reach for part in compact])))
        padding *= _PADDING_GROWTH
    return [torus for torus in dict.fromkeys(tori) if problem.allows(torus)]


def fine_cut(scales: Scales, gap: float) -> int:
    """The highest cut whose fine level is negligible, or decays within the scaled distance `gap`."""
    if scales.periodicity:
        cells = np.maximum(_PERIODIC_SHARE * np.array(scales.shape), _PERIODIC_CELLS)
        gap = min(gap, (cells / scales.extents)[scales.periodic].min())
    fitting = int(np.searchsorted(scales.reaches, gap, "right")) - 1
    return min(max(fitting, scales.last_without_fine, FIRST_CUT), scales.last)

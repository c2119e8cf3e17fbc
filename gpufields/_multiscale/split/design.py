"""Choosing the fine torus, and with it every term's levels. Only sizes are computed here."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._embedding import costs
from ..._embedding.compact import Compact, holds, padded_torus, torus_for
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._support.arrays import Shape
from ..pieces import Design
from .bands import CoarseLevels, ladder
from .scales import FIRST, OCTAVE, Scales

#: Cuts a band: from one level to the next the reach grows 2, 2.8, 4.8 or 8 times.
_STRIDES = (2 * OCTAVE, 3 * OCTAVE, 9 * OCTAVE // 2, 6 * OCTAVE)
#: Paddings are tried from one cell up, each `_PADDING_GROWTH` times the last, to `_MAX_PADDING` times the
#: longest axis.
_PADDING_GROWTH, _MAX_PADDING = 1.3, 8
#: Along a periodic axis, a fine level reaches this share of the period, or else this many cells.
_PERIODIC_SHARE, _PERIODIC_CELLS = 1 / 4, 32


class SplitDesign(NamedTuple):
    """The sizes of all levels, for the split or the tilted method."""

    cost: float
    torus: Shape
    #: The compactly supported terms that join the fine level.
    compact: list[Compact]
    #: For each mixture: its levels above the fine one, and the scaled distance to the fine level's images.
    ladders: list[CoarseLevels]
    gaps: list[float]
    #: The coarse levels of the tilted or the Kronecker method, which take the place of the ladders' own.
    sheared: Sequence[Design] = ()


def cheapest(problem: Problem, mixtures: list[Scales], compact: list[Compact]) -> SplitDesign:
    """The cheapest design among a range of paddings and of strides between cuts."""
    if any(np.isinf(scales.extents).any() for scales in mixtures):
        raise Rejected("needs finite lengths")

    def sketch(torus: Shape) -> tuple[float, Shape, tuple[int, ...]]:
        """The cost of the fine level, its torus, and the cut at which it ends for each mixture."""
        cuts = tuple(fine_cut(scales, scales.gap(torus)) for scales in mixtures)
        needs_torus = compact or any(cut > scales.last_without_fine for scales, cut in zip(mixtures, cuts))
        return costs.SPLIT_SEARCH + (costs.torus(torus, problem.layers) if needs_torus else 0), torus, cuts

    best, seen_cuts = SplitDesign(math.inf, (), [], [], []), set()
    for fine_cost, torus, cuts in sorted(map(sketch, fine_tori(problem, mixtures, compact))):
        if fine_cost >= best.cost or cuts in seen_cuts:
            continue
        seen_cuts.add(cuts)
        for stride in _STRIDES:
            ladders = [found for scales, cut in zip(mixtures, cuts) if (found := ladder(scales, cut, stride))]
            frequencies = [band.frequencies for each in ladders for band in each.bands]
            if len(ladders) < len(mixtures) or sum(frequencies) > 2 * problem.most_points:
                continue
            if fine_cost + sum(map(costs.band, frequencies)) >= best.cost:  # spare the slow choice of nodes
                continue
            cost = fine_cost + sum(group.cost for each in ladders for group in each.groups)
            if cost < best.cost:
                best = SplitDesign(cost, torus, compact, ladders, [scales.gap(torus) for scales in mixtures])
    if not best.torus:
        raise Rejected("the fine torus exceeds max_torus, or the coarse levels would be too large")
    return best


def fine_tori(problem: Problem, mixtures: list[Scales], compact: list[Compact]) -> list[Shape]:
    """The pinned torus, or those of ever wider padding that a search may try."""
    if problem.pinned:
        needed = torus_for(problem.shape, compact)
        if not holds(tuple(np.where(problem.padded, problem.pinned, needed)), problem.shape, compact):
            raise Rejected(f"the compact terms need {problem.label(problem.unpadded(needed))}")
        return [problem.pinned]
    tori = []
    padding = 1.0
    while padding < _MAX_PADDING * max(problem.shape):
        # Each term is padded in its own proportions, and no farther than it reaches.
        reaches = [np.minimum(padding / s.extents.max(), s.reaches[s.last]) * s.extents for s in mixtures]
        tori.append(problem.unpadded(padded_torus(problem.shape, reaches + [part.reach for part in compact])))
        padding *= _PADDING_GROWTH
    return [torus for torus in dict.fromkeys(tori) if problem.allows(torus)]


def fine_cut(scales: Scales, gap: float) -> int:
    """The highest cut whose fine level fits a scaled gap, or needs no torus."""
    if scales.periodicity:
        cells = np.maximum(_PERIODIC_SHARE * np.array(scales.shape), _PERIODIC_CELLS)
        gap = min(gap, (cells / scales.extents)[scales.periodic].min())
    fitting = int(np.searchsorted(scales.reaches, gap, "right")) - 1
    return min(max(fitting, scales.last_without_fine, FIRST), scales.last)

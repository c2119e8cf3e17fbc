"""Choosing the fine torus, and with it every term's levels. Only sizes are computed here."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._embedding import costs
from ..._embedding.compact import Compact, holds, padded_torus, torus_for
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._support.arrays import Shape
from ..pieces import CostedPiece
from .bands import CoarseLevels, ladder
from .scales import CUTS_PER_OCTAVE, FIRST_CUT, Scales

#: Cuts a band: from one level to the next the reach grows 2, 2.8, 4.8 or 8 times.
_STRIDES = (2 * CUTS_PER_OCTAVE, 3 * CUTS_PER_OCTAVE, 9 * CUTS_PER_OCTAVE // 2, 6 * CUTS_PER_OCTAVE)
#: Paddings are tried from one cell up, each `_PADDING_GROWTH` times the last, to `_MAX_PADDING` times the
#: longest axis.
_PADDING_GROWTH, _MAX_PADDING = 1.3, 8
#: Along a periodic axis, a fine level reaches this share of the period, or else this many cells.
_PERIODIC_SHARE, _PERIODIC_CELLS = 1 / 4, 32
#: A torus is not tried if it alone costs this many times another design without its maps to the grid.
_MAX_FINE_RATIO = 1.25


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
    sheared: Sequence[CostedPiece] = ()


class _Sketch(NamedTuple):
    """A fine level: its cost, or 0 if it is negligible; its torus; and its last cut for each mixture."""

    fine_cost: float
    torus: Shape
    cuts: tuple[int, ...]


def cheapest(problem: Problem, mixtures: list[Scales], compact: list[Compact]) -> SplitDesign:
    """The cheapest design among a range of paddings and of strides between cuts."""
    if any(np.isinf(scales.extents).any() for scales in mixtures):
        raise Rejected("needs finite lengths")

    def sketch(torus: Shape) -> _Sketch:
        cuts = tuple(fine_cut(scales, scales.gap(torus)) for scales in mixtures)
        needs_torus = compact or any(cut > scales.last_without_fine for scales, cut in zip(mixtures, cuts))
        return _Sketch(costs.torus(torus, problem.layers) if needs_torus else 0, torus, cuts)

    by_cuts: dict[tuple[int, ...], _Sketch] = {}
    for each in sorted(map(sketch, fine_tori(problem, mixtures, compact))):
        by_cuts.setdefault(each.cuts, each)
    sketches = list(by_cuts.values())
    if problem.has_free_search:
        sketches = _fastest(problem, mixtures, sketches) or sketches

    # Given its torus, a design follows from the base costs alone. That is how the torus pins it.
    best, best_cost, best_ladders = None, math.inf, []
    for each, stride in itertools.product(sketches, _STRIDES):
        cost = costs.SPLIT_SEARCH_NS + each.fine_cost
        if cost >= best_cost or (ladders := _ladders(problem, mixtures, each.cuts, stride)) is None:
            continue
        if cost + sum(costs.band(band.frequencies) for x in ladders for band in x.bands) >= best_cost:
            continue  # spare the slow choice of nodes
        if (cost := cost + sum(group.cost for x in ladders for group in x.groups)) < best_cost:
            best, best_cost, best_ladders = each, cost, ladders
    if best is None:
        raise Rejected("the fine torus exceeds max_torus, or the coarse levels would be too large")
    cost = _corrected_cost(problem, best, best_ladders) if problem.has_free_search else best_cost
    return SplitDesign(cost, best.torus, compact, best_ladders, [x.gap(best.torus) for x in mixtures])


def _ladders(
    problem: Problem, mixtures: list[Scales], cuts: tuple[int, ...], stride: int
) -> list[CoarseLevels] | None:
    """Each mixture's levels above its cut, or `None` if they would be too large."""
    ladders = [found for scales, cut in zip(mixtures, cuts) if (found := ladder(scales, cut, stride))]
    frequencies = sum(band.frequencies for each in ladders for band in each.bands)
    return ladders if len(ladders) == len(mixtures) and frequencies <= 2 * problem.max_search_points else None


def _fastest(problem: Problem, mixtures: list[Scales], sketches: list[_Sketch]) -> list[_Sketch]:
    """The sketch with the least corrected cost at a typical stride, or none if all are too large.

    Choosing nodes is slow. So the sketches are ranked by their cost without the maps to the grid, and costed
    in full until that stops paying.
    """
    stride = _STRIDES[1 if len(problem.shape) < 3 else 0]
    ranked: list[tuple[float, _Sketch, list[CoarseLevels]]] = []
    for each in sketches:
        if ranked and each.fine_cost > _MAX_FINE_RATIO * min(ranked)[0]:
            break
        if (ladders := _ladders(problem, mixtures, each.cuts, stride)) is not None:
            ranked.append((_corrected_cost(problem, each, ladders, with_maps=False), each, ladders))
    best, least = [], math.inf
    for _, each, ladders in sorted(ranked):
        if (cost := _corrected_cost(problem, each, ladders)) < least:
            best, least = [each], cost
        elif each.fine_cost > best[0].fine_cost:  # only a larger torus makes the maps cheaper
            break
    return best


def _corrected_cost(
    problem: Problem, sketch: _Sketch, ladders: list[CoarseLevels], with_maps: bool = True
) -> float:
    """The cost of a design in a free search. The time that the search has already taken does not count."""
    share, cost = costs.set_up_share(math.prod(problem.shape)), sketch.fine_cost
    cost += share * costs.FINE_SET_UP_NS if cost else 0.0
    for each in ladders:
        frequencies = [band.frequencies for band in each.bands]
        of_top = costs.dense(math.prod(each.top.counts(problem.shape))) if each.top else 0.0
        base = sum(x.cost for x in each.groups) if with_maps else sum(map(costs.band, frequencies)) + of_top
        base -= (1 - share) * (len(frequencies) * costs.band(0) + of_top)
        shuffles = 0 if each.scales.term.even else len(problem.shape) - 1
        cost += costs.corrected_coarse(base, sum(frequencies), shuffles)
        if len(problem.shape) == 1:
            cost += costs.LINE_POINT_NS * problem.shape[0]
    return cost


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
    return min(max(fitting, scales.last_without_fine, FIRST_CUT), scales.last)

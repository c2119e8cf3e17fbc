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
#: Larger tori are skipped once the fine level alone costs this multiple of the best rough total so far.
_MAX_FINE_RATIO = 1.25


class SplitDesign(NamedTuple):
    """The sizes of all levels of the split or a variant, and their cost in nanoseconds per field."""

    cost: float
    torus: Shape
    #: The compactly supported terms that join the fine level.
    compact: list[Compact]
    #: The coarse levels of each mixture.
    ladders: list[CoarseLevels]
    #: The scaled distance from the grid to its nearest periodic image on the torus, per mixture.
    gaps: list[float]
    #: The coarse levels of the tilted or the Kronecker method, which replace the Fourier series of the
    #: ladders.
    sheared: Sequence[CostedPiece] = ()


class _FineChoice(NamedTuple):
    """One possible fine level: its cost (0 if it is negligible), its torus, and its cut in each mixture."""

    fine_cost: float
    torus: Shape
    cuts: tuple[int, ...]


def cheapest(problem: Problem, mixtures: list[Scales], compact: list[Compact]) -> SplitDesign:
    """The cheapest design among a range of paddings and strides."""
    if any(np.isinf(scales.extents).any() for scales in mixtures):
        raise Rejected("needs finite lengths")

    def fine_choice(torus: Shape) -> _FineChoice:
        cuts = tuple(fine_cut(scales, scales.gap(torus)) for scales in mixtures)
        needs_torus = compact or any(cut > scales.last_without_fine for scales, cut in zip(mixtures, cuts))
        return _FineChoice(costs.torus(torus, problem.layers) if needs_torus else 0, torus, cuts)

    by_cuts: dict[tuple[int, ...], _FineChoice] = {}
    for each in sorted(map(fine_choice, fine_tori(problem, mixtures, compact))):
        by_cuts.setdefault(each.cuts, each)
    fine_choices = list(by_cuts.values())
    if problem.has_free_search:
        fine_choices = _fastest(problem, mixtures, fine_choices) or fine_choices

    # Only base costs, which never change, are used from here on. So a torus gives the same design in every
    # release.
    best, best_cost, best_ladders = None, math.inf, []
    for each, stride in itertools.product(fine_choices, _STRIDES):
        cost = costs.SPLIT_SEARCH_NS + each.fine_cost
        if cost >= best_cost or (ladders := _ladders(problem, mixtures, each.cuts, stride)) is None:
            continue
        if cost + sum(costs.band(band.frequencies) for x in ladders for band in x.bands) >= best_cost:
            continue  # skip the slow choice of interpolation nodes
        if (cost := cost + sum(group.cost for x in ladders for group in x.groups)) < best_cost:
            best, best_cost, best_ladders = each, cost, ladders
    if best is None:
        raise Rejected("the fine torus exceeds max_torus, or the coarse levels would be too large")
    cost = _corrected_cost(problem, best, best_ladders) if problem.has_free_search else best_cost
    return SplitDesign(cost, best.torus, compact, best_ladders, [x.gap(best.torus) for x in mixtures])


def _ladders(
    problem: Problem, mixtures: list[Scales], cuts: tuple[int, ...], stride: int
) -> list[CoarseLevels] | None:
    """Each mixture's coarse levels above its cut, or `None` if they would be too large."""
    ladders = [found for scales, cut in zip(mixtures, cuts) if (found := ladder(scales, cut, stride))]
    frequencies = sum(band.frequencies for each in ladders for band in each.bands)
    return ladders if len(ladders) == len(mixtures) and frequencies <= 2 * problem.max_search_points else None


def _fastest(problem: Problem, mixtures: list[Scales], fine_choices: list[_FineChoice]) -> list[_FineChoice]:
    """A list of the one fine level with the least corrected total cost, or an empty list if none is feasible.

    A typical stride is assumed. Choosing interpolation nodes is slow, so the choices are first ranked by a
    rough cost that omits evaluating the coarse levels on the grid. They are then costed in full, in that
    order, until the cost stops falling.
    """
    stride = _STRIDES[1 if len(problem.shape) < 3 else 0]
    ranked: list[tuple[float, _FineChoice, list[CoarseLevels]]] = []
    for each in fine_choices:
        if ranked and each.fine_cost > _MAX_FINE_RATIO * min(ranked)[0]:
            break
        if (ladders := _ladders(problem, mixtures, each.cuts, stride)) is not None:
            # With no fine level, evaluating the coarse ones is most of the cost, and cannot be omitted.
            cost = _corrected_cost(problem, each, ladders, with_maps=not each.fine_cost)
            ranked.append((cost, each, ladders))
    best, least = [], math.inf
    for _, each, ladders in sorted(ranked):
        if (cost := _corrected_cost(problem, each, ladders)) < least:
            best, least = [each], cost
        elif each.fine_cost > best[0].fine_cost:  # a larger torus did not pay, so still larger ones will not
            break
    return best


def _corrected_cost(
    problem: Problem, fine_choice: _FineChoice, ladders: list[CoarseLevels], with_maps: bool = True
) -> float:
    """A design's cost with the measured corrections of `costs.py`, and without the time spent on searching.

    `with_maps=False` omits the cost of evaluating the coarse levels on the grid.
    """
    share, cost = costs.set_up_share(math.prod(problem.shape)), fine_choice.fine_cost
    cost += share * costs.FINE_SET_UP_NS if cost else 0.0
    for each in ladders:
        frequencies = [band.frequencies for band in each.bands]
        top_cost = costs.dense(math.prod(each.top.counts(problem.shape))) if each.top else 0.0
        base = sum(x.cost for x in each.groups) if with_maps else sum(map(costs.band, frequencies)) + top_cost
        base -= (1 - share) * (len(frequencies) * costs.band(0) + top_cost)
        shuffles = 0 if each.scales.term.even else len(problem.shape) - 1
        cost += costs.corrected_coarse(base, sum(frequencies), shuffles)
        if len(problem.shape) == 1:
            cost += costs.LINE_POINT_NS * problem.shape[0]
    return cost


def fine_tori(problem: Problem, mixtures: list[Scales], compact: list[Compact]) -> list[Shape]:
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

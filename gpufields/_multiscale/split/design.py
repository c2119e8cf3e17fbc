"""Choosing the fine torus, and with it every term's levels. Only sizes are computed here."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._embedding import costs
from ..._embedding.compact import Compact, holds, padded_torus, torus_for
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._support.arrays import Shape
from .bands import CoarseLevels, ladder
from .groups import Group, cheapest_groups
from .scales import FIRST, OCTAVE, Scales

#: Cuts a band: from one level to the next the reach grows 2, 2.8, 4.8 or 8 times.
_STRIDES = (2 * OCTAVE, 3 * OCTAVE, 9 * OCTAVE // 2, 6 * OCTAVE)
#: Paddings are tried from one cell up, each `_PADDING_GROWTH` times the last, to `_MOST_PADDING` times the
#: longest axis.
_PADDING_GROWTH, _MOST_PADDING = 1.3, 8
#: Along a periodic axis, a fine level reaches this share of the period, or else this many cells.
_PERIODIC_SHARE, _PERIODIC_CELLS = 1 / 4, 32


@dataclass(frozen=True)
class SplitDesign:
    torus: Shape
    #: For each mixture, its levels above the fine one, and their groups.
    ladders: list[CoarseLevels]
    groups: list[list[Group]]
    cost: float


class _Sketch(NamedTuple):
    """A design without its coarse levels."""

    cost: float
    torus: Shape
    #: The cut that ends each mixture's fine level.
    cuts: tuple[int, ...]


def cheapest(problem: Problem, mixtures: list[Scales], compact: list[Compact]) -> SplitDesign:
    sketches = [_sketch(torus, mixtures, compact) for torus in _tori(problem, mixtures, compact)]
    best: SplitDesign | None = None
    seen_cuts = set()
    for sketch in sorted(sketches):
        if (best and sketch.cost >= best.cost) or sketch.cuts in seen_cuts:
            continue
        seen_cuts.add(sketch.cuts)
        for stride in _STRIDES:
            best = _better(problem, mixtures, sketch, stride, best) or best
    if not best:
        raise Rejected("the fine torus exceeds max_torus, or the coarse levels would be too large")
    return best


def _tori(problem: Problem, mixtures: list[Scales], compact: list[Compact]) -> list[Shape]:
    if problem.pinned:
        needed = torus_for(problem.shape, compact)
        if not holds(tuple(np.where(problem.periodic, needed, problem.pinned)), problem.shape, compact):
            raise Rejected(f"the compact terms need {problem.label(problem.unpadded(needed))}")
        return [problem.pinned]
    tori = []
    padding = 1.0
    while padding < _MOST_PADDING * max(problem.shape):
        # Each term is padded in its own proportions, and no farther than it reaches.
        reaches = [np.minimum(padding / s.extents.max(), s.reaches[s.last]) * s.extents for s in mixtures]
        tori.append(problem.unpadded(padded_torus(problem.shape, reaches + [part.reach for part in compact])))
        padding *= _PADDING_GROWTH
    return [torus for torus in dict.fromkeys(tori) if problem.allows(torus)]


def _sketch(torus: Shape, mixtures: list[Scales], compact: list[Compact]) -> _Sketch:
    cuts = tuple(fine_cut(scales, scales.gap(torus)) for scales in mixtures)
    needs_torus = compact or any(cut > scales.last_without_fine for scales, cut in zip(mixtures, cuts))
    return _Sketch(costs.SPLIT_SEARCH + (costs.torus(torus) if needs_torus else 0), torus, cuts)


def fine_cut(scales: Scales, gap: float) -> int:
    """The highest cut whose fine level fits a scaled gap, or needs no torus."""
    if scales.periodicity:
        cells = np.maximum(_PERIODIC_SHARE * np.array(scales.shape), _PERIODIC_CELLS)
        gap = min(gap, (cells / scales.extents)[scales.periodic].min())
    fitting = int(np.searchsorted(scales.reaches, gap, "right")) - 1
    return min(max(fitting, scales.last_without_fine, FIRST), scales.last)


def _better(
    problem: Problem, mixtures: list[Scales], sketch: _Sketch, stride: int, best: SplitDesign | None
) -> SplitDesign | None:
    """The sketch completed with bands of that stride, if that is possible and cheaper than `best`."""
    ladders = [found for scales, cut in zip(mixtures, sketch.cuts) if (found := ladder(scales, cut, stride))]
    frequencies = [band.frequencies for found in ladders for band in found.bands]
    if len(ladders) < len(mixtures) or sum(frequencies) > 2 * problem.most_points:
        return None
    if (
        best and sketch.cost + sum(map(costs.band, frequencies)) >= best.cost
    ):  # without the slow choice of nodes
        return None
    groups = [cheapest_groups(found) for found in ladders]
    cost = sketch.cost + sum(group.cost for of_one_term in groups for group in of_one_term)
    return SplitDesign(sketch.torus, ladders, groups, cost) if not best or cost < best.cost else None

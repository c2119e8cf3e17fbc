"""The split for thin ellipsoids that are tilted against the grid. docs/tilted.md derives it.

This module chooses the fine level's periods, and with them every term's levels. `bands` designs and builds
the coarse levels, and `fine` builds the fine level.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._embedding import costs, sizes
from ..._embedding.compact import Compact, gaps
from ..._embedding.plan import Candidate, Rejected
from ..._embedding.problem import Problem, Search
from ..._support.arrays import Shape
from ..pieces import CostedPiece
from ..split import Variant, cost_floor, roles, tightening_candidates
from ..split.design import SplitDesign, fine_cut
from ..split.holes import as_plane_waves
from ..split.scales import FIRST_CUT, Scales
from . import bands, fine
from .bands import CUT_STEP, Ladders, clearances

#: Near a tie the other methods are preferred, since more of their work runs in kernels, and on the device.
_HANDICAP = 1.1
#: With a fine level, a field costs at least this many tori of the grid's shape more than the cheapest split.
_LEAST_FURTHER_TORI = 2.0
#: In the search for a part of a pinned plan, another method gives way only if it costs this many times ours,
#: and this many nanoseconds more.
_CLEAR_RATIO, _CLEAR_DIFFERENCE = 2.0, 2e7
#: A plan of `_HEAVY` tori is slow to set up, which its cost misses. It gives way once it costs this share of
#: ours.
_AGAINST_HEAVY = 1 / 3
#: Every order of the axes is tried.
_MAX_AXES = 4
#: Fine levels are tried with these multiples of the grid's points.
_VOLUMES = np.geomspace(1.1, 400, 28)
#: Entries of the layers' factors: 2.6 GB in float64.
_MAX_ENTRIES = 320 * 2**20
#: A plan with more normals per point than this is heavy, and they count against it.
_HEAVY = 32
#: The frequencies of all bands, as a multiple of the points at which a search gives up.
_MAX_FREQUENCIES = 2


def candidates(problem: Problem, search: Search) -> Iterator[Candidate]:
    if len(problem.shape) > _MAX_AXES:
        raise Rejected(f"takes at most {_MAX_AXES} axes")
    least = costs.torus(problem.shape)
    if problem.has_free_search and roles.has_scales(problem):
        least = cost_floor(problem) + (_LEAST_FURTHER_TORI * least if roles.is_rough(problem) else 0.0)
    yield Candidate(_priority(problem, least))
    refusal = "needs a term that is a function of distance"
    variant = Variant("tilted", refusal, as_plane_waves, _cheapest, fine.embed, partial(_priority, problem))
    yield from tightening_candidates(problem, search, variant)


def _priority(problem: Problem, cost: float) -> float:
    """The search tries this method before any other whose cost is above this."""
    if problem.has_free_search:
        return _HANDICAP * cost + costs.FINE_SET_UP_NS * costs.set_up_share(math.prod(problem.shape))
    clearly_dearer = _CLEAR_DIFFERENCE + _CLEAR_RATIO * cost
    heavy = max(_HEAVY * costs.torus(problem.shape), _CLEAR_DIFFERENCE / 2)
    too_heavy = max(heavy, _AGAINST_HEAVY * cost)
    return min(clearly_dearer, too_heavy)


class _Padding:
    """The periods that keep the images of one ellipsoid off the grid, for each order of the axes."""

    def __init__(self, matrix: np.ndarray, shape: Shape) -> None:
        self.shape = shape
        orders = itertools.permutations(range(len(shape)))
        self.by_order = {order: dict(zip(order, clearances(matrix, shape, order))) for order in orders}

    def sides(self, order: Shape, is_layered: bool, radius: float) -> np.ndarray:
        sides = np.array(
            [n - 1 + max(self.by_order[order][k].cells(radius), 2) for k, n in enumerate(self.shape)]
        )
        if is_layered:
            sides[order[-1]] = self.shape[order[-1]]
        return sides

    def gap(self, torus: Shape) -> float:
        """The scaled distance from the grid to its nearest image."""
        cells, across = gaps(torus, self.shape).tolist(), fine.layered_axis(torus, self.shape)
        return max(
            min(clearance.radius(cells[axis]) for axis, clearance in by_axis.items() if axis != across)
            for order, by_axis in self.by_order.items()
            if across in (None, order[-1])
        )


def _cheapest(problem: Problem, mixtures: list[Scales], compact: list[Compact]) -> SplitDesign:
    """The cheapest design among the tori that `_tori` offers. Too many normals count against a design."""
    shape, pinned = problem.shape, problem.pinned
    of_mixtures = [(Ladders(scales), _Padding(scales.matrix, shape)) for scales in mixtures]
    of_compact = [(part.radius, _Padding(part.matrix, shape)) for part in compact]
    nonzero = [part for part in compact if part.profile(np.zeros(1)).item()]

    def ranked_design(torus: Shape) -> tuple[float, SplitDesign] | None:
        if any(padding.gap(torus) < radius * (1 - 1e-12) for radius, padding in of_compact):
            return None
        scaled_gaps, ladders, sheared, cost, frequencies, has_fine = [], [], [], 0.0, 0, bool(compact)
        for options, padding in of_mixtures:
            scales, gap = options.scales, padding.gap(torus)
            cut = _cut_within(scales, gap)
            if cut is None or not (above := options.above(cut)):
                return None
            has_fine |= cut > scales.last_without_fine
            scaled_gaps.append(gap)
            ladders.append(replace(above.rest, start=cut))
            sheared += [
                CostedPiece(each.cost, partial(bands.build, problem, scales, each)) for each in above.bands
            ]
            frequencies += sum(each.band.frequencies for each in above.bands)
            cost += above.cost
        if frequencies > _MAX_FREQUENCIES * problem.max_search_points:
            return None
        if has_fine:
            across = fine.layered_axis(torus, shape)
            cost += costs.torus(torus) if across is None else costs.layers(math.prod(torus), torus[across])
        normals = (frequencies + has_fine * math.prod(torus)) / math.prod(shape)
        design = SplitDesign(cost, torus, nonzero, ladders, scaled_gaps, sheared)
        return cost * max(1, normals / _HEAVY) ** 2, design

    tori = [pinned] if pinned else dict.fromkeys(_tori(problem, of_mixtures, of_compact))
    if not (designs := list(filter(None, map(ranked_design, tori)))):
        raise Rejected(f"{problem.label(pinned)} is too small" if pinned else "its levels would be too large")
    return min(designs, key=lambda ranked: ranked[0])[1]


def _tori(
    problem: Problem, mixtures: list[tuple[Ladders, _Padding]], compact: list[tuple[float, _Padding]]
) -> Iterator[Shape]:
    """The allowed tori for each order of the axes, with and without layers, at each of `_VOLUMES`."""
    shape, layouts = problem.shape, (False,) if problem.needs_one_torus else (False, True)
    for order, is_layered in itertools.product(itertools.permutations(range(len(shape))), layouts):
        needed = [padding.sides(order, is_layered, radius) for radius, padding in compact]
        choices = [_by_volume(ladders.scales, padding, order, is_layered) for ladders, padding in mixtures]
        across = order[-1] if is_layered else None
        for of_mixtures in zip(*choices) if choices else [()]:
            sides = np.max([np.add(shape, 1), *needed, *of_mixtures], axis=0)
            torus = tuple(n if k == across else sizes.at_least(sides[k]) for k, n in enumerate(shape))
            fits = across is None or math.prod(torus) * torus[across] // 2 <= _MAX_ENTRIES
            if fits and problem.allows(torus):
                yield torus


def _cut_within(scales: Scales, gap: float) -> int | None:
    cut = fine_cut(scales, gap)
    if cut in (scales.last, scales.last_without_fine):
        fits = cut <= scales.last_without_fine or scales.reaches[cut] <= gap
        return cut if fits else None
    return max(cut - cut % CUT_STEP, scales.last_without_fine) if scales.reaches[cut] <= gap else None


def _by_volume(scales: Scales, padding: _Padding, order: Shape, is_layered: bool) -> list[np.ndarray]:
    """For each of `_VOLUMES`, the sides that hold the highest cut within it; or else the lowest."""
    cuts = [*range(FIRST_CUT, scales.last, CUT_STEP), scales.last]
    most = _VOLUMES * math.prod(padding.shape)
    options: list[np.ndarray] = []
    for cut in cuts:
        is_dropped = cut <= scales.last_without_fine
        sides = (
            np.array(padding.shape) if is_dropped else padding.sides(order, is_layered, scales.reaches[cut])
        )
        if options and sides.prod(dtype=float) > most[-1]:
            break
        options.append(sides)
    within = np.searchsorted([sides.prod(dtype=float) for sides in options], most, "right") - 1
    return [options[max(index, 0)] for index in within]

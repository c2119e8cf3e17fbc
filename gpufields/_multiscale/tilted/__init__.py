"""The tilted method: a variant of the split for strong anisotropy that is rotated against the grid.

As in `split`, a covariance is divided at *cuts* into a short-range *fine level*, drawn on a padded periodic
grid (the *torus*), and smooth *coarse levels*. Here the coarse levels are Fourier series in sheared
coordinates, and the padding counts only lags that stay within the grid. The fine level may be drawn *in
layers*, with a Cholesky factor along one axis in place of padding. docs/tilted.md has the derivation.

This module chooses the torus, and with it every term's levels. `padding` says how large a torus must be,
`bands` designs and builds the coarse levels, and `fine` builds the fine level.
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._embedding import costs, sizes
from ..._embedding.compact import Compact
from ..._embedding.plan import Candidate, Rejected
from ..._embedding.problem import Problem, Search
from ..._support.arrays import Shape
from ..split import Split, cost_floor, roles
from ..split.design import Design, fine_cut
from ..split.holes import as_plane_waves
from ..split.levels import FineLevel
from ..split.scales import FIRST_CUT, Scales
from . import fine
from .bands import CUT_STEP, Ladders
from .padding import Padding, layered_axis

#: The factor on this method's cost. Near a tie the others are better, since more of their work runs in fused
#: kernels and on the device.
_COST_HANDICAP = 1.1
#: A lower bound on the cost of a fine level beyond the cheapest split, in FFT draws of the grid's own shape.
_MIN_EXTRA_COST_IN_TORI = 2.0
#: In a search whose result must never change, another method goes first unless it costs more than this
#: multiple of the tilted cost, plus `_CLEAR_DIFFERENCE_NS`.
_CLEAR_RATIO = 2.0
#: The margin per field in that comparison.
_CLEAR_DIFFERENCE_NS = 2e7
#: In that search, this method also goes before a heavy plan that costs more than this fraction of the tilted
#: cost, because the cost model underrates the set-up of heavy plans.
_HEAVY_COST_RATIO = 1 / 3
#: The most axes, since every permutation of them is tried.
_MAX_AXES = 4
#: The sizes of torus to try, as multiples of the grid's points.
_VOLUME_RATIOS = np.geomspace(1.1, 400, 28)
#: The most entries in the Cholesky factors across layers: 2.6 GB in float64.
_MAX_FACTOR_ENTRIES = 320 * 2**20
#: A plan with more normals per grid point than this is *heavy*, and is penalised.
_HEAVY_NORMALS_PER_POINT = 32
#: The most frequencies in all coarse levels, as a multiple of `Problem.max_search_points`.
_MAX_FREQUENCIES_RATIO = 2


def candidates(problem: Problem, search: Search) -> Iterator[Candidate]:
    if len(problem.shape) > _MAX_AXES:
        raise Rejected(f"takes at most {_MAX_AXES} axes")
    floor = costs.torus(problem.shape)
    if problem.has_free_search and roles.has_scales(problem):
        floor = cost_floor(problem) + (_MIN_EXTRA_COST_IN_TORI * floor if roles.is_rough(problem) else 0.0)
    yield Candidate(_priority(problem, floor))
    priority = partial(_priority, problem)
    yield from Split(problem, search, "tilted", _cheapest, as_plane_waves, fine.embed, priority).candidates()


def _priority(problem: Problem, cost: float) -> float:
    """The cost by which the planner ranks a tilted design of that `cost` against the other methods."""
    if problem.has_free_search:
        return _COST_HANDICAP * cost
    clearly_dearer = _CLEAR_DIFFERENCE_NS + _CLEAR_RATIO * cost
    heavy = max(_HEAVY_NORMALS_PER_POINT * costs.torus(problem.shape), _CLEAR_DIFFERENCE_NS / 2)
    too_heavy = max(heavy, _HEAVY_COST_RATIO * cost)
    return min(clearly_dearer, too_heavy)


def _cheapest(problem: Problem, mixtures: list[Scales], compact: list[Compact]) -> Design:
    """The cheapest design among the tori of `_tori`, with a penalty on heavy designs."""
    shape, pinned = problem.shape, problem.pinned
    per_mixture = list(map(Ladders, mixtures))
    per_compact = [(part.radius, Padding(part.matrix, shape)) for part in compact]
    nonzero = [part for part in compact if part.profile(np.zeros(1)).item()]

    def ranked_design(torus: Shape) -> tuple[float, Design] | None:
        """The penalised cost and the design on `torus`, or `None` if it is infeasible."""
        if any(padding.gap(torus) < radius * (1 - 1e-12) for radius, padding in per_compact):
            return None
        levels, coarse = [], []
        for ladders in per_mixture:
            gap = ladders.padding.gap(torus)
            if (cut := _cut_within(ladders.scales, gap)) is None or not (above := ladders.above(cut)):
                return None
            levels.append(FineLevel(ladders.scales, cut, gap))
            coarse.append(above)
        cost, frequencies = sum(x.cost for x in coarse), sum(x.frequencies for x in coarse)
        if frequencies > _MAX_FREQUENCIES_RATIO * problem.max_search_points:
            return None
        if has_fine := bool(compact) or not all(level.is_negligible for level in levels):
            across = layered_axis(torus, shape)
            cost += costs.torus(torus) if across is None else costs.layers(math.prod(torus), torus[across])
        normals = (frequencies + has_fine * math.prod(torus)) / math.prod(shape)
        design = Design(cost, torus, nonzero, levels, [piece for x in coarse for piece in x.pieces])
        return cost * max(1, normals / _HEAVY_NORMALS_PER_POINT) ** 2, design

    tori = [pinned] if pinned else dict.fromkeys(_tori(problem, per_mixture, per_compact))
    if not (designs := list(filter(None, map(ranked_design, tori)))):
        raise Rejected(f"{problem.label(pinned)} is too small" if pinned else "its levels would be too large")
    return min(designs, key=lambda ranked: ranked[0])[1]


def _tori(problem: Problem, mixtures: list[Ladders], compact: list[tuple[float, Padding]]) -> Iterator[Shape]:
    """The allowed tori for each order of the axes, with and without layers, at each of `_VOLUME_RATIOS`."""
    shape, layouts = problem.shape, (False,) if problem.needs_one_torus else (False, True)
    for order, is_layered in itertools.product(itertools.permutations(range(len(shape))), layouts):
        needed = [padding.sides(order, is_layered, radius) for radius, padding in compact]
        choices = [_by_volume(each.scales, each.padding, order, is_layered) for each in mixtures]
        across = order[-1] if is_layered else None
        for per_mixture in zip(*choices) if choices else [()]:
            sides = np.max([np.add(shape, 1), *needed, *per_mixture], axis=0)
            torus = tuple(n if k == across else sizes.at_least(sides[k]) for k, n in enumerate(shape))
            fits = across is None or math.prod(torus) * torus[across] // 2 <= _MAX_FACTOR_ENTRIES
            if fits and problem.allows(torus):
                yield torus


def _cut_within(scales: Scales, gap: float) -> int | None:
    """The highest usable cut whose fine level is negligible or decays within the scaled `gap`, or `None`."""
    cut = fine_cut(scales, gap)
    if cut > scales.last_without_fine and scales.reaches[cut] > gap:
        return None
    return cut if cut == scales.last else max(cut - cut % CUT_STEP, scales.last_without_fine)


def _by_volume(scales: Scales, padding: Padding, order: Shape, is_layered: bool) -> list[np.ndarray]:
    """The periods of the highest cut that fits each of `_VOLUME_RATIOS`, or else of the lowest cut."""
    cuts = [*range(FIRST_CUT, scales.last, CUT_STEP), scales.last]
    max_points = _VOLUME_RATIOS * math.prod(padding.shape)
    options: list[np.ndarray] = []
    for cut in cuts:
        is_dropped = cut <= scales.last_without_fine
        sides = (
            np.array(padding.shape) if is_dropped else padding.sides(order, is_layered, scales.reaches[cut])
        )
        if options and sides.prod(dtype=float) > max_points[-1]:
            break
        options.append(sides)
    within = np.searchsorted([sides.prod(dtype=float) for sides in options], max_points, "right") - 1
    return [options[max(index, 0)] for index in within]

"""Choosing the fine level's periods, and with them every term's levels. Only sizes are computed here.

A side that equals the grid's marks the axis across the layers, which has a dense factor and no period.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._embedding import costs, sizes
from ..._embedding.compact import Compact, gaps
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._support.arrays import Shape
from ..split.bands import CoarseLevels
from ..split.design import fine_cut
from ..split.scales import FIRST, Scales
from .bands import CUT_STEP, Coarse, Ladders, clearances

#: Fine levels are tried with these multiples of the grid's points.
_VOLUMES = np.geomspace(1.1, 400, 28)
#: Entries of the layers' factors: 2.6 GB in float64.
MOST_ENTRIES = 320 * 2**20
#: Normals a point from which a plan is heavy. Beyond that, they count against it.
HEAVY = 32
#: The frequencies of all bands, as a multiple of the points at which a search gives up.
_MOST_FREQUENCIES = 2


@dataclass(frozen=True)
class TiltedDesign:
    torus: Shape
    #: For each mixture: its fine level's scaled distance to its images, and what lies above that level.
    gaps: list[float]
    ladders: list[CoarseLevels]
    coarse: list[Coarse]
    cost: float
    #: The lowest is chosen.
    rank: float


def layered_axis(torus: Shape, shape: Shape) -> int | None:
    return next((axis for axis, (m, n) in enumerate(zip(torus, shape)) if m == n), None)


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
        cells, across = gaps(torus, self.shape).tolist(), layered_axis(torus, self.shape)
        return max(
            min(clearance.radius(cells[axis]) for axis, clearance in by_axis.items() if axis != across)
            for order, by_axis in self.by_order.items()
            if across in (None, order[-1])
        )


class Designer:
    def __init__(self, problem: Problem, mixtures: list[Scales], compact: list[Compact]) -> None:
        self.problem, self.shape = problem, problem.shape
        self.mixtures = [(Ladders(scales), _Padding(scales.matrix, self.shape)) for scales in mixtures]
        self.compact = [(part.radius, _Padding(part.matrix, self.shape)) for part in compact]

    def cheapest(self) -> TiltedDesign:
        pinned, best = self.problem.pinned, None
        for torus in [pinned] if pinned else filter(self._is_allowed, dict.fromkeys(self._tori())):
            design = self._on(torus)
            if design and (best is None or design.rank < best.rank):
                best = design
        if best is None:
            raise Rejected(
                f"{self.problem.label(pinned)} is too small" if pinned else "its levels would be too large"
            )
        return best

    def _tori(self) -> Iterator[Shape]:
        shape = self.shape
        layouts = (False,) if self.problem.needs_one_torus else (False, True)
        for order, is_layered in itertools.product(itertools.permutations(range(len(shape))), layouts):
            needed = [padding.sides(order, is_layered, radius) for radius, padding in self.compact]
            choices = [
                _by_volume(ladders.scales, padding, order, is_layered) for ladders, padding in self.mixtures
            ]
            for of_mixtures in zip(*choices) if choices else [()]:
                sides = np.max([np.add(shape, 1), *needed, *of_mixtures], axis=0)
                across = order[-1] if is_layered else None
                yield tuple(n if k == across else sizes.at_least(sides[k]) for k, n in enumerate(shape))

    def _is_allowed(self, torus: Shape) -> bool:
        across = layered_axis(torus, self.shape)
        fits = across is None or math.prod(torus) * torus[across] // 2 <= MOST_ENTRIES
        return fits and self.problem.allows(torus)

    def _on(self, torus: Shape) -> TiltedDesign | None:
        if any(padding.gap(torus) < radius * (1 - 1e-12) for radius, padding in self.compact):
            return None
        scaled_gaps, ladders, coarse, has_fine = [], [], [], bool(self.compact)
        for options, padding in self.mixtures:
            scales, gap = options.scales, padding.gap(torus)
            cut = _cut_within(scales, gap)
            if cut is None or not (above := options.above(cut)):
                return None
            has_fine |= cut > scales.last_without_fine
            scaled_gaps.append(gap)
            ladders.append(replace(above.rest, start=cut))
            coarse.append(above)
        frequencies = sum(sheared.band.frequencies for each in coarse for sheared in each.bands)
        if frequencies > _MOST_FREQUENCIES * self.problem.most_points:
            return None
        cost = sum(each.cost for each in coarse) + (self._fine_cost(torus) if has_fine else 0)
        normals = (frequencies + has_fine * math.prod(torus)) / math.prod(self.shape)
        return TiltedDesign(
            torus, scaled_gaps, ladders, coarse, cost, rank=cost * max(1, normals / HEAVY) ** 2
        )

    def _fine_cost(self, torus: Shape) -> float:
        across = layered_axis(torus, self.shape)
        return costs.torus(torus) if across is None else costs.layers(math.prod(torus), torus[across])


def _cut_within(scales: Scales, gap: float) -> int | None:
    cut = fine_cut(scales, gap)
    if cut in (scales.last, scales.last_without_fine):
        fits = cut <= scales.last_without_fine or scales.reaches[cut] <= gap
        return cut if fits else None
    return max(cut - cut % CUT_STEP, scales.last_without_fine) if scales.reaches[cut] <= gap else None


def _by_volume(scales: Scales, padding: _Padding, order: Shape, is_layered: bool) -> list[np.ndarray]:
    """For each of `_VOLUMES`, the sides that hold the highest cut within it; or else the lowest."""
    cuts = [*range(FIRST, scales.last, CUT_STEP), scales.last]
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

"""Fields on a grid of longitudes and latitudes: a circulant embedding along each ring, with `factors` across.

Where no embedding serves, its points are scattered ones like any others.
"""

from collections.abc import Iterator

import numpy as np

from ..._domains.globe import Globe, circle_of, step_of
from ..._embedding import sizes
from ..._embedding.plan import Plan, Rejected
from ..._embedding.problem import Problem, Search
from ..._errors import EmbeddingError
from .. import points
from ..pieces import Piece
from .factors import RingLayout, covariances, rings_of

#: The factors of a region may have so many entries, or else one for each of its points and latitudes.
_MOST_ENTRIES = 2.5e8
#: A shorter period than the circle is tried if the covariance halfway round is below this share of `tol`.
_DIED_OUT = 0.01


def plan(problem: Problem, globe: Globe, search: Search) -> Plan:
    method = problem.options.method
    if method not in ("auto", "standard"):
        return points.plan(problem, search)
    reason = "its longitudes are no part of a whole circle that has room in memory"
    for layout, meridians in layouts(problem, globe):
        try:
            return points.as_plan(problem, "standard", on_rings(problem, globe, layout, meridians))
        except Rejected as rejection:
            reason = str(rejection)
    if method == "standard":
        raise EmbeddingError(f"method='standard' has no exact plan for {problem.terms} on {globe}: {reason}")
    return points.plan(problem, search, earlier=reason)


def layouts(problem: Problem, globe: Globe) -> Iterator[tuple[RingLayout, np.ndarray]]:
    """Each with the meridian of each longitude. In a region, a shorter period than the circle may do."""
    columns, circle = np.arange(len(globe.longitudes)), whole_circle(globe)
    short = RingLayout(np.unique(globe.latitudes), globe.radius, abs(step_of(globe)), 0)
    half, poleward = len(columns), abs(globe.latitudes[abs(globe.latitudes) < 90]).max(initial=0)
    while problem.stationary and half * short.step < 90:
        layout = RingLayout(short.latitudes, short.radius, short.step, sizes.at_least(2 * half))
        if not is_small_enough(globe, layout) or (circle and layout.torus >= circle[0].torus):
            break
        chord = layout.chords(np.array([half * short.step]), poleward, poleward)
        if abs(covariances(problem, chord)).item() <= _DIED_OUT * problem.options.tol * problem.scale:
            yield layout, columns
            break
        half += (half + 1) // 2
    if circle and is_small_enough(globe, circle[0]):
        yield circle


def is_small_enough(globe: Globe, layout: RingLayout) -> bool:
    return layout.entries <= max(_MOST_ENTRIES, globe.size * len(globe.latitudes))


def whole_circle(globe: Globe) -> tuple[RingLayout, np.ndarray] | None:
    """As an entry of `layouts`. Its meridians run the way that the longitudes do."""
    count, stride = circle_of(globe)
    if not count:
        return None
    layout = RingLayout(np.unique(globe.latitudes), globe.radius, 360 / count, count)
    return layout, np.arange(len(globe.longitudes)) * abs(stride) % count


def on_rings(problem: Problem, globe: Globe, layout: RingLayout, meridians: np.ndarray) -> Piece:
    """Its operator gathers the globe's points from `Rings`."""
    budget = points.error_budget(problem, problem.options.tol) / problem.gain
    rings, error = rings_of(problem, layout, int(meridians.max()) + 1, budget)
    ring = layout.latitudes.searchsorted(globe.latitudes)
    # The first meridian stands for all at a pole.
    index = meridians[:, None] * (abs(globe.latitudes) < 90) * len(layout.latitudes) + ring
    detail = (
        f"{rings.wavenumbers} wavenumbers of {layout.torus} meridians, across {len(layout.latitudes)} rings"
    )
    return Piece(rings, problem.gain * error, (detail,)).at(index.reshape(problem.shape))

"""Plans for fields on a grid of longitudes and latitudes. docs/points-method.md describes the method.

An isotropic covariance is circulant along each *ring* of latitude, once the longitudes are continued to a
whole period. An FFT in longitude then leaves one small matrix across the rings per wavenumber, which
`factors` factorises. If no such embedding is feasible, the grid is treated as scattered points.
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

#: The most entries in the factors, unless the grid's points times its latitudes are more.
_MAX_FACTOR_ENTRIES = 2.5e8
#: A period shorter than the circle is tried if the covariance at half that period is below this share of
#: `tol`.
_DECAYED_SHARE = 0.01


def plan(problem: Problem, globe: Globe, search: Search) -> Plan:
    """The plan of the first embedding that is exact, or else a plan for scattered points."""
    method = problem.options.method
    if method not in ("auto", "standard"):
        return points.plan(problem, search)
    reason = "the longitudes do not extend to an evenly spaced circle whose factors fit in memory"
    for layout, meridians in layouts(problem, globe):
        try:
            return points.as_plan(problem, "standard", on_rings(problem, globe, layout, meridians))
        except Rejected as rejection:
            reason = str(rejection)
    if method == "standard":
        raise EmbeddingError(f"method='standard' has no exact plan for {problem.terms} on {globe}: {reason}")
    return points.plan(problem, search, earlier=reason)


def layouts(problem: Problem, globe: Globe) -> Iterator[tuple[RingLayout, np.ndarray]]:
    """The embeddings to try, each with the index of the meridian at each of the globe's longitudes.

    The first has a period shorter than the circle, if the covariance decays fast enough for one. The last is
    the whole circle.
    """
    columns, circle = np.arange(len(globe.longitudes)), whole_circle(globe)
    short = RingLayout(np.unique(globe.latitudes), globe.radius, abs(step_of(globe)), 0)
    half_period, poleward = len(columns), abs(globe.latitudes[abs(globe.latitudes) < 90]).max(initial=0)
    while problem.stationary and half_period * short.step < 90:
        layout = RingLayout(short.latitudes, short.radius, short.step, sizes.at_least(2 * half_period))
        if not is_small_enough(globe, layout) or (circle and layout.torus >= circle[0].torus):
            break
        chord = layout.chords(np.array([half_period * short.step]), poleward, poleward)
        if abs(covariances(problem, chord)).item() <= _DECAYED_SHARE * problem.options.tol * problem.scale:
            yield layout, columns
            break
        half_period += (half_period + 1) // 2
    if circle and is_small_enough(globe, circle[0]):
        yield circle


def is_small_enough(globe: Globe, layout: RingLayout) -> bool:
    """Whether the layout's factors are within the limit on their size."""
    return layout.entries <= max(_MAX_FACTOR_ENTRIES, globe.size * len(globe.latitudes))


def whole_circle(globe: Globe) -> tuple[RingLayout, np.ndarray] | None:
    """The embedding in a whole circle, and the index of the meridian at each longitude.

    The meridians are numbered in the direction of the longitudes. The result is `None` if no evenly spaced
    circle contains the longitudes.
    """
    count, stride = circle_of(globe)
    if not count:
        return None
    layout = RingLayout(np.unique(globe.latitudes), globe.radius, 360 / count, count)
    return layout, np.arange(len(globe.longitudes)) * abs(stride) % count


def on_rings(problem: Problem, globe: Globe, layout: RingLayout, meridians: np.ndarray) -> Piece:
    """The operator that draws the embedding and picks the globe's points from it, with its error bound."""
    budget = points.error_budget(problem, problem.options.tol) / problem.gain
    rings, error = rings_of(problem, layout, int(meridians.max()) + 1, budget)
    ring = layout.latitudes.searchsorted(globe.latitudes)
    # A pole is one point, so all its longitudes read the first meridian.
    index = meridians[:, None] * (abs(globe.latitudes) < 90) * len(layout.latitudes) + ring
    detail = (
        f"{rings.frequencies} wavenumbers of {layout.torus} meridians, across {len(layout.latitudes)} rings"
    )
    return Piece(rings, problem.gain * error, (detail,)).at(index.reshape(problem.shape))

"""The joint law of the grid and of points that are not all grid points, by the cheapest algorithm.

`dense` serves small problems, and `whitened` compactly supported models. For the others `lattice` extends the
grid: `tiles` lays out the points' stencils, `errors` finds what those miss, and `residual` what the lattice
cannot determine of that. Costs are seconds on two cores, for set-up and a hundred fields.
"""

from collections.abc import Callable

import numpy as np

from ...._embedding.matrices import MAX_DENSE_POINTS
from ...._embedding.plan import Rejected
from ...._errors import EmbeddingError
from ...._models.nugget import NuggetTerm
from ...._support import forcing
from . import dense, kinks, lattice, whitened
from .joint import Joint, summed
from .request import Request

#: Up to this many points a dense factor is taken without comparing costs.
_FEW_POINTS = 1200
#: A dense factor must save this many seconds, since it holds more memory and is slower for a lone field.
_WORTH_SAVING = 0.3

_Algorithm = Callable[[Request], Joint]


def build(request: Request) -> Joint:
    reason = "a periodic grid takes them only by a dense factor, or with snap=True"
    algorithms = _algorithms(request)
    for algorithm in algorithms:
        try:
            return algorithm(request)
        except MemoryError:
            if algorithm is algorithms[-1]:
                raise
        except Rejected as rejection:
            reason = str(rejection)
    raise EmbeddingError(
        f"no exact law (tol={request.problem.options.tol:g}) for {request.problem.terms} at points "
        f"off the grid: {reason}. Any valid model works if the grid and the data have at most "
        f"{MAX_DENSE_POINTS} points together, or if the data are grid points.{kinks.remedy(request)}"
    )


def _algorithms(request: Request) -> list[_Algorithm]:
    """The algorithms to try, from the cheapest on."""
    points, allowed = dense.count_points(request), forcing.current().off_grid
    if allowed in ("dense", "patches", "whitened"):
        return [{"dense": dense.build, "patches": lattice.build, "whitened": _whitened}[allowed]]
    is_small = points <= MAX_DENSE_POINTS and allowed != "not dense"
    if any(request.problem.grid.periodic):
        return [dense.build] * is_small
    if is_small and points <= _FEW_POINTS:
        return [dense.build]
    has_kinks = kinks.tol_to_ignore(request) > request.problem.options.tol
    compact, others = _parted(request)
    seconds: dict[_Algorithm, float] = {}
    if compact and (has_kinks or not (others or request.kernel.radial_terms)):
        of_others = lattice.seconds(others) if others else 0
        if whitened.is_within_reach(compact):
            seconds[_whitened] = whitened.seconds(compact) + of_others
    if is_small:
        seconds[dense.build] = dense.seconds(request) + _WORTH_SAVING
    if not seconds:
        return [lattice.build]
    seconds[lattice.build] = lattice.seconds_across_kinks(request) if has_kinks else lattice.seconds(request)
    return sorted(seconds, key=seconds.__getitem__)


def _parted(request: Request) -> tuple[Request | None, Request | None]:
    """For the terms of compact support, a nugget included, and for the others."""
    terms = request.problem.terms
    compact = [term for term in terms if kinks.is_compact(term) or isinstance(term, NuggetTerm)]
    others = [term for term in terms if term not in compact]
    if compact and others:
        return request.of_part(compact, share=1 / 2), request.of_part(others, share=1 / 2)
    return (request, None) if compact else (None, request)


def _whitened(request: Request) -> Joint:
    """Whitened rows for the terms of compact support, and patches for any others."""
    compact, others = _parted(request)
    if not (compact and others):
        return whitened.build(request)
    parts = lattice.build(others), whitened.build(compact)
    return summed(parts, [np.ones((1, 1))] * 2)

"""The joint law of the grid and of sites that are not grid points.

`dense` serves small problems. Otherwise `lattice` extends the grid: `tiles` lays out the sites' stencils,
`errors` finds what those miss, and `residual` what the lattice cannot determine of that.
"""

import contextlib

from ..._embedding.plan import Rejected
from ..._errors import EmbeddingError
from . import dense, lattice
from .refining import refined
from .request import BuiltJoint, Request

#: A dense factor is the cheaper way up to the first number of points, and the last resort up to the second.
_FEW_POINTS, _MOST_DENSE_POINTS = 1200, 10_000


def build(request: Request) -> BuiltJoint:
    points = dense.count_points(request)
    try:
        if any(request.problem.grid.periodic):
            if points > _MOST_DENSE_POINTS:
                raise Rejected("a periodic grid takes them only by a dense factor, or with snap=True")
        elif points > _FEW_POINTS:
            with contextlib.suppress(*(Rejected, MemoryError) if points <= _MOST_DENSE_POINTS else ()):
                return lattice.build(refined(request))
        return dense.build(request)
    except Rejected as reason:
        raise EmbeddingError(
            f"no exact law (tol={request.problem.options.tol:g}) for {request.problem.terms} at points "
            f"off the grid: {reason}. Any valid model works if the grid and the data have at most "
            f"{_MOST_DENSE_POINTS} points together, or if the data are grid points"
        ) from None

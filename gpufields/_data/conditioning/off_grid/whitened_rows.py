"""The joint distribution of a grid and data off it, for compactly supported models.

No interpolation is accurate across the *kink* at the edge of a support. So each datum is regressed on the
field of the *torus*, the periodic grid of the circulant embedding, with no interpolation at all (Dietrich and
Newsam 1996). This is `interpolation` with stencils of 0, whose patches are the whole covariance. The torus is
padded by one range per axis, so the periodic covariance is valid between its points too, and the residuals'
covariance matrix is positive semidefinite.
"""

import numpy as np

from ...._embedding import sizes
from ...._embedding.plan import Rejected
from ...._models.nugget import NuggetTerm
from . import interpolation, kinks
from .error_patches import support_cells
from .joint import JointDistribution, independent_sum
from .request import Request
from .residual import pair_seconds

#: The largest number of values in all rows, which then take 8 GiB. Larger problems use `interpolation`, which
#: stores only a shell around the edge of each support.
_MAX_ROW_VALUES = 2**30
#: An ellipsoid fills roughly `_FILL_PER_AXIS ** ndim` of its bounding box.
_FILL_PER_AXIS = 0.85
#: The residuals are correlated within a box that is about this many ranges wide.
_COUPLED_RANGES = 40
#: The hundred fields that a cost includes take about as long as the set-up of this many data.
_DRAWS_IN_DATA = 300


def pays(request: Request) -> bool:
    """Whether kinks matter, and either all terms are compact or the rows outweigh a second torus."""
    is_alone = all(map(kinks.is_compact, request.kernel.radial_terms))
    return kinks.matter(request) and (is_alone or _row_values(request) > request.problem.grid.size)


def seconds(request: Request) -> float:
    """The estimated time, including that of any terms that are not compact."""
    torus, (_, others) = _min_torus(request), _by_support(request)
    local = np.minimum(torus, _COUPLED_RANGES * support_cells(request.kernel) + 1)
    own = pair_seconds(len(request.cells) + _DRAWS_IN_DATA, _row_values(request), local.prod(), torus.prod())
    return own + (interpolation.seconds(others) if others.problem.terms else 0)


def build(request: Request) -> JointDistribution:
    """Whitened rows for the compact terms and any nugget, and `interpolation` for any other terms."""
    compact, others = _by_support(request)
    if others.problem.terms:
        return independent_sum([build(compact), interpolation.build(others)], [np.ones((1, 1))] * 2)
    torus, lattice = _min_torus(request), interpolation.Lattice(request, order=1)
    if _row_values(request) > _MAX_ROW_VALUES or torus.prod() > request.problem.max_search_points:
        raise Rejected("the range is too many cells")
    plan = lattice.plan("standard", tuple(map(sizes.at_least, torus)))
    return lattice.patched(plan, np.ceil(_reach(request)).astype(int), lattice.threshold)


def _by_support(request: Request) -> tuple[Request, Request]:
    """Requests with half the budget each: for the compact terms and nuggets, and for the other terms."""
    terms = request.problem.terms
    compact = [term for term in terms if kinks.is_compact(term) or isinstance(term, NuggetTerm)]
    return request.for_terms(compact, 1 / 2), request.for_terms([x for x in terms if x not in compact], 1 / 2)


def _reach(request: Request) -> np.ndarray:
    """The radius of the support in cells, or 0 along an axis on which all points have one coordinate."""
    return support_cells(request.kernel) * request.stencils(1).is_active


def _row_values(request: Request) -> float:
    return float(len(request.cells) * np.prod(2 * _FILL_PER_AXIS * _reach(request) + 1))


def _min_torus(request: Request) -> np.ndarray:
    """The sides of a torus that holds the lattice, the data and one range of padding, and a whole support."""
    stencils = request.stencils(1)
    cells = np.vstack([stencils.cells, stencils.corners, request.problem.grid.locator.corners])
    return np.maximum(np.ptp(cells, axis=0) + np.maximum(_reach(request), 1), 2 * _reach(request))
